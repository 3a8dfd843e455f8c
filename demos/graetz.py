# %% [markdown]
# # The Graetz problem in a channel of variable length
#
# A fluid enters the channel $(0, 1 + \ell) \times (0, 1)$ at temperature 0. The walls are at 0 for
# $x < 1$ and at 1 beyond, over a length $\ell \in [0.1, 10]$. With a Péclet number
# $\mathrm{Pe} \in [0.01, 10]$,
#
# $$\frac{1}{\mathrm{Pe}} \int_{\Omega(\ell)} \nabla u \cdot \nabla v
# + \int_{\Omega(\ell)} y (1 - y) \, \partial_x u \, v = 0, \qquad s = \int_\text{outlet} u.$$
#
# The operator is not symmetric and the output is not the load, so the output gets a dual basis.
# The map is one UFL vector, which stretches the mesh of $\ell = 1$ beyond $x = 1$.
#
# This is example 6 of Hesthaven, Rozza and Stamm, "Certified Reduced Basis Methods for Parametrized
# Partial Differential Equations". Their pulled-back forms disagree on Pe against 1/Pe; here they
# follow from the form above.

# %%
from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh

import rbfenicsx as rb


def forms(comm=MPI.COMM_WORLD, n=32):
    domain = mesh.create_rectangle(comm, [[0, 0], [2, 1]], [2 * n, n])
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, (x, y) = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    length, peclet = (
        rb.Parameter(domain, "length", (0.1, 10)),
        rb.Parameter(domain, "Pe", (0.01, 10)),
    )

    def wall(p):
        return np.isclose(p[1], 0) | np.isclose(p[1], 1)

    cold = fem.locate_dofs_geometrical(V, lambda p: wall(p) | np.isclose(p[0], 0))
    hot = fem.locate_dofs_geometrical(V, lambda p: wall(p) & (p[0] > 1 - 1e-9))
    outlet = mesh.locate_entities_boundary(domain, 1, lambda p: np.isclose(p[0], 2))
    ds = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 1, outlet, 1))
    conduction = ufl.inner(ufl.grad(u), ufl.grad(v)) / peclet
    return {
        "a": (conduction + ufl.inner(y * (1 - y) * u.dx(0), v)) * ufl.dx,
        "L": 0,
        "bcs": [
            fem.dirichletbc(default_scalar_type(0), cold, V),
            fem.dirichletbc(default_scalar_type(1), hot, V),
        ],
        "outputs": {"s": u * ds(1)},
        "geometry": (ufl.conditional(x < 1, x, 1 + length * (x - 1)), y),
    }


def build(comm=MPI.COMM_WORLD, n=32):
    return rb.Problem(**forms(comm, n))


# %% [markdown]
# `error_bound` is $\|r\|_{X'} / \alpha_\text{LB}$, in the norm of the inner product. The published
# figures are for the energy norm $a(e, e; \mu)^{1/2}$, whose bound is $\sqrt{\alpha_\text{LB}}$
# times that. Plain DOLFINx gives the energy of the true error, on the moved mesh.


# %%
def energy_effectivities(a, problem, model, points, size):
    V = a.arguments()[0].ufl_function_space()
    error, nodes = fem.Function(V), V.mesh.geometry.x
    energy, unmoved = fem.form(ufl.action(ufl.action(a, error), error)), nodes.copy()
    errors = []
    for point in points:
        reduced = problem.reconstruct(model, point, size=size)
        error.x.array[:] = problem.solve(point).x.array - reduced.x.array
        for parameter in a.constants():
            parameter.value = point[problem.parameters.names.index(parameter.name)]
        nodes[:] = problem.physical(error, point).function_space.mesh.geometry.x
        errors.append(np.sqrt(V.mesh.comm.allreduce(fem.assemble_scalar(energy)).real))
        nodes[:] = unmoved
    bounds = model.evaluate(points, size=size).error_bound * np.sqrt(model.stability.lower(points))
    return bounds / errors


def study(given, published, count, **options):
    """Reduce, and print the effectivities beside the published ones."""
    say = print if MPI.COMM_WORLD.rank == 0 else lambda *_: None
    problem = rb.Problem(**given)
    model = rb.reduce(problem, **options)
    say(f"{problem}\n{model}\n")

    points, size = problem.parameters.sample(count), min(model.size, 20)
    analysis = rb.error_analysis(problem, model, points, sizes=[*range(5, size, 5), size])
    energy = energy_effectivities(given["a"], problem, model, points, size).mean()
    output = analysis.output_bounds["s"][-1] / analysis.output_errors["s"][-1]
    say(f"{analysis}\n\nMean effectivities with {size} vectors (published with 20)")
    say(f"  energy norm {energy:.2f} ({published[0]}), output {output.mean():.2f} ({published[1]})")
    # The output's error passes through zero, and a few points near there rule the mean.
    say(f"Median for the output: {np.median(output):.2f}")


def main(quick=False):
    options = {"rtol": 0.1, "training": 30} if quick else {"rtol": 1e-4}
    study(forms(n=4 if quick else 32), ("3.60", "15.43"), 5 if quick else 200, **options)


if __name__ == "__main__":
    main()
