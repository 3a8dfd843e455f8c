# %% [markdown]
# # A heat sink with a fin of variable length
#
# A spreader $(-1, 1) \times (0, 2) \times (0, 1)$ of conductivity $k \in [1, 10]$ carries a plate
# fin $(-1/4, 1/4) \times (0, 2) \times (1, 1 + \ell)$ of conductivity 1, with $\ell \in [0.5, 10]$.
# Heat enters at the base, and leaves through the fin's vertical faces with a Biot number
# $\mathrm{Bi} \in [0.1, 1]$:
#
# $$k \int_\text{spreader} \nabla u \cdot \nabla v + \int_{\text{fin}(\ell)} \nabla u \cdot \nabla v
# + \mathrm{Bi} \int_{\text{sides}(\ell)} u v = \int_\text{base} v, \qquad s = \int_\text{base} u.$$
#
# The map is given by cell tag: it stretches the fin and leaves the rest. This is example 5 of
# Hesthaven, Rozza and Stamm, "Certified Reduced Basis Methods for Parametrized Partial Differential
# Equations", whose text gives no dimensions and no effectivities.

# %%
from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import rbfenicsx as rb

SPREADER, FIN = 1, 2
BASE, SIDES = 1, 2
# The fin's length in the mesh.
LENGTH = 4


def heat_sink(comm, n):
    """Cut out of a box. There are `n` cells across half the fin."""
    box = mesh.create_box(comm, [[-1, 0, 0], [1, 2, 1 + LENGTH]], [8 * n, 4 * n, 15 * n])
    cells = mesh.locate_entities(box, 3, lambda p: np.isfinite(p[0]))
    x, _, z = mesh.compute_midpoints(box, 3, cells).T
    domain = mesh.create_submesh(box, 3, cells[(z < 1) | (abs(x) < 0.25)])[0]
    domain.topology.create_connectivity(2, 3)
    cells = mesh.locate_entities(domain, 3, lambda p: np.isfinite(p[0]))
    parts = np.where(mesh.compute_midpoints(domain, 3, cells)[:, 2] < 1, SPREADER, FIN)
    facets = mesh.exterior_facet_indices(domain.topology)
    z = mesh.compute_midpoints(domain, 2, facets)[:, 2]
    faces = np.select([z < 0.001, (z > 1.001) & (z < LENGTH + 0.999)], [BASE, SIDES])
    return (
        domain,
        mesh.meshtags(domain, 3, cells, parts.astype(np.int32)),
        mesh.meshtags(domain, 2, facets, faces.astype(np.int32)),
    )


def forms(comm=MPI.COMM_WORLD, n=3):
    domain, parts, faces = heat_sink(comm, n)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    dx = ufl.Measure("dx", domain, subdomain_data=parts)
    ds = ufl.Measure("ds", domain, subdomain_data=faces)
    biot = rb.Parameter(domain, "Bi", (0.1, 1))
    length, k = rb.Parameter(domain, "length", (0.5, 10)), rb.Parameter(domain, "k", (1, 10))
    conduction = ufl.inner(ufl.grad(u), ufl.grad(v))
    cooling = biot * ufl.inner(u, v) * ds(SIDES)
    return {
        "a": k * conduction * dx(SPREADER) + conduction * dx(FIN) + cooling,
        "L": ufl.conj(v) * ds(BASE),
        "outputs": {"s": u * ds(BASE)},
        "geometry": {FIN: (x[0], x[1], 1 + length / LENGTH * (x[2] - 1))},
    }


def build(comm=MPI.COMM_WORLD, n=3):
    return rb.Problem(**forms(comm, n))


# %% [markdown]
# The output equals the load, so the root of its effectivity is that in the energy norm. The model
# then says how long a fin is worth having.


# %%
def main(quick=False):
    say = print if MPI.COMM_WORLD.rank == 0 else lambda *_: None
    problem = build(n=1 if quick else 3)
    model = rb.reduce(problem, rtol=0.1 if quick else 1e-4, training=30 if quick else 3000)
    say(f"{problem}\n{model}\n")

    sizes = [model.size] if quick else [5, 10, 15, 20]
    analysis = rb.error_analysis(problem, model, 5 if quick else 100, sizes=sizes)
    output = analysis.output_bounds["s"][-1] / analysis.output_errors["s"][-1]
    say(f"{analysis}\n\nMean effectivities with {sizes[-1]} vectors")
    say(f"  energy norm {np.sqrt(output).mean():.2f}, output {output.mean():.2f}\n")

    lengths = np.array([0.5, 1, 2, 4, 10])
    result = model.evaluate({"Bi": 0.2, "length": lengths, "k": 5.0})
    for length, s, bound in zip(
        lengths, result.outputs["s"], result.output_bounds["s"], strict=True
    ):
        say(f"length {length:4}: s = {s.real:.6f} ± {bound:.0e}")


if __name__ == "__main__":
    main()
