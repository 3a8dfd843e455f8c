"""The steps of a θ-scheme, data that follow them, and reduced systems that march through them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from rbfenicsx.online.stored import Stored


@dataclass(frozen=True, eq=False)
class Scheme(Stored):
    """The step lengths, and the weight θ of each step's end: 1 or 1/2.

    The methods take arrays with the times on the last axis but one, and give a row a step.
    """

    _tag = "scheme"
    steps: np.ndarray
    weight: float

    def _check(self) -> None:
        self._expect(steps=(None,))
        if not len(self.steps) or self.steps.min() <= 0 or self.weight not in (0.5, 1):
            raise ValueError("the time steps are not valid")

    @cached_property
    def runs(self) -> list[slice]:
        """The stretches of equal steps, each of which needs one factorisation."""
        ends = [0, *(1 + np.flatnonzero(np.diff(self.steps))), len(self.steps)]
        return [slice(start, stop) for start, stop in pairwise(ends)]

    def mean(self, values: np.ndarray) -> np.ndarray:
        if self.weight == 1:
            return values[..., 1:, :]
        return (values[..., 1:, :] + values[..., :-1, :]) / 2

    def rate(self, values: np.ndarray) -> np.ndarray:
        return (values[..., 1:, :] - values[..., :-1, :]) / self.steps[:, None]

    def rate_magnitude(self, magnitudes: np.ndarray) -> np.ndarray:
        """What the round-off in `rate` is proportional to."""
        return (magnitudes[..., 1:, :] + magnitudes[..., :-1, :]) / self.steps[:, None]

    def matrices(self, a: np.ndarray, m: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Each run with its M / Δt + θ A."""
        weighted = self.weight * a
        return ((run, m / self.steps[run.start] + weighted) for run in self.runs)

    def march(self, a: np.ndarray, m: np.ndarray, loads: np.ndarray) -> np.ndarray:
        """Solve M rate(w) + A mean(w) = loads from w = 0, for a batch. NaN where singular."""
        samples, count, size = loads.shape
        w = np.zeros((count + 1, samples, size, 1), np.result_type(a, loads))
        for run, implicit in self.matrices(a, m):
            if run.stop == run.start + 1:
                change = solve_each(implicit, loads[:, run.start, :, None] - a @ w[run.start])
                w[run.stop] = w[run.start] + change
                continue
            inverse = solve_each(implicit, np.broadcast_to(np.eye(size), a.shape))
            propagator = np.eye(size) - inverse @ a
            w[run.start + 1 : run.stop + 1, :, :, 0] = (loads[:, run] @ inverse.mT).swapaxes(0, 1)
            for k in range(run.start, run.stop):
                w[k + 1] += propagator @ w[k]
        return w[..., 0].swapaxes(0, 1)


def solve_each(matrices: np.ndarray, loads: np.ndarray) -> np.ndarray:
    """`numpy.linalg.solve`, but a singular matrix gives NaN and spares the others."""
    try:
        return np.linalg.solve(matrices, loads)
    except np.linalg.LinAlgError:
        singular = (np.linalg.slogdet(matrices).sign == 0)[:, None, None]
        regular = np.where(singular, np.eye(matrices.shape[1]), matrices)
        return np.where(singular, np.nan, np.linalg.solve(regular, loads))


@dataclass(frozen=True, eq=False)
class Schedule(Stored):
    """The weight of vector j at time k is factors[k, j] times the coefficient columns[k, j].

    The coefficients are those of the group "data". So sin(t) μ takes one, and sin(μ t) one a time.
    """

    _tag = "schedule"
    columns: np.ndarray
    factors: np.ndarray

    def _check(self) -> None:
        self._expect(columns=(None, None), factors=self.columns.shape)

    def __len__(self) -> int:
        return self.columns.shape[1]

    def __call__(self, data: np.ndarray) -> np.ndarray:
        """The weights by sample, if there are several, then time and vector."""
        return data.take(self.columns, axis=-1) * self.factors

    def jacobian(self, count: int) -> np.ndarray:
        """The derivatives of the weights by coefficient, time and vector."""
        return self(np.eye(count))
