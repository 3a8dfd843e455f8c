"""Sums of (coefficient) × (assembled term), brought to real and distinct coefficients."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from rbfenicsx.parallel import Comm
from rbfenicsx.parameters.expressions import Expr, factor_out, imag_part, real_part
from rbfenicsx.truth.matrices import SCALAR, Matrix, combine, extreme_scale


def real_pieces(coefficient: Expr, seen: dict[Expr, tuple[Expr, complex]]) -> Iterator[tuple]:
    """Write a coefficient as Σ factor × real coefficient, reusing those already seen.

    With real coefficients, Hermitian parts and adjoints can be taken term by term.
    """
    for unit, piece in ((1, real_part(coefficient)), (1j, imag_part(coefficient))):
        if not piece.is_zero:
            scale, key = factor_out(piece)
            known, known_scale = seen.setdefault(key, (piece, scale))
            yield known, unit * (scale / known_scale).real


def merge_matrices(terms: Iterable[tuple[Expr, Matrix]]) -> dict[Expr, Matrix]:
    """One matrix for each distinct real coefficient. Collective."""
    seen: dict[Expr, tuple[Expr, complex]] = {}
    pieces: dict[Expr, list[tuple[complex, Matrix]]] = {}
    for coefficient, matrix in terms:
        for real, factor in real_pieces(coefficient, seen):
            pieces.setdefault(real, []).append((factor, matrix))
    merged = {}
    for real, parts in pieces.items():
        matrix = combine(*zip(*parts, strict=True))
        if (scale := extreme_scale(matrix.comm, matrix.local.data)) != 1:
            real, matrix = real * scale, matrix.like(matrix.local / scale)
        merged[real] = matrix
    return merged


@dataclass(frozen=True)
class VectorSum:
    """Σ θ_k(μ) vectors[k], with real θ.

    Attributes:
        magnitudes: The sum of the absolute values that went into each entry, to which its
            round-off is proportional.
    """

    coefficients: tuple[Expr, ...]
    vectors: np.ndarray
    magnitudes: np.ndarray

    @classmethod
    def of(cls, terms: Iterable[tuple[Expr, np.ndarray, np.ndarray]], length: int) -> "VectorSum":
        """Merge (coefficient, vector, magnitude) triples."""
        seen: dict[Expr, tuple[Expr, complex]] = {}
        sums: dict[Expr, tuple] = {}
        for coefficient, vector, magnitude in terms:
            for real, factor in real_pieces(coefficient, seen):
                so_far, size = sums.get(real, (0, 0))
                sums[real] = (so_far + factor * vector, size + abs(factor) * magnitude)
        vectors = np.array([pair[0] for pair in sums.values()], SCALAR).reshape(len(sums), length)
        sizes = np.array([pair[1] for pair in sums.values()], float).reshape(len(sums), length)
        return cls(tuple(sums), vectors, sizes)

    def __iter__(self) -> Iterator[tuple[Expr, np.ndarray, np.ndarray]]:
        return zip(self.coefficients, self.vectors, self.magnitudes, strict=True)

    def rescaled(self, comm: Comm) -> "VectorSum":
        """The same sum, with extreme scales moved into the coefficients. Collective."""
        scales = [extreme_scale(comm, row) for row in self.magnitudes]
        column = np.reshape(scales, (-1, 1))
        coefficients = tuple(c * s for c, s in zip(self.coefficients, scales, strict=True))
        return VectorSum(coefficients, self.vectors / column, self.magnitudes / column)

    def conjugate(self) -> "VectorSum":
        return VectorSum(self.coefficients, self.vectors.conj(), self.magnitudes)
