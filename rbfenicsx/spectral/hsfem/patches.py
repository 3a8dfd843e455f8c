"""A coarse grid of boxes over the mesh, its overlapping patches, and random forcings."""

import itertools
from collections.abc import Iterator

import numpy as np
import ufl
from dolfinx import fem, mesh

from rbfenicsx.parallel import Comm
from rbfenicsx.truth.assembly import Assembler
from rbfenicsx.truth.matrices import SCALAR, Matrix
from rbfenicsx.truth.reassembly import Entries

Place = tuple[int, ...]


def gathered(comm: Comm, rows: np.ndarray) -> np.ndarray:
    """The rows of all ranks, in the order of the ranks. Collective."""
    return rows if comm.size == 1 else np.concatenate(comm.allgather(rows))


class Patch:
    """A sub-domain D_i with its norm (3.16).

    Attributes:
        rows: This rank's free unknowns that belong to it.
    """

    def __init__(self, product: Matrix, inside: np.ndarray, free: np.ndarray) -> None:
        self.comm, self.rows = product.comm, np.flatnonzero(inside[free])
        self._product = product.restricted(inside & free).local

    def apply(self, columns: np.ndarray) -> np.ndarray:
        """Multiply columns on the patch by the matrix of its inner product. Collective."""
        return self._product @ gathered(self.comm, columns)


class _Norm:
    """One compiled form for the weighted H¹ products of all sets of cells. Collective."""

    def __init__(self, assembler: Assembler) -> None:
        V = assembler.layout.spaces[0]
        domain, u, v = V.mesh, ufl.TrialFunction(V), ufl.TestFunction(V)
        self._weights = fem.Function(fem.functionspace(domain, ("DG", 0, (2,))), dtype=SCALAR)
        mass, slope = self._weights
        form = (mass * ufl.inner(u, v) + slope * ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx
        if V.ufl_element().sobolev_space == ufl.L2:
            jumps = ufl.inner(ufl.jump(u), ufl.jump(v)) / ufl.avg(ufl.CellDiameter(domain))
            form += slope("+") * slope("-") * jumps * ufl.dS
        self._entries = Entries(assembler, form)

    def matrix(self, chosen: np.ndarray, mass: float, slope: float) -> Matrix:
        """That of ∫ mass u v + slope ∇u·∇v over the cells of a mask."""
        places = self._weights.function_space.dofmap.list[:, 0]
        self._weights.x.array.reshape(-1, 2)[places] = np.outer(chosen, [mass, slope])
        return self._entries.matrix(self._entries())


class Cover:
    """Boxes of about equal sides, and a patch of 2^d of them round each inner corner. Collective.

    Attributes:
        width: The longest side H of a box.
        patches: By the place of their first box. Those that miss the mesh are left out.
        boxes: The places of the boxes that hold a free unknown.
        nodes: The positions of this rank's free unknowns.
        masses: Their lumped masses, a diagonal matrix that is no smaller than the mass matrix.
        box_of: For each of this rank's free unknowns, its position in `boxes`.
    """

    def __init__(self, assembler: Assembler, divisions: int) -> None:
        self._layout = layout = assembler.layout
        V = layout.spaces[0]
        self._comm, x = layout.comm, V.mesh.geometry.x
        self._low = np.min(self._comm.allgather(x.min(axis=0, initial=np.inf)), axis=0)
        sides = np.max(self._comm.allgather(x.max(axis=0, initial=-np.inf)), axis=0) - self._low
        self._counts = np.maximum(np.rint(divisions * sides / sides.max()), 1).astype(int)
        self._steps = np.maximum(sides, 1e-6 * sides.max()) / self._counts
        self.width = float(sides.max() / divisions)

        nodes = np.repeat(V.tabulate_dof_coordinates(), V.dofmap.index_map_bs, axis=0)
        self.nodes = nodes[: layout.rows][layout.free]
        numbers = np.ravel_multi_index(tuple(self._places(self.nodes).T), self._counts)
        used = np.unique(gathered(self._comm, np.unique(numbers)))
        self.boxes = list(map(tuple, np.transpose(np.unravel_index(used, self._counts)).tolist()))
        self.box_of = np.searchsorted(used, numbers)
        norm = _Norm(assembler)
        self.patches = dict(self._patches(norm))
        mass = norm.matrix(np.ones(len(V.dofmap.list), bool), 1, 0)
        self.masses = abs(mass.local).sum(axis=1)[layout.free]

    def _places(self, x: np.ndarray) -> np.ndarray:
        # The shift decides alike on any number of ranks for a node on the side of a box.
        return np.clip(((x - self._low) / self._steps + 1e-7).astype(int), 0, self._counts - 1)

    def around(self, box: Place) -> list[Place]:
        """The places of the patches that hold a box."""
        last = np.maximum(self._counts - 2, 0).tolist()
        spans = [range(max(i - 1, 0), min(i, end) + 1) for i, end in zip(box, last, strict=True)]
        return list(itertools.product(*spans))

    def _patches(self, norm: _Norm) -> Iterator[tuple[Place, Patch]]:
        V, domain = self._layout.spaces[0], self._layout.spaces[0].mesh
        cells = np.arange(len(V.dofmap.list), dtype=np.int32)
        middles = self._places(mesh.compute_midpoints(domain, domain.topology.dim, cells))
        nodes = self._places(V.tabulate_dof_coordinates())[V.dofmap.list]
        # A cell that is larger than a box belongs to the patches of its unknowns too.
        large = (abs(nodes - middles[:, None]) > 1).any(axis=(1, 2))
        for place in sorted({place for box in self.boxes for place in self.around(box)}):
            chosen = _within(middles, place)
            chosen[large] |= _within(nodes[large], place).any(axis=1)
            product = norm.matrix(chosen, self.width**-2, 1)
            yield place, Patch(product, product.diagonal().real > 0, self._layout.free)


def _within(places: np.ndarray, patch: Place) -> np.ndarray:
    return ((places >= patch) & (places <= np.add(patch, 1))).all(axis=-1)


class WhiteNoise:
    """Loads of forcings with standard normal coordinates in a basis of L². Collective.

    They stand for the Fourier series (3.15), on any mesh. With the lumped masses they are a little
    stronger, so a test with them holds for L² too.
    """

    def __init__(self, cover: Cover, rng: np.random.Generator) -> None:
        layout, nodes = cover._layout, cover.nodes
        self._scale, self._rng = np.sqrt(cover.masses), rng
        # Drawn in the order of their positions, the numbers do not depend on the ranks.
        every = gathered(layout.comm, nodes)
        keys = np.round((every - every.min(axis=0)) / (np.ptp(every, axis=0).max() or 1), 9)
        start, self._size = layout.comm.exscan(len(nodes)) or 0, len(every)
        self._mine = np.argsort(np.lexsort(keys.T))[start : start + len(nodes)]

    def __call__(self, count: int) -> np.ndarray:
        draws = self._rng.standard_normal((count, self._size))[:, self._mine]
        return (self._scale * draws).astype(SCALAR)
