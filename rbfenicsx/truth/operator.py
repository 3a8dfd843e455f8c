"""Solves with the assembled operator at one parameter after another."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from rbfenicsx.truth import constraints
from rbfenicsx.truth.matrices import MatrixSum, combine, total
from rbfenicsx.truth.solver import LinearSolver
from rbfenicsx.truth.system import System


class Inverse(Protocol):
    """A(μ)⁻¹. All methods are collective, and raise SolveError on every rank if they fail."""

    def factor(self, theta: np.ndarray) -> None:
        """Move to the operator with these coefficients."""

    def solve(self, block: np.ndarray, adjoint: bool = False, check: bool = True) -> np.ndarray:
        """Solve with A or Aᴴ. `check=False` may skip the test of the residual."""

    def negative_pivots(self) -> int | None:
        """The number of negative eigenvalues of a Hermitian A, if that is known for free."""


class SparseInverse:
    """The inverse by one PETSc solver, on the complement of the null space if there is one."""

    def __init__(self, system: System, options: Mapping[str, Any] | None) -> None:
        self._system, self._pinned = system, len(system.null) > 0
        terms = list(system.terms)
        if self._pinned:
            terms.append(constraints.pins(combine(system.median, terms), system.null))
        self._matrix = MatrixSum(terms)
        self._solver = LinearSolver(
            self._matrix, system.settings, hermitian=system.hermitian, options=options
        )
        self.negative_pivots = self._solver.negative_pivots

    def factor(self, theta: np.ndarray) -> None:
        self._matrix.set_weights(np.append(theta, 1) if self._pinned else theta)
        self._solver.factor()

    def solve(self, block: np.ndarray, adjoint: bool = False, check: bool = True) -> np.ndarray:
        if not self._pinned:
            return self._solver.solve(block, adjoint, check)
        null, product = self._system.null, self._system.product
        block = constraints.without_null_part(block, null, product)
        result = self._solver.solve(block, adjoint, check)
        return result - total(product.comm, result @ product.apply(null).conj().T) @ null
