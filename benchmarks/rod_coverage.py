"""How often the 95 % intervals on the rod hold its closed-form mean and variance.

The target is 93 to 97 % over 1,000 seeds. Half-widths are given over the normal quantile, beside
tables 1 and 2 of Vidal-Codina, Nguyen, Giles and Peraire. The ranks share the seeds.

    [mpiexec -n 2] python benchmarks/rod_coverage.py [--seeds N] [fixed] [adaptive] [plain] [stall]

The exit status is 1 if a row misses the target over 1,000 seeds or more. Of all sets of 1,000
seeds, one in 250 makes a perfect interval miss it.
"""

import argparse
import sys
import time
import warnings
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np
from scipy import stats

import rbfenicsx as rb

sys.path.insert(0, str(Path(__file__).parents[1] / "demos"))
from rod import MEAN, VARIANCE, WEIGHTS, build

WORLD = MPI.COMM_WORLD
NORMAL = stats.norm.ppf(0.975)
SECTIONS = ("fixed", "adaptive", "plain", "stall")


def say(text):
    if WORLD.rank == 0:
        print(text, flush=True)


class ClosedForm:
    """The rod with its closed form in place of the solver, for a row of a million solves."""

    def __init__(self, problem):
        self.parameters, self.output_names = problem.parameters, problem.output_names
        self._comm = MPI.COMM_SELF

    def _sample(self, points, names, size=None):
        return (WEIGHTS / points).sum(axis=1, keepdims=True)


def rows(problem, model, small):
    """By section: a label, the estimator, and the published half-widths if there are any."""
    mvr = partial(rb.uq.mvr, problem, output="s")
    # Ten vectors are exact, so this is Monte Carlo on the truth at a fraction of the cost.
    plain = partial(rb.uq.monte_carlo, model, "s", bounds=False)
    five = partial(mvr, model=model, levels=[5])
    many = partial(rb.uq.mvr, model=model, output="s", levels=[5], samples=[1000, 10**4])
    solved, closed = many(problem), many(ClosedForm(problem))
    np.testing.assert_allclose(
        (closed.mean, closed.variance), (solved.mean, solved.variance), 1e-10
    )
    return {
        "fixed": [
            ("MVR, N = 5, M = 100 + 1,000", partial(five, samples=[100, 1000]), (9.2e-3, 5.0e-3)),
            (
                "MVR, N = 5, M = 1,000 + 10,000",
                partial(many, ClosedForm(problem)),
                (2.9e-3, 1.6e-3),
            ),
        ],
        "adaptive": [
            ("MVR, atol 5e-3, 10 vectors", partial(mvr, model=model, atol=5e-3), None),
            ("MVR, atol 5e-3, 9 vectors", partial(mvr, model=small, atol=5e-3), None),
            ("MVR, atol 1e-1, 9 vectors", partial(mvr, model=small, atol=1e-1), None),
            ("MVR, atol 2e-3, Sobol", partial(mvr, model=model, atol=2e-3, method="sobol"), None),
        ],
        "plain": [
            ("Monte Carlo, M = 10,000", partial(plain, samples=10**4), (2.6e-3, 1.2e-3)),
            ("Sobol, M = 8,192", partial(plain, samples=2**13, method="sobol"), None),
            ("Latin hypercube, M = 8,192", partial(plain, samples=2**13, method="lhs"), None),
        ],
    }


def coverage(label, estimator, published, seeds):
    """Print one row, and return whether it meets the target."""
    begin = time.perf_counter()
    mine = (estimator(seed=seed) for seed in range(WORLD.rank, seeds, WORLD.size))
    found = [(r.mean - MEAN, r.variance - VARIANCE, r.mean_error, r.variance_error) for r in mine]
    errors, widths = np.hsplit(np.array(WORLD.allreduce(found)), 2)
    covered = np.mean(np.abs(errors) <= widths, axis=0)
    cells = [
        f"{100 * part:6.1f} % {width / NORMAL:9.1e} {f'{theirs:.1e}' if theirs else '':>9}"
        for part, width, theirs in zip(
            covered, widths.mean(axis=0), published or (0, 0), strict=True
        )
    ]
    say(f"{label:32}{'  '.join(cells)} {time.perf_counter() - begin:7.0f}")
    return bool(np.all((covered >= 0.93) & (covered <= 0.97)))


def stall(problem, model):
    """Monte Carlo on nine vectors stops improving at their bias, and MVR does not."""
    say(f"\n{'error of the mean':>17} {'Monte Carlo, N = 9':>24} {'MVR, N = 9':>24} {'solves':>8}")
    for samples in (10**4, 10**5, 10**6, 10**7):
        plain = rb.uq.monte_carlo(model, "s", samples=samples, size=9, comm=WORLD)
        counts = [samples // 1000, samples]
        mvr = rb.uq.mvr(problem, model, "s", levels=[9], samples=counts, comm=WORLD)
        cells = [f"{abs(r.mean - MEAN):9.1e} within {r.mean_error:.1e}" for r in (plain, mvr)]
        say(f"{f'M = {samples:,}':>17} {' '.join(cells)} {counts[0]:8,}")
    sobol = {"samples": 2**20, "method": "sobol", "bounds": False, "comm": WORLD}
    small, exact = (rb.uq.monte_carlo(model, "s", size=size, **sobol) for size in (9, 10))
    say(f"The bias of nine vectors is {exact.mean - small.mean:.1e}.")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; default all")
    parser.add_argument("--seeds", type=int, default=1000)
    arguments = parser.parse_args()
    sections = arguments.sections or SECTIONS
    if not set(sections) <= set(SECTIONS) or arguments.seeds < 1:
        parser.error(f"the sections are {', '.join(SECTIONS)}, and --seeds must be positive")

    problem = build(MPI.COMM_SELF)
    model = rb.reduce(problem, progress=False)
    with warnings.catch_warnings(action="ignore", category=rb.AccuracyWarning):
        small = rb.reduce(problem, max_size=9, progress=False)
    table = rows(problem, model, small)
    chosen = [row for section in sections for row in table.get(section, [])]
    if chosen:
        heads = [f"{name:>8} {'width':>9} {'published':>9}" for name in ("mean", "variance")]
        say(f"{f'{arguments.seeds:,} seeds':32}{'  '.join(heads)} seconds")
    met = [coverage(*row, arguments.seeds) for row in chosen]
    if "stall" in sections:
        stall(problem, model)
    return int(arguments.seeds >= 1000 and not all(met))


if __name__ == "__main__":
    sys.exit(main())
