# %% [markdown]
# # Flow through a log-normal medium
#
# $$-\nabla\cdot(e^{g}\nabla p) = 0 \text{ in } (0, 1)^2, \qquad p = 1 \text{ on the left},
# \quad p = 0 \text{ on the right},$$
#
# with no flow through the other sides. $g$ is a Gaussian field of standard deviation $1/2$ and
# covariance length $0.3$, expanded in 20 Karhunen-Loève terms. The output is the discharge,
# $Q = -\int e^{g}\,\partial_1 p$.
#
# The exponential is not affine in the 20 variables, so the model interpolates it, and its bounds
# are only estimates. Model and variance reduction (MVR) needs no bound: a few truth solves take
# away the model's bias, whatever its cause.

# %%
import warnings

from mpi4py import MPI

import numpy as np
import scipy.stats
import ufl
from dolfinx import default_scalar_type, fem, mesh
from matplotlib import pyplot

import rbfenicsx as rb


def build(comm=MPI.COMM_WORLD, n=32, terms=20):
    domain = mesh.create_unit_square(comm, n, n)
    V = fem.functionspace(domain, ("Lagrange", 1))
    p, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    g = rb.uq.karhunen_loeve(
        V, "xi", "gaussian", length=0.3, std=0.5, terms=terms, law=scipy.stats.norm()
    )
    permeability, dx = ufl.exp(g.field), ufl.dx(degree=1)

    def pressure(value, side):
        dofs = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], side))
        return fem.dirichletbc(default_scalar_type(value), dofs, V)

    return rb.Problem(
        permeability * ufl.inner(ufl.grad(p), ufl.grad(v)) * dx,
        0,
        bcs=[pressure(1, side=0), pressure(0, side=1)],
        outputs={"discharge": -permeability * p.dx(0) * dx},
    )


# %% [markdown]
# In 20 variables the interpolation converges slowly, so the model gets sizes in place of a
# tolerance. Each rank holds the whole mesh, and `comm=` shares the work.


# %%
def main(quick=False):
    comm = MPI.COMM_WORLD
    problem = build(MPI.COMM_SELF, *((8, 4) if quick else ()))
    terms, size, training = (10, 5, 30) if quick else (80, 30, 300)
    with warnings.catch_warnings(action="ignore", category=rb.AccuracyWarning):
        model = rb.reduce(
            problem, max_terms=terms, max_size=size, training=training, dual=False, comm=comm
        )
    analysis = rb.error_analysis(problem, model, 5 if quick else 100, comm=comm)
    found = rb.uq.mvr(problem, model, "discharge", atol=5e-2 if quick else 2e-3, comm=comm)
    plain = rb.uq.monte_carlo(problem, "discharge", samples=50 if quick else 500, comm=comm)
    if comm.rank == 0:
        print(model, analysis, found, plain, sep="\n\n")
        figure, axis = pyplot.subplots(figsize=(5, 4), layout="constrained")
        axis.semilogy(model.interpolation["a"].errors)
        axis.set(xlabel="terms", ylabel="relative error", title="interpolation of exp(g)")
        figure.savefig("darcy.png", dpi=120)


if __name__ == "__main__":
    main()
