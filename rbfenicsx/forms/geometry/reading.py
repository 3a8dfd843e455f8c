"""From the user's `geometry=` to the pieces of a map and the cells of each."""

from collections.abc import Iterator, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import ufl
from dolfinx import la
from dolfinx.mesh import Mesh
from ufl import classes as c
from ufl.algorithms.analysis import extract_constants, extract_type
from ufl.corealg.traversal import unique_pre_traversal
from ufl.domain import extract_domains

from rbfenicsx.errors import InputError
from rbfenicsx.forms.components import CoefficientComponents
from rbfenicsx.forms.contents import FIELD, PARAMETER, Contents
from rbfenicsx.forms.geometry import maps
from rbfenicsx.forms.geometry.symbolic import ordered
from rbfenicsx.forms.lowering import Node, lowered, rebuild
from rbfenicsx.forms.parameter import Parameter
from rbfenicsx.parallel import collectively
from rbfenicsx.parameters import expressions as ex
from rbfenicsx.parameters.space import ParameterSpace

# Conditions are tested this far inside a cell, in units of its size.
_INSET = 1e-4

_CONTINUOUS = (
    "ufl.min_value, ufl.max_value and abs, which cannot tear the domain, may switch anywhere."
)


def read_map(geometry: Any, forms: Sequence[Any]) -> maps.MeshMap:
    """The map that `geometry` describes, on the mesh of the forms. Collective."""
    if isinstance(geometry, maps.MeshMap):
        return geometry
    integrals = [i for form in forms if isinstance(form, ufl.Form) for i in form.integrals()]
    if not integrals:
        raise InputError("`geometry` needs a form with an integral, to know the mesh.")
    domain = max((i.ufl_domain() for i in integrals), key=lambda d: d.topological_dimension)
    mesh = Mesh(domain.ufl_cargo(), domain)
    check_mesh(mesh)
    count = len(mesh.geometry.dofmaps[0])
    if isinstance(geometry, Mapping):
        given = _tagged(mesh, geometry, integrals)
    else:
        given = [(geometry, np.ones(count, bool))]
    vectors = [position(mesh, vector, "`geometry`") for vector, _ in given]
    branches = _Branches(mesh, vectors)
    labels = np.zeros(count, int)
    pieces: dict[Node, int] = {}
    for vector, (_, cells) in zip(vectors, given, strict=True):
        for piece, part in branches.pieces(vector, cells):
            labels[part] = pieces.setdefault(piece, len(pieces))
    parameters = parameters_of(vectors)
    components = _AtOrigin(ParameterSpace(each._spec for each in parameters))
    affine = [found for piece in pieces if (found := _as_affine(piece, components))]
    if len(affine) == len(pieces):
        return maps.AffineMap(mesh, labels, parameters, affine)
    return maps.SmoothMap(mesh, labels, parameters, list(pieces))


def check_mesh(mesh: Any) -> None:
    if not isinstance(mesh, Mesh):
        raise InputError(f"Expected a DOLFINx mesh, not {type(mesh).__name__}.")
    if mesh.topology.dim != mesh.geometry.dim:
        raise InputError(
            f"The mesh has dimension {mesh.topology.dim} in a space of dimension "
            f"{mesh.geometry.dim}. Only a mesh that fills its space can be mapped."
        )


def position(mesh: Any, given: Any, what: str) -> Node:
    """A point of the physical domain, as a checked and lowered UFL vector."""
    size = mesh.geometry.dim
    try:
        vector = given if isinstance(given, c.Expr) else ufl.as_vector(list(given))
    except (TypeError, ValueError):
        vector = None
    if vector is None or vector.ufl_shape != (size,) or vector.ufl_free_indices:
        raise InputError(
            f"{what} must be a UFL vector or a sequence of {size} components, not {given!s:.80}."
        )
    if extract_type(vector, c.Argument):
        raise InputError(f"{what} must not hold a trial or test function.")
    if any(domain != mesh.ufl_domain() for domain in extract_domains(vector)):
        raise InputError(f"{what} must be written on the mesh of the forms, not on another.")
    return lowered([vector])[0][0]


def parameters_of(vectors: Sequence[Node]) -> list[Parameter]:
    found = (each for vector in vectors for each in extract_constants(vector))
    return [each for each in dict.fromkeys(found) if isinstance(each, Parameter)]


def _tagged(
    mesh: Any, geometry: Mapping[Any, Any], integrals: Sequence[ufl.Integral]
) -> list[tuple[Any, np.ndarray]]:
    """Each map with a mask of its cells, and the identity with the rest."""
    found = {
        id(data): data
        for i in integrals
        if i.integral_type() == "cell" and i.ufl_domain() == mesh.ufl_domain()
        if hasattr(data := i.subdomain_data(), "find")
    }
    if len(found) != 1:
        raise InputError(
            f"`geometry` is given by cell tag, and the forms hold {len(found)} sets of cell tags. "
            'Write them all with one dx = ufl.Measure("dx", domain, subdomain_data=cell_tags).'
        )
    (tags,) = found.values()
    known = maps.gathered(mesh.comm, tags.values).tolist()
    keys = [key if isinstance(key, tuple) else (key,) for key in geometry]
    flat = [tag for key in keys for tag in key]
    for tag in flat:
        if not isinstance(tag, Integral) or tag not in known:
            raise InputError(f"`geometry` has a map for {tag!r}, but the cell tags are {known}.")
        if flat.count(tag) > 1:
            raise InputError(f"`geometry` has two maps for the tag {tag}. Give one.")
    # Tags need not cover the ghost cells.
    number = la.vector(mesh.topology.index_map(mesh.topology.dim))
    for i, key in enumerate(keys, 1):
        number.array[tags.indices[np.isin(tags.values, key)]] = i
    number.scatter_forward()
    vectors = [ufl.SpatialCoordinate(mesh), *geometry.values()]
    return [(vector, number.array == i) for i, vector in enumerate(vectors)]


class _Branches:
    """Finds which branch of a conditional, a minimum or a modulus each cell takes."""

    def __init__(self, mesh: Any, vectors: Sequence[Node]) -> None:
        self._mesh, self._contents = mesh, Contents()
        nodes = (node for vector in vectors for node in unique_pre_traversal(vector))
        conditions = list(dict.fromkeys(case[0] for n in nodes if (case := self._switch(n))))
        self._truth: dict[Node, np.ndarray] = {}
        if conditions:
            points = maps.reference_nodes(mesh)
            centre = points.mean(axis=0)
            points = np.vstack([points + _INSET * (centre - points), centre])
            flags = ufl.as_vector([ufl.conditional(each, 1, 0) for each in conditions])
            cells = np.arange(len(mesh.geometry.dofmaps[0]))
            values = maps.cell_expression(mesh, flags, points).eval(mesh, cells).real > 0.5
            self._truth = {each: values[..., i] for i, each in enumerate(conditions)}

    def _switch(self, node: Node) -> tuple[Node, Node, Node] | None:
        """The condition and both branches, if the node switches at a fixed place."""
        operands = node.ufl_operands
        if isinstance(node, c.Conditional):
            case = operands
        elif isinstance(node, c.MinValue | c.MaxValue):
            smaller = operands if isinstance(node, c.MinValue) else operands[::-1]
            case = ufl.lt(*map(ordered, smaller)), *operands
        elif isinstance(node, c.Abs) and not (node.ufl_shape or node.ufl_free_indices):
            case = ufl.gt(ordered(operands[0]), 0), operands[0], -operands[0]
        else:
            return None
        if isinstance(node, c.Conditional) and self._contents.is_mixed(case[0]):
            raise InputError(
                f"`geometry` switches on {case[0]!s:.200}, a place that moves with the parameters. "
                f"Switch on the mesh's own x. {_CONTINUOUS}"
            )
        return case if self._contents(case[0]) & (FIELD | PARAMETER) == FIELD else None

    def pieces(self, vector: Node, cells: np.ndarray) -> Iterator[tuple[Node, np.ndarray]]:
        """The branches of a map on the masked cells, each with its own mask. Collective."""
        comm = self._mesh.comm
        if not comm.allreduce(int(cells.any())):
            return
        for node in unique_pre_traversal(vector):
            if not (case := self._switch(node)):
                continue
            truth = self._truth[case[0]]
            cut = cells & truth.any(axis=1) & ~truth.all(axis=1)
            if isinstance(node, c.Conditional):
                self._refuse_cut(case[0], cut)
            if not comm.allreduce(int(cut.any())):
                for side, part in ((1, truth[:, 0]), (2, ~truth[:, 0])):
                    yield from self.pieces(self._taken(vector, case[0], side, {}), cells & part)
                return
        yield vector, cells

    def _taken(self, node: Node, condition: Node, side: int, done: dict[Node, Node]) -> Node:
        if node not in done:
            if (case := self._switch(node)) and case[0] == condition:
                done[node] = self._taken(case[side], condition, side, done)
            elif not node.ufl_operands or isinstance(node, c.Condition):
                done[node] = node
            else:
                operands = [self._taken(o, condition, side, done) for o in node.ufl_operands]
                done[node] = rebuild(node, *operands)
                # A switch around this one now has a new condition, with the same truth.
                if case and (new := self._switch(done[node])):
                    self._truth.setdefault(new[0], self._truth[case[0]])
        return done[node]

    def _refuse_cut(self, condition: Node, cut: np.ndarray) -> None:
        with collectively(self._mesh.comm):
            if cut.any():
                where = maps.place(maps.cell_nodes(self._mesh, cut.argmax()).mean(axis=0))
                raise InputError(
                    f"`geometry` switches on {condition!s:.200} inside the cell at {where}. Use a "
                    f"mesh whose facets follow that line. {_CONTINUOUS}"
                )


class _AtOrigin(CoefficientComponents):
    def terminal(self, node: Node, component: tuple[int, ...]) -> ex.Expr:
        if isinstance(node, c.SpatialCoordinate):
            return ex.ZERO
        return super().terminal(node, component)


def _as_affine(piece: Node, components: _AtOrigin) -> maps.Affine | None:
    fields = extract_type(piece, (c.Coefficient, c.GeometricQuantity))
    if not all(isinstance(field, c.SpatialCoordinate) for field in fields):
        return None
    span = range(piece.ufl_shape[0])
    gradient = lowered([ufl.grad(piece)])[0][0] if fields else ufl.zero(len(span), len(span))
    if Contents()(gradient) & FIELD:
        return None
    return maps.Affine.of(
        [*(components.of(gradient, (i, j)) for j in span), components.of(piece, (i,))] for i in span
    )
