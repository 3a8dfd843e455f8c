"""An integrand as a polynomial in the point values of the unknown and of the test function."""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import ufl
from ufl import classes as c

from rbfenicsx.errors import InputError
from rbfenicsx.forms.components import (
    CoefficientComponents,
    Component,
    Components,
    operation_name,
)
from rbfenicsx.forms.lowering import AVERAGES, COMPLEX, Node
from rbfenicsx.parameters import expressions as ex
from rbfenicsx.parameters.intervals import Interval
from rbfenicsx.parameters.nodes import Column
from rbfenicsx.parameters.space import ParameterSpace

# Symbols pass for components of the one name that no parameter can have. Quantity n has the
# indices 4n + kind for its real part, and one more for its imaginary part.
_SYMBOL, _DATUM, _STATE = "", 0, 2
_COMPARISONS = ("lt", "le", "gt", "ge", "min", "max")


class Quantity(NamedTuple):
    """A scalar at a quadrature point. `side` is 1 on the minus side of a facet."""

    node: Node
    side: int
    order: int


class Monomial(NamedTuple):
    """The state quantities taken of u (~n if conjugated), and that of the test function."""

    states: tuple[int, ...] = ()
    test: int | None = None


Polynomial = dict[Monomial, ex.Expr]
_ONE = Monomial()


class _Operations(CoefficientComponents):
    """Operations on symbols, whose ranges are not known."""

    def enclosure(self, expr: ex.Expr) -> Interval:
        return -math.inf, math.inf

    def call(self, name: str, *operands: ex.Expr) -> ex.Expr:
        real = name in _COMPARISONS
        return super().call(name, *(map(ex.real_part, operands) if real else operands))


class Integrand(Components[Polynomial]):
    """The expressions under one measure.

    Attributes:
        states: The components of u and of its derivatives, written for a test function.
        data: All else that varies in space: coordinates, normals, other Functions.
    """

    def __init__(self, u: Any, parameters: ParameterSpace) -> None:
        super().__init__()
        self._u, self._operations, self._highest = u, _Operations(parameters), 0
        self.states: list[Quantity] = []
        self.data: list[Quantity] = []
        self._varies: dict[ex.Expr, bool] = {}

    def parts(self, node: Node, highest: int) -> Iterator[tuple[ex.Expr | None, Monomial, ex.Expr]]:
        """Triples of a factor to interpolate (or None), a monomial and a weight fixed in space."""
        if highest != self._highest:
            self._done, self._highest = {}, highest
        for monomial, coefficient in self.of(node).items():
            plain = [n for n in monomial.states if n >= 0]
            coefficient *= self._product(n for n in monomial.states if n < 0)
            pairs = [(ex.ONE, coefficient)]
            if coefficient.op == "sum":
                pairs = list(zip(map(ex.constant, coefficient.data), coefficient.args, strict=True))
            fixed = ex.total(w * arg for w, arg in pairs if not self._is_varying(arg))
            if not fixed.is_zero:
                yield None, Monomial(tuple(plain), monomial.test), fixed
            if not (rest := coefficient - fixed).is_zero:
                plain.sort(key=lambda n: self.states[n].order)
                weight, factor = self._separated(rest * self._product(plain[:-1]))
                yield factor, Monomial(tuple(plain[-1:]), monomial.test), weight

    def _separated(self, expr: ex.Expr) -> tuple[ex.Expr, ex.Expr]:
        """The part of a product that is fixed in space, and the rest."""
        number, rest = ex.content(expr)
        powers = zip(rest.args, rest.data, strict=True) if rest.op == "product" else ()
        fixed = math.prod((a**n for a, n in powers if not self._is_varying(a)), start=ex.ONE)
        return fixed * number, rest / fixed

    def _is_varying(self, expr: ex.Expr) -> bool:
        """Whether it depends on the parameters or on u."""
        if expr not in self._varies:
            self._varies[expr] = any(name != _SYMBOL or n & _STATE for name, n in leaves(expr))
        return self._varies[expr]

    def symbols_of(self, expr: ex.Expr) -> tuple[list[int], list[int]]:
        """The numbers of the data and of the states that an expression holds."""
        found = {n for name, n in leaves(expr) if name == _SYMBOL}
        data, states = ({n // 4 for n in found if n & _STATE == kind} for kind in (_DATUM, _STATE))
        return sorted(data), sorted(states)

    @staticmethod
    def columns(data: Sequence[int], states: Sequence[int] = ()) -> list[Column]:
        """The real parts of the data, any imaginary parts, and then the same for the states."""
        return [
            (_SYMBOL, 4 * n + kind + part)
            for kind, numbers in ((_DATUM, data), (_STATE, states))
            for part in range(1 + COMPLEX)
            for n in numbers
        ]

    def _product(self, states: Iterable[int]) -> ex.Expr:
        symbols = (
            _symbol(n, _STATE) if n >= 0 else ex.conjugate(_symbol(~n, _STATE)) for n in states
        )
        return math.prod(symbols, start=ex.ONE)

    def _expression(self, polynomial: Polynomial) -> ex.Expr:
        if _is_tested(polynomial):
            raise InputError("`F` must be linear in the test function.")
        return ex.total(weight * self._product(m.states) for m, weight in polynomial.items())

    def number(self, value: complex) -> Polynomial:
        return _constant(ex.constant(value))

    def terminal(self, node: Node, component: Component) -> Polynomial:
        if isinstance(node, c.Constant):
            if not np.isfinite(node.value[component]):
                return _constant(ex.call("sqrt", -1))
            return _constant(self._operations.terminal(node, component))
        inner, side, order = node, 0, 0
        while isinstance(inner, c.Grad | c.Restricted):
            side |= isinstance(inner, c.NegativeRestricted)
            inner, order = inner.ufl_operands[0], order + isinstance(inner, c.Grad)
        tested = isinstance(inner, c.Argument)
        is_state = tested or inner is self._u
        plain = ufl.TestFunction(self._u.function_space) if is_state else inner
        for _ in range(order):
            plain = c.Grad(plain)
        quantity = Quantity(plain[component] if component else plain, side, order)
        known = self.states if is_state else self.data
        if quantity not in known:
            known.append(quantity)
        n = known.index(quantity)
        if is_state:
            return {Monomial((), n) if tested else Monomial((n,)): ex.ONE}
        return _constant(_symbol(n, _DATUM, real=isinstance(inner, c.GeometricQuantity)))

    def total(self, values: list[Polynomial]) -> Polynomial:
        return _collected(pair for value in values for pair in value.items())

    def operator(self, node: Node, operands: list[Polynomial]) -> Polynomial:
        name, first, last = operation_name(node), operands[0], operands[-1]
        if isinstance(node, AVERAGES):
            raise InputError("cell_avg and facet_avg are not supported in a nonlinear form.")
        if name == "mul":
            return self._times(first, last)
        if name == "div":
            return self._times(first, _constant(1 / self._expression(last)))
        if name == "conj":
            # The test function is always conjugated in the end, so it needs no mark.
            return {
                Monomial(tuple(sorted(~n for n in m.states)), m.test): ex.conjugate(weight)
                for m, weight in first.items()
            }
        if name == "where":
            test = self._expression(first)
            if _is_tested(operands[1] | last) or not self._is_varying(test):
                return _collected(
                    (m, ex.call(name, test, operands[1].get(m, 0), last.get(m, 0)))
                    for m in operands[1] | last
                )
        if name == "pow" and (n := self._expression(last).number) in (2, 3, 4):
            return reduce(self._times, [first] * int(n))
        return _constant(self._operations.call(name, *map(self._expression, operands)))

    def _times(self, a: Polynomial, b: Polynomial) -> Polynomial:
        """The product. If it cannot be exact, one operand joins the factor to be interpolated."""
        degrees = _degree(a), _degree(b)
        if min(degrees) and (
            sum(degrees) > self._highest or any(map(self._is_varying, [*a.values(), *b.values()]))
        ):
            a, b = sorted((a, b), key=lambda p: (_is_tested(p), -_degree(p), self._order(p)))
            a = _constant(self._expression(a))
        if _is_tested(a) and _is_tested(b):
            raise InputError("`F` must be linear in the test function.")
        return _collected(
            (
                Monomial(tuple(sorted(m.states + n.states)), n.test if m.test is None else m.test),
                v * w,
            )
            for m, v in a.items()
            for n, w in b.items()
        )

    def _order(self, polynomial: Polynomial) -> int:
        return max(self.states[max(n, ~n)].order for m in polynomial for n in m.states)


def leaves(expr: ex.Expr) -> set[Column]:
    """The parameters and symbols in an expression."""
    return {node.data for node in ex.fold([expr], lambda *_: None) if node.op == "parameter"}


def _symbol(number: int, kind: int, real: bool = False) -> ex.Expr:
    parts = [ex.component(_SYMBOL, 4 * number + kind + part) for part in (0, 1)]
    return parts[0] if real or not COMPLEX else parts[0] + 1j * parts[1]


def _constant(expr: ex.Expr) -> Polynomial:
    return {} if expr.is_zero else {_ONE: expr}


def _collected(pairs: Iterable[tuple[Monomial, ex.Expr]]) -> Polynomial:
    groups: dict[Monomial, list[ex.Expr]] = {}
    for monomial, weight in pairs:
        groups.setdefault(monomial, []).append(weight)
    sums = {monomial: ex.total(weights) for monomial, weights in groups.items()}
    return {monomial: weight for monomial, weight in sums.items() if not weight.is_zero}


def _degree(polynomial: Polynomial) -> int:
    return max((len(monomial.states) for monomial in polynomial), default=0)


def _is_tested(polynomial: Polynomial) -> bool:
    return any(monomial.test is not None for monomial in polynomial)
