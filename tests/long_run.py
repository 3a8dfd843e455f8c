"""A run to be killed: long_run.py JOB CHECKPOINT RESULT [the solve at which to die]."""

import os
import signal
import sys

import numpy as np
import problems

import rbfenicsx as rb
from rbfenicsx.truth.operator import SparseInverse


def run(job, checkpoint):
    problem = problems.anisotropic().problem
    if job == "greedy":
        model = rb.reduce(problem, training=60, checkpoint=checkpoint)
        result = model.evaluate(problem.parameters.sample(5), size=4)
        return [model.size, *model.history.points.ravel(), *result.outputs["s"].real]
    model = rb.reduce(problem, training=10, rtol=0.1, stability=None, dual=False)
    found = rb.uq.mvr(problem, model, "s", levels=[2], samples=[300, 5000], checkpoint=checkpoint)
    return [found.mean, found.mean_error, found.variance, found.variance_error]


if __name__ == "__main__":
    solves, factor = [], SparseInverse.factor

    def counted(self, theta):
        solves.append(theta)
        if sys.argv[4:] == [str(len(solves))]:
            os.kill(os.getpid(), signal.SIGKILL)
        factor(self, theta)

    SparseInverse.factor = counted
    numbers = run(*sys.argv[1:3])
    if problems.WORLD.rank == 0:
        np.save(sys.argv[3], [len(solves), *numbers])
