# %% [markdown]
# # Nine uncertain conductivities
#
# Heat flows in the unit square, which is cut into 3 × 3 blocks:
#
# $$-\nabla\cdot(\kappa\nabla u) = 1, \qquad u = 0 \text{ on the boundary}.$$
#
# In each block $\kappa$ is constant and uniform in $[0.1, 1]$. We want the mean and the variance
# of $s = \int u$. The reduced model bounds its own error in the norm $(\int |\nabla u|^2)^{1/2}$,
# and multilevel model and variance reduction (MVR) turns it into unbiased statistics.

# %%
from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh

import rbfenicsx as rb


def forms(comm=MPI.COMM_WORLD, n=192):
    """The arguments of `rb.Problem`, on n × n × 2 triangles."""
    domain = mesh.create_unit_square(comm, n, n)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    domain.topology.create_connectivity(1, 2)
    rim = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))

    # Cells are tagged 0 to 8, row by row.
    cells = np.arange(domain.topology.index_map(2).size_local, dtype=np.int32)
    column, row, _ = (3 * mesh.compute_midpoints(domain, 2, cells)).astype(np.int32).T
    dx = ufl.Measure("dx", domain, subdomain_data=mesh.meshtags(domain, 2, cells, 3 * row + column))

    kappa = rb.Parameter(domain, "kappa", (0.1, 1), shape=(9,))
    stiffness = ufl.inner(ufl.grad(u), ufl.grad(v))
    return {
        "a": sum(kappa[i] * stiffness * dx(i) for i in range(9)),
        "L": ufl.inner(1, v) * dx,
        "bcs": [fem.dirichletbc(default_scalar_type(0), rim, V)],
        "outputs": {"s": u * dx},
        "inner_product": stiffness * dx,
    }


def build(comm=MPI.COMM_WORLD, n=192):
    return rb.Problem(**forms(comm, n))


# %% [markdown]
# Train, compare with the truth at unseen points, and sample.


# %%
def main(quick=False):
    comm = MPI.COMM_WORLD
    say = print if comm.rank == 0 else lambda *_: None
    problem = build(comm, 12 if quick else 192)
    model = rb.reduce(problem, rtol=0.1 if quick else 3e-3)
    say(f"{problem}\n{model}\ntrained in {model.history.seconds:.1f} s\n")

    analysis = rb.error_analysis(problem, model, 5 if quick else 50)
    say(analysis, "\n")
    say(rb.uq.mvr(problem, model, "s", atol=1e-3 if quick else 1e-5))
    if comm.rank == 0:
        analysis.plot().savefig("blocks.png", dpi=110)
        say("\nSaved blocks.png")


if __name__ == "__main__":
    main()
