"""The sum of the assembled terms against plain DOLFINx, on named and on generated forms."""

import random
from functools import cache

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, la, mesh
from ufl import as_matrix, as_vector, avg, conditional, dot, grad, inner, jump, real

import rbfenicsx as rb

COMPLEX = np.issubdtype(default_scalar_type, np.complexfloating)
QUICK = {"cffi_extra_compile_args": ["-O0"]}


class Setting:
    """A distorted, tagged mesh with parameters and fields on it."""

    def __init__(self, cell):
        self.mesh = domain = mesh.create_unit_square(MPI.COMM_WORLD, 4, 3, mesh.CellType[cell])
        points = domain.geometry.x
        points[:, 0] += 0.2 * np.sin(3 * points[:, 1] + 0.3) * points[:, 0] * (1 - points[:, 0])
        self.x = ufl.SpatialCoordinate(domain)
        self.V = fem.functionspace(domain, ("Lagrange", 1))
        self.u, self.v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        self.f = self.function(self.V, lambda p: 1 + p[0] * p[1])
        self.g = self.function(self.V, lambda p: np.sin(3 * p[0]) + (0.5j * p[1] if COMPLEX else 0))
        self.k = rb.Parameter(domain, "k", (0.5, 2))
        self.q = rb.Parameter(domain, "q", (0.2, 0.9))
        self.y = rb.Parameter(domain, "y", (-1, 1), 2)
        self.K = rb.Parameter(domain, "K", ([[2, 0], [0, 2]], [[3, 1], [1, 3]]), (2, 2))
        self.c = fem.Constant(domain, default_scalar_type(1.5))
        self.dx = ufl.Measure("dx", domain, subdomain_data=self.tags(2))
        self.ds = ufl.Measure("ds", domain, subdomain_data=self.tags(1))
        self.dS = ufl.Measure("dS", domain)

    def function(self, space, values):
        result = fem.Function(space)
        result.interpolate(values)
        return result

    def tags(self, dim):
        self.mesh.topology.create_connectivity(dim, 2)
        owned = self.mesh.topology.index_map(dim)
        entities = np.arange(owned.size_local + owned.num_ghosts, dtype=np.int32)
        height = mesh.compute_midpoints(self.mesh, dim, entities)[:, 1]
        return mesh.meshtags(self.mesh, dim, entities, (1 + 2.9 * height).astype(np.int32))


setting = cache(Setting)


def assembler(form, **options):
    """A function that assembles the form: a number, or this rank's rows."""
    compiled = fem.form(form, jit_options=QUICK, **options)

    def assemble():
        if compiled.rank == 0:
            return np.array(MPI.COMM_WORLD.allreduce(fem.assemble_scalar(compiled)))
        if compiled.rank == 1:
            vector = fem.assemble_vector(compiled)
            vector.scatter_reverse(la.InsertMode.add)
            return vector.array[: vector.index_map.size_local * vector.block_size].copy()
        matrix = fem.assemble_matrix(compiled)
        matrix.scatter_reverse()
        return matrix.to_dense()[: matrix.index_map(0).size_local * matrix.block_size[0]]

    return assemble


def check(form, *, apart=False, select=lambda form: form, **options):
    """Compare at three points. Unless `apart`, the terms are compiled as one, for speed."""
    split = rb.split(form)
    parameters = {c.name: c for c in form.constants() if isinstance(c, rb.Parameter)}
    assert set(split.parameters.names) == set(parameters)
    assert not any(isinstance(c, rb.Parameter) for term in split.terms for c in term.constants())
    direct = assembler(select(form), **options)
    if apart:
        blocks = [select(term) for term in split.terms]
        terms = [0 if block is None else assembler(block, **options)() for block in blocks]
    elif split.terms:
        weights = [fem.Constant(form.ufl_domain(), default_scalar_type(0)) for _ in split.terms]
        together = assembler(sum(w * t for w, t in zip(weights, split.terms, strict=True)))
    for point in split.parameters.sample(3, method="lhs"):
        for name, value in split.parameters._by_name(point).items():
            parameters[name].value = value
        theta, truth = split.coefficients(point), direct()
        if apart or not split.terms:
            total = sum(theta[n] * terms[n] for n in range(len(theta)))
        else:
            for weight, value in zip(weights, theta, strict=True):
                weight.value = value
            total = together()
        error, size = (MPI.COMM_WORLD.allreduce(np.abs(a).sum()) for a in (total - truth, truth))
        assert error <= 1e-12 * size + 1e-13, split
    return split


class Generator:
    """Random affine forms. Kinds of scalar: "parameter", "field", or "any" for both."""

    def __init__(self, seed):
        self.rng = random.Random(seed)
        self.s = setting(self.rng.choice(["triangle", "triangle", "quadrilateral"]))

    def pick(self, *options):
        return self.rng.choice(options)()

    def number(self):
        return self.rng.choice([2, -1, 0.3, 1.5] + [1j, 0.5 - 2j] * COMPLEX)

    def condition(self, kind):
        s, rng = self.s, self.rng
        compare = rng.choice([ufl.lt, ufl.le, ufl.gt, ufl.ge])
        place = [
            lambda: compare(s.x[rng.randrange(2)], rng.choice([0.31, 0.62])),
            lambda: compare(0.47, s.x[0]),
            lambda: compare(s.x[0], s.x[1] + 0.013),
            lambda: compare(real(ufl.sqrt(dot(s.x, s.x))), 0.71),
        ]
        value = [lambda: compare(real(s.y[0]), 0), lambda: compare(real(s.k * s.q), real(s.y[1]))]
        both = [*place, *place, *value, lambda: compare(real(s.y[0] * (s.x[0] - 0.41)), 0)]
        simple = {"parameter": value, "field": place, "any": both}[kind]
        return self.pick(
            *simple,
            *simple,
            lambda: rng.choice([ufl.And, ufl.Or])(self.pick(*simple), self.pick(*simple)),
            lambda: ufl.Not(self.pick(*simple)),
        )

    def smooth(self, a):
        return self.pick(
            lambda: self.rng.choice([ufl.sin, ufl.cos])(real(a)),
            lambda: ufl.exp(-abs(a)),
            lambda: self.rng.choice([ufl.sqrt, ufl.ln])(1 + abs(a)),
            lambda: 1 / (2 + abs(a)),
            lambda: ufl.max_value(real(a), 0.7),
            lambda: abs(a),
        )

    def scalar(self, depth, kind="any"):
        s = self.s
        if depth <= 0:
            value = [s.k, s.k, s.q, s.y[0], s.y[1], s.K[0, 1], s.c]
            place = [s.x[0], s.x[1], s.f, s.g, s.c]
            return self.rng.choice({"parameter": value, "field": place, "any": value + place}[kind])

        def a(kind=kind):
            result = self.scalar(depth - self.rng.choice([1, 1, 2]), kind)
            return result if ufl.domain.extract_domains(result) else s.c

        options = [
            lambda: a() + a(),
            lambda: a() - a(),
            lambda: a() * a(),
            lambda: a() + self.number(),
            lambda: self.number() * a(),
            lambda: a() / 3,
            lambda: a() ** 2,
            lambda: conditional(self.condition(kind), a(), a()),
            lambda: conditional(self.condition(kind), a(), self.rng.choice([0, 1])),
            lambda: self.rng.choice([ufl.conj, real] + [ufl.imag] * COMPLEX)(a()),
            lambda: ufl.variable(a()),
        ]
        if kind != "any":
            return self.pick(*options, *[lambda: self.smooth(a() + 0.1)] * 3)
        return self.pick(
            *options,
            lambda: a("parameter") * a("field"),
            lambda: a() / self.rng.choice([(1 + s.k) * s.f, s.k + s.q + s.k * s.f + s.q * s.f]),
            lambda: self.smooth(conditional(self.condition(kind), a("parameter"), a("field"))),
            lambda: self.smooth(a("parameter") + conditional(self.condition("field"), s.q, 2)),
            lambda: self.rng.choice([ufl.sqrt, ufl.ln, abs])(s.k * (s.f + s.x[0])),
            lambda: self.rng.choice([ufl.exp, ufl.sin, ufl.cos])(s.y[0] + s.x[1] - s.q),
            lambda: dot(self.vector(depth - 1), self.vector(depth - 2)),
            lambda: self.rng.choice([ufl.tr, ufl.det])(self.matrix(depth - 2)),
            lambda: self.vector(depth - 1)[self.rng.randrange(2)],
        )

    def vector(self, depth):
        s, (i, j) = self.s, ufl.indices(2)
        if depth <= 0:
            return self.rng.choice([s.y, s.x, grad(s.f), as_vector([s.k, 0]), s.K[:, 1]])
        return self.pick(
            lambda: as_vector([self.scalar(depth - 1), self.scalar(depth - 2)]),
            lambda: self.scalar(depth - 1) * self.vector(depth - 1),
            lambda: self.vector(depth - 1) + self.vector(depth - 2),
            lambda: as_vector(self.matrix(depth - 1)[j, i] * self.vector(depth - 2)[j], i),
            lambda: grad(self.scalar(0) * s.f * s.x[0] + s.k * s.g),
            lambda: ufl.perp(self.vector(depth - 1)),
            lambda: conditional(self.condition("any"), self.vector(depth - 1), self.vector(0)),
        )

    def matrix(self, depth):
        s = self.s
        if depth <= 0:
            constant = [s.K, ufl.Identity(2), ufl.inv(s.K), as_matrix([[s.k, s.x[0]], [0, 1]])]
            return self.rng.choice(constant)
        return self.pick(
            lambda: self.rng.choice([ufl.sym, ufl.skew, ufl.dev, ufl.cofac, ufl.transpose])(
                self.matrix(depth - 1)
            ),
            lambda: ufl.outer(self.vector(depth - 1), self.vector(0)),
            lambda: self.matrix(depth - 1) * self.matrix(0),
            lambda: self.scalar(depth - 1) * self.matrix(depth - 1) + self.matrix(0),
            lambda: ufl.inv(conditional(self.condition("any"), s.K, s.q * ufl.Identity(2))),
        )

    def integral(self, rank, depth):
        s, a = self.s, self.scalar(depth)
        u, v = (s.u if rank == 2 else s.g), (s.v if rank else s.f)
        degree = self.rng.choice([{}, {}, {}, {"degree": 2}])
        if self.rng.random() < 0.15:
            return self.pick(
                lambda: inner(jump(a * u), jump(v)) * s.dS(**degree),
                lambda: avg(a) * inner(avg(self.matrix(0) * grad(u)), grad(v)("-")) * s.dS,
            )
        integrand = self.pick(
            lambda: a * inner(u, v),
            lambda: inner(u, a * v),
            lambda: inner(a * grad(u), grad(v)),
            lambda: inner(self.matrix(depth - 1) * grad(u), grad(v)),
            lambda: inner(dot(self.vector(depth), grad(u)), v),
            lambda: inner(grad((s.k * s.f + s.q) * u), self.scalar(depth - 1) * grad(v)),
            lambda: conditional(self.condition("any"), a * inner(u, v), inner(s.f * u, v)),
        )
        where = self.rng.choice(["everywhere", "everywhere", 1, 2, (1, 2), (2, 3)])
        return integrand * self.rng.choice([s.dx, s.dx, s.ds])(where, **degree)

    def form(self, depth=2):
        rank = self.rng.randrange(3)
        return sum(self.integral(rank, depth) for _ in range(self.rng.randint(1, 3)))


@pytest.mark.parametrize(
    "seed", [pytest.param(n, marks=[pytest.mark.serial] * (n > 2)) for n in range(10)]
)
def test_generated_forms(seed):
    check(Generator(seed).form())


def test_quadrature_follows_the_groups_of_the_whole_form():
    s = setting("quadrilateral")
    rough, mass = ufl.exp(3 * s.x[0]), s.f * ufl.conj(s.v)
    form = s.k * rough * mass * s.dx((1, 2)) + s.x[0] ** 5 * mass * s.dx((2, 3))
    form += s.k / s.f * mass * s.dx + s.q * rough * mass * s.dx(1, degree=1) + rough * mass * s.ds
    assert len(check(form, apart=True).terms) == 3


@pytest.mark.serial
def test_a_quadrature_element_sets_the_rule_of_every_term():
    s = setting("triangle")
    element = basix.ufl.quadrature_element("triangle", degree=2)
    h = fem.Function(fem.functionspace(s.mesh, element))
    h.x.array[:] = np.cos(np.arange(len(h.x.array)))
    check((s.k * h + s.q * ufl.exp(3 * s.x[0])) * ufl.conj(s.v) * s.dx, apart=True)


@pytest.mark.serial
def test_curved_cells():
    element = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    points = np.array([[0, 0], [1, 0], [0, 1], [0.6, 0.6], [0, 0.5], [0.5, -0.1]])
    domain = mesh.create_mesh(MPI.COMM_SELF, np.arange(6)[None], ufl.Mesh(element), points)
    x, k = ufl.SpatialCoordinate(domain), rb.Parameter(domain, "k", (1, 2))
    check((k * ufl.exp(3 * x[0]) + x[1] ** 3) * ufl.dx + ufl.cos(k + 5 * x[0]) * ufl.ds)


@pytest.mark.serial
def test_functions_of_parameters_mean_what_they_mean_in_dolfinx():
    s = setting("triangle")
    k, q, y = s.k, s.q, s.y
    values = [f(y[0]) for f in (ufl.sin, ufl.cos, ufl.tan, ufl.sinh, ufl.cosh, ufl.tanh, ufl.erf)]
    values += [ufl.asin(q), ufl.acos(q), ufl.atan(q), ufl.sign(real(y[1])), abs(y[0]), k**q, 2**k]
    values += [ufl.min_value(real(k), 1), ufl.bessel_J(1, k), ufl.bessel_Y(2, k), ufl.ln(k)]
    values += [ufl.det(s.K), ufl.inv(s.K)[0, 1], conditional(ufl.ne(k, q), k, q) ** -1.5]
    values += [ufl.sqrt(y[0]), ufl.ln(y[1]), y[0] ** 0.3] if COMPLEX else [ufl.atan2(y[0], y[1])]
    values += [ufl.sqrt(0.1 - q**2), ufl.sqrt(q**2 - k**2 - 1), ufl.ln(-k * q)] * COMPLEX
    check(sum((n + 1) * value for n, value in enumerate(values)) * s.dx)


@pytest.mark.serial
def test_branches_that_are_undefined_where_they_are_not_taken():
    s = setting("triangle")
    x, right = s.x, s.x[0] > 0.47
    strips = [ufl.And(x[0] > -1, x[0] < 0.47), ufl.And(x[0] > 0.47, x[0] < 2)]
    values = [
        conditional(right, s.k * ufl.sqrt(x[0] - 0.47), 1),
        conditional(real(s.y[0]) > 0, ufl.ln(s.y[0]) * x[1], s.f),
        conditional(real(ufl.sqrt(x[0] - 0.47)) < 0.3, s.k, s.q),
        1 / (conditional(strips[0], s.k, 0) + conditional(strips[1], s.q, 0)),
        1 / conditional(real(s.k) > 0, conditional(right, s.k, s.q), 0),
    ]
    if COMPLEX:
        values += [ufl.sqrt(s.k * (x[0] - 2)), ufl.ln(conditional(right, s.k, -1))]
    check(sum(values) * s.dx(degree=3))


@pytest.mark.serial
def test_a_form_that_is_undefined_stays_so():
    s = setting("triangle")
    strips = conditional(s.x[0] < 0.3, s.k, 0) + conditional(s.x[0] > 0.6, s.q, 0)
    terms = rb.split(1 / strips * s.dx).terms
    assert len(terms) == 2 and np.isnan(assembler(terms[0])())


@pytest.mark.serial
def test_tags_in_a_function_and_upwinding():
    s = setting("triangle")
    tag = s.function(fem.functionspace(s.mesh, ("DG", 0)), lambda p: np.floor(3 * p[0]))
    field = sum(conditional(ufl.eq(tag, n), value, 0) for n, value in enumerate([s.k, s.q, 2]))
    assert len(rb.split(1 / field * s.dx).terms) == 3
    flux = real(dot(s.y[0] * as_vector([1, 0.3]), ufl.FacetNormal(s.mesh)))
    check(jump(ufl.max_value(flux, 0) / field * s.f) * s.dS)


@pytest.mark.serial
def test_derivative_action_and_adjoint_on_a_mixed_element():
    s = setting("triangle")
    elements = [basix.ufl.element("Lagrange", "triangle", 1, shape=shape) for shape in ((2,), ())]
    W = fem.functionspace(s.mesh, basix.ufl.mixed_element(elements))
    w = fem.Function(W)
    w.x.array[:] = np.sin(np.arange(len(w.x.array)))
    (u, p), (v, r) = ufl.split(w), ufl.TestFunctions(W)
    strain = ufl.variable(ufl.sym(grad(u)))
    stress = ufl.diff(s.k * ufl.tr(strain * strain) + s.q * p * ufl.tr(strain) ** 2, strain)
    jacobian = ufl.derivative((inner(stress, grad(v)) + inner(ufl.div(s.k * u), r)) * s.dx, w)
    assert len(check(ufl.action(ufl.adjoint(jacobian), w)).terms) == 2


@pytest.mark.serial
def test_shape_derivative():
    s = setting("triangle")
    direction = ufl.TestFunction(fem.functionspace(s.mesh, ("Lagrange", 1, (2,))))
    functional = (s.k * ufl.sin(3 * s.x[0]) + s.q * s.f**2) * s.dx
    check(ufl.derivative(functional, s.x, ufl.conj(direction)), apart=True)


def test_blocks_on_a_facet_submesh():
    s = setting("triangle")
    facets = s.tags(1).indices
    skeleton, entity_map, *_ = mesh.create_submesh(s.mesh, 1, facets)
    spaces = fem.functionspace(s.mesh, ("DG", 1)), fem.functionspace(skeleton, ("DG", 0))
    W = ufl.MixedFunctionSpace(*spaces)
    (u, trace), (v, test) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    kappa = conditional(s.x[0] < 0.47, s.k, 1)
    flux = -kappa * dot(grad(u), ufl.FacetNormal(s.mesh)) + s.k * (u - trace)
    form = kappa * inner(grad(u), grad(v)) * s.dx + inner(flux, v - test) * s.ds
    split = check(
        form, apart=True, select=lambda a: ufl.extract_blocks(a)[1][0], entity_maps=[entity_map]
    )
    assert len(split.terms) == 2


@pytest.mark.parallel
def test_all_ranks_get_the_same_split():
    for seed in range(20):
        split = rb.split(Generator(seed).form(3))
        summary = repr(split), [term.signature() for term in split.terms]
        assert summary == MPI.COMM_WORLD.bcast(summary)
