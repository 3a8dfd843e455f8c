"""A mesh under a geometric map: whether it folds, and Functions on a moved copy of it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh

from rbfenicsx.errors import InputError
from rbfenicsx.forms.geometry import Geometry, maps


def folds(geometry: Geometry, values: Mapping[str, np.ndarray]) -> bool:
    """Whether a smooth map folds a cell. Other maps have coefficients that tell. Collective."""
    mapping = geometry._map
    if not isinstance(mapping, maps.SmoothMap) or not mapping._space.size:
        return False
    point = np.concatenate([np.ravel(values[name]) for name in mapping._space.names])
    signs = mapping._determinants(point).real * mapping._determinants(mapping._space._median).real
    return bool(geometry.mesh.comm.allreduce(int(not np.all(signs > 0))))


def moved_function(u: Any, domain: mesh.Mesh, points: np.ndarray) -> Any:
    """The same unknowns on a mesh with these nodes. A tuple shares one mesh. Collective."""
    parts = u if isinstance(u, tuple | list) else (u,)
    for part in parts:
        on = part.function_space.mesh._cpp_object if isinstance(part, fem.Function) else None
        if on is not domain._cpp_object:
            raise InputError("`u` must be a Function on the problem's mesh, such as a solution.")
    old = domain._cpp_object.geometry
    nodes = np.ascontiguousarray(points[:, : old.dim])
    new = type(old)(old.index_map(), old.dofmaps[0], old.cmaps[0], nodes, old.input_global_indices)
    moved = mesh.Mesh(
        type(domain._cpp_object)(domain.comm, domain._cpp_object.topology, new),
        ufl.Mesh(domain.ufl_domain().ufl_coordinate_element()),
    )
    copies = tuple(_copy_to(moved, part) for part in parts)
    return copies if parts is u else copies[0]


def _copy_to(moved: mesh.Mesh, u: fem.Function) -> fem.Function:
    u = u.collapse() if len(u.function_space.component()) else u
    old = u.function_space._cpp_object
    space = type(old)(moved._cpp_object, old.element, old.dofmap)
    V = fem.FunctionSpace(moved, u.ufl_element(), space)
    copy = fem.Function(V, name=u.name, dtype=u.dtype)
    copy.x.array[:] = u.x.array
    return copy
