# %% [markdown]
# # Ground water in four layers
#
# The head $h$ in a section of 25 km × 695 m satisfies $\nabla\cdot(k\nabla h) = 0$. From the
# bottom up the layers are Dogger, clay, limestone and marl, each with a log-uniform conductivity.
# The head is given on the top, where it is linear, and at both ends of the Dogger and of the
# limestone. It is 289 m at the right end of the Dogger, and five uniform differences fix the rest.
#
# Write $h = g + u$, where $g$ interpolates those heads linearly, so that $u$ is zero where the head
# is given. PGD finds $u \approx \sum_i u_i(x)\lambda_i(\mu)$ with the $\lambda_i$ in the chaos of
# degree 3 in the nine parameters: 220 polynomials, and 3.3 million unknowns for full Galerkin.

# %%
from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from scipy import stats

import rbfenicsx as rb

LENGTH = 25_000.0


def interfaces(s):
    """The heights that bound the layers, at the fraction s of the length."""
    return [0 * s, 200 + 0 * s, 295 + 55 * s, 595 + 0 * s, 695 + 0 * s]


def build(comm=MPI.COMM_WORLD, n=15):
    """On 16 n × 4 n × 2 triangles, with n rows in each layer."""
    domain = mesh.create_rectangle(comm, [(0, 0), (LENGTH, 4)], (16 * n, 4 * n))
    cells = np.arange(domain.topology.index_map(2).size_local, dtype=np.int32)
    layers = mesh.compute_midpoints(domain, 2, cells)[:, 1].astype(np.int32)
    dx = ufl.Measure("dx", domain, subdomain_data=mesh.meshtags(domain, 2, cells, layers))
    V = fem.functionspace(domain, ("Lagrange", 1))
    along, level, _ = V.tabulate_dof_coordinates().T
    s = along / LENGTH
    in_aquifer = (level < 1 + 1e-9) | (abs(level - 2.5) < 0.5 + 1e-9)
    given = np.isclose(level, 4) | (np.isclose(s * (1 - s), 0) & in_aquifer)
    nodes = domain.geometry.x
    hats = np.maximum(1 - abs(nodes[:, 1] - np.arange(5)[:, None]), 0)
    nodes[:, 1] = (hats * interfaces(nodes[:, 0] / LENGTH)).sum(axis=0)

    law = stats.loguniform([5, 3e-7, 1.2, 1e-5], [125, 3e-5, 30, 1e-4])
    k = rb.Parameter(domain, "k", law, shape=(4,))
    dh = rb.Parameter(domain, "dh", ([-5, 16, -120, 41, -180], [-1, 26, -100, 61, -140]), (5,))
    dogger, limestone, top = (
        np.interp(level, range(5), weights)
        for weights in ([1, 1, 0, 0, 0], [0, 0, 1, 1, 0], [0, 0, 0, 0, 1])
    )
    # g - 289 for a unit of each difference: along the Dogger, up to and along the limestone, and
    # up to and along the top.
    shapes = [fem.Function(V) for _ in range(5)]
    values = [dogger * (1 - s), limestone, limestone * (1 - s), top, top * (1 - s)]
    for shape, each in zip(shapes, values, strict=True):
        shape.x.array[:] = each
    g = sum(dh[j] * shape for j, shape in enumerate(shapes))

    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = sum(k[i] * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx(i) for i in range(4))
    L = sum(-k[i] * ufl.inner(ufl.grad(g), ufl.grad(v)) * dx(i) for i in range(4))
    bc = fem.dirichletbc(default_scalar_type(0), np.flatnonzero(given).astype(np.int32), V)
    return rb.Problem(a, L, bcs=[bc], outputs={"clay": u / (122.5 * LENGTH) * dx(1)})


# %% [markdown]
# The three algorithms differ in how many solves on the mesh they spend on a mode. The output is
# the average of $u$ over the clay.


# %%
def main(quick=False):
    say = print if MPI.COMM_WORLD.rank == 0 else lambda *_: None
    problem = build(n=1 if quick else 15)
    degree, rtol = (1, 1e-2) if quick else (3, 1e-3)
    say(problem)
    for method in ("power", "power-update", "arnoldi"):
        expansion = rb.spectral.pgd(problem, degree=degree, rtol=rtol, method=method)
        say(expansion)
    say(expansion.statistics("clay"))
    say(expansion.sobol("clay"))


if __name__ == "__main__":
    main()
