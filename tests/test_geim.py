"""Reconstruction from sensors."""

from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem
from problems import COMPLEX, WORLD, Case, below, fixed, h1, left, square
from ufl import dx, grad, inner

import rbfenicsx as rb


@cache
def plate(split=True):
    """Two materials and a boundary value, with a grid of sensors in different units."""
    domain, V, u, v, x = square(8, WORLD if split else MPI.COMM_SELF)
    k, g = rb.Parameter(domain, "k", (0.1, 10)), rb.Parameter(domain, "g", (-1, 1))
    kappa = ufl.conditional(below(x[1], 0.5), k, 1)
    a = kappa * inner(grad(u), grad(v)) * dx + (1j if COMPLEX else 1) * inner(u, v) * dx
    sensors = {}
    for i, j in np.ndindex(4, 4):
        p = fem.Constant(domain, np.array([i / 3, j / 3, 10.0 ** (i - j)], default_scalar_type))
        sensors[i, j] = p[2] * ufl.exp(-40 * ((x[0] - p[0]) ** 2 + (x[1] - p[1]) ** 2)) * u * dx
    case = Case(a, inner(1, v) * dx, [fixed(V, left, g)], {}, h1(u, v), [k, g])
    return case, sensors


@cache
def observer():
    case, sensors = plate()
    return rb.geim(case.problem, sensors, rtol=1e-3, training=60)


def error(case, field, point):
    exact = case.truth(point)[0]
    return case.norm(case.gather(field) - exact) / case.norm(exact)


def test_few_readings_give_new_solutions():
    (case, sensors), found = plate(), observer()
    assert len(set(found.sensors)) == len(found.sensors) < len(sensors)
    assert found.errors[0] == 1 and found.errors[-1] <= 1e-3
    trial = case.a.arguments()[1]
    for point in case.problem.parameters.sample(3, seed=9):
        case.truth(point)
        forms = [fem.form(ufl.replace(sensors[key], {trial: case.u})) for key in found.sensors]
        readings = [WORLD.allreduce(fem.assemble_scalar(form)) for form in forms]
        assert found.measure(case.u) == pytest.approx(readings, rel=1e-10)
        field, rough = found.reconstruct(readings), found.reconstruct(readings[:3])
        assert error(case, field, point) < 2e-3 < error(case, rough, point)
        assert found.measure(field) == pytest.approx(readings, rel=1e-9)
        assert found.measure(rough)[:3] == pytest.approx(readings[:3], rel=1e-9)


def test_least_squares_damps_noise():
    (case, _), found, point = plate(), observer(), np.array([3.0, 0.5])
    readings = found.measure(case.problem.solve(point))
    noisy = readings * (1 + 0.03 * np.random.default_rng(0).standard_normal((10, len(readings))))
    full, damped = (
        np.mean([error(case, found.reconstruct(each, size=size), point) for each in noisy])
        for size in (None, 4)
    )
    assert damped < full
    within = found.reconstruct(readings[:4])
    assert np.allclose(found.reconstruct(found.measure(within), size=4).x.array, within.x.array)


def test_too_few_sensors_warn():
    case, sensors = plate()
    with pytest.warns(rb.AccuracyWarning, match="Offer more"):
        found = rb.geim(case.problem, [sensors[0, 0], sensors[3, 3], sensors[3, 3]], training=10)
    assert sorted(found.sensors) == [0, 1]
    with pytest.warns(rb.AccuracyWarning, match="max_size"):
        assert len(rb.geim(case.problem, sensors, max_size=3, training=10).sensors) == 3


@pytest.mark.parallel
def test_groups_choose_as_a_split_mesh_does():
    case, sensors = plate(split=False)
    found = rb.geim(case.problem, sensors, rtol=1e-3, training=60, comm=WORLD)
    assert found.sensors == observer().sensors
    assert found.errors == pytest.approx(observer().errors, rel=1e-6)


def test_bad_input():
    (case, sensors), found = plate(), observer()
    for bad, message in [
        ([], "list or a dict"),
        ([0], "is zero"),
        ([case.a], "linear in the trial function"),
        ([case.parameters[0] * case.a.arguments()[1] * dx], "holds a parameter"),
    ]:
        with pytest.raises(rb.InputError, match=message):
            rb.geim(case.problem, bad)
    with pytest.raises(rb.InputError, match="must be an rb"):
        rb.geim(found, sensors)
    for readings in ([np.nan], np.ones(99), "1", [[1.0]]):
        with pytest.raises(rb.InputError, match="finite numbers"):
            found.reconstruct(readings)
    with pytest.raises(rb.InputError, match="problem's space"):
        found.measure(np.ones(3))
