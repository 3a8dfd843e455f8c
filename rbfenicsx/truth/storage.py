"""Truth vectors on disk, in a form that any number of ranks can read.

An unknown is addressed by a cell that holds it, known by its corners, and by its place there.
Each rank writes its own unknowns to its own file.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem, la

from rbfenicsx.errors import ModelFileError
from rbfenicsx.journal import key_of
from rbfenicsx.online.checkpoint import Checkpoint
from rbfenicsx.online.container import Format
from rbfenicsx.online.response import Response, response_of
from rbfenicsx.parallel import Comm, collectively
from rbfenicsx.truth.layout import Layout
from rbfenicsx.truth.matrices import SCALAR, total

VECTOR_FILE = Format("vector file", b"\x89RBFXV\r\n", 1)


def _mixed(state: np.ndarray, word: Any) -> np.ndarray:
    """One round of a multiply-and-shift hash. It is part of the file format."""
    state = (state ^ np.asarray(word, np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
    return state ^ (state >> np.uint64(29))


def _cell_names(V: fem.FunctionSpace) -> np.ndarray:
    geometry = V.mesh.geometry
    names = np.ones(len(geometry.dofmaps[0]), np.uint64)
    for nodes in geometry.dofmaps[0].T:
        for words in (geometry.x[nodes].astype(float) + 0.0).view(np.uint64).T:
            names = _mixed(_mixed(names, words), 1)
    return names


def _cell_labels(V: fem.FunctionSpace) -> np.ndarray:
    """For each owned cell, a hash that ignores the order of corners, which a submesh may change."""
    geometry = V.mesh.geometry
    corners = np.ones(len(geometry.x), np.uint64)
    for words in (geometry.x.astype(float) + 0.0).view(np.uint64).T:
        corners = _mixed(_mixed(corners, words), 1)
    return _mixed(corners[geometry.dofmaps[0][_owned_cells(V)]].sum(axis=1), 1)


def _cell_unknowns(V: fem.FunctionSpace) -> np.ndarray:
    nodes, size = V.dofmap.list, V.dofmap.bs
    return (size * nodes[:, :, None] + np.arange(size)).reshape(len(nodes), nodes.shape[1] * size)


def _owned_cells(V: fem.FunctionSpace) -> slice:
    return slice(V.mesh.topology.index_map(V.mesh.topology.dim).size_local)


class VectorFolder:
    """Blocks of vectors on the free unknowns, in the folder `PATH.vectors`. All is collective."""

    def __init__(self, layout: Layout, path: Path) -> None:
        self._layout, self._comm = layout, layout.comm
        self.folder = path.with_name(path.name + ".vectors")

    def _addresses(self) -> Iterator[tuple[Any, slice, np.ndarray, np.ndarray]]:
        """For each space and its part: the address and the local number of each cell's unknowns."""
        for number, (V, part) in enumerate(
            zip(self._layout.spaces, self._layout.parts, strict=True)
        ):
            names, unknowns = _mixed(_cell_names(V), number), _cell_unknowns(V)
            if V.element.needs_dof_transformations:
                # Such unknowns change their meaning with the orientation of the cell's edges.
                V.mesh.topology.create_entity_permutations()
                names = _mixed(names, V.mesh.topology.get_cell_permutation_info())
            addresses = _mixed(names[:, None], np.arange(unknowns.shape[1])).view(np.int64)
            yield V, part, addresses, unknowns

    @cached_property
    def _own_addresses(self) -> np.ndarray:
        found = np.zeros(self._layout.rows, np.int64)
        for _, part, addresses, unknowns in self._addresses():
            owned = unknowns < part.stop - part.start
            found[part][unknowns[owned]] = addresses[owned]
        return found[self._layout.free]

    def write(self, name: str, block: np.ndarray) -> None:
        addresses, comm = self._own_addresses, self._comm
        with collectively(comm):
            try:
                self.folder.mkdir(exist_ok=True)
            except OSError as error:
                raise ModelFileError(
                    f"Cannot make the folder {self.folder}: {error.strerror}."
                ) from error
            content = {"addresses": addresses, "block": block}
            VECTOR_FILE.write(self.folder / f"{name}.{comm.size}.{comm.rank}", content)

    def _complete_set(self, name: str) -> list[Path]:
        sizes = {path.name.split(".")[1] for path in self.folder.glob(f"{name}.*.0")}
        for size in sorted(int(size) for size in sizes if size.isdecimal()):
            paths = [self.folder / f"{name}.{size}.{rank}" for rank in range(size)]
            if all(path.exists() for path in paths):
                return paths
        raise ModelFileError(f"The vectors {name} are missing from {self.folder}. Copy that too.")

    def read(self, name: str) -> np.ndarray:
        """The block, or a ModelFileError if it is missing or damaged, or fits no unknowns here."""
        comm, spaces = self._comm, list(self._addresses())
        with collectively(comm):
            paths = self._complete_set(name) if comm.rank == 0 else []
        paths, arrived, count = comm.bcast(paths), [], 0
        with collectively(comm):
            for path in paths:
                with VECTOR_FILE.read(path) as content:
                    stored, block = (
                        content["addresses"],
                        content["block"].astype(SCALAR, casting="safe"),
                    )
                    order, count = np.argsort(stored), len(block)
                    for i, (V, _, addresses, unknowns) in enumerate(spaces if len(stored) else ()):
                        mine = addresses[_owned_cells(V)]
                        places = order[np.searchsorted(stored, mine, sorter=order) % len(stored)]
                        hit = stored[places] == mine
                        arrived.append((i, unknowns[_owned_cells(V)][hit], block[:, places[hit]]))
        # An extra vector of ones counts how often each unknown was reached.
        whole = np.zeros((count + 1, self._layout.rows), SCALAR)
        for i, (V, part, _, _) in enumerate(spaces):
            vector = la.vector(V.dofmap.index_map, V.dofmap.index_map_bs, dtype=SCALAR)
            for row in range(count + 1):
                vector.array[:] = 0
                for _, unknowns, values in (each for each in arrived if each[0] == i):
                    vector.array[unknowns] = values[row] if row < count else 1
                vector.scatter_reverse(la.InsertMode.add)
                whole[row, part] = vector.array[: part.stop - part.start]
        if comm.allreduce(int(np.any(whole[-1] != self._layout.free))):
            raise ModelFileError(
                f"The vectors in {self.folder} do not fit these unknowns. Use the same mesh; for "
                "H(div) and H(curl) elements and submeshes, also the same number of ranks."
            )
        return np.ascontiguousarray(whole[:-1, self._layout.free])


class TruthCheckpoint(Checkpoint):
    """A checkpoint that also keeps truth solutions, in a folder beside its file. Collective."""

    def __init__(self, path: Any, comm: Comm, problem: Any, identity: dict[str, str]) -> None:
        name, response = identify(problem)
        super().__init__(path, comm, {"problem": name, **identity}, response)
        self._folder = VectorFolder(problem._frame.layout, self.path)

    def vectors(self, key: str, compute: Callable[[], np.ndarray]) -> np.ndarray:
        name = f"{self.run}-{key}"
        try:
            return self._folder.read(name)
        except ModelFileError:
            self._folder.write(name, block := compute())
            return block


def identify(problem: Any) -> tuple[str, Response]:
    """A name and a response that tell a problem from others, on any number of ranks. Collective.

    The name covers the mesh and the parameters. The response covers the forms.
    """
    frame, space = problem._frame, problem.parameters
    cells = sum(sum(_cell_labels(V).tolist()) for V in frame.layout.spaces)
    parameters = [(s.name, s.shape, list(map(str, s.laws))) for s in space._specs]
    name = key_of(
        problem._kind, frame.comm.allreduce(cells), frame.size, parameters, problem.output_names
    )
    return name, response_of(problem._table, partial(_sums, problem))


def _sums(problem: Any, point: np.ndarray) -> np.ndarray:
    """A row of sums over the solution and the outputs, and one with the inner product's trace."""
    frame, sums = problem._frame, np.zeros(2, complex)
    fields, outputs = problem._fields_and_outputs(point)
    for i, u in enumerate(_flattened(fields)):
        V = u.function_space
        values = u.x.array[_cell_unknowns(V)[_owned_cells(V)]]
        weights = 1 + _cell_labels(V) % (997 + i) / 997
        if not V.element.needs_dof_transformations:
            sums += [weights @ abs(values).sum(axis=1), weights @ values.sum(axis=1)]
    rows = np.zeros((2, 2 + len(outputs)), complex)
    rows[0] = *total(frame.comm, sums), *map(np.sum, outputs)
    rows[1, 0] = total(frame.comm, frame.product.diagonal.sum())
    return rows


def _flattened(fields: Any) -> list[fem.Function]:
    if isinstance(fields, fem.Function):
        return [fields]
    return [u for each in fields for u in _flattened(each)]
