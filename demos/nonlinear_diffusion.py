# %% [markdown]
# # Nonlinear diffusion and reaction
#
# $$-\nabla\cdot\big(k(u)\nabla u\big) + \frac{a}{b}\big(e^{bu} - 1\big)
#   = 100\sin 2\pi x\,\sin 2\pi y, \qquad k(u) = 1 + c\,\frac{u^2}{1 + u^2}$$
#
# in the unit square, with $u = 0$ on the boundary, $a, b \in [0.01, 10]$ and $c \in [0, 2]$.
# Only the form is written. `reduce` finds the two factors that are not polynomial, $e^{bu}$ and
# $u^2/(1 + u^2)$, and interpolates them at a few quadrature points, so that Newton's method on
# the reduced equations never touches the mesh. The errors are estimated, not certified; MVR then
# gives statistics that are unbiased all the same.

# %%
from mpi4py import MPI

import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import grad, inner

import rbfenicsx as rb


def build(comm=MPI.COMM_WORLD, n=48):
    domain = mesh.create_unit_square(comm, n, n)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    a, b = rb.Parameter(domain, "a", (0.01, 10)), rb.Parameter(domain, "b", (0.01, 10))
    c = rb.Parameter(domain, "c", (0, 2))
    dx = ufl.dx(degree=2)

    conductivity = 1 + c * u**2 / (1 + u**2)
    source = 100 * ufl.sin(2 * ufl.pi * x[0]) * ufl.sin(2 * ufl.pi * x[1])
    reaction = a / b * (ufl.exp(b * u) - 1)
    F = (inner(conductivity * grad(u), grad(v)) + inner(reaction - source, v)) * dx

    domain.topology.create_connectivity(1, 2)
    boundary = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))
    return rb.NonlinearProblem(
        F,
        u,
        bcs=[fem.dirichletbc(default_scalar_type(0), boundary, V)],
        outputs={"mean": u * dx, "square": u**2 * dx},
    )


# %%
def main(quick=False):
    comm = MPI.COMM_WORLD
    problem = build(MPI.COMM_SELF, 6 if quick else 48)
    settings = {"rtol": 1e-2, "training": 30} if quick else {"rtol": 1e-4}
    model = rb.reduce(problem, comm=comm, **settings)
    analysis = rb.error_analysis(problem, model, 3 if quick else 50, comm=comm)
    statistics = rb.uq.mvr(problem, model, "mean", rtol=0.1 if quick else 5e-3, comm=comm)
    if comm.rank == 0:
        print(f"{model}\ntrained in {model.history.seconds:.0f} s\n{analysis}\n{statistics}")


if __name__ == "__main__":
    main()
