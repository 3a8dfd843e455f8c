"""Coefficients written as sums of products of functions of one parameter each."""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rbfenicsx.errors import AccuracyWarning, ParameterError
from rbfenicsx.parameters.coefficients import Coefficients
from rbfenicsx.parameters.expressions import Expr, fold
from rbfenicsx.parameters.space import ParameterSpace
from rbfenicsx.spectral.axis import Axis

_MOST_TERMS = 500
_LARGEST_GRID = 1_000_000
# The relative error of integration at which a coefficient counts as unresolved.
ROUGH = 1e-4


class Product(NamedTuple):
    """weight × Π g_i(μ_i), with each g_i given at the nodes of its axis."""

    weight: float
    factors: dict[int, np.ndarray]

    def times(self, other: "Product") -> "Product":
        factors = dict(self.factors)
        for column, values in other.factors.items():
            factors[column] = factors.get(column, 1) * values
        return Product(self.weight * other.weight, factors)


class Entangled(Exception):
    """The coefficient has no short separated form."""


def columns_of(expr: Expr, parameters: ParameterSpace) -> list[int]:
    """The components on which an expression depends."""
    found = {node.data for node in fold([expr], lambda *_: None) if node.op == "parameter"}
    return [i for i, column in enumerate(parameters._columns) if column in found]


def values_of(
    expr: Expr, parameters: ParameterSpace, columns: Sequence[int], points: np.ndarray
) -> np.ndarray:
    """An expression at points that hold only those components."""
    return Coefficients([expr], [parameters._columns[i] for i in columns])(points)[:, 0].real


def not_finite(expr: Expr) -> ParameterError:
    return ParameterError(
        f"The coefficient {expr} is NaN or infinite for values that its parameters' laws allow. "
        "Use a law that keeps it defined, such as scipy.stats.lognorm or truncnorm."
    )


def warn_of_rough(expr: Expr, error: float) -> None:
    warnings.warn(
        f"The coefficient {expr} is integrated only to about {error:.0e}: it is not smooth in its "
        "parameters, or has no variance. Use pgd(..., space='adaptive'), or Monte Carlo sampling.",
        AccuracyWarning,
        stacklevel=2,
    )


class Separator:
    """Separates real coefficients: exactly where their form shows how, else by SVD on a grid."""

    def __init__(self, parameters: ParameterSpace, axes: Sequence[Axis]) -> None:
        self._parameters, self._axes = parameters, axes

    def __call__(self, expr: Expr) -> list[Product]:
        """The terms. Raises Entangled if there would be too many."""
        terms = self._terms(expr)
        norms = [self._norms(term) for term in terms]
        size, rough = np.sum(norms, axis=0) if terms else (0, 0)
        if not np.isfinite(size):
            raise not_finite(expr)
        if rough > ROUGH * size:
            warn_of_rough(expr, rough / size)
        return terms

    def _norms(self, term: Product) -> tuple[float, float]:
        """The norm of a term, and that of its part that the rules barely resolve."""
        size, rough = abs(term.weight), 0.0
        for column, values in term.factors.items():
            norm = float(np.linalg.norm(np.sqrt(self._axes[column].weights) * values))
            size, rough = size * norm, rough + self._axes[column].unresolved(values) / (norm or 1)
        return size, size * rough

    def _terms(self, expr: Expr) -> list[Product]:
        columns = columns_of(expr, self._parameters)
        terms = self._by_form(expr) if len(columns) > 1 else None
        terms = self._on_grid(expr, columns) if terms is None else terms
        if len(terms) > _MOST_TERMS:
            raise Entangled
        return terms

    def _by_form(self, expr: Expr) -> list[Product] | None:
        if expr.op == "sum":
            pairs = zip(expr.data, expr.args, strict=True)
            return [
                Product(float(w) * t.weight, t.factors) for w, a in pairs for t in self._terms(a)
            ]
        if expr.op == "product":
            terms = [Product(1.0, {})]
            for base, exponent in zip(expr.args, expr.data, strict=True):
                power = base**exponent
                if len(columns := columns_of(base, self._parameters)) < 2 or exponent < 0:
                    parts, exponent = self._on_grid(power, columns), 1
                else:
                    parts = self._terms(base)
                if len(terms) * len(parts) ** min(exponent, 64) > _MOST_TERMS:
                    return None
                for _ in range(exponent):
                    terms = [left.times(right) for left in terms for right in parts]
            return terms
        if expr.op == "exp":
            parts = self._terms(expr.args[0])
            if all(len(part.factors) < 2 for part in parts):
                return [self._exponential(parts)]
        return None

    def _exponential(self, parts: list[Product]) -> Product:
        """The exponential of a sum of functions of one parameter each."""
        shift, result = 0.0, Product(1.0, {})
        for weight, factors in parts:
            shift += weight * (not factors)
            for column, values in factors.items():
                mean = self._axes[column].weights @ values
                shift += weight * mean
                result = result.times(Product(1.0, {column: np.exp(weight * (values - mean))}))
        return Product(float(np.exp(shift)), result.factors)

    def _on_grid(self, expr: Expr, columns: list[int]) -> list[Product]:
        axes = [self._axes[i] for i in columns]
        if not axes:
            return [Product(values_of(expr, self._parameters, [], np.empty((1, 0)))[0], {})]
        if len(axes) > 1 and math.prod(len(axis.nodes) for axis in axes) > _LARGEST_GRID:
            raise Entangled
        grid = np.stack(np.meshgrid(*(axis.nodes for axis in axes), indexing="ij"), axis=-1)
        values = values_of(expr, self._parameters, columns, grid.reshape(-1, len(axes)))
        values = values.reshape(grid.shape[:-1])
        influence = math.prod(np.ix_(*(axis.influence for axis in axes)))
        # The rule of a normal law reaches far into tails that no sample would ever visit.
        undefined = ~np.isfinite(values)
        if np.sum(influence * undefined) > 1e-9:
            raise not_finite(expr)
        values[undefined] = 0
        if len(axes) == 1:
            return [Product(1.0, {columns[0]: values})]
        weighted = values * np.sqrt(influence)
        return self._singular_terms(weighted, columns, 1e-13 * float(np.linalg.norm(weighted)))

    def _singular_terms(self, tensor: np.ndarray, columns: list[int], drop: float) -> list[Product]:
        """Peel off one axis after another, from a tensor scaled by the roots of the influences."""
        roots = np.sqrt(self._axes[columns[0]].influence)
        if len(columns) == 1:
            return [Product(1.0, {columns[0]: tensor / roots})]
        left, sizes, right = np.linalg.svd(tensor.reshape(len(tensor), -1), full_matrices=False)
        return [
            Product(1.0, {columns[0]: left[:, k] / roots, **rest.factors})
            for k in np.flatnonzero(sizes > drop)
            for rest in self._singular_terms(
                sizes[k] * right[k].reshape(tensor.shape[1:]), columns[1:], drop
            )
        ]
