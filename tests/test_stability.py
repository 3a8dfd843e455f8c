"""Stability bounds against dense eigenvalues and singular values, at unseen points."""

import warnings

import numpy as np
import problems
import pytest
import scipy.linalg
import scipy.stats
import ufl
from dolfinx import default_scalar_type, fem
from problems import Case, check_bounds, check_stability, fixed, h1, left, rim, square
from ufl import dx, grad, inner

import rbfenicsx as rb
from rbfenicsx.truth import slepc, system
from rbfenicsx.truth.lanczos import enclose
from rbfenicsx.truth.matrices import total


def wavy(low=-0.9):
    domain, V, u, v, x = square(10)
    m = rb.Parameter(domain, "m", (low, 0.9))
    a = (1 + m * ufl.sin(2 * np.pi * x[0])) * inner(grad(u), grad(v)) * dx
    return Case(a, inner(1, v) * dx, [fixed(V, rim)], {"s": u * dx}, h1(u, v), [m])


def reacting(high=50):
    domain, V, u, v, _ = square(8)
    c = rb.Parameter(domain, "c", (0, high))
    a = inner(grad(u), grad(v)) * dx + c * inner(u, v) * dx
    return Case(a, inner(1, v) * dx, [fixed(V, left)], {"s": u * dx}, h1(u, v), [c])


@pytest.mark.parametrize(
    "build",
    [problems.thermal_block, problems.lifted, problems.anisotropic, problems.advection, wavy],
)
def test_scm_brackets_the_coercivity_constant(build):
    case = build()
    training, points = (case.problem.parameters.sample(n, seed=n) for n in (100, 20))
    model = rb.reduce(case.problem, stability="scm", training=training, rtol=1e-4)
    assert np.all(model.stability.lower(training) >= 0.7 * model.stability.upper(training))
    assert np.median(check_stability(case, model, points)) > 0.7
    check_bounds(case, model, points[:6])


@pytest.mark.parametrize(("low", "cause"), [(-0.9, "changes sign"), (0.1, "semidefinite")])
def test_min_theta_is_refused_when_a_premise_fails(low, cause):
    case = wavy(low)
    with pytest.raises(rb.StabilityError, match=cause):
        rb.reduce(case.problem, stability="min-theta")
    model = rb.reduce(case.problem, training=50)
    assert model.stability.method == "scm"
    check_bounds(case, model, case.problem.parameters.sample(6))


def test_more_anchors_sharpen_min_theta_and_reach_a_vanishing_coefficient():
    case = reacting()
    model = rb.reduce(case.problem, stability="min-theta", training=50)
    points = np.array([[0.0], [0.01], [0.3], [1], [7], [50]])
    assert check_stability(case, model, points).min() > 0.6
    check_bounds(case, model, points)


def test_min_theta_checks_the_signs_at_each_point():
    case = reacting()
    model = rb.reduce(case.problem, stability="min-theta", training=50)
    result = model.evaluate([[-2.0], [200.0]], extrapolate=True)
    assert list(result.certified) == [False, True]
    assert result.error_bound[0] == result.output_bounds["s"][0] == np.inf
    assert model.stability.lower([200.0], extrapolate=True) <= case.constant([200], "coercivity")


def test_min_theta_passes_over_a_skew_term_and_takes_a_negative_one():
    domain, V, u, v, _ = square(8)
    b, c = rb.Parameter(domain, "b", (-9, 9)), rb.Parameter(domain, "c", (-5, -1))
    a = (inner(grad(u), grad(v)) + inner(b * u.dx(0), v) + c * inner(-u, v)) * dx
    case = Case(a, inner(1, v) * dx, [fixed(V, rim)], {"s": u * dx}, h1(u, v), [b, c])
    model = rb.reduce(case.problem, stability="min-theta", training=50, rtol=1e-3)
    assert check_stability(case, model, case.problem.parameters.sample(8)).min() > 0.6


def test_a_degenerate_corner_does_not_spoil_the_rest():
    case = problems.thermal_block(law=(0, 1), n=6)
    model = rb.reduce(case.problem, training=50, rtol=1e-3)
    assert model.stability.kind == "coercivity"
    assert list(model.evaluate([[1, 1, 1, 0], [1, 1, 1, 1e-3]]).certified) == [False, True]


def test_an_eigensolve_that_fails_raises(monkeypatch):
    monkeypatch.setattr(slepc, "MAX_RESTARTS", 1)
    case = problems.advection(n=24)
    case.product = inner(*case.a.arguments()[::-1]) * dx
    with pytest.raises(rb.StabilityError, match="SLEPc found no eigenvalue"):
        case.problem.stability_constant([0.5, 0, 1], kind="inf-sup")
        rb.reduce(case.problem, stability="scm")


@pytest.mark.parametrize(
    "build",
    [
        pytest.param(problems.helmholtz, marks=pytest.mark.complex),
        lambda: problems.drum(25, 45),
        problems.stokes,
        lambda: problems.stokes(enclosed=False),
    ],
)
def test_natural_norm_scm_brackets_the_inf_sup_constant(build):
    case = build()
    model = rb.reduce(case.problem, training=100, rtol=1e-5)
    points = case.problem.parameters.sample(20)
    assert model.stability.method == "inf-sup"
    assert np.median(check_stability(case, model, points)) >= 0.5
    check_bounds(case, model, points[:5])


@pytest.mark.parametrize("projection", ["auto", "min-residual"])
def test_stokes_is_exact_at_a_snapshot_and_stable_at_every_size(projection):
    case = problems.stokes()
    model = rb.reduce(case.problem, training=50, rtol=1e-4, projection=projection)
    assert model.evaluate(model.history.points).error_bound.max() < 1e-9
    points = case.problem.parameters.sample(3)
    errors, _ = check_bounds(case, model, points, sizes=range(model.size + 1))
    assert errors.max() < 10 * errors[0].max()


def test_minimum_residual_agrees_with_dense_least_squares():
    case = problems.drum(25, 45)
    model = rb.reduce(case.problem, training=30)
    span = np.array([case.truth(point)[0] for point in model.history.points[:2]]).T
    A, W = case.operator([33.0])[case.free], case.whitening.conj().T
    best = span @ np.linalg.lstsq(W @ A @ span, W @ case.load()[case.free])[0]
    ours = case.gather(case.problem.reconstruct(model, [33.0], size=2))
    np.testing.assert_allclose(ours, best, atol=1e-10)


def test_a_resonance_is_located_and_never_certified():
    case = problems.drum(5, 40)
    with pytest.warns(rb.AccuracyWarning) as caught:
        model = rb.reduce(case.problem, training=200)
    K, shifted = (case.operator([k2])[np.ix_(case.free, case.free)] for k2 in (0, 1))
    resonance = scipy.linalg.eigvalsh(K, K - shifted)[0]
    named = float(str(caught[0].message).split("k2 = ")[1].split(". ")[0])
    assert named == pytest.approx(resonance, rel=1e-5)
    result = model.evaluate([[resonance], [10.0], [35.0]])
    assert list(result.certified) == [False, True, True]
    assert result.error_bound[0] == np.inf
    near = resonance + np.outer([-1, 1], np.logspace(-9, -1, 9)).reshape(-1, 1)
    points = np.linspace(5, 40, 60)[:, None]
    check_stability(case, model, np.vstack([near, points]))
    check_bounds(case, model, points[abs(points[:, 0] - resonance) > 1][::8])


def test_coercive_methods_refuse_an_indefinite_problem():
    for method in ("scm", "min-theta"):
        with pytest.raises(rb.StabilityError, match=r"not coercive.*inf-sup"):
            rb.reduce(problems.drum(25, 45).problem, stability=method)


def test_an_unbounded_law_that_breaks_the_problem_is_named():
    case = problems.thermal_block(law=scipy.stats.norm(1, 1), n=4)
    with pytest.raises(rb.StabilityError, match=r"not coercive at k\[0\].*lognorm"):
        rb.reduce(case.problem)


def test_a_formula_is_used_if_true_and_refused_if_not():
    case = problems.thermal_block()
    k = case.parameters[0]
    least = ufl.min_value(ufl.min_value(k[0], k[1]), ufl.min_value(k[2], k[3]))
    model = rb.reduce(case.problem, stability=least, training=50, rtol=1e-3)
    points = case.problem.parameters.sample(4)
    np.testing.assert_allclose(model.stability.lower(points), points.min(axis=1))
    check_bounds(case, model, points)
    for wrong in (1.0, k[0], 1.01 * least):
        with pytest.raises(rb.StabilityError, match="at most"):
            rb.reduce(case.problem, stability=wrong)
    with pytest.raises(rb.StabilityError, match="at most"):
        rb.reduce(problems.drum(25, 45).problem, stability=1.0)


def test_lanczos_finds_an_eigenvalue_that_hides_beside_a_cluster():
    assembled = problems.thermal_block().problem._system
    product = assembled.product
    rng = np.random.default_rng(assembled.comm.rank)
    for gap in (1e-1, 1e-2, 1e-4):
        hidden = rng.standard_normal((1, assembled.rows))
        hidden /= product.norms(hidden)

        def operator(x, hidden=hidden, gap=gap):
            return x - gap * total(assembled.comm, np.vdot(hidden, product.apply(x))) * hidden

        found, _ = enclose(operator, product, assembled.null, lambda e: e.least - e.below < 1e-5)
        assert found.below <= 1 - gap <= found.least + 1e-12
        assert found.above >= 1


@pytest.mark.parametrize(
    ("build", "method"),
    [
        (lambda: problems.thermal_block(inner_product=None), "min-theta"),
        (problems.lifted, "min-theta"),
        (problems.anisotropic, "scm"),
    ],
)
def test_bounds_hold_with_no_factorisation(build, method, monkeypatch):
    monkeypatch.setattr(system, "factor_fits", lambda *_: False)
    case = build()
    if "inner_product" in case.options:
        case.product = 0.55 * case.product
    model = rb.reduce(case.problem, training=50, rtol=1e-6)
    assert case.problem._system.product.solver.ksp.getPC().getType() == "gamg"
    assert model.stability.method == method
    points = case.problem.parameters.sample(5)
    check_stability(case, model, points)
    check_bounds(case, model, points)


def test_the_inf_sup_bound_allows_for_round_off_beside_a_resonance():
    domain, V, u, v, _ = square(6)
    k, c = rb.Parameter(domain, "k", (1, 2)), fem.Constant(domain, default_scalar_type(0))
    stiffness, mass = inner(grad(u), grad(v)) * dx, inner(u, v) * dx
    case = Case(k * (stiffness - c * mass), inner(1, v) * dx, [fixed(V, rim)], {}, stiffness, [k])
    K, M = (case.dense(fem.form(f))[np.ix_(case.free, case.free)] for f in (stiffness, mass))
    first = scipy.linalg.eigvalsh(K, M)[0]
    for gap in np.logspace(-9.5, -7, 8):
        c.value = first * (1 + gap)
        with warnings.catch_warnings(action="ignore", category=rb.AccuracyWarning):
            model = rb.reduce(
                rb.Problem(case.a, case.L, bcs=case.bcs, inner_product=stiffness), training=3
            )
        assert 0.9 * 1.5 * gap < model.stability.lower([1.5]) <= 1.5 * (c.value.real / first - 1)


@pytest.mark.parametrize("scale", [1e-6, 1e3, 1e10])
def test_the_default_norm_of_a_mixed_space_suits_any_units(scale):
    case = problems.stokes(inner_product=None)
    u, v = ufl.TrialFunctions(case.V)[0], ufl.TestFunctions(case.V)[0]
    p, q = ufl.TrialFunctions(case.V)[1], ufl.TestFunctions(case.V)[1]
    viscosity = fem.Constant(case.V.mesh, default_scalar_type(scale)) * case.parameters[0]
    case.a = (
        viscosity * inner(grad(u), grad(v)) - inner(p, ufl.div(v)) - inner(ufl.div(u), q)
    ) * dx
    model = rb.reduce(case.problem, training=30)
    assert len(model._bound.anchors) < 30
    points = case.problem.parameters.sample(4)
    assert rb.error_analysis(case.problem, model, points).violations == 0


def test_an_indefinite_problem_falls_back_from_multigrid(monkeypatch):
    monkeypatch.setattr(system, "factor_fits", lambda *_: False)
    case = problems.drum(25, 45)
    model = rb.reduce(case.problem, training=30, rtol=1e-4)
    check_stability(case, model, case.problem.parameters.sample(5))


def test_a_formula_is_refused_across_a_resonance():
    with pytest.raises(rb.StabilityError, match=r"singular somewhere between|at most"):
        rb.reduce(problems.drum(5, 40).problem, stability=1e-3, training=3)
