"""The truth layer against plain DOLFINx and dense algebra."""

import contextlib
import gc
import resource

from mpi4py import MPI

import numpy as np
import problems
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.fem.petsc import LinearProblem
from problems import WORLD, Case, fixed, h1, left, rim, square
from ufl import dx, grad, inner

import rbfenicsx as rb


@pytest.fixture(scope="module")
def block():
    return problems.thermal_block()


@pytest.mark.parametrize(
    "build",
    [
        problems.thermal_block,
        problems.lifted,
        problems.advection,
        problems.stokes,
        lambda: problems.stokes(enclosed=False),
        pytest.param(problems.helmholtz, marks=pytest.mark.complex),
    ],
)
def test_solution_and_outputs_match_direct_assembly(build):
    case = build()
    points = case.problem.parameters.sample(3)
    result = case.problem.evaluate(points)
    assert result.certified.all() and not result.error_bound.any()
    for i, point in enumerate(points):
        u, outputs = case.truth(point)
        np.testing.assert_allclose(case.gather(case.problem.solve(point)), u, atol=1e-10)
        for name, value in outputs.items():
            assert result.outputs[name][i] == pytest.approx(value, rel=1e-9, abs=1e-13)


def test_the_forms_still_work_in_plain_dolfinx():
    case = problems.lifted()
    case.set([3.0, -0.5])
    options = {"ksp_type": "preonly", "pc_type": "lu"}
    plain = LinearProblem(
        case.a, case.L, bcs=case.bcs, petsc_options_prefix="p_", petsc_options=options
    )
    ours = case.problem.solve({"k": 3, "g": -0.5})
    np.testing.assert_allclose(ours.x.array, plain.solve().x.array, atol=1e-11)
    assert case.parameters[1].value == -0.5


def test_constants_and_functions_are_fixed_when_the_problem_is_made():
    domain, V, u, v, _ = square(4)
    k, c, f = (
        rb.Parameter(domain, "k", (1, 2)),
        fem.Constant(domain, default_scalar_type(2)),
        fem.Function(V),
    )
    f.x.array[:] = 3
    problem = rb.Problem(k * inner(u, v) * dx, inner(c * f, v) * dx, outputs={"s": u * dx})
    c.value, f.x.array[:] = 7, 9
    assert problem.evaluate({"k": 1.5}).outputs["s"] == pytest.approx(4)


def test_a_vector_parameter_that_only_a_boundary_condition_remembers():
    domain = square(4)[0]
    V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    bc = fixed(V, left, rb.Parameter(domain, "g", (0, 1), shape=(2,)))
    gc.collect()
    problem = rb.Problem(inner(grad(u), grad(v)) * dx, 0, bcs=[bc], outputs={"y": u[1] * dx})
    field = problem.solve({"g": [0.2, 0.7]})
    np.testing.assert_allclose(field.x.array.reshape(-1, 2) - [0.2, 0.7], 0, atol=1e-12)
    assert problem.evaluate({"g": [0.2, 0.7]}).outputs["y"] == pytest.approx(0.7)


def test_block_spaces_agree_with_the_mixed_element():
    mixed = problems.stokes()
    domain, (nu, f) = mixed.V.mesh, mixed.parameters
    V, Q = (mixed.V.sub(i).collapse()[0] for i in (0, 1))
    W, x = ufl.MixedFunctionSpace(V, Q), ufl.SpatialCoordinate(domain)
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    viscosity = ufl.conditional(problems.below(x[0], 0.5), nu, 1)
    a = (viscosity * inner(grad(u), grad(v)) - inner(p, ufl.div(v)) - inner(ufl.div(u), q)) * dx
    lid = fem.Function(V)
    lid.interpolate(lambda y: [4 * y[0] * (1 - y[0]) * np.isclose(y[1], 1), 0 * y[0]])
    problem = rb.Problem(
        a,
        inner(f * ufl.as_vector([x[1], 1]), v) * dx,
        bcs=[fem.dirichletbc(lid, fem.locate_dofs_geometrical(V, rim))],
        outputs={"swirl": x[0] * u[1] * dx, "pressure": x[0] * p * dx},
    )
    point = np.array([2.0, 0.3])
    assert problem.evaluate(point).outputs == pytest.approx(mixed.truth(point)[1])
    velocity, pressure = problem.solve(point)
    assert (velocity.function_space, pressure.function_space) == (V, Q)
    # Both find the natural norm H¹ × L² by themselves.
    beta = mixed.constant(point, "inf-sup")
    assert problem.stability_constant(point, kind="inf-sup") == pytest.approx(beta)
    default = problems.stokes(inner_product=None).problem
    assert default.stability_constant(point, kind="inf-sup") == pytest.approx(beta)


@pytest.mark.complex
def test_outputs_never_conjugate_the_solution():
    domain, _, u, v, _ = square(3)
    k = rb.Parameter(domain, "k", (1, 2))
    outputs = {"plain": 2j * u * dx, "second": inner(2j, u) * dx, "test": inner(2j, v) * dx}
    problem = rb.Problem(inner(u, v) * dx, inner(ufl.exp(1j * k), v) * dx, outputs=outputs)
    for value in problem.evaluate({"k": 1.2}).outputs.values():
        assert value == pytest.approx(2j * np.exp(1.2j))


@pytest.mark.parametrize("kind", ["coercivity", "inf-sup"])
@pytest.mark.parametrize(
    "build", [problems.anisotropic, problems.advection, lambda: problems.drum(25, 45)]
)
def test_stability_constants_match_dense_algebra(build, kind):
    case = build()
    points = case.problem.parameters.sample(2)
    exact = [case.constant(point, kind) for point in points]
    np.testing.assert_allclose(case.problem.stability_constant(points, kind=kind), exact, rtol=1e-7)


def test_the_default_norm_is_the_energy_at_the_median_where_that_is_one():
    energy = problems.thermal_block(inner_product=None).problem
    assert energy.stability_constant([0.55, 0.55, 0.55, 0.11], kind="coercivity") == pytest.approx(
        0.2
    )
    case = problems.drum(25, 45)
    natural = rb.Problem(case.a, case.L, bcs=case.bcs)
    exact = case.constant([30.0], "inf-sup")
    assert natural.stability_constant([30.0], kind="inf-sup") == pytest.approx(exact)


def test_petsc_options_are_honoured(block):
    point = block.problem.parameters.sample(1)[0]
    exact = block.truth(point)[0]

    def error(**options):
        case = problems.thermal_block(petsc_options=options)
        return abs(case.gather(case.problem.solve(point)) - exact).max()

    assert 1e-9 < error(ksp_type="cg", pc_type="jacobi", ksp_rtol=1e-3) < 1e-3
    assert error(pc_type="gamg") < 1e-10
    assert error(pc_type="lu", pc_factor_mat_solver_type="superlu_dist") < 1e-12
    with pytest.raises(rb.SolveError, match=r"k\[0\] = .*DIVERGED_(ITS|MAX_IT)"):
        error(ksp_type="cg", pc_type="none", ksp_max_it=2)
    with pytest.raises(rb.SolveError, match="not exact"):
        error(ksp_type="preonly", pc_type="jacobi")
    with pytest.raises(rb.InputError, match="petsc_options"):
        error(ksp_type="no-such-method")


def test_cholesky_is_refused_where_it_would_be_wrong():
    with pytest.raises(rb.InputError, match="Cholesky"):
        problems.advection(petsc_options={"pc_type": "cholesky"}).problem.solve([1, 1, 1])


@pytest.mark.parametrize("balanced", [False, True])
def test_a_floating_domain_is_singular(balanced):
    domain, _, u, v, x = square(8)
    k = rb.Parameter(domain, "k", (1, 2))
    L = inner(x[0] - 0.5 * balanced, v) * dx
    with pytest.raises(rb.SolveError, match="singular"):
        rb.Problem(k * inner(grad(u), grad(v)) * dx, L).solve({"k": 1.3})


def test_a_singular_point_raises_and_the_problem_lives_on():
    case = problems.thermal_block(law=(0, 1))
    before = case.problem.evaluate([1, 1, 1, 1]).outputs["mean"]
    with pytest.raises(rb.SolveError, match=r"k\[3\] = 0\b"):
        case.problem.solve([1, 1, 1, 0])
    assert case.problem.evaluate([1, 1, 1, 1]).outputs["mean"] == pytest.approx(before)


def test_unbalanced_inflow_in_an_enclosed_flow_is_refused():
    case = problems.stokes()
    q = ufl.TestFunctions(case.V)[1]
    with pytest.raises(rb.SolveError, match="do not balance"):
        rb.Problem(case.a, inner(1, q) * dx, bcs=case.bcs)


@pytest.mark.parallel
@pytest.mark.parametrize("fault", [np.nan, 0.7])
def test_a_fault_on_one_rank_raises_on_all(block, fault):
    with pytest.raises(rb.ParameterError):
        block.problem.solve([0.5, 0.5, 0.5, fault if WORLD.rank == 1 else 0.5])
    assert block.problem.evaluate([0.5] * 4).outputs["mean"].real > 0


@pytest.mark.parallel
def test_many_solves_leak_neither_memory_nor_communicators():
    problem = problems.thermal_block(n=4).problem
    points, peaks = problem.parameters.sample(3000), []
    for part in (points[:500], points[500:]):
        for point in part:
            problem.solve(point)
        with open("/proc/self/statm") as status:
            peaks.append(int(status.read().split()[1]) * resource.getpagesize())
    # MPICH has 2,048 communicators, so one lost in each solve would have stopped the loop.
    assert WORLD.allreduce(peaks[1] - peaks[0], MPI.MAX) < 4e6


@pytest.mark.parallel
def test_dropped_problems_give_their_communicators_back():
    def spare():
        gc.collect()
        assert problems.thermal_block(n=2).problem
        held = []
        with contextlib.suppress(MPI.Exception):
            while len(held) < 5000:
                held.append(WORLD.Dup())
        for comm in held:
            comm.Free()
        return len(held)

    before = spare()
    for _ in range(5):
        rb.reduce(problems.thermal_block(n=2).problem, training=2)
    assert spare() >= before - 2


def test_bad_forms_are_named(block):
    a, L, (v, u) = block.a, block.L, block.a.arguments()
    _, other, w, z, _ = square(2)
    twin = rb.Parameter(block.V.mesh, "k", (0, 1))
    for match, arguments, options in [
        ("`a` must be linear in", (L, L), {}),
        ("not linear", (a + inner(u * u, v) * dx, L), {}),
        ("`a` must be a UFL form", (inner(u, v), L), {}),
        ("`L` must be linear in the test", (a, a), {}),
        ("same function space", (a, inner(1, z) * dx), {}),
        ("output 's'", (a, L), {"outputs": {"s": twin * dx(block.V.mesh)}}),
        ("map names to forms", (a, L), {"outputs": [u * dx]}),
        ("not on the space", (a, L), {"bcs": [fixed(other, left)]}),
        ("same function space", (a, L), {"inner_product": h1(w, z)}),
        ("Two different parameters", (a, twin * L), {}),
        ("fix every unknown", (a, L), {"bcs": [fixed(block.V, lambda p: p[0] > -1)]}),
    ]:
        with pytest.raises(rb.InputError, match=match):
            rb.Problem(*arguments, **options)
    with pytest.raises(rb.ParameterError, match="one point"):
        block.problem.solve(block.problem.parameters.sample(2))


def test_an_inner_product_must_be_one():
    domain, _, u, v, _ = square(6)
    k = rb.Parameter(domain, "k", (1, 2))
    stiffness, mass = inner(grad(u), grad(v)) * dx, inner(u, v) * dx
    for product in (stiffness, stiffness - mass, h1(u, v) + inner(u.dx(0), v) * dx):
        case = Case(k * h1(u, v), inner(1, v) * dx, [], {}, product, [k])
        with pytest.raises(rb.InputError, match="positive definite"):
            rb.reduce(case.problem)


def test_a_null_space_that_comes_and_goes_is_checked_at_each_point():
    case = problems.stokes()
    nu, _ = case.parameters
    p, q = ufl.TrialFunctions(case.V)[1], ufl.TestFunctions(case.V)[1]
    rare = ufl.conditional(problems.below(nu, 3.999), 0, 1)
    for a, L, match in [
        (case.a + rare * inner(p, q) * dx, case.L, "but not at nu = 4"),
        (case.a, case.L + inner(rare, q) * dx, "no solution at nu = 4"),
    ]:
        problem = rb.Problem(a, L, bcs=case.bcs)
        with pytest.raises(rb.SolveError, match=match):
            problem.solve([4, 0])
        model = rb.reduce(problem, training=5, rtol=1e-2)
        assert list(model.evaluate([[2, 0], [4, 0]]).certified) == [True, False]


def test_a_stabilised_pressure_is_given_zero_mean_too():
    case = problems.stokes()
    p, q = ufl.TrialFunctions(case.V)[1], ufl.TestFunctions(case.V)[1]
    case.a -= 0.01 * inner(grad(p), grad(q)) * dx
    np.testing.assert_allclose(
        case.gather(case.problem.solve([2, 1])), case.truth([2, 1])[0], atol=1e-10
    )


def test_high_contrast_is_not_mistaken_for_singularity():
    domain = mesh.create_unit_interval(WORLD, 2000)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    k = rb.Parameter(domain, "k", (1, 1e5))
    a = ufl.conditional(x[0] < 0.5, 1, k) * inner(grad(u), grad(v)) * dx
    problem = rb.Problem(a, inner(1, v) * dx, bcs=[fixed(V, left)], outputs={"s": u * dx})
    assert problem.evaluate([1e5]).outputs["s"] == pytest.approx(7 / 24 + 1e-5 / 24, rel=1e-4)
