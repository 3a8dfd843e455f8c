"""The factors that multiply the arguments in an integrand, as functions of μ and of point data.

An integrand is Σ g_ij(x; μ) D_i u D_j v, where D_i picks a component or a derivative. Each g_ij
becomes a coefficient expression in which whatever varies in space is a symbol.
"""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from ufl import classes as c

from rbfenicsx.errors import InputError, NotAffineError
from rbfenicsx.forms.components import (
    CoefficientComponents,
    Component,
    Components,
    operation_name,
)
from rbfenicsx.forms.lowering import AVERAGES, COMPLEX, Node
from rbfenicsx.parameters import expressions as ex
from rbfenicsx.parameters.coefficients import Coefficients
from rbfenicsx.parameters.nodes import Column
from rbfenicsx.parameters.space import ParameterSpace

# Symbols pass for components of the one name that no parameter can have.
_SYMBOL = ""


class Slot(NamedTuple):
    """A component of a derivative of an argument. `kind` is its number, part and order."""

    kind: tuple[int, int, int]
    node: Node
    component: Component


Polynomial = dict[frozenset[Slot], ex.Expr]
_NONE: frozenset[Slot] = frozenset()


def symbols(count: int) -> list[Column]:
    """The columns of this many real symbols."""
    return [(_SYMBOL, n) for n in range(count)]


def _symbol(n: int, real: bool) -> ex.Expr:
    """Quantity n has the symbols 2n and 2n + 1 for its real and imaginary parts."""
    value = ex.component(_SYMBOL, 2 * n)
    return value if real else value + 1j * ex.component(_SYMBOL, 2 * n + 1)


def _as_columns(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values, complex).view(float)


class _Reader(Components[Polynomial]):
    def __init__(self, parameters: ParameterSpace, complex_functions: Collection[Any]) -> None:
        super().__init__()
        self._scalars, self._complex = CoefficientComponents(parameters), complex_functions
        self.data: dict[tuple[Node, int], int] = {}

    def number(self, value: complex) -> Polynomial:
        return {_NONE: ex.constant(value)} if value else {}

    def terminal(self, node: Node, component: Component) -> Polynomial:
        if isinstance(node, c.Constant):
            return {_NONE: self._scalars.terminal(node, component)}
        inner, side, order = node, 0, 0
        while isinstance(inner, c.Grad | c.Restricted):
            side |= isinstance(inner, c.NegativeRestricted)
            inner, order = inner.ufl_operands[0], order + isinstance(inner, c.Grad)
        if isinstance(inner, c.Argument):
            slot = Slot((inner.number(), inner.part() or 0, order), node, component)
            return {frozenset([slot]): ex.ONE}
        real = not COMPLEX or inner not in self._complex
        for _ in range(order):
            inner = c.Grad(inner)
        n = self.data.setdefault((inner[component] if component else inner, side), len(self.data))
        self._scalars._ranges |= dict.fromkeys(symbols(2 * n + 2)[-2:], (-math.inf, math.inf))
        return {_NONE: _symbol(n, real)}

    def total(self, values: list[Polynomial]) -> Polynomial:
        return _collected(pair for value in values for pair in value.items())

    def operator(self, node: Node, operands: list[Polynomial]) -> Polynomial:
        name, first, last = operation_name(node), operands[0], operands[-1]
        if isinstance(node, AVERAGES):
            raise NotAffineError(
                "cell_avg and facet_avg cannot stand in an integral that has to be interpolated. "
                'Use a ("DG", 0) Function for the average.'
            )
        if name == "mul":
            return _collected((m | n, a * b) for m, a in first.items() for n, b in last.items())
        if name == "div":
            return {m: a / _scalar(last) for m, a in first.items()}
        if name == "conj":
            return {m: ex.conjugate(a) for m, a in first.items()}
        if name == "where":
            test, true = _scalar(first), operands[1]
            return {m: ex.call(name, test, true.get(m, 0), last.get(m, 0)) for m in true | last}
        return {_NONE: self._scalars.operator(node, list(map(_scalar, operands)))}


def _scalar(polynomial: Polynomial) -> ex.Expr:
    if polynomial.keys() - {_NONE}:
        raise InputError("A form is not linear in its arguments.")
    return polynomial.get(_NONE, ex.ZERO)


def _collected(pairs: Iterable[tuple[frozenset[Slot], ex.Expr]]) -> Polynomial:
    groups: dict[frozenset[Slot], list[ex.Expr]] = {}
    for monomial, weight in pairs:
        groups.setdefault(monomial, []).append(weight)
    return {monomial: ex.total(weights) for monomial, weights in groups.items()}


def substituted(expressions: Sequence[ex.Expr], new: Mapping[ex.Expr, ex.Expr]) -> list[ex.Expr]:
    """The expressions with some of their nodes replaced."""

    def visit(node: ex.Expr, args: list[ex.Expr]) -> ex.Expr:
        if node in new or not args:
            return new.get(node, node)
        if node.op == "sum":
            return ex.total(arg * w for arg, w in zip(args, node.data, strict=True))
        if node.op == "product":
            return math.prod((a**n for a, n in zip(args, node.data, strict=True)), start=ex.ONE)
        return ex.call(node.op, *args)

    done = ex.fold(expressions, visit)
    return [done[each] for each in expressions]


class Factors:
    """The distinct g_ij of one integrand. Not collective.

    Args:
        complex_functions: The Functions that have an imaginary part.

    Attributes:
        quantities: The scalars to evaluate at each point, and the side of the facet for each.
        expressions: The factors, in the parameters and the columns that `features` gives.
        kinds: For each, the kinds of its slots. Factors of one kind make up one tensor.
        used: The columns of the parameters that they depend on.
    """

    def __init__(
        self, integrand: Node, parameters: ParameterSpace, complex_functions: Collection[Any]
    ) -> None:
        reader = _Reader(parameters, complex_functions)
        found = [(sorted(s.kind for s in m), g) for m, g in reader.of(integrand).items()]
        distinct: dict[ex.Expr, tuple[Any, ex.Expr]] = {}
        # Of proportional factors, the one at the highest derivatives stays.
        for kinds, g in sorted(found, key=lambda pair: -sum(kind[2] for kind in pair[0])):
            if not g.is_zero:
                distinct.setdefault(ex.content(g)[1], (tuple(kinds), g))
        self.quantities = list(reader.data)
        self.kinds = [kinds for kinds, _ in distinct.values()]
        factors = [g for _, g in distinct.values()]

        leaves = ex.fold(factors, _leaves)
        self.used = {leaf for g in factors for leaf in leaves[g] if leaf[0] != _SYMBOL}
        spatial = {node for node, own in leaves.items() if {name for name, _ in own} == {_SYMBOL}}
        below = [arg for node in leaves if node not in spatial for arg in node.args]
        features = list(dict.fromkeys(node for node in factors + below if node in spatial))
        self._features = Coefficients(features, symbols(2 * len(self.quantities)))
        self._width = 2 * len(features)
        new = {node: _symbol(n, node.is_real) for n, node in enumerate(features)}
        self.expressions = substituted(factors, new)
        columns = [*parameters._columns, *symbols(self._width)]
        self.coefficients = Coefficients(self.expressions, columns)

    def features(self, quantities: np.ndarray) -> np.ndarray:
        """For each point, the largest sub-expressions that hold no parameter, as real columns."""
        return _as_columns(self._features(_as_columns(quantities)))

    def values(self, point: np.ndarray, features: np.ndarray) -> np.ndarray:
        """The factors at one parameter, by place and factor."""
        table = np.empty((len(point) + self._width, len(features)))
        table[: len(point)], table[len(point) :] = point[:, None], features.T
        return self.coefficients(table.T)

    def at(self, factor: int, features: np.ndarray) -> ex.Expr:
        """One factor at one place: a function of the parameters alone."""
        numbers = {
            ex.component(*column): ex.constant(x) if math.isfinite(x) else ex.call("sqrt", -1)
            for column, x in zip(symbols(self._width), features.tolist(), strict=True)
        }
        return substituted([self.expressions[factor]], numbers)[0]


def _leaves(node: ex.Expr, args: list[frozenset[Column]]) -> frozenset[Column]:
    return frozenset([node.data]) if node.op == "parameter" else frozenset().union(*args)
