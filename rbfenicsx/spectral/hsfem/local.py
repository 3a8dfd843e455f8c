"""The local stochastic bases, by Hilbert-Karhunen-Loève expansions of samples.

Here the values of a function are multiplied by the roots of the positive weights, so that the inner
product of two functions is the plain one of their rows.
"""

import math

import numpy as np

from rbfenicsx.spectral.hsfem.patches import Patch
from rbfenicsx.truth.matrices import EPS, SCALAR, total

_OVERSAMPLING, _ITERATIONS = 8, 2
# Squared norms are found by subtraction, and so only to this share of the first.
_ROUND_OFF = 256 * EPS


def _without(rows: np.ndarray, basis: np.ndarray) -> np.ndarray:
    return rows - (rows @ basis.conj().T) @ basis


def _orthonormal(rows: np.ndarray) -> np.ndarray:
    return np.linalg.qr(rows.T)[0].T


def _squares(patch: Patch, columns: np.ndarray) -> np.ndarray:
    """The squared norm of each column."""
    return total(patch.comm, np.einsum("ij,ij->j", columns.conj(), patch.apply(columns)).real)


def hilbert_karhunen_loeve(
    patch: Patch, residuals: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The leading σ_j and ξ_j of (3.8), shared by several samples on a patch. Collective.

    Subspace iteration on the covariance needs only products with the patch's sparse matrix.
    """
    flat = residuals.reshape(-1, residuals.shape[-1])

    def covariance(rows: np.ndarray) -> np.ndarray:
        modes = (flat @ rows.conj().T).reshape(*residuals.shape[:2], len(rows))
        images = np.concatenate([patch.apply(each) for each in modes])
        return total(patch.comm, images.conj().T @ flat) / len(residuals)

    rows = rng.standard_normal((min(count + _OVERSAMPLING, flat.shape[1]), flat.shape[1]))
    for _ in range(_ITERATIONS):
        rows = _orthonormal(covariance(rows))
    squares, vectors = np.linalg.eigh(covariance(rows) @ rows.conj().T)
    found = np.sqrt(abs(squares[::-1])), vectors[:, ::-1].conj().T @ rows
    # Ranks on different processors may disagree on signs.
    return patch.comm.bcast((found[0][:count], found[1][:count]))


class LocalBasis:
    """The functions of one patch, and what they leave of the test samples. All is collective.

    Attributes:
        functions: Orthonormal rows, the constant first.
        strengths: The σ_j of all but the constant.
        variation: The largest norm of a test sample less its mean.
    """

    def __init__(self, patch: Patch, roots: np.ndarray, tests: np.ndarray) -> None:
        self._patch, self._roots, self._tests = patch, roots, tests
        self.functions, self.strengths = roots[None].astype(SCALAR), np.zeros(0)
        self._left = np.array([_squares(patch, each).sum() for each in self._residuals(tests)])
        means = _squares(patch, (tests[:, patch.rows] @ roots**2).T)
        self._floor = _ROUND_OFF * self._left.max() + _ROUND_OFF**1.5 * means.max()
        self.variation = math.sqrt(self._left.max())

    def _residuals(self, samples: np.ndarray) -> np.ndarray:
        local = samples[:, self._patch.rows]
        local *= self._roots
        for each in local:
            each -= (each @ self.functions.conj().T) @ self.functions
        return local

    @property
    def error(self) -> float:
        """The largest of the residuals (3.17)."""
        return math.sqrt(max(self._left.max(), 0))

    def passes(self, threshold: float) -> bool:
        """The probabilistic test (3.18), which round-off alone does not fail."""
        return self._left.max() <= max(threshold**2, self._floor)

    def extend(
        self, samples: np.ndarray, most: int, threshold: float, rng: np.random.Generator
    ) -> int:
        """Add functions from the samples until the test passes. Returns how many."""
        strengths, new = hilbert_karhunen_loeve(self._patch, self._residuals(samples), most, rng)
        strengths = strengths[strengths**2 > max(_ROUND_OFF * strengths[0] ** 2, EPS * self._floor)]
        new = _orthonormal(_without(new[: len(strengths)], self.functions))
        new = _orthonormal(_without(new, self.functions))
        duals = (self._roots * new).conj().T
        parts = [_squares(self._patch, test[self._patch.rows] @ duals) for test in self._tests]
        count = 0
        while count < len(new) and not self.passes(threshold):
            self._left, count = self._left - [part[count] for part in parts], count + 1
        self.functions = np.vstack([self.functions, new[:count]])
        self.strengths = np.append(self.strengths, strengths[:count])
        return count


def merged(bases: list[LocalBasis], negligible: float) -> np.ndarray:
    """Orthonormal rows, the constant first, for the span (4.3) of overlapping patches' functions.

    A direction is redundant if the samples have a negligible part along it.
    """
    constant = bases[0].functions[:1]
    rows = np.vstack([each.strengths[:, None] * each.functions[1:] for each in bases])
    _, values, directions = np.linalg.svd(rows, full_matrices=False)
    kept = directions[values > max(negligible, 1e-10 * values.max(initial=0))]
    return np.vstack([constant, _orthonormal(_without(kept, constant))])
