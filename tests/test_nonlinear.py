"""Nonlinear problems and their models, against plain DOLFINx and closed forms."""

import itertools
import subprocess
import sys
from functools import cache
from types import SimpleNamespace

from mpi4py import MPI

import navier_stokes
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, la, mesh
from dolfinx.fem import petsc
from scipy.optimize import brentq
from ufl import dot, grad, inner

import rbfenicsx as rb
from rbfenicsx.offline import nonlinear_projection
from rbfenicsx.online.nonlinear_newton import newton

WORLD = MPI.COMM_WORLD
PREFIXES = (f"plain{n}_" for n in itertools.count())


def integral(form, comm=WORLD):
    return comm.allreduce(fem.assemble_scalar(fem.form(form)))


def plain_solver(F, u, bcs=()):
    options = {"snes_rtol": 1e-13, "snes_atol": 1e-13, "snes_error_if_not_converged": True}
    options |= {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    return petsc.NonlinearProblem(
        F, u, bcs=list(bcs), petsc_options_prefix=next(PREFIXES), petsc_options=options
    )


def plate(comm=WORLD, n=5):
    """Interpolated diffusion and load, an exact cubic on a tagged edge, a parametrised edge."""
    domain = mesh.create_unit_square(comm, n, n)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    k, b = rb.Parameter(domain, "k", (0.5, 2)), rb.Parameter(domain, "b", (0, 1))
    g = rb.Parameter(domain, "g", (0, 1))
    source, emissivity = fem.Function(V), fem.Constant(domain, default_scalar_type(2))
    source.interpolate(lambda y: 1 + y[1])
    right = mesh.locate_entities_boundary(domain, 1, lambda y: np.isclose(y[0], 1))
    ds = ufl.ds(subdomain_data=mesh.meshtags(domain, 1, np.sort(right), 7), degree=2)(7)
    dx = ufl.dx(degree=2)
    conductivity = ufl.conditional(x[1] < 0.4, k, 1) + ufl.exp(b * u) / 2
    F = inner(conductivity * grad(u), grad(v)) * dx - inner(source * ufl.cos(k * x[0]), v) * dx
    F += inner(emissivity * u**3, v) * ds
    bcs = [fem.dirichletbc(g, fem.locate_dofs_geometrical(V, lambda y: np.isclose(y[0], 0)), V)]
    outputs = {"mean": u * dx, "odd": ufl.sin(k * u) * dx + b * u**2 * ds}
    product = inner(grad(ufl.TrialFunction(V)), grad(v)) * dx
    problem = rb.NonlinearProblem(F, u, bcs=bcs, outputs=outputs, inner_product=product)
    return SimpleNamespace(**locals())


@pytest.fixture(scope="module")
def case():
    case = plate()
    case.points = case.problem.parameters.sample(6, seed=3)
    solver, case.fields, values = plain_solver(case.F, case.u, case.bcs), [], []
    for point in case.points:
        case.k.value, case.b.value, case.g.value = point
        solver.solve()
        case.fields.append(case.u.x.array.copy())
        values.append([integral(form) for form in case.outputs.values()])
    case.values = dict(zip(case.outputs, np.transpose(values), strict=True))
    difference = fem.Function(case.V)
    square = fem.form(inner(grad(difference), grad(difference)) * ufl.dx)

    def errors(model, size=None):
        for point, field in zip(case.points, case.fields, strict=True):
            difference.x.array[:] = (
                case.problem.reconstruct(model, point, size=size).x.array - field
            )
            yield np.sqrt(WORLD.allreduce(fem.assemble_scalar(square)).real)

    case.errors = errors
    return case


@pytest.fixture(scope="module")
def model(case):
    return rb.reduce(case.problem, rtol=1e-5, training=80)


def check_estimates(case, model, size=None):
    result, errors = model.evaluate(case.points, size=size), np.array([*case.errors(model, size)])
    assert not result.certified.any()
    assert np.all(errors <= result.error_bound) and np.all(result.error_bound <= 50 * errors)
    for name, values in case.values.items():
        assert np.all(abs(result.outputs[name] - values) <= result.output_bounds[name])
    return errors.max()


def check_gradient(model, point, size=None):
    gradient, steps = model.gradient(point, size=size), 1e-5 * np.eye(len(point))
    up, down = (model.evaluate(point + h, size=size).outputs for h in (steps, -steps))
    for name in model.output_names:
        found = np.concatenate([np.ravel(slope) for slope in gradient[name].values()])
        np.testing.assert_allclose(found, (up[name] - down[name]) / 2e-5, rtol=1e-6, atol=1e-8)


def test_truth_equals_plain_dolfinx_and_neither_sees_nor_makes_later_changes(case):
    case.u.x.array[:], case.source.x.array[:], case.emissivity.value, case.k.value = 9, 0, 0, 1.25
    for point, field in zip(case.points, case.fields, strict=True):
        np.testing.assert_allclose(case.problem.solve(point).x.array, field, atol=1e-11)
    for name, values in case.problem.evaluate(case.points).outputs.items():
        np.testing.assert_allclose(values, case.values[name], atol=1e-11)
    assert np.all(case.u.x.array == 9) and case.k.value == 1.25


def test_estimates_cover_the_error_at_every_size(case, model):
    assert model.history.stop_reason == "tolerance"
    assert check_estimates(case, model) < 2e-5
    for size in (0, 1, 2, 5, model.size - 1):
        check_estimates(case, model, size)
    one = model.evaluate(case.points[0])
    assert one.certified is False and np.ndim(one.error_bound) == np.ndim(one.outputs["odd"]) == 0
    assert one.outputs["odd"] == pytest.approx(model.evaluate(case.points).outputs["odd"][0])
    assert model.evaluate(case.points[:0]).error_bound.shape == (0,)


def test_pod_and_deim(case):
    model = rb.reduce(case.problem, rtol=1e-4, training=40, method="pod")
    assert len(model.history.singular_values) >= model.size
    assert check_estimates(case, model) < 1e-3


def test_output_tolerance(case):
    model = rb.reduce(case.problem, output_atol=1e-3, training=case.points)
    for name, values in model.evaluate(case.points).outputs.items():
        np.testing.assert_allclose(values, case.values[name], atol=1e-3)


def test_a_polynomial_goes_over_to_interpolation_when_its_tensor_is_too_large(
    case, model, monkeypatch
):
    assert max(term.degree for term in model._core.terms) == 3
    monkeypatch.setattr(nonlinear_projection, "_LARGEST_TENSOR", 4**4)
    other = rb.reduce(case.problem, rtol=1e-3, training=30)
    assert max(term.degree for term in other._core.terms) == 1
    assert check_estimates(case, other) < 3e-3
    check_estimates(case, other, 2)


def test_stopping_short_warns(case):
    with pytest.warns(rb.AccuracyWarning, match="max_size"):
        check_estimates(case, rb.reduce(case.problem, max_size=3, training=20))


def test_the_estimate_covers_a_coarse_interpolation(case):
    with pytest.warns(rb.AccuracyWarning, match="max_terms"):
        model = rb.reduce(case.problem, max_terms=3, training=20)
    assert np.all([*case.errors(model)] <= model.evaluate(case.points).error_bound)


def test_enlarging_and_resuming(case, shared_path, monkeypatch):
    options = {"rtol": 1e-2, "training": 20, "checkpoint": shared_path / "run"}
    small = rb.reduce(case.problem, **options)
    large = rb.reduce(case.problem, rtol=1e-4, training=30, start=small)
    np.testing.assert_allclose(large._basis.vectors[: small.size], small._basis.vectors, atol=1e-10)
    assert check_estimates(case, large) < 3e-4
    solved, solution = [], case.problem._solution
    monkeypatch.setattr(case.problem, "_solution", lambda p: solved.append(p) or solution(p))
    again = rb.reduce(case.problem, **options)
    np.testing.assert_allclose(again._basis.vectors, small._basis.vectors, atol=1e-10)
    assert not any(point.tolist() in small.history.points.tolist() for point in solved)


@pytest.mark.parametrize("size", [None, 3])
def test_gradient(case, model, size):
    check_gradient(model, case.points[0], size)


def test_error_analysis(case, model, monkeypatch):
    monkeypatch.setattr("rbfenicsx.offline.analysis._TIMED_POINTS", 2)
    analysis = rb.error_analysis(case.problem, model, case.points, sizes=[3])
    np.testing.assert_allclose(analysis.errors[0], [*case.errors(model, 3)], rtol=1e-6)
    assert not analysis.certified.any()


@pytest.mark.serial
def test_a_saved_model_runs_without_fenicsx(model, tmp_path):
    model.save(tmp_path / "plate.rbm")
    code = (
        "import sys; sys.modules.update(dict.fromkeys(['dolfinx', 'ufl', 'petsc4py', 'mpi4py']));"
        "import rbfenicsx as rb; r = rb.load(sys.argv[1]).evaluate([1.0, 0.5, 0.25], size=4);"
        "print(r.outputs['odd'].real, r.error_bound, r.certified)"
    )
    words = subprocess.check_output([sys.executable, "-c", code, tmp_path / "plate.rbm"]).split()
    here = model.evaluate([1.0, 0.5, 0.25], size=4)
    assert [*map(float, words[:2])] == pytest.approx([here.outputs["odd"].real, here.error_bound])
    assert words[2] == b"False"


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["greedy", "pod"])
def test_groups_share_the_work(case, method):
    problem = plate(MPI.COMM_SELF).problem
    model = rb.reduce(problem, rtol=1e-4, training=31, method=method, comm=WORLD)
    result = model.evaluate(case.points)
    assert len(set(WORLD.allgather(result.outputs["odd"].tobytes()))) == 1
    errors = abs(result.outputs["odd"] - case.values["odd"])
    assert np.all(errors <= np.minimum(result.output_bounds["odd"], 1e-4))


def bratu_problem(guess=0, **options):
    """-u'' = λ exp(u) has two solutions up to λ = 3.51, and none beyond."""
    domain = mesh.create_unit_interval(WORLD, 24)
    V = fem.functionspace(domain, ("Lagrange", 3))
    u, v, lam = fem.Function(V), ufl.TestFunction(V), rb.Parameter(domain, "lam", (0, 3.4))
    ends = fem.locate_dofs_geometrical(V, lambda y: np.isclose(abs(y[0] - 0.5), 0.5))
    F = (inner(grad(u), grad(v)) - inner(lam * ufl.exp(u), v)) * ufl.dx
    bcs = [fem.dirichletbc(default_scalar_type(0), ends, V)]
    u.interpolate(lambda y: guess * np.sin(np.pi * y[0]))
    outputs = {"slope": -u.dx(0) * ufl.FacetNormal(domain)[0] / 2 * ufl.ds}
    return rb.NonlinearProblem(F, u, bcs=bcs, outputs=outputs, petsc_options=options)


@cache
def bratu():
    problem = bratu_problem()
    return problem, rb.reduce(problem)


def bratu_slope(lam, branch=(0, 4.79)):
    theta = brentq(lambda t: t - np.sqrt(2 * lam) * np.cosh(t / 4), *branch)
    return theta * np.tanh(theta / 4)


def test_default_reduction_meets_a_closed_form():
    lams = np.array([0, 0.3, 2.2, 3.3])
    result = bratu()[1].evaluate({"lam": lams})
    np.testing.assert_allclose(result.outputs["slope"], [*map(bratu_slope, lams)], atol=2e-4)
    assert np.all(result.error_bound < 1e-5)


def test_the_first_guess_picks_the_branch():
    problem = bratu_problem(guess=3)
    model = rb.reduce(problem, training=np.linspace(1.5, 3, 12)[:, None])
    for source in (problem, model):
        slope = source.evaluate([2.1]).outputs["slope"]
        assert slope == pytest.approx(bratu_slope(2.1, (4.8, 20)), rel=1e-3)


def test_continuation_reaches_what_newton_alone_does_not():
    problem = bratu_problem(snes_max_it=5)
    with pytest.raises(rb.SolveError, match="DIVERGED_MAX_IT"):
        problem._iterate(np.array([3.4]), problem._guess)
    assert problem.evaluate([3.4]).outputs["slope"] == pytest.approx(bratu_slope(3.4), rel=1e-4)


def test_a_failure_names_its_sample_and_leaves_the_others_alone():
    problem, model = bratu()
    points = np.array([[1.0], [5.0], [3.0]])
    with pytest.raises(rb.SolveError, match=r"lam = 5\. Newton"):
        problem.evaluate(points, extrapolate=True)
    truth = problem.evaluate(points[::2]).outputs["slope"]
    result = model.evaluate(points, extrapolate=True)
    np.testing.assert_allclose(result.outputs["slope"][::2], truth, rtol=1e-5)
    assert np.isnan(result.outputs["slope"][1])
    assert np.isinf(result.error_bound).tolist() == [False, True, False]
    assert np.isinf(result.output_bounds["slope"][1])
    with pytest.raises(rb.SolveError, match="lam = 5"):
        model._sample(points, ["slope"])
    with pytest.raises(rb.SolveError, match=r"failed at \[5"):
        model.gradient(points, extrapolate=True)


def test_mvr_removes_the_bias_of_a_small_model():
    problem, model = bratu()
    nodes, weights = np.polynomial.legendre.leggauss(60)
    lams = 1.7 * (1 + nodes)
    mean = np.dot(weights, [*map(bratu_slope, lams)]) / 2
    bias = np.dot(weights, model._sample(lams[:, None], ["slope"], 1)[:, 0].real) / 2 - mean
    found = rb.uq.mvr(problem, model, "slope", levels=[1], samples=[80, 100_000], confidence=0.999)
    assert abs(found.mean - mean) < found.mean_error < abs(bias)
    chosen = rb.uq.mvr(problem, model, "slope", atol=0.02, confidence=0.999)
    assert abs(chosen.mean - mean) < chosen.mean_error < 0.025


@pytest.mark.serial
def test_newton_damps_and_fails_sample_by_sample():
    targets = np.array([[0.5], [2.0], [np.nan], [-1.2], [0.0]])

    def linearise(samples, x):
        return np.arctan(x) - targets[samples], 1 / (1 + x[..., None] ** 2)

    with np.errstate(all="ignore"):
        roots = newton(linearise, np.full((5, 1), 10.0), 1.0)[:, 0]
    np.testing.assert_allclose(roots, [np.tan(0.5), np.nan, np.nan, np.tan(-1.2), 0], atol=1e-13)


def test_navier_stokes_is_projected_exactly():
    problem = navier_stokes.build(n=4)
    points = np.array([[15, -0.1], [40, 0], [60, -0.2], [100, -0.05]])
    model = rb.reduce(problem, rtol=1e-9, training=points)
    assert not model._core.factors and model.size <= 12
    for point in points:
        truth, reduced = problem.solve(point), problem.reconstruct(model, point)
        np.testing.assert_allclose(reduced.x.array, truth.x.array, atol=1e-10)

    # The form, written again, vanishes for all test functions that are zero on the walls.
    W = truth.function_space
    (u, p), (v, q), x = ufl.split(truth), ufl.TestFunctions(W), ufl.SpatialCoordinate(W.mesh)
    F = inner(grad(u), grad(v)) / 100 + inner(dot(u, ufl.nabla_grad(u)), v) - inner(p, ufl.div(v))
    F += inner(ufl.div(u), q) + inner(0.05 * x[0], v[1])
    residual = fem.assemble_vector(fem.form(F * ufl.dx))
    residual.scatter_reverse(la.InsertMode.add)
    free = problem._system.layout.free
    assert abs(residual.array[: len(free)][free]).max() < 1e-12
    assert abs(integral(p * ufl.dx)) < 1e-12

    other = np.array([50, -0.12])
    errors = problem._compare(model, other, range(model.size + 1))[0]
    estimates = [model.evaluate(other, size=n).error_bound for n in range(model.size + 1)]
    assert np.all(errors <= estimates) and estimates[-1] < 100 * errors[-1] < 10
    check_gradient(model, np.array([50, -0.12]))


def test_an_enclosed_flow_must_balance():
    problem = navier_stokes.build(n=4)
    lift, free = problem._system.lift.vectors, problem._system.layout.free
    inflow = fem.Function(problem._u.function_space)
    inflow.sub(0).interpolate(lambda y: [y[0], 0 * y[0]])
    lift[0] = inflow.x.array[: len(free)]
    with pytest.raises(rb.SolveError, match="do not balance"):
        problem.solve([50, 0])


def test_facet_terms_on_a_moved_domain():
    domain = mesh.create_unit_square(WORLD, 3, 3, ghost_mode=mesh.GhostMode.shared_facet)
    V = fem.functionspace(domain, ("DG", 1))
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    s = rb.Parameter(domain, "s", (0, 0.5))
    dx, ds, dS = (measure(degree=2) for measure in (ufl.dx, ufl.ds, ufl.dS))
    F = (inner(grad(u), grad(v)) - inner(8 * x[0], v)) * dx + inner(u + u**2, v) * ds
    F += inner(ufl.conditional(ufl.real(u - s) > 0, u - s, 0), v) * dx
    F += inner(3 * ufl.exp(ufl.avg(u) / 2) * ufl.jump(u), ufl.jump(v)) * dS
    geometry = ufl.as_vector([x[0], x[1] * (1 + s * x[0])])
    problem = rb.NonlinearProblem(F, u, outputs={"mean": u * dx}, geometry=geometry)
    model = rb.reduce(problem, rtol=1e-7, training=30)
    truth, reduced = problem.solve([0.3]), problem.reconstruct(model, [0.3])
    np.testing.assert_allclose(reduced.x.array, truth.x.array, atol=1e-6)

    # An affine map keeps the cells straight, so plain DOLFINx can solve on the moved mesh.
    geometry = ufl.as_vector([x[0] + s * x[1], (1 - s) * x[1]])
    problem = rb.NonlinearProblem(F, u, outputs={"mean": u * dx}, geometry=geometry)
    model = rb.reduce(problem, rtol=1e-7, training=30)
    truth, reduced = problem.solve([0.3]), problem.reconstruct(model, [0.3])
    with pytest.raises(rb.ParameterError, match="folds"):
        problem.solve([1.5], extrapolate=True)
    assert model.evaluate([1.5], extrapolate=True).error_bound == np.inf
    s.value = 0.3
    domain.geometry.x[:, :2] = domain.geometry.x[:, :2] @ [[1, 0], [0.3, 0.7]]
    plain_solver(F, u).solve()
    np.testing.assert_allclose(truth.x.array, u.x.array, atol=1e-11)
    np.testing.assert_allclose(reduced.x.array, u.x.array, atol=1e-6)
    assert model.evaluate([0.3]).outputs["mean"] == pytest.approx(integral(u * dx), abs=1e-6)


@pytest.mark.complex
def test_complex_problem_with_an_output_that_is_not_holomorphic():
    domain = mesh.create_unit_interval(WORLD, 20)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    a, dx = rb.Parameter(domain, "a", (0.5, 2), shape=(2,)), ufl.dx(degree=2)
    F = inner(grad(u), grad(v)) * dx
    F += inner((a[0] + 1j) * ufl.sinh(u) + 0.3j * u**2 - (2 + 1j * a[1]) * x[0], v) * dx
    outputs = {"power": inner(u, u) * dx, "size": abs(1 + u) * dx}
    problem = rb.NonlinearProblem(F, u, outputs=outputs)
    model = rb.reduce(problem, rtol=1e-6, training=40)
    a.value[:] = point = np.array([0.8, 1.7])
    plain_solver(F, u).solve()
    np.testing.assert_allclose(problem.solve(point).x.array, u.x.array, atol=1e-11)
    result = model.evaluate(point)
    for name, form in outputs.items():
        assert abs(result.outputs[name] - integral(form)) < result.output_bounds[name] < 1e-5
    check_gradient(model, point)
    for term in (abs(u) ** 2 * u, ufl.conj(u), inner(grad(u), grad(u))):
        with pytest.raises(rb.InputError, match="not complex-differentiable"):
            rb.NonlinearProblem(F + inner(term, v) * dx, u)


def test_bad_input(case):
    F, u, trial = case.F, case.u, ufl.TrialFunction(case.V)
    for match, arguments, keywords in [
        ("fem.Function", (F, trial), {}),
        ("does not hold `u`", (F, fem.Function(case.V)), {}),
        ("test function", (inner(u * trial, case.v) * ufl.dx, u), {}),
        ("no trial or test", (F, u), {"outputs": {"s": trial * ufl.dx}}),
        ("map names", (F, u), {"outputs": [u * ufl.dx]}),
        ("dict", (F, u), {"petsc_options": "-snes_monitor"}),
    ]:
        with pytest.raises(rb.InputError, match=match):
            rb.NonlinearProblem(*arguments, **keywords)
    for keywords in ({"stability": "scm"}, {"dual": True}, {"projection": "min-residual"}):
        with pytest.raises(rb.InputError, match="does not apply"):
            rb.reduce(case.problem, **keywords)
