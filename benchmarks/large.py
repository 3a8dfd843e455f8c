"""A cube of four conductivities with a million unknowns. Run it with mpiexec -n 2."""

import resource
import sys
import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from measure import reduce_to_size, report

import rbfenicsx as rb


def build(n):
    domain = mesh.create_unit_cube(MPI.COMM_WORLD, n, n, n, mesh.CellType.hexahedron)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    k = rb.Parameter(domain, "k", (0.5, 2), shape=(4,))
    cells = np.arange(domain.topology.index_map(3).size_local, dtype=np.int32)
    quarter = (mesh.compute_midpoints(domain, 3, cells)[:, :2] > 0.5) @ np.array([1, 2], np.int32)
    dx = ufl.Measure("dx", domain, subdomain_data=mesh.meshtags(domain, 3, cells, quarter))
    a = sum(k[i] * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx(i, degree=2) for i in range(4))
    floor = fem.locate_dofs_geometrical(V, lambda p: np.isclose(p[2], 0))
    bcs = [fem.dirichletbc(default_scalar_type(0), floor, V)]
    return rb.Problem(a, ufl.inner(1, v) * dx, bcs=bcs, outputs={"s": u * dx})


def main(n=100, size=6):
    comm, started = MPI.COMM_WORLD, time.perf_counter()
    problem = build(n)
    assembled = time.perf_counter() - started
    model = reduce_to_size(problem, size)
    analysis = rb.error_analysis(problem, model, 3, sizes=[2, size])
    memory = comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)
    if comm.rank == 0:
        solver = problem._system.product.solver.ksp
        print(f"{problem} on {comm.size} ranks, {solver.getType()} with {solver.getPC().getType()}")
        print(f"mesh and assembly {assembled:.0f} s, training {model.history.seconds:.0f} s")
        print(f"{model}\n{analysis}")
        report("peak memory of all ranks, GB", memory / 1e9, 16, at_most=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
