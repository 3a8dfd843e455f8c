"""Plain and quasi-Monte Carlo, on a problem or on a model with its error bounds."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from rbfenicsx import checks
from rbfenicsx.parallel import Comm, collectively
from rbfenicsx.parameters.space import METHODS
from rbfenicsx.uq.designs import PLAIN
from rbfenicsx.uq.distribution import RETAINED, Distribution
from rbfenicsx.uq.moments import Moments, Tally
from rbfenicsx.uq.sample_statistics import SampleStatistics
from rbfenicsx.uq.study import Study, check_size, check_source

_REPLICATES = 16
_FRAME_SAMPLES = 256
# The fourth power of a larger bound would overflow; it counts as infinite.
_HUGE = 1e60


def monte_carlo(
    source: Any,
    output: str | Sequence[str],
    *,
    samples: int,
    method: str = "random",
    size: int | None = None,
    bounds: bool = True,
    seed: int = 0,
    comm: Comm | None = None,
    confidence: float = 0.95,
    part: str = "real",
    step: int | None = None,
) -> Any:
    """Sample an output, in memory that does not grow with the count. Collective.

    On a model, each interval contains the one that the truth would give on the same samples.

    Args:
        source: A problem or a model.
        output: An output's name, or a list of names, which then share the samples.
        samples: The number of samples. Sobol points do best with a power of two.
        method: "random", "sobol" (scrambled) or "lhs" (Latin hypercube). The last two split the
            samples into 16 independent replicates, whose scatter gives the errors.
        size: The basis size of a model, by default the whole.
        bounds: False skips a model's error bounds. That is faster, and the errors then concern
            the model's own statistics.
        seed: The same on every rank. The result does not depend on the number of ranks.
        comm: The ranks that share the samples. The default is those of a problem's mesh, and for
            a model this process alone.
        confidence: The probability with which each interval holds the true value.
        part: "real", "imag" or "abs" of a complex output.
        step: For a time-dependent problem, the index into its times. The default is the last.

    Returns:
        `Statistics` with moments, quantiles and the density, or a dict for a list of names.
    """
    check_source("source", source, "problem or a model")
    study = Study(source, output, seed, comm, confidence, part, step)
    with collectively(study.comm):
        samples = checks.whole_number("samples", samples, 2)
        method = checks.one_of("method", method, METHODS)
        size = check_size(source, size)
    study.agree(samples=samples, method=method, size=size, bounds=bool(bounds))
    truth = size is None

    frames: list[Any] = [None] * len(study.names)
    if samples > RETAINED:
        points = study.design(PLAIN).first(_FRAME_SAMPLES)
        values = study.tabulate(lambda batch: study.values(source, batch, size), points, truth)
        frames = [Distribution.frame(column) for column in values.T]
    record = _Record(study, source, size, bool(bounds) and not truth, frames)
    design = study.design(PLAIN, method=method, replicates=_REPLICATES)
    study.sweep(design, 0, samples, record.add, truth)
    record.merge()
    return study.package(record.results(method))


class _Record:
    """All that is kept of the samples."""

    def __init__(
        self, study: Study, source: Any, size: int | None, bounded: bool, frames: Sequence[Any]
    ) -> None:
        self._study, self._source, self._size, self._bounded = study, source, size, bounded
        self._values, self._bounds = Tally(), Tally()
        self._certified = bounded or size is None
        self._infinite = np.zeros(len(frames), dtype=bool)
        self._distributions = [
            [Distribution(frame) for frame in frames] for _ in range(3 if bounded else 1)
        ]

    def add(self, replicate: int, points: np.ndarray) -> None:
        if self._bounded:
            values, bounds, certified = self._study.bounded_values(self._source, points, self._size)
            self._certified &= certified
            self._infinite |= bounds.max(axis=0) > _HUGE
            self._bounds.add(replicate, Moments.of(4, np.minimum(bounds, _HUGE)))
            tables = [values, values - bounds, values + bounds]
        else:
            tables = [self._study.values(self._source, points, self._size)]
        self._values.add(replicate, Moments.of(8, tables[0]))
        for distributions, table in zip(self._distributions, tables, strict=True):
            for distribution, column in zip(distributions, table.T, strict=True):
                distribution.add(column)

    def merge(self) -> None:
        """Give every rank the record of all. Collective."""
        study = self._study
        mine = (self._values, self._bounds, self._certified, self._infinite)
        values, bounds, certified, infinite = zip(
            *study.gather(mine, self._size is None), strict=True
        )
        self._values, self._bounds = Tally(), Tally()
        self._values.absorb(values)
        self._bounds.absorb(bounds)
        self._certified, self._infinite = all(certified), np.any(infinite, axis=0)
        for distributions in self._distributions:
            for distribution in distributions:
                distribution.merge(study.comm, study.groups.mesh_comm.rank == 0)

    def results(self, method: str) -> list[SampleStatistics]:
        study, count = self._study, self._values.count
        raw = [self._values.average(order) for order in (1, 2, 3, 4)]
        mean, square = raw[0], self._values.average(2, a=raw[0].value)
        # Centring at the sample mean lowers the variance by that mean's squared error.
        variance = square.value + mean.variance
        reduction = np.zeros((4, len(study.names)))
        moment_bounds = reduction + (0 if self._size is None else np.nan)
        if self._bounded:
            reduction = reduction_bounds(self._values, self._bounds)
            moment_bounds = raw_moment_bounds(self._values.pooled(), self._bounds.pooled())
            reduction[:, self._infinite] = moment_bounds[:, self._infinite] = np.inf
        mean_shift, mean_scatter, square_shift, square_scatter = reduction

        quantile = special.stdtrit(mean.freedom, (1 + study.confidence) / 2)
        mean_sigma = np.sqrt(mean.variance) + mean_scatter
        square_sigma = np.sqrt(square.variance) + square_scatter
        variance_shift = square_shift + mean_sigma**2 - mean.variance
        mean_error = mean_shift + quantile * mean_sigma
        variance_error = variance_shift + quantile * np.hypot(square_sigma, 2**0.5 * mean_sigma**2)
        values, lower, upper = (self._distributions * 3)[:3]
        return [
            SampleStatistics(
                output=name,
                mean=float(mean.value[k]),
                mean_error=float(mean_error[k]),
                variance=float(variance[k]),
                variance_error=float(variance_error[k]),
                confidence=study.confidence,
                samples=count,
                moments=tuple(float(each.value[k]) for each in raw),
                moment_errors=tuple(float(np.sqrt(each.variance[k])) for each in raw),
                moment_bounds=tuple(moment_bounds[:, k].tolist()),
                certified=self._certified and not self._infinite[k],
                _design=method,
                _size=self._size,
                _values=values[k],
                _lower=lower[k],
                _upper=upper[k],
            )
            for k, name in enumerate(study.names)
        ]


def _norm(moments: Moments, order: int, about: np.ndarray | float = 0.0) -> np.ndarray:
    return np.maximum(moments.power(order, about), 0) ** (1 / order)


def reduction_bounds(values: Tally, bounds: Tally) -> np.ndarray:
    """How far four figures of the truth can lie from the model's, given |s - s_N| ≤ Δ.

    The rows concern the mean, its standard error, the mean squared deviation and its standard
    error. All follow from the triangle and Hölder inequalities in the norms of the sample. With c
    and e the centred output and error, the squared deviation changes by e (2 c + e), and
    ‖e‖₂ ≤ ‖Δ‖₂. So the bounds depend on the spread of the output, and not on its size.
    """
    output, delta = values.pooled(), bounds.pooled()
    mean, shift, count = output.power(1), delta.power(1), output.count
    square_shift = _norm(delta, 2) * (2 * _norm(output, 2, mean) + _norm(delta, 2))
    if len(values.replicates) == 1:
        error = _norm(delta, 4) + shift
        mean_scatter = _norm(delta, 2) / np.sqrt(count - 1)
        square_scatter = error * (2 * _norm(output, 4, mean) + error) / np.sqrt(count - 1)
    else:
        # Each replicate's own figure moves by at most its own bound. The deviations from the
        # overall figure move no more, up to the unevenness of the replicates' counts.
        counts = [moments.count for moments in values.replicates.values()]
        uneven = max(counts) / min(counts)
        error = bounds.each(lambda m: _norm(m, 2)) + shift
        squares = error * (2 * values.each(lambda m: _norm(m, 2, mean)) + error)
        mean_scatter = uneven * np.sqrt(bounds.scatter(bounds.each(lambda m: m.power(1))))
        square_scatter = uneven * np.sqrt(bounds.scatter(squares))
    return np.array([shift, mean_scatter, square_shift, square_scatter])


def raw_moment_bounds(output: Moments, delta: Moments) -> np.ndarray:
    """|E[s^k] - E[s_N^k]| ≤ (‖s_N‖ + ‖Δ‖)^k - ‖s_N‖^k, in a norm of order k or more."""
    rows = [delta.power(1)]
    for k, order in ((2, 2), (3, 4), (4, 4)):
        size, error = _norm(output, order), _norm(delta, order)
        rows.append(error * sum((size + error) ** i * size ** (k - 1 - i) for i in range(k)))
    return np.array(rows)
