# %% [markdown]
# # HSFEM: twelve parameters of equal weight
#
# On the unit square, with $u = 0$ on the boundary,
#
# $$-\nabla\cdot(a\nabla u) = f, \qquad
# \log a = \frac14 \sum_{m=1}^{12} \omega_m \big(\sin m\pi x + \cos (13 - m)\pi y\big),$$
#
# where the $\omega_m$ are uniform in $[-1/2, 1/2]$. None of them can be dropped, yet each patch
# needs far fewer functions of $\omega$ than the sparse grid has points.
#
# This is example 5.2 of Hou, Liu and Zhang, "A model reduction method for elliptic PDEs with random
# input using the heterogeneous stochastic FEM framework", with their threshold. Their mesh has
# $h = 1/64$. Ours has $h = 1/32$ to be quick; pass `--full` for theirs. The comparison with
# collocation is that of hsfem_1.py.

# %%
import sys

from mpi4py import MPI

import ufl
from dolfinx import mesh
from hsfem_1 import diffusion, log_coefficient, study

import rbfenicsx as rb

LEVEL, THRESHOLDS = 3, (1e-2, 2.5e-3)
# Points, forcings, local size and E_k.
PUBLISHED = (2096, 9, 36, 6.697e-2)


def build(comm=MPI.COMM_WORLD, n=32):
    domain = mesh.create_unit_square(comm, n, n)
    omega = rb.Parameter(domain, "omega", (-0.5, 0.5), shape=(12,))
    return diffusion(domain, ufl.exp(log_coefficient(domain, omega)))


# %%
def main(quick=False, full=False):
    problem, L = build(n=8 if quick else 64 if full else 32)
    study("hsfem_2", problem, L, LEVEL, THRESHOLDS, PUBLISHED, quick)


if __name__ == "__main__":
    main(full="--full" in sys.argv)
