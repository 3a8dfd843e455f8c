"""Evaluating a model: parameters, batches, and the kernel against its NumPy oracle."""

import dataclasses

import numpy as np
import pytest
import scipy.stats
import ufl
from problems import fixed, rim, square
from ufl import dx, grad, inner

import rbfenicsx as rb

pytestmark = pytest.mark.serial


@pytest.fixture(scope="module")
def model():
    domain, V, u, v, x = square(6)
    b = rb.Parameter(domain, "b", (1, 2))
    a = rb.Parameter(domain, "a", scipy.stats.lognorm(0.3), shape=(2,))
    form = (b * inner(grad(u), grad(v)) + a[0] * x[0] * inner(u, v)) * dx
    outputs = {"s": x[1] * u * dx}
    return rb.reduce(rb.Problem(form, inner(a[1], v) * dx, bcs=[fixed(V, rim)], outputs=outputs))


def test_columns_keep_the_order_of_creation(model, tmp_path):
    model.save(tmp_path / "model.rbm")
    for each in (model, rb.load(tmp_path / "model.rbm")):
        assert (each.parameters.names, each.parameters.size) == (("b", "a"), 3)
        by_name = each.evaluate({"a": [0.5, 3], "b": 1.2}).outputs["s"]
        assert each.evaluate([[1.2, 0.5, 3]]).outputs["s"] == pytest.approx([by_name])


def test_batches_broadcast_and_agree_with_single_points(model):
    values = np.linspace(1, 2, 5000)
    batch = model.evaluate({"b": values, "a": [1, 2]})
    assert batch.error_bound.shape == batch.certified.shape == (5000,)
    for i in (0, 4095, 4096, 4999):
        one = model.evaluate({"b": values[i], "a": [1, 2]})
        assert np.ndim(one.outputs["s"]) == 0 and one.certified is True
        assert one.outputs["s"] == pytest.approx(batch.outputs["s"][i], rel=1e-12)
        assert one.error_bound == pytest.approx(batch.error_bound[i], rel=1e-5)
    assert model.evaluate(np.empty((0, 3))).outputs["s"].shape == (0,)
    assert model.gradient({"b": values[:7], "a": [1, 2]})["s"]["a"].shape == (7, 2)
    assert model.gradient([1, 1, 1])["s"]["b"].shape == ()


def test_skipped_bounds_are_infinite(model):
    points = model.parameters.sample(3)
    quick = model.evaluate(points, bounds=False)
    np.testing.assert_array_equal(quick.outputs["s"], model.evaluate(points).outputs["s"])
    assert np.isinf([quick.error_bound, quick.output_bounds["s"]]).all()
    assert not quick.certified.any()
    assert model.evaluate(points[0], bounds=False).certified is False


def test_the_compiled_kernel_matches_numpy(model, tmp_path, monkeypatch):
    points = model.parameters.sample(50)
    compiled = model.evaluate(points, size=2)
    model.save(tmp_path / "model.rbm")
    monkeypatch.setenv("RBFENICSX_KERNEL", "numpy")
    loaded = rb.load(tmp_path / "model.rbm")
    oracle = loaded.evaluate(points, size=2)
    assert model._sized(2).system._solver._plan and not loaded._sized(2).system._solver._plan
    np.testing.assert_allclose(compiled.outputs["s"], oracle.outputs["s"], rtol=1e-12)
    np.testing.assert_allclose(compiled.error_bound, oracle.error_bound, rtol=1e-8)


@pytest.mark.parametrize(
    ("mu", "match"),
    [
        ({"b": 1}, r"lacks \['a'\]"),
        ({"b": 1, "a": [1, 1], "c": 1}, r"unknown \['c'\]"),
        ({"b": 1, "a": 1}, r"'a' has shape \(\)"),
        ({"b": [1, 2], "a": np.ones((3, 2))}, "differ in length"),
        ({"b": np.nan, "a": [1, 1]}, "b = nan is not a finite"),
        ({"b": 1, "a": [1, np.inf]}, r"a\[1\] = inf is not a finite"),
        ({"b": [1, 2.5], "a": [1, 1]}, "b = 2.5 in row 1 lies outside.*extrapolate"),
        ({"b": 1, "a": [-1, 1]}, "outside"),
        ({"b": "1.5", "a": [1, 1]}, "real numbers"),
        ({"b": 1 + 1j, "a": [1, 1]}, "real numbers"),
        ({"b": 1, "a": [[1, 1], [1]]}, "ragged"),
        (np.ones((3, 2)), r"shape \(M, 3\)"),
        (None, "real numbers"),
    ],
)
def test_bad_parameters_are_named(model, mu, match):
    with pytest.raises(rb.ParameterError, match=match):
        model.evaluate(mu)


def test_extrapolation_is_on_request_and_never_admits_nan(model):
    assert model.evaluate([5, 1, 1], extrapolate=True).certified
    with pytest.raises(rb.ParameterError, match="finite"):
        model.evaluate([np.nan, 1, 1], extrapolate=True)
    singular = model.evaluate([[0, 0, 1], [1, 1, 1]], extrapolate=True)
    assert list(singular.certified) == [False, True] and singular.error_bound[0] == np.inf


def test_an_undefined_coefficient_is_named():
    domain, _, u, v, _ = square(2)
    k = rb.Parameter(domain, "k", (0, 1))
    model = rb.reduce(rb.Problem(inner(u, v) / k * dx, inner(1, v) * dx))
    with pytest.raises(rb.ParameterError, match="not finite at k = 0"):
        model.evaluate({"k": 0})


@pytest.mark.parametrize("size", [-1, 1000, 1.5, "2", True])
def test_a_bad_size_is_refused(model, size):
    with pytest.raises(rb.InputError, match="`size` must be a whole number from 0 to"):
        model.evaluate([1, 1, 1], size=size)


def test_a_model_cannot_be_changed(model):
    with pytest.raises(AttributeError):
        model.size = 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.history.stop_reason = ""
    with pytest.raises(ValueError, match="read-only"):
        model.history.points[0] = 0


@pytest.mark.parametrize("method", ["random", "sobol", "lhs"])
def test_samples_follow_the_laws_and_the_seed(model, method):
    points = model.parameters.sample(1000, seed=4, method=method)
    np.testing.assert_array_equal(points, model.parameters.sample(1000, seed=4, method=method))
    assert not np.isin(points, model.parameters.sample(1000, seed=5, method=method)).any()
    laws = [scipy.stats.uniform(1, 1), *[scipy.stats.lognorm(0.3)] * 2]
    for column, law in zip(points.T, laws, strict=True):
        assert scipy.stats.kstest(column, law.cdf).statistic < (
            0.06 if method == "random" else 0.005
        )


def test_training_points_are_not_the_users(model):
    assert not np.isin(model.history.points, model.parameters.sample(1000)).any()


@pytest.mark.parametrize(
    "law",
    [(1, 1), (2, 1), (0, np.inf), (np.nan, 1), 3, "ab", scipy.stats.norm, scipy.stats.norm(0, -1)],
)
def test_a_bad_law_is_refused(law):
    with pytest.raises(rb.ParameterError, match="law of 'k'"):
        rb.Parameter(square(1)[0], "k", law)


def test_each_component_may_have_its_own_law():
    domain = square(1)[0]
    np.testing.assert_allclose(rb.Parameter(domain, "k", ([0, 2], 4), shape=2).value, [2, 3])
    normal = rb.Parameter(domain, "k", scipy.stats.norm([5, 6], scale=2), shape=(2,))
    np.testing.assert_allclose(normal.value, [5, 6])
    assert isinstance(normal, ufl.Constant)
