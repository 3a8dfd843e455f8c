"""Small problems for the tests, and independent truths for them in plain DOLFINx and NumPy."""

from dataclasses import dataclass, field
from functools import cached_property

from mpi4py import MPI

import basix.ufl
import numpy as np
import scipy.linalg
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import div, ds, dx, grad, inner

import rbfenicsx as rb

WORLD = MPI.COMM_WORLD
COMPLEX = np.issubdtype(default_scalar_type, np.complexfloating)


def square(n=12, comm=WORLD, degree=1):
    """The unit square, a Lagrange space on it, its trial and test functions, and x."""
    domain = mesh.create_unit_square(comm, n, n)
    V = fem.functionspace(domain, ("Lagrange", degree))
    return domain, V, ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)


def fixed(V, where, value=0.0):
    value = value if isinstance(value, fem.Constant) else default_scalar_type(value)
    return fem.dirichletbc(value, fem.locate_dofs_geometrical(V, where), V)


def rim(p):
    return np.isclose(p[0] * (1 - p[0]) * p[1] * (1 - p[1]), 0, atol=1e-12)


def left(p):
    return np.isclose(p[0], 0)


def below(a, b):
    return ufl.lt(ufl.real(a), b)


def h1(u, v):
    return inner(grad(u), grad(v)) * dx + inner(u, v) * dx


@dataclass
class Case:
    """A problem, with dense matrices from direct assembly of the user's own forms beside it."""

    a: ufl.Form
    L: ufl.Form
    bcs: list
    outputs: dict
    product: ufl.Form
    parameters: list
    options: dict = field(default_factory=dict)
    null: object = None

    @cached_property
    def problem(self):
        options = {"inner_product": self.product} | self.options
        return rb.Problem(self.a, self.L, bcs=self.bcs, outputs=self.outputs, **options)

    @cached_property
    def V(self):
        return self.a.arguments()[0].ufl_function_space()

    @cached_property
    def _compiled(self):
        self.u = fem.Function(self.V)
        trial = self.a.arguments()[1]
        outputs = {n: fem.form(ufl.replace(f, {trial: self.u})) for n, f in self.outputs.items()}
        return fem.form(self.a), fem.form(self.L), outputs

    def set(self, point):
        start = 0
        for parameter in self.parameters:
            size = parameter.value.size
            parameter.value = np.reshape(point[start : start + size], parameter.value.shape)
            start += size

    @cached_property
    def _numbers(self):
        index_map, bs = self.V.dofmap.index_map, self.V.dofmap.index_map_bs
        nodes = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
        numbers = (bs * index_map.local_to_global(nodes)[:, None] + np.arange(bs)).ravel()
        return numbers, index_map.size_local * bs, index_map.size_global * bs

    def gather(self, values):
        values = values.x.array if isinstance(values, fem.Function) else values
        return np.concatenate(self.V.mesh.comm.allgather(values[: self._numbers[1]]))

    def dense(self, form):
        numbers, owned, size = self._numbers
        whole = np.zeros((size, size), default_scalar_type)
        matrix = fem.assemble_matrix(form)
        matrix.scatter_reverse()
        whole[numbers[:owned]] = matrix.to_dense()[:owned]
        self.V.mesh.comm.Allreduce(MPI.IN_PLACE, whole)
        return whole

    def _boundary_values(self):
        values = np.full(len(self._numbers[0]), np.nan, default_scalar_type)
        for bc in self.bcs:
            bc.set(values)
        return self.gather(values)

    @cached_property
    def free(self):
        return np.isnan(self._boundary_values())

    @cached_property
    def X(self):
        return self.dense(fem.form(self.product))

    def operator(self, point):
        self.set(point)
        return self.dense(self._compiled[0])

    def load(self):
        numbers, _, size = self._numbers
        whole = np.zeros(size, default_scalar_type)
        whole[numbers] = fem.assemble_vector(self._compiled[1]).array
        return self.V.mesh.comm.allreduce(whole)

    def truth(self, point):
        """The solution's entries and the outputs."""
        A, u, free = self.operator(point), np.nan_to_num(self._boundary_values()), self.free
        inside, load = A[np.ix_(free, free)], (self.load() - A @ u)[free]
        if self.null is not None:
            mean = (self.X @ self.gather(self.null))[free, None]
            inside, load = np.block([[inside, mean], [mean.T, 0]]), np.append(load, 0)
        u[free] = np.linalg.solve(inside, load)[: free.sum()]
        self.u.x.array[:] = u[self._numbers[0]]
        total = self.V.mesh.comm.allreduce
        return u, {name: total(fem.assemble_scalar(f)) for name, f in self._compiled[2].items()}

    def norm(self, values):
        return np.sqrt(abs(np.vdot(values, self.X @ values)))

    @cached_property
    def whitening(self):
        """Columns that are X-orthonormal and span the free unknowns, less the null space."""
        X = self.X[np.ix_(self.free, self.free)]
        span = np.eye(len(X))
        if self.null is not None:
            span = scipy.linalg.null_space((X @ self.gather(self.null)[self.free])[None])
        return span @ np.linalg.inv(np.linalg.cholesky(span.conj().T @ X @ span)).conj().T

    def constant(self, point, kind):
        A, W = self.operator(point)[np.ix_(self.free, self.free)], self.whitening
        A = W.conj().T @ A @ W
        if kind == "coercivity":
            return np.linalg.eigvalsh(A + A.conj().T)[0] / 2
        return scipy.linalg.svdvals(A)[-1]


def check_bounds(case, model, points, sizes=None):
    """No bound is below the true error. Returns the field errors and bounds, by size and point."""
    sizes = sizes or sorted({min(n, model.size) for n in (1, 2, 5, model.size // 2, model.size)})
    truths, errors, bounds = [case.truth(point) for point in points], [], []
    for size in sizes:
        result = model.evaluate(points, size=size)
        assert result.certified.all()
        fields = [case.gather(case.problem.reconstruct(model, p, size=size)) for p in points]
        errors.append([case.norm(u - f) for (u, _), f in zip(truths, fields, strict=True)])
        bounds.append(result.error_bound)
        assert np.all(errors[-1] <= bounds[-1]), size
        for name in case.outputs:
            exact = np.array([outputs[name] for _, outputs in truths])
            assert np.all(abs(result.outputs[name] - exact) <= result.output_bounds[name]), size
    return np.array(errors), np.array(bounds)


def check_stability(case, model, points):
    """lower ≤ the dense constant ≤ upper. Returns lower / true."""
    exact = np.array([case.constant(point, model.stability.kind) for point in points])
    lower, upper = model.stability.lower(points), model.stability.upper(points)
    assert np.all(lower <= exact)
    assert np.all(exact <= upper)
    return lower / exact


def thermal_block(comm=WORLD, n=12, law=(0.1, 1), **options):
    """Four conductivities; one compliant output and one that is not."""
    domain, V, u, v, x = square(n, comm)
    k = rb.Parameter(domain, "k", law, shape=(4,))
    rows = [ufl.conditional(below(x[0], 0.5), k[i], k[i + 1]) for i in (0, 2)]
    a = ufl.conditional(below(x[1], 0.5), *rows) * inner(grad(u), grad(v)) * dx
    outputs = {"mean": u * dx, "moment": x[0] ** 2 * u * dx}
    product = inner(grad(u), grad(v)) * dx
    return Case(a, inner(1, v) * dx, [fixed(V, rim)], outputs, product, [k], options)


def lifted(comm=WORLD, n=12, **options):
    """A parameter as boundary value, and an output on a strip that touches that boundary."""
    domain, V, u, v, x = square(n, comm)
    k, g = rb.Parameter(domain, "k", (0.1, 10)), rb.Parameter(domain, "g", (-1, 2))
    a = ufl.conditional(below(x[0] + x[1], 0.9), k, 1) * inner(grad(u), grad(v)) * dx
    bcs = [fixed(V, lambda p: np.isclose(p[1], 1), 0.5), fixed(V, left, g)]
    outputs = {"strip": ufl.conditional(below(x[0], 0.25), k, 0) * u * dx}
    return Case(a, inner(x[1], v) * dx, bcs, outputs, h1(u, v), [k, g], options)


def anisotropic(comm=WORLD, n=10):
    """The off-diagonal conductivity changes sign, and its term is indefinite."""
    domain, V, u, v, x = square(n, comm)
    d, c = rb.Parameter(domain, "d", (0.5, 4)), rb.Parameter(domain, "c", (-0.6, 0.6))
    a = inner(ufl.as_matrix([[1, c], [c, d]]) * grad(u), grad(v)) * dx
    return Case(a, inner(1, v) * dx, [fixed(V, rim)], {"s": x[0] * u * dx}, h1(u, v), [d, c])


def advection(comm=WORLD, n=10, **options):
    """Advection, diffusion and a reaction of either sign."""
    domain, V, u, v, x = square(n, comm)
    nu, b = rb.Parameter(domain, "nu", (0.2, 2)), rb.Parameter(domain, "b", (0, 5))
    c = rb.Parameter(domain, "c", (-0.3, 4))
    a = (nu * inner(grad(u), grad(v)) + inner(b * u.dx(0) + c * u, v)) * dx
    outputs = {"s": x[1] * u * ds}
    return Case(
        a, inner(1 + x[1], v) * dx, [fixed(V, left)], outputs, h1(u, v), [nu, b, c], options
    )


def helmholtz(comm=WORLD, n=10, top=5.0):
    """Absorbing sides, in frequency and contrast. Complex build only."""
    domain, _, u, v, x = square(n, comm)
    k, c = rb.Parameter(domain, "k", (2, top)), rb.Parameter(domain, "c", (1, 2))
    slowness = ufl.conditional(below(x[0], 0.5), 1, c)
    a = (inner(grad(u), grad(v)) - k**2 * slowness * inner(u, v)) * dx - 1j * k * inner(u, v) * ds
    L = inner(ufl.exp(-20 * ((x[0] - 0.3) ** 2 + (x[1] - 0.4) ** 2)), v) * dx
    return Case(a, L, [], {"s": (x[0] + 1j * x[1]) * u * dx}, h1(u, v), [k, c])


def drum(low, high, comm=WORLD, n=8):
    """Undamped waves in k². The first resonances are near 20.5 and 52.6."""
    domain, V, u, v, x = square(n, comm)
    k2 = rb.Parameter(domain, "k2", (low, high))
    a = (inner(grad(u), grad(v)) - k2 * inner(u, v)) * dx
    outputs = {"compliant": x[0] * u * dx, "other": u * x[1] * dx}
    return Case(a, inner(x[0], v) * dx, [fixed(V, rim)], outputs, h1(u, v), [k2])


def stokes(comm=WORLD, n=4, enclosed=True, **options):
    """Taylor-Hood flow with two viscosities under a moving lid, enclosed or open on the right."""
    domain = mesh.create_unit_square(comm, n, n)
    cell = domain.basix_cell()
    parts = [basix.ufl.element("P", cell, 2, shape=(2,)), basix.ufl.element("P", cell, 1)]
    W = fem.functionspace(domain, basix.ufl.mixed_element(parts))
    (u, p), (v, q), x = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.SpatialCoordinate(domain)
    nu, f = rb.Parameter(domain, "nu", (0.5, 4)), rb.Parameter(domain, "f", (-1, 1))
    viscosity = ufl.conditional(below(x[0], 0.5), nu, 1)
    a = (viscosity * inner(grad(u), grad(v)) - inner(p, div(v)) - inner(div(u), q)) * dx
    V = W.sub(0).collapse()[0]
    lid = fem.Function(V)
    lid.interpolate(lambda y: [4 * y[0] * (1 - y[0]) * np.isclose(y[1], 1), 0 * y[0]])
    walls = fem.locate_dofs_geometrical(
        (W.sub(0), V), rim if enclosed else lambda y: rim([y[0] / 2, y[1]])
    )
    null = fem.Function(W)
    null.sub(1).interpolate(lambda y: 1 + 0 * y[0])
    return Case(
        a,
        inner(f * ufl.as_vector([x[1], 1]), v) * dx,
        [fem.dirichletbc(lid, walls, W.sub(0))],
        {"swirl": x[0] * u[1] * dx, "pressure": x[0] * p * dx},
        h1(u, v) + inner(p, q) * dx,
        [nu, f],
        options,
        null if enclosed else None,
    )
