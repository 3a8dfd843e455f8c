"""The inner product in which errors are measured."""

import numpy as np

from rbfenicsx.errors import SolveError
from rbfenicsx.parallel import Comm
from rbfenicsx.truth.definite import DefiniteSolver, has_positive_diagonal
from rbfenicsx.truth.matrices import COMPLEX, EPS, SCALAR, Matrix, norms, total
from rbfenicsx.truth.solver import Settings


class NotDefinite(Exception):
    """The matrix offered as an inner product is not one."""


def random_vector(matrix: Matrix, seed: int) -> np.ndarray:
    """A block of one vector with independent normal entries. Collective."""
    rng = np.random.default_rng([seed, matrix.start])
    parts = rng.standard_normal((2, 1, matrix.rows))
    return parts[0] + 1j * parts[1] if COMPLEX else parts[0]


class InnerProduct:
    """A positive definite matrix X on the free unknowns, factored once. All is collective.

    Attributes:
        diagonal: The diagonal D of X.
        softest: A low estimate of the least eigenvalue of D⁻¹X.
        roundoff: The relative change in an eigenvalue that rounding the entries can cause.
    """

    def __init__(self, matrix: Matrix, settings: Settings) -> None:
        self.matrix, self.settings, self.comm = matrix, settings, matrix.comm
        self.apply = matrix.apply
        if not has_positive_diagonal(matrix):
            raise NotDefinite
        self.diagonal = matrix.diagonal().real
        self.solver = DefiniteSolver(matrix, settings)
        try:
            # Conjugate gradients break down on a random load if the matrix is not definite.
            if not (settings.iterative or self.solver.is_definite()):
                raise NotDefinite
            self.solver.factor()
            self.softest = self._least_scaled_eigenvalue() / 2
            if not self.softest > 16 * EPS:
                raise NotDefinite
        except (SolveError, NotDefinite) as error:
            self.solver.close()
            raise NotDefinite from error
        self.roundoff = 16 * EPS / self.softest

    def _least_scaled_eigenvalue(self) -> float:
        root = np.sqrt(self.diagonal)
        # The softest mode of an elliptic operator has one sign, so start with a mean.
        vector, previous = 1 + random_vector(self.matrix, 0), np.inf
        for _ in range(30):
            vector = root * self.solver.solve(root * vector / norms(self.comm, vector)[0])
            estimate = float(1 / norms(self.comm, vector)[0])
            if estimate > 0.97 * previous:
                break
            previous = estimate
        return estimate

    def riesz(self, functionals: np.ndarray) -> np.ndarray:
        """The Riesz representers X⁻¹b."""
        return self.solver.solve(functionals, check=False)

    def norms(self, block: np.ndarray) -> np.ndarray:
        return np.sqrt(abs(total(self.comm, np.vecdot(block, self.apply(block)).real)))

    def dual_norms(self, functionals: np.ndarray) -> np.ndarray:
        squares = np.vecdot(functionals.astype(SCALAR), self.riesz(functionals)).real
        return np.sqrt(abs(total(self.comm, squares)))

    def dual_norm_ceilings(
        self, magnitudes: np.ndarray, comm: Comm | None = None, rows: slice = slice(None)
    ) -> np.ndarray:
        """The most that the dual norm can be for entries of these magnitudes and any signs.

        The entries may be just the `rows` that fall to this rank of a larger `comm`.
        """
        scaled = magnitudes / np.sqrt(self.softest * self.diagonal[rows])
        return norms(self.comm if comm is None else comm, scaled)
