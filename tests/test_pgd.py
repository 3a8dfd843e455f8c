"""PGD, against the Galerkin solution, closed forms, and truth solves in plain DOLFINx."""

from mpi4py import MPI

import numpy as np
import problems
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from problems import COMPLEX, WORLD
from scipy import stats
from test_galerkin import CASES, case, check_rod_indices, gauss_grid, rod, rod_moments
from ufl import div, dot, dx, grad, inner

import rbfenicsx as rb

METHODS = ["arnoldi", pytest.param("power", marks=pytest.mark.serial), "power-update"]


def distance(gather, found, exact, points):
    """The relative root mean square of the difference between two fields."""
    pairs = np.array([[gather(found(point)), gather(exact(point))] for point in points])
    return np.linalg.norm(pairs[:, 0] - pairs[:, 1]) / np.linalg.norm(pairs[:, 1])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", CASES)
def test_converges_to_the_galerkin_solution(name, method):
    own = case(name)
    problem, points = own.problem, own.problem.parameters.sample(4)
    exact = rb.spectral.galerkin(problem, degree=3, rtol=1e-12)
    for rtol in (1e-2, 1e-5 if method == "power" else 1e-9):
        found = rb.spectral.pgd(problem, degree=3, rtol=rtol, method=method)
        assert found.converged
        assert found.residual <= rtol
        assert distance(own.gather, found.field, exact.field, points) < 30 * rtol
    for field in ("mean", "std"):
        pair = [own.gather(getattr(each, field)()) for each in (found, exact)]
        np.testing.assert_allclose(*pair, atol=100 * rtol)
    for output in own.outputs:
        ours, theirs = found.statistics(output), exact.statistics(output)
        assert ours.mean == pytest.approx(theirs.mean, abs=30 * rtol)
        assert ours.variance == pytest.approx(theirs.variance, abs=100 * rtol)
        if output == "pressure":
            assert theirs.variance_error / 2 < ours.variance_error < theirs.variance
        else:
            assert ours.variance_error == pytest.approx(theirs.variance_error, 0.1, 1e3 * rtol)


@pytest.mark.parametrize("space", ["total", "separated", "adaptive"])
def test_reported_residual_is_the_true_one(space):
    own = case("advection")
    problem, degree = own.problem, 2
    found = rb.spectral.pgd(problem, degree=degree, rtol=0.05, space=space, method="power-update")
    points, weights = gauss_grid(problem.parameters, 4)
    if space == "adaptive":
        points, weights = problem.parameters.sample(256, method="sobol"), np.full(256, 1 / 256)
    load = own.load()
    residuals = [load - own.operator(point) @ own.gather(found.field(point)) for point in points]
    residuals = np.array(residuals)[:, own.free] @ own.whitening.conj()
    tests = np.diag(weights**0.5)
    if space != "adaptive":
        chaos = rb.spectral.Chaos(problem.parameters, degree if space == "total" else 3 * degree)
        tests = weights * chaos(points).T[chaos.indices.max(axis=1) <= degree]
    exact = np.linalg.norm(tests @ residuals) / np.linalg.norm(load[own.free] @ own.whitening)
    assert found.residual == pytest.approx(exact, rel=0.25 if space == "adaptive" else 1e-6)


@pytest.mark.serial
@pytest.mark.parametrize(
    "space, degree, rtol", [("total", 7, 1e-8), ("separated", 7, 1e-5), ("adaptive", 4, 2e-4)]
)
def test_sobol_indices_match_the_closed_form(space, degree, rtol):
    law = stats.uniform(0.5, 1)
    found = rb.spectral.pgd(rod(law), degree=degree, rtol=rtol, space=space)
    check_rod_indices(found, law, max(rtol, 1e-6) * 3)


@pytest.mark.serial
@pytest.mark.parametrize("method", METHODS)
def test_full_separation_in_seven_parameters(method):
    law = stats.lognorm(0.3)
    problem, (mean, parts) = rod(law, 7, None), rod_moments(law, 7)
    rtol = 3e-2 if method == "power" else 1e-3
    found = rb.spectral.pgd(problem, degree=10, rtol=rtol, space="separated", method=method)
    assert found.size == 11**7
    result = found.statistics("s")
    assert abs(result.mean - mean) < min(result.mean_error, rtol * mean)
    assert abs(result.variance - parts.sum()) < min(result.variance_error, 10 * rtol * parts.sum())


@pytest.mark.parametrize("space, degree", [("separated", 12), ("adaptive", 3)])
@pytest.mark.parametrize("name", ["lifted", "stokes", CASES[-1]])
def test_other_spaces_converge_to_the_truth(name, space, degree):
    own = case(name)
    found = rb.spectral.pgd(own.problem, degree=degree, rtol=3e-4, space=space)
    points = own.problem.parameters.sample(6)
    truths = [own.truth(point) for point in points]
    fields = np.array([own.gather(found.field(point)) for point in points])
    exact = np.array([field for field, _ in truths])
    assert np.linalg.norm(fields - exact) < 3e-3 * np.linalg.norm(exact)
    for output, values in found.outputs(points).items():
        exact = np.array([outputs[output] for _, outputs in truths])
        np.testing.assert_allclose(values, exact, atol=5e-3 * abs(exact).max())


def test_tree_refines_where_the_solution_is_rough():
    """u = 1 / (1 + 9 [t < 0.3]) jumps in t, and does not depend on the other parameter."""
    domain, _, u, v, _ = problems.square(3)
    t, idle = rb.Parameter(domain, "t", (0, 1)), rb.Parameter(domain, "idle", (1, 2))
    a = ufl.conditional(problems.below(t, 0.3), 10, 1) * inner(u, v) * dx
    problem = rb.Problem(a, inner(1, v) * dx, outputs={"s": u * dx, "scaled": idle * u * dx})
    found = rb.spectral.pgd(problem, degree=2, rtol=1e-2, space="adaptive")
    assert found.statistics("s").mean == pytest.approx(0.73, abs=1e-3)
    assert found.statistics("scaled").mean == pytest.approx(1.5 * 0.73, abs=2e-3)
    assert found.size < 20 * 9
    assert found.sobol("s").total == pytest.approx({"t": 1, "idle": 0}, abs=1e-9)


def flow(comm=WORLD):
    """A cavity with a random viscosity, forcing and inflow through two opposite walls."""
    domain = mesh.create_unit_square(comm, 3, 3)
    parts = [element("P", "triangle", 2, shape=(2,)), element("P", "triangle", 1)]
    W = fem.functionspace(domain, mixed_element(parts))
    w, x = fem.Function(W), ufl.SpatialCoordinate(domain)
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
    nu = rb.Parameter(domain, "nu", stats.lognorm(0.2, scale=0.1))
    f = rb.Parameter(domain, "f", stats.norm(3, 1))
    F = nu * inner(grad(u), grad(v)) + inner(grad(u) * u - f * ufl.as_vector([x[1], 0]), v)
    F = (F - inner(p, div(v)) - inner(div(u), q)) * dx(degree=4)
    V = W.sub(0).collapse()[0]
    inflow = fem.Function(V)
    inflow.interpolate(lambda y: [2 * y[1] * (1 - y[1]), 0 * y[0]])
    walls = fem.locate_dofs_geometrical((W.sub(0), V), problems.rim)
    outputs = {"energy": dot(u, u) * dx, "pressure": f * x[0] * p * dx}
    return rb.NonlinearProblem(
        F, w, bcs=[fem.dirichletbc(inflow, walls, W.sub(0))], outputs=outputs
    )


def test_navier_stokes_with_its_pressure():
    problem = flow()

    def gather(u):
        return np.concatenate(WORLD.allgather(u.x.array[: len(problem._system.layout.free)]))

    points = problem.parameters.sample(3)
    whole = problem if WORLD.size == 1 else flow(MPI.COMM_SELF)
    exact = rb.uq.collocation(whole, ["energy", "pressure"], level=4, comm=WORLD)
    for method, rtol in [("power", 1e-3), ("power-update", 1e-4), ("arnoldi", 1e-7)]:
        found = rb.spectral.pgd(problem, degree=6, rtol=rtol, method=method)
        assert distance(gather, found.field, problem.solve, points) < max(5 * rtol, 1e-5)
    for name, theirs in exact.items():
        ours = found.statistics(name)
        assert ours.mean == pytest.approx(theirs.mean, rel=1e-6)
        assert ours.variance == pytest.approx(theirs.variance, rel=1e-4)
        assert 0 < ours.variance_error < 1e-3 * ours.variance


@pytest.mark.serial
def test_nonlinear_problem_must_be_quadratic():
    domain, V, _, v, _ = problems.square(3)
    u, k = fem.Function(V), rb.Parameter(domain, "k", (1, 2))
    unit = 1 + 1j if COMPLEX else 1
    # The constant solution of u + u² = k (unit + k unit²) is k unit.
    F = inner(u + u**2 - k * unit - (k * unit) ** 2, v) * dx
    found = rb.spectral.pgd(rb.NonlinearProblem(F, u, outputs={"s": u * dx}), degree=2, rtol=1e-9)
    assert found.outputs({"k": 1.2})["s"] == pytest.approx(1.2 * unit, rel=1e-8)
    with pytest.raises(rb.InputError, match="at most quadratic"):
        rb.spectral.pgd(rb.NonlinearProblem(inner(u + u**3 - k, v) * dx, u), degree=2)


@pytest.mark.parametrize("space", ["total", "separated", "adaptive"])
def test_zero_load(space):
    domain, _, u, v, _ = problems.square(3)
    a = rb.Parameter(domain, "k", (1, 2)) * inner(u, v) * dx
    found = rb.spectral.pgd(rb.Problem(a, 0, outputs={"s": u * dx}), degree=2, space=space)
    assert (found.rank, found.statistics("s").mean, found.statistics("s").variance) == (0, 0, 0)
    assert not found.std().x.array.any()


def test_stopping_short_warns():
    problem = case("advection").problem
    with pytest.warns(rb.AccuracyWarning, match="max_rank"):
        found = rb.spectral.pgd(problem, degree=3, rtol=1e-8, max_rank=2)
    assert (found.rank, found.converged) == (2, False)
    assert "short of the tolerance" in str(found)
    with pytest.warns(rb.AccuracyWarning, match="no longer falls"):
        rb.spectral.pgd(problem, degree=1, rtol=1e-30)


def test_refusals():
    problem = rod((0.1, 1), 10)
    for bad, message in [
        ({"method": "als"}, "power-update"),
        ({"space": "tensor"}, "separated"),
        ({"rtol": 2}, "between 0 and 1"),
        ({"space": "adaptive"}, "points in each box"),
        ({"space": "adaptive", "method": "power"}, "refined in updates"),
        ({"degree": 30}, "too many to hold"),
    ]:
        with pytest.raises(rb.InputError, match=message):
            rb.spectral.pgd(problem, **{"degree": 2} | bad)


@pytest.mark.parallel
def test_ranks_must_agree():
    with pytest.raises(rb.InputError, match="ranks differ"):
        rb.spectral.pgd(case("lifted").problem, degree=1 + WORLD.rank)
