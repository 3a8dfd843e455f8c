"""Fields and integrals at the quadrature points of one measure."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.forms import get_integration_domains
from ffcx.ir.representationutils import create_quadrature_points_and_weights
from scipy import sparse

from rbfenicsx.errors import InputError
from rbfenicsx.forms.lowering import Measure
from rbfenicsx.forms.nonlinear_integrand import Integrand, Quantity
from rbfenicsx.parallel import share
from rbfenicsx.parameters.coefficients import Coefficients
from rbfenicsx.parameters.expressions import Expr
from rbfenicsx.truth.assembly import JIT_OPTIONS
from rbfenicsx.truth.matrices import COMPLEX, SCALAR
from rbfenicsx.truth.orthonormal import Shares

# The most values in a work array.
_WORK = 2**20
_SHAPES = {"cell": (), "exterior_facet": (2,), "interior_facet": (4,)}


class Points:
    """This rank's share of the quadrature points. Making one is collective on the mesh.

    Attributes:
        count: How many points this rank has.
        data: The columns of `Integrand.columns` for all data, by point.
        matrices: For each state quantity, from the local unknowns (ghosts too) to its values.
    """

    def __init__(
        self,
        measure: Measure,
        integrand: Integrand,
        space: fem.FunctionSpace,
        shares: Shares,
        entity_maps: Sequence[Any] | None,
    ) -> None:
        integral, self._maps = measure.template, entity_maps
        domain, kind = integral.ufl_domain(), integral.integral_type()
        if kind not in _SHAPES or measure.shape_derivatives:
            raise InputError(
                f"A nonlinear problem can be reduced with the measures dx, ds and dS, not with a "
                f"{kind} integral or a shape derivative."
            )
        self._mesh = mesh.Mesh(domain.ufl_cargo(), domain)
        self._reference, weights = rule_of(integral, space)
        entities = entities_of(integral, self._mesh).reshape(-1, *_SHAPES[kind])
        entities = entities[share(len(entities), shares.index, shares.count)]
        self._sides = (
            [entities] if kind == "cell" else np.split(entities, entities.shape[1] // 2, 1)
        )
        self.count = len(entities) * len(weights)
        fields = self._fields([Quantity(_volume(domain, kind), 0, 0), *integrand.data])
        self._weights = np.tile(weights, len(entities)) * abs(fields[0])
        self.data = np.vstack([fields[1:].real, *[fields[1:].imag] * COMPLEX])
        self._columns = integrand.columns(range(len(integrand.data)))
        self.matrices = self._matrices(integrand.states, space) if integrand.states else []

    def _compiled(self, quantities: Sequence[Quantity]) -> tuple[fem.Expression, list[int]]:
        """One expression for both sides of a facet, and each quantity's place in it."""
        nodes = list(dict.fromkeys(quantity.node for quantity in quantities))
        expression = fem.Expression(
            ufl.as_vector(nodes),
            self._reference,
            self._mesh.comm,
            jit_options=JIT_OPTIONS,
            dtype=SCALAR,
            entity_maps=self._maps,
        )
        return expression, [nodes.index(quantity.node) for quantity in quantities]

    def _fields(self, quantities: Sequence[Quantity]) -> np.ndarray:
        expression, places = self._compiled(quantities)
        sides = [expression.eval(self._mesh, np.ascontiguousarray(side)) for side in self._sides]
        return np.array(
            [sides[q.side][..., i].ravel() for q, i in zip(quantities, places, strict=True)]
        )

    def _matrices(self, states: Sequence[Quantity], space: Any) -> list[sparse.csr_array]:
        expression, places = self._compiled(states)
        dofmap, width = space.dofmap, space.element.space_dimension
        length = (dofmap.index_map.size_local + dofmap.index_map.num_ghosts) * dofmap.index_map_bs
        blocks: list[list[sparse.csr_array]] = [[] for _ in states]
        for number, side in enumerate(self._sides):
            cells = self._cells_of(space, side if side.ndim == 1 else side[:, 0])
            passes = 1 + self.count * len(states) * width // _WORK
            for part in np.array_split(np.arange(len(side)), passes):
                values = expression.eval(self._mesh, side[part]).real
                dofs = dofmap.list[cells[part], :, None] * dofmap.bs + np.arange(dofmap.bs)
                columns = np.repeat(dofs.reshape(-1, width), len(self._reference), axis=0).ravel()
                starts = np.arange(0, len(columns) + 1, width)
                for state, place, found in zip(states, places, blocks, strict=True):
                    if state.side == number:
                        entries = values[:, :, place].flatten(), columns.copy(), starts.copy()
                        found.append(sparse.csr_array(entries, (len(starts) - 1, length)))
                        found[-1].eliminate_zeros()
        return [sparse.vstack(found, format="csr") for found in blocks]

    def _cells_of(self, space: Any, cells: np.ndarray) -> np.ndarray:
        """The cells as the mesh of the unknown numbers them."""
        pair = self._mesh.topology._cpp_object, space.mesh.topology._cpp_object
        if pair[0] is pair[1]:
            return cells
        for each in self._maps or ():
            ends = each._cpp_object.sub_topology, each._cpp_object.topology
            if ends in (pair, pair[::-1]) and pair[0].dim == pair[1].dim:
                return each.sub_topology_to_topology(np.ascontiguousarray(cells), ends != pair)
        raise InputError(
            "To be reduced, a nonlinear form must be integrated over a mesh of the same dimension "
            "as that of `u`. Use the measures of that mesh."
        )

    def weighted(self, expressions: Sequence[Expr]) -> np.ndarray:
        """Functions of the data times the quadrature weights, by function and point."""
        return Coefficients(expressions, self._columns)(self.data.T).T * self._weights

    def data_of(self, numbers: Sequence[int]) -> np.ndarray:
        return self.data[[self._columns.index(column) for column in Integrand.columns(numbers)]]

    def integrals(
        self, weights: Mapping[tuple[int | None, ...], np.ndarray], axes: Sequence[np.ndarray]
    ) -> np.ndarray:
        """This rank's part of Σ weight × (a function from each axis), for all choices of them.

        Args:
            weights: By point, for each tuple that names a state quantity for each axis.
            axes: Their functions, one a column: local vectors, or values by point where the
                quantity is None.
        """
        sizes = [axis.shape[1] for axis in axes]
        # The longest axis is summed by a matrix product; the others are multiplied out.
        last = int(np.argmax(sizes))
        others = [i for i in range(len(axes)) if i != last]
        result = np.zeros((math.prod(sizes[i] for i in others), sizes[last]), SCALAR)
        step = max(_WORK // 8 // max(*result.shape, 1), 256)
        for start in range(0, self.count if result.size else 0, step):
            part = slice(start, start + step)
            needed = {(i, n) for names in weights for i, n in enumerate(names)}
            values = {
                (i, n): axes[i][part] if n is None else self.matrices[n][part] @ axes[i]
                for i, n in needed
            }
            sums: dict[int | None, np.ndarray] = {}
            for names, weight in weights.items():
                product = weight[part, None]
                for i in others:
                    product = (product[..., None] * values[i, names[i]][:, None]).reshape(
                        len(product), -1
                    )
                sums[names[last]] = sums[names[last]] + product if names[last] in sums else product
            for name, product in sums.items():
                result += product.T @ values[last, name]
        return np.moveaxis(result.reshape([sizes[i] for i in (*others, last)]), -1, last)


def _volume(domain: ufl.Mesh, kind: str) -> Any:
    if kind == "cell":
        return ufl.classes.JacobianDeterminant(domain)
    if domain.topological_dimension > 1:
        return ufl.classes.FacetJacobianDeterminant(domain)
    return (
        ufl.FacetNormal(domain)[0] ** 2
        if domain.geometric_dimension == 1
        else ufl.dot(*[ufl.FacetNormal(domain)] * 2)
    )


def rule_of(integral: ufl.Integral, space: Any) -> tuple[np.ndarray, np.ndarray]:
    """The reference points and weights that FFCx uses."""
    metadata, cell = integral.metadata(), integral.ufl_domain().ufl_cell()
    scheme, kind = metadata.get("quadrature_rule", "default"), integral.integral_type()
    if scheme == "custom":
        return np.array(metadata["quadrature_points"]), np.array(metadata["quadrature_weights"])
    if kind != "cell" and len(cell.facet_types) > 1:
        raise InputError(
            "Facet integrals on prisms and pyramids cannot be reduced. Use other cells."
        )
    name = (cell if kind == "cell" else cell.facet_types[0]).cellname
    if name == "vertex":
        return np.zeros((1, 0)), np.ones(1)
    if scheme == "vertex":
        corners = basix.cell.geometry(basix.CellType[name])
        return corners, np.full(
            len(corners), basix.cell.volume(basix.CellType[name]) / len(corners)
        )
    # A functional has no argument whose element could call for a rule on sub-cells.
    tested = ufl.algorithms.extract_arguments(integral.integrand())
    elements = [space.ufl_element()] if tested else []
    points, weights, _ = create_quadrature_points_and_weights(
        kind, cell, metadata["quadrature_degree"], scheme, elements
    )
    return points[name], weights[name]


def entities_of(integral: ufl.Integral, domain: mesh.Mesh) -> np.ndarray:
    """This rank's cells, or (cell, local facet) for each side of its facets, as in DOLFINx."""
    kind, topology = fem.IntegralType[integral.integral_type()], domain.topology
    if (tag := integral.subdomain_id()) not in ("everywhere", "otherwise"):
        found = dict(get_integration_domains(kind, integral.subdomain_data(), [tag]))
        return np.asarray(found.get(tag, []), np.int32)
    if kind == fem.IntegralType.cell:
        return np.arange(topology.index_map(topology.dim).size_local, dtype=np.int32)
    topology.create_connectivity(topology.dim - 1, topology.dim)
    topology.create_connectivity(topology.dim, topology.dim - 1)
    facets = mesh.exterior_facet_indices(topology)
    if kind == fem.IntegralType.interior_facet:
        owned = np.arange(topology.index_map(topology.dim - 1).size_local, dtype=np.int32)
        facets = np.setdiff1d(owned, facets)
    return fem.compute_integration_domains(kind, topology, facets)
