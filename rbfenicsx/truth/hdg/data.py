"""Checks of the coefficients, and the parts of the boundary on which data are given."""

from collections.abc import Mapping
from numbers import Integral, Number
from typing import Any

import numpy as np
import ufl
from dolfinx import mesh as meshes
from ufl.algorithms import extract_arguments
from ufl.domain import extract_domains

from rbfenicsx.errors import InputError
from rbfenicsx.parallel import collectively
from rbfenicsx.truth.matrices import COMPLEX

_CELLS = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")


def check_mesh(mesh: Any) -> None:
    if not isinstance(mesh, meshes.Mesh):
        raise InputError(f"`mesh` must be a DOLFINx mesh, not {type(mesh).__name__}.")
    if mesh.topology.cell_name() not in _CELLS or mesh.topology.dim != mesh.geometry.dim:
        raise InputError(
            f"HDG needs cells of one kind among {', '.join(_CELLS)}, in a space of their own "
            "dimension. For a flat mesh from gmsh, pass gdim=2 when reading it."
        )


def expression(name: str, value: Any, mesh: meshes.Mesh, tensor: bool = False) -> Any:
    """A datum as a UFL expression, which must be a scalar or, with `tensor`, a square matrix."""
    square = (mesh.geometry.dim,) * 2
    if isinstance(value, Number) and not isinstance(value, bool):
        number = complex(value)  # type: ignore[call-overload]
        if not np.isfinite(number):
            raise InputError(f"`{name}` must be finite, not {value!r}.")
        if number.imag and not COMPLEX:
            raise InputError(f"`{name}` is complex, and this DOLFINx is real. Use the complex one.")
        return ufl.as_ufl(number if number.imag else number.real)
    if not isinstance(value, ufl.core.expr.Expr):
        raise InputError(
            f"`{name}` must be a number or a UFL expression, not {type(value).__name__}. Write a "
            "function of position with ufl.SpatialCoordinate, and a matrix with ufl.as_matrix."
        )
    if value.ufl_shape not in ((), square if tensor else ()) or value.ufl_free_indices:
        wanted = f"a scalar or a matrix of shape {square}" if tensor else "a scalar"
        raise InputError(f"`{name}` must be {wanted}, not of shape {value.ufl_shape}.")
    if extract_arguments(value):
        raise InputError(f"`{name}` must hold no trial or test function.")
    if any(domain != mesh.ufl_domain() for domain in extract_domains(value)):
        raise InputError(f"`{name}` is defined on another mesh. Build it on `mesh`.")
    return value


class BoundaryData:
    """One datum for the whole boundary, or {part: datum}. Making one is collective.

    A part is a tag, a tuple of tags or a marker function. Later parts override earlier ones.

    Attributes:
        facets: The facets of all parts that this rank owns.
    """

    def __init__(self, name: str, given: Any, mesh: meshes.Mesh, tags: Any) -> None:
        self._name, self._mesh, self._tags = name, mesh, tags
        self._exterior = meshes.exterior_facet_indices(mesh.topology)
        if not isinstance(given, Mapping):
            given = {} if given is None else {_everywhere: given}
        self._values = [expression(name, value, mesh) for value in given.values()]
        labels = np.zeros(len(self._exterior), np.int32)
        for label, part in enumerate(given, 1):
            with collectively(mesh.comm):
                inside = self._select(part)
            if not mesh.comm.allreduce(int(inside.sum())):
                raise InputError(
                    f"Part {label} of `{name}`, {part!r}, holds no boundary facet. Check the tag, "
                    "or that the marker is true at all vertices of a facet."
                )
            labels[inside] = label
        self.facets = self._exterior[labels > 0]
        data = meshes.meshtags(mesh, mesh.topology.dim - 1, self.facets, labels[labels > 0])
        self._ds = ufl.Measure("ds", mesh, subdomain_data=data)

    def _select(self, part: Any) -> np.ndarray:
        dim = self._mesh.topology.dim - 1
        if callable(part):
            return np.isin(self._exterior, meshes.locate_entities(self._mesh, dim, part))
        numbers = part if isinstance(part, tuple) else (part,)
        if not all(isinstance(n, Integral) for n in numbers):
            raise InputError(
                f"A part of `{self._name}` must be a facet tag, a tuple of tags or a marker such "
                f"as lambda x: np.isclose(x[0], 0), not {part!r}."
            )
        tags = self._tags
        if not isinstance(tags, meshes.MeshTags) or tags.dim != dim:
            raise InputError(
                f"`{self._name}` names the tag {part!r}. Pass the MeshTags of the mesh's facets as "
                "`facet_tags`."
            )
        return np.isin(self._exterior, tags.indices[np.isin(tags.values, numbers)])

    def form(self, test: Any, trial: Any = 1) -> ufl.Form:
        """The integral of datum × trial × test over the parts. Local."""
        parts = [
            ufl.inner(value * trial, test) * self._ds(label)
            for label, value in enumerate(self._values, 1)
            if not isinstance(value, ufl.classes.Zero)
        ]
        return sum(parts, ufl.Form([]))


def _everywhere(x: np.ndarray) -> np.ndarray:
    return np.ones(x.shape[1], bool)
