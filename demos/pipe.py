# %% [markdown]
# # A pipe in a slab, from a tagged gmsh mesh
#
# A pipe of radius $1/4$, with insulation of conductivity $k \in [0.05, 0.5]$ out to radius $0.45$,
# lies in the slab $(-2, 2) \times (-1.5, 1.5)$ of conductivity 1. Its centre is uncertain:
# $c_x \in [-0.6, 0.6]$ and $c_y \in [-0.4, 0.4]$. It holds water at temperature 1, and the top of
# the slab is cooled by air at 0:
#
# $$\int_{\Omega(c)} \kappa \nabla u \cdot \nabla v + 2 \int_\text{top} u v
# + 10 \int_{\text{pipe}(c)} u v = 10 \int_{\text{pipe}(c)} v.$$
#
# The output is the heat loss $2 \int_\text{top} u$. A square around the pipe moves rigidly, so that
# the circles stay circles, and eight triangles around it take up the movement.
#
# `pipe.msh` was made from `pipe.geo`. It is read with meshio (`pip install meshio`), so gmsh is not
# needed. Where gmsh is installed, `dolfinx.io.gmsh.read_from_msh` does the work of `read`.

# %%
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import meshio
import numpy as np
import ufl
from dolfinx import fem, graph, io, mesh
from hole import CORNERS, draw

import rbfenicsx as rb


def read(comm, path):
    """The mesh, its cell tags, its facet tags, and the tag of each physical name."""
    data, mine = meshio.read(path, "gmsh"), slice(None if comm.rank == 0 else 0)
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    triangles = data.get_cells_type("triangle").astype(np.int64)
    domain = mesh.create_mesh(comm, triangles[mine], element, data.points[mine, :2].copy())

    def tags(dim, kind):
        domain.topology.create_connectivity(dim, 2)
        entities = data.get_cells_type(kind)[mine].astype(np.int64)
        values = data.get_cell_data("gmsh:physical", kind)[mine].astype(np.int32)
        entities, values = io.distribute_entity_data(domain, dim, entities, values)
        return mesh.meshtags_from_entities(domain, dim, graph.adjacencylist(entities), values)

    names = {name: int(tag) for name, (tag, _) in data.field_data.items()}
    return domain, tags(2, "triangle"), tags(1, "line"), names


def forms(comm=MPI.COMM_WORLD, degree=1):
    domain, cells, facets, tag = read(comm, Path(__file__).with_name("pipe.msh"))
    V = fem.functionspace(domain, ("Lagrange", degree))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    dx = ufl.Measure("dx", domain, subdomain_data=cells)
    ds = ufl.Measure("ds", domain, subdomain_data=facets)
    cx, cy = rb.Parameter(domain, "cx", (-0.6, 0.6)), rb.Parameter(domain, "cy", (-0.4, 0.4))
    k = rb.Parameter(domain, "k", (0.05, 0.5))

    # The mesh need not follow the square's diagonal, because both its halves move alike.
    vertices = np.vstack([np.multiply(CORNERS, (2, 1.5)), np.multiply(CORNERS, 0.6)])
    triangles = [(4, 5, 6), (4, 6, 7)]
    for i, j in [(0, 1), (1, 2), (2, 3), (3, 0)]:
        triangles += [(i, j, 4 + j), (i, 4 + j, 4 + i)]
    moved = {i: (vertices[i, 0] + cx, vertices[i, 1] + cy) for i in range(4, 8)}

    conduction, exchange = ufl.inner(ufl.grad(u), ufl.grad(v)), ufl.inner(u, v)
    a = conduction * dx(tag["concrete"]) + k * conduction * dx(tag["insulation"])
    return {
        "a": a + 2 * exchange * ds(tag["surface"]) + 10 * exchange * ds(tag["pipe"]),
        "L": 10 * ufl.conj(v) * ds(tag["pipe"]),
        "outputs": {"loss": 2 * u * ds(tag["surface"])},
        "geometry": rb.triangulation_map(domain, vertices, triangles, moved),
    }


def build(comm=MPI.COMM_WORLD, degree=1):
    return rb.Problem(**forms(comm, degree))


# %%
def main(quick=False):
    say = print if MPI.COMM_WORLD.rank == 0 else lambda *_: None
    problem = build()
    model = rb.reduce(problem, rtol=0.1 if quick else 1e-3, training=30 if quick else 1000)
    say(f"{problem}\n{model}\n")
    say(rb.error_analysis(problem, model, 5 if quick else 100), "\n")
    say(rb.uq.monte_carlo(model, "loss", samples=100 if quick else 100_000))

    places = [(0.0, 0.0, 0.05), (-0.6, 0.4, 0.2), (0.6, -0.4, 0.5)]
    draw(problem, model, [{"cx": x, "cy": y, "k": k} for x, y, k in places], "pipe.png")


if __name__ == "__main__":
    main()
