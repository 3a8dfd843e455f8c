"""The cells or facets of a measure, in groups on which a piecewise affine map acts alike."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx.mesh import exterior_facet_indices

from rbfenicsx.forms.geometry import maps, symbolic
from rbfenicsx.parameters import expressions as ex
from rbfenicsx.parameters.exact import rounded

# A measure with more directions than this in one piece is taken to be curved there.
_MAX_DIRECTIONS = 32
# Unit normals that differ by less are equal but for the round-off in the mesh.
_SAME = 1e-10


@dataclass(frozen=True)
class Patch:
    """Cells of one piece, or facets that are all stretched by one factor.

    Attributes:
        pieces: The pieces on the sides "+" and "-".
        direction: A multiple of a normal that gives the factor, or None if the factor varies.
        flat: Whether that is the normal of every facet.
    """

    pieces: tuple[int, int]
    direction: tuple[Any, ...] | None = None
    flat: bool = False


@dataclass(frozen=True)
class Patches:
    """The patches of a measure, the same on every rank.

    Attributes:
        numbers: The patch by cell and local facet, or by cell with one column. -1 for none.
        boxes: The least and greatest coordinates of each patch.
    """

    items: list[Patch]
    numbers: np.ndarray
    boxes: np.ndarray


def patches_of(mapping: maps.AffineMap, integral: ufl.Integral) -> Patches:
    """Group the entities of an integral that has one subdomain id. Collective."""
    mesh, labels = mapping._mesh, mapping._labels
    nodes = maps.cell_nodes(mesh)
    items: list[Patch] = []
    if integral.integral_type() == "cell":
        cells, sides = _cells(len(labels), integral), 1
        local, points = np.zeros_like(cells), nodes[cells]
        found = maps.gathered(mesh.comm, labels[cells])
        items = [Patch((int(piece), int(piece))) for piece in found]
        number = np.searchsorted(found, labels[cells])
    else:
        cells, local, across = _facets(mapping, integral)
        layout, sides = mesh.geometry.cmaps[0].create_dof_layout(), _facet_count(mesh)
        closures = [layout.entity_closure_dofs(mesh.topology.dim - 1, f) for f in range(sides)]
        width = max(map(len, closures))
        points = nodes[cells[:, None], np.array([np.resize(c, width) for c in closures])[local]]
        normals = _normals(points, nodes[cells].mean(axis=1))
        pairs, number = labels[cells] * len(mapping._pieces) + across, np.zeros_like(cells)
        for pair in maps.gathered(mesh.comm, pairs):
            members = np.flatnonzero(pairs == pair)
            plus, minus = divmod(int(pair), len(mapping._pieces))
            groups = _by_stretch(mesh.comm, mapping._pieces[plus], normals[members])
            for direction, flat, mask in groups:
                number[members[mask]] = len(items)
                items.append(Patch((plus, minus), direction, flat))
    numbers = np.full((len(labels), sides), -1)
    numbers[cells, local] = number
    # A box's lower corner is stored negated, so that one maximum finds both.
    boxes = np.full((len(items), 2, mesh.geometry.dim), -np.inf)
    np.maximum.at(boxes, number, np.stack([-points.min(axis=1), points.max(axis=1)], axis=1))
    return Patches(items, numbers, np.max(mesh.comm.allgather(boxes), axis=0) * [[-1], [1]])


def _facet_count(mesh: Any) -> int:
    return len(basix.topology(mesh.basix_cell())[-2])


def _listed(integral: ufl.Integral) -> np.ndarray:
    """The tagged entities, or the integration entities that the user packed."""
    data, subdomain = integral.subdomain_data(), integral.subdomain_id()
    if hasattr(data, "find"):
        return np.asarray(data.find(subdomain), int)
    return np.asarray(dict(data or ()).get(subdomain, ()), int)


def _cells(count: int, integral: ufl.Integral) -> np.ndarray:
    return np.arange(count) if integral.subdomain_id() == "everywhere" else _listed(integral)


def _facets(mapping: maps.AffineMap, integral: ufl.Integral) -> tuple[np.ndarray, ...]:
    """Each facet as seen from each of its cells: the cell, its place there, the piece across it."""
    topology, labels = mapping._mesh.topology, mapping._labels
    dim, sides = topology.dim, _facet_count(mapping._mesh)
    topology.create_connectivity(dim, dim - 1)
    topology.create_connectivity(dim - 1, dim)
    facets = topology.connectivity(dim, dim - 1).array.reshape(-1, sides)
    interior = integral.integral_type() == "interior_facet"
    if interior:
        chosen = np.bincount(facets.ravel())[facets] == 2
    else:
        chosen = np.isin(facets, exterior_facet_indices(topology))
    if integral.subdomain_id() != "everywhere":
        if hasattr(integral.subdomain_data(), "find"):
            chosen &= np.isin(facets, _listed(integral))
        else:
            chosen[:] = False
            chosen[*_listed(integral).reshape(-1, 2).T] = True
    cells, local = np.nonzero(chosen)
    both = np.bincount(facets.ravel(), np.repeat(labels, sides)).astype(int)
    return cells, local, both[facets[cells, local]] - labels[cells] if interior else labels[cells]


def _normals(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """The outward unit normals of facets with these nodes. NaN for one that is not flat."""
    edges = points - points[:, :1]
    if points.shape[2] == 3:
        normals = np.cross(edges[:, 1], edges[:, 2])
    else:
        normals = edges[:, 1, ::-1] * [1, -1] if points.shape[2] == 2 else np.ones_like(centres)
    outward = np.sign(np.vecdot(normals, points.mean(axis=1) - centres))
    normals = normals * (outward / np.linalg.norm(normals, axis=1))[:, None]
    heights = abs(np.vecdot(edges, normals[:, None])).max(axis=1)
    normals[heights > _SAME * abs(edges).max(axis=(1, 2))] = np.nan
    return normals


def _by_stretch(
    comm: Any, piece: maps.Affine, normals: np.ndarray
) -> Iterator[tuple[tuple[Any, ...] | None, bool, np.ndarray]]:
    """The direction, flatness and mask of each group of facets with one factor |cof(G) N|."""
    metrics = _metrics(piece)
    size = normals.shape[1]
    similarity = np.allclose(metrics, metrics[:, :1, :1] * np.eye(size), rtol=0, atol=1e-14)
    left = np.ones(len(normals), bool)
    # Sides keep their own normal where they can, so that n splits into no terms that are zero.
    groups, flat = _clusters(comm, normals, normals), True
    if similarity and (groups is None or comm.allreduce(int(np.isnan(normals).any()))):
        yield (1,) + (0,) * (size - 1), False, left
        return
    if groups is None:
        profiles = np.einsum("fi,mij,fj->fm", normals, metrics, normals)
        groups, flat = _clusters(comm, profiles, normals), False
    for normal, mask in groups or ():
        left &= ~mask
        yield tuple(symbolic.snapped(n, _SAME) for n in normal / abs(normal).max()), flat, mask
    if comm.allreduce(int(left.any())):
        yield None, False, left


def _metrics(piece: maps.Affine) -> np.ndarray:
    """Matrices M, of size one, such that normals with equal values of NᵀMN are stretched alike."""
    product = piece.cofactors.T @ piece.cofactors
    found: dict[ex.Expr, np.ndarray] = {}
    for index in np.ndindex(product.shape):
        for monomial, weight in symbolic.monomials(symbolic.multiplied_out(product[index])):
            found.setdefault(monomial, np.zeros(product.shape))[index] = rounded(weight).real
    return np.array([matrix / abs(matrix).max() for matrix in found.values()])


def _clusters(
    comm: Any, rows: np.ndarray, normals: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]] | None:
    """A normal and a mask for each group of equal finite rows. None if there are too many."""
    left = np.isfinite(rows).all(axis=1)
    groups: list[tuple[np.ndarray, np.ndarray]] = []
    for _ in range(_MAX_DIRECTIONS + 1):
        mine = (rows[left.argmax()], normals[left.argmax()]) if left.any() else None
        first = next((offer for offer in comm.allgather(mine) if offer is not None), None)
        if first is None:
            # In an order that does not depend on the partition.
            return sorted(groups, key=lambda group: group[0].round(8).tolist())
        mask = left & (abs(rows - first[0]).max(axis=1) <= _SAME)
        groups.append((first[1], mask))
        left &= ~mask
    return None
