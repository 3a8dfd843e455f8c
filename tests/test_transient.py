"""Time-dependent problems, against plain time stepping with directly assembled forms."""

import subprocess
import sys
from dataclasses import dataclass, field
from functools import cache, cached_property

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
import ufl
from dolfinx import default_scalar_type, fem, mesh
from problems import COMPLEX, WORLD, Case, below, fixed, left, rim, square
from ufl import ds, dx, grad, inner

import rbfenicsx as rb
from rbfenicsx.online.transient_bounds import Constants, energy_estimate, variation_estimate

SCHEMES = {"implicit-euler": 1.0, "crank-nicolson": 0.5}
EVEN, UNEVEN = np.linspace(0, 0.5, 11), np.array([0.1, 0.101, 0.11, 0.15, 0.2, 0.25, 0.3, 0.7])
both_schemes = pytest.mark.parametrize("scheme", SCHEMES)


@dataclass
class TimeCase(Case):
    """`bcs` are plain conditions, which `update` brings to the present time and parameters."""

    m: ufl.Form = None
    t: object = None
    times: np.ndarray = field(default_factory=lambda: EVEN)
    scheme: str = "implicit-euler"
    start: object = lambda u: None
    update: object = lambda: None

    @cached_property
    def problem(self):
        options = {"bcs": self.bcs, "outputs": self.outputs, "inner_product": self.product}
        options |= {"times": self.times, "scheme": self.scheme} | self.options
        return rb.TimeProblem(self.m, self.a, self.L, **options)

    def truth(self, point):
        """The entries at each time, and the outputs."""
        A, M, free = self.operator(point), self.dense(fem.form(self.m)), self.free
        theta, states, outputs, before = SCHEMES[self.scheme], [], [], None
        for k, time in enumerate(self.times):
            self.t.value = time
            self.update()
            load = self.load()
            if k == 0:
                self.u.x.array[:] = 0
                self.start(self.u)
                u = self.gather(self.u)
            else:
                step = time - self.times[k - 1]
                right = (M / step - (1 - theta) * A) @ u + theta * load + (1 - theta) * before
                u, B = np.nan_to_num(self._boundary_values()), M / step + theta * A
                u[free] = np.linalg.solve(B[np.ix_(free, free)], (right - B @ u)[free])
            self.u.x.array[:], before = u[self._numbers[0]], load
            states.append(u)
            outputs.append([fem.assemble_scalar(form) for form in self._compiled[2].values()])
        outputs = self.V.mesh.comm.allreduce(np.array(outputs))
        return np.array(states), dict(zip(self.outputs, outputs.T, strict=True))

    def errors(self, fields, states):
        return np.array(
            [self.norm(self.gather(f) - u) for f, u in zip(fields, states, strict=True)]
        )


def check_truth(case):
    point = case.problem.parameters.sample(1, seed=5)[0]
    states, outputs = case.truth(point)
    found = np.array([case.gather(u) for u in case.problem.solve(point)])
    assert found == pytest.approx(states, abs=1e-11 * abs(states).max())
    for name, values in case.problem.evaluate(point).outputs.items():
        assert values == pytest.approx(outputs[name], abs=1e-11 * abs(outputs[name]).max())


def check_bounds(case, model, count=3):
    """At unseen points and several sizes. Gives the largest bound over the largest error."""
    ratios = []
    for point in model.parameters.sample(count, seed=7):
        states, outputs = case.truth(point)
        for size in sorted({min(n, model.size) for n in (0, 1, 2, 5, 12, model.size)}):
            result = model.evaluate(point, size=size)
            errors = case.errors(case.problem.reconstruct(model, point, size=size), states)
            assert result.certified.all() and np.all(errors <= result.error_bound)
            for name, values in outputs.items():
                assert np.all(abs(result.outputs[name] - values) <= result.output_bounds[name])
            if errors.max() > 1e-9:
                ratios.append(result.error_bound.max() / errors.max())
    return max(ratios)


def interpolator(expression, V):
    compiled = fem.Expression(expression, V.element.interpolation_points)
    return lambda u: u.interpolate(compiled)


def stiffness(u, v):
    return inner(grad(u), grad(v)) * dx


def rich(scheme="implicit-euler", times=UNEVEN, comm=WORLD, **options):
    """Parameters and the time wherever they may stand, and a start that misses the boundary."""
    domain, V, u, v, x = square(6, comm)
    t = rb.Time(domain)
    laws = {"k": (0.2, 3), "c": (0.5, 2), "w": (1, 6), "b": (-1, 1)}
    k, c, w, b = parameters = [rb.Parameter(domain, name, law) for name, law in laws.items()]
    unit = 1 + 2j if COMPLEX else 1
    source = ufl.sin(w * t) + unit * b * ufl.cos(t) * ufl.exp(-20 * (x[0] - t) ** 2)
    edge, initial = b * t * x[1] + unit * ufl.sin(3 * t * x[1]), c * x[0] * x[1] + unit * (1 + t)
    g, dofs = fem.Function(V), fem.locate_dofs_geometrical(V, left)
    top, set_edge = fixed(V, lambda p: np.isclose(p[1], 1), t), interpolator(edge, V)
    return TimeCase(
        ufl.conditional(below(x[0], 0.5), k, 1) * inner(grad(u), grad(v)) * dx,
        inner(source, v) * dx,
        [fem.dirichletbc(g, dofs), top],
        {"mean": u * dx, "moving": unit * (k + ufl.exp(-x[1] * t)) * u * ds},
        stiffness(u, v),
        parameters,
        {"bcs": [(edge, dofs), top], "initial": initial} | options,
        m=ufl.conditional(below(x[1], 0.5), c, 1) * inner(u, v) * dx,
        t=t,
        times=times,
        scheme=scheme,
        start=interpolator(initial, V),
        update=lambda: set_edge(g),
    )


@cache
def trained(scheme):
    case = rich(scheme)
    return case, rb.reduce(case.problem, rtol=1e-5, training=30)


def plain(laws=((0.2, 2), (0, 1), (0, 1)), walls=left, n=6, comm=WORLD, value=0.0, **fields):
    """Diffusion, reaction and convection. All such cases share their compiled forms."""
    domain, V, u, v, x = square(n, comm)
    t = rb.Time(domain)
    weights = [
        fem.Constant(domain, default_scalar_type(law))
        if np.isscalar(law)
        else rb.Parameter(domain, name, law)
        for name, law in zip("krp", laws, strict=True)
    ]
    mass = inner(u, v) * dx
    a = weights[0] * inner(grad(u), grad(v)) * dx + weights[1] * inner(u, v) * dx
    product = {"L2": mass, "H1": mass + stiffness(u, v)}[fields.pop("product", "H1")]
    return TimeCase(
        a + weights[2] * inner(u.dx(0), v) * dx,
        inner(t * x[0], v) * dx,
        [fixed(V, walls, value)] if walls else [],
        {"mean": u * dx},
        product,
        [weight for weight in weights if isinstance(weight, rb.Parameter)],
        **{"m": mass, "t": t} | fields,
    )


def bump(p):
    return np.exp(-30 * ((p[0] - 0.6) ** 2 + (p[1] - 0.4) ** 2))


def from_bump(*arguments, options=(), **fields):
    options = {"initial": bump} | dict(options)
    return plain(*arguments, options=options, start=lambda u: u.interpolate(bump), **fields)


@both_schemes
def test_truth_is_plain_time_stepping(scheme):
    check_truth(trained(scheme)[0])


@both_schemes
def test_bounds_hold_at_each_time(scheme):
    case, model = trained(scheme)
    assert model.history.stop_reason == "tolerance"
    check_bounds(case, model)


@both_schemes
@pytest.mark.parametrize(
    ("laws", "walls", "product", "shifted"),
    [
        (((0.05, 1), 0, (0, 5)), left, "H1", False),
        (((0.2, 2), (0, 1), 0), left, "L2", False),
        (((0.2, 2), 0, 0), None, "H1", True),
        (((0.2, 2), (-3, 1), 0), left, "H1", True),
        (((0.5, 2), (-2, 0), (-1, 1)), left, "L2", True),
    ],
    ids=["convection", "L2 norm", "insulated", "growth", "growth and convection"],
)
def test_bounds_hold_for_each_kind_of_operator(scheme, laws, walls, product, shifted):
    case = from_bump(laws, walls, product=product, scheme=scheme)
    model = rb.reduce(case.problem, rtol=1e-3, training=15)
    assert (model._core.shift > 0) == shifted
    check_bounds(case, model, 2)


@pytest.mark.serial
@pytest.mark.parametrize("weight", SCHEMES.values())
@pytest.mark.parametrize("symmetric", [True, False])
def test_estimates_hold_for_random_matrices_and_are_attained(weight, symmetric):
    rng, closest = np.random.default_rng(0), 0
    for trial in range(150):
        n, steps = 1 + trial % 3, 10.0 ** rng.uniform(-3, 0, 12) if trial % 2 else np.full(12, 0.1)
        roots = rng.normal(size=(3, n, n))
        M, H = (10 ** rng.uniform(-2, 2) * (r @ r.T + 0.01 * np.eye(n)) for r in roots[:2])
        shift = rng.choice([0, 0.4 / steps.max()])
        A = H - shift * M + (0 if symmetric else 5 * (roots[2] - roots[2].T))
        r = rng.normal(size=(12, n)) * rng.choice([0, 0.1, 1]) + rng.normal(size=n)
        r *= rng.choice([1, -1, 0.5]) ** np.arange(12)[:, None]
        e, errors = np.zeros(n), []
        for step, residual in zip(steps, r, strict=True):
            e = e + np.linalg.solve(M / step + weight * A, residual - A @ e)
            errors.append(np.linalg.norm(e))
        least = [scipy.linalg.eigvalsh(*pair)[:1] for pair in ((H,), (M,), (H, M))]
        c = Constants(steps[:, None], weight, shift, *least)
        norms, changes = np.linalg.norm([r, np.diff(r, axis=0, prepend=0)], axis=2)[..., None]
        bounds = variation_estimate(c, norms, changes) if symmetric else energy_estimate(c, norms)
        closest = max(closest, np.max(errors / bounds[:, 0]))
    assert 0.6 < closest <= 1 + 1e-9


@both_schemes
def test_boundary_and_initial_value_one_stay_one(scheme):
    case = plain(((0.2, 2), 0, (0, 1)), rim, value=1.0)
    problem = rb.TimeProblem(
        case.m, case.a, 0, times=EVEN, initial=1, scheme=scheme, bcs=case.bcs, outputs=case.outputs
    )
    model, mu = rb.reduce(problem, training=10), {"k": 0.3, "p": 0.9}
    for u in problem.solve(mu) + problem.reconstruct(model, mu):
        assert u.x.array == pytest.approx(1, abs=1e-13)
    result = model.evaluate(mu)
    assert model.size <= 1 and result.error_bound.max() < 1e-9
    assert np.all(abs(result.outputs["mean"] - 1) <= result.output_bounds["mean"])


@pytest.mark.parametrize("end", [1e-6, 0.5])
def test_a_bump_is_covered_with_one_vector(end):
    case = from_bump(times=np.linspace(0, end, 9))
    with pytest.warns(rb.AccuracyWarning, match="max_size"):
        model = rb.reduce(case.problem, rtol=1e-9, max_size=1, training=5)
    assert model.size == 1
    check_bounds(case, model)


@both_schemes
def test_a_norm_with_the_mass_keeps_a_short_interval_sharp(scheme):
    case = from_bump(((0.2, 2), 0, 0), times=np.linspace(0, 1e-4, 9), scheme=scheme)
    v, u = case.m.arguments()
    case.product = stiffness(u, v) + 1e4 * case.m
    assert check_bounds(case, rb.reduce(case.problem, rtol=1e-5, training=5)) < 30


@both_schemes
def test_bounds_hold_down_at_round_off(scheme):
    case = from_bump(((0.2, 2), (0, 1), 0), n=3, scheme=scheme)
    with pytest.warns(rb.AccuracyWarning, match="round-off"):
        model = rb.reduce(case.problem, rtol=0, training=10)
    check_bounds(case, model)
    assert model.evaluate([1, 0.5]).error_bound.max() < 1e-10


def test_bounds_allow_for_an_inexact_solver():
    solver = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-6}
    case = from_bump(((0.2, 2), (0, 1), 0), options={"petsc_options": solver})
    with pytest.warns(rb.AccuracyWarning, match="round-off"):
        model = rb.reduce(case.problem, rtol=1e-12, training=10)
    assert rb.error_analysis(case.problem, model, 3).violations == 0


@pytest.mark.serial
@pytest.mark.parametrize(("scheme", "order"), [("implicit-euler", 1), ("crank-nicolson", 2)])
def test_order_in_time(scheme, order):
    case = plain((1, 1, 0), None, n=2)
    load, errors = inner(ufl.cos(case.t), case.m.arguments()[0]) * dx, []
    for count in (21, 41):
        times = np.linspace(0, 1, count)
        problem = rb.TimeProblem(case.m, case.a, load, times=times, scheme=scheme)
        exact = (np.cos(1) + np.sin(1) - np.exp(-1)) / 2
        errors.append(abs(problem.solve({})[-1].x.array - exact).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.05)


@both_schemes
def test_bounds_are_sharp_in_the_default_norm(scheme):
    case = from_bump(((0.2, 2), (0, 1), 0), options={"inner_product": None}, scheme=scheme)
    case.X = case.operator([1.1, 0.5])
    model = rb.reduce(case.problem, rtol=1e-4, training=10)
    assert check_bounds(case, model) < 15
    point = model.parameters.sample(1)
    analysis = rb.error_analysis(case.problem, model, point, sizes=[3])
    fields = case.problem.reconstruct(model, point[0], size=3)
    assert analysis.errors[0, 0] == pytest.approx(
        case.errors(fields, case.truth(point[0])[0]).max()
    )
    assert analysis.violations == 0 and analysis.certified.all()


def test_pod_and_output_tolerance():
    case, greedy_model = trained("implicit-euler")
    points = case.problem.parameters.sample(6)
    model = rb.reduce(case.problem, output_rtol=1e-2, training=points, method="pod")
    result = model.evaluate(points)
    for name, values in result.outputs.items():
        assert np.all(result.output_bounds[name].max(axis=1) <= 1e-2 * abs(values).max(axis=1))
    assert model.size < greedy_model.size and np.all(np.diff(model.history.singular_values) <= 0)
    check_bounds(case, model, 1)


@pytest.mark.serial
def test_batches_and_shapes():
    case, model = trained("crank-nicolson")
    points, count = model.parameters.sample(2500), len(UNEVEN)
    batch = model.evaluate(points, size=7)
    assert batch.error_bound.shape == batch.certified.shape == (2500, count)
    for i in (0, 2499):
        one = model.evaluate(points[i], size=7)
        assert one.outputs["moving"] == pytest.approx(batch.outputs["moving"][i])
        assert one.output_bounds["mean"] == pytest.approx(batch.output_bounds["mean"][i])
    assert not model.evaluate(points[0], bounds=False).certified.any()
    assert model.evaluate(points[:0]).error_bound.shape == (0, count)
    reduced, truth = (s._sample(points[:3], ["moving", "mean"]) for s in (model, case.problem))
    assert truth.shape == (3, 2, count) and reduced == pytest.approx(truth, abs=1e-4)


@pytest.mark.serial
@both_schemes
def test_gradient_matches_differences(scheme):
    model = trained(scheme)[1]
    points = model.parameters.sample(2, seed=3)
    gradient = model.gradient(points, size=6)
    for step, parameter in zip(1e-6 * np.eye(4), model.parameters.names, strict=True):
        above, under = (model.evaluate(points + h, size=6).outputs for h in (step, -step))
        for name in model.output_names:
            slopes = (above[name] - under[name]) / 2e-6
            assert gradient[name][parameter] == pytest.approx(slopes, rel=1e-5, abs=1e-7)


@pytest.mark.serial
def test_a_saved_model_runs_without_fenicsx(tmp_path):
    model = trained("crank-nicolson")[1]
    model.save(tmp_path / "heat.rbm")
    script = (
        "import sys, numpy, rbfenicsx; r = rbfenicsx.load('heat.rbm').evaluate([1, 1, 2, 0]);"
        "assert 'dolfinx' not in sys.modules and r.certified.all();"
        "numpy.save('found', [r.outputs['moving'], r.error_bound])"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    result = model.evaluate([1, 1, 2, 0])
    expected = np.array([result.outputs["moving"], result.error_bound])
    assert np.load(tmp_path / "found.npy") == pytest.approx(expected, rel=1e-6)


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["greedy", "pod"])
def test_groups_share_the_training(method):
    case = rich(comm=MPI.COMM_SELF)
    model = rb.reduce(case.problem, rtol=1e-3, training=7, method=method, comm=WORLD)
    bounds = WORLD.allgather(model.evaluate([1, 1, 2, 0]).error_bound)
    assert np.array_equal(bounds[0], bounds[-1])
    check_bounds(case, model, 1)


def test_failed_premises_are_never_certified():
    case = from_bump(((0.2, 2), (-300, -200), 0), times=EVEN / 5)
    with pytest.warns(rb.AccuracyWarning, match="only indicators"):
        model = rb.reduce(case.problem, rtol=1e30, training=3)
    assert not model.evaluate([1, -250]).certified.any()
    with pytest.raises(rb.StabilityError, match="not coercive"):
        rb.reduce(case.problem, stability="scm")

    case = from_bump(((0.2, 2), 0, 0))
    v, u = case.m.arguments()
    case.m += inner(u.dx(0), v) * dx
    with pytest.warns(rb.AccuracyWarning, match="`m` is not symmetric"):
        model = rb.reduce(case.problem, training=5)
    result = model.evaluate([1])
    assert not result.certified.any()
    assert result.outputs["mean"] == pytest.approx(case.truth([1])[1]["mean"], abs=1e-5)


@pytest.mark.serial
@pytest.mark.parametrize("point", [[-1, 1, 2, 0], [1, -1, 2, 0]], ids=["a", "m"])
def test_nothing_is_certified_where_a_sign_is_lost(point):
    result = trained("implicit-euler")[1].evaluate(point, extrapolate=True)
    assert not result.certified.any() and np.isinf(result.output_bounds["mean"]).all()


def test_a_given_stability_must_bound_coercivity():
    case = from_bump(((0.2, 2), 0, 0), product="L2")
    (k,) = case.parameters
    check_bounds(case, rb.reduce(case.problem, rtol=1e-3, training=5, stability=2.4 * k), 1)
    # The inf-sup constant of this operator is above 1, but it is not coercive.
    case = from_bump((1, (-7.1, -7), 0), product="L2")
    with pytest.raises(rb.StabilityError, match="coercivity constant"):
        rb.reduce(case.problem, training=5, stability=1)


@pytest.mark.serial
def test_an_ill_posed_sample_raises():
    problem = from_bump((scipy.stats.norm(1, 0.1), 0, 0)).problem
    for source in (problem, rb.reduce(problem, rtol=1e-2, training=5)):
        with pytest.raises(rb.SolveError, match="ill-posed"):
            source._sample(np.array([[-1.0]]), ["mean"])


def test_a_pulse_and_a_load_that_is_infinite_at_the_start():
    case = plain()
    pulse = ufl.conditional(ufl.le(ufl.real(case.t), EVEN[4]), 1 / ufl.sqrt(case.t), 0)
    problem = rb.TimeProblem(case.m, case.m, inner(pulse, case.m.arguments()[0]) * dx, times=EVEN)
    value = 0
    for time, u in zip(EVEN[1:], problem.solve({})[1:], strict=True):
        value = (value + 0.05 * (time <= EVEN[4]) / np.sqrt(time)) / 1.05
        assert u.x.array == pytest.approx(value)


def test_mixed_and_vector_values():
    domain = mesh.create_unit_square(WORLD, 3, 3)
    elements = [basix.ufl.element("Lagrange", "triangle", 1, shape=s) for s in ((2,), ())]
    W = fem.functionspace(domain, basix.ufl.mixed_element(elements))
    m = inner(ufl.TrialFunction(W), ufl.TestFunction(W)) * dx
    t, k, x = rb.Time(domain), rb.Parameter(domain, "k", (1, 2)), ufl.SpatialCoordinate(domain)
    dofs = fem.locate_dofs_geometrical((W.sub(0), W.sub(0).collapse()[0]), left)
    condition = (ufl.as_vector([k * t * x[1], 2]), dofs, W.sub(0))
    problem = rb.TimeProblem(m, m, 0, times=[0, 3], initial=[(1, 2), bump], bcs=[condition])
    first, last = problem.solve({"k": 1.5})
    assert first.sub(0).collapse().x.array.reshape(-1, 2) - [1, 2] == pytest.approx(0)
    scalar, vector = first.sub(1).collapse(), last.sub(0).collapse()
    assert scalar.x.array == pytest.approx(bump(scalar.function_space.tabulate_dof_coordinates().T))
    p = vector.function_space.tabulate_dof_coordinates().T
    expected = np.column_stack([4.5 * p[1], 2 + 0 * p[1]])
    assert vector.x.array.reshape(-1, 2)[left(p)] == pytest.approx(expected[left(p)])
    again = rb.TimeProblem(m, m, 0, times=[3, 4], initial=last).solve({})
    assert again[1].x.array == pytest.approx(last.x.array / 2)


def test_geometry_equals_a_moved_mesh():
    case = plain((1, 0, 0), scheme="crank-nicolson")
    domain = case.V.mesh
    x, length = ufl.SpatialCoordinate(domain), rb.Parameter(domain, "length", (0.5, 2))
    stretch = ufl.conditional(below(x[0], 0.5), x[0], 0.5 + length * (x[0] - 0.5))
    case.options = {"geometry": ufl.as_vector([stretch, x[1]]), "initial": x[0]}
    case.start, problem = lambda u: u.interpolate(lambda p: p[0]), case.problem
    model = rb.reduce(problem, rtol=1e-4, training=8)
    assert case.X.any() and case.free.any()
    with pytest.raises(rb.ParameterError, match="folds"):
        problem.solve([-1], extrapolate=True)
    nodes = domain.geometry.x[:, 0]
    nodes += 0.8 * np.maximum(nodes - 0.5, 0)
    states, outputs = case.truth([1.8])
    assert case.errors(problem.solve([1.8]), states).max() < 1e-12
    result = model.evaluate([1.8], size=4)
    assert np.all(abs(result.outputs["mean"] - outputs["mean"]) <= result.output_bounds["mean"])
    assert result.certified.all()


def test_bad_input_is_refused():
    case = plain()
    (v, u), k, x = case.m.arguments(), case.parameters[0], ufl.SpatialCoordinate(case.V.mesh)
    good = {"m": case.m, "a": case.a, "L": 0, "times": EVEN}
    for change, message in [
        ({"times": [0]}, "at least two"),
        ({"times": [0, 1, 1]}, "increase"),
        ({"times": [0, np.nan]}, "finite"),
        ({"times": "soon"}, "real numbers"),
        ({"scheme": "rk4"}, "crank-nicolson"),
        ({"m": case.L}, "`m` must be linear"),
        ({"a": case.t * inner(u, v) * dx}, "must not depend on the time"),
        ({"L": case.m}, "`L` must be linear"),
        ({"initial": "hot"}, "`initial` must be a number"),
        ({"initial": x}, "shape"),
        ({"initial": [1, 2]}, "shape"),
        ({"initial": lambda p: np.nan * p[0]}, "NaN"),
        ({"bcs": [(case.t,)]}, "value, dofs"),
        ({"bcs": [(case.t, [10**6])]}, "locate_dofs"),
    ]:
        with pytest.raises(rb.InputError, match=message):
            rb.TimeProblem(**good | change)
    with pytest.raises(rb.NotAffineError):
        rb.TimeProblem(**good | {"L": inner(ufl.exp(-((x[0] - k * case.t) ** 2)), v) * dx})
    for options in ({"dual": True}, {"projection": "min-residual"}, {"stability": "inf-sup"}):
        with pytest.raises(rb.InputError, match="TimeProblem"):
            rb.reduce(case.problem, **options)
