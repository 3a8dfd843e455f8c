"""Distributed matrices and their linear combinations.

A set of vectors is a *block*: a NumPy array with one vector a row, holding this rank's entries.
"""

import math
from collections.abc import Sequence
from functools import cached_property

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from rbfenicsx.parallel import Comm

SCALAR = np.dtype(PETSc.ScalarType)
COMPLEX = SCALAR.kind == "c"
EPS = float(np.finfo(float).eps)


def total(comm: Comm, local: np.ndarray) -> np.ndarray:
    """The sum of an array over the ranks. Collective."""
    result = np.array(local, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result)
    return result


def norms(comm: Comm, block: np.ndarray) -> np.ndarray:
    """The Euclidean norm of each vector. Collective."""
    return np.sqrt(total(comm, np.vecdot(block, block).real))


def extreme_scale(comm: Comm, values: np.ndarray) -> float:
    """A power of two near the largest value if squares might leave the floats, else 1. Collective.

    The split of exp(400 (t - x)) has such factors, though the product is harmless.
    """
    _, exponent = math.frexp(comm.allreduce(float(abs(values).max(initial=0)), MPI.MAX))
    return 2.0 ** min(max(exponent, -1000), 1000) if abs(exponent) > 200 else 1.0


class Matrix:
    """A square matrix whose rows are shared among ranks. Its methods are collective.

    Attributes:
        local: This rank's rows, with global column numbers.
    """

    _petsc_only = False

    def __init__(self, comm: Comm, local: sparse.sparray) -> None:
        self.comm = comm
        self.local = sparse.csr_array(local, dtype=SCALAR)
        self.local.sum_duplicates()
        self.rows, self.size = self.local.shape
        self._part: tuple[slice, sparse.csr_array] | None = None

    @classmethod
    def take(cls, comm: Comm, mat: PETSc.Mat) -> "Matrix":
        """Copy an assembled PETSc matrix without its zeros, and destroy it."""
        indptr, indices, data = mat.getValuesCSR()
        local = sparse.csr_array((data, indices, indptr), shape=(len(indptr) - 1, mat.size[1]))
        local.eliminate_zeros()
        mat.destroy()
        return cls(comm, local.copy())

    @cached_property
    def start(self) -> int:
        """The global number of this rank's first row."""
        return self.comm.exscan(self.rows) or 0

    def _new_petsc(self) -> PETSc.Mat:
        index = PETSc.IntType
        csr = (self.local.indptr.astype(index), self.local.indices.astype(index), self.local.data)
        return PETSc.Mat().createAIJ(((self.rows, self.size),) * 2, csr=csr, comm=self.comm)

    @cached_property
    def petsc(self) -> PETSc.Mat:
        return self._new_petsc()

    def drop_local(self) -> None:
        """Free `local`, once `petsc` has been made. Only that and `apply` still work."""
        self._petsc_only = True
        del self.local

    @cached_property
    def _work(self) -> tuple[PETSc.Vec, PETSc.Vec]:
        return self.petsc.createVecs()

    def apply(self, block: np.ndarray, adjoint: bool = False) -> np.ndarray:
        """Multiply each vector by the matrix, or by its conjugate transpose."""
        if COMPLEX and self.comm.size == 1 and not self._petsc_only:
            # SciPy's complex products run two to three times as fast as PETSc's.
            product = (block.conj() @ self.local).conj() if adjoint else (self.local @ block.T).T
            return np.ascontiguousarray(product)
        x, y = self._work
        multiply = self.petsc.multHermitian if adjoint else self.petsc.mult
        result = np.empty(block.shape, SCALAR)
        for source, target in zip(block, result, strict=True):
            x.array_w[:] = source
            multiply(x, y)
            target[:] = y.array_r
        return result

    def apply_rows(self, rows: slice, block: np.ndarray) -> np.ndarray:
        """Some of this rank's entries of `apply(block)`, and on one rank only their cost."""
        if self.comm.size > 1 or rows.stop - rows.start == self.rows:
            return self.apply(block)[:, rows]
        first, last = self.local.indptr[[rows.start, rows.stop]]
        result = np.empty((len(block), rows.stop - rows.start), SCALAR)
        if self._part is None or self._part[0] != rows:
            starts = self.local.indptr[rows.start : rows.stop + 1] - first
            entries = self.local.data[first:last], self.local.indices[first:last], starts
            self._part = rows, sparse.csr_array(entries, shape=(result.shape[1], self.size))
        for source, target in zip(block, result, strict=True):
            target[:] = self._part[1] @ source
        return result

    def diagonal(self) -> np.ndarray:
        return self.local.diagonal(self.start)

    def like(self, local: sparse.sparray) -> "Matrix":
        return Matrix(self.comm, local)

    @cached_property
    def magnitude(self) -> "Matrix":
        """The matrix of absolute values."""
        return self.like(abs(self.local))

    def adjoint(self) -> "Matrix":
        if self.comm.size == 1:
            return self.like(self.local.conj().T)
        mat = self._new_petsc()
        result = Matrix.take(self.comm, mat.hermitianTranspose(PETSc.Mat()))
        mat.destroy()
        return result

    def hermitian_part(self) -> "Matrix":
        return self.like((self.local + self.adjoint().local) / 2)

    def negligible_beside(self, other: "Matrix") -> bool:
        """Whether each row is no more than the round-off in that row of `other`."""
        mine, theirs = abs(self.local).sum(axis=1), abs(other.local).sum(axis=1)
        return self.comm.allreduce(bool(np.all(mine <= 8 * EPS * theirs)), MPI.LAND)

    @cached_property
    def hermitian(self) -> bool:
        return self.like(self.local - self.adjoint().local).negligible_beside(self)

    def restricted(self, keep: np.ndarray) -> "Matrix":
        """The rows and columns at which this rank's mask is true."""
        if self.comm.size == 1:
            return self.like(self.local[keep][:, keep])
        numbers = (self.start + np.flatnonzero(keep)).astype(PETSc.IntType)
        chosen, mat = PETSc.IS().createGeneral(numbers, self.comm), self._new_petsc()
        result = Matrix.take(self.comm, mat.createSubMatrix(chosen, chosen))
        mat.destroy()
        chosen.destroy()
        return result


def combine(weights: Sequence[complex] | np.ndarray, terms: Sequence[Matrix]) -> Matrix:
    """A weighted sum, formed once."""
    parts = [weight * term.local for weight, term in zip(weights, terms, strict=True)]
    return terms[0].like(sum(parts[1:], parts[0]))


class MatrixSum(Matrix):
    """A weighted sum whose weights change while its pattern, and so its ordering, stays."""

    def __init__(self, terms: Sequence[Matrix]) -> None:
        first = terms[0]
        # Solvers expect every diagonal entry to be stored.
        union = sparse.eye_array(first.rows, first.size, k=first.start * bool(first.rows)).tocsr()
        for term in terms:
            rows = term.local
            union += sparse.csr_array((np.ones(rows.nnz), rows.indices, rows.indptr), rows.shape)
        super().__init__(first.comm, union)
        keys = _entry_keys(self.local)
        places = [np.searchsorted(keys, _entry_keys(term.local)) for term in terms]
        starts = np.cumsum([0, *map(len, places)])
        index = sparse.get_index_dtype(maxval=max(starts[-1], len(keys)))
        self._values = sparse.csc_array(
            (
                np.concatenate([term.local.data for term in terms]),
                np.concatenate(places, dtype=index, casting="unsafe"),
                starts.astype(index),
            ),
            shape=(len(keys), len(terms)),
        )
        self.petsc = PETSc.Mat().create(self.comm)
        self.petsc.setSizes(((self.rows, self.size),) * 2)
        self.petsc.setType(PETSc.Mat.Type.AIJ)
        self.petsc.setPreallocationCOO(
            (self.start + keys // self.size).astype(PETSc.IntType),
            self.local.indices.astype(PETSc.IntType),
        )

    def set_weights(self, weights: np.ndarray) -> None:
        self.local.data, self._part = self._values @ weights, None
        self.petsc.setValuesCOO(self.local.data, PETSc.InsertMode.INSERT_VALUES)


def _entry_keys(rows: sparse.csr_array) -> np.ndarray:
    """One increasing number for each stored entry."""
    first = np.arange(rows.shape[0], dtype=np.int64) * rows.shape[1]
    return np.repeat(first, np.diff(rows.indptr)) + rows.indices
