"""Stochastic Galerkin, against closed forms and a dense Galerkin system from plain DOLFINx."""

import math
from functools import cache

import numpy as np
import problems
import pytest
import ufl
from dolfinx import fem, mesh
from problems import COMPLEX, WORLD, fixed, left
from scipy import special, stats

import rbfenicsx as rb


def rod(law, cells=3, load=(1, 2)):
    """-(k u')' = f with k constant on each cell: ∫u = f Σ shares / k, and the flux is f (1 - x)."""
    domain = mesh.create_unit_interval(WORLD, 4 * cells)
    V = fem.functionspace(domain, ("Lagrange", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    k = rb.Parameter(domain, "k", law, shape=(cells,))
    f = rb.Parameter(domain, "f", load) if load else fem.Constant(domain, k.value.dtype.type(1))
    marks = [fem.Function(fem.functionspace(domain, ("DG", 0))) for _ in range(cells)]
    for q, mark in enumerate(marks):
        mark.interpolate(lambda y, q=q: 1.0 * (np.floor(cells * y[0]) == q))
    conductivity = sum(k[q] * mark for q, mark in enumerate(marks))
    a, L = conductivity * ufl.inner(u.dx(0), v.dx(0)) * ufl.dx, ufl.inner(f, v) * ufl.dx
    outputs = {"s": u * ufl.dx, "flux": conductivity * u.dx(0) * ufl.dx}
    return rb.Problem(a, L, bcs=[fixed(V, left)], outputs=outputs)


def rod_moments(law, cells=3):
    """The mean of Σ shares / k, and the variance that each k causes."""
    shares = -np.diff(np.linspace(1, 0, cells + 1) ** 3) / 3
    z = np.linspace(-8, 8, 2001)
    k, weights = law.ppf(special.ndtr(z)), stats.norm.pdf(z) * (z[1] - z[0])
    mean = weights @ (1 / k)
    return mean * shares.sum(), weights @ (1 / k - mean) ** 2 * shares**2


def check_rod_indices(expansion, law, atol):
    """With the load uniform in (1, 2), the output is a product of independent factors."""
    mean, parts = rod_moments(law)
    variance = 7 / 3 * parts.sum() + mean**2 / 12
    sobol = expansion.sobol("s")
    np.testing.assert_allclose(sobol.first["k"], 9 / 4 * parts / variance, atol=atol)
    np.testing.assert_allclose(sobol.total["k"], 7 / 3 * parts / variance, atol=atol)
    assert sobol.first["f"] == pytest.approx(mean**2 / 12 / variance, abs=atol)
    assert sobol.total["f"] == pytest.approx((mean**2 + parts.sum()) / 12 / variance, abs=atol)
    found = expansion.statistics("s")
    assert abs(found.mean - 1.5 * mean) <= found.mean_error < 30 * atol * found.mean
    assert abs(found.variance - variance) <= found.variance_error < 300 * atol * variance


def gauss_grid(parameters, count):
    x, w = special.roots_sh_legendre(count)
    unit = np.stack(np.meshgrid(*[x] * parameters.size, indexing="ij"), axis=-1)
    points = parameters._from_unit(unit.reshape(-1, parameters.size))
    return points, math.prod(np.ix_(*[w] * parameters.size)).ravel()


@cache
def case(name):
    return getattr(problems, name)(n=3 if name == "stokes" else 5)


CASES = ["lifted", "advection", "stokes", pytest.param("helmholtz", marks=pytest.mark.complex)]


@pytest.mark.serial
@pytest.mark.parametrize(
    "law, rate",
    [
        (stats.uniform(0.1, 0.9), 3),
        (stats.norm(10, 0.1), 100),
        (stats.lognorm(0.4, scale=1e-6), 30),
        (stats.loguniform(0.1, 10), 10),
        (stats.beta(2, 3, loc=0.5), 10),
    ],
    ids=lambda each: getattr(getattr(each, "dist", None), "name", ""),
)
def test_converges_spectrally_to_the_closed_form(law, rate):
    problem, (mean, parts) = rod(law, load=None), rod_moments(law)
    errors = []
    for degree in (2, 4, 6, 8):
        found = rb.spectral.galerkin(problem, degree=degree, rtol=1e-13).statistics("s")
        errors.append([abs(found.mean / mean - 1), abs(found.variance / parts.sum() - 1)])
        assert abs(found.mean - mean) <= found.mean_error + 1e-13 * mean
        assert abs(found.variance - parts.sum()) <= found.variance_error + 1e-11 * parts.sum()
    errors = np.array(errors)
    assert np.all(errors[1:] <= np.maximum(errors[:-1] / rate, 1e-11))
    assert found.confidence is None
    assert "estimated" in str(found)


def test_sobol_indices_match_the_closed_form():
    law = stats.uniform(0.5, 1)
    expansion = rb.spectral.galerkin(rod(law), degree=7)
    check_rod_indices(expansion, law, 1e-6)
    assert "k[2]" in str(expansion.sobol("s"))
    flux = expansion.statistics("flux")
    assert (flux.mean, flux.variance) == pytest.approx((0.75, 1 / 48), rel=1e-7)


@pytest.mark.serial
def test_ten_conductivities():
    law = stats.uniform(0.1, 0.9)
    found = rb.spectral.galerkin(rod(law, 10, None), degree=4).statistics("s")
    assert abs(found.mean - 0.8528092937) < found.mean_error < 0.01
    assert abs(found.variance - 0.0687058758) < found.variance_error < 0.01


@pytest.mark.parametrize("name", CASES)
def test_equals_the_dense_galerkin_solution(name):
    own = case(name)
    problem, free = own.problem, own.free
    expansion = rb.spectral.galerkin(problem, degree=2, rtol=1e-12)
    chaos, (points, weights) = (
        rb.spectral.Chaos(problem.parameters, 2),
        gauss_grid(problem.parameters, 4),
    )
    matrix, load, boundary = 0, 0, 0
    for point, weight, psi in zip(points, weights, chaos(points), strict=True):
        A, g = own.operator(point), np.nan_to_num(own._boundary_values())
        inside = A[np.ix_(free, free)]
        if own.null is not None:
            mean = (own.X @ own.gather(own.null))[free]
            inside = inside + np.outer(mean, mean)
        matrix += weight * np.kron(np.outer(psi, psi), inside)
        load += weight * np.kron(psi, (own.load() - A @ g)[free])
        boundary += weight * np.outer(psi, g)
    modes = boundary
    modes[:, free] = np.linalg.solve(matrix, load).reshape(chaos.size, -1)
    np.testing.assert_allclose(own.gather(expansion.mean()), modes[0], atol=1e-8)
    std = np.linalg.norm(modes[1:], axis=0)
    np.testing.assert_allclose(own.gather(expansion.std()), std, atol=1e-8)
    point = problem.parameters.sample(1)[0]
    np.testing.assert_allclose(own.gather(expansion.field(point)), chaos(point) @ modes, atol=1e-8)


@pytest.mark.serial
@pytest.mark.parametrize("part", ["real", "abs"] + ["imag"] * COMPLEX)
def test_outputs_with_parameters_and_boundary_values(part):
    own = case("helmholtz" if part == "imag" else "lifted")
    (name,), (points, weights) = own.outputs, gauss_grid(own.problem.parameters, 14)
    expansion = rb.spectral.galerkin(own.problem, degree=12)
    values = np.array([own.truth(point)[1][name] for point in points])
    np.testing.assert_allclose(expansion.outputs(points)[name], values, atol=2e-3)
    values, found = getattr(np, part)(values), expansion.statistics(name, part=part)
    rel = 1e-2 if part == "abs" else 1e-4
    assert found.mean == pytest.approx(weights @ values, rel=rel)
    assert found.variance == pytest.approx(weights @ (values - weights @ values) ** 2, rel=rel)


@pytest.mark.serial
def test_error_estimate_sees_an_even_output():
    domain, V, u, v, _ = problems.square(3)
    t = rb.Parameter(domain, "t", (-3, 3))
    a, L = ufl.inner(u, v) * ufl.dx, ufl.inner(ufl.cos(t), v) * ufl.dx
    found = rb.spectral.galerkin(rb.Problem(a, L, outputs={"s": u * ufl.dx}), degree=3)
    exact = 0.5 + np.sin(6) / 12 - (np.sin(3) / 3) ** 2
    assert 1e-3 < exact - found.statistics("s").variance < found.statistics("s").variance_error
    assert found.mean().function_space is V


def test_refusals():
    problem = rod((0.1, 1), 10)
    with pytest.raises(rb.InputError, match=r"84,672,315 polynomials.* GB.*pgd"):
        rb.spectral.galerkin(problem, degree=20)
    with pytest.raises(rb.SolveError, match="after 2 iterations"):
        rb.spectral.galerkin(problem, degree=2, max_iterations=2)
    for bad in ({"degree": -1}, {"degree": 1.5}, {"degree": 1, "rtol": 0}):
        with pytest.raises(rb.InputError):
            rb.spectral.galerkin(problem, **bad)
    with pytest.raises(rb.InputError, match=r"rb\.Problem"):
        rb.spectral.galerkin(None, degree=1)
    with pytest.raises(rb.SolveError, match="no longer coercive"):
        rb.spectral.galerkin(rod(stats.norm(1, 0.5)), degree=6)

    constant = rb.spectral.galerkin(problem, degree=0)
    assert constant.statistics("s").mean_error == np.inf
    with pytest.raises(rb.InputError, match="does not vary"):
        constant.sobol("s")
    with pytest.raises(rb.InputError, match="'flux'"):
        constant.statistics("t")
    with pytest.raises(rb.ParameterError, match="outside"):
        constant.field({"k": np.ones(10), "f": 3.0})
