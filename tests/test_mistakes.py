"""Slips that users make in forms and calls, each of which must name its remedy."""

import numpy as np
import pytest
import ufl
from problems import fixed, left, square
from ufl import ds, dx, grad, inner

import rbfenicsx as rb


@pytest.fixture(scope="module")
def plate():
    domain, V, u, v, x = square(4)
    k = rb.Parameter(domain, "k", (0.1, 10))
    a = k * inner(grad(u), grad(v)) * dx + inner(u, v) * dx
    return V, u, v, x, k, a, inner(x[1], v) * dx


def test_terms_that_lack_an_argument(plate):
    _, u, v, _, k, a, L = plate
    with pytest.raises(rb.InputError, match=r"ufl\.system"):
        rb.Problem(a + inner(u - k**2, v) * ds, L)
    with pytest.raises(rb.InputError, match="add it to the result"):
        rb.Problem(a, L, outputs={"s": (u - k) * dx})
    # A failed compilation must not make the second try wait for a lock.
    for _ in range(2):
        with pytest.raises(rb.InputError, match="not linear"):
            rb.Problem(a, L, outputs={"s": (u - 1) * dx})


def test_a_tag_on_a_measure_without_tags(plate):
    _, u, _, _, _, a, L = plate
    with pytest.raises(rb.InputError, match="subdomain_data=tags"):
        rb.Problem(a, L, outputs={"s": u * ds(3)})


def test_objects_in_place_of_meshes_and_names(plate):
    V, _, _, _, k, a, L = plate
    with pytest.raises(rb.ParameterError, match="must be a mesh"):
        rb.Parameter(V, "z", (0, 1))
    with pytest.raises(rb.ParameterError, match="must be the names"):
        rb.Problem(a, L).evaluate({k: 1})
    with pytest.raises(rb.InputError, match="Pass `length`"):
        rb.uq.karhunen_loeve(V, "y")


def test_a_map_of_a_time_problem_may_be_a_tuple_but_not_move(plate):
    V, u, v, x, k, a, L = plate
    forms, options = (inner(u, v) * dx, a, L), {"times": [0, 1], "initial": x[0]}
    start = rb.TimeProblem(*forms, geometry=(k * x[0], x[1]), **options).solve({"k": 3})[0]
    np.testing.assert_allclose(start.x.array, 3 * V.tabulate_dof_coordinates()[:, 0], atol=1e-13)
    with pytest.raises(rb.InputError, match="`geometry` must not depend on the time"):
        rb.TimeProblem(*forms, geometry=((k + rb.Time(V.mesh)) * x[0], x[1]), **options)


def test_fields_that_do_not_fit_one_file(plate, shared_path):
    *_, a, L = plate
    u, path = rb.Problem(a, L).solve({"k": 1}), shared_path / "u.xdmf"
    for fields, times in [({"u": [u, u]}, None), ({"u": u}, [0])]:
        with pytest.raises(rb.InputError, match="list of them with `times`"):
            rb.plot.write(path, fields, times=times)
    with pytest.raises(rb.InputError, match="a file for each mesh"):
        rb.plot.write(path, {"u": u, "other": type(u)(square(2)[1])})


def test_the_analysis_counts_estimates_that_fall_short(plate):
    V, u, v, x, k, _, L = plate
    a = ufl.conditional(ufl.lt(ufl.real(x[0]), 0.5), k**3, 1) * inner(grad(u), grad(v)) * dx
    problem = rb.Problem(a, L, bcs=[fixed(V, left)])
    model = rb.reduce(problem, training=20, rtol=1e-3, stability=None)
    analysis = rb.error_analysis(problem, model, 20, sizes=[0, 1])
    low = np.sum(analysis.errors > analysis.bounds)
    assert low > 0 and f"{low} have an estimate below the true error" in str(analysis)
