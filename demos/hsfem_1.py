# %% [markdown]
# # HSFEM: a lognormal coefficient, and any forcing
#
# On the unit square, with $u = 0$ on the boundary,
#
# $$-\nabla\cdot(a\nabla u) = f, \qquad
# \log a = \frac14 \sum_{m=1}^4 \omega_m \big(\sin m\pi x + \cos (5 - m)\pi y\big),$$
#
# where the $\omega_m$ are standard normal. Near any one point, the solutions for all $f$ depend on
# $\omega$ through a few functions $\xi_j(\omega)$. HSFEM finds them on $7 \times 7$ overlapping
# patches and factors one Galerkin system; each new $f$ is then one solve. We compare with
# collocation at the same points for $f = -1 + x - 2y$, by
#
# $$E_k = \|u_h - u\|_{L^2(D\times\Omega)} \,/\, \|u - E u\|_{L^2(D\times\Omega)}.$$
#
# This is example 5.1 of Hou, Liu and Zhang, "A model reduction method for elliptic PDEs with random
# input using the heterogeneous stochastic FEM framework", with their threshold. Their mesh has
# $h = 1/64$. Ours has $h = 1/32$ to be quick; pass `--full` for theirs.

# %%
import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from matplotlib import pyplot
from scipy import stats

import rbfenicsx as rb

LEVEL, THRESHOLDS = 5, (2e-2, 5e-3)
HEADER = ("threshold", "points", "forcings", "local size", "E_k", "E_k, absolute")
# Points, forcings, local size and E_k.
PUBLISHED = (1305, 6, 18, 3.667e-2)


def at_midpoints(domain, count, function):
    """`count` functions of (x, y), constant in each cell, so that assembly takes no sines."""
    values = fem.Function(fem.functionspace(domain, ("DG", 0, (count,))))
    values.interpolate(lambda p: np.array(function(p[0], p[1])))
    return values


def diffusion(domain, a):
    """The problem with the coefficient `a`, and its load."""
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    domain.topology.create_connectivity(1, 2)
    rim = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))
    L = ufl.inner(-1 + x[0] - 2 * x[1], v) * ufl.dx
    problem = rb.Problem(
        a * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=0),
        L,
        bcs=[fem.dirichletbc(default_scalar_type(0), rim, V)],
        outputs={"integral": u * ufl.dx},
    )
    return problem, L


def log_coefficient(domain, omega):
    count = omega.ufl_shape[0]
    m = np.arange(1, count + 1)[:, None]
    modes = at_midpoints(
        domain, count, lambda x, y: np.sin(m * np.pi * x) + np.cos((count + 1 - m) * np.pi * y)
    )
    return ufl.dot(omega, modes) / 4


def build(comm=MPI.COMM_WORLD, n=32):
    domain = mesh.create_unit_square(comm, n, n)
    omega = rb.Parameter(domain, "omega", stats.norm(), shape=(4,))
    return diffusion(domain, ufl.exp(log_coefficient(domain, omega)))


# %% [markdown]
# Collocation solves at every point. On this uniform mesh, sums over the nodes stand for integrals.
# A sparse grid has negative weights, with which a sum of squared errors is no norm; so $E_k$ is
# given with the weights as they are, and with their absolute values.


# %%
def compare(space, expansion, truth):
    """Both values of E_k, and the errors of the mean and of the deviation as Functions."""
    mean, std = expansion.mean(), expansion.std()
    V = mean.function_space
    ours = np.array([expansion.field(point).x.array for point in space.points])
    exact = space.weights @ truth
    mean.x.array[:] -= exact
    std.x.array[:] -= np.sqrt(np.maximum(space.weights @ abs(truth - exact) ** 2, 0))

    owned, weights = V.dofmap.index_map.size_local, np.array([space.weights, abs(space.weights)])
    errors, variations = (
        V.mesh.comm.allreduce(weights @ (abs(each[:, :owned]) ** 2).sum(axis=1))
        for each in (truth - ours, truth - exact)
    )
    return np.sqrt(abs(errors / variations)), mean, std


# %% [markdown]
# The threshold is absolute, so its meaning depends on the strength of the random forcings. Ours are
# white noise of unit intensity. The published series (3.15), read literally, is up to four times
# as strong: it has the factor 2 for $\sqrt 2$ in each direction, and four modes for each node. So
# we run with the published threshold and with a quarter of it, and draw the second.


# %%
def study(name, problem, L, level, thresholds, published, quick):
    comm = MPI.COMM_WORLD
    say = print if comm.rank == 0 else lambda *_: None
    options = {"samples": 40, "divisions": 3} if quick else {"level": level}
    table, truth = [("published", thresholds[0], *published)], None
    for atol in thresholds:
        space = rb.spectral.hsfem(problem, atol=atol, rtol=0, **options)
        expansion = space.solve(L)
        say(f"{space}\n  built in {space.seconds:.1f} s\n")
        if truth is None:
            truth = np.array([problem.solve(point).x.array for point in space.points])
        relative, *errors = compare(space, expansion, truth)
        table.append(("here", atol, len(space.points), space.forcings, space.local_size, *relative))

    say(expansion.statistics("integral"), "\n")
    say(" " * 10 + "".join(f"{title:>15}" for title in HEADER))
    for label, *row in table:
        say(f"{label:10}" + "".join(f"{value:>15.4g}" for value in row))

    figure, axes = pyplot.subplots(1, 4, figsize=(17, 3.6), layout="constrained")
    titles = ["deviation", "error of the mean", "error of the deviation", "functions of each patch"]
    for axis, field in zip(axes, [expansion.std(), *errors], strict=False):
        rb.plot.field(field, axis=axis)
    image = axes[3].imshow(space.patch_sizes.T, origin="lower")
    figure.colorbar(image)
    for axis, title in zip(axes, titles, strict=True):
        axis.set_title(title)
    if comm.rank == 0:
        figure.savefig(f"{name}.png", dpi=90)
        say(f"Saved {name}.png")
    pyplot.close(figure)


def main(quick=False, full=False):
    problem, L = build(n=8 if quick else 64 if full else 32)
    study("hsfem_1", problem, L, LEVEL, THRESHOLDS, PUBLISHED, quick)


if __name__ == "__main__":
    main(full="--full" in sys.argv)
