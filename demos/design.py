# %% [markdown]
# # Where to put the copper
#
# A chip heats one corner of a plate whose right side is cooled:
#
# $$-\nabla\cdot(\kappa\nabla u) = f, \qquad u = 0 \text{ at } x = 1.$$
#
# The plate has 3 × 2 patches with $\kappa_i \in [0.2, 5]$. We minimise the chip's mean temperature
# $s = \int_\text{chip} u / |\text{chip}|$ for a budget $\sum_i \kappa_i \le 9$. The optimiser sees
# only the reduced model and its exact gradient; the certificate then vouches for the design.

# %%
from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from scipy.optimize import LinearConstraint, minimize

import rbfenicsx as rb


def build(comm=MPI.COMM_WORLD, n=60):
    domain = mesh.create_unit_square(comm, n, n)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    k = rb.Parameter(domain, "kappa", (0.2, 5), shape=(2, 3))
    rows = [
        ufl.conditional(x[0] < 1 / 3, k[i, 0], ufl.conditional(x[0] < 2 / 3, k[i, 1], k[i, 2]))
        for i in (0, 1)
    ]
    chip = ufl.conditional(ufl.And(x[0] < 1 / 6, x[1] < 1 / 6), 36, 0)
    cooled = fem.locate_dofs_geometrical(V, lambda p: np.isclose(p[0], 1))
    return rb.Problem(
        ufl.conditional(x[1] < 0.5, *rows) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        ufl.inner(chip, v) * ufl.dx,
        bcs=[fem.dirichletbc(default_scalar_type(0), cooled, V)],
        outputs={"chip": chip * u * ufl.dx},
    )


# %%
def main(quick=False):
    problem = build(n=6 if quick else 60)
    model = rb.reduce(problem, output_rtol=1e-6)

    def objective(kappa):
        # The optimiser may step a rounding error outside the range.
        value = model.evaluate(kappa, bounds=False, extrapolate=True).outputs["chip"]
        return value.real, model.gradient(kappa, extrapolate=True)["chip"]["kappa"].real.ravel()

    even, budget = np.full(6, 1.5), LinearConstraint(np.ones(6), ub=9)
    best = minimize(objective, even, jac=True, bounds=[(0.2, 5)] * 6, constraints=budget, tol=1e-10)
    design = best.x.clip(0.2, 5)
    reduced, truth = model.evaluate(design), problem.evaluate(design)
    if MPI.COMM_WORLD.rank == 0:
        print(f"Even spread: {objective(even)[0]:.6f}. After {best.nfev} evaluations:")
        print(design.reshape(2, 3).round(3))
        print(f"model {reduced.outputs['chip'].real:.8f} ± {reduced.output_bounds['chip']:.1e}")
        print(f"truth {truth.outputs['chip'].real:.8f}")


if __name__ == "__main__":
    main()
