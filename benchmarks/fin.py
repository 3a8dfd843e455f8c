"""The thermal fin: primal against primal-dual models, and four moments by three methods.

python benchmarks/fin.py
"""

import sys
import warnings
from pathlib import Path

from mpi4py import MPI

from measure import report, seconds
from threadpoolctl import threadpool_limits

import rbfenicsx as rb

# The demo has this file's name, so its folder must come first.
sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "demos"))
from fin import build, train

TEST_POINTS, SAMPLES = 500, 2**17


def compare(problem, models):
    points = problem.parameters.sample(TEST_POINTS)
    truth = problem.evaluate(points).outputs["s"]
    print(f"one truth solve: {1e3 * seconds(lambda: problem.evaluate(points[0])):.0f} ms")
    print(f"Relative output errors at {TEST_POINTS} random points")
    print("model        vectors  training  output  with bound  mean error   largest  its bound")
    violations = 0
    for name, model in models.items():
        result, dual = model.evaluate(points), model._core.outputs[0].dual
        errors, bounds = abs(result.outputs["s"] - truth), result.output_bounds["s"]
        violations += ((errors > bounds) | ~result.certified).sum()
        sizes = f"{model.size}" + (f" + {dual.size}" if dual else "")
        plain, bounded = (
            1e6 * seconds(lambda m=model, b=b: m.evaluate(points, bounds=b)) / len(points)
            for b in (False, True)
        )
        print(
            f"{name:12}{sizes:>8}{model.history.seconds:8.1f} s{plain:5.1f} µs{bounded:9.1f} µs"
            f"{(errors / abs(truth)).mean():12.1e}{(errors / abs(truth)).max():10.1e}"
            f"{(bounds / abs(truth)).max():11.1e}"
        )
    report("points whose error exceeds a certified bound", violations, 0, at_most=True)


def moments(models):
    def row(label, result):
        pairs = zip(result.moments, result.moment_errors, strict=True)
        print(f"{label:40}", *(f"{value:10.5g} ± {error:<8.2g}" for value, error in pairs))

    print("The first four raw moments")
    for name, model in models.items():
        for method in ("random", "sobol"):
            result = rb.uq.monte_carlo(model, "s", samples=SAMPLES, method=method)
            row(f"{name}, {SAMPLES:,} {method} points", result)
    # Collocation warns of the negative variance that this table is to show.
    with warnings.catch_warnings(action="ignore", category=rb.AccuracyWarning):
        for level in (4, 5):
            result = rb.uq.collocation(models["primal-dual"], "s", level=level)
            row(f"collocation, level {level}, {result.samples:,} points", result)


def main():
    problem = build(MPI.COMM_SELF)
    print(problem)
    models = {"primal-dual": train(problem, True), "primal": train(problem, False)}
    compare(problem, models)
    moments(models)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
