"""Full separation: the λ_i as sums of products of one polynomial in each parameter.

A *series* is Σ_r vectors[:, r] Π_d f_(d, r)(μ_d), where the real factors[d, r] hold the
coefficients of f_(d, r). The tensor of all (degree + 1)^d coefficients is never formed: a series
is improved by alternating directions, one small problem in one parameter after another.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rbfenicsx.errors import InputError
from rbfenicsx.parameters.expressions import Expr
from rbfenicsx.parameters.space import ParameterSpace
from rbfenicsx.spectral import products
from rbfenicsx.spectral.axis import axes_of
from rbfenicsx.spectral.coefficients import Entangled, Separator
from rbfenicsx.spectral.expansion import Accuracy
from rbfenicsx.spectral.kronecker import add_up, dense_solve, reduced_solve
from rbfenicsx.spectral.outputs import Frame
from rbfenicsx.spectral.spaces import Output, Reduced, Space, padded
from rbfenicsx.truth.matrices import SCALAR

_MOST_PRODUCTS = 400
_SWEEPS_OF_ONE, _SWEEPS_OF_ALL = 4, 3
# Products may be nearly dependent, so each step is held back by this much.
_DAMPING = 1e-10
# Norms come from Gram matrices, which lose half the digits.
_FLOOR = 1e-7


class Series(NamedTuple):
    vectors: np.ndarray
    factors: np.ndarray


def joined(*parts: Series) -> Series:
    vectors, factors = zip(*parts, strict=True)
    return Series(np.hstack(vectors), np.concatenate(factors, axis=1))


class Terms(NamedTuple):
    """Coefficients as sums of products.

    Attributes:
        weights: Of each product in each coefficient.
        matrices: For each direction, E[g p_i p_j] by the number of each product that has a g there.
    """

    weights: np.ndarray
    matrices: list[dict[int, np.ndarray]]

    def applied(self, factors: np.ndarray) -> np.ndarray:
        """Each product times each of the given ones, which run fastest."""
        result = np.repeat(factors[:, None], self.weights.shape[1], axis=1)
        for d, matrices in enumerate(self.matrices):
            for t, matrix in matrices.items():
                result[d, t] = factors[d] @ matrix
        return result.reshape(len(factors), math.prod(result.shape[1:3]), factors.shape[2])

    def grams(self, direction: int, own: np.ndarray) -> np.ndarray:
        """E[g f fᵀ] for each product's g in one direction."""
        grams = np.repeat((own @ own.T)[None], self.weights.shape[1], axis=0)
        for t, matrix in self.matrices[direction].items():
            grams[t] = own @ matrix @ own.T
        return _divisible(grams)


def _divisible(values: np.ndarray) -> np.ndarray:
    """With no zeros, so that one direction can be divided out of a product over all."""
    values[abs(values) < 1e-30] = 1e-30
    return values


class Separated(Space):
    """The state is the series of the λ_i."""

    def __init__(self, parameters: ParameterSpace, degree: int, *problem: Any) -> None:
        super().__init__(*problem)
        self._parameters, self._axes = parameters, axes_of(parameters._laws, degree)
        self.size = math.prod(axis.size for axis in self._axes)
        self._separate = Separator(parameters, self._axes)
        self._one = np.tile(np.eye(1, degree + 1), (parameters.size, 1, 1))
        self._terms, load = self._terms_of(self.operator), self._terms_of(self.load)
        self._load = Series(load.weights, load.applied(self._one))
        self._means = self._terms.weights @ self._terms.applied(self._one)[:, :, 0].prod(axis=0)
        self.state = Series(np.zeros((0, 0), SCALAR), self._one[:, :0])
        self._rng = np.random.default_rng(0)

    def _terms_of(self, expressions: Sequence[Expr]) -> Terms:
        found = []
        for q, expr in enumerate(expressions):
            try:
                found += [(q, product) for product in self._separate(expr)]
            except Entangled:
                raise InputError(
                    f"The coefficient {expr} is no short sum of products of functions of one "
                    "parameter each, as full separation needs. Use space='total'."
                ) from None
        terms = Terms(np.zeros((len(expressions), len(found))), [{} for _ in self._axes])
        for t, (q, (weight, factors)) in enumerate(found):
            terms.weights[q, t] = weight
            for d, values in factors.items():
                # A discrete law may have fewer polynomials. The spare ones stay out of everything.
                axis = self._axes[d]
                matrix = np.eye(self._one.shape[2]) * (axis.weights @ values)
                matrix[: axis.size, : axis.size] = axis.matrix(values)
                terms.matrices[d][t] = matrix
        return terms

    def guess(self, rng: np.random.Generator) -> Series:
        # Near the constant, since in many directions a random product is orthogonal to everything.
        noise = rng.standard_normal(self._one.shape) * 0.5 ** np.arange(self._one.shape[2])
        factors = self._one + noise * min(1, 2 / math.sqrt(len(noise)))
        for own, axis in zip(factors, self._axes, strict=True):
            own[:, axis.size :] = 0
        return Series(np.ones((1, 1), SCALAR), factors / np.linalg.norm(factors, axis=2)[..., None])

    def _residual(self, on_loads: np.ndarray, on_products: np.ndarray, series: Series) -> Series:
        """Σ_k φ_k on_loads[k] + Σ_q θ_q on_products[q] × series."""
        images = np.tensordot(self._terms.weights, on_products, (0, 0)) @ series.vectors
        return joined(
            Series(on_loads.T @ self._load.vectors, self._load.factors),
            Series(np.hstack(images), self._terms.applied(series.factors)),
        )

    def moments(self, function: Series) -> tuple[np.ndarray, np.ndarray]:
        (value,), unit = function.vectors[0], function.factors
        terms, phase = self._terms, np.conj(value) / abs(value) if value else 1

        def tested(factors: np.ndarray) -> np.ndarray:
            return products.inner_products(factors, unit)[:, 0]

        mixed = tested(terms.applied(self.state.factors)).reshape(terms.weights.shape[1], -1)
        on_loads = self._load.vectors @ tested(self._load.factors)
        weights = np.append(on_loads, terms.weights @ mixed @ self.state.vectors.T)
        return terms.weights @ tested(terms.applied(unit)), phase * weights

    def solve(self, diagonal: np.ndarray, weights: np.ndarray, start: Series) -> Series:
        on_loads, on_products = np.split(weights, [len(self.load)])
        on_products = on_products.reshape(len(diagonal), 1, len(self.state.vectors))
        load = self._residual(on_loads[:, None], on_products, self.state)
        return self._alternate(diagonal[:, None, None], load, start, _SWEEPS_OF_ONE, 0)

    def add(self, coordinates: np.ndarray, function: Series) -> None:
        old = Series(padded(self.state.vectors, len(coordinates)), self.state.factors)
        self.state = joined(old, Series(coordinates[:, None] * function.vectors, function.factors))

    def update(self, matrices: np.ndarray, loads: np.ndarray, rtol: float, scale: float) -> None:
        """Improve all products together, and add more one by one, until the residual fits."""
        load = Series(loads.T @ self._load.vectors, self._load.factors)
        series = Series(padded(self.state.vectors, loads.shape[1]), self.state.factors)
        while True:
            if count := series.vectors.shape[1]:
                series = self._alternate(matrices, load, series, _SWEEPS_OF_ALL, rtol / 10)
            residual = self._residual(loads, -matrices, series)
            if products.norm(*residual) <= max(rtol, _FLOOR) * scale:
                break
            if count >= _MOST_PRODUCTS:
                self.exhausted = f"{count} products do not suffice. Raise rtol, or use rb.uq.mvr."
                break
            for _ in range(min(max(count // 5, 2), _MOST_PRODUCTS - count)):
                start = Series(np.zeros((len(series.vectors), 1)), self.guess(self._rng).factors)
                new = self._alternate(matrices, residual, start, _SWEEPS_OF_ONE, 0)
                series = joined(series, new)
                residual = joined(residual, self._residual(0 * loads, -matrices, new))
        self.state = series

    def _alternate(
        self, matrices: np.ndarray, load: Series, start: Series, sweeps: int, rtol: float
    ) -> Series:
        """Solve Σ_q θ_q matrices[q] x = load for the vectors, then each direction, in turn."""
        terms, (vectors, factors) = self._terms, (start.vectors, start.factors.copy())
        each = np.tensordot(terms.weights, matrices, (0, 0))
        grams: Any = math.prod(terms.grams(d, own) for d, own in enumerate(factors))
        overlaps = _divisible(load.factors @ factors.mT).prod(axis=0)
        for sweep in range(sweeps + 1):
            vectors = self._vectors(
                matrices, grams, load.vectors @ overlaps, vectors, factors, rtol
            )
            if sweep == sweeps or not vectors.any():
                break
            units = vectors / np.maximum(np.linalg.norm(vectors, axis=0), 1e-300)
            sizes = np.linalg.norm(vectors, axis=0)
            if len(units) == units.shape[1] == 1:
                # Testing with the image keeps the problems definite where the real part is not.
                tests = units * np.sign(np.tensordot(self._means, matrices, 1))
            else:
                tests = units
            couplings, sources = (
                (tests.conj().T @ each @ units).real,
                (load.vectors.T @ tests.conj()).real,
            )
            for d, own in enumerate(factors):
                grams /= terms.grams(d, own)
                overlaps /= _divisible(load.factors[d] @ own.T)
                right = (sources * overlaps).T @ load.factors[d]
                new = _direction(couplings * grams, terms.matrices[d], right, sizes[:, None] * own)
                sizes = np.linalg.norm(new, axis=1)
                own[sizes > 0] = new[sizes > 0] / sizes[sizes > 0, None]
                grams *= terms.grams(d, own)
                overlaps *= _divisible(load.factors[d] @ own.T)
            vectors = units * sizes
        return Series(vectors, factors)

    def _vectors(
        self,
        matrices: np.ndarray,
        grams: np.ndarray,
        load: np.ndarray,
        vectors: np.ndarray,
        factors: np.ndarray,
        rtol: float,
    ) -> np.ndarray:
        """The Galerkin solution on the span of the products, found in an orthonormal set."""
        grams = np.tensordot(self._terms.weights, grams, 1)
        if factors.shape[1] == 1:
            return dense_solve(np.tensordot(grams[:, 0, 0], matrices, 1), load)
        squares, rotation = np.linalg.eigh(products.inner_products(factors, factors))
        kept = squares > _DAMPING * squares[-1]
        roots, rotation = np.sqrt(squares[kept]), rotation[:, kept]
        white = rotation / roots
        found = reduced_solve(
            matrices,
            white.T @ grams @ white,
            self._means,
            load @ white,
            vectors @ rotation * roots,
            hermitian=self.hermitian,
            rtol=rtol,
        )
        return found @ white.T

    def frame(self, expressions: Sequence[Expr], factors: Sequence[Expr]) -> Frame:
        groups = [list(dict.fromkeys(each)) for each in (expressions, factors)]
        alone, times = map(self._terms_of, groups)
        parts = alone.applied(self._one), times.applied(self.state.factors)
        basis = products.Products(self._parameters, self._axes, np.concatenate(parts, axis=1))
        before, after = (part.shape[1] for part in parts)
        vectors = self.state.vectors

        def project(expr: Expr) -> np.ndarray:
            return np.pad(alone.weights[groups[0].index(expr)], (0, after))

        def product(expr: Expr, weights: np.ndarray) -> np.ndarray:
            rows = [w * (weights @ vectors) for w in times.weights[groups[1].index(expr)]]
            return np.hstack([np.zeros((len(weights), before)), *rows])

        return Frame(basis, project, product)

    def accuracy(self, frame: Frame, output: Output, reduced: Reduced, distance: float) -> Accuracy:
        basis = frame.basis
        if self._one.shape[2] == 1 or not isinstance(basis, products.Products):
            return Accuracy()
        return Accuracy(distance + basis.highest(output.row(frame)))


def _direction(
    couplings: np.ndarray, matrices: dict[int, np.ndarray], right: np.ndarray, start: np.ndarray
) -> np.ndarray:
    """Improve the F of Σ_t couplings[t] F matrices[t] = right, where a missing matrix is I.

    In the eigenvectors of the matrices, the columns of F decouple if those commute, as they do
    when the parameter is in one coefficient only. Otherwise this is one Gauss-Seidel sweep.
    """
    count, size = start.shape
    plain = np.delete(couplings, list(matrices), axis=0).sum(axis=0)
    pairs = [(plain, np.eye(size)), *((couplings[t], matrix) for t, matrix in matrices.items())]
    if count == 1:
        return dense_solve(add_up(h[0, 0] * matrix for h, matrix in pairs), right[0])[None]
    rotation = np.linalg.eigh(sum(np.trace(h) * matrix for h, matrix in pairs))[1]
    pairs = [(h, rotation.T @ matrix @ rotation) for h, matrix in pairs]
    result, right = start @ rotation, right @ rotation
    for k in range(size):
        block = add_up(h * matrix[k, k] for h, matrix in pairs)
        block[np.diag_indices(count)] += _DAMPING * abs(block.diagonal()).max()
        residual = right[:, k] - sum(h @ (result @ matrix[:, k]) for h, matrix in pairs)
        result[:, k] += dense_solve(block, residual)
    return result @ rotation.T
