"""The online kernels against dense algebra and linprog, in NumPy and at every vector width."""

import copy
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction
from functools import cache

import numpy as np
import pytest
from scipy.optimize import linprog

from rbfenicsx.errors import InputError
from rbfenicsx.online.kernels import AffineSolver, Polytope, ResidualNorm, compiler, library

pytestmark = pytest.mark.serial

EPS = np.finfo(float).eps
# The compiler splits vectors that are too wide, so any host can run the layout of AVX-512.
# Without optimisation these compile quickly.
TARGETS = {
    "host": None,
    "wide": ("-O0", "-DLANES=8", "-DREGISTERS=32"),
    "plain": ("-O0", "-DLANES=2", "-DREGISTERS=16"),
}
load = cache(compiler.load)
scalars = pytest.mark.parametrize("kind", [float, complex])


@pytest.fixture(params=["numpy", *TARGETS], autouse=True)
def path(request, monkeypatch):
    def find_library(is_complex, compiled):
        return None if request.param == "numpy" else load(is_complex, TARGETS[request.param])

    monkeypatch.setattr(library, "find_library", find_library)
    return request.param


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def normal(rng, kind, *shape):
    return rng.normal(size=shape) + (1j * rng.normal(size=shape) if kind is complex else 0)


def definite(rng, kind, terms, size):
    roots = normal(rng, kind, terms, size, size)
    return roots @ roots.conj().mT + np.eye(size)


def assert_stable(matrices, loads, theta_a, theta_f, u):
    a, f = np.tensordot(theta_a, matrices, 1), theta_f @ loads
    error = abs(f - (a @ u[..., None])[..., 0]).max(axis=1)
    scale = abs(a).sum(axis=2).max(axis=1) * abs(u).max(axis=1) + abs(f).max(axis=1)
    assert (error <= 2 * (u.shape[1] + 2) * EPS * scale).all()


def pivoted(solver, theta_a, theta_f):
    """How many samples the compiled kernel hands to partial pivoting."""
    u = np.empty((len(theta_a), solver._size), solver._dtype)
    return solver._plan.run((theta_a, theta_f), (u,))


@scalars
@pytest.mark.parametrize("hermitian", [True, False])
def test_solutions_match_dense_algebra(rng, path, kind, hermitian):
    for size in [*range(1, 14), 40, 67]:
        matrices, loads = definite(rng, kind, 3, size), normal(rng, kind, 2, size)
        if not hermitian:
            skew = normal(rng, kind, 3, size, size)
            matrices += skew - skew.conj().mT
        solver = AffineSolver(matrices, loads, hermitian=hermitian)
        theta = rng.uniform(0.1, 1, (19, 6))
        a, f = np.tensordot(theta[:, :3], matrices, 1), theta[:, 4:] @ loads
        exact = np.linalg.solve(a, f[..., None])[..., 0]
        for count in (1, 2, 8, 19):
            u = solver.solve(theta[:count, :3], theta[:count, 4:])
            np.testing.assert_allclose(u, exact[:count], rtol=0, atol=1e-12 * abs(exact).max())
        # Otherwise the safety net would hide a broken fast path.
        assert path == "numpy" or pivoted(solver, theta[:, :3], theta[:, 4:]) == 0
        if hermitian and path != "numpy" and size < 20:
            assert pivoted(solver, theta[:1, :3], theta[:1, 4:]) == 0


@scalars
@pytest.mark.parametrize("hermitian", [True, False])
@pytest.mark.parametrize("size", [2, 7, 30])
def test_bad_pivots_are_solved_stably(rng, kind, hermitian, size):
    hostile = normal(rng, kind, size, size)
    if hermitian:
        hostile += hostile.conj().T
    hostile[: size // 2, : size // 2] = 0
    matrices = np.array([hostile, definite(rng, kind, 1, size)[0]])
    # From a zero leading block, through every amount of growth, to definite of either sign.
    shifts = np.r_[0, 1e-300, np.logspace(-20, 3, 70), -np.logspace(-20, 3, 30)]
    theta = np.c_[np.ones_like(shifts), rng.permutation(shifts)]
    loads = normal(rng, kind, 1, size)
    solver = AffineSolver(matrices, loads, hermitian=hermitian)
    assert_stable(matrices, loads, theta, theta[:, :1], solver.solve(theta, theta[:, :1]))
    alone = np.vstack([solver.solve(row[None], row[None, :1]) for row in theta])
    assert_stable(matrices, loads, theta, theta[:, :1], alone)


@scalars
def test_indefinite_systems_seldom_need_pivoting(rng, path, kind):
    matrices, loads = normal(rng, kind, 4, 33, 33), normal(rng, kind, 1, 33)
    matrices += matrices.mT
    theta = rng.normal(size=(100, 4))
    solver = AffineSolver(matrices, loads, hermitian=kind is float)
    assert_stable(matrices, loads, theta, theta[:, :1], solver.solve(theta, theta[:, :1]))
    assert path == "numpy" or pivoted(solver, theta, theta[:, :1]) <= 2


@scalars
@pytest.mark.parametrize("hermitian", [True, False])
@pytest.mark.parametrize("size", [1, 6])
def test_a_singular_sample_disturbs_no_other(rng, kind, hermitian, size):
    matrices, loads = definite(rng, kind, 2, size), normal(rng, kind, 1, size)
    matrices[0, -1] = matrices[0, :, -1] = 0
    solver = AffineSolver(matrices, loads, hermitian=hermitian)
    theta = rng.uniform(0.1, 1, (21, 3))
    expected = solver.solve(theta[:, :2], theta[:, 2:])
    bad = [0, 5, 6, 11, 17, 20]
    theta[bad] = [[1, 0, 1], [0, 0, 1], [np.nan, 1, 1], [1, np.inf, 1], [1, 1, np.inf], [0, 0, 0]]
    expected[bad] = np.nan
    np.testing.assert_allclose(solver.solve(theta[:, :2], theta[:, 2:]), expected, rtol=1e-12)
    for row in theta[bad]:
        assert np.isnan(solver.solve(row[None, :2], row[None, 2:])).all()


@scalars
@pytest.mark.parametrize("hermitian", [True, False])
@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_solutions_do_not_depend_on_units(rng, kind, hermitian, scale):
    solver = AffineSolver(definite(rng, kind, 2, 9), normal(rng, kind, 2, 9), hermitian=hermitian)
    for count in (1, 5):
        theta = rng.uniform(0.1, 1, (count, 2))
        u = solver.solve(scale * theta, scale * theta)
        np.testing.assert_allclose(u, solver.solve(theta, theta), rtol=1e-10)


def test_real_matrices_take_complex_loads(rng):
    matrices, loads = definite(rng, float, 2, 5), normal(rng, complex, 2, 5)
    theta = rng.uniform(0.1, 1, (3, 2))
    u = AffineSolver(matrices, loads, hermitian=True).solve(theta, theta)
    assert_stable(matrices, loads, theta, theta, u)


def staircase(rng, kind, columns):
    starts = np.sort(rng.integers(0, columns + 1, rng.integers(1, columns + 3)))
    starts[0] = 0
    return normal(rng, kind, len(starts), columns) * (np.arange(columns) >= starts[:, None])


def assert_residual(factor, weights, theta_a, theta_f, u, result):
    w = np.array([np.r_[f, -np.kron(x, a)] for a, f, x in zip(theta_a, theta_f, u, strict=True)])
    np.testing.assert_allclose(result[0], np.linalg.norm(w @ factor.T, axis=1), rtol=1e-12)
    np.testing.assert_allclose(result[1], abs(w) @ weights, rtol=1e-12)


@scalars
@pytest.mark.parametrize("vectors", [float, complex])
def test_residual_norms_match_dense_algebra(rng, kind, vectors):
    for loads, terms, size in [(1, 1, 1), (0, 2, 3), (3, 4, 0), (2, 3, 7), (1, 9, 11)]:
        columns = loads + terms * size
        weights = rng.uniform(size=columns)
        upright = staircase(rng, kind, columns)
        for factor in (upright, upright[::-1], upright[:0]):
            residual = ResidualNorm(factor, weights, loads, terms)
            for count in (1, 2, 3, 17, 37):
                theta = rng.normal(size=(count, terms + loads))
                batches = theta[:, :terms], theta[:, terms:], normal(rng, vectors, count, size)
                assert_residual(factor, weights, *batches, residual.evaluate(*batches))


@scalars
def test_a_factor_larger_than_the_cache(rng, kind):
    factor, weights = np.triu(normal(rng, kind, 520, 541)), rng.uniform(size=541)
    batches = rng.normal(size=(141, 9)), rng.normal(size=(141, 1)), normal(rng, kind, 141, 60)
    result = ResidualNorm(factor, weights, 1, 9).evaluate(*batches)
    assert_residual(factor, weights, *batches, result)


@scalars
def test_residual_norms_neither_underflow_nor_hide_nan(rng, kind):
    residual = ResidualNorm(staircase(rng, kind, 13), np.ones(13), 1, 3)
    theta, u = rng.normal(size=(21, 4)), normal(rng, kind, 21, 4)
    scale = np.resize([1, 1e-200, 1e200, 0, np.nan], (21, 1))
    expected = scale.T * residual.evaluate(theta[:, :3], theta[:, 3:], u)
    result = residual.evaluate(theta[:, :3], scale * theta[:, 3:], scale * u)
    np.testing.assert_allclose(result, expected, rtol=1e-12)


def awkward_polytope(rng, terms, count, flaw):
    low = rng.normal(size=terms)
    high = low + rng.uniform(0.1, 2, terms)
    rows, room = rng.normal(size=(count, terms)), rng.uniform(0, 0.5, count)
    half = count // 2
    if flaw == "flat":
        high[::2] = low[::2]
    elif flaw == "repeated":
        rows[half:], room[half:] = rows[:half], room[:half]
    elif flaw == "nearly parallel":
        rows = rows[:1] + 10.0 ** rng.integers(-12, 0, (count, 1)) * rows
        room *= 1e-3
    elif flaw == "equalities" and count:
        pairs = min(half, (terms + 1) // 2)
        rows[-pairs:] = -rows[:pairs]
        room[:pairs] = room[-pairs:] = 0
    elif flaw == "degenerate":
        rows, room = np.round(rows), 0 * room
    return low, high, rows, rows @ rng.uniform(low, high) - room


@cache
def linear_programs(flaw):
    rng, cases = np.random.default_rng(1), []
    for terms, count in [(1, 2), (2, 0), (2, 10), (5, 4), (9, 40), (20, 200)]:
        low, high, rows, limits = awkward_polytope(rng, terms, count, flaw)
        theta = np.vstack([rng.normal(size=(3, terms)), rows[:1], np.eye(terms)[:1]])
        options = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
        box = np.c_[low, high]
        optima = [linprog(c, -rows, -limits, bounds=box, options=options).fun for c in theta]
        cases.append((low, high, rows, limits, theta, np.array(optima)))
    return cases


@pytest.mark.parametrize(
    "flaw", ["none", "flat", "repeated", "nearly parallel", "equalities", "degenerate"]
)
def test_the_bound_is_the_optimum_in_any_units(rng, flaw):
    for low, high, rows, limits, theta, optima in linear_programs(flaw):
        for orders in (0, 12):
            units = 10 ** rng.uniform(-orders, orders, len(low))
            scales = 10 ** rng.uniform(-orders, orders, len(rows))
            polytope = Polytope(
                low / units, high / units, scales[:, None] * rows * units, scales * limits
            )
            np.testing.assert_allclose(polytope.minimum(theta * units), optima, rtol=0, atol=1e-8)


@pytest.mark.parametrize("steps", [0, 2, 100])
def test_the_bound_holds_in_exact_arithmetic(rng, steps):
    # Small integers make a known vertex exactly feasible; it is optimal up to θ's round-off.
    for terms in (2, 5, 8):
        vertex = rng.integers(-9, 9, terms)
        rows = rng.integers(-99, 99, (terms, terms))
        polytope = Polytope(vertex - 1000, vertex + 7, rows, rows @ vertex)
        polytope._steps = steps
        theta = rng.uniform(size=(40, terms)) @ rows
        bounds = polytope.minimum(theta)
        for c, bound in zip(theta, bounds, strict=True):
            assert Fraction(bound) <= sum(map(lambda a, y: Fraction(a) * int(y), c, vertex))
        if steps == 100:
            np.testing.assert_allclose(bounds, theta @ vertex, rtol=0, atol=1e-7)


def test_a_cost_that_is_not_finite_has_no_bound():
    polytope = Polytope([0, 0], [1, 1], [[1, 1]], [1])
    bounds = polytope.minimum([[np.nan, 1], [2, 3], [np.inf, 1], [1, -np.inf], [0, 0]])
    np.testing.assert_allclose(bounds, [np.nan, 2, np.nan, np.nan, 0])


def test_empty_sizes():
    ones = np.ones
    for samples, loads, size in [(0, 1, 3), (5, 0, 3), (1, 0, 3), (5, 1, 0), (5, 0, 0)]:
        theta = ones((samples, 1)), ones((samples, loads))
        u = AffineSolver(np.eye(size)[None], ones((loads, size)), hermitian=False).solve(*theta)
        np.testing.assert_array_equal(u, np.zeros((samples, size)), strict=True)
        residual = ResidualNorm(np.eye(loads + size), ones(loads + size), loads, 1)
        np.testing.assert_array_equal(residual.evaluate(*theta, u), np.full((2, samples), loads))
    assert Polytope([0], [1], ones((0, 1)), []).minimum(ones((0, 1))).shape == (0,)
    assert Polytope([], [], ones((0, 0)), []).minimum(ones((2, 0))).tolist() == [0, 0]


def test_any_memory_layout_and_copies_and_threads(rng):
    solver = AffineSolver(definite(rng, float, 3, 9)[:, :7, :7], np.eye(3, 7), hermitian=True)
    residual = ResidualNorm(staircase(rng, float, 30)[:, :24], np.ones(24), 3, 3)
    polytope = Polytope(*awkward_polytope(rng, 3, 8, "none"))

    def evaluate(theta, kernels=(solver, residual, polytope)):
        u = kernels[0].solve(theta, theta)
        return np.c_[u, *kernels[1].evaluate(theta, theta, u), kernels[2].minimum(theta)]

    wide = rng.uniform(0.1, 1, (300, 6))
    unaligned = np.frombuffer(b"\0" + wide.tobytes(), offset=1).reshape(wide.shape)
    layouts = [wide[:, 2:5], wide[::-2, :3], wide[:, ::2], np.asfortranarray(wide)[:, :3]]
    layouts += [np.broadcast_to(wide[0, :3], (9, 3)), unaligned[:, :3], wide[:, :3].astype("f4")]
    layouts += [wide[:, :3].astype(">f8")]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(evaluate, layouts))
    copies = copy.deepcopy((solver, residual, polytope))
    for theta, result in zip(layouts, results, strict=True):
        expected = evaluate(np.array(theta, float, order="C"), copies)
        np.testing.assert_allclose(result, expected, rtol=1e-11)


def test_wrong_shapes_are_refused():
    ones = np.ones
    solver = AffineSolver(ones((2, 3, 3)), ones((1, 3)), hermitian=False)
    residual = ResidualNorm(ones((4, 7)), ones(7), 1, 2)
    for call, message in [
        (lambda: AffineSolver(ones((2, 3, 3)), ones((1, 4)), hermitian=False), "shapes"),
        (lambda: solver.solve(ones((5, 3)), ones((5, 1))), "theta_a must have shape"),
        (lambda: solver.solve(ones((5, 2)), ones((4, 1))), "theta_f must have shape"),
        (lambda: solver.solve(1j * ones((5, 2)), ones((5, 1))), "float64"),
        (lambda: ResidualNorm(ones((4, 8)), ones(8), 1, 2), "shapes"),
        (lambda: residual.evaluate(ones((5, 2)), ones((5, 1)), ones((5, 2))), "u must have shape"),
        (lambda: Polytope([0], [1], ones((2, 2)), ones(2)), "shapes"),
        (lambda: Polytope([1], [0], ones((0, 1)), []), "low <= high"),
        (lambda: Polytope([0], [np.inf], ones((0, 1)), []), "finite"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
