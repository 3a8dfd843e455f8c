# %% [markdown]
# # A thermal fin of uncertain materials
#
# A post $[-\frac12, \frac12] \times [0, 3]$ carries three pairs of subfins, 1.5 long and 0.25
# thick, whose tops are at the heights 1, 2 and 3. A flux $g$ enters at the root, the tips of the
# subfins are held at zero, and the rest is insulated:
#
# $$-\nabla\cdot(\kappa\nabla u) = 0, \qquad \kappa\,\partial_n u = g \text{ at the root},
# \qquad u = 0 \text{ at the tips}.$$
#
# The post and each subfin have a conductivity of their own. Those seven and $g$ are uniform in
# $[0.01, 4]$. The output is the mean temperature. The problem follows section 4.1 of Vidal-Codina,
# *A Reduced-Basis Method for Input-Output Uncertainty Propagation in Stochastic PDEs*.

# %%
from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import rbfenicsx as rb

AREA = 3 + 6 * 1.5 * 0.25


def build(comm=MPI.COMM_WORLD, n=3, degree=3):
    """The fin, with n layers of triangles across a subfin."""
    box = mesh.create_rectangle(comm, [[-2, 0], [2, 3]], [16 * n, 12 * n])

    def part(p):
        """0 in the post, 1 to 6 in the subfins, and -1 between them."""
        subfin = np.where(p[1] % 1 > 0.75, 1 + 2 * np.floor(p[1]) + (p[0] > 0), -1)
        return np.where(abs(p[0]) < 0.5, 0, subfin)

    cells = np.arange(box.topology.index_map(2).size_local, dtype=np.int32)
    solid = cells[part(mesh.compute_midpoints(box, 2, cells).T) >= 0]
    domain = mesh.create_submesh(box, 2, solid)[0]
    k, g = rb.Parameter(domain, "k", (0.01, 4), shape=7), rb.Parameter(domain, "g", (0.01, 4))
    constants, kappa = fem.functionspace(domain, ("DG", 0)), 0
    for i in range(7):
        indicator = fem.Function(constants)
        indicator.interpolate(lambda p, i=i: part(p) == i)
        kappa += k[i] * indicator
    return rb.hdg(
        domain,
        degree,
        diffusion=kappa,
        neumann={lambda p: np.isclose(p[1], 0): g},
        dirichlet={lambda p: np.isclose(abs(p[0]), 2): 0},
        outputs={"s": lambda u: u / AREA * ufl.dx},
        stabilisation=1,
    )


# %% [markdown]
# Each term of the operator is semidefinite, so min-theta certifies the model. With a dual basis
# the output's bound is a product of two residuals, and each basis can be about half as large.
# Training runs over the 3,937 points of a sparse grid, which reach the ends of every range.


# %%
def train(problem, dual, level=4, tolerance=1e-5, comm=None):
    grid, _ = rb.uq.sparse_grid(problem.parameters, level)
    return rb.reduce(
        problem, output_rtol=tolerance, training=grid, stability="min-theta", dual=dual, comm=comm
    )


# %% [markdown]
# The output grows as $1/\kappa$ towards the lower end of the post's range. That gives it a long
# tail, which sampling resolves and polynomials do not.


# %%
def main(quick=False):
    comm, samples = MPI.COMM_WORLD, 2**10 if quick else 2**17
    problem = build(MPI.COMM_SELF, *((1, 1) if quick else ()))
    model = train(problem, True, *((1, 1e-2) if quick else ()), comm=comm)
    results = {
        "Monte Carlo": rb.uq.monte_carlo(model, "s", samples=samples, comm=comm),
        "Sobol": rb.uq.monte_carlo(model, "s", samples=samples, method="sobol", comm=comm),
        "collocation": rb.uq.collocation(model, "s", level=1 if quick else 4, comm=comm),
    }
    if comm.rank > 0:
        return
    print(f"{model}\n{results['Sobol']}\nThe first four raw moments:")
    for name, result in results.items():
        pairs = zip(result.moments, result.moment_errors, strict=True)
        print(f"{name:>12}", *(f"{value:10.4g} ± {error:<8.2g}" for value, error in pairs))
    results["Sobol"].plot().savefig("fin.png", dpi=110)


if __name__ == "__main__":
    main()
