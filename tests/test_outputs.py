"""Primal-dual outputs, gradients, and the error analysis."""

import numpy as np
import problems
import pytest
from problems import check_bounds

import rbfenicsx as rb


def duals(model):
    return {output.name for output in model._core.outputs if output.dual is not None}


def test_only_outputs_that_need_a_dual_basis_get_one():
    problem = problems.thermal_block(n=6).problem
    for dual, expected in [
        (None, {"moment"}),
        (True, {"moment"}),
        (False, set()),
        (["mean"], set()),
    ]:
        assert duals(rb.reduce(problem, dual=dual, rtol=1e-2, training=20)) == expected
    assert duals(rb.reduce(problems.drum(25, 45).problem, rtol=1e-2, training=20)) == {"other"}


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (problems.thermal_block, "mean"),
        (problems.thermal_block, "moment"),
        (problems.lifted, "strip"),
        (problems.advection, "s"),
        (lambda: problems.drum(25, 45), "compliant"),
    ],
)
def test_output_bounds_fall_as_the_square_of_the_field_bound(build, name):
    case = build()
    model = rb.reduce(case.problem, training=100, rtol=1e-5)
    points, sizes = case.problem.parameters.sample(10), [1, model.size]
    check_bounds(case, model, points)
    results = [model.evaluate(points, size=size) for size in sizes]
    field = np.divide(*[result.error_bound.mean() for result in results])
    output = np.divide(*[result.output_bounds[name].mean() for result in results])
    assert np.log(output) > 1.7 * np.log(field) > 10


def test_the_output_error_is_the_product_of_the_two_field_errors():
    case = problems.advection()
    model = rb.reduce(case.problem, training=100, rtol=1e-5)
    adjoint = problems.advection()
    v = adjoint.a.arguments()[0]
    adjoint.a = problems.ufl.adjoint(adjoint.a)
    adjoint.L = problems.inner(problems.ufl.SpatialCoordinate(adjoint.V.mesh)[1], v) * problems.ds
    adjoint.outputs = {}
    dual_model = rb.reduce(adjoint.problem, training=100, rtol=1e-5)
    for point in case.problem.parameters.sample(3):
        (primal, outputs), dual = case.truth(point), adjoint.truth(point)[0]
        for size in (2, 5, 9):
            dual_size = -(-size * dual_model.size // model.size)
            e = primal - case.gather(case.problem.reconstruct(model, point, size=size))
            z = dual - case.gather(adjoint.problem.reconstruct(dual_model, point, size=dual_size))
            error = outputs["s"] - model.evaluate(point, size=size).outputs["s"]
            assert error == pytest.approx(np.vdot(z, case.operator(point) @ e), rel=1e-4)


def test_primal_only_outputs_are_bounded_too():
    case = problems.advection()
    model = rb.reduce(case.problem, training=50, rtol=1e-3, dual=False)
    check_bounds(case, model, case.problem.parameters.sample(6))


@pytest.mark.parametrize("method", ["greedy", "pod"])
def test_training_can_stop_on_the_outputs(method):
    case = problems.advection()
    points = case.problem.parameters.sample(60)
    model = rb.reduce(case.problem, training=points, output_rtol=1e-6, method=method)
    result = model.evaluate(points)
    assert np.all(result.output_bounds["s"] <= 1e-6 * abs(result.outputs["s"]))
    assert model.size < 0.7 * rb.reduce(case.problem, training=points, rtol=1e-6).size
    check_bounds(case, model, case.problem.parameters.sample(4, seed=1))


def test_an_output_tolerance_below_round_off_ends_with_a_warning():
    with pytest.warns(rb.AccuracyWarning, match="round-off"):
        model = rb.reduce(problems.lifted().problem, training=50, output_atol=1e-20)
    assert model.size < 25


@pytest.mark.parametrize(
    ("build", "options"),
    [
        (problems.thermal_block, {}),
        (problems.lifted, {}),
        (problems.lifted, {"dual": False}),
        (problems.advection, {"projection": "min-residual"}),
        (lambda: problems.drum(25, 45), {"projection": "min-residual"}),
        pytest.param(problems.helmholtz, {"projection": "min-residual"}, marks=pytest.mark.complex),
        pytest.param(problems.helmholtz, {}, marks=pytest.mark.complex),
    ],
)
@pytest.mark.serial
def test_gradients_match_finite_differences(build, options):
    problem = build().problem
    model = rb.reduce(problem, training=40, rtol=1e-7, stability=None, **options)
    points, step = problem.parameters.sample(3), 1e-5

    def flat(gradient, name):
        return np.column_stack([part.reshape(3, -1) for part in gradient[name].values()])

    def differences(evaluate, name):
        ahead, behind = (
            [evaluate(points + sign * e).outputs[name] for e in step * np.eye(points.shape[1])]
            for sign in (1, -1)
        )
        return (np.array(ahead) - behind).T / (2 * step)

    for name in model.output_names:
        # With two vectors every term of the chain rule is large.
        rough = differences(lambda mu: model.evaluate(mu, size=2), name)
        np.testing.assert_allclose(
            flat(model.gradient(points, size=2), name), rough, atol=1e-7 * abs(rough).max()
        )
        truth = differences(problem.evaluate, name)
        np.testing.assert_allclose(
            flat(model.gradient(points), name), truth, atol=1e-3 * abs(truth).max()
        )


def test_the_error_analysis_reports_true_errors(tmp_path):
    case = problems.lifted()
    model = rb.reduce(case.problem, training=50, rtol=1e-5)
    points, sizes = case.problem.parameters.sample(7), [1, 3, model.size]
    errors, bounds = check_bounds(case, model, points, sizes)
    analysis = rb.error_analysis(case.problem, model, points, sizes=sizes)
    np.testing.assert_allclose(analysis.errors, errors, rtol=1e-6)
    np.testing.assert_allclose(analysis.bounds, bounds)
    assert analysis.violations == 0
    assert np.all(analysis.output_errors["strip"] <= analysis.output_bounds["strip"])
    assert f"{(bounds[0] / errors[0]).mean():.3g}" in str(analysis)
    assert "speed-up" in analysis._repr_html_()
    analysis.plot().savefig(tmp_path / "analysis.png")
    assert (tmp_path / "analysis.png").stat().st_size > 10_000
