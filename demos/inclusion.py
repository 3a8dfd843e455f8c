# %% [markdown]
# # A plate with an inclusion
#
# In $(-1, 1)^2$, a disk of radius $1/2$ has conductivity $k \in [0.1, 10]$ and the rest has 1:
#
# $$\nabla\cdot(\kappa\nabla u) = 0, \qquad u = 0 \text{ on top}, \qquad
# \kappa\,\partial_n u = q \text{ on the base}, \qquad \partial_n u = 0 \text{ on the sides},$$
#
# with $q \in [-1, 1]$. The output is $s = q \int_\text{base} u$. This is example 1 of Hesthaven,
# Rozza and Stamm, "Certified Reduced Basis Methods for Parametrized Partial Differential Equations".

# %%
from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh

import rbfenicsx as rb


def plate(comm, n):
    """A square mesh, bent so that its edges follow the circle. `n` is a multiple of 4."""
    domain = mesh.create_rectangle(
        comm, [[-1, -1], [1, 1]], [n, n], diagonal=mesh.DiagonalType.crossed
    )
    x = domain.geometry.x[:, :2]
    box, radius = abs(x).max(axis=1), np.maximum(np.hypot(*x.T), 1e-30)
    rounding = 1 - abs(2 * box - 1)
    x *= (1 + rounding * (box / radius - 1))[:, None]
    return domain


def forms(comm=MPI.COMM_WORLD, n=32):
    domain = plate(comm, n)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    k, q = rb.Parameter(domain, "k", (0.1, 10)), rb.Parameter(domain, "q", (-1, 1))
    kappa = ufl.conditional(ufl.real(ufl.dot(x, x)) < 0.25, k, 1)
    flux = ufl.conditional(x[1] < -1 + 1e-9, q, 0)
    top = fem.locate_dofs_geometrical(V, lambda p: np.isclose(p[1], 1))
    stiffness = ufl.inner(ufl.grad(u), ufl.grad(v))
    return {
        "a": kappa * stiffness * ufl.dx(degree=1),
        "L": ufl.inner(flux, v) * ufl.ds,
        "bcs": [fem.dirichletbc(default_scalar_type(0), top, V)],
        "outputs": {"s": flux * u * ufl.ds},
        "inner_product": stiffness * ufl.dx,
    }


def build(comm=MPI.COMM_WORLD, n=32):
    return rb.Problem(**forms(comm, n))


# %% [markdown]
# The output equals the load, so its error is the square of the error in the energy norm, and its
# bound the square of the energy bound. The root of their ratio is the energy effectivity.


# %%
def main(quick=False):
    problem = build(n=8 if quick else 32)
    model = rb.reduce(problem, rtol=1e-8)
    analysis = rb.error_analysis(
        problem, model, 10 if quick else 1000, sizes=range(1, model.size + 1)
    )
    if MPI.COMM_WORLD.rank == 0:
        print(analysis)
        energy = np.sqrt(analysis.output_bounds["s"] / analysis.output_errors["s"])
        print(f"Mean energy effectivity with 3 vectors: {energy[2].mean():.2f}")


if __name__ == "__main__":
    main()
