"""The least eigenvalue of the operator's Hermitian part, with a proof that none is lower."""

from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from rbfenicsx.errors import StabilityError
from rbfenicsx.truth.definite import DefiniteSolver, gershgorin_deficit
from rbfenicsx.truth.lanczos import enclose
from rbfenicsx.truth.matrices import EPS, Matrix, MatrixSum, combine, total
from rbfenicsx.truth.slepc import greatest_eigenvector
from rbfenicsx.truth.system import System


class Eigenvalue(NamedTuple):
    """lower ≤ λ ≤ upper, and the terms' Rayleigh quotients of the vector that gives `upper`."""

    lower: float
    upper: float
    quotients: np.ndarray


class HermitianPencil:
    """Σ θ_q H_q x = λ X x, where H_q is the Hermitian part of a term. All is collective."""

    def __init__(self, system: System) -> None:
        self._system, self._product, self._comm = system, system.product, system.comm
        self.terms = (
            system.terms if system.hermitian else [a.hermitian_part() for a in system.terms]
        )
        self._diagonals = np.array([h.diagonal().real for h in self.terms]) / self._product.diagonal
        self.noise = system.noise

    @cached_property
    def _shifted(self) -> tuple[MatrixSum, DefiniteSolver]:
        matrix = MatrixSum([*self.terms, self._product.matrix])
        return matrix, DefiniteSolver(matrix, self._system.settings)

    def close(self) -> None:
        if "_shifted" in vars(self):
            vars(self).pop("_shifted")[1].close()

    def basis_quotients(self, theta: np.ndarray) -> np.ndarray:
        """For each row of θ, the quotients of the basis function of least energy.

        They cost no solve, and are sharp when the weakest mode is a local one.
        """
        best = np.zeros((len(theta), 1 + len(self.terms)))
        best[:, 0] = np.inf
        if self._diagonals.size:
            for row, weights in zip(best, theta, strict=True):
                energies = weights @ self._diagonals
                row[0], row[1:] = energies.min(), self._diagonals[:, energies.argmin()]
        every = np.array(self._comm.allgather(best))
        return every[every[:, :, 0].argmin(axis=0), np.arange(len(theta)), 1:]

    def dominance(self, theta: np.ndarray, shift: float) -> float | None:
        """A lower bound near `shift`, if H - shift X is diagonally dominant up to round-off."""
        matrix = combine([*theta, -shift], [*self.terms, self._product.matrix])
        deficit = gershgorin_deficit(matrix, self._product.diagonal) / self._product.softest
        noise = self._noise(theta, shift)
        # On a fine mesh the coordinates' round-off spoils exact zeros. A factorisation sees past
        # that; without one, a small deficit is the best there is.
        allowed = noise * (1000 if self._system.settings.iterative else 1)
        return shift - deficit - noise if deficit <= allowed else None

    def _noise(self, theta: np.ndarray, shift: float) -> float:
        return float(abs(theta) @ self.noise + abs(shift) * self._product.roundoff)

    def exceeds(self, theta: np.ndarray, shift: float) -> float | None:
        """A lower bound within round-off of `shift` if no eigenvalue is below it, else None."""
        if (lower := self.dominance(theta, shift)) is not None or self._system.settings.iterative:
            return lower
        noise = self._noise(theta, shift)
        return shift - 3 * noise if self._definite(theta, shift - 2 * noise) else None

    def _definite(self, theta: np.ndarray, shift: float) -> bool:
        matrix, solver = self._shifted
        matrix.set_weights(np.append(theta, -shift))
        return solver.is_definite()

    def _rayleigh(self, theta: np.ndarray, vector: np.ndarray) -> tuple[float, np.ndarray]:
        energies = [np.vdot(vector, h.apply(vector)).real for h in self.terms]
        quotients = total(self._comm, np.array(energies)) / self._product.norms(vector)[0] ** 2
        return float(theta @ quotients), quotients

    def least(self, theta: np.ndarray, rtol: float, spread_rtol: float = 0) -> Eigenvalue:
        """Bracket the least eigenvalue to rtol × its size + spread_rtol × the spectral radius."""
        quotients = self.basis_quotients(theta[None])[0]
        value = float(theta @ quotients)
        if (lower := self.dominance(theta, value)) is not None:
            return Eigenvalue(lower, value, quotients)
        h = combine(theta, self.terms)
        if self._system.settings.iterative:
            return self._least_by_lanczos(theta, h, max(rtol, 0.02), max(spread_rtol, 1e-3))
        product, radius = self._product, self._radius(h)
        vector = greatest_eigenvector(
            lambda x: h.apply(x) / -radius, product.matrix, product.riesz, 1e-2, relative=False
        )
        for _ in range(40):
            value, quotients = self._rayleigh(theta, vector)
            noise = self._noise(theta, value)
            goal = max(rtol * abs(value) + spread_rtol * radius, 4 * noise)
            residual = product.dual_norms(h.apply(vector) - value * product.apply(vector))[0]
            residual /= product.norms(vector)[0]
            # A Ritz value lies above the eigenvalue. Step down until inertia shows none below.
            step = min(max(residual, 2 * noise), goal)
            while not self._definite(theta, value - step):
                step = max(8 * step, residual / 8)
                if not step < 1e6 * (radius + noise):
                    raise StabilityError("No shift makes the operator definite. Check the forms.")
            if step <= goal:
                return Eigenvalue(value - step - noise, value, quotients)
            vector = self._shift_and_invert()
        raise StabilityError(
            "The least eigenvalue could not be bracketed. Choose an `inner_product` closer to the "
            "operator, or pass a known bound as `stability`."
        )

    def _radius(self, h: Matrix) -> float:
        """The order of the spectral radius, from a few power steps."""
        vector = (1 + np.cos(h.start + np.arange(h.rows) ** 2.0))[None]
        for _ in range(4):
            vector = self._product.riesz(h.apply(vector / self._product.norms(vector)[0]))
            if (radius := float(self._product.norms(vector)[0])) == 0:
                return float(self.noise.max() / EPS)
        return radius

    def _shift_and_invert(self) -> np.ndarray:
        """The eigenvector nearest the shift that was last found to lie below the spectrum."""
        solver, product = self._shifted[1], self._product
        if solver.negative_pivots() is None:
            solver.factor()
        return greatest_eigenvector(
            lambda x: product.apply(solver.solve(product.apply(x), check=False)),
            product.matrix,
            product.riesz,
            1e-3,
            relative=True,
        )

    def _least_by_lanczos(
        self, theta: np.ndarray, h: Matrix, rtol: float, spread_rtol: float
    ) -> Eigenvalue:
        found, vectors = enclose(
            lambda x: self._product.riesz(h.apply(x)),
            self._product,
            self._system.null[:0],
            lambda e: (
                e.least - e.below <= rtol * abs(e.least) + spread_rtol * (e.greatest - e.least)
            ),
        )
        lower = found.below - self._noise(theta, found.below)
        return Eigenvalue(lower, *self._rayleigh(theta, vectors[:1]))

    def has_positive_diagonal(self, theta: np.ndarray) -> bool:
        """A condition of coercivity that costs no solve."""
        return self._comm.allreduce(bool(np.all(theta @ self._diagonals > 0)), MPI.LAND)

    @cached_property
    def coercive_at_median(self) -> bool:
        median = self._system.median
        if self._system.has_energy_product:
            return True
        return self.has_positive_diagonal(median) and self.least(median, 0.5).lower > 0
