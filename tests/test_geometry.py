"""Pulled-back forms against plain DOLFINx on a moved mesh."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import div, dot, ds, dS, dx, grad, inner

import rbfenicsx as rb
from rbfenicsx.forms.geometry import Geometry

COMM = MPI.COMM_WORLD


def square(n=4, **options):
    return mesh.create_unit_square(COMM, n, n, ghost_mode=mesh.GhostMode.shared_facet, **options)


def arguments(domain, element=("Lagrange", 1)):
    V = fem.functionspace(domain, element)
    return ufl.TrialFunction(V), ufl.TestFunction(V)


def assemble(form):
    """This rank's share, as a dense array."""
    compiled = fem.form(form)
    if compiled.rank == 2:
        return fem.assemble_matrix(compiled).to_dense()
    return fem.assemble_vector(compiled).array if compiled.rank else fem.assemble_scalar(compiled)


def set_values(mu):
    for parameter, value in mu.items():
        parameter.value[...] = value


def on_moved_mesh(domain, move, compute):
    """`compute()` with the nodes at `move(x)`, where x has a row for each direction."""
    x, size = domain.geometry.x, domain.geometry.dim
    saved = x.copy()
    x[:, :size] = np.transpose(move(saved.T.copy()))
    try:
        return compute()
    finally:
        x[:] = saved


def assert_same(found, wanted):
    scale = COMM.allreduce(np.max(abs(wanted), initial=0), MPI.MAX)
    assert scale > 0
    assert COMM.allreduce(np.max(abs(found - wanted), initial=0), MPI.MAX) <= 1e-12 * scale


def check(domain, geometry, form, mu, move, split=True):
    """Compare a pulled-back form, and the nodes, with the mesh that `move` gives."""
    mapped = Geometry(geometry, [form])
    pulled, named = mapped.pull_back(form), {p.name: value for p, value in mu.items()}
    parts = rb.split(pulled) if split else None
    set_values(mu)
    if split:
        theta = parts.coefficients({name: named[name] for name in parts.parameters.names})
        found = sum(t * assemble(term) for t, term in zip(theta, parts.terms, strict=True))
    else:
        found = assemble(pulled)
    assert_same(found, on_moved_mesh(domain, move, lambda: assemble(form)))
    assert_same(mapped.physical_points(named), on_moved_mesh(domain, move, domain.geometry.x.copy))
    return parts


def kernels(parts):
    return len({term.signature() for term in parts.terms})


def stretch(domain):
    """The right half grows from 1/2 to s/2."""
    x, s = ufl.SpatialCoordinate(domain), rb.Parameter(domain, "s", (0.5, 3))
    vector = ufl.as_vector([ufl.conditional(x[0] > 0.5, 0.5 + s * (x[0] - 0.5), x[0]), x[1]])
    return vector, {s: 2.3}, lambda p: [np.where(p[0] > 0.5, 0.5 + 2.3 * (p[0] - 0.5), p[0]), p[1]]


def kite(domain):
    """Two triangles, with the corner (1, 0) moved."""
    p = rb.Parameter(domain, "p", (-0.3, 0.3), shape=2)
    vertices, cells = [(0, 0), (1, 0), (1, 1), (0, 1)], [(0, 1, 2), (0, 2, 3)]
    geometry = rb.triangulation_map(domain, vertices, cells, {1: (1 + p[0], p[1])})
    shift = np.array([[0.21], [-0.17]])
    return geometry, {p: shift[:, 0]}, lambda x: x[:2] + shift * np.maximum(x[0] - x[1], 0)


def test_a_polynomial_coefficient_under_a_stretch_splits_exactly():
    domain = square()
    (u, v), x = arguments(domain), ufl.SpatialCoordinate(domain)
    k = rb.Parameter(domain, "k", (1, 2))
    geometry, mu, move = stretch(domain)
    check(domain, geometry, k * x[0] * x[1] * inner(grad(u), grad(v)) * dx, mu | {k: 1.3}, move)


def test_normals_and_measures_on_sides_that_turn():
    domain = square()
    (u, v), x, n = arguments(domain), ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain)
    form = inner(u * x[1] + dot(grad(u), n), v) * ds + inner(u.dx(0), v) * dx
    geometry, mu, move = kite(domain)
    check(domain, geometry, form, mu, move)


def test_interior_facets():
    domain = square()
    (u, v), n = arguments(domain, ("DG", 1)), ufl.FacetNormal(domain)
    penalty = inner(ufl.jump(u), ufl.jump(v)) * ufl.FacetArea(domain)("+")
    penalty /= ufl.avg(ufl.CellVolume(domain))
    form = (penalty - inner(ufl.avg(grad(u)), ufl.jump(v, n))) * dS
    geometry, mu, move = kite(domain)
    check(domain, geometry, form, mu, move, split=False)
