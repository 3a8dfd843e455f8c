"""The time that each method takes to find an output's mean to 0.1 % and its deviation to 1 %.

The problem is diffusion in the unit square with few, and with many, uncertain conductivities.
Sampling methods must also bring the mean's 95 % interval within the tolerance. The others raise
their level or degree until their true errors fit, and only that last run is timed. The times of MVR
and of Monte Carlo include training the model. Run it serially.
"""

import argparse
import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh

import rbfenicsx as rb

RTOL, STD_RTOL = 1e-3, 1e-2


def checkerboard(n, columns, rows, law):
    domain = mesh.create_unit_square(MPI.COMM_SELF, n, n)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    domain.topology.create_connectivity(1, 2)
    rim = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))
    k = rb.Parameter(domain, "k", law, shape=(columns * rows,))
    cells = fem.functionspace(domain, ("DG", 0))
    x, y, _ = cells.tabulate_dof_coordinates().T
    marks = [fem.Function(cells) for _ in range(columns * rows)]
    for i, mark in enumerate(marks):
        mark.x.array[:] = np.floor(columns * x) + columns * np.floor(rows * y) == i
    stiffness = ufl.inner(ufl.grad(u), ufl.grad(v))
    problem = rb.Problem(
        sum(k[i] * mark * stiffness * ufl.dx for i, mark in enumerate(marks)),
        ufl.inner(1, v) * ufl.dx,
        bcs=[fem.dirichletbc(default_scalar_type(0), rim, V)],
        outputs={"s": u * ufl.dx},
    )
    # The first solve analyses the matrix, which is no method's own work.
    problem.solve(problem.parameters.sample(1))
    return problem


def trained(problem, rtol):
    return rb.reduce(problem, rtol=rtol, training=300, progress=False)


def mvr(problem, atol):
    result = rb.uq.mvr(problem, trained(problem, 0.1), "s", atol=atol)
    return result, f"{result.samples[0]} truth samples, levels {result.levels}"


def monte_carlo(problem, atol):
    model, samples = trained(problem, 0.03), 10_000
    while (result := rb.uq.monte_carlo(model, "s", samples=samples)).mean_error > atol:
        samples *= 2
        if samples > 2e6:
            break
    return result, f"size {model.size}, {samples:,} samples"


def collocation(problem, level):
    result = rb.uq.collocation(problem, "s", level=level)
    return result, f"level {level}, {result.samples:,} solves"


def galerkin(problem, degree):
    expansion = rb.spectral.galerkin(problem, degree=degree, rtol=1e-2)
    return expansion.statistics("s"), f"degree {degree}, {expansion.size:,} polynomials"


def pgd(problem, degree):
    expansion = rb.spectral.pgd(problem, degree=degree, rtol=2e-2)
    return expansion.statistics("s"), f"degree {degree}, rank {expansion.rank}"


def timed(method, *arguments):
    started = time.perf_counter()
    result, setting = method(*arguments)
    return result, setting, time.perf_counter() - started


def compare(problem, patience):
    model = trained(problem, 1e-2)
    exact = rb.uq.monte_carlo(model, "s", samples=2**15, method="sobol")
    atol = RTOL * exact.mean
    print(f"\n{problem}\nreference mean {exact.mean:.7f} ± {exact.mean_error:.1e}")
    for method in (mvr, monte_carlo, collocation, galerkin, pgd):
        sampling = method in (mvr, monte_carlo)
        for effort in [atol] if sampling else range(1, 10):
            result, setting, seconds = timed(method, problem, effort)
            error = abs(result.mean - exact.mean)
            std_error = abs(result.std / exact.std - 1)
            met = (result.mean_error if sampling else error) <= atol and std_error <= STD_RTOL
            if met or seconds > patience:
                break
        print(
            f"{method.__name__:<12}{seconds:7.2f} s  mean {error / exact.mean:.1e}  reported "
            f"{result.mean_error / exact.mean:.1e}  std {std_error:.1e}  {setting}"
            f"{'' if met else '  NOT REACHED'}",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=60, help="along each side")
    parser.add_argument("--patience", type=float, default=3, help="seconds of a last attempt")
    options = parser.parse_args()
    for shape in [(2, 2), (4, 4)]:
        compare(checkerboard(options.cells, *shape, (0.2, 1)), options.patience)
