"""Piecewise polynomials on the leaves of a dyadic tree, for a rough dependence on the parameters.

The tree cuts the unit cube of the parameters' quantiles. Its leaves alone are kept, since no box is
ever merged again. A function is held by its values at the Gauss points of each box, and that rule
also takes the expectations, so the Galerkin problem falls apart into one small system a point.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from rbfenicsx.errors import InputError
from rbfenicsx.parameters.expressions import Expr
from rbfenicsx.parameters.laws import Law
from rbfenicsx.parameters.orthogonal import recurrence
from rbfenicsx.parameters.space import ParameterSpace
from rbfenicsx.parameters.table import CoefficientTable
from rbfenicsx.spectral.axis import is_discrete
from rbfenicsx.spectral.basis import StochasticBasis
from rbfenicsx.spectral.chaos import chunks, tensor_rule
from rbfenicsx.spectral.kronecker import dense_solve
from rbfenicsx.spectral.outputs import Frame
from rbfenicsx.spectral.spaces import Space, padded
from rbfenicsx.truth.matrices import SCALAR

_MOST_POINTS, _MOST_POINTS_A_BOX = 300_000, 8_000
_NARROWEST = 2.0**-40


@cache
def gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The rule on [0, 1]."""
    return special.roots_sh_legendre(count)


def lagrange(count: int, x: np.ndarray) -> np.ndarray:
    """The Lagrange polynomials of that rule at x, along a new last axis."""
    legendre, (nodes, weights) = recurrence(Law(0, 1), count), gauss(count)
    return legendre(x) @ (legendre(nodes).T * weights)


def resampled(values: np.ndarray, count: int, counts: Sequence[int]) -> np.ndarray:
    """From the Gauss points of a box, on the last axis, to those of rules of other sizes."""
    result = values.reshape(-1, *[count] * len(counts))
    for new in counts:
        result = np.tensordot(result, lagrange(count, gauss(new)[0]), (1, 1))
    return result.reshape(*values.shape[:-1], math.prod(counts))


class Boxes(NamedTuple):
    """One row for each box."""

    low: np.ndarray
    width: np.ndarray

    def rule(self, counts: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """The points of a Gauss rule on every box, and its weights with one row a box."""
        unit, weights = tensor_rule([gauss(count) for count in counts])
        points = (self.low[:, None] + self.width[:, None] * unit).reshape(-1, len(counts))
        return points, np.outer(self.width.prod(axis=1), weights)

    def halves(self, chosen: np.ndarray, directions: np.ndarray) -> "Boxes":
        step = self.width[chosen] / 2 * np.eye(self.low.shape[1])[directions]
        low, width = self.low[chosen], self.width[chosen] - step
        return Boxes(np.vstack([low, low + step]), np.vstack([width, width]))


class Piecewise(StochasticBasis):
    """The Lagrange polynomials of `count` Gauss points along each side of each box."""

    def __init__(self, parameters: ParameterSpace, boxes: Boxes, count: int) -> None:
        self.parameters, self.boxes, self._count = parameters, boxes, count
        self._weights = boxes.rule([count] * parameters.size)[1].ravel()
        self.size = len(self._weights)

    def _mean(self, c: np.ndarray) -> np.ndarray:
        return c @ self._weights

    def _deviations(self, c: np.ndarray) -> np.ndarray:
        return (c - self._mean(c)[:, None]) * np.sqrt(self._weights)

    def _evaluate(self, c: np.ndarray, points: np.ndarray) -> np.ndarray:
        laws, (low, width) = self.parameters._laws, self.boxes
        unit = np.column_stack([_level(law, x) for law, x in zip(laws, points.T, strict=True)])
        c, values = c.reshape(len(c), len(low), self.size // len(low)), []
        for part in chunks(len(unit), max(low.size, c[:, 0].size)):
            # A point beyond the support takes the polynomial of the nearest box.
            offsets = unit[part, None].clip(0, np.nextafter(1, 0)) - low
            box = ((offsets >= 0) & (offsets < width)).all(axis=2).argmax(axis=1)
            shapes = np.ones((len(box), 1))
            for x in ((unit[part] - low[box]) / width[box]).T:
                shapes = shapes[:, :, None] * lagrange(self._count, x)[:, None]
                shapes = shapes.reshape(len(box), math.prod(shapes.shape[1:]))
            values.append(np.vecdot(shapes, c[:, box]))
        return np.hstack(values)

    def _partial_variances(self, c: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        centred, alone = c - self._mean(c), np.eye(self.parameters.size, dtype=bool)
        first = np.array([self._conditional_square(centred, kept) for kept in alone])
        others = np.array([self._conditional_square(centred, ~kept) for kept in alone])
        return first, np.maximum(self._variance(c[None]) - others, 0)

    def _conditional_square(self, c: np.ndarray, kept: np.ndarray) -> float:
        """E[E[s | the kept components]²], from the pairs of boxes whose shadows overlap."""
        (nodes, weights), (low, width) = gauss(self._count), self.boxes
        values = c.reshape(len(low), *[self._count] * len(kept))
        for axis in np.flatnonzero(~kept)[::-1]:
            values = np.tensordot(values, weights, (axis + 1, 0))
        values = (values.T * width[:, ~kept].prod(axis=1)).T
        # Boxes with one shadow merge into one.
        shadows, group = np.unique(
            np.hstack([low, width])[:, np.tile(kept, 2)], return_inverse=True, axis=0
        )
        merged = np.zeros((len(shadows), *values.shape[1:]))
        np.add.at(merged, group, values)
        low, width = np.split(shadows, 2, axis=1)
        square = 0.0
        for a in range(len(low)):
            starts = np.maximum(low[a], low)
            sides = np.minimum(low[a] + width[a], low + width) - starts
            b = np.flatnonzero((sides > 0).all(axis=1))
            theirs = merged[b]
            for d in range(low.shape[1]):
                x = starts[b, d, None] + sides[b, d, None] * nodes
                left = lagrange(self._count, (x - low[a, d]) / width[a, d])
                right = lagrange(self._count, (x - low[b, d, None]) / width[b, d, None])
                overlap = np.einsum("b,g,bgi,bgj->bij", sides[b, d], weights, left, right)
                theirs = np.einsum("bij,bj...->b...i", overlap, theirs)
            square += float(np.sum(merged[a] * theirs))
        return square


def _level(law: Law, x: np.ndarray) -> np.ndarray:
    return (x - law.low) / (law.high - law.low) if law.frozen is None else law.frozen.cdf(x)


class Dyadic(Space):
    """The state is the boxes, and the values of the λ_i by box and point."""

    def __init__(self, parameters: ParameterSpace, degree: int, *problem: Any) -> None:
        super().__init__(*problem)
        self._parameters, self._count, dimension = parameters, degree + 1, parameters.size
        if any(map(is_discrete, parameters._laws)):
            raise InputError("The adaptive space needs continuous laws. Use space='total'.")
        if (degree + 2) ** dimension > _MOST_POINTS_A_BOX:
            raise InputError(
                f"The adaptive space of degree {degree} in {dimension} parameters needs "
                f"{(degree + 2) ** dimension:,} points in each box. Lower the degree, or use "
                "space='total', space='separated' or rb.uq.mvr."
            )
        self._counts = [self._count] * dimension
        self._table = CoefficientTable.of(parameters, {"all": self.operator + self.load})
        boxes = Boxes(np.zeros((1, dimension)), np.ones((1, dimension)))
        self.state = boxes, np.zeros((0, 1, math.prod(self._counts)), SCALAR)

    @property
    def size(self) -> int:  # type: ignore[override]
        return math.prod(self.state[1].shape[1:])

    def _at(self, boxes: Boxes, counts: Sequence[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The θ_q and the φ_k with one row a point, and the weights with one row a box."""
        points, weights = boxes.rule(counts)
        values = self._table(self._parameters._from_unit(points))
        return values[:, : len(self.operator)], values[:, len(self.operator) :], weights

    @property
    def _functions(self) -> np.ndarray:
        return self.state[1].reshape(-1, self.size)

    def guess(self, rng: np.random.Generator) -> np.ndarray:
        return rng.standard_normal(self.size)

    def moments(self, function: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        theta, phi, weights = self._at(self.state[0], self._counts)
        unit = function / (np.sqrt(weights.ravel() @ abs(function) ** 2) or 1)
        test = weights.ravel() * unit.conj()
        products = (theta.T * test) @ self._functions.T
        return (test * unit).real @ theta, np.append(test @ phi, products)

    def solve(self, diagonal: np.ndarray, weights: np.ndarray, start: Any) -> np.ndarray:
        theta, phi, _ = self._at(self.state[0], self._counts)
        on_loads, on_products = np.split(weights, [len(self.load)])
        mixed = on_products.reshape(len(diagonal), len(self._functions)) @ self._functions
        load = phi @ on_loads + np.vecdot(theta, mixed.T)
        return dense_solve((theta @ diagonal)[:, None, None], load[:, None, None]).ravel()

    def add(self, coordinates: np.ndarray, function: np.ndarray) -> None:
        boxes, values = self.state
        term = np.multiply.outer(coordinates, function.reshape(values.shape[1:]))
        self.state = boxes, padded(values, len(coordinates)) + term

    def update(self, matrices: np.ndarray, loads: np.ndarray, rtol: float, scale: float) -> None:
        """Solve on each box, and halve those that hold the most of the residual, until it fits."""
        boxes = self.state[0]
        values, squares = self._solve_on(boxes, matrices, loads)
        while squares.sum() > (rtol * scale) ** 2:
            order = np.argsort(-squares.sum(axis=1))
            shares = np.cumsum(squares.sum(axis=1)[order])
            wanted = min(0.8 * shares[-1], 1.2 * (shares[-1] - (rtol * scale) ** 2))
            chosen, kept = np.split(order, [np.searchsorted(shares, wanted) + 1])
            new = boxes.halves(chosen, squares[chosen].argmax(axis=1))
            points = (len(kept) + len(new.low)) * (self._count + 1) ** len(self._counts)
            if points > _MOST_POINTS or new.width.min() < _NARROWEST:
                self.exhausted = (
                    f"the tree cannot grow beyond its {len(order):,} boxes. Raise rtol or the "
                    "degree, and check that the solution has a finite variance."
                )
                break
            new_values, new_squares = self._solve_on(new, matrices, loads)
            boxes = Boxes(*(np.vstack([a[kept], b]) for a, b in zip(boxes, new, strict=True)))
            values = np.concatenate([values[:, kept], new_values], axis=1)
            squares = np.vstack([squares[kept], new_squares])
        self.state = boxes, values

    def _solve_on(
        self, boxes: Boxes, matrices: np.ndarray, loads: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The λ_i on some boxes, and for each box and direction the squared residual.

        That is taken with one more point along the direction, where the λ_i are not exact.
        """
        theta, phi, weights = self._at(boxes, self._counts)
        solutions = [
            dense_solve(np.tensordot(theta[part], matrices, 1), (phi[part] @ loads)[..., None])
            for part in chunks(len(theta), 8 * matrices[0].size)
        ]
        values = np.concatenate(solutions)[..., 0].T.reshape(-1, *weights.shape)
        squares = []
        for counts in self._counts + np.eye(len(self._counts), dtype=int):
            theta, phi, weights = self._at(boxes, counts)
            between = resampled(values, self._count, counts).reshape(len(values), -1)
            images = sum(t * (a @ between) for t, a in zip(theta.T, matrices, strict=True))
            residuals = (abs((phi @ loads).T - images) ** 2).sum(axis=0)
            squares.append(np.vecdot(weights, residuals.reshape(weights.shape)))
        return values, np.column_stack(squares)

    def frame(self, expressions: Sequence[Expr], factors: Sequence[Expr]) -> Frame:
        """On one more point a side, so that the residual shows the error of the space too."""
        (boxes, values), counts = self.state, [count + 1 for count in self._counts]
        basis = Piecewise(self._parameters, boxes, self._count + 1)
        points = self._parameters._from_unit(boxes.rule(counts)[0])
        functions = resampled(values, self._count, counts).reshape(len(values), basis.size)

        def project(expr: Expr) -> np.ndarray:
            return CoefficientTable.of(self._parameters, {"one": [expr]})(points)[:, 0]

        return Frame(basis, project, lambda expr, weights: weights @ functions * project(expr))
