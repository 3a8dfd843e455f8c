# %% [markdown]
# # An elastic block of nine materials
#
# The unit square is clamped on the left and cut into 3 × 3 blocks, in plane strain:
#
# $$\nabla\cdot\sigma = 0, \qquad
# \sigma = E\,(\lambda\,\mathrm{tr}\,\varepsilon\,I + 2\mu\,\varepsilon),
# \qquad \lambda = \frac{\nu}{(1+\nu)(1-2\nu)}, \quad \mu = \frac{1}{2(1+\nu)}, \quad \nu = 0.3.$$
#
# Young's modulus is 10 in the last block and 1 to 100 times that in the others. Each third of the
# right side carries its own horizontal traction $t_i \in [-1, 1]$, and the output is the work
# $s = \int t\,u_1$. This is example 2 of Hesthaven, Rozza and Stamm, "Certified Reduced Basis
# Methods for Parametrized Partial Differential Equations".

# %%
import warnings

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh

import rbfenicsx as rb


def by_thirds(coordinate, values):
    return ufl.conditional(
        coordinate < 1 / 3, values[0], ufl.conditional(coordinate < 2 / 3, *values[1:])
    )


def forms(comm=MPI.COMM_WORLD, n=45):
    domain = mesh.create_unit_square(comm, n, n)
    V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    ratios = rb.Parameter(domain, "ratios", (1, 100), shape=(8,))
    tractions = rb.Parameter(domain, "tractions", (-1, 1), shape=(3,))

    blocks = [*ratios, 1]
    young = 10 * by_thirds(x[1], [by_thirds(x[0], blocks[i : i + 3]) for i in (0, 3, 6)])
    traction = ufl.conditional(x[0] > 1 - 1e-9, by_thirds(x[1], [*tractions]), 0)
    nu, strain = 0.3, ufl.sym(ufl.grad(u))
    stress = (nu / (1 - 2 * nu) * ufl.tr(strain) * ufl.Identity(2) + strain) / (1 + nu)
    energy = ufl.inner(stress, ufl.sym(ufl.grad(v)))
    clamped = fem.locate_dofs_geometrical(V, lambda p: np.isclose(p[0], 0))
    return {
        "a": young * energy * ufl.dx,
        "L": ufl.inner(traction, v[0]) * ufl.ds,
        "bcs": [fem.dirichletbc(np.zeros(2, default_scalar_type), clamped, V)],
        "outputs": {"s": traction * u[0] * ufl.ds},
    }


def build(comm=MPI.COMM_WORLD, n=45):
    return rb.Problem(**forms(comm, n))


# %% [markdown]
# With eleven parameters we fix the size, not the tolerance. The output is compliant, so the root
# of its effectivity is the effectivity in the energy norm.


# %%
def main(quick=False):
    problem = build(n=6 if quick else 45)
    with warnings.catch_warnings(action="ignore", category=rb.AccuracyWarning):
        model = rb.reduce(problem, max_size=53, training=100 if quick else 7500)
    sizes = [5, 10, 20, 35, model.size]
    analysis = rb.error_analysis(problem, model, 10 if quick else 1000, sizes=sizes)
    if MPI.COMM_WORLD.rank == 0:
        print(f"{problem}\n{analysis}")
        energy = np.sqrt(analysis.output_bounds["s"] / analysis.output_errors["s"])
        print(f"Mean energy effectivity with 20 vectors: {energy[2].mean():.2f} (published: 1.33)")


if __name__ == "__main__":
    main()
