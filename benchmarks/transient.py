"""The transient problem beside pyMOR, on the same matrices and basis, and on a finer mesh."""

import runpy
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np
from measure import in_turns, reduce_to_size, report, seconds
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
from pymor.core.logger import set_log_levels
from pymor.models.basic import InstationaryModel
from pymor.operators.constructions import LincombOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import MinThetaParameterFunctional, ProjectionParameterFunctional
from pymor.reductors.parabolic import ParabolicRBReductor
from scipy import sparse
from threadpoolctl import threadpool_limits

SIZES, TRAINING, BATCH, FEW = (20, 40), 100, 2000, 30

# The demo has this file's name, so it cannot be imported from here.
build = runpy.run_path(str(Path(__file__).resolve().parents[1] / "demos" / "transient.py"))["build"]


def pymor_model(problem, model, size):
    """pyMOR's reduced model and error estimator on the first vectors of our basis."""
    evolution, at = problem._evolution, problem._table.slices
    free = evolution.layout.free

    def operator(matrix):
        return NumpyMatrixOperator(sparse.csc_matrix(matrix.local))

    labels = problem._table(np.arange(2.0, 11)[None])[0, at["stiffness"]].astype(int)
    thetas = [
        ProjectionParameterFunctional("k", 8, i - 2) if i > 1 else 1.0 for i in labels.tolist()
    ]
    stiffness = LincombOperator([operator(term) for term in evolution.steady.terms], thetas)
    load = NumpyMatrixOperator(evolution.load.vectors[:, free].T.copy())
    mass, product = operator(evolution.masses[0]), operator(evolution.steady.product.matrix)
    full = InstationaryModel(
        problem.times[-1],
        stiffness.source.zeros(1),
        stiffness,
        LincombOperator([load], [ProjectionParameterFunctional("q")]),
        mass=mass,
        time_stepper=ImplicitEulerTimeStepper(len(problem.times) - 1),
        output_functional=NumpyMatrixOperator(evolution.functionals["s"].vectors[:, free]),
        products={"l2": mass},
    )
    alpha = MinThetaParameterFunctional(thetas, {"k": np.ones(8)})
    basis = stiffness.source.from_numpy(model._basis.vectors[:size].T)
    return ParabolicRBReductor(full, basis, product, alpha).reduce()


def compare(problem, model, size, test):
    peer = pymor_model(problem, model, size)
    few = [peer.parameters.parse(point) for point in test[:FEW]]
    gap = abs(model.evaluate(test[0], size=size).outputs["s"] - peer.output(few[0]).ravel()).max()
    print(f"{size} vectors: the outputs differ by at most {gap:.1e}")
    for what, bounds in (("outputs", False), ("outputs and bounds", True)):
        wanted = {"output": True, "solution_error_estimate": bounds}
        works = [
            lambda w=wanted: [peer.compute(mu=mu, **w) for mu in few],
            partial(model.evaluate, test, size=size, bounds=bounds),
        ]
        theirs, batch = in_turns(works, 10) / [FEW, len(test)]
        alone = seconds(lambda b=bounds: model.evaluate(test[0], size=size, bounds=b), 20)
        print(
            f"{what}: {batch * 1e6:.0f} us in a batch, {alone * 1e6:.0f} us alone, "
            f"pyMOR {theirs * 1e6:.0f} us"
        )
        report(f"{what}, {size} vectors, times faster than pyMOR", theirs / batch, 20)


def main():
    set_log_levels({"pymor": "ERROR"})
    problem, fine = build(MPI.COMM_SELF, 30), build(MPI.COMM_SELF, 96)
    test = problem.parameters.sample(BATCH, seed=1)
    model = reduce_to_size(problem, max(SIZES), training=TRAINING)
    print(problem)
    for size in SIZES:
        compare(problem, model, size, test)
    print(fine)
    models = model, reduce_to_size(fine, SIZES[0], training=TRAINING)
    coarse_time, fine_time = in_turns([partial(m.evaluate, test, size=SIZES[0]) for m in models], 5)
    report("online time on a mesh ten times larger, ratio", fine_time / coarse_time, 1.2, True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
