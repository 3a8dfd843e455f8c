# %% [markdown]
# # A plate with a nonlinear reaction
#
# The plate of `inclusion.py`, which now loses heat at the rate $g(u) = \sinh u$:
#
# $$-\nabla\cdot(\kappa\nabla u) + g(u) = 0,$$
#
# with $\kappa = k \in [0.1, 10]$ in the disk and 1 outside, $u = 0$ on top, and the flux
# $q \in [-1, 1]$ through the base. Evaluating $g(u_N)$ would cost as much as the mesh is large. So
# `rb.reduce` interpolates the functions $g(u(\mu))$ at a few quadrature points, and leaves the
# linear terms exact. This is section 5.3.3 of Hesthaven, Rozza and Stamm, "Certified Reduced Basis
# Methods for Parametrized Partial Differential Equations", where $g$ is left open.

# %%
import warnings

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from inclusion import plate
from matplotlib import pyplot

import rbfenicsx as rb


def build(comm=MPI.COMM_WORLD, n=24):
    domain = plate(comm, n)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    k, q = rb.Parameter(domain, "k", (0.1, 10)), rb.Parameter(domain, "q", (-1, 1))
    kappa = ufl.conditional(ufl.real(ufl.dot(x, x)) < 0.25, k, 1)
    base = ufl.conditional(x[1] < -1 + 1e-9, 1, 0)
    top = fem.locate_dofs_geometrical(V, lambda p: np.isclose(p[1], 1))
    F = kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=1)
    F += ufl.inner(ufl.sinh(u), v) * ufl.dx(degree=2) - ufl.inner(q * base, v) * ufl.ds
    bcs = [fem.dirichletbc(default_scalar_type(0), top, V)]
    return rb.NonlinearProblem(F, u, bcs=bcs, outputs={"s": q * base * u * ufl.ds})


# %% [markdown]
# `max_terms` caps the interpolation, which then limits the accuracy: the error at new parameters
# falls exponentially with the terms.


# %%
def main(quick=False):
    comm = MPI.COMM_WORLD
    problem = build(MPI.COMM_SELF, 4 if quick else 24)
    terms, errors, estimates = (2, 6) if quick else (2, 4, 8, 12, 16, 20), [], []
    for count in terms:
        with warnings.catch_warnings(action="ignore", category=rb.AccuracyWarning):
            model = rb.reduce(
                problem, rtol=1e-9, max_size=count, max_terms=count, training=100, comm=comm
            )
        analysis = rb.error_analysis(problem, model, 3 if quick else 20, sizes=[model.size])
        errors.append(analysis.errors.max())
        estimates.append(analysis.bounds.max())
    if comm.rank == 0:
        print("terms  largest error  its estimate")
        for row in zip(terms, errors, estimates, strict=True):
            print("{:5d}  {:13.1e}  {:12.1e}".format(*row))
        figure, axis = pyplot.subplots(figsize=(5, 4), layout="constrained")
        axis.semilogy(terms, errors, "o-", label="largest error")
        axis.semilogy(terms, estimates, "--", label="estimate")
        axis.set(xlabel="interpolation terms, and basis vectors", xticks=terms)
        axis.legend(frameon=False)
        figure.savefig("reaction.png", dpi=120)


if __name__ == "__main__":
    main()
