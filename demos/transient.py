# %% [markdown]
# # Heating a thermal block
#
# The unit square is cut into $3 \times 3$ blocks. Eight have conductivities in $[0.1, 10]$, and the
# one at the top right has 1. From $u = 0$, and up to $t = 3$,
#
# $$\partial_t u = \nabla\cdot(\kappa\nabla u), \qquad u = 0 \text{ on top}, \qquad
# \kappa\,\partial_n u = q \text{ on the base}, \qquad \partial_n u = 0 \text{ on the sides},$$
#
# with $q \in [-1, 1]$ and 60 steps of implicit Euler. The output is $s(t) = \int_\text{base} u$.
# This is example 3 of Hesthaven, Rozza and Stamm, "Certified Reduced Basis Methods for Parametrized
# Partial Differential Equations".

# %%
import warnings

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh

import rbfenicsx as rb

PUBLISHED = {5: 7.51, 10: 7.69, 15: 6.79, 20: 9.53}


def forms(comm=MPI.COMM_WORLD, n=48):
    """`n` is a multiple of 3."""
    domain = mesh.create_unit_square(comm, n, n)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    k, q = rb.Parameter(domain, "k", (0.1, 10), shape=8), rb.Parameter(domain, "q", (-1, 1))
    kappa = 0
    for i in range(9):
        block = fem.Function(fem.functionspace(domain, ("DG", 0)))
        block.interpolate(lambda p, i=i: 1.0 * (np.floor(3 * p[0]) + 3 * np.floor(3 * p[1]) == i))
        kappa += (k[i] if i < 8 else 1) * block
    base = ufl.conditional(x[1] < 1e-9, 1, 0)
    top = fem.locate_dofs_geometrical(V, lambda p: np.isclose(p[1], 1))
    stiffness = ufl.inner(ufl.grad(u), ufl.grad(v))
    return {
        "m": ufl.inner(u, v) * ufl.dx,
        "a": kappa * stiffness * ufl.dx,
        "L": ufl.inner(q * base, v) * ufl.ds,
        "times": np.linspace(0, 3, 61),
        "bcs": [fem.dirichletbc(default_scalar_type(0), top, V)],
        "outputs": {"s": base * u * ufl.ds},
        "inner_product": stiffness * ufl.dx,
    }


def build(comm=MPI.COMM_WORLD, n=48):
    return rb.TimeProblem(**forms(comm, n))


# %% [markdown]
# POD-greedy solves at the parameter with the worst bound, and adds the strongest mode that the
# basis lacks of that trajectory. The bound holds for $\|\nabla(u - u_N)\|$ at each time. The
# published effectivities are in the energy norm, where the same estimate is $\sqrt\alpha$ times
# that bound. They are compared here at the last time.


# %%
def energy_effectivities(problem, a, model, points, sizes):
    """The bound over the error in the energy norm, by point and size."""
    (k,) = a.constants()
    error = fem.Function(a.arguments()[0].ufl_function_space())
    energy, found = fem.form(ufl.action(ufl.action(a, error), error)), []
    for point in points:
        k.value, truth = point[:8], problem.solve(point)[-1]
        for size in sizes:
            reduced = problem.reconstruct(model, point, size=size)[-1]
            error.x.array[:] = truth.x.array - reduced.x.array
            square = MPI.COMM_WORLD.allreduce(fem.assemble_scalar(energy).real)
            bound = model.evaluate(point, size=size).error_bound[-1]
            found.append(bound * np.sqrt(model.stability.lower(point) / square))
    return np.reshape(found, (len(points), len(sizes)))


def main(quick=False):
    given = forms(n=6 if quick else 48)
    problem = rb.TimeProblem(**given)
    with warnings.catch_warnings():
        # The size is the goal here, not a tolerance.
        warnings.simplefilter("ignore", rb.AccuracyWarning)
        model = rb.reduce(problem, max_size=20 if quick else 60, training=20 if quick else 1000)
    sizes = [size for size in (*PUBLISHED, 40, 60) if size <= model.size]
    analysis = rb.error_analysis(problem, model, 3 if quick else 100, sizes=sizes)
    points = problem.parameters.sample(2 if quick else 100)
    energy = energy_effectivities(problem, given["a"], model, points, PUBLISHED).mean(axis=0)
    mu = {"k": [0.3, 8, 1, 5, 0.5, 2, 9, 4], "q": 1.0}
    truth = problem.evaluate(mu).outputs["s"].real
    if MPI.COMM_WORLD.rank > 0:
        return
    print(analysis)
    for (size, published), ours in zip(PUBLISHED.items(), energy, strict=True):
        print(f"Mean energy effectivity with {size:2} vectors: {ours:5.2f}, published {published}")

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    left.plot(problem.times, truth, "k", label="truth")
    for i, size in enumerate(sorted({5, 20, model.size})):
        result = model.evaluate(mu, size=size)
        s, bound = result.outputs["s"].real, result.output_bounds["s"]
        left.plot(problem.times, s, f"C{i}:", label=f"{size} vectors")
        right.semilogy(problem.times[1:], abs(s - truth)[1:], f"C{i}")
        right.semilogy(problem.times[1:], bound[1:], f"C{i}--")
    left.set(xlabel="time", title="mean temperature of the base")
    right.set(xlabel="time", title="its error (solid) and bound (dashed)")
    left.legend(frameon=False)
    figure.savefig("transient.png", dpi=120)
    plt.close(figure)


if __name__ == "__main__":
    main()
