"""Finite element fields: drawn with Matplotlib, or written for ParaView."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI  # noqa: F401

import basix
import numpy as np
import ufl
from dolfinx import fem, io
from scipy.spatial import Delaunay

from rbfenicsx.display import subplots
from rbfenicsx.errors import InputError
from rbfenicsx.parallel import collectively


def _check(u: Any) -> None:
    if not isinstance(u, fem.Function) or u.ufl_element().is_mixed:
        raise InputError("Give one fem.Function. Of a mixed one, take a part: u.sub(0).collapse().")


def _sampled(u: fem.Function) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A lattice in the reference cell, and its images and u's values in every cell of all ranks."""
    domain = u.function_space.mesh
    degree = u.ufl_element().embedded_superdegree
    lattice = basix.create_lattice(
        domain.basix_cell(), 1 if degree <= 1 else 2 * degree, basix.LatticeType.equispaced, True
    )
    cells = np.arange(domain.topology.index_map(domain.topology.dim).size_local, dtype=np.int32)
    x, values = (
        np.concatenate(domain.comm.allgather(fem.Expression(each, lattice).eval(domain, cells)))
        for each in (ufl.SpatialCoordinate(domain), u)
    )
    values = values.reshape(*x.shape[:2], -1)
    plain = values.shape[2] == 1 and not values.imag.any()
    return lattice, x.real, values[..., 0].real if plain else np.linalg.norm(values, axis=2)


def field(u: fem.Function, *, axis: Any = None, **style: Any) -> Any:
    """Draw a Function in 1D or 2D; of a vector or complex one, the magnitude. Collective.

    Args:
        u: The Function.
        axis: Matplotlib axes to draw on, by default new ones.
        style: Passed on to `plot` or `tripcolor`, such as `cmap` and `vmax`.
    """
    _check(u)
    if u.function_space.mesh.geometry.dim > 2:
        raise InputError("Only 1D and 2D fields can be drawn. Use rb.plot.write and ParaView.")
    lattice, x, values = _sampled(u)
    axis = subplots(1, 5.5, 4.5)[1] if axis is None else axis
    if x.shape[2] == 1:
        # NaN lifts the pen between cells.
        lines = [np.pad(a, ((0, 0), (0, 1)), constant_values=np.nan) for a in (x[..., 0], values)]
        axis.plot(*map(np.ravel, lines), **style)
    elif lattice.shape[1] == 1:
        axis.scatter(*x.reshape(-1, 2).T, c=values.ravel(), **style)
    else:
        triangles = Delaunay(lattice).simplices + len(lattice) * np.arange(len(x))[:, None, None]
        colours = axis.tripcolor(
            *x.reshape(-1, 2).T,
            triangles.reshape(-1, 3),
            values.ravel(),
            shading="gouraud",
            **style,
        )
        axis.set_aspect("equal")
        axis.margins(0)
        axis.figure.colorbar(colours, ax=axis, shrink=0.8)
    return axis.figure


def write(
    path: str | os.PathLike[str], fields: Mapping[str, Any], *, times: Sequence[float] | None = None
) -> None:
    """Write named Functions on one mesh for ParaView. Collective.

    Args:
        path: Ending in ".bp" for VTX, which keeps high degrees and jumps, or in ".xdmf", which
            holds values at the mesh's nodes.
        fields: From name to Function, or with `times`, to one Function for each time.
        times: The times of a time-dependent solution.
    """
    if not isinstance(fields, Mapping) or not fields:
        raise InputError('`fields` must map names to Functions, such as {"temperature": u}.')
    steps = [0.0] if times is None else list(times)
    if any(isinstance(u, list | tuple) != (times is not None) for u in fields.values()):
        raise InputError("Give each field as one Function, or as a list of them with `times`.")
    series = {name: [u] if times is None else list(u) for name, u in fields.items()}
    if any(len(each) != len(steps) for each in series.values()):
        raise InputError(f"Each field needs one Function for each of the {len(steps)} `times`.")
    firsts = [each[0] for each in series.values()]
    for u in firsts:
        _check(u)
    domain, path = firsts[0].function_space.mesh, Path(path)
    if any(u.function_space.mesh.ufl_domain() != domain.ufl_domain() for u in firsts):
        raise InputError("The fields lie on different meshes. Write a file for each mesh.")
    with collectively(domain.comm):
        if path.suffix not in (".bp", ".xdmf") or not path.parent.is_dir():
            raise InputError(f"{path} must end in .bp or .xdmf, in a folder that exists.")
    if path.suffix == ".bp":
        element = "DG", max(1, *(u.ufl_element().embedded_superdegree for u in firsts))
    else:
        element = "Lagrange", domain.ufl_domain().ufl_coordinate_element().degree
    copies = [
        fem.Function(fem.functionspace(domain, (*element, u.ufl_shape)), name=name, dtype=u.dtype)
        for name, u in zip(series, firsts, strict=True)
    ]
    vtx = path.suffix == ".bp"
    with (
        io.VTXWriter(domain.comm, path, copies)
        if vtx
        else io.XDMFFile(domain.comm, path, "w") as file
    ):
        if not vtx:
            file.write_mesh(domain)
        for i, time in enumerate(steps):
            for copy, each in zip(copies, series.values(), strict=True):
                copy.interpolate(each[i])
                if not vtx:
                    file.write_function(copy, time)
            if vtx:
                file.write(time)
