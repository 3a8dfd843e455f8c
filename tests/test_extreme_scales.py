"""Data of ordinary size whose affine factors are too small or too large to square."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import Case, check_bounds, fixed, h1, square
from test_transient import TimeCase, interpolator
from test_transient import check_bounds as check_time_bounds
from ufl import ds, dx, grad, inner

import rbfenicsx as rb

both_signs = pytest.mark.parametrize("sign", [1, -1])


def decaying(sign, s, x):
    """At most 1 for s in [0.99, 1] on a square from `shifted`."""
    return ufl.exp(400 * (sign * s - x[0]))


def shifted(sign):
    domain, *rest = square(4)
    domain.geometry.x[:, 0] += 1 if sign > 0 else -0.99
    return domain, *rest


def floor(p):
    return np.isclose(p[1], 0)


@both_signs
@pytest.mark.parametrize("where", ["load", "output", "operator"])
def test_steady_bounds_hold(where, sign):
    domain, V, u, v, x = shifted(sign)
    k, s = rb.Parameter(domain, "k", (0.5, 2)), rb.Parameter(domain, "s", (0.99, 1))
    f = dict.fromkeys(["load", "output", "operator"], s) | {where: decaying(sign, s, x)}
    a = k * inner(grad(u), grad(v)) * dx + f["operator"] * inner(u, v) * ds
    outputs = {"s": f["output"] * u * ds}
    case = Case(a, inner(f["load"], v) * ds, [fixed(V, floor)], outputs, h1(u, v), [k, s])
    model = rb.reduce(case.problem, training=20, rtol=1e-4)
    points = model.parameters.sample(4, seed=3)
    check_bounds(case, model, points)
    assert model.evaluate(points).error_bound.max() < 1e-2


@both_signs
@pytest.mark.parametrize("where", ["load", "output", "boundary"])
def test_transient_bounds_hold(where, sign):
    domain, V, u, v, x = shifted(sign)
    k, t = rb.Parameter(domain, "k", (0.5, 2)), rb.Time(domain)
    f = dict.fromkeys(["load", "output", "boundary"], t + x[1]) | {where: decaying(sign, t, x)}
    g, dofs = fem.Function(V), fem.locate_dofs_geometrical(V, floor)
    refresh = interpolator(f["boundary"], V)
    case = TimeCase(
        k * inner(grad(u), grad(v)) * dx,
        inner(f["load"], v) * ds,
        [fem.dirichletbc(g, dofs)],
        {"s": f["output"] * u * ds},
        h1(u, v),
        [k],
        {"bcs": [(f["boundary"], dofs)]},
        m=inner(u, v) * dx,
        t=t,
        times=np.linspace(0.99, 1, 6),
        update=lambda: refresh(g),
    )
    model = rb.reduce(case.problem, training=10, rtol=1e-4)
    assert model.size > 0
    check_time_bounds(case, model, 2)
