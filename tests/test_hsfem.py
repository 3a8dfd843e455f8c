"""HSFEM against collocation by plain DOLFINx and dense algebra."""

from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type as scalar
from dolfinx import fem, mesh
from scipy import linalg, stats

import rbfenicsx as rb
from rbfenicsx.spectral import premises
from rbfenicsx.spectral.hsfem import construction, hsfem
from rbfenicsx.spectral.hsfem.patches import Cover, WhiteNoise
from rbfenicsx.truth.assembly import Assembler

COMM = MPI.COMM_WORLD
COMPLEX = np.issubdtype(scalar, np.complexfloating)


def square(comm):
    return mesh.create_unit_square(comm, 8, 8)


def notched(comm):
    """An L-shaped domain, away from the origin, of which some boxes and patches hold nothing."""
    whole = mesh.create_rectangle(comm, [(1, -1), (3, 1)], (8, 8))
    cells = mesh.locate_entities(whole, 2, lambda p: (p[0] < 2.01) | (p[1] < 0.01))
    return mesh.create_submesh(whole, 2, cells)[0]


def diffusion(comm, domain=square, kind="affine", law=(-0.5, 0.5), count=2, value=0.0, shape=()):
    """The forms. Their fixed data are Functions, so that few forms are compiled."""
    domain = domain(comm)
    V = fem.functionspace(domain, ("P", 1, shape) if shape else ("P", 1))
    u, v, dx = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.dx(degree=2)
    y = rb.Parameter(domain, "y", law, shape=(count,))
    modes = fem.Function(fem.functionspace(domain, ("DG", 0, (count,))))
    k = np.arange(1, count + 1)[:, None]
    modes.interpolate(lambda p: np.cos(2.3 * k * p[0] + 5 / k * p[1] + p[2]) * 1.2 / count)
    f = fem.Function(V)
    f.interpolate(lambda p: np.tile(np.sin(5 * p[0]) + 2 * p[1] + 1, (V.dofmap.index_map_bs, 1)))
    unit = fem.Constant(domain, scalar(1 + 0.4j if COMPLEX else 1))
    field = ufl.dot(y, modes)
    kappa = ufl.exp(field) if kind == "exp" else 1 + field
    a = (kappa + unit - 1) * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx
    if kind == "flow":
        a += 8 * y[0] * ufl.inner(u.dx(0), v) * dx
    dim = domain.topology.dim
    domain.topology.create_connectivity(dim - 1, dim)
    rim = fem.locate_dofs_topological(V, dim - 1, mesh.exterior_facet_indices(domain.topology))
    g = np.full(u.ufl_shape, value, scalar) if value is not None else None
    g = rb.Parameter(domain, "g", (1, 2)) if g is None else fem.Constant(domain, g)
    weight = ufl.exp(field) if kind == "exp" else 1 + y[0]
    outputs = {"s": u * dx, "t": weight * u * dx} if count == 2 and not shape else {}
    bcs, L = [fem.dirichletbc(g, rim, V)], ufl.inner(f, v) * dx
    return SimpleNamespace(V=V, v=v, y=y, g=g, f=f, a=a, L=L, bcs=bcs, outputs=outputs, dx=dx)


def problem_of(case):
    return rb.Problem(case.a, 0, bcs=case.bcs, outputs=case.outputs)


def in_order(function):
    """All values, by position, whatever the ranks."""
    V = function.function_space
    owned, comm = V.dofmap.index_map.size_local, V.mesh.comm
    x = np.concatenate(comm.allgather(V.tabulate_dof_coordinates()[:owned]))
    values = function.x.array.reshape(-1, V.dofmap.index_map_bs)[:owned]
    return np.concatenate(comm.allgather(values))[np.lexsort(x.round(9).T)].ravel()


class Dense:
    """The same forms on one rank, solved by NumPy at each point."""

    def __init__(self, points, load=lambda case: case.L, **options):
        case = diffusion(MPI.COMM_SELF, **options)
        u = fem.Function(case.V)
        a, L = fem.form(case.a), fem.form(load(case))
        forms = {
            name: fem.form(ufl.replace(form, {form.arguments()[0]: u}))
            for name, form in case.outputs.items()
        }
        fixed, fields = case.bcs[0].dof_indices()[0], []
        self.outputs = {name: [] for name in forms}
        for point in points:
            case.y.value = point[: case.y.value.size]
            if isinstance(case.g, rb.Parameter):
                case.g.value = point[-1]
            A, b = fem.assemble_matrix(a).to_dense(), fem.assemble_vector(L).array
            A[fixed], b[fixed] = np.eye(len(b))[fixed], case.g.value.flat[0]
            u.x.array[:] = np.linalg.solve(A, b)
            fields.append(in_order(u))
            for name, form in forms.items():
                self.outputs[name].append(fem.assemble_scalar(form))
        self.fields = np.array(fields)

    def moments(self, weights):
        mean = weights @ self.fields
        return mean, np.sqrt(np.maximum(weights @ abs(self.fields - mean) ** 2, 0))


def field_error(space, expansion, dense):
    """The error at the points, over the variation there."""
    ours, weights = np.array([in_order(expansion.field(p)) for p in space.points]), space.weights
    errors, variations = (
        abs(weights) @ (abs(dense.fields - other) ** 2).sum(axis=1)
        for other in (ours, weights @ dense.fields)
    )
    return np.sqrt(errors / variations)


def check(space, expansion, dense, tolerance):
    mean, std = dense.moments(space.weights)
    scale = tolerance * std.max()
    assert field_error(space, expansion, dense) < tolerance
    assert abs(in_order(expansion.mean()) - mean).max() < scale
    assert abs(in_order(expansion.std()) - std).max() < 2 * scale
    for name, values in dense.outputs.items():
        assert abs(expansion.outputs(space.points)[name] - values).max() < 10 * scale
        assert abs(expansion.statistics(name).mean - space.weights @ np.real(values)) < 3 * scale


@pytest.fixture(scope="module")
def plain():
    case = diffusion(COMM)
    problem = problem_of(case)
    return case, problem, hsfem(problem, level=4, divisions=4, rtol=1e-4)


def test_the_error_follows_the_tolerance(plain):
    case, problem, finest = plain
    dense, sizes = Dense(finest.points), []
    for rtol in (1e-1, 1e-2, 1e-4):
        space = finest if rtol == 1e-4 else hsfem(problem, level=4, divisions=4, rtol=rtol)
        check(space, space.solve(case.L), dense, rtol)
        assert space.converged and 0 < space.error < 2 * rtol
        sizes.append(space.local_size)
    assert sizes[0] < sizes[1] < sizes[2] < len(finest.points) / 2
    assert finest.patch_sizes.shape == (3, 3) and "65 points" in str(finest)


@pytest.mark.parametrize(
    ("options", "points"),
    [
        ({"kind": "exp", "law": stats.norm(0, 0.5)}, {"level": 4}),
        ({"kind": "exp", "value": 0.7}, {"level": 2}),
        ({"kind": "flow"}, {"level": 3}),
        ({"value": None}, {"level": 2}),
        ({"domain": notched}, {"samples": 30}),
        ({}, {"samples": 32, "method": "sobol", "divisions": 1}),
        ({}, {"level": 2, "divisions": 12}),
    ],
    ids=["lognormal", "exp-lift", "flow", "lift", "notched", "one-patch", "tiny-boxes"],
)
def test_it_agrees_with_collocation(options, points):
    case = diffusion(COMM, **options)
    space = hsfem(problem_of(case), rtol=1e-3, **{"divisions": 4} | points)
    check(space, space.solve(case.L), Dense(space.points, **options), 2e-3)


def test_a_vector_field_in_three_dimensions():
    options = {"domain": lambda c: mesh.create_unit_cube(c, 4, 3, 3), "shape": (2,)}
    case = diffusion(COMM, **options)
    space = hsfem(problem_of(case), level=2, divisions=3, rtol=1e-3)
    assert space.patch_sizes.shape == (2, 2, 2)
    check(space, space.solve(case.L), Dense(space.points, **options), 2e-3)


def test_a_load_may_be_random_or_zero(plain):
    def load(case):
        return ufl.sin(3 * case.y[1]) * case.L + case.L

    case, _, space = plain
    check(space, space.solve(load(case)), Dense(space.points, load), 1e-4)
    assert not in_order(space.solve(0).std()).any()
    assert space.solve(0).statistics("s").mean == 0


def test_a_form_is_read_anew_at_each_query(plain):
    case, _, space = plain
    f = case.f.copy()
    L = ufl.inner(f, case.v) * case.dx
    first = space.solve(L)
    f.x.array[:] *= -3
    second = space.solve(L)
    f.x.array[:] = np.nan
    with pytest.raises(rb.InputError, match="NaN"):
        space.solve(L)
    assert np.allclose(in_order(second.mean()), -3 * in_order(first.mean()))
    assert np.isclose(second.statistics("s").std, 3 * first.statistics("s").std)


def test_between_the_points_and_sobol_indices(plain):
    case, problem, space = plain
    expansion, points = space.solve(case.L), problem.parameters.sample(4)
    dense = Dense(points)
    spread = dense.fields.std(axis=0).max()
    for point, field in zip(points, dense.fields, strict=True):
        assert abs(in_order(expansion.field(point)) - field).max() < 2e-2 * spread
    assert np.allclose(expansion.outputs(points)["t"], dense.outputs["t"], rtol=1e-3, atol=0)

    nodes, weights = np.polynomial.legendre.leggauss(8)
    grid, weights = [(a / 2, b / 2) for a in nodes for b in nodes], weights / 2
    s = np.real(Dense(np.array(grid)).outputs["t"]).reshape(8, 8)
    mean = weights @ s @ weights
    variance = weights @ (s - mean) ** 2 @ weights
    first = [weights @ (each @ weights - mean) ** 2 / variance for each in (s, s.T)]
    assert np.allclose(expansion.sobol("t").first["y"], first, atol=1e-4)
    # The estimates must see coarse local bases, a coarse grid and few samples alike.
    for options in ({"level": 4, "rtol": 0.5}, {"level": 1, "rtol": 1e-5}, {"samples": 40}):
        found = hsfem(problem, divisions=2, **options).solve(case.L).statistics("t")
        assert abs(found.mean - mean) <= found.mean_error < variance**0.5
        assert abs(found.variance - variance) <= found.variance_error


@pytest.mark.parametrize("seen_at_once", [True, False])
def test_an_indefinite_product_is_not_used(seen_at_once, monkeypatch):
    if not seen_at_once:
        monkeypatch.setattr(construction, "_weights_are_definite", lambda *_: True)
    options = {"kind": "exp", "count": 5, "law": (-2, 2)}
    case = diffusion(COMM, **options)
    space = hsfem(problem_of(case), level=2, divisions=2, rtol=3e-3)
    functions = space._trial.functions[0]
    assert np.linalg.eigvalsh((space.weights * functions) @ functions.conj().T)[0] < 0
    assert space.indefinite or not seen_at_once
    assert field_error(space, space.solve(case.L), Dense(space.points, **options)) < 6e-3


@pytest.mark.serial
def test_the_solution_is_the_dense_galerkin_one(plain):
    case, problem, _ = plain
    space = hsfem(problem, level=3, divisions=4, rtol=0.2)
    assert space.weights.min() < 0 and not space.indefinite
    free, trial, a = problem._frame.layout.free, space._trial, fem.form(case.a)
    b, matrix, load = fem.assemble_vector(fem.form(case.L)).array[free], 0, 0
    bases = [
        linalg.block_diag(*(trial.functions[box][:, m] for box in trial.box_of))
        for m in range(len(space.points))
    ]
    for point, weight, basis in zip(space.points, space.weights, bases, strict=True):
        case.y.value = point
        A = fem.assemble_matrix(a).to_dense()[free][:, free]
        matrix, load = (
            matrix + weight * basis.conj().T @ A @ basis,
            load + weight * b @ basis.conj(),
        )
    expansion, solution = space.solve(case.L), np.linalg.solve(matrix, load)
    assert space.size == len(solution)
    for point, basis in zip(space.points, bases, strict=True):
        assert np.allclose(expansion.field(point).x.array[free], basis @ solution, atol=1e-12)


@pytest.mark.serial
def test_the_stopping_test_bounds_each_patch_for_every_forcing(plain):
    """The operator norm (3.19), from a dense singular value decomposition."""
    case, problem, _ = plain
    layout, rng, threshold = problem._frame.layout, np.random.default_rng(0), 1e-3
    basis = construction.PointBasis.on_grid(problem.parameters, 3)
    cover, solver = Cover(Assembler(layout), 4), construction.collocation(problem, basis.points)
    noise = WhiteNoise(cover, rng)
    training = construction._Training(solver, basis, cover, noise)
    assert training.grow(threshold, 100, rng)

    u, v, x = ufl.TrialFunction(case.V), case.v, cover.nodes
    mass = fem.assemble_matrix(fem.form(ufl.inner(u, v) * ufl.dx)).to_dense()
    forcings = np.linalg.cholesky(mass)[layout.free].T
    samples = solver.samples(forcings) * np.sqrt(basis.positive)
    for place, patch in cover.patches.items():
        inside = (abs(x[:, :2] - (np.array(place[:2]) + 1) / 4) < 0.2501).all(axis=1)
        assert np.array_equal(patch.rows, np.flatnonzero(inside))
        local, functions = samples[:, inside], training.bases[place].functions
        root = np.linalg.cholesky(patch._product.toarray()).T
        left = root @ (local - local @ functions.conj().T @ functions)
        assert np.linalg.norm(left.reshape(len(left), -1), 2) < 2 * np.sqrt(2 / np.pi) * threshold
    # On the middle patch of side 2H, ∫ x²/H² + |∇x|² is known.
    patch = cover.patches[1, 1, 0]
    exact = 16 * 0.5 * (0.75**3 - 0.25**3) / 3 + 0.25
    assert np.isclose(x[patch.rows, 0] @ patch.apply(x[patch.rows, 0]), exact)


@pytest.mark.parallel
def test_the_space_does_not_depend_on_the_ranks(plain):
    case, problem, _ = plain
    alone = diffusion(MPI.COMM_SELF)
    shared, whole = (hsfem(p, divisions=4, rtol=0.02) for p in (problem, problem_of(alone)))
    assert np.array_equal(shared.patch_sizes, whole.patch_sizes)
    assert np.allclose(in_order(shared.solve(case.L).std()), in_order(whole.solve(alone.L).std()))
    with pytest.raises(rb.InputError, match="ranks differ"):
        hsfem(problem, seed=COMM.rank)


def test_a_stretched_rod_has_its_closed_form():
    """On (0, l), -u'' = 1 gives ∫u = l³/12."""
    domain = mesh.create_unit_interval(COMM, 6)
    V = fem.functionspace(domain, ("P", 2))
    u, v, length = ufl.TrialFunction(V), ufl.TestFunction(V), rb.Parameter(domain, "l", (1, 2))
    ends = fem.locate_dofs_geometrical(V, lambda p: abs(p[0] - 0.5) > 0.499)
    problem = rb.Problem(
        ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        0,
        bcs=[fem.dirichletbc(scalar(0), ends, V)],
        outputs={"s": u * ufl.dx},
        geometry=length * ufl.SpatialCoordinate(domain),
    )
    space = hsfem(problem, divisions=3)
    assert space.local_size == 1
    assert np.isclose(space.solve(ufl.inner(1, v) * ufl.dx).statistics("s").mean, 15 / 48)


def test_stopping_short_and_coarse_grids_warn(plain):
    with pytest.warns(rb.AccuracyWarning, match="short of the tolerance"):
        space = hsfem(plain[1], divisions=2, rtol=1e-4, max_size=2)
    assert not space.converged and space.patch_sizes.max() == 2 and "short of" in str(space)
    wild = problem_of(diffusion(COMM, kind="exp", count=5, law=(-14, 14)))
    with pytest.warns(rb.AccuracyWarning, match="negative variance"):
        hsfem(wild, level=1, divisions=2)


def test_a_tolerance_of_zero_stops_at_round_off(plain):
    case, problem, _ = plain
    space = hsfem(problem, level=2, divisions=2, rtol=0)
    check(space, space.solve(case.L), Dense(space.points), 1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"level": 0}, "level"),
        ({"level": 2, "samples": 9}, "not both"),
        ({"samples": 1}, "samples"),
        ({"samples": 9, "method": "halton"}, "method"),
        ({"divisions": 0}, "divisions"),
        ({"rtol": -1}, "rtol"),
        ({"atol": np.nan}, "atol"),
        ({"max_size": 0}, "max_size"),
        ({"seed": "a"}, "seed"),
    ],
)
def test_bad_arguments_are_refused(plain, options, message):
    with pytest.raises(rb.InputError, match=message):
        hsfem(plain[1], **options)


def test_unfit_problems_and_loads_are_refused(plain, monkeypatch):
    case, problem, space = plain
    domain = case.V.mesh
    with pytest.raises(rb.InputError, match="steady linear"):
        hsfem(case.a)
    with pytest.raises(rb.InputError, match="coercive"):
        hsfem(rb.Problem(-case.a, 0, bcs=case.bcs))
    with pytest.raises(rb.SolveError, match="ill-posed"):
        hsfem(problem_of(diffusion(COMM, law=stats.norm(0, 3))), divisions=2)
    W = fem.functionspace(domain, ("RT", 1))
    mass = ufl.inner(ufl.TrialFunction(W), ufl.TestFunction(W)) * ufl.dx
    with pytest.raises(rb.InputError, match="Lagrange"):
        hsfem(rb.Problem((2 + case.y[0]) * mass, 0))
    with pytest.raises(rb.InputError, match="no parameters"):
        hsfem(rb.Problem(ufl.inner(ufl.TrialFunction(case.V), case.v) * ufl.dx, 0))

    with pytest.raises(rb.InputError, match="linear in the test function"):
        space.solve(case.a)
    with pytest.raises(rb.InputError, match="same function space"):
        space.solve(ufl.inner(1, ufl.TestFunction(W)[0]) * ufl.dx)
    with pytest.raises(rb.ParameterError, match="'z'"):
        space.solve(rb.Parameter(domain, "z", (0, 1)) * case.L)
    with pytest.raises(rb.NotAffineError, match="affine `L`"):
        space.solve(ufl.inner(ufl.exp(case.y[0] * case.f), case.v) * case.dx)

    for room, message in ((1e4, "solutions at 29 points"), (5e5, "coupled system")):
        monkeypatch.setattr(premises, "memory", lambda _, room=room: room * (1 + COMPLEX))
        with pytest.raises(rb.InputError, match=message):
            hsfem(problem, divisions=2, rtol=1e-4)
