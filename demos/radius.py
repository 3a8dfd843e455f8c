# %% [markdown]
# # An inclusion of uncertain radius
#
# The plate of `inclusion.py`, where now the disk has the radius $r \in [0.3, 0.7]$. A conductivity
# with a moving jump cannot be interpolated well. So the mesh keeps a disk of radius $r_0 = 1/2$,
# and the map
#
# $$T(x) = \bigl(|x| + (r - r_0)\,h(|x|)\bigr)\,\frac{x}{|x|}$$
#
# moves it, where the hat function $h$ is 1 at $r_0$ and 0 outside $[0.1, 0.9]$. On the mesh the
# conductivity is then multiplied by the tensor
#
# $$G = \det(\nabla T)\,\nabla T^{-1}\nabla T^{-\top},$$
#
# which is smooth in $r$ but not affine. `rb.reduce` interpolates it. The problem is from section
# 5.3.2 of Hesthaven, Rozza and Stamm, "Certified Reduced Basis Methods for Parametrized Partial
# Differential Equations". Their map scales $x$ by a piecewise linear function instead.

# %%
from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from inclusion import plate
from matplotlib import pyplot

import rbfenicsx as rb


def build(comm=MPI.COMM_WORLD, n=32):
    domain = plate(comm, n)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    k, q = rb.Parameter(domain, "k", (0.1, 10)), rb.Parameter(domain, "q", (-1, 1))
    r = rb.Parameter(domain, "r", (0.3, 0.7))

    def outwards(p):
        distance = np.maximum(np.hypot(p[0], p[1]), 0.1)
        return np.interp(distance, [0.1, 0.5, 0.9], [0, 1, 0]) * p[:2] / distance

    # Functions move with the mesh, so `disk` marks the inclusion at every radius.
    shift = fem.Function(fem.functionspace(domain, ("Lagrange", 1, (2,))), name="shift")
    disk = fem.Function(fem.functionspace(domain, ("DG", 0)), name="disk")
    shift.interpolate(outwards)
    disk.interpolate(lambda p: np.hypot(p[0], p[1]) < 0.5)
    base = ufl.conditional(ufl.real(x[1]) < -1 + 1e-9, 1, 0)
    top = fem.locate_dofs_geometrical(V, lambda p: np.isclose(p[1], 1))
    stiffness = ufl.inner(ufl.grad(u), ufl.grad(v))
    return rb.Problem(
        (k * disk + 1 - disk) * stiffness * ufl.dx(degree=1),
        ufl.inner(q * base, v) * ufl.ds,
        bcs=[fem.dirichletbc(default_scalar_type(0), top, V)],
        outputs={"s": q * base * u * ufl.ds},
        inner_product=stiffness * ufl.dx,
        geometry=x + (r - 0.5) * shift,
    )


# %% [markdown]
# The error of the interpolation falls exponentially with its terms. The bounds include an estimate
# of it, and so they are not certified.


# %%
def main(quick=False):
    problem = build(n=8 if quick else 32)
    model = rb.reduce(problem, rtol=1e-2 if quick else 1e-5, training=50 if quick else 1000)
    analysis = rb.error_analysis(problem, model, 5 if quick else 100)
    mu = {"k": 10, "q": 1, "r": 0.68}
    field = problem.physical(problem.reconstruct(model, mu), mu)
    V = field.function_space
    piece = V.tabulate_dof_coordinates()[:, :2], V.dofmap.list, field.x.array.real
    if (pieces := MPI.COMM_WORLD.gather(piece)) is None:
        return
    errors = model.interpolation["a"].errors
    print(model, analysis, "Interpolation error by terms:", sep="\n")
    print(*(f"  {m}: {errors[m]:.1e}" for m in range(0, len(errors), 5)))

    figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 4), layout="constrained")
    left.semilogy(errors, "o-", markersize=4)
    left.set(xlabel="terms", ylabel="relative error", title="interpolation of the conductivity")
    levels = np.linspace(0, max(values.max() for *_, values in pieces), 21)
    for points, cells, values in pieces:
        shades = right.tricontourf(*points.T, cells, values, levels)
        right.triplot(*points.T, cells, color="white", linewidth=0.15)
    right.set(aspect="equal", title="reduced solution, r = 0.68, k = 10")
    figure.colorbar(shades, format="%.1f")
    figure.savefig("radius.png", dpi=120)


if __name__ == "__main__":
    main()
