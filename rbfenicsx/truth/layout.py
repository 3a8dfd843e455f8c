"""The unknowns of one or several function spaces, numbered as one vector."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from rbfenicsx.errors import InputError
from rbfenicsx.parallel import Comm, collectively
from rbfenicsx.truth.matrices import SCALAR

_communicators: dict[tuple[int, ...], Comm] = {}


def _lasting(comm: Comm) -> Comm:
    """One communicator for all meshes on these ranks, cleared of dropped solvers. Collective.

    In parallel PETSc frees a dropped object only when asked to, on that object's communicator. On
    a mesh's own it would be too late, and MPI runs out of communicators after 200 problems or so.
    """
    ranks = tuple(comm.allgather(MPI.COMM_WORLD.rank))
    if ranks not in _communicators:
        _communicators[ranks] = comm.Dup()
    PETSc.garbage_cleanup(_communicators[ranks])
    return _communicators[ranks]


class Layout:
    """Each rank holds its own unknowns of the first space, then those of the second, and so on.

    Attributes:
        rows, size: The number of unknowns on this rank and on all.
        parts: Where each space lies among this rank's unknowns.
        free: Which of them no Dirichlet condition fixes.
    """

    def __init__(self, spaces: Sequence[fem.FunctionSpace], bcs: Sequence[fem.DirichletBC]) -> None:
        self.spaces, self.bcs = tuple(spaces), tuple(bcs)
        self.comm = _lasting(self.spaces[0].mesh.comm)
        owned = [V.dofmap.index_map.size_local * V.dofmap.index_map_bs for V in self.spaces]
        self._owned = np.array(self.comm.allgather(owned), dtype=np.int64)
        self.rows, self.size = sum(owned), int(self._owned.sum())
        ends = np.cumsum(owned)
        self.parts = [slice(int(end - n), int(end)) for n, end in zip(owned, ends, strict=True)]
        self.free = np.ones(self.rows, dtype=bool)
        with collectively(self.comm):
            for bc in self.bcs:
                self.free[self.fixed_by(bc)] = False

    def _part_of(self, bc: Any) -> int:
        if not isinstance(bc, fem.DirichletBC):
            raise InputError(f"`bcs` must hold results of fem.dirichletbc, not {bc!r}.")
        for part, V in enumerate(self.spaces):
            if V._cpp_object.contains(getattr(bc.function_space, "_cpp_object", bc.function_space)):
                return part
        raise InputError(
            "A boundary condition is not on the space of the trial function. Build it on that "
            "space, or for a subspace as fem.dirichletbc(value, dofs, V.sub(i))."
        )

    def fixed_by(self, bc: fem.DirichletBC) -> np.ndarray:
        """The positions of this rank's unknowns that the condition fixes."""
        start = self.parts[self._part_of(bc)].start
        dofs, owned = bc.dof_indices()
        return start + dofs[:owned]

    def values_of(self, bc: fem.DirichletBC) -> np.ndarray:
        """The condition's present values at those positions."""
        dofmap = self.spaces[self._part_of(bc)].dofmap
        index_map = dofmap.index_map
        length = (index_map.size_local + index_map.num_ghosts) * dofmap.index_map_bs
        # A plain 0.0 makes a real condition, in the complex build too.
        values = np.zeros(length, type(bc._cpp_object).__name__.rpartition("_")[2])
        bc.set(values)
        dofs, owned = bc.dof_indices()
        return values[dofs[:owned]]

    def renumber(self, part: int, numbers: np.ndarray) -> np.ndarray:
        """Turn one space's global numbers into those of the whole vector."""
        if len(self.spaces) == 1:
            return numbers
        ends = np.cumsum(self._owned[:, part])
        targets = np.cumsum(self._owned).reshape(self._owned.shape)[:, part]
        return numbers + (targets - ends)[np.searchsorted(ends, numbers, side="right")]

    @cached_property
    def fields(self) -> np.ndarray:
        """For each unknown, the number of its space or of its part of a mixed element."""
        labels, count = np.empty(self.rows, dtype=int), 0
        for V, part in zip(self.spaces, self.parts, strict=True):
            if not V.ufl_element().is_mixed:
                labels[part], count = count, count + 1
                continue
            for i in range(V.num_sub_spaces):
                dofs = V.sub(i).dofmap.list.ravel()
                labels[part][dofs[dofs < part.stop - part.start]], count = count, count + 1
        return labels

    def functions(self, vector: np.ndarray) -> Any:
        """A new Function with these values, or one for each of several spaces. Collective."""
        results = tuple(fem.Function(V, dtype=SCALAR) for V in self.spaces)
        for function, part in zip(results, self.parts, strict=True):
            function.x.array[: part.stop - part.start] = vector[part]
            function.x.scatter_forward()
        return results if len(results) > 1 else results[0]
