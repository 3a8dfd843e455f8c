# %% [markdown]
# # A damped wave through its resonances
#
# $$-\omega^2 u - \nabla\cdot\big(\kappa(1 - i\beta\omega)\nabla u\big) = f$$
#
# in the unit square, with $u = 0$ on its sides, a Gaussian source, $\beta = 0.05$, $\omega$ uniform
# in $[0.5, 1]$ and $\ln\kappa$ uniform in $[-4, -2]$. Few modes span the solutions, but their
# amplitudes peak sharply along the curves $\omega^2/\kappa = $ an eigenvalue. So the $\lambda_i$
# are cubic on each box of a dyadic tree, which is refined where the residual is large.
#
# The real build solves for the real and the imaginary part as a pair.

# %%
from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from scipy import stats
from ufl import dx, grad, inner

import rbfenicsx as rb

COMPLEX = np.issubdtype(default_scalar_type, np.complexfloating)


def build(comm=MPI.COMM_WORLD, n=48):
    domain = mesh.create_unit_square(comm, n, n)
    V = fem.functionspace(domain, ("Lagrange", 1) if COMPLEX else ("Lagrange", 1, (2,)))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    domain.topology.create_connectivity(1, 2)
    rim = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))

    omega = rb.Parameter(domain, "omega", (0.5, 1))
    kappa = rb.Parameter(domain, "kappa", stats.loguniform(np.exp(-4), np.exp(-2)))
    i_u, real_u, real_v = (1j * u, u, v) if COMPLEX else (ufl.perp(u), u[0], v[0])
    a = (kappa * inner(grad(u - 0.05 * omega * i_u), grad(v)) - omega**2 * inner(u, v)) * dx
    f = ufl.exp(-100 * ((x[0] - 0.3) ** 2 + (x[1] - 0.4) ** 2))
    return rb.Problem(
        a,
        inner(f, real_v) * dx,
        bcs=[fem.dirichletbc(fem.Function(V), rim)],
        outputs={"s": real_u * dx},
        inner_product=inner(grad(u), grad(v)) * dx,
    )


# %% [markdown]
# Compare with the truth at random points, and with a single chaos of a high degree.


# %%
def main(quick=False):
    say = print if MPI.COMM_WORLD.rank == 0 else lambda *_: None
    problem = build(n=6 if quick else 48)
    rtol, points = 0.1 if quick else 1e-3, problem.parameters.sample(5 if quick else 50)
    truth = problem.evaluate(points).outputs["s"]
    for space, degree in [("adaptive", 3), ("total", 3 if quick else 10)]:
        expansion = rb.spectral.pgd(problem, degree=degree, rtol=rtol, space=space)
        error = np.linalg.norm(expansion.outputs(points)["s"] - truth) / np.linalg.norm(truth)
        say(f"{expansion}\n  relative error of the output at random points {error:.1e}")
        say(expansion.statistics("s"))


if __name__ == "__main__":
    main()
