"""The number and the choice of terms, on named forms. Little here needs compiling."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from scipy import stats
from ufl import And, as_matrix, as_vector, conditional, dot, ds, dx, grad, inner, real
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal

import rbfenicsx as rb
from rbfenicsx.forms.split import parameter_function
from rbfenicsx.parameters.coefficients import Coefficients
from rbfenicsx.parameters.expressions import call, component, constant
from rbfenicsx.parameters.intervals import enclosure
from rbfenicsx.parameters.space import ParameterSpace

pytestmark = pytest.mark.serial

domain = mesh.create_unit_square(MPI.COMM_SELF, 2, 2)
V = fem.functionspace(domain, ("Lagrange", 1))
W = fem.functionspace(domain, ("Lagrange", 1, (2,)))
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
f, g = fem.Function(V), fem.Function(V)
k, q = rb.Parameter(domain, "k", (0.1, 10)), rb.Parameter(domain, "q", (0.1, 0.4))
y = rb.Parameter(domain, "y", (-0.9, 0.9), 2)
K = rb.Parameter(domain, "K", (1, 2), (2, 2))
E, nu = rb.Parameter(domain, "E", (1, 2), 9), rb.Parameter(domain, "nu", (0.1, 0.4), 9)
two = fem.Constant(domain, default_scalar_type(2))
A, M, left = inner(grad(u), grad(v)), inner(u, v), x[0] < 0.5
i, j = ufl.indices(2)

BLOCKS = [
    And(And(x[0] >= a / 3, x[0] < (a + 1) / 3), And(x[1] >= b / 3, x[1] < (b + 1) / 3))
    for a in range(3)
    for b in range(3)
]


def summed(values):
    return sum(values[n] * conditional(block, 1, 0) for n, block in enumerate(BLOCKS))


def nested(values):
    result = values[8]
    for n in range(8):
        result = conditional(BLOCKS[n], values[n], result)
    return result


def strains():
    return ufl.sym(grad(ufl.TrialFunction(W))), ufl.sym(grad(ufl.TestFunction(W)))


def elastic(E, nu):
    e, d = strains()
    mu, lam = E / (2 * (1 + nu)), E * nu / ((1 + nu) * (1 - 2 * nu))
    return inner(2 * mu * e + lam * ufl.tr(e) * ufl.Identity(2), d)


def voigt(E, nu):
    e, d = (as_vector([s[0, 0], s[1, 1], 2 * s[0, 1]]) for s in strains())
    D = as_matrix([[1 - nu, nu, 0], [nu, 1 - nu, 0], [0, 0, (1 - 2 * nu) / 2]])
    return inner(E / ((1 + nu) * (1 - 2 * nu)) * D * e, d)


def pulled_back(J):
    return inner(ufl.inv(J).T * grad(u), ufl.inv(J).T * grad(v)) * abs(ufl.det(J))


def rotated(angle):
    R = as_matrix([[ufl.cos(angle), -ufl.sin(angle)], [ufl.sin(angle), ufl.cos(angle)]])
    return R * as_matrix([[k, 0], [0, 1]]) * R.T


stretch = as_vector([k * x[0], x[1]])
w = ufl.variable(k)

COUNTS = {
    "no parameter": (1, A * dx + M * ds),
    "across measures": (1, 2 * k * A * dx + k / 3 * M * ds + inner(k * u, v) * dx(1)),
    "ratio": (1, k / (2 * q) * A * dx + k / q * M * dx),
    "multiplied out": (1, (1 + k) ** 2 * A * dx + (1 + 2 * k + k * k) * M * dx),
    "same form": (1, k * A * f * dx + inner(q * f * grad(u), 2 * grad(v)) * dx),
    "same form, by hand": (1, k * A * dx + q * u.dx(i) * ufl.conj(v.dx(i)) * dx),
    "rank one": (1, (k * A + q * A + k * M + q * M) * dx),
    "sum of others": (2, (1 + k) * A * dx + k * M * dx + M * ds),
    "cancelling forms": (0, k * A * dx - inner(k * grad(u), grad(v)) * dx),
    "cancelling coefficient": (0, ((k + 1) * (k - 1) - k**2 + 1) * A * dx),
    "trace of skew": (0, k * ufl.tr(ufl.skew(ufl.outer(x, grad(f)))) * M * dx),
    "second derivative of P1": (1, inner(k * ufl.div(grad(u)) + q * u, v) * dx),
    "disjoint": (0, conditional(x[0] < 0.3, k, 0) * conditional(x[0] > 0.6, q, 0) * A * dx),
    "nested blocks": (9, nested(E) * A * dx),
    "summed blocks": (9, summed(E) * A * dx),
    "product of blocks": (9, summed(E) * summed(nu) * A * dx),
    "reciprocal of blocks": (9, 1 / summed(E) * A * dx),
    "function of blocks": (9, ufl.exp(nested(E)) * A * dx),
    "elastic, E": (9, sum(elastic(E[n], 0.3) * dx(n) for n in range(9))),
    "elastic, E and nu": (18, sum(elastic(E[n], nu[n]) * dx(n) for n in range(9))),
    "elastic, nested": (18, elastic(nested(E), nested(nu)) * dx),
    "elastic, summed": (18, elastic(summed(E), summed(nu)) * dx),
    "elastic, Constant nu": (1, elastic(k, two / 7) * dx),
    "elastic, Voigt": (2, voigt(k, q) * dx),
    "diagonal": (2, inner(as_matrix([[k, 0], [0, q]]) * grad(u), grad(v)) * dx),
    "matrix": (4, inner(K * grad(u), grad(v)) * dx),
    "symmetric inverse": (3, inner(ufl.inv(K * K.T) * grad(u), grad(v)) * dx),
    "rotated": (3, inner(rotated(q) * grad(u), grad(v)) * dx),
    "free index": (2, y[i] * u.dx(i) * ufl.conj(v) * dx),
    "stretch": (2, q * stretch[0] * stretch[1] * pulled_back(grad(stretch)) * dx),
    "piecewise map": (3, pulled_back(conditional(left, grad(stretch), ufl.Identity(2))) * dx),
    "reciprocal": (1, M / (k * f + q * f) * dx),
    "common factor": (1, M / (k + k * f) * dx),
    "common sum": (1, M / (k + q + k * f + q * f) * dx),
    "scaled inverse": (1, ufl.tr(ufl.inv(k * ufl.outer(x, x) + k * ufl.Identity(2))) * M * dx),
    "root": (1, ufl.sqrt(k * f) * M * dx + ufl.sqrt(4 * k) * A * dx),
    "absolute value": (1, abs(y[0] * f) * M * dx),
    "exponential": (1, ufl.exp(k + f) * M * dx),
    "logarithm": (2, ufl.ln(k * f) * M * dx),
    "phase": (2, ufl.sin(x[0] + k) * M * dx),
    "square": (3, (k + f) ** 2 * M * dx),
    "free branches": (2, M / (k + conditional(left, 1, 2)) * dx),
    "mixed branches": (2, ufl.tanh(conditional(left, k, f)) * M * dx),
    "switch": (2, conditional(real(k) > 1, f, g) * M * dx),
    "switch and place": (3, conditional(And(real(k) > 1, left), q, 1) * M * dx),
    "under a gradient": (2, inner(grad((k * f + q) * u), grad(v)) * dx),
    "diff": (1, ufl.diff(w**3 * f, w) * M * dx),
    "derivative": (2, ufl.derivative(inner((1 + k * f**2) * grad(f), grad(v)) * dx, f, u)),
    "lhs": (1, ufl.lhs(k * A * dx - inner(q, v) * dx)),
    "rhs": (1, ufl.rhs(k * A * dx - inner(q, v) * dx)),
    "output": (2, (k * x[0] + 1) * u * dx),
    "empty": (0, ufl.Form([])),
    "zero": (0, ufl.ZeroBaseForm((v,))),
}


@pytest.mark.parametrize("name", COUNTS)
def test_number_of_terms(name):
    count, form = COUNTS[name]
    split = rb.split(form)
    assert len(split.terms) == len(split._expressions) == count, split
    assert not any(isinstance(c, rb.Parameter) for term in split.terms for c in term.constants())
    assert np.isfinite(split.coefficients(split.parameters.sample(3))).all()


def coefficients(integrand):
    return set(rb.split(integrand * dx)._expressions)


ONE, k_, q_, y_ = constant(1), component("k", 0), component("q", 0), component("y", 0)


def test_coefficients_are_as_written_and_positive():
    assert coefficients((1 + k) * A) == {1 + k_}
    assert coefficients((1 - q) * A + q * M) == {1 - q_, q_}
    assert coefficients(A - k**2 * M) == {ONE, k_**2}
    assert coefficients((q - 1) * A) == {1 - q_}
    assert coefficients(k * inner(*strains())) == {k_}
    assert coefficients(3 * A + y[0] * ufl.sin(x[0]) * A) == {ONE, y_}
    assert coefficients(conditional(left, k, 1) * A) == {k_, ONE}
    assert coefficients((1 + (k - 1) * conditional(left, 1, 0)) * A) == {k_, ONE}
    assert coefficients((k + 1) * A - A + q * M + M) == {k_, 1 + q_}


@pytest.mark.parametrize(
    "integrand",
    [conditional(left, k, 1) * A, (1 + (k - 1) * conditional(left, 1, 0)) * A, voigt(k, q)],
    ids=["conditional", "contrast", "Voigt"],
)
def test_terms_suit_min_theta(integrand):
    split = rb.split(integrand * dx)
    assert (split.coefficients(split.parameters.sample(50)) > 0).all()
    for term in split.terms:
        eigenvalues = np.linalg.eigvalsh(fem.assemble_matrix(fem.form(term)).to_dense())
        assert eigenvalues[0] > -1e-12 and eigenvalues[-1] > 0.1


@pytest.mark.parametrize("count", [4, 50])
def test_expansion_terms_share_a_kernel(count):
    z = rb.Parameter(domain, "z", stats.norm(), count)
    modes = [fem.Function(V) for _ in range(count)]
    for field in (sum(0.9**n * z[n] * modes[n] for n in range(count)), dot(z, as_vector(modes))):
        terms = rb.split(inner((2 + field) * grad(u), grad(v)) * dx).terms
        assert [term.coefficients() for term in terms] == [(), *((mode,) for mode in modes)]
        assert len({term.signature() for term in terms[1:]}) == 1


def test_scaled_tensor_algebra_stays_compact():
    def size(form):
        return len(list(unique_pre_traversal(expand_derivatives(form).integrals()[0].integrand())))

    form = elastic(k, 0.3) * dx
    assert size(rb.split(form).terms[0]) <= size(form)


def test_points_batches_and_constants():
    c = fem.Constant(domain, default_scalar_type(3))
    split = rb.split((c * k * A + (y[1] + q - q) * M) * dx)
    c.value = 4
    assert split.parameters.names == ("k", "q", "y")
    mu = {"k": 2.0, "q": 0.2, "y": [0, 0.5]}
    assert split.coefficients(mu).tolist() == [6, 0.5]
    assert split.coefficients({**mu, "k": [1, 2]}).tolist() == [[3, 0.5], [6, 0.5]]
    assert split.coefficients({**mu, "k": -1}, extrapolate=True).tolist() == [-3, 0.5]
    with pytest.raises(rb.ParameterError, match="outside"):
        split.coefficients({**mu, "k": -1})
    assert "3*k  on dx" in repr(split) and "y[1]" in repr(split)


@pytest.mark.complex
def test_coefficients_are_real_where_they_can_be():
    assert coefficients(A + 2j * k * M) == {ONE, k_}
    positive = [ufl.sqrt(k), ufl.ln(1 - q), k**q, ufl.sqrt(1 + y[0] ** 2), ufl.acos(y[0])]
    assert all(parameter_function(e)[0].is_real for e in positive)
    split = rb.split(ufl.sqrt(y[0]) * M * dx)
    assert split.coefficients({"y": [-0.25, 0]}) == pytest.approx([0.5j])
    with pytest.raises(rb.NotAffineError):
        rb.split(ufl.sqrt(y[0] * f) * M * dx)
    with pytest.raises(rb.InputError, match="can be complex"):
        rb.split(conditional(1j * k < 1, f, g) * M * dx)


def test_enclosures_hold_the_values():
    a, b = component("y", 0), component("y", 1)
    columns, points = [("y", 0), ("y", 1)], np.random.default_rng(0).uniform([-1, 1], 2, (500, 2))
    inner = [
        a,
        b,
        a * b - 1,
        a**2,
        1 / b,
        b**-2,
        1 / a,
        b**a,
        call("where", call("lt", a, 0), a, b),
    ]
    names = ["sqrt", "exp", "ln", "sin", "cos", "asin", "acos", "cosh", "tanh", "abs", "tan"]
    for expr in inner + [call(name, e) for name in names for e in inner]:
        low, high = enclosure(expr, {("y", 0): (-1, 2), ("y", 1): (1, 2)})
        values = Coefficients([expr], columns)(points)
        assert not ((values < low) | (values > high)).any(), expr


def test_parameter_function():
    expr, specs = parameter_function(ufl.min_value(two * k, ufl.det(K)) + dot(y, y))
    space = ParameterSpace(specs)
    points = space.sample(5)
    mu = space._by_name(points)
    truth = np.minimum(2 * mu["k"], np.linalg.det(mu["K"])) + (mu["y"] ** 2).sum(axis=1)
    np.testing.assert_allclose(Coefficients([expr], space._columns)(points)[:, 0], truth)
    assert parameter_function(0.5) == (constant(0.5), ())
    for bad in (k * x[0], y, "k"):
        with pytest.raises(rb.InputError, match="parameters"):
            parameter_function(bad)


@pytest.mark.parametrize(
    "part", [ufl.exp(k * x[0]), 1 / (k + x[0]), f**k, ufl.sqrt(k + f), abs(k - x[0])], ids=str
)
def test_refusal_shows_the_smallest_part(part):
    with pytest.raises(rb.NotAffineError, match="Write it as a sum") as caught:
        rb.split(q * ufl.sin(1 + part) * A * dx + M * ds)
    assert "in 'k':" in str(caught.value) and f"\n    {part}\n" in str(caught.value)


def test_other_refusals():
    with pytest.raises(rb.NotAffineError, match="moves a boundary"):
        rb.split(conditional(x[0] < real(q), 1, 2) * A * dx)
    z = rb.Parameter(domain, "z", (0, 1), 30)
    with pytest.raises(rb.NotAffineError, match="more than 2000 terms"):
        rb.split(sum(z[n] * fem.Function(V) for n in range(30)) ** 8 * A * dx)
    disks = sum(conditional((x[0] - n / 30) ** 2 + x[1] ** 2 < 1e-4, z[n], 0) for n in range(30))
    with pytest.raises(rb.NotAffineError, match="nest the conditionals"):
        rb.split(ufl.tanh(disks) * A * dx)
    with pytest.raises(rb.InputError, match="measure"):
        rb.split(k * A)
    with pytest.raises(rb.ParameterError, match="named 'k'"):
        rb.split(k * rb.Parameter(domain, "k", (0, 1)) * A * dx)
    with pytest.raises(rb.InputError, match="subdomain_data"):
        rb.split(k * A * dx(1, subdomain_data=[]) + M * dx(2, subdomain_data=[]))
