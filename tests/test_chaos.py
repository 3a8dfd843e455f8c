"""The chaos basis, its matrices and its arithmetic, against quadrature and closed forms."""

import math

import numpy as np
import pytest
from scipy import special, stats

import rbfenicsx as rb
from rbfenicsx.parameters.coefficients import Coefficients
from rbfenicsx.parameters.expressions import call, component, total
from rbfenicsx.parameters.laws import component_laws
from rbfenicsx.parameters.space import ParameterSpace, Spec
from rbfenicsx.spectral import Chaos

pytestmark = pytest.mark.serial


def space(shape=(), **laws):
    return ParameterSpace(
        Spec(name, shape, component_laws(name, law, shape)) for name, law in laws.items()
    )


def legendre_grid(count, dimension, low, high):
    x, w = special.roots_sh_legendre(count)
    grid = np.stack(np.meshgrid(*[low + (high - low) * x] * dimension, indexing="ij"), axis=-1)
    return grid.reshape(-1, dimension), math.prod(np.ix_(*[w] * dimension)).ravel()


@pytest.mark.parametrize(
    "law",
    [
        stats.uniform(1e6, 2),
        stats.norm(10, 0.1),
        stats.lognorm(0.5, 1, 3),
        stats.loguniform(3e-7, 3e-5),
        stats.gamma(3, scale=1e-4),
        stats.beta(2, 5),
        stats.truncnorm(-1, 2),
        stats.t(3),
    ],
    ids=lambda law: law.dist.name,
)
def test_polynomials_are_orthonormal(law):
    z = np.linspace(-9, 12, 4001)
    x = np.where(z < 0, law.ppf(special.ndtr(z)), law.isf(special.ndtr(-z)))
    values = Chaos(space(k=law), 5)({"k": x}, extrapolate=True)
    gram = (values.T * stats.norm.pdf(z) * (z[1] - z[0])) @ values
    np.testing.assert_allclose(gram, np.eye(6), atol=1e-7)


@pytest.mark.parametrize("law, size", [(stats.bernoulli(0.3), 2), (stats.poisson(4), 5)])
def test_discrete_law_has_no_more_polynomials_than_values(law, size):
    x = np.arange(min(law.support()[1], 80) + 1.0)
    values = Chaos(space(k=law), 4)({"k": x})
    np.testing.assert_allclose((values.T * law.pmf(x)) @ values, np.eye(size), atol=1e-11)


def test_sizes_and_order():
    chaos = Chaos(space((11,), k=stats.norm()), 3)
    assert chaos.size == len(np.unique(chaos.indices, axis=0)) == 364
    assert np.all(np.diff(chaos.indices.sum(axis=1)) >= 0)
    with pytest.raises(rb.InputError, match="46,897,636,623,981 polynomials"):
        Chaos(space((100,), k=(0, 1)), 10)


def test_triple_products_match_quadrature():
    chaos = Chaos(space((3,), k=(2, 5)), 3)
    points, weights = legendre_grid(5, 3, 2, 5)
    psi = chaos(points)
    exact = np.einsum("m,mi,mj,mk->ijk", weights, psi, psi, psi)
    np.testing.assert_allclose(chaos.triple_products.toarray(), exact, atol=1e-12)
    assert chaos.triple_products.nnz == np.count_nonzero(abs(exact) > 1e-10)


K = [component("k", i) for i in range(4)]


@pytest.mark.parametrize(
    "theta, atol",
    [
        (K[1], 1e-13),
        (K[0] * (1 + K[2]) ** 2 / K[3] - 3, 1e-11),
        (call("exp", 1 + K[0] - 2 * K[1] + K[2] ** 2 / 4), 1e-10),
        ((K[0] + K[1] * K[2]) ** 2, 1e-11),
        (K[3] / (K[0] + K[1]), 1e-11),
        (call("sin", K[0] * K[1] + K[2]), 1e-10),
        (call("sqrt", total(K)), 1e-6),
    ],
    ids=str,
)
def test_galerkin_matrix_matches_quadrature(theta, atol):
    parameters = space((4,), k=(1, 2))
    chaos, (points, weights) = Chaos(parameters, 2), legendre_grid(11, 4, 1, 2)
    psi, values = chaos(points), Coefficients([theta], parameters._columns)(points)[:, 0]
    exact = (psi.T * weights * values) @ psi
    np.testing.assert_allclose(chaos._matrix(theta).toarray(), exact, atol=atol)


def test_linear_coefficient_is_sparse():
    chaos = Chaos(space((6,), k=stats.norm(10, 0.1)), 3)
    assert chaos._matrix(K[0]).nnz == chaos.size + 2 * math.comb(8, 2)


def test_bad_coefficients_are_reported():
    k = component("k")
    with pytest.warns(rb.AccuracyWarning, match="not smooth"):
        Chaos(space(k=(0, 1)), 3)._matrix(call("lt", k, 0.3))
    with pytest.raises(rb.ParameterError, match="NaN or infinite"):
        Chaos(space(k=stats.norm(1, 1)), 3)._matrix(call("sqrt", k))
    mean = Chaos(space(k=stats.norm(1, 0.08)), 2)._vector(call("sqrt", k))[0]
    assert mean == pytest.approx(1 - 0.08**2 / 8, abs=1e-5)


@pytest.mark.parametrize(
    "name, exact", [("inverse", np.reciprocal), ("sqrt", np.sqrt), ("exp", np.exp), ("log", np.log)]
)
def test_arithmetic_converges(name, exact):
    parameters = space(a=(0.5, 1.5), b=stats.beta(2, 3))
    points, errors = parameters.sample(50), []
    for degree in (3, 6, 9):
        chaos = Chaos(parameters, degree)
        a, b = (chaos.project(lambda mu, key=key: mu[key]) for key in "ab")
        found = chaos(points) @ getattr(chaos, name)(a + chaos.product(b, b) / 2)
        errors.append(abs(found - exact(points[:, 0] + points[:, 1] ** 2 / 2)).max())
    assert errors[2] < errors[1] / 5 < errors[0] / 25
    assert errors[2] < 1e-3


def test_arithmetic_meets_its_defining_equations():
    chaos = Chaos(space((3,), k=stats.norm()), 4)
    a = chaos.project(lambda mu: 1 + mu["k"] @ [0.1, 0.05, 0.2])
    np.testing.assert_allclose(chaos.product(a, chaos.inverse(a)), np.eye(35)[0], atol=1e-13)
    np.testing.assert_allclose(chaos.product(*[chaos.sqrt(a)] * 2), a, atol=1e-13)
    assert chaos.exp(a)[0] == pytest.approx(np.exp(1 + 0.0525 / 2), rel=1e-9)


def test_arithmetic_refuses_what_it_cannot_do():
    chaos = Chaos(space(k=stats.norm()), 8)
    a = chaos.project(lambda mu: 1 + mu["k"] / 3)
    with pytest.warns(rb.AccuracyWarning, match="changes sign"):
        chaos.inverse(a)
    for function in (chaos.sqrt, chaos.log):
        with pytest.raises(rb.InputError, match="positive"):
            function(a)
    with pytest.raises(rb.SolveError, match="no inverse"):
        chaos.inverse(np.eye(9)[1])
    with pytest.raises(rb.InputError, match="9 finite numbers"):
        chaos.exp([1, 2])
    with pytest.raises(rb.InputError, match="degree"):
        Chaos(chaos.parameters, -1)
