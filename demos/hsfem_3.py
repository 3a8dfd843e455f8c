# %% [markdown]
# # HSFEM: a coefficient that jumps
#
# On the unit square, $-\nabla\cdot(a\nabla u) = f$ with $u = 0$ on the boundary. The quarters
# $q = 0, 1, 2, 3$, row by row from the lower left, each have three parameters of their own,
# uniform in $[-1/2, 1/2]$:
#
# $$a = 1 + \exp\Big(q + 2\sum_{k=1}^3 \omega_{3q+k}
# \big(\sin 2k\pi x + \cos 2(4 - k)\pi y\big)\Big).$$
#
# Patches get the most functions where the quarters meet, and more in the lower left, where $a$ is
# least, than in the upper right. With that many, the sparse grid's weights are indefinite.
#
# This is example 5.3 of Hou, Liu and Zhang, "A model reduction method for elliptic PDEs with random
# input using the heterogeneous stochastic FEM framework", with their threshold. Their mesh has
# $h = 1/64$. Ours has $h = 1/24$ to be quick; pass `--full` for theirs. The comparison with
# collocation is that of hsfem_1.py.

# %%
import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh
from hsfem_1 import at_midpoints, diffusion, study

import rbfenicsx as rb

LEVEL, THRESHOLDS = 3, (4e-4,)
# Points, forcings, local size and E_k.
PUBLISHED = (2096, 18, 31, 6.717e-2)


def terms(x, y):
    """The quarter's number, and the factor of each parameter."""
    quarter, k = (x > 0.5) + 2.0 * (y > 0.5), np.arange(1, 4)[:, None]
    waves = 2 * (np.sin(2 * k * np.pi * x) + np.cos(2 * (4 - k) * np.pi * y))
    return np.vstack([quarter, *(waves * (quarter == q) for q in range(4))])


def build(comm=MPI.COMM_WORLD, n=24):
    domain = mesh.create_unit_square(comm, n, n)
    omega = rb.Parameter(domain, "omega", (-0.5, 0.5), shape=(12,))
    quarter, *factors = at_midpoints(domain, 13, terms)
    return diffusion(domain, 1 + ufl.exp(quarter + ufl.dot(omega, ufl.as_vector(factors))))


# %%
def main(quick=False, full=False):
    problem, L = build(n=8 if quick else 64 if full else 24)
    study("hsfem_3", problem, L, LEVEL, THRESHOLDS, PUBLISHED, quick)


if __name__ == "__main__":
    main(full="--full" in sys.argv)
