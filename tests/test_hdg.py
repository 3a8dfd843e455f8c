"""HDG against closed forms, the three-field equations in plain DOLFINx, and the full solve."""

from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.stats
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.fem.petsc import LinearProblem
from problems import COMPLEX, WORLD, left
from ufl import div, dot, ds, dx, grad, inner

import rbfenicsx as rb
from rbfenicsx.truth.matrices import combine
from rbfenicsx.truth.operator import SparseInverse

I = 1j if COMPLEX else 0
BOXES = {1: mesh.create_unit_interval, 2: mesh.create_unit_square, 3: mesh.create_unit_cube}


def box(dim, n, comm=WORLD, **options):
    domain = BOXES[dim](comm, *[n] * dim, **options)
    return domain, ufl.SpatialCoordinate(domain)


def right(p):
    return np.isclose(p[0], 1)


def integral(form, **options):
    comm = form.ufl_domains()[0].ufl_cargo().comm
    return comm.allreduce(fem.assemble_scalar(fem.form(form, **options)))


def norm(error):
    return np.sqrt(abs(integral(inner(error, error) * dx(degree=8))))


def largest(values):
    return WORLD.allreduce(np.max(abs(values), initial=0), MPI.MAX)


@pytest.mark.parametrize(("dim", "degree", "n"), [(1, 0, 32), (1, 3, 4), (2, 2, 6), (3, 1, 3)])
def test_solution_and_gradient_converge_with_order_p_plus_one(dim, degree, n):
    errors = []
    for cells in (n, 2 * n):
        domain, x = box(dim, cells)
        k = rb.Parameter(domain, "k", (0, 2))
        wave = ufl.sin(dot(ufl.as_vector([2, 1, -1.5][:dim]), x) + 0.3)
        exact, kappa, nu = (1 + I) * wave, 1 + k * x[0] ** 2, 2 - I
        problem = rb.hdg(
            domain,
            degree,
            diffusion=kappa,
            reaction=I - 1,
            source=(I - 1) * exact - div(kappa * grad(exact)),
            robin=nu,
            neumann=kappa * dot(grad(exact), ufl.FacetNormal(domain)) + nu * exact,
            dirichlet={left: exact},
        )
        u, gradient, _ = problem.solve({"k": 1.7})
        errors.append([norm(u - exact), norm(gradient - grad(exact))])
    orders = np.log2(np.divide(*errors))
    assert np.all(abs(orders - (degree + 1)) < 0.15), orders


@pytest.mark.parametrize("cell", [mesh.CellType.triangle, mesh.CellType.quadrilateral])
def test_a_coefficient_that_jumps_on_facets_gives_the_exact_kink(cell):
    domain, x = box(2, 4, cell_type=cell, ghost_mode=mesh.GhostMode.none)
    k, g = rb.Parameter(domain, "k", (0.01, 10)), rb.Parameter(domain, "g", (-1, 3))
    problem = rb.hdg(
        domain,
        2,
        diffusion=ufl.conditional(x[0] < 0.5, k, 1),
        dirichlet={left: 1, right: g},
        outputs={"mean": lambda u: u * dx, "slope": lambda u, q: (q[0] + u) * dx},
    )
    middle = (0.02 * 1 + 2.5) / (0.02 + 1)
    found = problem.evaluate({"k": 0.02, "g": 2.5}).outputs
    assert found["mean"] == pytest.approx((1 + 2 * middle + 2.5) / 4, rel=1e-10)
    assert found["slope"] == pytest.approx(1.5 + found["mean"], rel=1e-10)


def cell_boundaries(domain, trace):
    """The measure on the boundary of every cell, and the map from the trace's mesh."""
    facets = domain.topology.index_map(1)
    every = np.arange(facets.size_local + facets.num_ghosts, dtype=np.int32)
    skeleton, to_mesh = mesh.create_submesh(domain, 1, every)[:2]
    M = fem.functionspace(skeleton, ("DG", 2))
    assert np.array_equal(M.dofmap.list, trace.function_space.dofmap.list)
    pairs = [(c, f) for c in range(domain.topology.index_map(2).size_local) for f in range(3)]
    data = [(1, np.array(pairs, np.int32).ravel())]
    return ufl.Measure("ds", domain, 1, subdomain_data=data), M, to_mesh


def test_the_three_field_equations_hold_for_a_cellwise_constant_coefficient():
    domain, x = box(2, 3)
    kappa = fem.Function(fem.functionspace(domain, ("DG", 0)))
    kappa.interpolate(lambda p: 1 + 9 * np.sin(7 * p[0] + 3 * p[1]) ** 2)
    tau = rb.Parameter(domain, "tau", (1, 5))
    problem = rb.hdg(
        domain, 2, diffusion=kappa, reaction=2 + I, source=x[0] ** 3, stabilisation=tau
    )
    found = problem.solve({"tau": 4.0})
    tau.value = 4.0
    dK, M, to_mesh = cell_boundaries(domain, found.trace)
    W = ufl.MixedFunctionSpace(found.u.function_space, found.gradient.function_space, M)
    (u, q, trace), (w, r, mu) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    n, cells = ufl.FacetNormal(domain), dx(domain)
    flux = kappa * (dot(q, n) - tau * (u - trace))
    a = (inner(q, r) + inner(u, div(r)) + inner(kappa * q, grad(w)) + (2 + I) * inner(u, w)) * cells
    a += (inner(flux, mu) - inner(flux, w) - inner(trace * n, r)) * dK
    expected = LinearProblem(
        ufl.extract_blocks(a),
        [inner(x[0] ** 3, w) * cells, ufl.ZeroBaseForm((r,)), ufl.ZeroBaseForm((mu,))],
        entity_maps=[to_mesh],
        petsc_options_prefix="three_fields_",
        petsc_options={
            "ksp_type": "preonly",
            "pc_type": "lu",
            "pc_factor_mat_solver_type": "mumps",
        },
    ).solve()
    for ours, theirs in zip(found, expected, strict=True):
        assert largest(ours.x.array - theirs.x.array) < 1e-10 * largest(theirs.x.array)


def unsymmetric(**options):
    domain, x = box(2, 4)
    b, c = rb.Parameter(domain, "b", (-0.5, 0.5)), rb.Parameter(domain, "c", (-60, 5))
    return rb.hdg(
        domain,
        2,
        diffusion=ufl.as_matrix([[1, b * x[0]], [0.2 * I, 2]]),
        reaction=c * ufl.exp(I * b),
        source=1,
        robin=2 - I,
        dirichlet={left: b},
        **options,
    )


@pytest.mark.parametrize("options", [None, {"ksp_type": "gmres", "pc_type": "jacobi"}])
def test_condensed_and_full_solves_agree(options):
    problem = unsymmetric(petsc_options=options)
    system, full = problem._system, SparseInverse(problem._system, None)
    assert not system.hermitian
    parts = np.random.default_rng(WORLD.rank).normal(size=(2, 3, system.rows))
    loads = parts[0] + I * parts[1]
    for point in ([0.4, 3.0], [-0.3, -50.0])[: 1 if options else 2]:
        theta = system.table(np.array([point]))[0, problem._operator]
        full.factor(theta)
        problem._inverse.factor(theta)
        for adjoint in (False, True):
            expected = full.solve(loads, adjoint)
            error = problem._inverse.solve(loads, adjoint) - expected
            assert largest(error) < (1e-8 if options else 1e-11) * largest(expected)


@pytest.mark.serial
def test_a_cell_at_its_own_resonance_is_solved_exactly_or_refused():
    domain, _ = box(1, 4)
    c = rb.Parameter(domain, "c", (-1e4, 1e4))
    problem = rb.hdg(domain, 3, reaction=c, source=1, dirichlet={left: 0})
    system = problem._system

    def operator(value):
        theta = system.table(np.array([[value]]))[0, problem._operator]
        return theta, combine(theta, system.terms).local.toarray()

    stiffness, mass = operator(0.0)[1], operator(1.0)[1] - operator(0.0)[1]
    resonance = -scipy.linalg.eigvalsh(stiffness[:4, :4], mass[:4, :4])[0]
    load, solved = np.cos(np.arange(system.rows)).astype(default_scalar_type), []
    for distance in 10.0 ** np.arange(-16, -3):
        theta, A = operator(resonance * (1 + distance))
        try:
            problem._inverse.factor(theta)
            found = problem._inverse.solve(load[None])[0]
        except rb.SolveError:
            continue
        solved.append(distance)
        assert largest(A @ found - load) < 1e-12 * largest(A) * largest(found), distance
        if not COMPLEX and distance > 1e-10:
            assert problem._inverse.negative_pivots() == np.sum(np.linalg.eigvalsh(A) < 0)
    assert min(solved) < 1e-8


@cache
def two_materials():
    domain, x = box(2, 4)
    k, g = rb.Parameter(domain, "k", (0.1, 10)), rb.Parameter(domain, "g", (-1, 2))
    nu = rb.Parameter(domain, "nu", (0.5, 5))
    facets = mesh.locate_entities_boundary(domain, 1, right)
    return domain, rb.hdg(
        domain,
        2,
        diffusion=ufl.conditional(x[0] < 0.5, k, 1),
        source=1,
        robin={7: nu},
        dirichlet={left: g * x[1]},
        facet_tags=mesh.meshtags(domain, 1, facets, 7),
        outputs={"edge": lambda u: u * ds, "slope": lambda u, q: x[1] * q[0] * dx},
        stabilisation=3,
        inner_product={"diffusion": 1, "reaction": 1},
    )


@pytest.mark.parametrize(("stability", "dual"), [("min-theta", True), ("scm", False)])
def test_bounds_hold_in_the_stated_norm(stability, dual):
    domain, problem = two_materials()
    assert problem._system.hermitian
    model = rb.reduce(problem, rtol=1e-4, training=100, stability=stability, dual=dual)
    for point in problem.parameters.sample(3, seed=5):
        truth, outputs = problem.solve(point), problem.evaluate(point).outputs
        x = ufl.SpatialCoordinate(domain)
        assert outputs["slope"] == pytest.approx(integral(x[1] * truth.gradient[0] * dx))
        dK, M, to_mesh = cell_boundaries(domain, truth.trace)
        for size in (1, 3, model.size):
            result = model.evaluate(point, size=size)
            u, q, trace = problem.reconstruct(model, point, size=size)
            for reduced, exact in zip((u, q, trace), truth, strict=True):
                reduced.x.array[:] -= exact.x.array
            jump = u - fem.Function(M, trace.x)
            square = (inner(q, q) + inner(u, u)) * dx + 3 * inner(jump, jump) * dK
            error = np.sqrt(abs(integral(square, entity_maps=[to_mesh])))
            assert result.certified
            assert error <= result.error_bound <= 100 * error
            for name, value in outputs.items():
                assert abs(result.outputs[name] - value) <= result.output_bounds[name]


def test_an_indefinite_problem_is_certified_in_the_natural_norm():
    domain, x = box(1, 8)
    k = rb.Parameter(domain, "k", (2, 4))
    problem = rb.hdg(
        domain,
        3,
        reaction=-(k**2),
        robin={right: -I * k},
        dirichlet={left: 1},
        outputs={"s": lambda u: x[0] * u * dx},
        stabilisation=k,
    )
    assert not problem._system.has_energy_product
    exact = (lambda t: np.exp(3j * t)) if COMPLEX else lambda t: np.cos(3 * t - 3) / np.cos(3)
    expected = scipy.integrate.fixed_quad(lambda t: t * exact(t), 0, 1, n=12)[0]
    assert problem.evaluate({"k": 3.0}).outputs["s"] == pytest.approx(expected, rel=1e-8)
    model = rb.reduce(problem, rtol=1e-5, training=50)
    analysis = rb.error_analysis(problem, model, 10)
    assert model.stability.kind == "inf-sup"
    assert analysis.certified.all()
    assert analysis.violations == 0


def test_one_cell_with_no_free_trace():
    domain, _ = box(1, 1, MPI.COMM_SELF)
    problem = rb.hdg(domain, 3, source=2, dirichlet=0, outputs={"s": lambda u: u * dx})
    assert problem.evaluate({}).outputs["s"] == pytest.approx(1 / 6)


def test_failures_name_the_point():
    domain, x = box(1, 8)
    k = rb.Parameter(domain, "k", (0, 1))
    floating = rb.hdg(domain, 3, diffusion=k, neumann={left: -1, right: 1})
    with pytest.raises(rb.SolveError, match=r"k ?= ?0\.5.*singular"):
        floating.solve({"k": 0.5})
    # Only one rank holds the cell that fails.
    kappa = ufl.conditional(x[0] < 0.125, k, 1)
    problem = rb.hdg(domain, 3, diffusion=kappa, dirichlet=1, outputs={"s": lambda u: u * dx})
    with pytest.raises(rb.SolveError, match="inside a cell"):
        problem.solve({"k": 0})
    assert problem.evaluate({"k": 0.5}).outputs["s"] == pytest.approx(1)


def test_an_ill_posed_sample_raises():
    domain, _ = box(1, 8)
    k = rb.Parameter(domain, "k", scipy.stats.norm(1, 1))
    problem = rb.hdg(domain, 3, diffusion=k, source=1, dirichlet=0, outputs={"s": lambda u: u * dx})
    with pytest.raises(rb.SolveError, match="ill-posed"):
        rb.uq.monte_carlo(problem, "s", samples=100)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mesh": None}, "DOLFINx mesh"),
        ({"degree": -1}, "whole number"),
        ({"diffusion": 0, "reaction": 1}, "`diffusion` is zero"),
        ({"diffusion": ufl.as_vector([1, 2])}, "scalar or a matrix"),
        ({"source": np.sin}, "SpatialCoordinate"),
        ({"reaction": np.nan}, "finite"),
        ({"stabilisation": 0}, "`stabilisation` is zero"),
        ({"dirichlet": {3: 0}}, "facet_tags"),
        ({"robin": {"left": 1}}, "marker"),
        ({"neumann": {lambda p: p[0] > 2: 1}}, "no boundary facet"),
        ({"outputs": {"s": 1}}, "functions of u"),
        ({"outputs": {"s": lambda: 1}}, "functions of u"),
        ({"outputs": {"s": lambda u: u}}, "UFL form"),
        ({"inner_product": {"mass": 1}}, "keys among"),
        ({"petsc_options": "cg"}, "dict"),
    ],
)
def test_bad_input_is_explained(options, message):
    with pytest.raises(rb.InputError, match=message):
        rb.hdg(**{"mesh": box(1, 8)[0], "degree": 3, **options})


def test_data_on_another_mesh_are_refused():
    with pytest.raises(rb.InputError, match="another mesh"):
        rb.hdg(box(1, 8)[0], 3, source=box(1, 8)[1][0])
