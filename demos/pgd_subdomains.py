# %% [markdown]
# # Full separation: seven lognormal conductivities
#
# $$-\nabla\cdot(\kappa\nabla u) = 1 \text{ in the unit square}, \qquad u = 0 \text{ on its rim}.$$
#
# $\kappa$ is constant on a central disc and on six sectors around it, independent and lognormal
# with $\sigma = 0.3$. Polynomials of degree 10 in each parameter span $11^7 \approx 19$ million
# dimensions, so the functions of the parameters are kept as sums of products,
#
# $$u \approx \sum_i u_i(x) \sum_r c_{ir} \prod_{d=1}^7 f_{r,d}(\kappa_d),$$
#
# and found by alternating directions: one small problem in one parameter after another.

# %%
from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from scipy import stats

import rbfenicsx as rb


def build(comm=MPI.COMM_WORLD, n=64):
    domain = mesh.create_unit_square(comm, n, n)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    domain.topology.create_connectivity(1, 2)
    rim = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))

    cells = np.arange(domain.topology.index_map(2).size_local, dtype=np.int32)
    z = (mesh.compute_midpoints(domain, 2, cells) - 0.5) @ [1, 1j, 0]
    tags = np.where(abs(z) < 0.2, 6, np.floor(3 * np.angle(z) / np.pi) % 6).astype(np.int32)
    dx = ufl.Measure("dx", domain, subdomain_data=mesh.meshtags(domain, 2, cells, tags))

    kappa = rb.Parameter(domain, "kappa", stats.lognorm(0.3), shape=(7,))
    a = sum(kappa[i] * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx(i) for i in range(7))
    bc = fem.dirichletbc(default_scalar_type(0), rim, V)
    return rb.Problem(a, ufl.inner(1, v) * dx, bcs=[bc], outputs={"s": u * dx})


# %% [markdown]
# A chaos of low total degree checks the result.


# %%
def main(quick=False):
    say = print if MPI.COMM_WORLD.rank == 0 else lambda *_: None
    problem = build(n=8 if quick else 64)
    expansion = rb.spectral.pgd(problem, degree=10, rtol=0.1 if quick else 1e-2, space="separated")
    say(expansion)
    say(expansion.statistics("s"))
    say(expansion.sobol("s"))
    say(rb.spectral.galerkin(problem, degree=2 if quick else 3).statistics("s"))


if __name__ == "__main__":
    main()
