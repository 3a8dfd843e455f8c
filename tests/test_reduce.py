"""Greedy and POD training, and the truth of their bounds."""

from mpi4py import MPI

import numpy as np
import problems
import pytest
import ufl
from dolfinx import fem, mesh
from problems import WORLD, Case, check_bounds, fixed, h1, left, rim, square
from ufl import dx, grad, inner

import rbfenicsx as rb


def short(problem, reason="max_size", **options):
    with pytest.warns(rb.AccuracyWarning, match=reason):
        model = rb.reduce(problem, **options)
    assert model.history.stop_reason == reason
    return model


@pytest.fixture(scope="module")
def block():
    return problems.thermal_block()


@pytest.fixture(scope="module")
def model(block):
    return rb.reduce(block.problem, rtol=1e-7, training=200)


def test_bounds_hold_and_are_sharp(block, model):
    errors, bounds = check_bounds(block, model, block.problem.parameters.sample(25))
    assert model.stability.method == "min-theta"
    # The effectivity cannot pass the contrast.
    assert np.all(bounds <= 10 * errors + 1e-11)
    assert errors[-1].max() < 1e-6


@pytest.mark.parametrize(("atol", "rtol"), [(0, 1e-3), (1e-4, 0)])
def test_training_stops_as_soon_as_the_tolerance_is_met(atol, rtol):
    case = problems.lifted()
    points = case.problem.parameters.sample(30)
    model = rb.reduce(case.problem, atol=atol, rtol=rtol, training=points)

    def met(size):
        fields = [case.gather(case.problem.reconstruct(model, p, size=size)) for p in points]
        allowed = atol + rtol * np.array([case.norm(field) for field in fields])
        return np.all(model.evaluate(points, size=size).error_bound <= allowed)

    assert model.history.stop_reason == "tolerance"
    assert met(model.size) and not met(model.size - 1)
    assert list(model.history.sizes) == list(range(model.size + 1))


def test_the_basis_is_orthonormal_and_hierarchical(block, model):
    vectors = np.zeros((model.size, len(block.free)), complex)
    vectors[:, block.free] = np.hstack(WORLD.allgather(model._basis.vectors))
    np.testing.assert_allclose(vectors.conj() @ block.X @ vectors.T, np.eye(model.size), atol=1e-13)
    small = short(block.problem, max_size=4, training=200)
    points = block.problem.parameters.sample(5)
    np.testing.assert_allclose(
        small.evaluate(points).error_bound, model.evaluate(points, size=4).error_bound, rtol=1e-8
    )


def test_parametrised_boundary_values_are_exact_and_bounded():
    case = problems.lifted()
    model = rb.reduce(case.problem, training=100)
    points = case.problem.parameters.sample(10)
    check_bounds(case, model, points, sizes=[0, 1, 3, model.size])
    field = case.problem.reconstruct(model, points[0], size=1)
    on_edge = left(case.V.tabulate_dof_coordinates().T)
    assert np.all(field.x.array[on_edge] == points[0, 1])


def test_a_zero_load_first_in_the_training_set():
    domain, V, u, v, _ = square(6)
    k, f = rb.Parameter(domain, "k", (1, 9)), rb.Parameter(domain, "f", (0, 1))
    a = inner(grad(u), grad(v)) * dx + k * inner(u, v) * dx
    case = Case(a, inner(f, v) * dx, [fixed(V, rim)], {"s": u * dx}, h1(u, v), [k, f])
    for method in ("greedy", "pod"):
        model = rb.reduce(case.problem, training=[[2, 0], [1, 1], [9, 0.5], [5, 0]], method=method)
        result = model.evaluate({"k": 3, "f": 0})
        assert model.size == 2
        assert (result.outputs["s"], result.output_bounds["s"], result.error_bound) == (0, 0, 0)
        assert result.certified is True
        check_bounds(case, model, case.problem.parameters.sample(3))
    empty = rb.reduce(case.problem, training=[[2, 0]])
    assert empty.size == 0
    check_bounds(case, empty, case.problem.parameters.sample(3))


def test_the_residual_norm_keeps_its_digits():
    case = problems.thermal_block(n=8, law=(0.5, 1))
    model = rb.reduce(case.problem, rtol=1e-12, training=100, dual=False)
    points = case.problem.parameters.sample(4)
    check_bounds(case, model, points, sizes=range(0, model.size + 1, 2))
    smallest = np.inf
    for size in range(1, model.size + 1):
        for point in points:
            field = case.gather(case.problem.reconstruct(model, point, size=size))
            residual = -(case.operator(point) @ field - case.load())[case.free]
            on_mesh = np.linalg.norm(case.whitening.conj().T @ residual)
            online = model.evaluate(point, size=size).error_bound * model.stability.lower(point)
            assert on_mesh <= online <= on_mesh * (1 + 1e-6) + 1e-13
            smallest = min(smallest, online)
    assert smallest < 2e-13


def test_no_bound_falls_under_round_off():
    case = problems.thermal_block(n=6)
    model = short(case.problem, "round-off", rtol=0, training=100)
    _, bounds = check_bounds(case, model, case.problem.parameters.sample(40), sizes=[model.size])
    assert bounds.max() < 1e-11


def test_no_bound_falls_under_the_error_of_a_rough_truth_solver():
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-5}
    case = problems.thermal_block(petsc_options=options)
    model = short(case.problem, "round-off", rtol=1e-9, training=100)
    points = case.problem.parameters.sample(10)
    check_bounds(case, model, points)
    for point, bound in zip(points, model.evaluate(points).error_bound, strict=True):
        rough, reduced = case.problem.solve(point), case.problem.reconstruct(model, point)
        assert case.norm(case.gather(rough) - case.gather(reduced)) <= bound


@pytest.mark.parametrize("scale", [1e-12, 1e11])
def test_units_do_not_matter(scale, block, model):
    case = problems.thermal_block()
    case.a, case.L = scale * case.a, case.L
    scaled = rb.reduce(case.problem, rtol=1e-7, training=200)
    assert scaled.size == model.size
    check_bounds(case, scaled, block.problem.parameters.sample(3))


@pytest.mark.complex
def test_coefficients_one_and_i_agree_with_a_dense_projection():
    domain, V, u, v, x = square(6)
    k = rb.Parameter(domain, "k", (0.1, 1.2))
    a = (
        inner(grad(u), grad(v)) * dx
        + 1j * inner(u, v) * dx
        + 9 * ufl.exp(1j * k) * x[0] * inner(u, v) * dx
    )
    case = Case(a, inner(1 + 1j * k * x[1], v) * dx, [fixed(V, left)], {"s": u * dx}, h1(u, v), [k])
    model = short(case.problem, max_size=3, rtol=0, training=50)
    span = np.array([case.truth(point)[0] for point in model.history.points]).T
    A = case.operator([0.77])
    dense = span @ np.linalg.solve(span.conj().T @ A @ span, span.conj().T @ case.load())
    np.testing.assert_allclose(
        case.gather(case.problem.reconstruct(model, [0.77])), dense, atol=1e-9
    )
    check_bounds(case, model, case.problem.parameters.sample(5))


def test_pod_finds_singular_values_down_to_round_off():
    block = problems.thermal_block(n=16, law=(0.4, 1))
    points = block.problem.parameters.sample(60, seed=3)
    model = rb.reduce(block.problem, method="pod", training=points, rtol=1e-8)
    root = np.linalg.cholesky(block.X[np.ix_(block.free, block.free)]).conj().T
    snapshots = np.array([block.truth(point)[0][block.free] for point in points]).T
    exact, ours = np.linalg.svd(root @ snapshots, compute_uv=False), model.history.singular_values
    assert np.count_nonzero((exact < 1e-9 * exact[0]) & (exact > 1e-13 * exact[0])) >= 2
    np.testing.assert_allclose(np.pad(ours, (0, 60 - len(ours))), exact, atol=2e-14 * exact[0])
    check_bounds(block, model, block.problem.parameters.sample(5))


def test_a_large_training_set_is_met_at_every_point(block):
    points = block.problem.parameters.sample(30_000)
    model = rb.reduce(block.problem, training=points, rtol=0, atol=1e-5, dual=False)
    assert model.evaluate(points).error_bound.max() <= 1e-5


def test_an_uncertified_model_says_so(block):
    model = rb.reduce(block.problem, stability=None, rtol=1e-4, training=100)
    points = block.problem.parameters.sample(5)
    result = model.evaluate(points)
    assert not result.certified.any() and np.all(result.error_bound < 1e-3)
    np.testing.assert_allclose(
        result.outputs["mean"], block.problem.evaluate(points).outputs["mean"], rtol=1e-6
    )


def test_a_problem_with_no_parameters():
    _, V, u, v, _ = square(4)
    case = Case(h1(u, v), inner(1, v) * dx, [fixed(V, left)], {"s": u * dx}, h1(u, v), [])
    model = rb.reduce(case.problem)
    assert model.size == 1
    assert model.evaluate({}).outputs["s"] == pytest.approx(case.truth([])[1]["s"])


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("build", "options"),
    [
        (problems.thermal_block, {}),
        (problems.lifted, {"method": "pod"}),
        (problems.advection, {"output_rtol": 1e-8}),
        (problems.stokes, {}),
        (lambda comm: problems.drum(25, 45, comm), {}),
    ],
)
def test_groups_share_the_work_and_get_the_same_model(build, options, shared_path):
    case = build(MPI.COMM_SELF)
    model = rb.reduce(case.problem, comm=WORLD, training=41, **options)
    path = shared_path / f"{WORLD.rank}.rbm"
    model.save(path)
    assert len(set(WORLD.allgather(path.read_bytes()))) == 1
    points = case.problem.parameters.sample(4)
    check_bounds(case, model, points)
    problems.check_stability(case, model, points)


@pytest.mark.parallel
def test_ranks_that_disagree_are_refused(block):
    other = problems.thermal_block(MPI.COMM_SELF, n=4 + 2 * WORLD.rank)
    with pytest.raises(rb.InputError, match="same problem"):
        rb.reduce(other.problem, comm=WORLD)
    with pytest.raises(rb.InputError, match="different arguments"):
        rb.reduce(block.problem, seed=WORLD.rank)
    with pytest.raises(rb.InputError, match="every rank of the mesh"):
        rb.reduce(block.problem, comm=MPI.COMM_SELF)


@pytest.mark.parallel
def test_a_failed_snapshot_in_one_group_raises_in_all():
    case = problems.thermal_block(MPI.COMM_SELF, law=(0, 1))
    with pytest.raises(rb.SolveError, match="singular"):
        points = [[1, 1, 1, 1], [1, 1, 1, 0]]
        rb.reduce(case.problem, comm=WORLD, training=points, method="pod", stability=None)


def test_the_progress_bar_is_on_one_rank(block, capfd):
    rb.reduce(block.problem, rtol=1e-2, training=20, progress=True)
    assert ("basis" in capfd.readouterr().err) == (WORLD.rank == 0)
    rb.reduce(block.problem, rtol=1e-2, training=20)
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize(
    "options",
    [
        {"rtol": -1},
        {"atol": np.nan},
        {"max_size": 0},
        {"training": 0},
        {"training": np.empty((0, 4))},
        {"method": "best"},
        {"stability": "minimum"},
        {"projection": "petrov"},
        {"dual": ["nothing"]},
        {"seed": -1},
        {"comm": 2},
    ],
)
def test_bad_arguments_are_named(block, options):
    with pytest.raises(rb.InputError, match=next(iter(options))):
        rb.reduce(block.problem, **options)


def test_fields_need_the_models_own_problem(model):
    with pytest.raises(rb.InputError, match="another problem"):
        problems.thermal_block(n=6).problem.reconstruct(model, [1, 1, 1, 1])
    flipped = problems.thermal_block()
    flipped.L = -flipped.L
    with pytest.raises(rb.InputError, match="another problem"):
        flipped.problem.reconstruct(model, [1, 1, 1, 1])


@pytest.mark.serial
def test_output_bounds_cover_the_round_off_of_long_sums():
    domain = mesh.create_unit_interval(WORLD, 200_000)
    V = fem.functionspace(domain, ("DG", 0))
    u, v, k = ufl.TrialFunction(V), ufl.TestFunction(V), rb.Parameter(domain, "k", (1, 2))
    problem = rb.Problem(k * inner(u, v) * dx, inner(1, v) * dx, outputs={"s": u * dx})
    points = problem.parameters.sample(200)
    result = rb.reduce(problem, training=2).evaluate(points)
    assert np.all(abs(result.outputs["s"] - 1 / points[:, 0]) <= result.output_bounds["s"])
