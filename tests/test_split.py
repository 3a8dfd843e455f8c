"""The number and the choice of terms, on named forms. Little here needs compiling."""

from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from scipy import stats
from ufl import And, as_matrix, as_vector, conditional, dot, ds, dx, grad, inner, real

import rbfenicsx as rb
from rbfenicsx.forms.split import parameter_function
from rbfenicsx.parameters.expressions import component, constant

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
