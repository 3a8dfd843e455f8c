"""Vectors whose weights depend on the parameters and on the time."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import svd

from rbfenicsx.forms.time import Clock, Piece, at_times
from rbfenicsx.online.transient_steps import Schedule
from rbfenicsx.parameters.expressions import ONE, Expr, factor_out, imag_part, real_part
from rbfenicsx.truth.layout import Layout
from rbfenicsx.truth.matrices import EPS, SCALAR, extreme_scale, norms

# Evaluating a moving term leaves noise of about this size, which is not worth a vector.
_NOISE = 16 * EPS


@dataclass(frozen=True)
class Term:
    """A coefficient in the parameters and the time, times profile[k], times a vector."""

    coefficient: Expr
    profile: np.ndarray
    vector: np.ndarray
    magnitude: np.ndarray


@dataclass(frozen=True)
class Series:
    """At time k, the sum over j of schedule(data)[k, j] vectors[j]. The weights are real.

    Attributes:
        magnitudes: What the round-off in each entry is proportional to.
    """

    schedule: Schedule
    vectors: np.ndarray
    magnitudes: np.ndarray


class Sampler:
    """Evaluates pieces at the times. Its methods are collective.

    Attributes:
        coefficients: The distinct functions of the parameters so far, each with its column.
    """

    def __init__(self, layout: Layout, clock: Clock, times: np.ndarray) -> None:
        self.layout, self.clock, self._times = layout, clock, times
        self.coefficients: dict[Expr, int] = {ONE: 0}

    def terms(
        self, pieces: Iterable[Piece], vector_of: Callable[[Any], np.ndarray], when: slice
    ) -> list[Term]:
        """The terms of a quantity that is needed at the times `when`, and zero at the others."""
        needed, found = np.arange(len(self._times))[when], []
        for coefficient, term, moves in pieces:
            rows = []
            for t in self._times[needed if moves else needed[:1]]:
                self.clock.now.value = t
                rows.append(vector_of(term))
            scale = extreme_scale(self.layout.comm, block := np.array(rows))
            block = block / scale
            parts = self._separated(block) if moves else [(1, block[0], abs(block[0]))]
            for weights, vector, magnitude in parts:
                profile = np.zeros(len(self._times))
                profile[needed] = scale * weights
                if self.layout.comm.allreduce(int(magnitude.any())):
                    found.append(Term(coefficient, profile, vector, magnitude))
        return found

    def _separated(self, rows: np.ndarray) -> list[tuple[Any, np.ndarray, np.ndarray]]:
        """Write the rows as real combinations of the fewest vectors, by a tall and skinny SVD."""
        comm = self.layout.comm
        sizes = norms(comm, rows)
        units = rows / np.where(sizes > 0, sizes, 1)[:, None]
        triangles, weights = comm.gather(np.linalg.qr(units.view(float).T, mode="r")), None
        if triangles is not None:
            _, values, modes = svd(np.vstack(triangles), full_matrices=False, lapack_driver="gesvd")
            weights = modes[values > _NOISE * values[0]]
        weights = comm.bcast(weights)
        vectors = weights @ units
        # What the truncation leaves out counts as round-off, by way of one more vector.
        lost = abs(units - weights.T @ vectors).max(axis=0)
        kept = zip(weights * sizes, vectors, abs(vectors), strict=True)
        return [*kept, (sizes, np.zeros_like(rows[0]), lost / EPS)]

    def series(self, terms: Sequence[Term]) -> Series:
        """Bring terms to real weights, and merge those whose weights are equal."""
        merged: dict[bytes, list[Any]] = {}
        weights: dict[tuple[Expr, bytes], tuple[np.ndarray, np.ndarray]] = {}
        for term in terms:
            for unit, part in ((1, real_part(term.coefficient)), (1j, imag_part(term.coefficient))):
                needed = term.profile != 0
                if (known := (part, needed.tobytes())) not in weights:
                    weights[known] = self._weights(part, needed)
                columns, factors = weights[known][0], weights[known][1] * term.profile
                if factors.any():
                    key = columns.tobytes() + factors.tobytes()
                    sums = merged.setdefault(key, [columns, factors, 0, 0])
                    sums[2:] = sums[2] + unit * term.vector, sums[3] + term.magnitude

        def stacked(field: int, kind: Any, width: int) -> np.ndarray:
            rows = [sums[field] for sums in merged.values()]
            return np.array(rows, kind).reshape(len(rows), width)

        count, rows = len(self._times), self.layout.rows
        schedule = Schedule(stacked(0, int, count).T.copy(), stacked(1, float, count).T.copy())
        return Series(schedule, stacked(2, SCALAR, rows), stacked(3, float, rows))

    def _weights(self, coefficient: Expr, needed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At each time, the column of a function of the parameters, and its factor."""
        values = at_times(coefficient, self._times[needed].tolist())
        factored = {value: factor_out(value) for value in dict.fromkeys(values)}
        known, columns, factors = self.coefficients, np.zeros(len(needed), int), 0.0 * needed
        columns[needed] = [known.setdefault(factored[value][1], len(known)) for value in values]
        factors[needed] = np.real([factored[value][0] for value in values])
        return columns, factors
