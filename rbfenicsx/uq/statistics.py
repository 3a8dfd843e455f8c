"""The results of the estimators, and how they print."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from rbfenicsx.display import Report
from rbfenicsx.uq import figures

Table = Sequence[tuple[str, ...]]


@dataclass(frozen=True, repr=False, kw_only=True)
class Statistics(Report):
    """The mean and the variance of one output.

    Attributes:
        output: The output's name.
        mean, variance: The estimates.
        mean_error, variance_error: The half-widths of their intervals.
        confidence: The probability with which each interval holds the true value, or None where
            the errors are estimates with no such promise.
    """

    output: str
    mean: float
    mean_error: float
    variance: float
    variance_error: float
    confidence: float | None

    @property
    def std(self) -> float:
        """The standard deviation."""
        return math.sqrt(self.variance)

    def _method(self) -> str:
        return ""

    def _heading(self) -> list[str]:
        kind = "estimated errors"
        if self.confidence is not None:
            kind = f"{100 * self.confidence:g} % intervals"
        return [
            f"Statistics of {self.output!r}{self._method()}, with {kind}",
            f"mean      {plus_minus(self.mean, self.mean_error)}",
            f"variance  {plus_minus(self.variance, self.variance_error)}",
        ]

    def __repr__(self) -> str:
        return str(self)


def plus_minus(value: float, error: float) -> str:
    """A value, with the digits that reach the second digit of its error."""
    digits = 6
    if value and 0 < error < math.inf:
        digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
    text = f"{value:#.{min(max(digits, 2), 15)}g}".rstrip(".")
    return f"{text} ± {f'{error:#.2g}'.rstrip('.') if error else 0}"


@dataclass(frozen=True, repr=False, kw_only=True)
class MultilevelStatistics(Statistics):
    """The result of `mvr`. Each tuple but `levels` starts with the truth level.

    Attributes:
        levels: The basis sizes, largest first.
        samples: The number of samples on each level.
        level_variances: The variance of one sample of each level.
        level_costs: The measured seconds a sample, summed over the ranks that share it.
        weights: Each level's part of the squared error of the mean.
        speedup: The time that plain Monte Carlo on the truth needs for the same `mean_error`,
            over the time of the levels' samples.
        end_to_end_speedup: The same over the time of the whole call, pilot included, plus that
            of training the model.
        seconds: The wall time of the call.
    """

    levels: tuple[int, ...]
    samples: tuple[int, ...]
    level_variances: tuple[float, ...]
    level_costs: tuple[float, ...]
    weights: tuple[float, ...]
    speedup: float
    end_to_end_speedup: float
    seconds: float
    _thin: tuple[int, ...] = ()

    def plot(self) -> Any:
        """Draw each level's variance, cost, samples and time. Returns the matplotlib figure."""
        return figures.levels(self)

    def _method(self) -> str:
        return " by model and variance reduction"

    def _labels(self) -> list[str]:
        fine = ["truth", *map(str, self.levels)]
        return [f"{a} - {b}" for a, b in zip(fine, self.levels, strict=False)] + fine[-1:]

    def _rows(self) -> Table:
        columns = (self.level_variances, self.level_costs, self.samples, self.weights)
        return [("level", "size", "variance", "cost (s)", "samples", "weight")] + [
            (str(k), label, f"{variance:.2e}", f"{cost:.2e}", f"{count:,}", f"{weight:.3f}")
            for k, (label, variance, cost, count, weight) in enumerate(
                zip(self._labels(), *columns, strict=True)
            )
        ]

    def _notes(self) -> list[str]:
        fast, overall = (
            f"{ratio:,.0f}" if ratio >= 100 else f"{ratio:.3g}"
            for ratio in (self.speedup, self.end_to_end_speedup)
        )
        return [f"Speed-up over plain Monte Carlo: {fast}; with pilot and training, {overall}."] + [
            f"Level {k} has few samples for its part of the error: the intervals may be too narrow."
            for k in self._thin
        ]
