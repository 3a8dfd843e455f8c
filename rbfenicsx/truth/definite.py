"""Proofs that a Hermitian matrix is positive definite, or semidefinite."""

from mpi4py import MPI

import numpy as np

from rbfenicsx.errors import SolveError
from rbfenicsx.truth.matrices import Matrix
from rbfenicsx.truth.solver import LinearSolver, Settings
from rbfenicsx.truth.substructures import has_positive_pivots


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
            return has_positive_pivots(self.matrix)
        try:
            self.factor()
        except SolveError as error:
            if "singular" in str(error):
                return False
            raise
        return self.negative_pivots() == 0


def has_positive_diagonal(matrix: Matrix) -> bool:
    return matrix.comm.allreduce(bool(np.all(matrix.diagonal().real > 0)), MPI.LAND)


def gershgorin_deficit(matrix: Matrix, scale: np.ndarray) -> float:
    """The least d >= 0 for which matrix + d diag(scale) is diagonally dominant. Collective."""
    diagonal = matrix.diagonal().real
    deficit = abs(matrix.local).sum(axis=1) - abs(diagonal) - diagonal
    return matrix.comm.allreduce(float(np.max(deficit / scale, initial=0)), MPI.MAX)
