"""Online time and effectivities of the nonlinear demos, on a mesh and on one ten times larger."""

import sys
import time
from pathlib import Path

import numpy as np

import rbfenicsx as rb

sys.path.insert(0, str(Path(__file__).parents[1] / "demos"))
import navier_stokes
import nonlinear_diffusion

CASES = [(nonlinear_diffusion, (20, 61), 1e-4), (navier_stokes, (10, 31), 1e-3)]


def microseconds(model, points, **options):
    """The best processor time a point, in a batch."""
    best = np.inf
    for _ in range(3):
        started = time.process_time()
        model.evaluate(points, **options)
        best = min(best, time.process_time() - started)
    return 1e6 * best / len(points)


def report(demo, meshes, rtol):
    problems = [demo.build(n=n) for n in meshes]
    models = [rb.reduce(problem, rtol=rtol, training=150) for problem in problems]
    common = min(model.size for model in models)
    print(f"{demo.__name__}, rtol = {rtol:g}")
    for problem, model in zip(problems, models, strict=True):
        points = problem.parameters.sample(500)
        errors, _, seconds = zip(
            *(problem._compare(model, point, [model.size]) for point in points[:20]), strict=True
        )
        ratios = model.evaluate(points[:20]).error_bound / np.ravel(errors)
        magic = sum(factor.matrix.shape[1] for factor in model._core.factors)
        print(
            f"  {problem._system.size} unknowns: {model.size} vectors, {magic} magic points, "
            f"trained in {model.history.seconds:.1f} s, truth {1e3 * np.median(seconds):.1f} ms\n"
            f"    outputs {microseconds(model, points, bounds=False, size=common):.0f} us at "
            f"{common} vectors, with estimates {microseconds(model, points):.0f} us at all; "
            f"effectivity {ratios.min():.1f} to {ratios.max():.1f}",
            flush=True,
        )


if __name__ == "__main__":
    for case in CASES:
        report(*case)
