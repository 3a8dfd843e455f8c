"""The trial space (4.5), and the sparse system (4.8) that couples its unknowns."""

from collections.abc import Iterator

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from rbfenicsx.errors import InputError
from rbfenicsx.parallel import Comm
from rbfenicsx.spectral import premises
from rbfenicsx.spectral.hsfem.collocation import Collocation, Tabulated
from rbfenicsx.spectral.hsfem.patches import gathered
from rbfenicsx.truth.matrices import SCALAR, Matrix, total
from rbfenicsx.truth.solver import LinearSolver, Settings

# The matrix is held three times while it is factored, and its factors are larger.
_COPIES = 8


class TrialSpace:
    """Each free unknown times the functions of its box. A vector holds an unknown's together.

    Attributes:
        functions: For each box, the values of its functions at the points. They are orthonormal
            for the positive weights, and the first is one.
        counts: The number of functions of each of this rank's unknowns.
        starts: Where they begin in a vector; the last entry is its length.
    """

    def __init__(self, comm: Comm, functions: list[np.ndarray], box_of: np.ndarray) -> None:
        self.comm, self.functions, self.box_of = comm, functions, box_of
        self.counts = np.array([len(each) for each in functions])[box_of]
        self.starts = np.concatenate([[0], np.cumsum(self.counts)])
        self._parts = []
        for box in np.unique(box_of):
            rows = np.flatnonzero(box_of == box)
            places = self.starts[rows, None] + np.arange(len(functions[box]))
            self._parts.append((int(box), rows, places))

    def parts(self, vector: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Each box with this rank's unknowns in it, and their coefficients, one unknown a row."""
        return ((box, rows, vector[places]) for box, rows, places in self._parts)

    def combine(self, vector: np.ndarray, by_box: list[np.ndarray]) -> np.ndarray:
        """For each unknown, the sum of its coefficients times the rows given for its box."""
        found = np.empty((len(self.box_of), *by_box[0].shape[1:]), SCALAR)
        for box, rows, coefficients in self.parts(vector):
            found[rows] = coefficients @ by_box[box]
        return found

    def sample(self, vector: np.ndarray) -> np.ndarray:
        """The values (4.9) at the points."""
        return self.combine(vector, self.functions)

    def projected(self, sample: np.ndarray, positive: np.ndarray) -> np.ndarray:
        """The vector that is nearest to a sample at each unknown."""
        vector = np.empty(self.starts[-1], SCALAR)
        for box, rows, places in self._parts:
            vector[places] = sample[rows] @ (positive * self.functions[box]).conj().T
        return vector

    def spread(self, by_box: list[np.ndarray]) -> np.ndarray:
        """The vector that has these coefficients at every unknown of a box."""
        vector = np.empty(self.starts[-1], SCALAR)
        for box, _, places in self._parts:
            vector[places] = by_box[box]
        return vector

    def output(self, functional: Tabulated, vector: np.ndarray) -> np.ndarray:
        """The values of a functional at the points. Collective."""
        row = np.zeros(self.functions[0].shape[1], SCALAR)
        for box, rows, coefficients in self.parts(vector):
            weights = functional.vectors[:, rows] @ coefficients
            if functional.theta is None:
                row += np.einsum("mk,km->m", weights, self.functions[box])
            else:
                row += np.einsum("qm,mq->m", weights @ self.functions[box], functional.theta)
        return total(self.comm, row)


def _triple_sums(rows: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Σ_m rows[e, m] left[p, m] right[q, m], forming the smaller of two products first."""
    shape, points = (len(rows), len(left), len(right)), rows.shape[1]
    if len(rows) <= len(right):
        return ((rows[:, None] * left).reshape(-1, points) @ right.T).reshape(shape)
    return np.stack([rows @ (each * right).T for each in left], axis=1)


def stiffness_matrix(space: TrialSpace, collocation: Collocation, weights: np.ndarray) -> Matrix:
    """The matrix (4.6), with a dense block for each entry of the operator. Collective."""
    comm, pattern, (theta, values) = space.comm, collocation.pattern.local, collocation.entries
    values = values if theta is None else sparse.csc_array(values)
    entries = np.flatnonzero(values.any(axis=0) if theta is None else abs(values).sum(axis=0))
    row = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))[entries]
    column = pattern.indices[entries]
    box_of, counts = gathered(comm, space.box_of), gathered(comm, space.counts)
    column_starts = np.cumsum(counts) - counts

    # All rows of an unknown have one length, and hold the blocks of its entries in turn.
    widths = counts[column]
    lengths = np.bincount(row, widths, len(space.counts)).astype(np.int64)
    offsets = np.cumsum(widths) - widths - (np.cumsum(lengths) - lengths)[row]
    indptr = np.concatenate([[0], np.cumsum(np.repeat(lengths, space.counts))])
    _check_room(comm, int(indptr[-1]), int(counts.sum()))
    data, indices = np.empty(indptr[-1], SCALAR), np.empty(indptr[-1], PETSc.IntType)

    pairs = space.box_of[row] * len(space.functions) + box_of[column]
    order = np.argsort(pairs, kind="stable")
    keys, firsts = np.unique(pairs[order], return_index=True)
    for key, group in zip(keys, np.split(order, firsts[1:]), strict=False):
        left, right = (space.functions[box] for box in divmod(key, len(space.functions)))
        left, chosen = weights * left.conj(), values[:, entries[group]].T
        if theta is None:
            blocks = _triple_sums(np.ascontiguousarray(chosen), left, right)
        else:
            terms = np.unique(chosen.indices)
            grams = _triple_sums(theta.T[terms], left, right)
            blocks = np.tensordot(chosen[:, terms].toarray(), grams, 1)
        begins = indptr[space.starts[row[group], None] + np.arange(len(left))]
        places = (begins + offsets[group, None])[..., None] + np.arange(len(right))
        data[places] = blocks
        indices[places] = column_starts[column[group], None, None] + np.arange(len(right))
    shape = (space.starts[-1], counts.sum())
    return Matrix(comm, sparse.csr_array((data, indices, indptr.astype(PETSc.IntType)), shape))


def _check_room(comm: Comm, entries: int, unknowns: int) -> None:
    every, room = comm.allgather(entries), premises.memory(comm)
    need = _COPIES * sum(every) * (SCALAR.itemsize + 4)
    if need > room or max(every) > np.iinfo(PETSc.IntType).max:
        raise InputError(
            f"The coupled system has {unknowns:,} unknowns and {sum(every):,} entries, which need "
            f"about {need / 1e9:,.0f} GB of the {room / 1e9:,.0f} GB there are. Raise `rtol` or "
            "`divisions`, lower `max_size`, or coarsen the mesh."
        )


class Coupled:
    """The Galerkin system for some weights of the points, factored. All is collective."""

    def __init__(self, space: TrialSpace, collocation: Collocation, weights: np.ndarray) -> None:
        self.space, self.weights = space, weights
        self._means = space.spread([each.conj() @ weights for each in space.functions])
        matrix = stiffness_matrix(space, collocation, weights)
        settings = Settings(collocation.problem._frame.settings.dimension)
        self.solver = LinearSolver(matrix, settings, hermitian=collocation.hermitian)
        matrix.drop_local()
        self.solver.factor()

    def solve(self, loads: np.ndarray, check: bool = False) -> np.ndarray:
        """A vector for each load (4.7) on the mesh."""
        spread = np.repeat(loads, self.space.counts, axis=1) * self._means
        return self.solver.solve(spread, check=check)

    def close(self) -> None:
        self.solver.close()
        self.solver.matrix.petsc.destroy()
