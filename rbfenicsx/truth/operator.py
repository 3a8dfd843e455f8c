"""Solves with the assembled operator at one parameter after another."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from rbfenicsx.errors import SolveError
from rbfenicsx.truth import constraints
from rbfenicsx.truth.matrices import MatrixSum, combine, total
from rbfenicsx.truth.solver import LinearSolver, Settings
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
        self._options = options
        self._guessed = system.settings.iterative and not options
        self._solver = self._new_solver(system.settings)

    def _new_solver(self, settings: Settings) -> LinearSolver:
        hermitian = self._system.hermitian
        return LinearSolver(self._matrix, settings, hermitian=hermitian, options=self._options)

    def negative_pivots(self) -> int | None:
        return self._solver.negative_pivots()

    def _solve(self, block: np.ndarray, adjoint: bool, check: bool) -> np.ndarray:
        try:
            return self._solver.solve(block, adjoint, check)
        except SolveError as error:
            if not self._guessed:
                raise
            logging.getLogger("rbfenicsx").warning("Multigrid failed, so factoring. %s", error)
        # An indefinite operator needs a factorisation, whether or not that looks like fitting.
        self._guessed = False
        self._solver.close()
        self._solver = self._new_solver(replace(self._system.settings, iterative=False))
        self._solver.factor()
        return self._solver.solve(block, adjoint)

    def factor(self, theta: np.ndarray) -> None:
        self._matrix.set_weights(np.append(theta, 1) if self._pinned else theta)
        self._solver.factor()

    def solve(self, block: np.ndarray, adjoint: bool = False, check: bool = True) -> np.ndarray:
        if not self._pinned:
            return self._solve(block, adjoint, check)
        null, product = self._system.null, self._system.product
        block = constraints.without_null_part(block, null, product)
        result = self._solve(block, adjoint, check)
        return result - total(product.comm, result @ product.apply(null).conj().T) @ null
