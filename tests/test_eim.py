"""Problems that are not affine, against plain DOLFINx and dense algebra."""

import logging
import subprocess
import sys
from functools import cache

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.fem.petsc import LinearProblem
from problems import COMPLEX, WORLD, Case, below, fixed, h1, left, rim, square
from ufl import dS, ds, dx, exp, grad, inner

import rbfenicsx as rb
from rbfenicsx.offline.eim import Interpolation, values_at

DX, DS = dx(degree=2), ds(degree=3)


def check_estimates(case, model, points, sizes=(None,)):
    """Every estimate covers the true error. Returns the last field errors and estimates."""
    truths = [case.truth(point) for point in points]
    for size in sizes:
        result = model.evaluate(points, size=size)
        assert not result.certified.any()
        fields = [case.gather(case.problem.reconstruct(model, p, size=size)) for p in points]
        errors = np.array([case.norm(u - f) for (u, _), f in zip(truths, fields, strict=True)])
        assert np.all(errors <= result.error_bound), size
        for name in case.outputs:
            exact = np.array([outputs[name] for _, outputs in truths])
            assert np.all(abs(result.outputs[name] - exact) <= result.output_bounds[name]), size
    return errors, result.error_bound


def check_model(case, rtol=1e-6, count=8, **options):
    """The truth is that of the user's forms, and a model of it meets its tolerance."""
    problem = case.problem
    points = problem.parameters.sample(count, seed=11)
    u, outputs = case.truth(points[0])
    assert case.norm(case.gather(problem.solve(points[0])) - u) <= 1e-11 * case.norm(u)
    assert problem.evaluate(points[0]).outputs == pytest.approx(outputs, rel=1e-10)
    model = rb.reduce(problem, rtol=rtol, training=100, **options)
    errors, bounds = check_estimates(case, model, points, (1, model.size // 2, None))
    assert errors.max() <= 3 * rtol * case.norm(u)
    assert np.median(bounds) <= 3 * rtol * case.norm(u)
    return model


@cache
def spot(comm_size=WORLD.size):
    """A moving spot in the operator, in the load and in an output, and a moving boundary value."""
    domain, V, u, v, x = square(8, WORLD if comm_size == WORLD.size else MPI.COMM_SELF)
    c, k = rb.Parameter(domain, "c", (0.2, 0.8)), rb.Parameter(domain, "k", (0.5, 4))
    g = rb.Parameter(domain, "g", (-1, 1))
    bump = exp(-4 * ((x[0] - c) ** 2 + (x[1] - 0.5) ** 2))
    a = (1 + k * bump) * inner(grad(u), grad(v)) * DX + k * inner(u, v) * DX
    L = inner(ufl.sin(3 * c * x[1]), v) * DS + inner(k, v) * DX
    outputs = {"probe": bump * u * DX, "mean": u * dx}
    return Case(a, L, [fixed(V, left, g)], outputs, h1(u, v), [c, k, g])


@cache
def spot_model():
    return check_model(spot())


@cache
def reaction(comm_size=WORLD.size):
    domain, V, u, v, x = square(12, WORLD if comm_size == WORLD.size else MPI.COMM_SELF)
    c = rb.Parameter(domain, "c", (-1, -0.01), shape=2)
    k = rb.Parameter(domain, "k", (1, 50))
    g = 1 / ufl.sqrt((x[0] - c[0]) ** 2 + (x[1] - c[1]) ** 2)
    a = inner(grad(u), grad(v)) * DX + k * g * inner(u, v) * DX
    return Case(a, inner(g, v) * DX, [fixed(V, rim)], {"s": u * dx}, h1(u, v), [c, k])


def test_interpolation_converges_exponentially_and_is_exact_at_its_points():
    x = np.linspace(0, 1, 200)[WORLD.rank :: WORLD.size]
    unit = 1j if COMPLEX else 1

    def family(mu):
        return 1 / (1 + unit * np.outer(mu, x))

    found = Interpolation(family(np.linspace(0, 5, 100)), WORLD)
    assert found.grow(1e-12, 3) == "full"
    assert found.grow(1e-12, 50) == "tolerance"
    assert len(found) <= 22
    matrix = found.matrix()
    assert np.allclose(np.triu(matrix), np.eye(len(found)), atol=1e-3)
    new = family(np.random.default_rng(0).uniform(0, 5, 20))
    assert abs(values_at(WORLD, new, found.points) @ found.lagrange() - new).max() < 1e-11
    images = found.lagrange_images(family(np.linspace(0, 5, 100)[found.chosen[:6]]))
    assert np.allclose(images, found.lagrange(6), atol=1e-9)


def test_operator_load_and_output_are_interpolated_and_the_rest_is_exact():
    model = spot_model()
    assert list(model.interpolation) == ["a", "L", "output:probe"]
    assert "exp" in model.interpolation["a"].factors[0]
    assert model.interpolation["a"].terms <= 16
    assert model.history.stop_reason == "tolerance"
    assert model.history.relative_bounds[-1] <= 1e-6
    # The mass term and the 1 of the conductivity stay as they are.
    assert model._table.count("operator") == model.interpolation["a"].terms + 2


def test_stability_constants_are_those_of_the_original_form():
    case, model = spot(), spot_model()
    points = case.problem.parameters.sample(6, seed=3)
    exact = np.array([case.constant(point, "coercivity") for point in points])
    assert model.stability.method == "estimate"
    assert np.all(
        (0.5 * exact < model.stability.lower(points)) & (model.stability.lower(points) < exact)
    )
    for kind in ("coercivity", "inf-sup"):
        found = case.problem.stability_constant(points[:2], kind=kind)
        assert found == pytest.approx(exact[:2], rel=1e-6)
    assert case.problem.stability_constant(points[0], kind="coercivity") == pytest.approx(exact[0])


def test_three_terms_with_twenty_vectors():
    case = reaction()
    with pytest.warns(rb.AccuracyWarning, match="max_terms"):
        model = rb.reduce(case.problem, rtol=1e-13, max_size=20, max_terms=3, training=200)
    assert (model.size, model.interpolation["a"].terms, model.interpolation["L"].terms) == (
        20,
        3,
        3,
    )
    assert model.history.stop_reason == "interpolation"
    points = np.vstack([case.problem.parameters.sample(30, seed=5), [-0.01, -0.01, 50]])
    errors, bounds = check_estimates(case, model, points, (3, 20))
    assert errors.max() > 1e-4
    assert np.median(bounds / errors) < 1000


def test_terms_follow_the_tolerance_and_are_logged(caplog):
    case = reaction()
    with caplog.at_level(logging.INFO, "rbfenicsx"):
        rough = rb.reduce(case.problem, rtol=1e-2, training=100)
    if WORLD.rank == 0:
        assert f"in a with {rough.interpolation['a'].terms} terms" in caplog.text
        assert "sqrt" in caplog.text
    fine = check_model(case, rtol=1e-5)
    assert rough.interpolation["a"].terms < fine.interpolation["a"].terms
    assert fine.interpolation["a"].errors[-1] < 1e-4


def test_output_tolerance():
    case = spot()
    model = rb.reduce(case.problem, output_atol=1e-7, training=60)
    points = case.problem.parameters.sample(5, seed=2)
    check_estimates(case, model, points)
    assert np.median(model.evaluate(points).output_bounds["probe"]) <= 1e-7


@pytest.mark.serial
@pytest.mark.parametrize("stability", [None, "scm", 0.4])
def test_other_choices_of_stability(stability):
    case = spot()
    model = rb.reduce(case.problem, rtol=1e-2, training=30, stability=stability)
    assert model.stability.method == {None: "none", "scm": "scm", 0.4: "given"}[stability]
    check_estimates(case, model, case.problem.parameters.sample(3, seed=2))


@pytest.mark.serial
def test_a_false_stability_formula_is_refused():
    with pytest.raises(rb.StabilityError, match="Correct it"):
        rb.reduce(spot().problem, rtol=1e-2, training=30, stability=50)


@pytest.mark.serial
def test_estimate_grows_outside_the_points_that_the_user_gave():
    case = spot()
    points = case.problem.parameters.sample(40, seed=1)
    points[:, 0] = 0.2 + (points[:, 0] - 0.2) / 10
    model = rb.reduce(case.problem, rtol=1e-4, training=points)
    assert model.interpolation["a"].terms < spot_model().interpolation["a"].terms
    check_estimates(case, model, np.array([[0.8, 4, 1], [0.5, 1, 0], [0.21, 2, -1]]))


@pytest.mark.serial
def test_saved_model_needs_no_mesh_and_has_gradients(tmp_path):
    model, point, path = spot_model(), np.array([0.4, 2.0, 0.3]), tmp_path / "spot.rbm"
    model.save(path)
    code = (
        "import sys, rbfenicsx as rb; m = rb.load(sys.argv[1]); r = m.evaluate([0.4, 2.0, 0.3]);"
        "print(r.outputs['probe'].real, r.error_bound, m.interpolation['a'].terms,"
        "int(r.certified), int('dolfinx' in sys.modules))"
    )
    printed = subprocess.check_output([sys.executable, "-c", code, path], text=True).split()
    here = model.evaluate(point)
    expected = [here.outputs["probe"].real, here.error_bound, model.interpolation["a"].terms, 0, 0]
    assert list(map(float, printed)) == pytest.approx(expected, rel=1e-6)
    step = np.array([1e-4, 0, 0])
    ends = spot().problem.evaluate(np.array([point - step, point + step])).outputs["probe"]
    assert model.gradient(point)["probe"]["c"] == pytest.approx(np.diff(ends)[0] / 2e-4, rel=1e-4)


@pytest.mark.parallel
def test_groups_share_the_work():
    model = check_model(reaction(1), rtol=1e-5, comm=WORLD)
    assert model.interpolation["a"].terms > 24
    result = model.evaluate(model.parameters.sample(1)[0])
    assert len(set(WORLD.allgather((result.outputs["s"], result.error_bound)))) == 1


def test_log_normal_field_with_mvr():
    _, V, u, v, _ = square(8)
    field = rb.uq.karhunen_loeve(
        V, "xi", "gaussian", length=0.4, std=0.4, terms=20, law=scipy.stats.norm()
    )
    a = exp(field.field) * inner(grad(u), grad(v)) * DX
    case = Case(a, inner(1, v) * dx, [fixed(V, rim)], {"s": u * dx}, h1(u, v), [field.parameter])
    model = rb.reduce(case.problem, rtol=0.1, training=100)
    errors, bounds = check_estimates(case, model, model.parameters.sample(30, seed=4), (2, None))
    assert np.median(bounds / errors) < 30
    found = rb.uq.mvr(case.problem, model, "s", levels=[model.size], samples=[50, 4000])
    plain = rb.uq.monte_carlo(case.problem, "s", samples=200, seed=1)
    assert abs(found.mean - plain.mean) < 1.5 * (found.mean_error + plain.mean_error)


def test_data_are_frozen_and_the_parameters_untouched():
    domain, V, u, v, _ = square(6)
    c, f = rb.Parameter(domain, "c", (0, 1)), fem.Function(V)
    scale, g = (fem.Constant(domain, default_scalar_type(value)) for value in (2, 1))
    f.interpolate(lambda p: p[0] + p[1] ** 2)
    a = (scale + exp(scale * c * f)) * inner(grad(u), grad(v)) * DX
    case = Case(a, inner(f, v) * DX, [fixed(V, left, g)], {"s": u * dx}, h1(u, v), [c])
    problem, exact = case.problem, case.truth([0.3])[1]["s"]
    f.x.array[:], scale.value, g.value, c.value = 7, 5, 3, 0.9
    domain.geometry.x[:] *= 2
    assert problem.evaluate({"c": 0.3}).outputs["s"] == pytest.approx(exact, rel=1e-12)
    model = rb.reduce(problem, rtol=1e-8, training=30)
    assert model.evaluate({"c": 0.3}).outputs["s"] == pytest.approx(exact, rel=1e-8)
    assert (c.value, max(WORLD.allgather(domain.geometry.x.max()))) == (0.9, 2)


def test_interior_facets_of_tetrahedra():
    domain = mesh.create_unit_cube(WORLD, 2, 2, 2, ghost_mode=mesh.GhostMode.shared_facet)
    V = fem.functionspace(domain, ("DG", 0))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    c, f = rb.Parameter(domain, "c", (0, 2)), fem.Function(fem.functionspace(domain, ("DG", 1)))
    f.interpolate(lambda p: p[0] - p[1] * p[2])
    f.x.array[:] += np.repeat(np.arange(len(f.x.array) // 4) % 3, 4) / 10
    f.x.scatter_forward()
    kappa = exp(c * f("+")) / (2 + ufl.cos(c * f("-") * x[0]("+")))
    mass = inner(u, v) * dx
    a = kappa * inner(ufl.jump(u), ufl.jump(v)) * dS(degree=4) + mass
    check_model(Case(a, inner(x[0], v) * dx, [], {}, mass, [c]), rtol=1e-8)


def test_tensor_with_advection_on_tagged_cells():
    domain, V, u, v, x = square(6)
    cells = np.arange(
        sum(getattr(domain.topology.index_map(2), n) for n in ("size_local", "num_ghosts"))
    )
    inside = mesh.compute_midpoints(domain, 2, cells.astype(np.int32))[:, 0] < 0.5
    tags = mesh.meshtags(domain, 2, cells, np.where(inside, 1, 2).astype(np.int32))
    part = ufl.Measure("dx", domain, subdomain_data=tags, metadata={"quadrature_degree": 2})
    t, k = rb.Parameter(domain, "t", (-1, 1)), rb.Parameter(domain, "k", (1e-3, 1))
    fibre = ufl.as_vector([ufl.cos(t * x[1]), ufl.sin(t * x[1])])
    tensor = ufl.Identity(2) + 3 * ufl.outer(fibre, fibre)
    # At the median the flow is at rest, and the matrix symmetric.
    flow = inner(ufl.sin(t * x[1]) * u.dx(0), v)
    a = (inner(tensor * grad(u), grad(v)) + flow) * part(1) + k * inner(grad(u), grad(v)) * part(2)
    check_model(Case(a, inner(1, v) * dx, [fixed(V, rim)], {"s": u * dx}, h1(u, v), [t, k]))


@pytest.mark.complex
def test_complex_factor():
    domain, V, u, v, x = square(6)
    k, f = rb.Parameter(domain, "k", (1, 3)), fem.Function(V)
    f.interpolate(lambda p: p[0] + 0.2j * p[1])
    a = h1(u, v) + 0.5 * exp(1j * k * f) * inner(u, v) * DX
    L = inner(exp(1j * k * x[1]), v) * DS
    check_model(Case(a, L, [], {"s": ufl.sqrt(k * x[0] - 1.5) * u * DX}, h1(u, v), [k]))


def test_stokes_with_a_moving_viscosity():
    domain = mesh.create_unit_square(WORLD, 3, 3)
    cell, x = domain.basix_cell(), ufl.SpatialCoordinate(domain)
    parts = [basix.ufl.element("P", cell, 2, shape=(2,)), basix.ufl.element("P", cell, 1)]
    W = fem.functionspace(domain, basix.ufl.mixed_element(parts))
    (u, p), (v, q), c = (
        ufl.TrialFunctions(W),
        ufl.TestFunctions(W),
        rb.Parameter(domain, "c", (0, 2)),
    )
    a = exp(c * x[0]) * inner(grad(u), grad(v)) * DX - inner(p, ufl.div(v)) * DX
    a -= inner(ufl.div(u), q) * DX
    V = W.sub(0).collapse()[0]
    bc = fem.dirichletbc(fem.Function(V), fem.locate_dofs_geometrical((W.sub(0), V), rim), W.sub(0))
    null = fem.Function(W)
    null.sub(1).interpolate(lambda p: 1 + 0 * p[0])
    L, product = inner(x[1], v[0]) * DX, h1(u, v) + inner(p, q) * dx
    check_model(Case(a, L, [bc], {}, product, [c], null=null), rtol=1e-5)


def test_moving_interface_is_covered_or_exact():
    domain, V, u, v, x = square(8)
    c = rb.Parameter(domain, "c", (0.2, 0.8))
    a = ufl.conditional(below(x[0] + x[1] / 7, ufl.real(c)), 5, 1) * inner(grad(u), grad(v)) * DX
    case = Case(a, inner(1, v) * dx, [fixed(V, rim)], {"s": u * dx}, h1(u, v), [c])
    with pytest.warns(rb.AccuracyWarning, match="interpolation"):
        model = rb.reduce(case.problem, rtol=1e-2, max_terms=20, training=100)
    check_estimates(case, model, model.parameters.sample(20, seed=7))


def test_smooth_geometry():
    # Bilinear, and so followed exactly by a moved mesh of quadrilaterals.
    domain = mesh.create_unit_square(WORLD, 5, 5, mesh.CellType.quadrilateral)
    V, x = fem.functionspace(domain, ("Lagrange", 1)), ufl.SpatialCoordinate(domain)
    s, k = rb.Parameter(domain, "s", (-0.3, 0.5)), rb.Parameter(domain, "k", (1, 3))

    def forms(V):
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        return inner(grad(u), grad(v)) * DX + k * inner(u, v) * DS, inner(1, v) * DX, u

    a, L, u = forms(V)
    geometry = ufl.as_vector([x[0], x[1] * (1 + s * x[0])])
    problem = rb.Problem(a, L, outputs={"s": u * DX}, geometry=geometry, inner_product=a)
    mu = {"s": 0.4, "k": 2.0}
    moved = problem.physical(problem.solve(mu), mu)
    assert max(WORLD.allgather(moved.function_space.mesh.geometry.x.max())) == pytest.approx(1.4)
    assert domain.geometry.x.max() <= 1
    k.value, options = 2.0, {"ksp_type": "preonly", "pc_type": "lu"}
    k = fem.Constant(moved.function_space.mesh, default_scalar_type(2))
    plain = LinearProblem(
        *forms(moved.function_space)[:2], petsc_options_prefix="moved_", petsc_options=options
    ).solve()
    assert np.allclose(moved.x.array, plain.x.array, rtol=1e-12, atol=0)
    model = rb.reduce(problem, rtol=1e-7, training=100)
    analysis = rb.error_analysis(problem, model, 10)
    assert list(model.interpolation) == ["a"]
    assert np.all(analysis.errors <= analysis.bounds) and analysis.errors[-1].max() < 1e-7
    with pytest.raises(rb.ParameterError, match="folds"):
        problem.solve({"s": -1.5, "k": 1}, extrapolate=True)


def test_refusals():
    problem = spot().problem
    assert "not affine" in repr(problem)
    with pytest.raises(rb.NotAffineError, match="needs an affine problem"):
        _ = problem._system
    with pytest.raises(rb.InputError, match="no `geometry`"):
        problem.physical(problem.solve([0.5, 1, 0]), [0.5, 1, 0])
    with pytest.raises(rb.ParameterError, match="NaN or infinity"):
        problem.solve([0.5, 1.7e308, 0], extrapolate=True)
    with pytest.raises(rb.InputError, match="another problem"):
        reaction().problem.reconstruct(spot_model(), [-0.5, -0.5, 1])
    with pytest.raises(rb.InputError, match="max_terms"):
        rb.reduce(problem, max_terms=0)


@pytest.mark.serial
def test_start_and_checkpoint(tmp_path):
    case, options = spot(), {"training": 30, "dual": False}
    rough = rb.reduce(case.problem, rtol=1e-3, checkpoint=tmp_path / "run", **options)
    again = rb.reduce(case.problem, rtol=1e-3, checkpoint=tmp_path / "run", **options)
    points = case.problem.parameters.sample(3, seed=2)
    assert again.evaluate(points).error_bound == pytest.approx(rough.evaluate(points).error_bound)
    fine = rb.reduce(case.problem, rtol=1e-5, start=rough, **options)
    assert np.array_equal(fine.history.points[: rough.size], rough.history.points)
    check_estimates(case, fine, points)
