"""Forms that are compiled once and assembled at one parameter after another."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc
from scipy import sparse

from rbfenicsx.truth.assembly import Assembler, blocks_of
from rbfenicsx.truth.matrices import SCALAR, Matrix, MatrixSum


class Entries:
    """The stored entries of a bilinear form's matrix, whose pattern never changes. Collective.

    Attributes:
        numbers: The matrix whose entries count 1, 2, ... in that order.
    """

    def __init__(self, assembler: Assembler, form: ufl.Form) -> None:
        layout, rows, columns = assembler.layout, [], []
        self._blocks = []
        for (i, j), piece in blocks_of(form):
            compiled = assembler.compile(piece)
            mat = petsc.assemble_matrix(compiled)
            mat.assemble()
            self._blocks.append((mat, compiled))
            starts, indices, _ = mat.getValuesCSR()
            rows.append(layout.parts[i].start + np.repeat(range(len(starts) - 1), np.diff(starts)))
            columns.append(layout.renumber(j, indices))
        row, column = np.concatenate(rows).astype(int), np.concatenate(columns)
        self._order = np.lexsort((column, row))
        entries = np.arange(len(row)) + 1.0, (row[self._order], column[self._order])
        self.numbers = Matrix(layout.comm, sparse.csr_array(entries, (layout.rows, layout.size)))

    def __call__(self) -> np.ndarray:
        """Assemble, with the present values of the form's Constants."""
        for mat, compiled in self._blocks:
            mat.zeroEntries()
            petsc.assemble_matrix(mat, compiled)
            mat.assemble()
        return np.concatenate([mat.getValuesCSR()[2] for mat, _ in self._blocks])[self._order]

    def matrix(self, entries: np.ndarray) -> Matrix:
        """A new matrix with these entries, less the zeros. Local."""
        local = with_entries(self.numbers, entries).local.copy()
        local.eliminate_zeros()
        return self.numbers.like(local)


def with_entries(pattern: Matrix, entries: np.ndarray) -> Matrix:
    local = pattern.local
    return pattern.like(sparse.csr_array((entries, local.indices, local.indptr), local.shape))


def refill(matrix: MatrixSum, entries: np.ndarray) -> None:
    """Replace the entries of the sum's first term, for the next `set_weights`."""
    matrix._values.data[: len(entries)] = entries


class _Unassembled(Assembler):
    """Gives the linear form that an Assembler would assemble."""

    def vector(self, form: ufl.Form) -> Any:
        return form


def vector_of(assembler: Assembler, form: ufl.Form, functional: bool) -> Callable[[], np.ndarray]:
    """What assembles a load, or an output, with the present Constants. Both are collective."""
    layout = assembler.layout
    if functional and not form.empty():
        form = _Unassembled(layout).functional(form)
    pieces = () if form.empty() else blocks_of(form)
    blocks = [(layout.parts[i], assembler.compile(piece)) for (i,), piece in pieces]
    work = [fem.assemble_vector(compiled) for _, compiled in blocks]

    def assemble() -> np.ndarray:
        whole = np.zeros(layout.rows, SCALAR)
        for (part, compiled), block in zip(blocks, work, strict=True):
            block.array[:] = 0
            fem.assemble_vector(block.array, compiled)
            block.scatter_reverse(la.InsertMode.add)
            whole[part] += block.array[: part.stop - part.start]
        return whole

    return assemble
