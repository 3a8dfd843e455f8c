"""Proofs that a Hermitian matrix is positive definite, or semidefinite."""

from mpi4py import MPI

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from rbfenicsx.errors import SolveError
from rbfenicsx.parallel import collectively
from rbfenicsx.truth.matrices import Matrix
from rbfenicsx.truth.solver import LinearSolver, Settings


class DefiniteSolver(LinearSolver):
    """A solver for Hermitian matrices that can tell whether they are positive definite."""

    def __init__(self, matrix: Matrix, settings: Settings) -> None:
        # Without pivoting, elimination is stable exactly when all pivots come out positive.
        unpivoted = {"mat_mumps_cntl_1": 0.0, "mat_mumps_icntl_6": 0, "mat_mumps_icntl_12": 1}
        super().__init__(matrix, settings, hermitian=True, options=unpivoted)
        self._counts_pivots = self._options["pc_type"] == "cholesky"

    def is_definite(self) -> bool:
        """Test the matrix's present values by Sylvester's law of inertia. Collective."""
        if not has_positive_diagonal(self.matrix):
            return False
        if not self._counts_pivots:
            return _has_positive_pivots(self.matrix)
        try:
            self.factor()
        except SolveError as error:
            if "singular" in str(error):
                return False
            raise
        return self.negative_pivots() == 0


def has_positive_diagonal(matrix: Matrix) -> bool:
    return matrix.comm.allreduce(bool(np.all(matrix.diagonal().real > 0)), MPI.LAND)


def _has_positive_pivots(matrix: Matrix) -> bool:
    """No distributed solver gives complex inertia, so one rank eliminates without pivoting."""
    rows, definite = matrix.comm.gather(matrix.local), False
    with collectively(matrix.comm):
        if rows is not None:
            whole = sparse.vstack(rows, format="csc")
            whole = whole if whole.data.imag.any() else whole.real.copy()
            try:
                lu = splu(whole, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
                on_diagonal = np.array_equal(lu.perm_r, lu.perm_c)
                definite = on_diagonal and bool(np.all(lu.U.diagonal().real > 0))
            except RuntimeError as error:
                if "singular" not in str(error):
                    raise
    return matrix.comm.bcast(definite)


def gershgorin_deficit(matrix: Matrix, scale: np.ndarray) -> float:
    """The least d >= 0 for which matrix + d diag(scale) is diagonally dominant. Collective."""
    diagonal = matrix.diagonal().real
    deficit = abs(matrix.local).sum(axis=1) - abs(diagonal) - diagonal
    return matrix.comm.allreduce(float(np.max(deficit / scale, initial=0)), MPI.MAX)
