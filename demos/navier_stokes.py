# %% [markdown]
# # Steady Navier-Stokes flow in a driven cavity
#
# $$-\frac{1}{Re}\Delta u + (u\cdot\nabla)u + \nabla p = f, \qquad \nabla\cdot u = 0$$
#
# in the unit square, under a lid that moves at speed $4x(1-x)$, with $Re \in [10, 400]$ and a
# buoyancy $f = (0, b\,x)$, $b \in [-0.2, 0]$. The convection is quadratic, so `reduce` projects it
# exactly, as a tensor, and interpolates nothing. It adds a supremizer for each pressure. The walls
# enclose the flow, so the pressure is given zero mean.

# %%
from mpi4py import MPI

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from ufl import div, dot, grad, inner

import rbfenicsx as rb


def build(comm=MPI.COMM_WORLD, n=20):
    domain = mesh.create_unit_square(comm, n, n)
    taylor_hood = [
        element("Lagrange", "triangle", 2, shape=(2,)),
        element("Lagrange", "triangle", 1),
    ]
    W = fem.functionspace(domain, mixed_element(taylor_hood))
    w, x = fem.Function(W), ufl.SpatialCoordinate(domain)
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
    Re, b = rb.Parameter(domain, "Re", (10, 400)), rb.Parameter(domain, "b", (-0.2, 0))
    dx = ufl.dx(degree=5)

    momentum = inner(grad(u) / Re, grad(v)) + inner(grad(u) * u, v) - inner(p, div(v))
    F = (momentum - inner(div(u), q) - inner(b * x[0], v[1])) * dx

    V = W.sub(0).collapse()[0]
    lid = fem.Function(V)
    lid.interpolate(lambda y: [4 * y[0] * (1 - y[0]) * np.isclose(y[1], 1), 0 * y[0]])
    domain.topology.create_connectivity(1, 2)
    walls = mesh.exterior_facet_indices(domain.topology)
    fixed = fem.locate_dofs_topological((W.sub(0), V), 1, walls)
    return rb.NonlinearProblem(
        F, w, bcs=[fem.dirichletbc(lid, fixed, W.sub(0))], outputs={"energy": dot(u, u) / 2 * dx}
    )


# %%
def main(quick=False):
    comm = MPI.COMM_WORLD
    problem = build(MPI.COMM_SELF, 5 if quick else 20)
    model = rb.reduce(
        problem, rtol=1e-2 if quick else 1e-4, training=20 if quick else 300, comm=comm
    )
    analysis = rb.error_analysis(problem, model, 3 if quick else 30, comm=comm)
    mu = {"Re": 300, "b": -0.1}
    energy, slope = model.evaluate(mu).outputs["energy"], model.gradient(mu)["energy"]["Re"]
    if comm.rank == 0:
        print(f"{model}\ntrained in {model.history.seconds:.0f} s\n{analysis}")
        print(f"At {mu}: kinetic energy {energy.real:.6f}, its slope in Re {slope.real:.3e}")


if __name__ == "__main__":
    main()
