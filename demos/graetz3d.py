# %% [markdown]
# # The Graetz problem in a duct of variable length
#
# A fluid enters the duct $(0, 1 + \ell) \times (0, 1)^2$ at temperature 0, and the walls keep that
# temperature for $x < 1$. Beyond, over a length $\ell \in [1, 10]$, they give a heat flux
# $q \in [-1, 1]$. With a Péclet number $\mathrm{Pe} \in [0.1, 100]$,
#
# $$\frac{1}{\mathrm{Pe}} \int_{\Omega(\ell)} \nabla u \cdot \nabla v
# + \int_{\Omega(\ell)} 10 \big(y (1 - y) + z (1 - z)\big) \, \partial_x u \, v
# = q \int_{\text{heated}(\ell)} v, \qquad s = \int_\text{outlet} u.$$
#
# This is example 7 of Hesthaven, Rozza and Stamm, "Certified Reduced Basis Methods for Parametrized
# Partial Differential Equations". As there, convection is not stabilised. `graetz.py` is the plane
# version, and says how the effectivities are measured.

# %%
from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from graetz import study

import rbfenicsx as rb

COLD, HEATED, OUTLET = 1, 2, 3


def forms(comm=MPI.COMM_WORLD, n=10):
    domain = mesh.create_box(comm, [[0, 0, 0], [2, 1, 1]], [4 * n, n, n])
    domain.topology.create_connectivity(2, 3)
    facets = mesh.exterior_facet_indices(domain.topology)
    along = mesh.compute_midpoints(domain, 2, facets)[:, 0]
    faces = np.select([along < 1, along < 2 - 1e-9], [COLD, HEATED], OUTLET).astype(np.int32)
    ds = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 2, facets, faces))

    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, (x, y, z) = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    length = rb.Parameter(domain, "length", (1, 10))
    peclet, q = rb.Parameter(domain, "Pe", (0.1, 100)), rb.Parameter(domain, "q", (-1, 1))
    cold = fem.locate_dofs_topological(V, 2, facets[faces == COLD])
    speed = 10 * (y * (1 - y) + z * (1 - z))
    conduction = ufl.inner(ufl.grad(u), ufl.grad(v)) / peclet
    return {
        "a": (conduction + ufl.inner(speed * u.dx(0), v)) * ufl.dx,
        "L": ufl.inner(q, v) * ds(HEATED),
        "bcs": [fem.dirichletbc(default_scalar_type(0), cold, V)],
        "outputs": {"s": u * ds(OUTLET)},
        "geometry": (x + (length - 1) * ufl.max_value(x - 1, 0), y, z),
    }


def build(comm=MPI.COMM_WORLD, n=10):
    return rb.Problem(**forms(comm, n))


def main(quick=False):
    options = {"rtol": 0.1, "training": 30} if quick else {"rtol": 1e-3, "training": 10_000}
    study(forms(n=2 if quick else 10), ("8.27", "11.38"), 5 if quick else 50, **options)


if __name__ == "__main__":
    main()
