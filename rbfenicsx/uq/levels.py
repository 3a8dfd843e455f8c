"""The levels of the telescoping sum, and the estimators that add them up.

The method is that of Vidal-Codina, Nguyen, Giles and Peraire, "A model and variance reduction
method for computing statistical outputs of stochastic elliptic partial differential equations".
"""

from collections.abc import Sequence
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np

from rbfenicsx.uq.designs import LEVEL
from rbfenicsx.uq.moments import Average, Moments, Tally, student_quantile
from rbfenicsx.uq.study import Study

SCRAMBLINGS = 32
# With a checkpoint, samples are taken in pieces that grow until each takes about this long.
_SAVE_SECONDS = 5


class TimedTruth:
    """A problem's outputs, and what a solve costs once the solver has been set up."""

    def __init__(self, study: Study, problem: Any) -> None:
        self._study, self._problem = study, problem
        self._first: float | None = None
        self._seconds, self._count = 0.0, 0

    def __call__(self, points: np.ndarray) -> np.ndarray:
        if self._first is None and len(points) > 1:
            return np.concatenate([self(points[:1]), self(points[1:])])
        begin = perf_counter()
        values = self._study.values(self._problem, points)
        if self._first is None:
            self._first = perf_counter() - begin
        else:
            self._seconds += perf_counter() - begin
            self._count += len(points)
        return values

    def cost(self) -> float:
        """The seconds that one solve takes, summed over the ranks that share it. Collective."""
        leads = self._study.groups.mesh_comm.rank == 0
        mine = [self._seconds, self._count * leads, self._first or 0, leads and bool(self._first)]
        seconds, count, first, firsts = np.sum(self._study.comm.allgather(mine), axis=0)
        if count or firsts:
            return seconds / count if count else first / firsts
        return self._study.groups.journal.get("truth cost")


class Level:
    """Samples of one output minus the next coarser one.

    Args:
        fine: A basis size, or None for the truth.
        coarse: A smaller basis size, or None on the last level, where nothing is subtracted.
    """

    def __init__(
        self,
        study: Study,
        truth: TimedTruth,
        model: Any,
        number: int,
        fine: int | None,
        coarse: int | None,
        method: str,
    ) -> None:
        self._study, self._truth, self._model = study, truth, model
        self.fine, self.coarse = fine, coarse
        method = "random" if fine is None else method
        self.design = study.design(LEVEL, number, method=method, replicates=SCRAMBLINGS)
        self.tally, self._key = Tally(), f"level {number}"
        seconds, saved = study.groups.journal.get(self._key) or (0.0, [])
        self._seconds = float(seconds)
        for replicate, *moments in saved:
            self.tally.add(replicate, Moments(*moments))
        self._piece = study.groups.count if fine is None else 1024 * study.comm.size

    def moments(self, points: np.ndarray, fine: np.ndarray) -> Moments:
        """The moments of x = fine - coarse and y = fine + coarse."""
        if self.coarse is None:
            return Moments.of(2, fine, fine)
        coarse = self._study.values(self._model, points, self.coarse)
        return Moments.of(2, fine - coarse, fine + coarse)

    def extend(self, count: int) -> None:
        """Sample on until the level holds `count` samples. Collective."""
        journal = self._study.groups.journal
        while (left := count - self.tally.count) > 0:
            begin = perf_counter()
            self._sample_to(self.tally.count + (min(left, self._piece) if journal.active else left))
            self.save()
            if self._piece <= left and self._study.comm.bcast(
                perf_counter() - begin < _SAVE_SECONDS
            ):
                self._piece *= 2

    def save(self) -> None:
        journal = self._study.groups.journal
        if journal.active:
            moments = [[key, m.count, m.origin, m.sums] for key, m in self.tally.replicates.items()]
            journal.put(self._key, [self._seconds, moments])
            if self.fine is None:
                journal.put("truth cost", self._truth.cost())
            journal.flush()

    def _sample_to(self, count: int) -> None:
        study, truth = self._study, self.fine is None
        mine, seconds, last = Tally(), 0.0, perf_counter()

        def consume(replicate: int, points: np.ndarray) -> None:
            nonlocal seconds, last
            if truth:
                fine = self._truth(points)
                last = perf_counter()
            else:
                fine = study.values(self._model, points, self.fine)
            mine.add(replicate, self.moments(points, fine))
            seconds, last = seconds + perf_counter() - last, perf_counter()

        study.sweep(self.design, self.tally.count, count, consume, truth)
        self.tally.absorb(study.gather(mine, truth))
        self._seconds += sum(study.comm.allgather(seconds))

    def cost(self) -> float:
        """The measured seconds a sample, summed over the ranks. Collective."""
        return self._seconds / self.tally.count + (self._truth.cost() if self.fine is None else 0)

    def squared_deviation(self, mean: np.ndarray) -> Average:
        """The average of (fine - mean)² - (coarse - mean)², which is x (y - 2 mean)."""
        if self.coarse is None:
            return self.tally.average(1, 1, mean, mean)
        return self.tally.average(1, 1, 0.0, 2 * mean)


@dataclass(frozen=True)
class Estimate:
    """The sum of one independent average a level, with an entry for each output.

    Attributes:
        value: The estimate.
        quantile: The Student quantile of its interval.
        error: The half-width of that interval.
        parts: The averages.
    """

    value: np.ndarray
    quantile: np.ndarray
    error: np.ndarray
    parts: Sequence[Average]

    @property
    def variances(self) -> np.ndarray:
        """What each level adds to the variance of the estimate, in rows."""
        return np.array([part.variance for part in self.parts])


def multilevel_mean(levels: Sequence[Level], confidence: float) -> Estimate:
    """E[s] ≈ Σ E_l[fine - coarse], with variance Σ V_l / M_l."""
    parts = [level.tally.average(1) for level in levels]
    quantile = student_quantile(parts, confidence)
    value, variance = np.sum([(part.value, part.variance) for part in parts], axis=0)
    return Estimate(value, quantile, quantile * np.sqrt(variance), parts)


def multilevel_variance(levels: Sequence[Level], mean: Estimate, confidence: float) -> Estimate:
    """V[s] ≈ Σ E_l[(fine - mean)² - (coarse - mean)²] + Σ V_l / M_l.

    Centring at the estimated mean lowers the first sum by that mean's squared error. The second
    sum puts its expectation back, and its variance widens the interval.
    """
    parts = [level.squared_deviation(mean.value) for level in levels]
    quantile = student_quantile(parts, confidence)
    value, variance = np.sum([(part.value, part.variance) for part in parts], axis=0)
    bias = mean.variances.sum(axis=0)
    error = quantile * np.sqrt(variance + 2 * bias**2)
    return Estimate(np.maximum(value + bias, 0), quantile, error, parts)
