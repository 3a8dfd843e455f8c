"""The result of plain Monte Carlo, which knows the whole distribution of its samples."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from rbfenicsx import checks
from rbfenicsx.errors import InputError
from rbfenicsx.uq import figures
from rbfenicsx.uq.distribution import Distribution
from rbfenicsx.uq.statistics import Statistics, Table

_METHODS = {"random": "random", "sobol": "Sobol", "lhs": "Latin hypercube"}


@dataclass(frozen=True, repr=False, kw_only=True)
class SampleStatistics(Statistics):
    """The result of `monte_carlo`.

    Quantiles, probabilities and densities are those of the samples themselves up to 262,144
    samples. Beyond that all samples are counted in bins, of width sqrt(h² + d²) / 4096 at a
    distance d from the median, where h is half the interquartile range.

    Attributes:
        samples: The number of samples.
        moments: The raw moments E[s], E[s²], E[s³], E[s⁴].
        moment_errors: Their standard errors, from sampling alone.
        moment_bounds: How far the truth's moments on the same samples can lie from them: zero for
            a problem, and NaN for a model run without bounds.
        certified: Whether the errors cover the distance to the truth. It is true for a problem,
            and for a model whose bound was rigorous at every sample.
    """

    samples: int
    moments: tuple[float, ...]
    moment_errors: tuple[float, ...]
    moment_bounds: tuple[float, ...]
    certified: bool
    confidence: float
    _design: str
    _size: int | None
    # Of the outputs, then of the outputs minus and plus their bounds.
    _values: Distribution
    _lower: Distribution
    _upper: Distribution

    def quantile(self, level: Any) -> Any:
        """The value below which this part of the samples lies, for one level or an array."""
        return self._values.quantile(_levels(level))[()]

    def quantile_interval(self, level: Any) -> tuple[Any, Any]:
        """A confidence interval for the truth's quantile, from order statistics.

        An end is infinite if there are too few samples beyond the level.
        """
        count, tail = stats.binom(self.samples, _levels(level)), (1 - self.confidence) / 2
        first, last = count.ppf(tail) - 1, count.isf(tail)
        low = np.where(first < 0, -np.inf, self._lower.ranked(first)[0])
        high = np.where(last >= self.samples, np.inf, self._upper.ranked(last)[1])
        return low[()], high[()]

    def exceedance(self, threshold: Any) -> Any:
        """The probability that the output exceeds a threshold, or each of an array of them."""
        least, most = self._values.count_above(_reals("threshold", threshold))
        return (least + most) / (2 * self.samples)

    def exceedance_interval(self, threshold: Any) -> tuple[Any, Any]:
        """A Clopper-Pearson interval for the truth's probability of exceeding a threshold."""
        threshold, tail = _reals("threshold", threshold), (1 - self.confidence) / 2
        least, most = self._lower.count_above(threshold)[0], self._upper.count_above(threshold)[1]
        low = np.where(least > 0, stats.beta.ppf(tail, least, self.samples - least + 1), 0.0)
        high = np.where(most < self.samples, stats.beta.isf(tail, most + 1, self.samples - most), 1)
        return low[()], high[()]

    def histogram(self, bins: int | Sequence[float] = 50) -> tuple[np.ndarray, np.ndarray]:
        """The probability density in each bin, and the edges, for a number of bins or edges."""
        if np.ndim(bins) == 0:
            return self._values.histogram(checks.whole_number("bins", bins, 1))
        edges = _reals("bins", bins)
        if edges.ndim != 1 or len(edges) < 2 or not np.all(edges[1:] > edges[:-1]):
            raise InputError("`bins` must be a number of bins, or two or more rising edges.")
        return self._values.histogram(edges.tolist())

    def density(self, x: Any, *, bandwidth: float | None = None) -> Any:
        """The Gaussian kernel estimate of the density, by default with Silverman's bandwidth."""
        if bandwidth is None:
            low, high = self.quantile([0.25, 0.75])
            spread = min(self.std, (high - low) / 1.34) or self.std
            bandwidth = 0.9 * spread * self.samples**-0.2
        if checks.tolerance("bandwidth", bandwidth) == 0:
            raise InputError(
                "A density needs a positive `bandwidth`, and a constant output suggests none."
            )
        return self._values.kernel_estimate(_reals("x", x), bandwidth)[()]

    def plot(self) -> Any:
        """Draw the histogram and the kernel estimate. Returns the matplotlib figure."""
        return figures.density(self)

    def _method(self) -> str:
        source = "the truth" if self._size is None else f"a model of size {self._size}"
        return f" from {self.samples:,} {_METHODS[self._design]} samples of {source}"

    def _rows(self) -> Table:
        levels = (0.01, 0.05, 0.5, 0.95, 0.99)
        return [
            ("quantile", *(f"{100 * level:g} %" for level in levels)),
            ("value", *(f"{value:.5g}" for value in self.quantile(levels))),
        ]

    def _notes(self) -> list[str]:
        if self._size is None:
            return []
        if np.isnan(bias := self.moment_bounds[0]):
            return ["The errors leave out the model's own error."]
        kind = "a certified bound" if self.certified else "an uncertified indicator"
        return [f"The errors include {kind} of the model's error, {bias:.2g} on average."]


def _reals(name: str, value: Any) -> np.ndarray:
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "iuf" or np.isnan(array).any():
        raise InputError(f"`{name}` must be a real number or an array of them, not {value!r:.80}.")
    return array.astype(float)


def _levels(level: Any) -> np.ndarray:
    array = _reals("level", level)
    if np.any((array < 0) | (array > 1)):
        raise InputError(f"`level` must lie from 0 to 1, such as 0.95, not {level!r:.80}.")
    return array
