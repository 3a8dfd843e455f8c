"""Coefficient expressions against NumPy, and their file format."""

import copy
import json
import operator
import random

import numpy as np
import pytest
from scipy import special

from rbfenicsx.parameters import nodes
from rbfenicsx.parameters.coefficients import Coefficients
from rbfenicsx.parameters.expressions import (
    call,
    component,
    conjugate,
    constant,
    factor_out,
    imag_part,
    real_part,
)

pytestmark = [pytest.mark.serial, pytest.mark.filterwarnings("error")]

COLUMNS = (("k", 0), ("q", 0), ("y", 0), ("y", 1))
k, q, y0, y1 = (component(*column) for column in COLUMNS)
POINTS = np.random.default_rng(0).uniform([0.5, 0.1, -1, -1], [2, 0.9, 1, 1], (7, 4))
K, Q, Y0, Y1 = POINTS.T


def values(expr, points=POINTS):
    return Coefficients([expr], COLUMNS)(np.asarray(points, dtype=float))[:, 0]


def test_equal_expressions_are_recognised():
    assert k * q == q * k and hash(k * q) == hash(q * k)
    assert 2 * k / k == constant(2)
    assert (k + q) + 1 == k + (1 + q) != k + q
    assert (1 + k) * (2 + 2 * k) == 2 * (k + 1) ** 2
    assert (0.1 * k + 0.2 * k - 0.3 * k).is_zero and not (1e-300 * k).is_zero
    assert call("sqrt", k) ** 2 == k == np.float64(2) * k / np.int64(2)
    assert k**0.5 == call("sqrt", k) and call("sqrt", k**2) != k
    with pytest.raises(AttributeError):
        k.op = "sum"


@pytest.mark.parametrize(
    ("a", "b"),
    [
        (2 + 2 * k, 1 + k),
        (k / (2 * q), k / q),
        (0.1 + 0.3 * k, -1 - 3 * k),
        ((1 + 2j) * (k + 3), k + 3),
        (k + k * q, 3 * k * (1 + q)),
        (call("sqrt", 2 * k), call("sqrt", k)),
        (abs(-3 * k), abs(k)),
        (call("exp", k + 1), call("exp", k)),
        (call("where", call("lt", k, 1), 2 * k, 4), call("where", call("lt", k, 1), k, 2)),
    ],
)
def test_proportional_expressions_share_a_normal_form(a, b):
    number, normal = factor_out(a)
    assert normal == factor_out(b)[1]
    np.testing.assert_allclose(number * values(normal), values(a), rtol=1e-14)


def test_complex_parts():
    assert factor_out(-2j * k) == (-2j, k)
    z = (k + 1j * q) * (2 - 1j * k)
    assert not z.is_real and real_part(z).is_real and imag_part(k / q).is_zero
    assert real_part(k + 1j * q) == k and imag_part(k + 1j * q) == q
    assert conjugate(k + 1j * q) == k - 1j * q and conjugate(conjugate(z)) == z
    assert call("sqrt", call("complex", -4)) == constant(2j)


def test_digits_are_kept():
    near = np.array([[1e6 + 1e-3, 1e6, 0, 0], [1e6 - 0.25, 1e6 + 1e-4, 0, 0]])
    a, b = near.T[:2]
    for expr, truth in [
        ((k - 1e6) ** 2, (a - 1e6) ** 2),
        (0.1 * (k - 1e6), 0.1 * (a - 1e6)),
        (3 * (k - q), 3 * (a - b)),
        (q * (k - 1000000.1) ** 9, b * (a - 1000000.1) ** 9),
        ((1e-6 * k) ** 80, (1e-6 * a) ** 80),
        (call("exp", k - 1e6), np.exp(a - 1e6)),
    ]:
        np.testing.assert_allclose(values(expr, near), truth, rtol=1e-13)
    assert values(call("eq", 3 * k + 1, 22), [[7, 0, 0, 0]]) == 1


FUNCTIONS = [
    (k**q, K**Q),
    (2**y0 * k**-1.5, 2**Y0 * K**-1.5),
    ((3 * k) ** 0.3, (3 * K) ** 0.3),
    (call("sqrt", y0**2), abs(Y0)),
    (call("sign", -y0) * abs(y1 - q), -np.sign(Y0) * abs(Y1 - Q)),
    (call("ln", k) * call("exp", 2 - q), np.log(K) * np.exp(2 - Q)),
    *((call(f, -q), getattr(np, f)(-Q)) for f in ("sin", "cos", "tan", "sinh", "cosh", "tanh")),
    *((call("a" + f, y0), getattr(np, "arc" + f)(Y0)) for f in ("sin", "cos", "tan")),
    (call("erf", y0) + call("atan2", y0, y1), special.erf(Y0) + np.arctan2(Y0, Y1)),
    *((call(f"bessel_{f}", 1, k), getattr(special, f + "v")(1, K)) for f in "jyik"),
    (call("min", y0, y1) - call("max", k, 1), np.minimum(Y0, Y1) - np.maximum(K, 1)),
    (
        call("where", call("or", call("lt", y0, 0), call("not", call("le", k, 1))), q, y0**0.5),
        np.where((Y0 < 0) | (K > 1), Q, abs(Y0) ** 0.5),
    ),
    (call("sqrt", call("complex", y0)), np.sqrt(Y0 + 0j)),
    (call("ln", call("complex", -k)), np.log(K) + np.pi * 1j),
    (abs(k + 1j * q) + imag_part(call("exp", 1j * k)), np.hypot(K, Q) + np.sin(K)),
    (conjugate(k ** (1j * q)), K ** (-1j * Q)),
]


@pytest.mark.parametrize(("expr", "truth"), FUNCTIONS, ids=[str(f[0]) for f in FUNCTIONS])
def test_functions_and_their_derivatives(expr, truth):
    theta = Coefficients([expr], COLUMNS)
    assert theta(POINTS).dtype == truth.dtype and expr.is_real == np.isrealobj(truth)
    np.testing.assert_allclose(theta(POINTS)[:, 0], truth, rtol=1e-13)
    steps = [(theta(POINTS + h) - theta(POINTS - h)) / 2e-6 for h in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(theta.jacobian(POINTS), np.stack(steps, -1), rtol=1e-6, atol=1e-8)


def generated(rng, depth):
    """An expression, and its values by NumPy alone."""
    if depth == 0:
        c = rng.choice([2, -1, 0.3, 1j, 2 - 0.5j])
        return rng.choice([(k, K), (q, Q), (y0, Y0), (y1, Y1), (constant(c), c + 0 * K)])
    (a, A), (b, B) = generated(rng, depth - 1), generated(rng, rng.randrange(depth))
    op = rng.choice([operator.add, operator.sub, operator.mul])
    return rng.choice(
        [(op(a, b), op(A, B))] * 5
        + [
            (a / (1 + abs(b)), A / (1 + abs(B))),
            (a / (k + 1j * q) ** 2, A / (K + 1j * Q) ** 2),
            (a**2, A**2),
            (real_part(a), A.real),
            (imag_part(a) + b, A.imag + B),
            (conjugate(a), A.conj()),
            (call("where", call("lt", y0, y1), a, b), np.where(Y0 < Y1, A, B)),
        ]
    )


def test_generated_expressions_survive_a_file():
    rng = random.Random(0)
    expressions, truth = zip(*(generated(rng, 4) for _ in range(150)), strict=True)
    theta = Coefficients(expressions, COLUMNS)
    np.testing.assert_allclose(theta(POINTS), np.transpose(truth), rtol=1e-11, atol=1e-12)
    np.testing.assert_allclose(theta(POINTS[:1]), theta(POINTS)[:1], rtol=1e-13, atol=1e-14)
    loaded = Coefficients.from_json(json.loads(json.dumps(theta.to_json())), COLUMNS)
    assert len(loaded) == 150 and loaded.to_json() == theta.to_json()
    np.testing.assert_array_equal(loaded(POINTS), theta(POINTS))
    np.testing.assert_array_equal(copy.deepcopy(theta).jacobian(POINTS), theta.jacobian(POINTS))
    rebuilt = Coefficients(loaded.expressions, COLUMNS)
    np.testing.assert_allclose(rebuilt(POINTS), theta(POINTS), rtol=1e-11, atol=1e-12)


@pytest.mark.parametrize("count", [0, 1, 2, 30_001])
def test_batches(count):
    points = np.random.default_rng(1).random((count, 4))
    result = Coefficients([constant(1), q, 1 + 2 * k, k * y1, real_part(k**1j)], COLUMNS)(points)
    a, b, _, d = points.T
    assert result.flags.c_contiguous and result.dtype == np.float64
    np.testing.assert_allclose(result.T, [a**0, b, 1 + 2 * a, a * d, (a**1j).real], atol=1e-15)
    assert Coefficients([], COLUMNS)(points).shape == (count, 0)
    assert Coefficients([constant(2)], ()).jacobian(points[:, :0]).shape == (count, 1, 0)


def test_undefined_values_are_silent():
    theta = Coefficients([1 / k, call("sqrt", q), call("ln", k), q / constant(0)], COLUMNS)
    assert not np.isfinite(theta(np.array([[0.0, -1, 0, 0]] * 2))).any()


def test_text():
    assert str(1 + k) == "1 + k"
    assert str(2 * k * y1**2 / (1 + q)) == "2*k*y[1]**2/(1 + q)"
    assert str(1j * k - q) == "1j*k - q"


def test_the_file_format_stays_readable():
    data = {
        "nodes": [["parameter", "y", 1], ["number", 0.0, 2.0], ["mul", 0, 1], ["exp", 2]],
        "outputs": [3, 0],
    }
    np.testing.assert_allclose(
        Coefficients.from_json(data, COLUMNS)(POINTS).T, [np.exp(2j * Y1), Y1]
    )


@pytest.mark.parametrize(
    "node",
    [
        *([], "add", None, [["add"], 0, 0], ["eval", 0], ["add", 0], ["add", 0, 2], ["sin", -1]),
        *(["sin", True], ["sin", 0.0], ["lt", 0, 1], ["number"], ["number", "1"]),
        *(["number", float("nan")], ["number", 10**400], ["number", 1, 2, 3]),
        *(["parameter", "z", 0], ["parameter", "k", 1], ["parameter", ["k"], 0]),
    ],
    ids=lambda node: str(node)[:30],
)
def test_malformed_nodes_are_refused(node):
    data = {"nodes": [["number", 1.0], ["number", 0.0, 1.0], node], "outputs": [0]}
    with pytest.raises(ValueError, match=r"[Nn]ode"):
        Coefficients.from_json(data, COLUMNS)


def test_malformed_or_oversized_files_are_refused():
    one = [["parameter", "k", 0]]
    deep = one + [["sin", i] for i in range(nodes.MAX_DEPTH + 1)]
    for data in [
        None,
        {"nodes": one},
        {"nodes": one, "outputs": [1]},
        {"nodes": one, "outputs": 0},
        {"nodes": one, "outputs": [0], "more": []},
        {"nodes": one * (nodes.MAX_NODES + 1), "outputs": [0]},
        {"nodes": deep, "outputs": [0]},
    ]:
        with pytest.raises(ValueError, match=r"[Cc]oefficient"):
            Coefficients.from_json(data, COLUMNS)
    deepest = Coefficients.from_json({"nodes": deep[:-1], "outputs": [nodes.MAX_DEPTH]}, COLUMNS)
    assert 0 < deepest(POINTS).max() < 0.04 and str(deepest.expressions[0]).startswith("sin(sin(")
