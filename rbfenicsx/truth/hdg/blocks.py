"""Stacks of small dense matrices, one for each cell, and the sparse matrices they add up to."""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from rbfenicsx.parallel import Comm
from rbfenicsx.truth.matrices import SCALAR, Matrix

# Relative to a cell's largest entry. A product of three matrices leaves a few ε.
_ASYMMETRY = 1e-13


def plain(array: np.ndarray) -> np.ndarray:
    """The array, as a real one if it can be: that halves the memory and quarters the work."""
    return array if np.iscomplexobj(array) and array.imag.any() else np.array(array.real)


def multiply(stack: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Each cell's matrix times its vector."""
    columns = np.ascontiguousarray(vectors)[:, :, None]
    if np.iscomplexobj(columns) and not np.iscomplexobj(stack):
        return (stack @ columns.view(float)).view(complex)[:, :, 0]
    return (stack @ columns)[:, :, 0]


def symmetrised(stack: np.ndarray) -> np.ndarray:
    """The stack, exactly Hermitian in the cells where it is so up to round-off."""

    def mended(part: np.ndarray, sign: int) -> np.ndarray:
        mean = (part + sign * part.mT) / 2
        defect, size = (abs(x).max(axis=(1, 2), keepdims=True) for x in (part - mean, part))
        return np.where(defect <= _ASYMMETRY * size, mean, part)

    real = mended(stack.real, 1)
    return real + 1j * mended(stack.imag, -1) if np.iscomplexobj(stack) else real


class StackSum:
    """Σ θ_q stacks[q] for real θ, at the cost of the cells where each term is not zero."""

    def __init__(self, stacks: Sequence[np.ndarray]) -> None:
        self._shape = stacks[0].shape
        used = np.array([stack.any(axis=(1, 2)) for stack in stacks])
        patterns, labels = np.unique(used.T, axis=0, return_inverse=True)
        # Cells that the same terms reach make one dense matrix, with a row for each term.
        self._groups = []
        for label, pattern in enumerate(patterns):
            cells, terms = np.flatnonzero(labels.ravel() == label), np.flatnonzero(pattern)
            rows = np.empty((len(terms), len(cells) * stacks[0][0].size), stacks[0].dtype)
            for row, q in zip(rows, terms.tolist(), strict=True):
                row[:] = stacks[q][cells].ravel()
            self._groups.append((cells, terms, rows))

    def __call__(self, theta: np.ndarray) -> np.ndarray:
        parts = [(cells, theta[terms] @ rows) for cells, terms, rows in self._groups]
        if len(parts) == 1:
            return parts[0][1].reshape(self._shape)
        result = np.empty(self._shape)
        for cells, values in parts:
            result[cells] = values.reshape(len(cells), *self._shape[1:])
        return result


class StackMatrix(Matrix):
    """The sum of the cells' matrices, whose values change while the pattern stays. Collective.

    The values live in `petsc` alone.

    Args:
        rows: How many rows this rank holds.
        numbers: For each cell the global numbers of its unknowns. Negative ones are left out.
    """

    _petsc_only = True

    def __init__(self, comm: Comm, rows: int, numbers: np.ndarray) -> None:
        super().__init__(comm, sparse.csr_array((rows, comm.allreduce(rows))))
        self.petsc = PETSc.Mat().create(comm)
        self.petsc.setSizes(((self.rows, self.size),) * 2)
        self.petsc.setType(PETSc.Mat.Type.AIJ)
        numbers, width = numbers.astype(PETSc.IntType), numbers.shape[1]
        self.petsc.setPreallocationCOO(numbers.repeat(width), np.tile(numbers, width).ravel())

    def set(self, stack: np.ndarray) -> None:
        values = np.ascontiguousarray(stack, SCALAR).ravel()
        self.petsc.setValuesCOO(values, PETSc.InsertMode.INSERT_VALUES)

    def assembled(self, stack: np.ndarray) -> Matrix:
        """A matrix of its own with these values."""
        self.set(stack)
        return Matrix.take(self.comm, self.petsc.copy())
