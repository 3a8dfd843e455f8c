"""The rod of ten random conductivities, whose output and statistics have closed forms."""

from functools import cache

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from problems import COMPLEX, WORLD, fixed, left

import rbfenicsx as rb

# The integral of u is the sum of SHARES / conductivities.
SHARES = -np.diff(np.linspace(1, 0, 11) ** 3) / 3
MEAN = np.log(10) / 0.9 * SHARES.sum()
VARIANCE = (10 - (np.log(10) / 0.9) ** 2) * SHARES @ SHARES
OFFSET = 1e7
PHASE = 3 + 4j if COMPLEX else -5


def exact(points):
    return (SHARES / points).sum(axis=1)


def rod(comm=WORLD, law=(0.1, 1)):
    """Beside s itself, the outputs are PHASE × s, s - MEAN, s + OFFSET and the constant 1/2."""
    domain = mesh.create_unit_interval(comm, 10)
    V = fem.functionspace(domain, ("Lagrange", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    k = rb.Parameter(domain, "k", law, shape=(10,))
    cells = [fem.Function(fem.functionspace(domain, ("DG", 0))) for _ in range(10)]
    for q, cell in enumerate(cells):
        cell.interpolate(lambda y, q=q: 1.0 * (np.floor(10 * y[0]) == q))
    conductivity = sum(k[q] * cell for q, cell in enumerate(cells))
    # The flux is 1 - x whatever the conductivities.
    half = conductivity * u.dx(0)
    outputs = {
        "s": u,
        "turned": PHASE * u,
        "centred": u - 2 * MEAN * half,
        "shifted": u + 2 * OFFSET * half,
        "constant": half,
    }
    return rb.Problem(
        conductivity * ufl.inner(u.dx(0), v.dx(0)) * ufl.dx,
        ufl.inner(1, v) * ufl.dx,
        bcs=[fixed(V, left)],
        outputs={name: integrand * ufl.dx for name, integrand in outputs.items()},
    )


@cache
def _trained(whole):
    problem = rod(MPI.COMM_SELF if whole else WORLD)
    return problem, rb.reduce(problem, rtol=1e-9, training=200, dual=False, progress=False)


def split_rod():
    """The problem on a mesh split over all ranks, and its exact model of size 10."""
    return _trained(WORLD.size == 1)


def whole_rod():
    """The same, with a whole mesh on each rank."""
    return _trained(True)
