"""Pulled-back forms against plain DOLFINx on a moved mesh."""

from mpi4py import MPI

import basix.ufl
import graetz
import hole
import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl import div, dot, dS, ds, dx, grad, inner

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


def halves(domain):
    """A measure with the tags 1 and 2 for the left and right half, on the owned cells only."""
    cells = np.arange(domain.topology.index_map(2).size_local, dtype=np.int32)
    right = mesh.compute_midpoints(domain, 2, cells)[:, 0] > 0.5
    return dx(domain, subdomain_data=mesh.meshtags(domain, 2, cells, 1 + right.astype(np.int32)))


def random_function(V):
    f = fem.Function(V)
    f.x.array[:] = np.random.default_rng(COMM.rank).random(len(f.x.array))
    f.x.scatter_forward()
    return f


def laplacian(domain):
    u, v = arguments(domain)
    return inner(grad(u), grad(v))


def split_on(geometry, form):
    return rb.split(Geometry(geometry, [form]).pull_back(form))


def test_a_polynomial_coefficient_under_a_stretch_splits_exactly():
    domain = square()
    x, k = ufl.SpatialCoordinate(domain), rb.Parameter(domain, "k", (1, 2))
    geometry, mu, move = stretch(domain)
    check(domain, geometry, k * x[0] * x[1] * laplacian(domain) * dx, mu | {k: 1.3}, move)


@pytest.mark.real
def test_normals_and_measures_on_sides_that_turn():
    domain = square()
    (u, v), x, n = arguments(domain), ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain)
    geometry, mu, move = kite(domain)
    check(domain, geometry, inner(u * x[1] + dot(grad(u), n), v) * ds, mu, move)


@pytest.mark.real
def test_interior_facets_and_cell_sizes():
    domain = square()
    (u, v), n = arguments(domain, ("DG", 1)), ufl.FacetNormal(domain)
    penalty = ufl.FacetArea(domain)("+") / ufl.avg(ufl.CellVolume(domain))
    form = inner(penalty * ufl.jump(u, n) - ufl.avg(grad(u)), ufl.jump(v, n)) * dS
    geometry, mu, move = kite(domain)
    check(domain, geometry, form, mu, move, split=False)
    # Every term costs a compilation, so the exact split is checked under a simpler map.
    geometry, mu, move = stretch(domain)
    check(domain, geometry, inner(ufl.avg(u.dx(0)), ufl.jump(v, n)[0]) * dS, mu, move)


@pytest.mark.real
def test_elasticity_in_three_dimensions():
    domain = mesh.create_unit_cube(COMM, 2, 2, 2)
    (u, v), x = arguments(domain, ("Lagrange", 1, (3,))), ufl.SpatialCoordinate(domain)
    s, lame = rb.Parameter(domain, "s", (0.5, 2)), rb.Parameter(domain, "lame", (1, 2))
    stress = 2 * ufl.sym(grad(u)) + lame * div(u) * ufl.Identity(3)
    form = inner(stress, grad(v)) * dx
    geometry = (x[0] + (s - 1) * ufl.max_value(x[0] - 0.5, 0), x[1], x[2])

    def move(p):
        return [p[0] + 0.7 * np.maximum(p[0] - 0.5, 0), p[1], p[2]]

    parts = check(domain, geometry, form, {s: 1.7, lame: 1.2}, move)
    # Three terms for each modulus, and one compilation.
    assert (len(parts.terms), kernels(parts)) == (6, 2)


@pytest.mark.real
def test_a_triangulation_of_tetrahedra():
    domain = mesh.create_unit_cube(COMM, 2, 2, 2)
    coarse = mesh.create_unit_cube(MPI.COMM_SELF, 1, 1, 1).geometry
    s, n = rb.Parameter(domain, "s", (0, 0.4)), ufl.FacetNormal(domain)
    corner = int(coarse.x.sum(axis=1).argmax())
    moved = {corner: (1 + s, 1, 1 - s)}
    geometry = rb.triangulation_map(domain, coarse.x, coarse.dofmaps[0], moved)
    w = random_function(fem.functionspace(domain, ("Lagrange", 1, (3,))))
    form = ufl.curl(w)[0] * dx + (w[1] + n[2]) * ds
    check(domain, geometry, form, {s: 0.3}, lambda p: p + np.outer([0.3, 0, -0.3], p.min(axis=0)))


@pytest.mark.real
def test_piola_mapped_elements_in_a_mixed_space():
    domain = square()
    families = [("RT", 1), ("N1curl", 1), ("Regge", 0), ("Lagrange", 1)]
    parts = [basix.ufl.element(name, "triangle", degree) for name, degree in families]
    V = fem.functionspace(domain, basix.ufl.mixed_element(parts))
    (q, w, m, p), n = ufl.TestFunctions(V), ufl.FacetNormal(domain)
    form = ufl.conj(div(q) + q[1] + ufl.curl(w) + w[0] + m[0, 1] + p.dx(1)) * dx
    geometry, mu, move = kite(domain)
    check(domain, geometry, form + ufl.conj(dot(q, n)) * ds, mu, move, split=False)

    # The map cancels in the divergence of a flux.
    assert len(split_on(geometry, ufl.conj(div(q)) * dx).terms) == 1


def test_a_nonlinear_form_with_second_derivatives_and_its_own_quadrature():
    domain = square(cell_type=mesh.CellType.quadrilateral)
    V = fem.functionspace(domain, ("Lagrange", 2))
    w, v, x = random_function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    geometry, mu, move = stretch(domain)
    # On the left, the right half's formula for x would be negative.
    form = inner(ufl.sqrt(x[0]) * div(grad(w)) + ufl.sin(w.dx(0)), v) * dx(degree=2)
    check(domain, geometry, form + inner(w**2 * x[0], v) * dx, mu, move, split=False)


def test_maps_by_tag_in_a_reflected_domain():
    domain = square()
    (u, v), x, dx = arguments(domain), ufl.SpatialCoordinate(domain), halves(domain)
    s, n = rb.Parameter(domain, "s", (0.5, 3)), ufl.FacetNormal(domain)
    form = inner(u.dx(0), v) * dx(2) + inner(n[0] * u, v) * ds + inner(u, v) * dx(7)
    geometry = {1: (0.5 - x[0], x[1]), 2: (s * (0.5 - x[0]), x[1])}
    check(domain, geometry, form, {s: 2}, lambda p: [(0.5 - p[0]) * (1 + (p[0] > 0.5)), p[1]])


@pytest.mark.real
def test_an_interval():
    domain = mesh.create_unit_interval(COMM, 6)
    (u, v), x = arguments(domain), ufl.SpatialCoordinate(domain)
    s, n = rb.Parameter(domain, "s", (0.2, 0.8)), ufl.FacetNormal(domain)
    geometry = rb.triangulation_map(domain, [[0], [0.5], [1]], [[0, 1], [1, 2]], [[0], [s], [1]])
    form = inner(dot(grad(u), n) + x[0] * u, v) * ds
    check(domain, geometry, form, {s: 0.3}, lambda p: [np.interp(p[0], [0, 0.5, 1], [0, 0.3, 1])])


def test_a_smooth_map_equals_a_curved_mesh_that_holds_it():
    plain = mesh.create_unit_square(MPI.COMM_SELF, 3, 3)
    P2 = fem.functionspace(plain, ("Lagrange", 2))
    mine = slice(None if COMM.rank == 0 else 0)
    cells, points = P2.dofmap.list.astype(np.int64), P2.tabulate_dof_coordinates()[:, :2].copy()
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)))
    domain = mesh.create_mesh(COMM, cells[mine], element, points[mine])
    (u, v), x = arguments(domain, ("Lagrange", 2)), ufl.SpatialCoordinate(domain)
    s, n = rb.Parameter(domain, "s", (0, 1)), ufl.FacetNormal(domain)
    form = inner(x[1] * grad(u), grad(v)) * dx + inner(u + dot(grad(u), n), v) * ds
    geometry = (x[0], x[1] + s * x[0] * (x[0] + x[1]))
    check(
        domain, geometry, form, {s: 0.6}, lambda p: [p[0], p[1] + 0.6 * p[0] * (p[0] + p[1])], False
    )
    assert Geometry(geometry, [form]).validity == ()


@pytest.mark.real
def test_a_displacement_function_on_some_cells():
    domain = square()
    (u, v), x, dx = arguments(domain, ("DG", 1)), ufl.SpatialCoordinate(domain), halves(domain)
    s, d = rb.Parameter(domain, "s", (0, 1)), fem.Function(fem.functionspace(domain, ("P", 1)))

    def bulge(p):
        return np.maximum(p[0] - 0.5, 0) * np.sin(2 * p[1])

    d.interpolate(bulge)
    form = inner(u.dx(1), v) * dx + inner(x[0] * u("-").dx(0), ufl.jump(v)) * dS
    geometry = {2: (x[0] + s * d, x[1])}
    check(domain, geometry, form, {s: 0.6}, lambda p: [p[0] + 0.6 * bulge(p), p[1]], split=False)
    assert s.value == 0.6


def test_a_curved_side_splits_if_it_is_stretched_evenly():
    domain = square(40)
    domain.geometry.x[:, 1] *= 1 + domain.geometry.x[:, 0] ** 2
    (_, v), x, n = arguments(domain), ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain)
    s, form = rb.Parameter(domain, "s", (0.5, 2)), inner(2 + n[0], v) * ds
    assert len(check(domain, s * x, form, {s: 1.5}, lambda p: 1.5 * p[:2]).terms) == 1

    uneven = (s * x[0], x[1])
    check(domain, uneven, form, {s: 1.5}, lambda p: [1.5 * p[0], p[1]], split=False)
    with pytest.raises(rb.NotAffineError):
        split_on(uneven, form)
    assert len(split_on(uneven, inner(n[1], v) * ds).terms) == 1


def test_a_condition_on_the_physical_x_splits_where_it_does_not_move():
    domain = square()
    x, k = ufl.SpatialCoordinate(domain), rb.Parameter(domain, "k", (1, 2))
    geometry, mu, move = stretch(domain)
    kappa = ufl.conditional(x[0] < 0.25, k, 1) * ufl.conditional(x[0] > 0.5, 3, 1)
    parts = check(domain, geometry, kappa * laplacian(domain) * dx, mu | {k: 1.3}, move)
    assert len(parts.terms) == 4
    with pytest.raises(rb.NotAffineError):
        split_on(geometry, ufl.conditional(x[0] < 0.75, k, 1) * laplacian(domain) * dx)


@pytest.mark.serial
def test_an_oblique_stretch_has_semidefinite_terms():
    domain = square()
    x, s = ufl.SpatialCoordinate(domain), rb.Parameter(domain, "s", (0.5, 2))
    along = ufl.as_vector([0.6, 0.8])
    parts = split_on(x + (s - 1) * dot(x, along) * along, laplacian(domain) * dx)
    assert sorted(parts.coefficients({"s": 2.0})) == [0.5, 2]
    assert all(np.linalg.eigvalsh(assemble(term))[0] > -1e-13 for term in parts.terms)


def move_hole(w, h):
    def move(p):
        # Each coarse vertex has a hat function; solve for them in the triangle that holds a node.
        moved, target = p[:2].copy(), hole.VERTICES * ([(w, h)] * 4 + [(1, 1)] * 4)
        for triangle in hole.TRIANGLES:
            corners = np.vstack([hole.VERTICES[triangle].T, np.ones(3)])
            hats = np.linalg.solve(corners, np.vstack([p[:2], np.ones(p.shape[1])]))
            inside = hats.min(axis=0) > -1e-12
            moved[:, inside] = target[triangle].T @ hats[:, inside]
        return moved

    return move


def move_channel(length):
    return lambda p: [np.interp(p[0], [0, 1, 2], [0, 1, 1 + length]), p[1]]


@pytest.mark.parametrize("name", ["hole", "graetz"])
def test_solutions_and_bounds_against_a_moved_mesh(name):
    given = hole.forms(COMM, 2) if name == "hole" else graetz.forms(COMM, 4)
    a, (output,) = given["a"], given["outputs"].values()
    V = a.arguments()[0].ufl_function_space()
    v = ufl.TestFunction(V)
    problem = rb.Problem(**given)
    model = rb.reduce(problem, rtol=1e-2, training=40)
    load = given["L"] or inner(fem.Constant(V.mesh, default_scalar_type(0)), v) * dx
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    plain = LinearProblem(
        a, load, bcs=given.get("bcs", []), petsc_options=options, petsc_options_prefix="plain_"
    )
    names, error = problem.parameters.names, fem.Function(V)
    # The default norm is the energy at the median, on the domain of the median.
    energy = fem.form(ufl.action(ufl.action(a, error), error))
    value = fem.form(ufl.action(output, plain.u))

    def at(point, compute):
        set_values({each: point[names.index(each.name)] for each in a.constants()})
        move = move_hole(*point[:2]) if name == "hole" else move_channel(point[0])
        return on_moved_mesh(V.mesh, move, compute)

    def integral(form):
        return COMM.allreduce(fem.assemble_scalar(form))

    median = [1, 1, 0.505] if name == "hole" else [5.05, 5.005]
    for point in problem.parameters.sample(4, seed=5):
        truth, s = at(point, lambda: (plain.solve().x.array, integral(value)))
        assert_same(problem.solve(point).x.array, truth)
        for size in (1, 3, model.size):
            result = model.evaluate(point, size=size)
            error.x.array[:] = truth - problem.reconstruct(model, point, size=size).x.array
            assert result.certified
            assert np.sqrt(at(median, lambda: integral(energy)).real) <= result.error_bound
            assert abs(result.outputs["s"] - s) <= result.output_bounds["s"]


def test_the_plate_with_a_hole_has_few_terms():
    given = hole.forms(COMM, 1)
    form = laplacian(given["a"].arguments()[0].ufl_function_space().mesh) * dx
    assert len(split_on(given["geometry"], form).terms) <= 10


def test_a_fold_in_the_tail_of_a_law_is_never_solved():
    domain = square()
    (u, v), x = arguments(domain), ufl.SpatialCoordinate(domain)
    s = rb.Parameter(domain, "s", scipy.stats.norm(1, 0.1))
    problem = rb.Problem(inner(u, v) * dx, ufl.conj(v) * dx, geometry=(s * x[0], x[1]))
    assert np.allclose(problem.solve({"s": 0.01}).x.array, 1)
    with pytest.raises(rb.ParameterError, match=r"folds at s = -0\.01"):
        problem.solve({"s": -0.01})


BAD_MAPS = {
    r"folds the cell at \(.*\) for s = 0.5": lambda x, s: ((s - 0.6) * x[0], x[1]),
    "has passed zero": lambda x, s: (s - 0.6) * x,
    r"folds the cell at \(0\.[5-9]": lambda x, s: {2: (0.5 - s * (x[0] - 0.5), x[1])},
    "folds the cell .* s = 2": lambda x, s: (x[0] - s * x[0] ** 2 / 3.9, x[1]),
    r"tears the mesh at \(0.5, .*\) for s = 0.5": lambda x, s: {2: (x[0], x[1] + s - 1.25)},
    "tears the mesh": lambda x, s: {2: (x[0], x[1] + s * x[1] ** 2)},
    "inside the cell": lambda x, s: (ufl.conditional(x[0] < 0.4, x[0], s * x[0]), x[1]),
    "moves with the parameters": lambda x, s: ufl.conditional(x[0] < s, x, 2 * x),
    r"map for 3, but the cell tags are \[1, 2\]": lambda x, s: {3: s * x},
    "two maps for the tag 1": lambda x, s: {1: s * x, (1, 2): s * x},
    "2 components": lambda x, s: s * x[0],
    "must be a UFL vector": lambda x, s: lambda p: p,
    "on the mesh of the forms": lambda x, s: s * ufl.SpatialCoordinate(square()),
}


@pytest.mark.parametrize("message", BAD_MAPS)
def test_a_bad_map_is_refused(message):
    domain = square()
    x, s = ufl.SpatialCoordinate(domain), rb.Parameter(domain, "s", (0.5, 2))
    with pytest.raises(rb.InputError, match=message):
        Geometry(BAD_MAPS[message](x, s), [laplacian(domain) * halves(domain)])


def test_what_cannot_be_mapped_is_refused():
    domain = square()
    x, s = ufl.SpatialCoordinate(domain), rb.Parameter(domain, "s", (0.5, 2))
    with pytest.raises(rb.InputError, match="0 sets of cell tags"):
        Geometry({1: s * x}, [laplacian(domain) * dx])
    with pytest.raises(rb.InputError, match=r"cannot map ufl\.CellDiameter"):
        split_on(s * x, ufl.CellDiameter(domain) * laplacian(domain) * dx)
    with pytest.raises(rb.InputError, match="dP integral"):
        split_on(s * x, x[0] * ufl.dP)
    with pytest.raises(rb.InputError, match="another mesh"):
        Geometry(s * x, [x[0] * dx]).pull_back(laplacian(square()) * dx)


@pytest.mark.parametrize(
    ("message", "cells", "moved"),
    [
        ("does not conform", [(0, 1, 3), (1, 2, 3)], None),
        ("does not conform", [(0, 1, 3)], None),
        ("overlap", [(0, 1, 2), (0, 1, 3)], None),
        ("is flat", [(0, 1, 1)], None),
        ("from 0 to 3", [(0, 1, 4)], None),
        ("rows of 3 integers", [(0, 1, 2, 3)], None),
        ("hold 4 positions", [(0, 1, 2)], [(0, 0)]),
        ("from 0 to 3, not 9", [(0, 1, 2)], {9: (0, 0)}),
        ("2 components", [(0, 1, 2)], {1: (0, 0, 0)}),
    ],
)
def test_a_bad_triangulation_is_refused(message, cells, moved):
    domain = square()
    s = rb.Parameter(domain, "s", (0, 0.2))
    with pytest.raises(rb.InputError, match=message):
        rb.triangulation_map(domain, [(0, 0), (1, 0), (1, 1), (0, 1)], cells, moved or {0: (s, 0)})
