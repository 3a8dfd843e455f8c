"""Polynomial chaos of a total degree: its Galerkin matrices, and arithmetic on expansions."""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import expm_multiply

from rbfenicsx import checks
from rbfenicsx.errors import AccuracyWarning, InputError, SolveError
from rbfenicsx.parameters.expressions import Expr
from rbfenicsx.parameters.space import ParameterSpace, Spec
from rbfenicsx.parameters.sparse_grid import smolyak
from rbfenicsx.spectral import coefficients
from rbfenicsx.spectral.axis import axes_of
from rbfenicsx.spectral.basis import StochasticBasis

MOST_DEGREE = 40
_MOST_INDICES = 2**27
_CHUNK = 2**21
_ALTERNATIVES = "Lower the degree, or use pgd(..., space='separated') or rb.uq.mvr."


def chaos_size(dimension: int, degree: int) -> int:
    return math.comb(dimension + degree, degree)


def total_degree(sizes: Sequence[int], degree: int) -> np.ndarray:
    """The multi-indices below `sizes` whose sum is at most the degree, by rising sum."""
    sums, steps = np.zeros(1, int), []
    for size in sizes:
        own, parent = np.nonzero(np.arange(size)[:, None] + sums <= degree)
        sums = sums[parent] + own
        steps.append((parent, own))
    rows = np.argsort(sums, kind="stable")
    indices = np.empty((len(rows), len(sizes)), np.int16)
    for column, (parent, own) in reversed(list(enumerate(steps))):
        indices[:, column], rows = own[rows], parent[rows]
    return indices


class Chaos(StochasticBasis):
    """The orthonormal polynomials of the parameters up to a total degree. Nothing is collective.

    A random variable is the array of its `size` coefficients. The first is its mean, and the
    squares of the others sum to its variance. The polynomials are in the logarithm of a lognormal
    or log-uniform parameter, in the normal score of one that lacks moments, and else in the
    parameter itself.

    Args:
        parameters: `problem.parameters` or `model.parameters`.
        degree: The highest total degree.

    Attributes:
        size: The number of polynomials.
        indices: The degree of each polynomial in each component, by rising total degree.
    """

    def __init__(self, parameters: ParameterSpace, degree: int) -> None:
        if not isinstance(parameters, ParameterSpace):
            raise InputError(
                "`parameters` must be problem.parameters or model.parameters, "
                f"not {type(parameters).__name__}."
            )
        self.parameters = parameters
        self.degree = checks.whole_number("degree", degree, 0, MOST_DEGREE)
        count = chaos_size(parameters.size, self.degree)
        if count * (parameters.size + 16) > _MOST_INDICES:
            raise InputError(
                f"A chaos of degree {degree} in {parameters.size} parameters has {count:,} "
                f"polynomials, too many to hold. {_ALTERNATIVES}"
            )
        self._axes = axes_of(parameters._laws, self.degree)
        self._separate = coefficients.Separator(parameters, self._axes)
        self.indices = total_degree([axis.size for axis in self._axes], self.degree)
        self.size, self._degrees = len(self.indices), self.indices.sum(axis=1)
        # A multi-index is known by a hash that is linear in it.
        self._strides = np.random.default_rng(0).integers(2**62, size=parameters.size)
        self._keys = self.indices @ self._strides
        self._matrices: dict[Expr, sparse.csr_array] = {}
        self._vectors: dict[Expr, np.ndarray] = {}

    def __repr__(self) -> str:
        return f"Chaos(degree {self.degree}, {self.size} polynomials of {self.parameters.names})"

    def __call__(self, mu: Any, *, extrapolate: bool = False) -> np.ndarray:
        """The polynomials at a point or a batch, along the last axis."""
        points, single = self.parameters._points(mu, extrapolate)
        values = self._values(points, range(self.parameters.size), self.indices)
        return values[0] if single else values

    def project(self, function: Callable[[dict[str, np.ndarray]], Any]) -> np.ndarray:
        """The coefficients of a function that takes a batch, as {name: values}.

        They come from a Gauss rule, or a sparse grid if there are many parameters.
        """
        points, weights = self._rule(range(self.parameters.size))
        values = np.asarray(function(self.parameters._by_name(points)))
        if values.shape != (len(points),) or not np.isfinite(values).all():
            raise InputError("`function` must give one finite number for each point of a batch.")
        return self._integrals(points, weights[-1] * values)

    def _project_sparingly(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """For a costly function of an array of points. It is exact for those of the chaos."""
        rules = [axis.polynomials.gauss_rule(axis.size) for axis in self._axes]
        if 0 < len(rules) < 32 and math.prod(axis.size for axis in self._axes) < 8 * self.size:
            germs, weights = tensor_rule(rules)
        else:
            germs, (_, weights), _ = smolyak(self._germs(range(len(rules))), self.degree)
        points = self._to_parameters(range(len(rules)), germs)
        values = function(points)
        # A sparse grid's weights magnify round-off, so a large mean is kept out of the sums.
        return self._integrals(points, weights * (values - values[0])) + values[0] * self._one

    def _integrals(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        columns, parts = range(self.parameters.size), chunks(len(points), self.size)
        return np.sum(
            [weights[p] @ self._values(points[p], columns, self.indices) for p in parts], axis=0
        )

    @cached_property
    def triple_products(self) -> sparse.coo_array:
        """The sparse tensor of E[ψ_i ψ_j ψ_k]."""
        keys, sums, values = np.zeros((1, 3), np.int64), np.zeros((1, 3), int), np.ones(1)
        for axis, stride in zip(self._axes, self._strides, strict=True):
            table = axis.triple_products()
            triples = np.argwhere(table)
            rows = [np.flatnonzero((sums + each <= self.degree).all(axis=1)) for each in triples]
            if sum(map(len, rows)) > _MOST_INDICES // 8:
                raise InputError(f"{self} has too many triple products to hold. Lower the degree.")
            parent, own = np.concatenate(rows), np.repeat(triples, list(map(len, rows)), axis=0)
            keys, sums = keys[parent] + stride * own, sums[parent] + own
            values = values[parent] * table[tuple(own.T)]
        order = np.argsort(self._keys)
        places = order[np.searchsorted(self._keys, keys, sorter=order)]
        return sparse.coo_array((values, tuple(places.T)), shape=(self.size,) * 3)

    def product(self, a: Any, b: Any) -> np.ndarray:
        """The Galerkin product: a b, less its part of higher degree."""
        return self._multiplier(self._variable(a)) @ self._variable(b)

    def inverse(self, a: Any) -> np.ndarray:
        """The b whose Galerkin product with a is 1. Warns if a real a changes sign."""
        matrix = self._multiplier(self._variable(a)).toarray()
        spectrum = linalg.eigvalsh(matrix) if np.isrealobj(matrix) else linalg.svdvals(matrix)
        if not abs(spectrum).min() > 1e-14 * abs(spectrum).max():
            raise SolveError("The variable has no inverse in this chaos, since it reaches zero.")
        if spectrum.min() < 0 < spectrum.max():
            warnings.warn(
                "The variable changes sign within the reach of this chaos, so that its inverse "
                "does not converge. Lower the degree, or use a law that stays away from zero.",
                AccuracyWarning,
                stacklevel=2,
            )
        return linalg.solve(matrix, self._one)

    def sqrt(self, a: Any) -> np.ndarray:
        """The positive b whose Galerkin product with itself is a, by Newton's method."""
        a = self._variable(a)
        root = self._of_positive(np.sqrt, a)
        for _ in range(50):
            matrix = self._multiplier(root).toarray()
            step = linalg.solve(2 * matrix, a - matrix @ root)
            root += step
            if linalg.norm(step) <= 1e-10 * linalg.norm(root):
                return root
        raise SolveError("Newton's method found no square root in this chaos. Lower the degree.")

    def exp(self, a: Any) -> np.ndarray:
        """The end g(1) of the path g' = a g from g(0) = 1, with Galerkin products."""
        return expm_multiply(self._multiplier(self._variable(a)), self._one)

    def log(self, a: Any) -> np.ndarray:
        """The integral of dy / y along the line from 1 to a positive a, with Galerkin quotients."""
        return self._of_positive(np.log, self._variable(a))

    def _of_positive(self, function: np.ufunc, a: np.ndarray) -> np.ndarray:
        """f(M) 1, where M multiplies by a. Along a line, the path integral of f' comes to this."""
        spectrum, vectors = linalg.eigh(self._multiplier(a.real).toarray())
        if a.imag.any() or spectrum[0] <= 0:
            raise InputError(
                f"{function.__name__} needs a real variable that is positive within the reach of "
                "this chaos. Lower the degree, or use a law that stays positive."
            )
        return vectors @ (function(spectrum) * vectors[0])

    @property
    def _one(self) -> np.ndarray:
        return np.eye(1, self.size)[0]

    def _variable(self, a: Any) -> np.ndarray:
        a = np.asarray(a)
        if a.shape != (self.size,) or a.dtype.kind not in "iufc" or not np.isfinite(a).all():
            raise InputError(f"A variable of this chaos is an array of {self.size} finite numbers.")
        return a + 0.0

    def _multiplier(self, a: np.ndarray) -> sparse.csr_array:
        """The matrix E[a ψ_j ψ_k] of the Galerkin product with a."""
        i, j, k = self.triple_products.coords
        return sparse.csr_array((self.triple_products.data * a[i], (j, k)), (self.size,) * 2)

    def _matrix(self, expr: Expr) -> sparse.csr_array:
        """The Galerkin matrix E[θ ψ_j ψ_k] of a real coefficient."""
        if expr not in self._matrices:
            try:
                matrix = self._separated_matrix(self._separate(expr))
            except coefficients.Entangled:
                matrix = self._integrated_matrix(expr)
            matrix.eliminate_zeros()
            self._matrices[expr] = matrix
        return self._matrices[expr]

    def _vector(self, expr: Expr) -> np.ndarray:
        """The coefficients E[θ ψ_k]."""
        if expr not in self._vectors:
            try:
                terms = map(self._product_vector, self._separate(expr))
                self._vectors[expr] = sum(terms, np.zeros(self.size))
            except coefficients.Entangled:
                self._vectors[expr] = self._matrix(expr) @ self._one
        return self._vectors[expr]

    def _product_vector(self, term: coefficients.Product) -> np.ndarray:
        vector = term.weight * (self.indices[:, list(term.factors)].sum(axis=1) == self._degrees)
        for i, values in term.factors.items():
            vector = vector * self._axes[i].matrix(values)[0, self.indices[:, i]]
        return vector

    def _coupled(self, columns: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """The pairs of polynomials that differ in these components at most."""
        columns = list(columns)
        rest = self._keys - self.indices[:, columns] @ self._strides[columns]
        group = np.unique(rest, return_inverse=True)[1]
        if (pairs := int(np.sum(np.bincount(group) ** 2))) > _MOST_INDICES // 2:
            raise InputError(
                f"A coefficient of {len(columns)} parameters couples {pairs:,} pairs of the "
                f"{self.size:,} polynomials, too many to hold. {_ALTERNATIVES}"
            )
        member = sparse.csr_array((np.ones(self.size), (np.arange(self.size), group)))
        return (member @ member.T).nonzero()

    def _separated_matrix(self, terms: Sequence[coefficients.Product]) -> sparse.csr_array:
        matrix = sparse.csr_array((self.size,) * 2)
        for columns in dict.fromkeys(tuple(sorted(term.factors)) for term in terms):
            j, k = self._coupled(columns)
            entries = np.zeros(len(j))
            for weight, factors in (t for t in terms if tuple(sorted(t.factors)) == columns):
                entries += weight * math.prod(
                    self._axes[i].matrix(g)[self.indices[j, i], self.indices[k, i]]
                    for i, g in factors.items()
                )
            matrix += sparse.csr_array((entries, (j, k)), matrix.shape)
        return matrix

    def _integrated_matrix(self, expr: Expr) -> sparse.csr_array:
        """By a rule in the coefficient's own parameters, and checked against a coarser one."""
        columns = coefficients.columns_of(expr, self.parameters)
        j, k = self._coupled(columns)
        indices, place = np.unique(self.indices[:, columns], axis=0, return_inverse=True)
        points, weights = self._rule(columns)
        weights = weights * coefficients.values_of(expr, self.parameters, columns, points)
        if not np.isfinite(weights).all():
            raise coefficients.not_finite(expr)
        both = np.zeros((2, len(indices), len(indices)))
        for part in chunks(len(points), len(indices)):
            values = self._values(points[part], columns, indices)
            both += (values.T * weights[:, None, part]) @ values
        change = linalg.norm(both[1, 0] - both[0, 0]) / (linalg.norm(both[1, 0]) or 1)
        if change > 100 * coefficients.ROUGH:
            coefficients.warn_of_rough(expr, change)
        entries = (both[1] + both[1].T)[place[j], place[k]] / 2
        return sparse.csr_array((entries, (j, k)), (self.size,) * 2)

    def _rule(self, columns: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """Points in some components, and the weights of a coarse and a fine rule on them."""
        axes = [self._axes[i] for i in columns]
        if 0 < len(axes) < 3 and math.prod(len(axis.nodes) for axis in axes) < 2**16:
            points, weights = tensor_rule([(axis.nodes, axis.weights) for axis in axes])
            return points, np.array([weights] * 2)
        germs, weights, _ = smolyak(self._germs(columns), self.degree + 2)
        return self._to_parameters(columns, germs), weights

    def _germs(self, columns: Sequence[int]) -> ParameterSpace:
        laws = tuple(self._axes[i].germ for i in columns)
        return ParameterSpace([Spec("germ", (len(laws),), laws)])

    def _to_parameters(self, columns: Sequence[int], germs: np.ndarray) -> np.ndarray:
        values = [self._axes[i].to_parameter(z) for i, z in zip(columns, germs.T, strict=True)]
        return np.reshape(values, germs.T.shape).T

    def _values(
        self, points: np.ndarray, columns: Sequence[int], indices: np.ndarray
    ) -> np.ndarray:
        values = np.ones((indices.shape[0], len(points)))
        for i, x, degrees in zip(columns, points.T, indices.T, strict=True):
            active = np.flatnonzero(degrees)
            values[active] *= self._axes[i](x).T[degrees[active]]
        return values.T

    def _mean(self, c: np.ndarray) -> np.ndarray:
        return c[:, 0]

    def _deviations(self, c: np.ndarray) -> np.ndarray:
        return c[:, 1:]

    def _partial_variances(self, c: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        active = self.indices > 0
        return (c**2 * (active.sum(axis=1) == 1)) @ active, c**2 @ active

    def _evaluate(self, c: np.ndarray, points: np.ndarray) -> np.ndarray:
        parts = chunks(len(points), self.size)
        columns = range(self.parameters.size)
        return np.hstack([c @ self._values(points[p], columns, self.indices).T for p in parts])


def tensor_rule(rules: Sequence[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = zip(*rules, strict=True)
    grid = np.stack(np.meshgrid(*nodes, indexing="ij"), axis=-1)
    return grid.reshape(-1, len(rules)), np.ravel(math.prod(np.ix_(*weights)))


def chunks(count: int, width: int) -> list[slice]:
    """Slices of rows that each take a bounded amount of memory. There is at least one."""
    step = max(_CHUNK // max(width, 1), 1)
    return [slice(start, start + step) for start in range(0, max(count, 1), step)]
