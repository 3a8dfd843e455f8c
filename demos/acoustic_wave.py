# %% [markdown]
# # A wave in a random medium
#
# A source at (−3, −16) radiates through a layered random medium in $[-15, 15] \times [-20, 0]$:
#
# $$-\nabla\cdot(\kappa\nabla u) - 2u = 10\,g(x; (-3, -16)), \qquad
# g(x; c) = \frac{e^{-|x - c|^2 / 2\sigma^2}}{\sqrt{2\pi}\,\sigma}, \quad \sigma = 0.25.$$
#
# The top reflects, and the other sides absorb: $\kappa\,\partial_n u = i\sqrt2\,u$. With
# $t = (x_2 + 20)/20$ and 17 independent $y_j$, uniform in $[-\sqrt3, \sqrt3]$,
#
# $$\kappa = 1 + \frac{a_0}{\sqrt2}y_1
# + \sum_{n=1}^8 a_n (y_{2n}\sin n\pi t + y_{2n+1}\cos n\pi t),
# \qquad a_n = 0.1\,(\sqrt\pi/12)^{1/2} e^{-(n\pi/12)^2/8}.$$
#
# We want the mean and the variance of $s = \mathrm{Re}\int u\,g(x; (5, -7))$. The problem follows
# section 5.2 of Vidal-Codina, Nguyen, Giles and Peraire, *A model and variance reduction method for
# computing statistical outputs of stochastic elliptic partial differential equations*. This demo
# needs the complex build.

# %%
import warnings

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh

import rbfenicsx as rb

SOURCE, RECEIVER, SIGMA = (-3, -16), (5, -7), 0.25


def refined_mesh(comm, n):
    """3n × 2n squares, cut into triangles and refined twice around the source and the receiver."""
    domain = mesh.create_rectangle(comm, [[-15, -20], [15, 0]], [3 * n, 2 * n])
    for radius in (10 * SIGMA, 5 * SIGMA):
        domain.topology.create_entities(1)
        edges = np.arange(domain.topology.index_map(1).size_local, dtype=np.int32)
        domain.topology.create_connectivity(1, 2)
        middles = mesh.compute_midpoints(domain, 1, edges)[:, None, :2]
        distance = np.linalg.norm(middles - [SOURCE, RECEIVER], axis=2).min(axis=1)
        domain = mesh.refine(domain, edges[distance < radius])[0]
    return domain


def build(comm=MPI.COMM_WORLD, n=9, degree=4):
    if not np.issubdtype(default_scalar_type, np.complexfloating):
        raise SystemExit("This demo needs the complex build of DOLFINx.")
    domain = refined_mesh(comm, n)
    x = ufl.SpatialCoordinate(domain)
    y = rb.Parameter(domain, "y", (-np.sqrt(3), np.sqrt(3)), shape=17)
    a = 0.1 * np.sqrt(np.sqrt(np.pi) / 12) * np.exp(-((np.arange(9) * np.pi / 12) ** 2) / 8)
    kappa = 1 + a[0] / np.sqrt(2) * y[0]
    for j in range(1, 9):
        # With Constants in place of numbers, the modes share their compiled forms.
        amplitude, rate = (fem.Constant(domain, complex(c)) for c in (a[j], j * np.pi / 20))
        angle = rate * (x[1] + 20)
        kappa += amplitude * (y[2 * j - 1] * ufl.sin(angle) + y[2 * j] * ufl.cos(angle))

    def gaussian(centre):
        square = (x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2
        return ufl.exp(-square / (2 * SIGMA**2)) / (np.sqrt(2 * np.pi) * SIGMA)

    def open_sides(p):
        return np.isclose(abs(p[0]), 15) | np.isclose(p[1], -20)

    return rb.hdg(
        domain,
        degree,
        diffusion=kappa,
        reaction=-2,
        source=10 * gaussian(SOURCE),
        robin={open_sides: -1j * np.sqrt(2)},
        outputs={"s": lambda u: gaussian(RECEIVER) * u * ufl.dx},
        stabilisation=np.sqrt(2),
    )


# %% [markdown]
# Model and variance reduction needs no error bound, so none is trained. It needs a model whose
# output is close to the truth on average, which POD gives, and a dual basis squares the error.


# %%
def train(problem, size=40, snapshots=200, dual=True, comm=None):
    # The size is fixed beforehand, so stopping there is no cause for a warning.
    with warnings.catch_warnings(action="ignore", category=rb.AccuracyWarning):
        return rb.reduce(
            problem,
            method="pod",
            training=snapshots,
            max_size=size,
            stability=None,
            dual=dual,
            comm=comm,
        )


def draw(problem, y):
    """The real part of the wave, sampled on a lattice of points in each cell."""
    u = problem.solve({"y": y}).u
    domain = u.function_space.mesh
    cells = np.arange(domain.topology.index_map(2).size_local, dtype=np.int32)
    lattice = np.array([(i + 1 / 3, j + 1 / 3) for i in range(4) for j in range(4 - i)]) / 4
    both = ufl.as_vector([*ufl.SpatialCoordinate(domain), u])
    x0, x1, height = fem.Expression(both, lattice).eval(domain, cells).real.reshape(-1, 3).T
    figure, axis = plt.subplots(figsize=(7.5, 4.4), layout="constrained")
    levels = np.linspace(-1, 1, 41)
    image = axis.tricontourf(x0, x1, height, levels, cmap="RdBu_r", extend="both")
    axis.triplot(*domain.geometry.x[:, :2].T, domain.geometry.dofmaps[0], color="0.3", lw=0.15)
    axis.plot(*RECEIVER, "k+")
    axis.set(aspect="equal", title="Re u in one random medium; + is the receiver")
    figure.colorbar(image, ticks=[-1, 0, 1])
    return figure


# %% [markdown]
# To finish within a minute, this run takes degree 3, a smaller basis and a wider tolerance than
# benchmarks/acoustic_wave.py does. The references are E[s] = 0.02031 and V[s] = 0.01172.


# %%
def main(quick=False):
    comm = MPI.COMM_WORLD
    problem = build(MPI.COMM_SELF, *((1, 1) if quick else (9, 3)))
    model = train(problem, *((3, 4) if quick else (20, 60)), comm=comm)
    options = {"samples": [4, 100]} if quick else {"atol": 1e-3}
    result = rb.uq.mvr(problem, model, "s", comm=comm, **options)
    if comm.rank == 0:
        print(f"{problem}\n{result}")
        result.plot().savefig("acoustic_wave_levels.png", dpi=110)
        draw(problem, problem.parameters.sample(1)[0]).savefig("acoustic_wave.png", dpi=110)


if __name__ == "__main__":
    main()
