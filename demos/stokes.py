# %% [markdown]
# # Two fluids in a driven cavity
#
# $$-\nabla\cdot(\nu\nabla u) + \nabla p = f, \qquad \nabla\cdot u = 0$$
#
# in the unit square, under a lid that moves at speed $4x(1-x)$. The viscosity is
# $\nu \in [0.2, 5]$ in the lower half and 1 in the upper, and $f = (0, b\,x)$ with a buoyancy
# $b \in [-50, 50]$. The walls enclose the flow, so the pressure is free up to a constant.
# `Problem` notices that and gives it zero mean. `reduce` notices the saddle point, adds a
# supremizer for each pressure, and certifies in $H^1 \times L^2$ by an inf-sup bound.

# %%
from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, dx, grad, inner

import rbfenicsx as rb


def build(comm=MPI.COMM_WORLD, n=16):
    domain = mesh.create_unit_square(comm, n, n)
    V = fem.functionspace(domain, ("Lagrange", 2, (2,)))
    W = ufl.MixedFunctionSpace(V, fem.functionspace(domain, ("Lagrange", 1)))
    (u, p), (v, q), x = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.SpatialCoordinate(domain)
    nu, b = rb.Parameter(domain, "nu", (0.2, 5)), rb.Parameter(domain, "b", (-50, 50))
    viscosity = ufl.conditional(x[1] < 0.5, nu, 1)

    lid = fem.Function(V)
    lid.interpolate(lambda y: [4 * y[0] * (1 - y[0]) * np.isclose(y[1], 1), 0 * y[0]])
    domain.topology.create_connectivity(1, 2)
    walls = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))
    return rb.Problem(
        (viscosity * inner(grad(u), grad(v)) - inner(p, div(v)) - inner(div(u), q)) * dx,
        inner(b * x[0], v[1]) * dx,
        bcs=[fem.dirichletbc(lid, walls)],
        outputs={"swirl": ((x[0] - 0.5) * u[1] - (x[1] - 0.5) * u[0]) * dx},
    )


# %%
def main(quick=False):
    comm = MPI.COMM_WORLD
    problem = build(MPI.COMM_SELF, 4 if quick else 16)
    model = rb.reduce(problem, rtol=1e-5, comm=comm)
    analysis = rb.error_analysis(problem, model, 5 if quick else 1000, comm=comm)
    velocity, pressure = problem.reconstruct(model, {"nu": 0.5, "b": 20})
    if comm.rank == 0:
        print(f"{model}\ntrained in {model.history.seconds:.0f} s\n{analysis}")
        print(
            f"At nu = 0.5, b = 20: largest velocity component {abs(velocity.x.array).max():.3f},",
            end=" ",
        )
        print(f"pressure range {np.ptp(pressure.x.array.real):.3f}")


if __name__ == "__main__":
    main()
