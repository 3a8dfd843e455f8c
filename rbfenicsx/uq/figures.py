"""Pictures of results."""

from typing import Any

import numpy as np

from rbfenicsx.display import subplots


def levels(result: Any) -> Any:
    """One panel each for the variance, cost, samples and time of the levels."""
    rows = np.arange(len(result.samples))
    panels = {
        "variance": result.level_variances,
        "seconds a sample": result.level_costs,
        "samples": result.samples,
        "seconds in all": np.multiply(result.level_costs, result.samples),
    }
    figure, axes = subplots(len(panels), 10, 1.7 + 0.4 * len(rows), sharey=True)
    for axis, (title, values) in zip(axes, panels.items(), strict=True):
        positive = np.where(np.greater(values, 0), values, np.nan)
        axis.plot(positive, rows, "o-")
        if np.isfinite(positive).any():
            axis.set_xscale("log")
            axis.set_xlim(np.nanmin(positive) / 5, np.nanmax(positive) * 5)
        axis.set_xlabel(title)
        axis.grid(alpha=0.3)
    axes[0].set_yticks(rows, result._labels())
    axes[0].set_ylim(len(rows) - 0.5, -0.5)
    axes[0].set_ylabel("basis sizes")
    figure.suptitle(_title(result), parse_math=False)
    return figure


def density(result: Any) -> Any:
    """The histogram and the kernel estimate, without the outermost thousandth on each side."""
    figure, axis = subplots(1, 7, 4)
    low, high = result.quantile([0.001, 0.999])
    bins = int(np.clip(2 * result.samples ** (1 / 3), 5, 100))
    varies = high - low > 1e-12 * abs(high)
    heights, edges = result.histogram(np.linspace(low, high, bins + 1) if varies else 1)
    axis.stairs(heights, edges, fill=True, alpha=0.35, label="histogram")
    if varies:
        grid = np.linspace(low, high, 400)
        axis.plot(grid, result.density(grid), color="C0", label="kernel estimate")
    axis.axvline(result.mean, color="0.3", linestyle="--", linewidth=1, label="mean")
    axis.set_xlabel(result.output, parse_math=False)
    axis.set_ylabel("probability density")
    axis.legend(frameon=False)
    axis.set_title(_title(result), parse_math=False, fontsize="medium")
    return figure


def _title(result: Any) -> str:
    figures = (" ".join(line.split()) for line in result._heading()[1:])
    return f"{result.output}: {', '.join(figures)}"
