"""The piecewise affine map given by the moving vertices of a coarse triangulation."""

from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from rbfenicsx import checks
from rbfenicsx.errors import InputError
from rbfenicsx.forms.components import CoefficientComponents
from rbfenicsx.forms.contents import FIELD, Contents
from rbfenicsx.forms.geometry import maps, symbolic
from rbfenicsx.forms.geometry.reading import check_mesh, parameters_of, position
from rbfenicsx.parallel import collectively
from rbfenicsx.parameters.exact import exact
from rbfenicsx.parameters.space import ParameterSpace

# In barycentric coordinates, how near a face a point may be and count as on it.
_ON_FACE = 1e-9


def triangulation_map(
    mesh: Any, vertices: Any, cells: Any, moved: Mapping[int, Any] | Sequence[Any]
) -> maps.AffineMap:
    """The map that moves the vertices of a coarse triangulation, for `geometry=`. Collective.

    It is affine on each coarse cell and the identity outside them all, and it needs no tags. The
    facets of the mesh must follow the coarse faces, apart from those between cells that move alike.

    Args:
        mesh: The mesh of the forms.
        vertices: The coarse vertices where they lie in the mesh, one row each.
        cells: The vertex numbers of each coarse interval, triangle or tetrahedron, one row each.
        moved: Where the vertices go, as numbers or UFL expressions in the parameters:
            `{vertex number: position}` for those that move, or one position for each vertex.

    Raises:
        InputError: If the coarse cells are flat or overlap, or the mesh does not conform to them.
    """
    check_mesh(mesh)
    size = mesh.geometry.dim
    vertices = _table("vertices", vertices, size, "iuf").astype(float)
    cells = _table("cells", cells, size + 1, "iu")
    if cells.min() < 0 or cells.max() >= len(vertices):
        raise InputError(f"`cells` must hold vertex numbers from 0 to {len(vertices) - 1}.")
    if not isinstance(moved, Mapping):
        if not isinstance(moved, Sequence | np.ndarray) or len(moved) != len(vertices):
            raise InputError(
                f"`moved` must be {{vertex number: position}}, or hold {len(vertices)} positions."
            )
        moved = dict(enumerate(moved))
    before = np.frompyfunc(exact, 1, 1)(vertices)
    vectors = {
        checks.whole_number("moved", i, 0, len(vertices) - 1): position(mesh, p, f"`moved[{i}]`")
        for i, p in moved.items()
    }
    parameters = parameters_of(list(vectors.values()))
    components = CoefficientComponents(ParameterSpace(each._spec for each in parameters))
    after = before.copy()
    for i, vector in vectors.items():
        if Contents()(vector) & FIELD:
            raise InputError(
                f"`moved[{i}]` must depend on parameters alone, not on x or Functions."
            )
        after[i] = [components.of(vector, (j,)) for j in range(size)]

    barycentric = [_barycentric(before[cell], number) for number, cell in enumerate(cells)]
    own = [maps.Affine.of(after[cell].T @ b) for cell, b in zip(cells, barycentric, strict=True)]
    pieces = list(dict.fromkeys([maps.Affine.of(np.eye(size, size + 1)), *own]))
    with collectively(mesh.comm):
        labels = _labels(mesh, np.array(barycentric, float), [pieces.index(p) for p in own])
    return maps.AffineMap(mesh, labels, parameters, pieces)


def _table(name: str, given: Any, width: int, kinds: str) -> np.ndarray:
    try:
        table = np.asarray(given)
    except ValueError:
        table = np.empty(0)
    shaped = table.ndim == 2 and len(table) and table.shape[1] == width
    if not shaped or table.dtype.kind not in kinds or not np.isfinite(table).all():
        what = "finite numbers" if "f" in kinds else "integers"
        raise InputError(f"`{name}` must have rows of {width} {what}, not {given!s:.80}.")
    return table


def _barycentric(corners: np.ndarray, number: int) -> np.ndarray:
    """The exact matrix that takes (x, 1) to the barycentric coordinates in a simplex."""
    edges = (corners[1:] - corners[0]).astype(float)
    if np.linalg.matrix_rank(edges, rtol=1e-12) < len(edges):
        raise InputError(f"The coarse cell {number} is flat. Check its vertices.")
    matrix = np.column_stack([corners, np.ones(len(corners), object)])
    return symbolic.cofactors(matrix) / Fraction(symbolic.determinant(matrix))


def _labels(mesh: Any, barycentric: np.ndarray, pieces: list[int]) -> np.ndarray:
    """The piece of each cell of the mesh, given that of each coarse cell. 0 is the identity."""
    nodes, centres = mesh.geometry.dofmaps[0], maps.cell_nodes(mesh).mean(axis=1)
    points = mesh.geometry.x[:, : mesh.geometry.dim]

    def depth(x: np.ndarray, number: int) -> np.ndarray:
        return (x @ barycentric[number, :, :-1].T + barycentric[number, :, -1]).min(axis=1)

    labels, owner = np.zeros(len(nodes), int), np.full(len(nodes), -1)
    for number, piece in enumerate(pieces):
        inside = depth(centres, number)
        if (twice := (inside > _ON_FACE) & (owner >= 0) & (labels != piece)).any():
            raise InputError(
                f"The coarse cells {owner[twice.argmax()]} and {number} overlap at "
                f"{maps.place(centres[twice.argmax()])}. They must meet only at their faces."
            )
        labels[inside > -_ON_FACE], owner[inside > _ON_FACE] = piece, number

    covered, astray = np.tile(labels[:, None] == 0, nodes.shape[1]), np.zeros(nodes.shape, bool)
    for number, piece in enumerate(pieces):
        inside, mine = depth(points, number)[nodes], labels[:, None] == piece
        covered |= mine & (inside > -_ON_FACE)
        astray |= ~mine & (inside > _ON_FACE)
    if (bad := (astray | ~covered).any(axis=1)).any():
        raise InputError(
            f"The mesh does not conform to the coarse triangulation: a coarse face runs through "
            f"its cell at {maps.place(centres[bad.argmax()])}. Refine the coarse triangulation to "
            "get the mesh, or give its faces to the mesh generator."
        )
    return labels
