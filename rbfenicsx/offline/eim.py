"""The empirical interpolation method, on snapshots whose entries are spread over ranks.

Barrault, Maday, Nguyen and Patera, "An 'empirical interpolation' method: application to efficient
reduced-basis discretization of partial differential equations".
"""

from collections.abc import Callable, Sequence

from mpi4py import MPI

import numpy as np
from scipy.linalg import get_blas_funcs, solve_triangular

from rbfenicsx.offline.greedy import Trainee, greedy
from rbfenicsx.parallel import Comm, Groups
from rbfenicsx.truth.matrices import total

# Relative to its snapshot, an error under this is round-off.
ROUND_OFF = 1e-14

# A rank, and a position among that rank's entries.
Point = tuple[int, int]


def largest(comm: Comm, block: np.ndarray) -> np.ndarray:
    """The maximum norm of each row. Collective."""
    if np.iscomplexobj(block):
        result = abs(block).max(axis=1, initial=0)
    else:
        result = np.maximum(block.max(axis=1, initial=0), -block.min(axis=1, initial=0))
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result, MPI.MAX)
    return result


def values_at(comm: Comm, block: np.ndarray, points: Sequence[Point]) -> np.ndarray:
    """Each row's entries at the points, on every rank. Collective."""
    ranks, positions = np.array(points, int).reshape(-1, 2).T
    values = np.zeros((len(block), len(points)), block.dtype)
    values[:, ranks == comm.rank] = block[:, positions[ranks == comm.rank]]
    return total(comm, values)


class Interpolation:
    """A hierarchical basis h_m with its magic points. Making one, and `grow`, are collective.

    Args:
        snapshots: One a row, with this rank's entries. They are overwritten by their errors.
        comm: The ranks among which the entries are spread.
        scales: What each snapshot's error is relative to. By default its own norm.
        norms: The norm of each row of a block, the same on all ranks. By default the maximum.
        candidates: How many of this rank's leading entries may become points. By default all.

    Attributes:
        points: The magic points x_m.
        chosen: The snapshot that each basis vector came from.
        history: The largest relative error with 0, 1, ... terms.
    """

    def __init__(
        self,
        snapshots: np.ndarray,
        comm: Comm,
        scales: np.ndarray | None = None,
        norms: Callable[[np.ndarray], np.ndarray] | None = None,
        candidates: int | None = None,
    ) -> None:
        self._residuals, self._comm = np.ascontiguousarray(snapshots), comm
        self._norms = norms or (lambda block: largest(comm, block))
        self._candidates = slice(candidates)
        sizes = self._norms(self._residuals)
        self._scales = np.maximum(sizes if scales is None else scales, np.finfo(float).tiny)
        self._noise = ROUND_OFF * largest(comm, self._residuals[:, self._candidates])
        self._errors = sizes / self._scales
        self._basis: list[np.ndarray] = []
        self._coefficients: list[np.ndarray] = []
        self.points: list[Point] = []
        self.chosen: list[int] = []
        self.history = [float(self._errors.max(initial=0))]

    def __len__(self) -> int:
        return len(self.points)

    @property
    def basis(self) -> np.ndarray:
        """This rank's entries of the h_m, one a row."""
        shape = len(self), self._residuals.shape[1]
        return np.array(self._basis, self._residuals.dtype).reshape(shape)

    def matrix(self) -> np.ndarray:
        """T[i, m] = h_m(x_i), which is lower triangular with a unit diagonal. Collective."""
        return values_at(self._comm, self.basis, self.points).T

    def lagrange(self, size: int | None = None) -> np.ndarray:
        """The basis in which the coefficients are the values at the points. Collective."""
        return _solved(self.matrix()[:size, :size].T, self.basis[:size], lower=False)

    def lagrange_images(self, images: np.ndarray) -> np.ndarray:
        """What a linear map makes of the Lagrange basis, from its images of the first `chosen`.

        The map need not be known otherwise, so it can be the assembly of a form. Collective.
        """
        size = len(images)
        triangle = np.array([each[self.chosen[:size]] for each in self._coefficients[:size]])
        hierarchical = _solved(triangle.T, images, lower=True)
        return _solved(self.matrix()[:size, :size].T, hierarchical, lower=False)

    def grow(self, tolerance: float, most: int, progress: bool | None = False) -> str:
        """Add terms until no relative error is above the tolerance. It may be called again.

        Returns:
            "tolerance", "full" at `most` terms, or "stalled" if no point can lower an error.
        """
        tolerance = max(tolerance, 4 * ROUND_OFF)
        trainee = Trainee(
            "interpolation",
            lambda indices: self._errors[indices] / tolerance,
            lambda indices: self._extend(indices[0]),
            lambda: most - len(self),
        )
        return greedy(trainee, len(self._errors), Groups(self._comm, self._comm), progress)

    def _extend(self, snapshot: int) -> bool:
        residuals = self._residuals
        sizes = abs(residuals[snapshot, self._candidates])
        best = (sizes.max(), int(sizes.argmax())) if len(sizes) else (0.0, 0)
        offers = self._comm.allgather(best)
        rank = int(np.argmax([size for size, _ in offers]))
        if not offers[rank][0] > self._noise[snapshot]:
            return False
        point = rank, offers[rank][1]
        at_point = values_at(self._comm, residuals, [point])[:, 0]
        vector = residuals[snapshot] / at_point[snapshot]
        if residuals.size:
            update = get_blas_funcs("geru" if np.iscomplexobj(vector) else "ger", (residuals,))
            update(-1, vector, at_point, a=residuals.T, overwrite_a=True)
        self._basis.append(vector)
        self.points.append(point)
        self.chosen.append(snapshot)
        self._coefficients.append(at_point)
        self._errors = self._norms(residuals) / self._scales
        self.history.append(float(self._errors.max()))
        return True


def _solved(triangle: np.ndarray, block: np.ndarray, lower: bool) -> np.ndarray:
    return solve_triangular(triangle, block, lower=lower) if block.size else block
