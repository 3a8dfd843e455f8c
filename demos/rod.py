# %% [markdown]
# # A rod of ten random materials
#
# $$-(\kappa u')' = 1 \text{ on } (0, 1), \qquad u(0) = 0, \quad \kappa u'(1) = 0.$$
#
# $\kappa$ is constant on ten equal cells, each value uniform in $[0.1, 1]$, and $s = \int u$.
# Quadratic elements are exact, and $s = \sum_q c_q / \kappa_q$ with $c_q$ the integral of
# $(1 - x)^2$ over cell $q$. So the mean and the variance have closed forms to check against.
# The problem is from Vidal-Codina, Nguyen, Giles and Peraire, "A model and variance reduction
# method for computing statistical outputs of stochastic elliptic PDEs".

# %%
from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh

import rbfenicsx as rb

WEIGHTS = -np.diff((1 - np.linspace(0, 1, 11)) ** 3) / 3
# E[1/κ] = ln(10) / 0.9 and E[1/κ²] = 10.
MEAN = WEIGHTS.sum() * np.log(10) / 0.9
VARIANCE = (WEIGHTS**2).sum() * (10 - (np.log(10) / 0.9) ** 2)


def build(comm=MPI.COMM_WORLD):
    domain = mesh.create_unit_interval(comm, 10)
    V = fem.functionspace(domain, ("Lagrange", 2))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    values = rb.Parameter(domain, "kappa", (0.1, 1), shape=(10,))
    kappa = values[9]
    for q in reversed(range(9)):
        kappa = ufl.conditional(x[0] < (q + 1) / 10, values[q], kappa)
    end = fem.locate_dofs_geometrical(V, lambda p: np.isclose(p[0], 0))
    return rb.Problem(
        kappa * ufl.inner(u.dx(0), v.dx(0)) * ufl.dx,
        ufl.inner(1, v) * ufl.dx,
        bcs=[fem.dirichletbc(default_scalar_type(0), end, V)],
        outputs={"s": u * ufl.dx},
    )


# %% [markdown]
# The mesh is too small to split, so each rank holds all of it and `comm=` shares the samples.
# Ten basis vectors are exact. Five are far from it, yet MVR has no bias with them.


# %%
def main(quick=False):
    comm = MPI.COMM_WORLD
    say = print if comm.rank == 0 else lambda *_: None
    problem = build(MPI.COMM_SELF)
    model = rb.reduce(problem, comm=comm)
    say(rb.error_analysis(problem, model, 20 if quick else 1000, sizes=[1, 5, 9, 10], comm=comm))
    say(f"\nClosed forms: mean {MEAN:.6f}, variance {VARIANCE:.6f}\n")
    say(rb.uq.mvr(problem, model, "s", levels=[5], samples=[1000, 10_000], comm=comm), "\n")
    say(rb.uq.mvr(problem, model, "s", atol=1e-2 if quick else 1e-4, comm=comm))


if __name__ == "__main__":
    main()
