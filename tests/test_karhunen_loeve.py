"""Random fields, against closed-form eigenvalues and their own covariance."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy import optimize, spatial, stats

import rbfenicsx as rb
from rbfenicsx.uq.covariance import matern


def exponential_eigenvalues(length, count):
    """Those of exp(-|x - y| / length) on the unit interval (Ghanem and Spanos)."""

    def condition(w):
        return (length**2 * w**2 - 1) * np.sin(w) - 2 * length * w * np.cos(w)

    roots = [optimize.brentq(condition, k * np.pi + 1e-9, (k + 1) * np.pi) for k in range(count)]
    return 2 * length / (1 + (length * np.array(roots)) ** 2)


def interval(cells, comm=MPI.COMM_WORLD):
    return mesh.create_unit_interval(comm, cells)


def square(cells, comm=MPI.COMM_WORLD):
    return mesh.create_unit_square(comm, cells, cells, mesh.CellType.quadrilateral)


def nodal(field):
    """The coordinates, and the columns sqrt(λ) φ, at this rank's nodes."""
    columns = np.array([mode.x.array for mode in field.modes]).T * np.sqrt(field.eigenvalues)
    assert not columns.imag.any()
    return field.modes[0].function_space.tabulate_dof_coordinates(), columns.real


def unseen_variance(spacing, length):
    """What an exponential field varies between points: each eigenvalue's discretisation error."""
    return spacing**2 / (6 * length)


@pytest.mark.parametrize(("cells", "degree", "points"), [(100, 2, 100), (20000, 1, 300)])
def test_exponential_eigenvalues(cells, degree, points):
    V = fem.functionspace(interval(cells), ("Lagrange", degree))
    field = rb.uq.karhunen_loeve(V, "y", length=0.3, std=2, terms=8, resolution=300)
    exact, error = exponential_eigenvalues(0.3, 8), 1.1 * unseen_variance(1 / points, 0.3)
    assert field.eigenvalues / 4 == pytest.approx(exact, abs=error)
    assert field.variance_kept == pytest.approx(exact.sum(), abs=8 * error)
    assert field.parameter.ufl_shape == (8,) and "8 terms keep 91" in repr(field)


def test_a_separable_user_covariance_has_the_products_as_eigenvalues():
    def covariance(x, y):
        return np.exp(-abs(x[0] - y[0]) / 0.5 - abs(x[1] - y[1]) / 0.5)

    field = rb.uq.karhunen_loeve(square(60), "y", covariance, terms=10, resolution=500)
    one = exponential_eigenvalues(0.5, 10)
    exact = -np.sort(-np.outer(one, one).ravel())[:10]
    error = 2 * one[0] * unseen_variance(500**-0.5, 0.5)
    assert field.eigenvalues == pytest.approx(exact, abs=1.5 * error)


def test_brownian_motion_has_its_sines():
    field = rb.uq.karhunen_loeve(interval(400), "y", lambda x, y: np.minimum(x[0], y[0]), terms=4)
    frequencies = (np.arange(4) + 0.5) * np.pi
    x, columns = nodal(field)
    exact = np.sqrt(2) * np.sin(x[:, :1] * frequencies) / frequencies
    assert np.abs(columns) == pytest.approx(np.abs(exact), abs=1e-4)
    assert field.variance_kept == pytest.approx(2 * np.sum(frequencies**-2.0), rel=1e-4)


def test_the_fewest_terms_that_keep_the_variance():
    field = rb.uq.karhunen_loeve(interval(600), "y", length=0.3, variance_kept=0.98)
    needed = np.argmax(np.cumsum(exponential_eigenvalues(0.3, 60)) >= 0.98) + 1
    assert len(field.modes) == needed and 0.98 <= field.variance_kept < 0.981


@pytest.mark.parametrize(
    ("options", "correlation"),
    [
        ({"covariance": "gaussian"}, lambda r: np.exp(-(r**2) / 2)),
        (
            {"covariance": "matern", "smoothness": 2.5},
            lambda r: (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r),
        ),
    ],
)
def test_the_modes_rebuild_the_covariance(options, correlation):
    field = rb.uq.karhunen_loeve(square(20), "y", length=(1, 0.5), terms=40, **options)
    x, columns = nodal(field)
    scaled = x[:, :2] / (1, 0.5)
    missing = correlation(spatial.distance.cdist(scaled, scaled)) - columns @ columns.T
    assert np.abs(missing).max() < 3e-3
    assert np.linalg.eigvalsh(missing)[0] > -1e-9


@pytest.mark.serial
@pytest.mark.parametrize("smoothness", [0.5, 1, 1.5, 2.5])
def test_matern_closed_forms_match_the_bessel_formula(smoothness):
    r = np.array([0, 1e-200, 0.1, 1, 5, 1e4])
    assert matern(r, smoothness) == pytest.approx(matern(r, smoothness + 1e-9), abs=1e-8)


@pytest.mark.parametrize("resolution", [150, 2000])
def test_modes_do_not_depend_on_partition_or_numbering(resolution):
    # The square's symmetry makes many eigenvalues double, and the cut falls inside a pair.
    options = {"length": 0.5, "terms": 7, "resolution": resolution}
    here = rb.uq.karhunen_loeve(square(24), "y", **options)
    turned = square(24, MPI.COMM_SELF)
    turned.geometry.x[:, :2] = 1 - turned.geometry.x[:, 1::-1]
    there = rb.uq.karhunen_loeve(turned, "y", **options)
    (x, columns), (y, others) = nodal(here), nodal(there)
    assert columns == pytest.approx(others[spatial.KDTree(y).query(x)[1]], abs=1e-9)


def test_the_field_is_standardised_and_its_modes_orthonormal():
    domain = interval(50)
    field = rb.uq.karhunen_loeve(domain, "y", length=1, std=0.2, terms=3, law=stats.gamma(4))
    field.parameter.value = 4 + 2 * np.array([1, -2, 3])
    square_norm = domain.comm.allreduce(fem.assemble_scalar(fem.form(field.field**2 * ufl.dx)))
    assert square_norm == pytest.approx(field.eigenvalues @ [1, 4, 9], rel=1e-12)


def test_the_field_enters_a_problem():
    domain = interval(40)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    load = rb.uq.karhunen_loeve(V, "f", length=0.5, mean=2.0, std=0.3, variance_kept=0.97)
    problem = rb.Problem(
        ufl.inner(u, v) * ufl.dx, ufl.inner(load.field, v) * ufl.dx, outputs={"s": u * ufl.dx}
    )
    result = rb.uq.collocation(problem, "s", level=1)
    # The variance of the field's integral is the double integral of its covariance.
    assert result.mean == pytest.approx(2)
    assert result.variance == pytest.approx(0.3**2 * (1 - 0.5 * (1 - np.exp(-2))), rel=1e-3)


def test_a_coarse_quadrature_warns():
    with pytest.warns(rb.AccuracyWarning, match="resolution"):
        rb.uq.karhunen_loeve(interval(400), "y", length=0.01, terms=5, resolution=20)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "`length`"),
        ({"length": (1, 2)}, "`length`"),
        ({"length": 0}, "`length`"),
        ({"length": 1, "std": 0}, "`std`"),
        ({"length": 1, "mean": "one"}, "`mean`"),
        ({"length": 1, "covariance": "cubic"}, "`covariance`"),
        ({"length": 1, "smoothness": 2}, "matern"),
        ({"length": 1, "terms": 2, "variance_kept": 0.5}, "not both"),
        ({"length": 1, "terms": 12}, "only 11 modes"),
        ({"length": 0.1, "variance_kept": 0.999}, "keep only"),
        ({"length": 1, "law": stats.cauchy()}, "finite variance"),
        ({"covariance": lambda x, y: abs(x[0] - y[0])}, "not a covariance"),
        ({"covariance": lambda x, y: np.exp(-np.linalg.norm(x - y))}, "each pair"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(rb.InputError, match=message):
        rb.uq.karhunen_loeve(interval(10), "y", **options)


def test_a_vector_space_is_refused():
    with pytest.raises(rb.InputError, match="scalar Lagrange"):
        rb.uq.karhunen_loeve(fem.functionspace(square(2), ("Lagrange", 1, (2,))), "y", length=1)
