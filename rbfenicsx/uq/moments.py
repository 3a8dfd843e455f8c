"""Centred moments that merge, so that memory does not grow with the number of samples."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache, reduce
from operator import add

import numpy as np
from scipy import special


@dataclass(frozen=True)
class Moments:
    """Sums of (x - x0)^i (y - y0)^j over the samples, for several outputs at once.

    The origin (x0, y0) is the sample mean up to round-off, so a large mean cancels nothing.

    Attributes:
        count: The number of samples.
        origin: Shape (2, outputs).
        sums: Shape (outputs, i, j).
    """

    count: int
    origin: np.ndarray
    sums: np.ndarray

    @classmethod
    def of(cls, order: int, x: np.ndarray, y: np.ndarray | None = None) -> "Moments":
        """The moments up to `order` in each of x and y, arrays of shape (samples, outputs)."""
        x0, left = _centred_powers(x, order)
        if y is None:
            return cls(len(x), np.array([x0, np.zeros_like(x0)]), left.sum(axis=2)[:, :, None])
        y0, right = (x0, left) if y is x else _centred_powers(y, order)
        return cls(len(x), np.array([x0, y0]), np.einsum("kin,kjn->kij", left, right))

    def __add__(self, other: "Moments") -> "Moments":
        count = self.count + other.count
        origin = self.origin + (other.origin - self.origin) * (other.count / count)
        return Moments(count, origin, self._about(origin) + other._about(origin))

    def _about(self, origin: np.ndarray) -> np.ndarray:
        dx, dy = self.origin - origin
        rows, columns = self.sums.shape[1:]
        return _binomial_shift(dx, rows) @ self.sums @ _binomial_shift(dy, columns).mT

    def power(self, order: int, about: np.ndarray | float = 0.0) -> np.ndarray:
        """The sample mean of (x - about)^order."""
        row = _binomial_shift(self.origin[0] - about, order + 1)[:, order]
        return np.sum(row * self.sums[:, : order + 1, 0], axis=1) / self.count

    def polynomial(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sample mean and variance of Σ c[:, i, j] (x - x0)^i (y - y0)^j."""
        i, j = np.indices(coefficients.shape[1:]).reshape(2, -1)[:, 1:]
        first = self.sums[:, i, j] / self.count
        second = self.sums[:, i[:, None] + i, j[:, None] + j] / self.count
        # The constant term is left out of the variance, where it would only cancel.
        varying = coefficients[:, i, j]
        mean = np.sum(varying * first, axis=1)
        spread = np.einsum("ka,kab,kb->k", varying, second, varying) - mean**2
        unbias = self.count / max(self.count - 1, 1)
        return coefficients[:, 0, 0] + mean, np.maximum(spread, 0) * unbias

    def monomial(
        self, i: int, j: int = 0, a: np.ndarray | float = 0.0, b: np.ndarray | float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The sample mean and variance of (x - a)^i (y - b)^j."""
        left = _binomial_shift(self.origin[0] - a, i + 1)[:, i]
        right = _binomial_shift(self.origin[1] - b, j + 1)[:, j]
        return self.polynomial(left[:, :, None] * right[:, None, :])


def _centred_powers(values: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    powers = np.empty((values.shape[1], order + 1, len(values)))
    powers[:, 0] = 1
    # Averaging the offsets from one sample gives a constant output a variance of exactly zero.
    np.subtract(values.T, values[0][:, None], out=powers[:, 1])
    mean = values[0] + powers[:, 1].mean(axis=1)
    np.subtract(values.T, mean[:, None], out=powers[:, 1])
    for k in range(2, order + 1):
        np.multiply(powers[:, k - 1], powers[:, 1], out=powers[:, k])
    return mean, powers


@cache
def _pascal(size: int) -> tuple[np.ndarray, np.ndarray]:
    n, k = np.indices((size, size))
    return special.comb(n, k), np.maximum(n - k, 0)


def _binomial_shift(offset: np.ndarray, size: int) -> np.ndarray:
    """For each offset, the matrix whose row n expands (u + offset)^n in powers of u."""
    binomials, exponents = _pascal(size)
    return binomials * offset[:, None, None] ** exponents


@dataclass(frozen=True)
class Average:
    """A sample average, one entry an output.

    Attributes:
        value: The average.
        spread: The variance of one sample.
        variance: The estimated variance of the average.
        freedom: The degrees of freedom of that estimate.
    """

    value: np.ndarray
    spread: np.ndarray
    variance: np.ndarray
    freedom: int


class Tally:
    """The moments of each independent replicate of a design. Random points are one replicate."""

    def __init__(self) -> None:
        self.replicates: dict[int, Moments] = {}

    def add(self, replicate: int, moments: Moments) -> None:
        known = self.replicates.get(replicate)
        self.replicates[replicate] = moments if known is None else known + moments

    def absorb(self, others: Iterable["Tally"]) -> None:
        for other in others:
            for replicate, moments in other.replicates.items():
                self.add(replicate, moments)

    @property
    def count(self) -> int:
        return sum(moments.count for moments in self.replicates.values())

    def each(self, statistic: Callable[[Moments], np.ndarray]) -> np.ndarray:
        """A statistic of each replicate, in rows."""
        return np.array([statistic(self.replicates[key]) for key in sorted(self.replicates)])

    def pooled(self) -> Moments:
        return reduce(add, (self.replicates[key] for key in sorted(self.replicates)))

    def average(
        self, i: int, j: int = 0, a: np.ndarray | float = 0.0, b: np.ndarray | float = 0.0
    ) -> Average:
        """The average of (x - a)^i (y - b)^j. Its error comes from the replicates, if several."""
        means, spreads = self.each(lambda m: np.array(m.monomial(i, j, a, b))).swapaxes(0, 1)
        count, replicates = self.count, len(means)
        if replicates == 1:
            return Average(means[0], spreads[0], spreads[0] / count, count - 1)
        counts = self.each(lambda m: np.array([m.count]))
        value = means[0] + np.sum(counts * (means - means[0]), axis=0) / count
        spread = np.sum((counts - 1) * spreads + counts * (means - value) ** 2, axis=0)
        return Average(value, spread / (count - 1), self.scatter(means - value), replicates - 1)

    def scatter(self, deviations: np.ndarray) -> np.ndarray:
        """The variance of an average whose replicates deviate from it by these rows."""
        weights = self.each(lambda m: np.array([m.count])) / self.count
        return np.sum((weights * deviations) ** 2, axis=0) * len(weights) / (len(weights) - 1)


def student_quantile(averages: Sequence[Average], confidence: float) -> np.ndarray:
    """The two-sided quantile for a sum of independent averages, after Welch and Satterthwaite."""
    variances = np.array([average.variance for average in averages])
    freedoms = np.array([[average.freedom] for average in averages])
    inverse = np.sum(shares(variances) ** 2 / freedoms, axis=0)
    return special.stdtrit(1 / np.maximum(inverse, 1e-12), (1 + confidence) / 2)


def shares(variances: np.ndarray) -> np.ndarray:
    """Each row's part of the column sums, or zero where there is nothing to share."""
    total = variances.sum(axis=0)
    return variances / np.where(total > 0, total, 1)
