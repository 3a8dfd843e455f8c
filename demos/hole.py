# %% [markdown]
# # A plate with a hole of variable size
#
# The domain is $\Omega(\mu) = (-2, 2)^2 \setminus [-w, w] \times [-h, h]$ with
# $w, h \in [0.5, 1.5]$. Heat enters through the walls of the hole and leaves through the outer
# ones, with a Biot number $\mathrm{Bi} \in [0.01, 1]$:
#
# $$\int_{\Omega(\mu)} \nabla u \cdot \nabla v + \mathrm{Bi} \int_\text{outer} u v
# = \int_{\text{inner}(\mu)} v, \qquad s = \int_{\text{inner}(\mu)} u.$$
#
# The forms are written on that domain. The mesh is that of $w = h = 1$, and the map is affine on
# each of eight coarse triangles, whose four inner vertices move. This is example 4 of Hesthaven,
# Rozza and Stamm, "Certified Reduced Basis Methods for Parametrized Partial Differential
# Equations".

# %%
from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib import pyplot

import rbfenicsx as rb

CORNERS = [(-1, -1), (1, -1), (1, 1), (-1, 1)]
VERTICES = np.vstack([CORNERS, 2.0 * np.array(CORNERS)])
TRIANGLES = np.array(
    [(0, 4, 1), (4, 5, 1), (1, 5, 2), (5, 6, 2), (3, 2, 7), (6, 7, 2), (0, 3, 4), (4, 3, 7)]
)
INNER, OUTER = 1, 2


def plate(comm, refinements):
    """Refining the coarse triangles gives a mesh that conforms to them."""
    mine = slice(None if comm.rank == 0 else 0)
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    domain = mesh.create_mesh(comm, TRIANGLES[mine], element, VERTICES[mine])
    for _ in range(refinements):
        domain.topology.create_entities(1)
        domain = mesh.refine(domain)[0]
    domain.topology.create_connectivity(1, 2)
    walls = mesh.exterior_facet_indices(domain.topology)
    inner = abs(mesh.compute_midpoints(domain, 1, walls)).max(axis=1) < 1.5
    return domain, mesh.meshtags(domain, 1, walls, np.where(inner, INNER, OUTER).astype(np.int32))


def forms(comm=MPI.COMM_WORLD, refinements=4):
    domain, walls = plate(comm, refinements)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    ds = ufl.Measure("ds", domain, subdomain_data=walls)
    w, h = rb.Parameter(domain, "w", (0.5, 1.5)), rb.Parameter(domain, "h", (0.5, 1.5))
    biot = rb.Parameter(domain, "Bi", (0.01, 1))
    moved = {i: (x * w, y * h) for i, (x, y) in enumerate(CORNERS)}
    return {
        "a": ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx + biot * ufl.inner(u, v) * ds(OUTER),
        "L": ufl.conj(v) * ds(INNER),
        "outputs": {"s": u * ds(INNER)},
        "geometry": rb.triangulation_map(domain, VERTICES, TRIANGLES, moved),
    }


def build(comm=MPI.COMM_WORLD, refinements=4):
    return rb.Problem(**forms(comm, refinements))


# %% [markdown]
# `problem.physical` puts a solution on a moved copy of the mesh, which any plotting tool or
# DOLFINx writer can show.


# %%
def draw(problem, model, points, path):
    """The reduced P1 solutions at some points, side by side. Collective."""
    pictures = []
    for mu in points:
        u = problem.physical(problem.reconstruct(model, mu), mu)
        moved = u.function_space.mesh
        corners = moved.geometry.x[moved.geometry.dofmaps[0], :2]
        pictures.append(moved.comm.gather((corners, u.x.array[u.function_space.dofmap.list].real)))
    if MPI.COMM_WORLD.rank > 0:
        return
    figure, axes = pyplot.subplots(1, len(points), figsize=(12, 3.6), layout="constrained")
    for axis, mu, parts in zip(axes, points, pictures, strict=True):
        corners, values = (np.concatenate(each) for each in zip(*parts, strict=True))
        triangles = np.arange(values.size).reshape(-1, 3)
        x, y = corners.reshape(-1, 2).T
        colours = axis.tripcolor(x, y, triangles, values.ravel(), shading="gouraud", cmap="inferno")
        axis.set(aspect="equal", title=", ".join(f"{name} = {mu[name]}" for name in mu))
        figure.colorbar(colours, label="u", shrink=0.8)
    figure.savefig(path, dpi=110)
    print(f"Saved {path}")


# %% [markdown]
# The output equals the load, so its error is the square of the error in the energy norm, and its
# bound the square of the energy bound. Shear makes terms indefinite, so the stability bound is SCM.
# It can fail at a rare point with a small Bi, which is then reported as not certified.


# %%
def main(quick=False):
    say = print if MPI.COMM_WORLD.rank == 0 else lambda *_: None
    problem = build(refinements=1 if quick else 4)
    model = rb.reduce(problem, rtol=0.1 if quick else 1e-3, training=30 if quick else 5000)
    say(f"{problem}\n{model}\n")

    sizes = [model.size] if quick else [5, 10, 15, 20]
    analysis = rb.error_analysis(problem, model, 5 if quick else 300, sizes=sizes)
    output = (analysis.output_bounds["s"] / analysis.output_errors["s"])[-1, analysis.certified[-1]]
    say(f"{analysis}\n\nMean effectivities with {sizes[-1]} vectors (published with 20)")
    say(f"  energy norm {np.sqrt(output).mean():.2f} (16.35), output {output.mean():.2f} (22.18)")

    shapes = [(1.176, 0.761, 0.53), (0.5, 1.5, 1.0), (1.5, 1.5, 0.1)]
    draw(problem, model, [{"w": w, "h": h, "Bi": bi} for w, h, bi in shapes], "hole.png")


if __name__ == "__main__":
    main()
