"""A random field as a sum of modes in space times functions of the parameters."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from rbfenicsx import checks
from rbfenicsx.display import Report
from rbfenicsx.errors import InputError, ParameterError
from rbfenicsx.parameters.space import STATISTICS_STREAM, stream
from rbfenicsx.spectral.basis import StochasticBasis
from rbfenicsx.spectral.chaos import chunks
from rbfenicsx.truth.layout import Layout
from rbfenicsx.uq.statistics import Statistics

_PARTS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "real": np.real,
    "imag": np.imag,
    "abs": np.abs,
}
_SCRAMBLINGS, _POINTS = 8, 4096


@dataclass(frozen=True)
class Accuracy:
    """What the estimate of one output's errors rests on.

    Attributes:
        distance: An estimate of the root mean square of errors that `coarser` does not show.
        coarser: The output's coefficients from a poorer approximation, in the same basis.
        missing_variance: An estimate of the variance that the basis cannot hold.
    """

    distance: float = math.inf
    coarser: np.ndarray | None = None
    missing_variance: float = 0.0


@dataclass(frozen=True, repr=False, kw_only=True)
class ExpansionStatistics(Statistics):
    """The result of `Expansion.statistics`. Its errors are estimates, and `confidence` is None."""

    _source: str

    def _method(self) -> str:
        return f" by {self._source}"

    def _notes(self) -> list[str]:
        return ["The errors are estimated from the expansion; they bound nothing."]


@dataclass(frozen=True, repr=False)
class SobolIndices(Report):
    """The shares of an output's variance, by parameter, each in that parameter's shape.

    Attributes:
        first: The share that a component causes alone.
        total: The share in which it takes part.
    """

    output: str
    first: dict[str, Any]
    total: dict[str, Any]

    def _heading(self) -> list[str]:
        return [f"Sobol indices of {self.output!r}"]

    def _rows(self) -> Sequence[Sequence[str]]:
        return [("parameter", "first", "total")] + [
            (name + str(list(at) or ""), f"{first[at]:.4f}", f"{self.total[name][at]:.4f}")
            for name, first in self.first.items()
            for at in np.ndindex(first.shape)
        ]

    def __repr__(self) -> str:
        return str(self)


class OnDemand(Mapping[str, np.ndarray]):
    """Outputs that are computed when first asked for, so that fields do not pay for them."""

    def __init__(self, names: tuple[str, ...], find: Callable[[str], np.ndarray]) -> None:
        self._names, self._find = names, cache(find)

    def __getitem__(self, name: str) -> np.ndarray:
        return self._find(name)

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


class Expansion(Report):
    """u(x, μ) = Σ_r u_r(x) λ_r(μ), as the spectral methods return it. Its methods are collective.

    Attributes:
        parameters: Those of the problem.
        output_names: The names of its outputs.
        rank: The number of modes that were computed, without those of the boundary values.
        size: The number of functions of the parameters from which the λ_r are made.
        residual: The relative residual at which the method stopped, if it has one.
        converged: Whether that met the tolerance.
        solves: The number of linear solves on the mesh that gave modes.
        history: Pairs of the rank, or the iteration, and the relative residual there.
    """

    def __init__(
        self,
        layout: Layout,
        modes: np.ndarray,
        coefficients: np.ndarray | None,
        basis: StochasticBasis,
        outputs: Mapping[str, np.ndarray],
        *,
        method: str,
        accuracy: Callable[[str], Accuracy] = lambda _: Accuracy(),
        rank: int | None = None,
        size: int | None = None,
        converged: bool = True,
        solves: int = 0,
        history: Sequence[tuple[int, float]] = (),
    ) -> None:
        # `modes` is a block on all of this rank's unknowns. The rows of `coefficients` give the
        # λ_r in the basis; with None, λ_r is the basis function r. Each output is one such row.
        self._layout, self._modes, self._coefficients = layout, modes, coefficients
        self._basis, self._outputs = basis, outputs
        self._method, self._accuracy = method, accuracy
        self.parameters, self.output_names = basis.parameters, tuple(outputs)
        self.rank = len(modes) if rank is None else rank
        self.size = basis.size if size is None else size
        self.converged, self.solves, self.history = converged, solves, tuple(history)
        self.residual = self.history[-1][1] if self.history else None

    def _heading(self) -> list[str]:
        lines = [f"Expansion by {self._method}", f"rank {self.rank:,}, size {self.size:,}"]
        if self.residual is not None:
            state = "" if self.converged else ", short of the tolerance"
            lines.append(f"relative residual {self.residual:.1e}{state}, {self.solves:,} solves")
        return lines

    def __repr__(self) -> str:
        return str(self)

    def mean(self) -> Any:
        """The mean field: a new Function, or a tuple of them for block spaces."""
        if self._coefficients is None:
            return self._layout.functions(self._basis._mean(self._modes.T))
        return self._layout.functions(self._basis._mean(self._coefficients) @ self._modes)

    def std(self) -> Any:
        """The Function whose unknowns are the standard deviations (E|u - E u|²)^½ of those of u.

        For Lagrange and discontinuous Lagrange elements, it interpolates the deviation field.
        """
        basis, columns = self._basis, self._modes.T
        if self._coefficients is None:
            variances = [basis._variance(columns[p]) for p in chunks(len(columns), basis.size)]
        else:
            factor, signs = basis._deviations(self._coefficients), basis._signs
            if np.ndim(signs) == 0 and factor.size:
                factor = np.linalg.qr(factor.T, mode="r").T
            parts = chunks(len(columns), factor.shape[1])
            variances = [(signs * abs(columns[p] @ factor) ** 2).sum(axis=1) for p in parts]
        return self._layout.functions(np.sqrt(np.maximum(np.concatenate(variances), 0)))

    def field(self, mu: Any, *, extrapolate: bool = False) -> Any:
        """The field at one point: a new Function, or a tuple of them for block spaces."""
        points, _ = self.parameters._points(mu, extrapolate)
        if len(points) != 1:
            raise ParameterError(f"A field needs one point, not a batch of {len(points)}. Loop.")
        if self._coefficients is None:
            return self._layout.functions(self._basis._evaluate(self._modes.T, points)[:, 0])
        weights = self._basis._evaluate(self._coefficients, points)[:, 0]
        return self._layout.functions(weights @ self._modes)

    def outputs(self, mu: Any, *, extrapolate: bool = False) -> dict[str, Any]:
        """The outputs, by name, at a point or a batch."""
        points, single = self.parameters._points(mu, extrapolate)
        rows = np.array([self._outputs[name] for name in self.output_names])
        values = self._basis._evaluate(rows.reshape(len(rows), self._basis.size), points)
        return dict(zip(self.output_names, values[:, 0] if single else values, strict=True))

    def statistics(self, output: str, *, part: str = "real") -> Statistics:
        """The mean and the variance of an output. Their errors are estimates, not bounds.

        Args:
            output: The output's name.
            part: "real", "imag" or "abs". The last is found by sampling the expansion.
        """
        row = self._outputs[checks.one_of("output", output, self.output_names)]
        checks.one_of("part", part, tuple(_PARTS))
        accuracy = self._accuracy(output)
        rows = np.array([row, row if accuracy.coarser is None else accuracy.coarser])
        moments, errors = self._moments(rows, part)
        (mean, variance), distance = moments[0], accuracy.distance
        errors += abs(moments[0] - moments[1])
        spread = distance * (2 * math.sqrt(variance) + distance)
        return ExpansionStatistics(
            output=output,
            mean=float(mean),
            mean_error=float(errors[0] + distance),
            variance=float(variance),
            variance_error=float(errors[1] + spread + accuracy.missing_variance),
            confidence=None,
            _source=self._method,
        )

    def _moments(self, rows: np.ndarray, part: str) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of each row, and the errors of integrating the first."""
        if part != "abs":
            rows = _PARTS[part](rows)
            moments = [self._basis._mean(rows), self._basis._variance(rows)]
            return np.column_stack(moments), np.zeros(2)
        trials = []
        for k in range(_SCRAMBLINGS):
            points = self.parameters._draw(_POINTS, stream(0, STATISTICS_STREAM, 7, k), "sobol")
            values = abs(self._basis._evaluate(rows, points))
            trials.append(np.column_stack([values.mean(axis=1), values.var(axis=1)]))
        return np.mean(trials, axis=0), np.std(trials, axis=0, ddof=1)[0]

    def sobol(self, output: str, *, part: str = "real") -> SobolIndices:
        """The first-order and total Sobol indices of the "real" or "imag" part of an output."""
        row = self._outputs[checks.one_of("output", output, self.output_names)]
        size = np.linalg.norm(self._basis._mean(row[None]))
        row = _PARTS[checks.one_of("part", part, ("real", "imag"))](row)
        variance = self._basis._variance(row[None])[0]
        if not variance > (1e-13 * size) ** 2:
            raise InputError(
                f"The {part} part of {output!r} does not vary in this expansion, so it has no "
                "Sobol indices. Choose another output, or raise the degree."
            )
        first, total = (
            {name: value[()] for name, value in self.parameters._by_name(each / variance).items()}
            for each in self._basis._partial_variances(row)
        )
        return SobolIndices(output, first, total)
