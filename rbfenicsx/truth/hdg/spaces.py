"""The spaces of u, its gradient and its trace, and the cell matrices that connect them."""

from typing import Any, NamedTuple

import basix
import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx import mesh as meshes
from scipy import sparse

from rbfenicsx.truth.assembly import Assembler
from rbfenicsx.truth.hdg.blocks import multiply, plain
from rbfenicsx.truth.layout import Layout
from rbfenicsx.truth.matrices import SCALAR


class Fields(NamedTuple):
    """An HDG solution as three Functions. The trace lives on the mesh of all facets."""

    u: fem.Function
    gradient: fem.Function
    trace: fem.Function


class Spaces(Layout):
    """The unknowns of u and then of its trace. Making one, and every method, is collective.

    A stack has a leading axis for this rank's own cells. A cell's unknowns are those of u in it,
    then those of the trace on each of its facets.

    Attributes:
        V, Q, M: The spaces of u, of the gradient and of the trace.
        mass, facet_mass: The stacks of (u, w) in a cell and of ⟨û, μ⟩ on its boundary.
        lifting: The stack that takes a cell's unknowns to those of the gradient.
        penalty: The stack of ⟨u − û, w − μ⟩ on a cell's boundary.
    """

    def __init__(self, mesh: meshes.Mesh, degree: int) -> None:
        self.mesh, topology, dim = mesh, mesh.topology, mesh.topology.dim
        topology.create_connectivity(dim, dim - 1)
        topology.create_connectivity(dim - 1, dim)
        facets = topology.index_map(dim - 1)
        every = np.arange(facets.size_local + facets.num_ghosts, dtype=np.int32)
        skeleton, to_mesh = meshes.create_submesh(mesh, dim - 1, every)[:2]
        self.V = fem.functionspace(mesh, ("DG", degree))
        self.Q = fem.functionspace(mesh, ("DG", degree, (dim,)))
        self.M = fem.functionspace(skeleton, ("DG", degree if dim > 1 else 0))
        super().__init__([self.V, self.M], ())
        # The trace is no field of its own: the two must not be weighted apart.
        self.fields = np.zeros(self.rows, dtype=int)
        self.assembler = Assembler(self, [to_mesh])
        self.cells = topology.index_map(dim).size_local
        self._facet_dofs = self.M.dofmap.list[to_mesh.sub_topology_to_topology(every, True)]
        sides = len(basix.topology(mesh.basix_cell())[dim - 1])
        around = topology.connectivity(dim, dim - 1).array.reshape(-1, sides)[: self.cells]
        self._dofs = {
            id(self.V): self.V.dofmap.list[: self.cells],
            id(self.Q): _flat(dim * self.Q.dofmap.list[: self.cells, :, None] + np.arange(dim)),
            id(self.M): _flat(self._facet_dofs[around]),
        }
        self.inside = self.dofs(self.V).shape[1]
        self._trace = la.vector(self.M.dofmap.index_map, dtype=SCALAR)
        self._lift_gradient(degree, sides)

    def dofs(self, space: fem.FunctionSpace) -> np.ndarray:
        """Every cell's local unknowns in one of the three spaces. Local."""
        return self._dofs[id(space)]

    def _lift_gradient(self, degree: int, sides: int) -> None:
        """The gradient q solves (q, r) = (∇u, r) + ⟨û − u, r·n⟩ in each cell, for all r."""
        u, trace = ufl.TrialFunction(self.V), ufl.TrialFunction(self.M)
        w, mu = ufl.TestFunction(self.V), ufl.TestFunction(self.M)
        pairs = np.indices((self.cells, sides), np.int32).transpose(1, 2, 0).ravel()
        dx = ufl.dx(self.mesh)
        ds = ufl.Measure("ds", self.mesh, 1, subdomain_data=[(1, pairs)])
        self.mass = self.stack(ufl.inner(u, w) * dx)
        # A facet's own block has been added once for each of this rank's cells beside it.
        visits = np.bincount(self.dofs(self.M).ravel())[self.dofs(self.M)]
        self.facet_mass = self.stack(ufl.inner(trace, mu) * ds) / visits[:, :, None]
        on_facets = np.linalg.solve(self.facet_mass, self.stack(ufl.inner(u, mu) * ds))
        identity = np.broadcast_to(np.eye(visits.shape[1]), self.facet_mass.shape)
        jump = np.concatenate([-on_facets, identity], axis=2)
        self.penalty = jump.mT @ self.facet_mass @ jump
        normal, axes = ufl.FacetNormal(self.mesh), np.eye(self.mesh.geometry.dim, dtype=SCALAR)
        components = []
        for axis in (fem.Constant(self.mesh, row) for row in axes):
            moments = self.stack(ufl.inner(trace * ufl.dot(normal, axis), w) * ds) @ jump
            if degree:
                slope = ufl.dot(ufl.grad(u), axis)
                moments[:, :, : self.inside] += self.stack(ufl.inner(slope, w) * dx)
            components.append(np.linalg.solve(self.mass, moments))
        self.lifting = np.stack(components, axis=2).reshape(*self.dofs(self.Q).shape, jump.shape[2])

    def stack(self, form: ufl.Form) -> np.ndarray:
        """The cell matrices of a bilinear form that holds no parameter."""
        test, trial = (self.dofs(x.ufl_function_space()) for x in form.arguments())
        matrix = fem.assemble_matrix(self.assembler.compile(form))
        self.assembler._check_finite(matrix.data)
        rows, columns = np.broadcast_arrays(test[:, :, None], trial[:, None, :])
        if not self.cells:
            return np.zeros(rows.shape)
        entries = sparse.csr_array(matrix.to_scipy(ghosted=True))[rows.ravel(), columns.ravel()]
        return plain(entries.reshape(rows.shape))

    def stiffness(self, weighted_mass: np.ndarray) -> np.ndarray:
        """The stack of (κq, r) in u and the trace, from the mass stack of a scalar or tensor κ."""
        (cells, rows, columns), width = self.lifting.shape, weighted_mass.shape[2]
        # Components run fastest, so this shape has a scalar weight act on each.
        flux = weighted_mass @ self.lifting.reshape(cells, width, rows // width * columns)
        return self.lifting.mT @ flux.reshape(self.lifting.shape)

    def cell_means(self, weighted_mass: np.ndarray) -> np.ndarray:
        """The mean of a scalar weight in each cell, or of the diagonal of a tensor one. Local."""
        width = weighted_mass.shape[1] // self.inside
        # The basis functions sum to one.
        sums = [weighted_mass[:, i::width, i::width].sum(axis=(1, 2)) for i in range(width)]
        return np.mean(sums, axis=0) / self.mass.sum(axis=(1, 2))

    def fix(self, facets: np.ndarray) -> None:
        """Take the trace on these facets, which this rank owns, out of the free unknowns. Local."""
        self.free[self.parts[1].start + self._facet_dofs[facets]] = False

    def trace_on_cells(self, owned: np.ndarray) -> np.ndarray:
        """From this rank's own values of a trace to those around each cell."""
        self._trace.array[: len(owned)] = owned
        self._trace.scatter_forward()
        return self._trace.array[self.dofs(self.M)]

    def on_cells(self, vector: np.ndarray) -> np.ndarray:
        """From a vector of all unknowns to each cell's."""
        trace = self.trace_on_cells(vector[self.parts[1]])
        return np.hstack([vector[self.dofs(self.V)], trace])

    def trace_sum(self, values: np.ndarray) -> np.ndarray:
        """The transpose of `trace_on_cells`."""
        self._trace.array[:] = 0
        np.add.at(self._trace.array, self.dofs(self.M).ravel(), values.ravel())
        self._trace.scatter_reverse(la.InsertMode.add)
        return self._trace.array[: self.rows - self.parts[1].start].copy()

    def sum(self, values: np.ndarray) -> np.ndarray:
        """The transpose of `on_cells`."""
        vector = np.empty(self.rows, SCALAR)
        vector[self.dofs(self.V)] = values[:, : self.inside]
        vector[self.parts[1]] = self.trace_sum(values[:, self.inside :])
        return vector

    def numbers(self, chosen: np.ndarray) -> np.ndarray:
        """For each cell's unknowns, their global numbers among the chosen ones, or else -1."""
        start = self.comm.exscan(int(chosen.sum())) or 0
        return self.on_cells(np.where(chosen, start + np.cumsum(chosen) - 1, -1)).real.astype(int)

    def functions(self, vector: np.ndarray) -> Any:
        u, trace = super().functions(vector)
        gradient = fem.Function(self.Q, dtype=SCALAR)
        gradient.x.array[self.dofs(self.Q)] = multiply(self.lifting, self.on_cells(vector))
        gradient.x.scatter_forward()
        u.name, gradient.name, trace.name = Fields._fields
        return Fields(u, gradient, trace)


def _flat(array: np.ndarray) -> np.ndarray:
    return array.reshape(len(array), array.shape[1] * array.shape[2])
