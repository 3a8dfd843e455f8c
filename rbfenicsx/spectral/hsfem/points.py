"""Functions of the parameters, known by their values at weighted points."""

from functools import cached_property

import numpy as np

from rbfenicsx.parameters.space import TRAINING_STREAM, ParameterSpace, stream
from rbfenicsx.parameters.sparse_grid import sparse_grid
from rbfenicsx.spectral.basis import StochasticBasis
from rbfenicsx.spectral.chaos import Chaos, chaos_size

# The first key of this method's random streams.
STREAM = (TRAINING_STREAM, 16)

_MOST_DEGREE, _MOST_VALUES = 12, 2**24
_POINTS_A_POLYNOMIAL = 10


class PointBasis(StochasticBasis):
    """A function's coefficients are its values at the points.

    Moments are sums over the points. Away from them, a function is its polynomial fit.

    Attributes:
        weights: They sum to one, and a sparse grid has negative ones.
        positive: Their absolute values, scaled to sum to one. These always give a norm.
        level: That of the sparse grid, or None for random points.
    """

    def __init__(
        self, parameters: ParameterSpace, points: np.ndarray, weights: np.ndarray, level: int | None
    ) -> None:
        self.parameters, self.level = parameters, level
        self.points, self.weights, self.size = points, weights, len(points)
        self.positive = abs(weights) / abs(weights).sum()
        self._signs = np.sign(weights)

    @classmethod
    def on_grid(cls, parameters: ParameterSpace, level: int) -> "PointBasis":
        points, weights = sparse_grid(parameters, level)
        return cls(parameters, points[weights != 0], weights[weights != 0], level)

    @classmethod
    def at_random(
        cls, parameters: ParameterSpace, count: int, method: str, seed: int
    ) -> "PointBasis":
        points = parameters._draw(count, stream(seed, *STREAM, 0), method)
        return cls(parameters, points, np.full(count, 1 / count), None)

    @cached_property
    def chaos(self) -> Chaos:
        """The polynomials that the points determine."""
        most = min(_MOST_VALUES // self.size, self.size)
        if self.level is None:
            most = min(most, self.size // _POINTS_A_POLYNOMIAL)
        degree = _MOST_DEGREE if self.level is None else min(self.level, _MOST_DEGREE)
        while degree and chaos_size(self.parameters.size, degree) > most:
            degree -= 1
        return Chaos(self.parameters, degree)

    @cached_property
    def _fitting(self) -> np.ndarray:
        """A grid integrates products of the polynomials exactly; random points do not."""
        values = self.chaos(self.points)
        return np.linalg.pinv(values).T if self.level is None else self.weights[:, None] * values

    def fit(self, c: np.ndarray) -> np.ndarray:
        """The rows in `chaos`."""
        mean = self._mean(c)
        fitted = (c - mean[:, None]) @ self._fitting
        fitted[:, 0] += mean
        return fitted

    def _mean(self, c: np.ndarray) -> np.ndarray:
        # Large weights magnify round-off, so a large mean is kept out of the sum.
        return c[:, 0] + (c - c[:, :1]) @ self.weights

    def _deviations(self, c: np.ndarray) -> np.ndarray:
        return (c - self._mean(c)[:, None]) * np.sqrt(abs(self.weights))

    def _partial_variances(self, c: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The shares of the fit's variance, so that they lie between zero and one."""
        fitted = self.fit(c[None])
        held = self.chaos._variance(fitted)[0]
        scale = self._variance(c[None])[0] / held if held else np.nan
        first, total = self.chaos._partial_variances(fitted[0])
        return scale * first, scale * total

    def _evaluate(self, c: np.ndarray, points: np.ndarray) -> np.ndarray:
        known = np.array([self._numbers.get(point.tobytes(), -1) for point in points], int)
        values = c[:, known]
        if (known < 0).any():
            values[:, known < 0] = self.chaos._evaluate(self.fit(c), points[known < 0])
        return values

    def each_at(self, sets: list[np.ndarray], point: np.ndarray) -> list[np.ndarray]:
        """The values of many sets of functions at one point, without fitting each."""
        if (known := self._numbers.get(point.tobytes())) is not None:
            return [c[:, known] for c in sets]
        factors = self._fitting @ self.chaos(point, extrapolate=True)
        factors += (1 - factors.sum()) * self.weights
        return [c @ factors for c in sets]

    @cached_property
    def _numbers(self) -> dict[bytes, int]:
        return {point.tobytes(): number for number, point in enumerate(self.points)}
