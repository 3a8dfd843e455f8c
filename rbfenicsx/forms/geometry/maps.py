"""A map of the mesh, as one piece for each group of cells."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem

from rbfenicsx.forms.geometry import symbolic
from rbfenicsx.forms.lowering import Node
from rbfenicsx.forms.parameter import Parameter
from rbfenicsx.parameters import expressions as ex
from rbfenicsx.parameters.coefficients import Coefficients
from rbfenicsx.parameters.space import ParameterSpace


@dataclass(frozen=True)
class Affine:
    """x ↦ G x + c. `entries` holds the rows of [G c]."""

    entries: tuple[tuple[ex.Expr, ...], ...]

    @classmethod
    def of(cls, rows: Any) -> "Affine":
        return cls(tuple(tuple(map(symbolic.simplified, row)) for row in rows))

    @cached_property
    def matrix(self) -> np.ndarray:
        return np.array(self.entries, dtype=object)[:, :-1]

    @cached_property
    def shift(self) -> np.ndarray:
        return np.array(self.entries, dtype=object)[:, -1]

    @cached_property
    def determinant(self) -> ex.Expr:
        return symbolic.simplified(symbolic.determinant(self.matrix))

    @cached_property
    def cofactors(self) -> np.ndarray:
        return np.frompyfunc(symbolic.simplified, 1, 1)(symbolic.cofactors(self.matrix))


class MeshMap:
    """The map from a mesh to the physical domain, to be passed as `geometry=`."""

    def __init__(self, mesh: Any, labels: np.ndarray, parameters: Sequence[Parameter]) -> None:
        self._mesh = mesh
        # The piece of each cell, ghosts included.
        self._labels = labels
        self._space = ParameterSpace(each._spec for each in parameters)
        self._parameters = {each.name: each for each in parameters}

    def _images(self, cells: np.ndarray, point: np.ndarray) -> np.ndarray:
        """Where each of these cells sends each of its nodes."""
        raise NotImplementedError

    def _determinants(self, point: np.ndarray) -> np.ndarray:
        """Values of det ∇T in each cell, one row a cell."""
        raise NotImplementedError


class AffineMap(MeshMap):
    """A piecewise affine map from a mesh to the physical domain, to be passed as `geometry=`."""

    def __init__(
        self,
        mesh: Any,
        labels: np.ndarray,
        parameters: Sequence[Parameter],
        pieces: Sequence[Affine],
    ) -> None:
        # Equal pieces become one, and those without a cell go.
        used = gathered(mesh.comm, labels)
        self._pieces = list(dict.fromkeys(pieces[i] for i in used))
        numbers = np.zeros(len(pieces), int)
        numbers[used] = [self._pieces.index(pieces[i]) for i in used]
        super().__init__(mesh, numbers[labels], parameters)
        entries = [entry for piece in self._pieces for row in piece.entries for entry in row]
        self._entries = Coefficients(entries, self._space._columns)

    def __repr__(self) -> str:
        return f"AffineMap({len(self._pieces)} pieces, parameters {list(self._space.names)})"

    def _matrices(self, point: np.ndarray) -> np.ndarray:
        return self._entries(point[None]).reshape(len(self._pieces), self._mesh.geometry.dim, -1)

    def _images(self, cells: np.ndarray, point: np.ndarray) -> np.ndarray:
        matrices = self._matrices(point)[self._labels[cells]].mT
        return cell_nodes(self._mesh, cells) @ matrices[:, :-1] + matrices[:, -1:]

    def _determinants(self, point: np.ndarray) -> np.ndarray:
        return np.linalg.det(self._matrices(point)[..., :-1])[self._labels, None]


class SmoothMap(MeshMap):
    """A map that is a general UFL expression on each piece."""

    def __init__(
        self,
        mesh: Any,
        labels: np.ndarray,
        parameters: Sequence[Parameter],
        pieces: Sequence[Node],
    ) -> None:
        super().__init__(mesh, labels, parameters)
        label = fem.Function(fem.functionspace(mesh, ("DG", 0)), name="piece")
        label.x.array[label.function_space.dofmap.list[:, 0]] = labels

        def chosen(low: int, high: int) -> Node:
            if (middle := (low + high) // 2) == low:
                return pieces[low]
            below = ufl.lt(symbolic.ordered(label), middle - 0.5)
            return ufl.conditional(below, chosen(low, middle), chosen(middle, high))

        self._position = chosen(0, len(pieces))
        nodes = reference_nodes(mesh)
        values = ufl.as_vector([*self._position, ufl.det(ufl.grad(self._position))])
        self._values = cell_expression(mesh, values, np.vstack([nodes, nodes.mean(axis=0)]))

    def _evaluate(self, cells: np.ndarray, point: np.ndarray) -> np.ndarray:
        with _set(self._parameters, self._space._by_name(point)):
            return self._values.eval(self._mesh, cells)

    def _images(self, cells: np.ndarray, point: np.ndarray) -> np.ndarray:
        return self._evaluate(cells, point)[:, :-1, :-1]

    def _determinants(self, point: np.ndarray) -> np.ndarray:
        return self._evaluate(np.arange(len(self._labels)), point)[..., -1]


@contextmanager
def _set(parameters: Mapping[str, Parameter], values: Mapping[str, np.ndarray]) -> Iterator[None]:
    saved = {name: each.value.copy() for name, each in parameters.items()}
    try:
        for name, each in parameters.items():
            each.value[...] = values[name]
        yield
    finally:
        for name, each in parameters.items():
            each.value[...] = saved[name]


def gathered(comm: Any, values: np.ndarray) -> np.ndarray:
    """The distinct values on all ranks, sorted. Collective."""
    return np.unique(np.concatenate(comm.allgather(np.unique(values))))


def cell_nodes(mesh: Any, cells: Any = slice(None)) -> np.ndarray:
    """Coordinates by cell, node and direction."""
    return mesh.geometry.x[mesh.geometry.dofmaps[0][cells], : mesh.geometry.dim]


def reference_nodes(mesh: Any) -> np.ndarray:
    """The nodes of the reference cell, in the order of `cell_nodes`."""
    cmap = mesh.geometry.cmaps[0]
    variant = basix.LagrangeVariant(int(cmap.variant))
    return basix.create_element(
        basix.ElementFamily.P, mesh.basix_cell(), cmap.degree, variant
    ).points


def cell_expression(mesh: Any, expression: Node, points: np.ndarray) -> fem.Expression:
    """Compiled for reference points of a cell. Collective."""
    return fem.Expression(expression, points, comm=mesh.comm, jit_options={"timeout": 180})


def place(point: np.ndarray) -> str:
    """A position as text, for messages."""
    return "(" + ", ".join(f"{value:.6g}" for value in point.round(12) + 0) + ")"
