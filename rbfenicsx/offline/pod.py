"""Proper orthogonal decomposition in the problem's inner product."""

import numpy as np
from scipy.linalg import svd

from rbfenicsx.truth.matrices import EPS, SCALAR
from rbfenicsx.truth.orthonormal import Orthonormal, Shares
from rbfenicsx.truth.product import InnerProduct


class Pod:
    """Takes in snapshots, then hands out modes. All methods are collective.

    The snapshots are orthonormalised as they come and the SVD is taken of their coordinates. The
    usual correlation matrix squares the singular values and loses those below 1e-8.
    """

    def __init__(self, product: InnerProduct, shares: Shares) -> None:
        self._basis = Orthonormal(product, shares)
        self._coordinates: list[np.ndarray] = []
        self._modes: np.ndarray | None = None
        self.singular_values = np.zeros(0)
        self.taken = 0

    def add(self, snapshots: np.ndarray) -> None:
        sizes = self._basis.shares.comm.bcast(self._basis.product.norms(snapshots))
        self._coordinates.append(self._basis.extend(snapshots, drop=8 * EPS * sizes)[0])

    def next_modes(self, count: int = 1) -> np.ndarray:
        """The strongest modes not yet taken; fewer, or none, once they run out."""
        if self._modes is None:
            rank, comm = len(self._basis), self._basis.shares.comm
            padded = [np.pad(part, ((0, rank - len(part)), (0, 0))) for part in self._coordinates]
            found = None
            if comm.rank == 0:
                found = svd(np.hstack(padded), full_matrices=False, lapack_driver="gesvd")[:2]
            modes, self.singular_values = comm.bcast(found)
            self._modes = np.asarray(modes.T, SCALAR)
        modes = self._modes[self.taken : self.taken + count]
        self.taken += len(modes)
        return self._basis.combine(modes)
