"""One projected linear system: its solution, its residual and their derivatives."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from rbfenicsx.online.kernels import AffineSolver, ResidualNorm
from rbfenicsx.online.stored import Stored


@dataclass(frozen=True, eq=False)
class ReducedSystem(Stored):
    """Σ θᵃ_q A_q u = Σ θᶠ_j f_j on an orthonormal, hierarchical basis ζ.

    Attributes:
        matrices, loads: The Galerkin projections ζᴴ A_q ζ and ζᴴ f_j.
        factor: The coordinates, in an orthonormal basis, of the Riesz representers of the f_j and
            then of A_q ζ_n, q running fastest.
        weights: For each of those, a bound on its round-off and on what `factor` leaves out.
        hermitian: Whether every A_q is.
        minimum_residual: Whether u minimises the residual, rather than being Galerkin's.
    """

    _tag = "system"
    matrices: np.ndarray
    loads: np.ndarray
    factor: np.ndarray
    weights: np.ndarray
    hermitian: bool
    minimum_residual: bool

    def _check(self) -> None:
        self._expect(matrices=(None, None, None), loads=(None, None))
        n, columns = self.size, len(self.loads) + self.size * len(self.matrices)
        self._expect(matrices=(None, n, n), factor=(None, columns), weights=(columns,))

    @property
    def size(self) -> int:
        return self.loads.shape[1]

    def truncated(self, size: int) -> "ReducedSystem":
        columns = len(self.loads) + size * len(self.matrices)
        factor = self.factor[:, :columns]
        return replace(
            self,
            matrices=self.matrices[:, :size, :size],
            loads=self.loads[:, :size],
            factor=factor[factor.any(axis=1)],
            weights=self.weights[:columns],
        )

    @cached_property
    def images(self) -> np.ndarray:
        """The part of the factor that belongs to each A_q, shape (Q, rank, N)."""
        shape = (len(self.factor), self.size, len(self.matrices))
        return self.factor[:, len(self.loads) :].reshape(shape).transpose(2, 0, 1).copy()

    @cached_property
    def _pairs(self) -> tuple[np.ndarray, ...]:
        return np.triu_indices(len(self.matrices))

    @cached_property
    def equations(self) -> tuple[np.ndarray, np.ndarray]:
        """The terms of the system that is solved: Galerkin's, or the normal equations."""
        if not self.minimum_residual:
            return self.matrices, self.loads
        adjoints = self.images.conj().transpose(0, 2, 1)
        products = [adjoints[q] @ self.images[p] for q, p in zip(*self._pairs, strict=True)]
        matrices = np.array(products) * np.where(np.equal(*self._pairs), 0.5, 1)[:, None, None]
        loads = (adjoints @ self.factor[:, : len(self.loads)]).transpose(0, 2, 1)
        return (
            matrices + matrices.conj().transpose(0, 2, 1),
            loads.reshape(len(self.matrices) * len(self.loads), self.size),
        )

    def coefficients(self, theta_a: np.ndarray, theta_f: np.ndarray) -> tuple[np.ndarray, ...]:
        """The coefficients of the terms in `equations`."""
        if not self.minimum_residual:
            return theta_a, theta_f
        q, p = self._pairs
        mixed = theta_a[:, :, None] * theta_f[:, None, :]
        return theta_a[:, q] * theta_a[:, p], mixed.reshape(len(mixed), len(self.equations[1]))

    @cached_property
    def _solver(self) -> AffineSolver:
        return AffineSolver(*self.equations, hermitian=self.hermitian or self.minimum_residual)

    @cached_property
    def residual(self) -> ResidualNorm:
        return ResidualNorm(self.factor, self.weights, len(self.loads), len(self.matrices))

    def solve(self, theta_a: np.ndarray, theta_f: np.ndarray) -> np.ndarray:
        """The coordinates of the reduced solutions; NaN where the system is singular."""
        if theta_a.ndim == 2:
            return self._solver.solve(*self.coefficients(theta_a, theta_f))
        if self.minimum_residual:
            return self.solve(theta_a[None], theta_f[None])[0]
        return self._solver.solve_one(theta_a, theta_f)

    def residual_norm(self, theta_a: np.ndarray, theta_f: np.ndarray, u: np.ndarray) -> Any:
        """The residual's norm and its floor, for a batch or for one point with no batch axis."""
        if u.ndim == 2:
            return self.residual.evaluate(theta_a, theta_f, u)
        both = self.residual.evaluate_one(theta_a, theta_f, u)
        return both[0], both[1]

    def residual_vectors(
        self, theta_a: np.ndarray, theta_f: np.ndarray, u: np.ndarray
    ) -> np.ndarray:
        """The coordinates of the residuals' Riesz representers."""
        products = (u[:, :, None] * theta_a[:, None, :]).reshape(len(u), -1)
        return np.hstack([theta_f, -products]) @ self.factor.T

    def sensitivity(
        self, theta_a: np.ndarray, theta_f: np.ndarray, u: np.ndarray, g: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of g·u by θᵃ and θᶠ at fixed g, from one adjoint solve."""
        matrices, loads = self.equations
        adjoints = np.tensordot(self.coefficients(theta_a, theta_f)[0], matrices, 1)
        p = np.linalg.solve(adjoints.transpose(0, 2, 1), g[:, :, None])[:, :, 0]
        by_matrix = -np.einsum("qim,mi->mq", matrices @ u.T, p)
        by_load = p @ loads.T
        if not self.minimum_residual:
            return by_matrix, by_load
        pairs = np.zeros((len(u), len(self.matrices), len(self.matrices)), by_matrix.dtype)
        pairs[:, self._pairs[0], self._pairs[1]] = by_matrix
        by_load = by_load.reshape(len(u), len(self.matrices), len(self.loads))
        by_a = (pairs + pairs.transpose(0, 2, 1)) @ theta_a[:, :, None]
        by_a += by_load @ theta_f[:, :, None]
        return by_a[:, :, 0], (theta_a[:, None, :] @ by_load)[:, 0]
