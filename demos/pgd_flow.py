# %% [markdown]
# # Steady flow with random viscosity and forcing
#
# $$(u\cdot\nabla)u + \nabla p - \nu\Delta u = f, \qquad \nabla\cdot u = 0$$
#
# in the unit square, with $u = 0$ on its walls. The viscosity is lognormal with median 1/50. The
# forcing is the curl of a stream function: a mean vortex, plus ten sine modes with normal
# amplitudes. The chaos of degree 3 in these 11 parameters has 364 polynomials.
#
# PGD finds divergence-free modes for the velocity, at one linear solve each. The pressure is then
# the one that leaves the least residual.

# %%
from mpi4py import MPI

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from scipy import stats
from ufl import div, dot, grad, inner

import rbfenicsx as rb

WAVES = [(1, 1), (1, 2), (2, 1), (2, 2), (1, 3), (3, 1), (2, 3), (3, 2), (1, 4), (4, 1)]


def build(comm=MPI.COMM_WORLD, n=16, modes=10):
    domain = mesh.create_unit_square(comm, n, n)
    parts = [element("Lagrange", "triangle", 2, shape=(2,)), element("Lagrange", "triangle", 1)]
    W = fem.functionspace(domain, mixed_element(parts))
    w, x = fem.Function(W), ufl.SpatialCoordinate(domain)
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
    V = W.sub(0).collapse()[0]

    def vortex(i, j):
        """The force whose curl is 2 sin(iπx) sin(jπy)."""
        force, size = fem.Function(V), 2 / (np.pi * (i**2 + j**2))
        force.interpolate(
            lambda y: [
                size * j * np.sin(i * np.pi * y[0]) * np.cos(j * np.pi * y[1]),
                -size * i * np.cos(i * np.pi * y[0]) * np.sin(j * np.pi * y[1]),
            ]
        )
        return force

    nu = rb.Parameter(domain, "nu", stats.lognorm(0.2, scale=1 / 50))
    deviations = [0.8 / (i**2 + j**2) for i, j in WAVES[:modes]]
    xi = rb.Parameter(domain, "xi", stats.norm(0, deviations), shape=(modes,))
    f = 2 * vortex(1, 1) + sum(xi[k] * vortex(*WAVES[k]) for k in range(modes))
    dx = ufl.dx(degree=5)
    momentum = nu * inner(grad(u), grad(v)) + inner(grad(u) * u - f, v) - inner(p, div(v))

    domain.topology.create_connectivity(1, 2)
    facets = mesh.exterior_facet_indices(domain.topology)
    walls = fem.locate_dofs_topological((W.sub(0), V), 1, facets)
    return rb.NonlinearProblem(
        (momentum - inner(div(u), q)) * dx,
        w,
        bcs=[fem.dirichletbc(fem.Function(V), walls, W.sub(0))],
        outputs={"energy": dot(u, u) / 2 * dx, "pressure": x[0] * (1 - x[0]) * p * dx},
    )


# %% [markdown]
# Compare both outputs with Newton's method on the mesh.


# %%
def main(quick=False):
    say = print if MPI.COMM_WORLD.rank == 0 else lambda *_: None
    problem = build(n=4, modes=2) if quick else build()
    expansion = rb.spectral.pgd(problem, degree=2 if quick else 3, rtol=1e-2 if quick else 1e-4)
    say(expansion)
    points = problem.parameters.sample(2 if quick else 10)
    found = expansion.outputs(points)
    for name, truth in problem.evaluate(points).outputs.items():
        error = np.linalg.norm(found[name] - truth) / np.linalg.norm(truth)
        say(f"{name}: relative error at random points {error:.1e}")
    say(expansion.statistics("energy"))


if __name__ == "__main__":
    main()
