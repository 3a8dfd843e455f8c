"""Checks that a map neither folds nor tears the domain."""

import itertools
from typing import Any

import numpy as np
from dolfinx import la

from rbfenicsx.errors import InputError
from rbfenicsx.forms.geometry import maps, symbolic
from rbfenicsx.parallel import collectively
from rbfenicsx.parameters import expressions as ex
from rbfenicsx.parameters.coefficients import Coefficients
from rbfenicsx.parameters.space import ParameterSpace

_SAMPLES = 16
# How much of each tail of an unbounded law is left out of the checks.
_TAIL = 1e-3
# The widest gap that is put down to round-off, relative to the largest coordinate.
_GAP = 1e-10


def trial_points(space: ParameterSpace) -> np.ndarray:
    """The median, corners of the ranges, and random points."""
    rng = np.random.default_rng(0)
    if 2**space.size <= 2 * _SAMPLES:
        corners = np.array(list(itertools.product((0.0, 1.0), repeat=space.size)))
    else:
        corners = rng.integers(2, size=(2 * _SAMPLES, space.size))
    unit = np.vstack([np.full(space.size, 0.5), corners, rng.random((_SAMPLES, space.size))])
    tails = np.array([0 if law.bounded else _TAIL for law in space._laws])
    return space._from_unit(unit.clip(tails, 1 - tails))[: None if space.size else 1]


def orientation(mapping: maps.MeshMap, points: np.ndarray) -> int:
    """The sign that det ∇T has in every cell and at every point, or else an error. Collective."""
    mesh = mapping._mesh
    first = mapping._determinants(points[0]).real
    sign = -1 if mesh.comm.allreduce(int((first > 0).sum())) == 0 else 1
    with collectively(mesh.comm):
        for point in points:
            values = mapping._determinants(point)
            good = (sign * values.real > 0) & np.isfinite(values) & (values.imag == 0)
            if not good.all():
                cell, node = np.argwhere(~good)[0]
                raise _fold(mapping, cell, point, f"is {np.real_if_close(values[cell, node]):.3g}")
    return sign


def signed_factors(mapping: maps.AffineMap, points: np.ndarray) -> dict[ex.Expr, int]:
    """The factors of the determinants, with the signs that they must keep. Collective.

    Taken apart, they also show a fold at which the determinant only touches zero, as that of s x
    does at s = 0.
    """
    signs: dict[ex.Expr, int] = {}
    for number, piece in enumerate(mapping._pieces):
        factors = [f for f, _ in symbolic.powers(ex.content(piece.determinant)[1])]
        values = np.sign(Coefficients(factors, mapping._space._columns)(points).real)
        with collectively(mapping._mesh.comm):
            changed, cells = (values != values[0]).any(axis=1), mapping._labels == number
            if changed.any() and cells.any():
                raise _fold(mapping, cells.argmax(), points[changed.argmax()], "has passed zero")
        signs.update(zip(factors, map(int, values[0]), strict=True))
    return signs


def _fold(mapping: maps.MeshMap, cell: Any, point: np.ndarray, fault: str) -> InputError:
    where = maps.place(maps.cell_nodes(mapping._mesh, cell).mean(axis=0))
    return InputError(
        f"`geometry` folds the cell at {where}{_at(mapping, point)}: the determinant of its "
        f"gradient {fault} there. Narrow the parameters' ranges, or spread the movement over a "
        "wider part of the domain."
    )


def check_continuous(mapping: maps.MeshMap, points: np.ndarray) -> None:
    """Refuse a map that sends a node to different places from different cells. Collective."""
    mesh = mapping._mesh
    cells = np.arange(len(mapping._labels))
    if isinstance(mapping, maps.AffineMap):
        cells = _near_interfaces(mapping)
    nodes = mesh.geometry.dofmaps[0][cells]
    agreed = la.vector(mesh.geometry.index_map(), mesh.geometry.dim + 1)
    table = agreed.array.reshape(-1, mesh.geometry.dim + 1)
    extent = max(mesh.comm.allgather(abs(mesh.geometry.x).max(initial=0)))
    for point in points:
        images = mapping._images(cells, point)
        # One cell on each rank votes for the node's place. The last column counts the votes.
        table[:] = 0
        table[nodes, :-1], table[nodes, -1] = images.real, 1
        _sum_over_ranks(agreed)
        gaps = np.linalg.norm(table[nodes, :-1] / table[nodes, -1:] - images, axis=2)
        with collectively(mesh.comm):
            if not (gaps <= _GAP * abs(images).max(initial=extent)).all():
                where = maps.place(mesh.geometry.x[nodes.flat[gaps.argmax()], : mesh.geometry.dim])
                raise InputError(
                    f"`geometry` tears the mesh at {where}{_at(mapping, point)}: the cells around "
                    "that point send it to different places. Neighbouring pieces of the map must "
                    "agree where they meet, and cells that were given no map stay where they are."
                )


def _near_interfaces(mapping: maps.MeshMap) -> np.ndarray:
    """The cells that share a node with another piece."""
    geometry = mapping._mesh.geometry
    nodes, labels = geometry.dofmaps[0], mapping._labels[:, None]
    label, shared = la.vector(geometry.index_map()), la.vector(geometry.index_map())
    label.array[nodes] = labels
    label.scatter_forward()
    shared.array[nodes[label.array[nodes] != labels]] = 1
    _sum_over_ranks(shared)
    return np.flatnonzero(shared.array[nodes].any(axis=1))


def _sum_over_ranks(vector: la.Vector) -> None:
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()


def _at(mapping: maps.MeshMap, point: np.ndarray) -> str:
    return f" for {mapping._space._describe(point)}" if len(point) else ""
