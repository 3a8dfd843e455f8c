"""Stochastic collocation on a sparse grid."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rbfenicsx import checks
from rbfenicsx.errors import AccuracyWarning
from rbfenicsx.parallel import Comm, collectively
from rbfenicsx.parameters.sparse_grid import smolyak
from rbfenicsx.uq.statistics import Statistics
from rbfenicsx.uq.study import Study, check_size, check_source


@dataclass(frozen=True, repr=False, kw_only=True)
class CollocationStatistics(Statistics):
    """The result of `collocation`. Its errors are estimates, and `confidence` is None.

    Attributes:
        level: The level of the sparse grid.
        samples: The number of points evaluated.
        moments: The raw moments E[s], E[s²], E[s³], E[s⁴].
        moment_errors: Their change from the level below.
    """

    level: int
    samples: int
    moments: tuple[float, ...]
    moment_errors: tuple[float, ...]
    _size: int | None

    def _method(self) -> str:
        source = "the truth" if self._size is None else f"a model of size {self._size}"
        return f" by collocation of {source} at {self.samples:,} points"

    def _notes(self) -> list[str]:
        if self.level == 0:
            return ["Level 0 has no level below it from which to estimate the errors."]
        model = "" if self._size is None else ", plus the model's typical error bound"
        return [
            f"The errors are the change from level {self.level - 1}{model}; they bound nothing."
        ]


def collocation(
    source: Any,
    output: str | Sequence[str],
    *,
    level: int,
    size: int | None = None,
    seed: int = 0,
    comm: Comm | None = None,
    confidence: float = 0.95,
    part: str = "real",
    step: int | None = None,
) -> Any:
    """Integrate an output over the sparse grid of a level. Collective.

    This converges fast for a smooth output of few parameters. The errors are estimates: the
    change from the level below, plus on a model its error bound, averaged over the grid.

    Args:
        source: A problem or a model.
        output: An output's name, or a list of names.
        level: The level of `sparse_grid`.
        size: The basis size of a model, by default the whole.
        seed, confidence: Accepted as by the other estimators. Nothing here is random.
        comm: The ranks that share the points, as in `monte_carlo`.
        part: "real", "imag" or "abs" of a complex output.
        step: For a time-dependent problem, the index into its times. The default is the last.

    Returns:
        `Statistics` with the raw moments, or a dict of them for a list of names.

    Warns:
        AccuracyWarning: If the grid's negative weights make the variance negative.
    """
    check_source("source", source, "problem or a model")
    study = Study(source, output, seed, comm, confidence, part, step)
    with collectively(study.comm):
        level, size = checks.whole_number("level", level), check_size(source, size)
        points, weights, _ = smolyak(study.space, level)
    study.agree(level=level, size=size)

    def evaluate(batch: np.ndarray) -> np.ndarray:
        if size is None:
            values = study.values(source, batch)
            return np.stack([values, np.zeros_like(values)], axis=1)
        return np.stack(study.bounded_values(source, batch, size)[:2], axis=1)

    values, bounds = study.tabulate(evaluate, points, size is None).swapaxes(0, 1)
    # Rows are the level below and this level. The weights sum to one only up to round-off.
    means = values[0] + weights @ (values - values[0])
    variances = np.array([w @ (values - mean) ** 2 for w, mean in zip(weights, means, strict=True)])
    moments = np.array([weights @ values**order for order in (1, 2, 3, 4)])

    def change(pair: np.ndarray) -> np.ndarray:
        return np.abs(pair[1] - pair[0]) if level else np.full_like(pair[1], np.inf)

    # Signed weights would let the bounds, which are not smooth, cancel.
    used = weights[1] != 0
    typical = np.sqrt(np.average(bounds[used] ** 2, axis=0, weights=np.abs(weights[1, used])))
    variance_error = change(variances) + typical * (2 * np.sqrt(np.abs(variances[1])) + typical)
    results = []
    for k, name in enumerate(study.names):
        if variances[1, k] < -((1e-10 * means[1, k]) ** 2):
            warnings.warn(
                f"The sparse grid gives {name!r} the variance {variances[1, k]:.3g}, reported as "
                f"0: level {level} does not resolve it. Raise the level, or use monte_carlo.",
                AccuracyWarning,
                stacklevel=2,
            )
        results.append(
            CollocationStatistics(
                output=name,
                mean=float(means[1, k]),
                mean_error=float(change(means)[k] + typical[k]),
                variance=max(float(variances[1, k]), 0.0),
                variance_error=float(variance_error[k]),
                confidence=None,
                level=level,
                samples=len(points),
                moments=tuple(moments[:, 1, k].tolist()),
                moment_errors=tuple(float(change(pair)[k]) for pair in moments),
                _size=size,
            )
        )
    return study.package(results)
