"""Modes that satisfy a constraint such as div u = 0, and the pressure that goes with them."""

import copy
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from rbfenicsx.errors import InputError
from rbfenicsx.parameters.expressions import Expr
from rbfenicsx.truth.matrices import Matrix, combine, total
from rbfenicsx.truth.operator import SparseInverse
from rbfenicsx.truth.system import System

_ONE = np.ones(1)


def inverse_of(system: System, matrix: Matrix) -> SparseInverse:
    """The factored inverse of another matrix with the system's null space. Collective."""
    other = copy.copy(system)
    other.terms, other.median, other.hermitian = [matrix], _ONE, False
    inverse = SparseInverse(other, None)
    inverse.factor(_ONE)
    return inverse


class Constraint:
    """The equations that are tested with the multipliers, if there are any. All is collective.

    Args:
        system: Gives the multipliers and the inner product X.
        terms: The operator's coefficients and matrices. Only constant terms may touch multipliers.

    Attributes:
        active: Whether there are multipliers.
    """

    def __init__(self, system: System, terms: Sequence[tuple[Expr, Matrix]]) -> None:
        self._system, self._marked = system, system.multipliers
        self.active = bool(system.comm.allreduce(int(self._marked.any())))
        if not self.active:
            return
        self._all_marked = np.concatenate(system.comm.allgather(self._marked))
        parts = [(1.0, self._part(system.product.matrix, coupling=False))]
        for theta, term in terms:
            if theta.number is None:
                self.refuse_coupling(term, f"the coefficient {theta}")
            else:
                parts.append((float(theta.number), self._part(term, coupling=True)))
        self._saddle = inverse_of(system, combine(*zip(*parts, strict=True)))

    def _part(self, matrix: Matrix, coupling: bool) -> Matrix:
        """The entries in a row or a column of a multiplier, or all the others."""
        entries = matrix.local.tocoo()
        keep = (self._marked[entries.row] | self._all_marked[entries.col]) == coupling
        where = entries.row[keep], entries.col[keep]
        return matrix.like(sparse.csr_array((entries.data[keep], where), entries.shape))

    def refuse_coupling(self, matrix: Matrix, what: str) -> None:
        if self.active and self._system.comm.allreduce(self._part(matrix, True).local.nnz):
            raise InputError(
                f"PGD needs a fixed linear constraint, but the terms of the pressure, or other "
                f"multiplier, depend on {what}. Use galerkin or rb.reduce."
            )

    def primal(self, block: np.ndarray) -> np.ndarray:
        """With zeros at the multipliers."""
        return block * ~self._marked if self.active else block

    def particular(self, loads: np.ndarray) -> np.ndarray:
        """The least fields that satisfy the constraint with each load's right-hand side."""
        return self.primal(self._saddle.solve(loads * self._marked, check=False))

    def riesz(self, functionals: np.ndarray) -> np.ndarray:
        """The representers among the fields that satisfy the homogeneous constraint."""
        if not self.active:
            return self._system.product.riesz(functionals)
        return self.primal(self._saddle.solve(self.primal(functionals), check=False))

    def multipliers(self, residuals: np.ndarray) -> np.ndarray:
        """The multipliers that leave the least of each residual."""
        return self._marked * self._saddle.solve(self.primal(residuals), check=False)

    def dual_norm(self, functionals: np.ndarray) -> float:
        """The norm of a block, on the fields that satisfy the homogeneous constraint."""
        vectors = self.riesz(functionals)
        images = self._system.product.apply(vectors) if self.active else functionals
        return float(np.sqrt(abs(total(self._system.comm, np.vdot(vectors, images)))))

    def close(self) -> None:
        if self.active:
            self._saddle._solver.close()
