"""A small trial run that measures the variance and the cost of every possible level."""

from collections.abc import Callable, Sequence
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from rbfenicsx.parallel import collectively, one_thread_a_rank
from rbfenicsx.uq.designs import BATCH, LEVEL, PILOT
from rbfenicsx.uq.levels import TimedTruth
from rbfenicsx.uq.moments import Moments
from rbfenicsx.uq.selection import Graph
from rbfenicsx.uq.study import Study

_MODEL_SAMPLES = 256
_CANDIDATES = 24
_LONG_ENOUGH = 4e-4


def candidate_sizes(largest: int, at_least: int = 0) -> list[int]:
    """Basis sizes worth trying, largest first: all small ones, then ever wider steps."""
    count = max(_CANDIDATES, at_least)
    extra = np.linspace(0, 1, min(count, largest)) ** 2 * max(largest - count, 0)
    return [k + 1 + round(more) for k, more in enumerate(extra)][::-1] or [0]


class Pilot:
    """A few truth solves, and more samples of the model at each size. Collective.

    The truth solves are the first samples of level 0, so none is wasted.

    Attributes:
        points, truth: Those samples and their outputs.
        mean, variance: Rough statistics of each output.
    """

    def __init__(
        self, study: Study, truth: TimedTruth, model: Any, sizes: Sequence[int], solves: int
    ) -> None:
        self.sizes = sizes
        self.points = study.design(LEVEL, 0).first(solves)
        self.truth = study.tabulate(truth, self.points, truth=True)

        def every_size(points: np.ndarray) -> np.ndarray:
            return np.stack([study.values(model, points, size) for size in sizes], axis=1)

        cheap = study.design(PILOT).first(_MODEL_SAMPLES)
        reduced = study.tabulate(every_size, np.concatenate([self.points, cheap]), truth=False)
        errors, reduced = self.truth[:, None] - reduced[:solves], reduced[solves:]
        self._variances = _level_variances(errors, reduced)
        self._costs = _level_costs(study, truth, model, sizes, cheap)
        self.mean = reduced[:, 0].mean(axis=0) + errors[:, 0].mean(axis=0)
        self.variance = self._variances[0, 1] + self._variances[1, -1]

    def graph(self, allowed: np.ndarray) -> Graph:
        """The levels, each judged by the output whose `allowed` variance it strains most."""
        return Graph(relative(self._variances, allowed), self._costs)


def relative(variances: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """The largest ratio along the last axis. An output that is allowed nothing is constant."""
    return np.max(variances / np.where(allowed > 0, allowed, np.inf), axis=-1)


def _level_variances(errors: np.ndarray, reduced: np.ndarray) -> np.ndarray:
    """The variances of all differences, from arrays of shape (samples, sizes, outputs)."""
    nodes = np.concatenate([reduced, np.zeros_like(reduced[:, :1])], axis=1)
    variances = np.zeros((nodes.shape[1] + 1, nodes.shape[1] + 1, nodes.shape[2]))
    for fine in range(reduced.shape[1]):
        variances[fine + 1, 1:] = np.var(nodes[:, fine, None] - nodes, axis=0, ddof=1)
    # Some size will look good by luck on a few solves. Its distance from the largest model, known
    # from many more samples, keeps it from being chosen for that.
    variances[0, 1:-1] = np.maximum(np.var(errors, axis=0, ddof=1), variances[1, 1:-1])
    return variances


def _level_costs(
    study: Study, truth: TimedTruth, model: Any, sizes: Sequence[int], points: np.ndarray
) -> np.ndarray:
    """The seconds a sample of each difference, the same on every rank. Collective."""

    def draw_and_tally(batch: np.ndarray) -> None:
        study.design(PILOT).first(len(batch))
        values = np.ones((len(batch), len(study.names)))
        Moments.of(2, values - values, values + values)

    with one_thread_a_rank(study.comm), collectively(study.comm):
        points = np.tile(points, (BATCH // len(points), 1))
        mine = [_seconds_a_sample(partial(study.values, model, size=n), points) for n in sizes]
        mine.append(_seconds_a_sample(draw_and_tally, points))
    *seconds, overhead = np.median(study.comm.allgather(mine), axis=0)
    # A smaller model is never slower; if it seems so, the timing was disturbed.
    nodes = np.array([truth.cost(), *np.minimum.accumulate(seconds), 0])
    return nodes[:, None] + nodes + overhead


def _seconds_a_sample(work: Callable[[np.ndarray], Any], points: np.ndarray) -> float:
    """Time a batch that is long enough to hide the cost of the call."""

    def seconds(count: int) -> float:
        begin = perf_counter()
        work(points[:count])
        return max(perf_counter() - begin, 1e-9)

    count = 32
    call = min(seconds(1), seconds(1))
    while (taken := seconds(count)) < max(_LONG_ENOUGH, 4 * call) and count < len(points):
        count *= 4
    return min(taken, seconds(count)) / count
