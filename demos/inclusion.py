# %% [markdown]
# # A plate with an inclusion
#
# In $(-1, 1)^2$, a disk of radius $1/2$ has conductivity $k \in [0.1, 10]$ and the rest has 1:
#
# $$\nabla\cdot(\kappa\nabla u) = 0, \qquad u = 0 \text{ on top}, \qquad
# \kappa\,\partial_n u = q \text{ on the base}, \qquad \partial_n u = 0 \text{ on the sides},$$
#
# with $q \in [-1, 1]$. The output is $s = q \int_\text{base} u$. This is example 1 of Hesthaven,
# Rozza and Stamm, "Certified Reduced Basis Methods for Parametrized Partial Differential
# Equations".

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
# The output equals the load, so its bound is quadratic with no dual basis. The literature quotes
# effectivities in the energy norm, where the bound is `error_bound` times the root of the
# coercivity bound; plain DOLFINx gives the error in that norm.


# %%
def main(quick=False):
    comm, given = MPI.COMM_WORLD, forms(n=8 if quick else 32)
    problem = rb.Problem(**given)
    model = rb.reduce(problem, rtol=1e-8)
    points = problem.parameters.sample(10 if quick else 1000)
    analysis = rb.error_analysis(problem, model, points, sizes=range(1, model.size + 1))

    v, u = given["a"].arguments()
    (k,), error = given["a"].constants(), fem.Function(u.ufl_function_space())
    energy, errors = fem.form(ufl.replace(given["a"], {u: error, v: error})), []
    for point in points:
        k.value = point[0]
        reduced = problem.reconstruct(model, point, size=4)
        error.x.array[:] = problem.solve(point).x.array - reduced.x.array
        errors.append(abs(comm.allreduce(fem.assemble_scalar(energy))) ** 0.5)
    bounds = model.evaluate(points, size=4).error_bound * model.stability.lower(points) ** 0.5
    if comm.rank == 0:
        print(analysis)
        effectivity = np.mean(bounds / errors)
        print(f"Mean energy effectivity with 4 vectors: {effectivity:.2f} (published: 1.68)")


if __name__ == "__main__":
    main()
