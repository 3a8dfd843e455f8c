"""Single components of lowered UFL expressions: as coefficients, polynomials or UFL again."""

import cmath
from collections.abc import Mapping
from functools import reduce
from typing import Any, Generic, TypeVar

import numpy as np
import ufl
from ufl import classes as c

from rbfenicsx.errors import InputError
from rbfenicsx.forms.lowering import AVERAGES, COMPLEX, MODIFIERS, Node, add, rebuild, summands
from rbfenicsx.forms.parameter import Parameter
from rbfenicsx.parameters import expressions as ex
from rbfenicsx.parameters.exact import exact, ratio
from rbfenicsx.parameters.intervals import Interval, enclosure
from rbfenicsx.parameters.polynomials import UNIT, Polynomial, combination, product
from rbfenicsx.parameters.space import ParameterSpace

T = TypeVar("T")
Component = tuple[int, ...]

# Outside these intervals, the complex build continues a function into the complex plane.
REAL_DOMAINS = dict.fromkeys(("sqrt", "ln", "pow", "bessel_y", "bessel_k"), (0, cmath.inf)) | {
    "asin": (-1, 1),
    "acos": (-1, 1),
}

_NAMES = {
    "product": "mul",
    "division": "div",
    "power": "pow",
    "min_value": "min",
    "max_value": "max",
    "conditional": "where",
    "and_condition": "and",
    "or_condition": "or",
    "not_condition": "not",
}


def operation_name(node: Node) -> str:
    """The name that coefficient expressions use for a UFL operator."""
    return _NAMES.get(node._ufl_handler_name_, node._ufl_handler_name_)


class Components(Generic[T]):
    """Resolves index notation. Subclasses say what numbers, terminals and scalar operators are."""

    def __init__(self) -> None:
        # Each entry holds its node, so that the id in its key stays unique.
        self._done: dict[tuple[Any, ...], tuple[T, Node]] = {}

    def number(self, value: complex) -> T:
        raise NotImplementedError

    def terminal(self, node: Node, component: Component) -> T:
        raise NotImplementedError

    def total(self, values: list[T]) -> T:
        raise NotImplementedError

    def operator(self, node: Node, operands: list[T]) -> T:
        raise NotImplementedError

    def of(self, node: Node, component: Component = (), indices: Mapping[int, int] = {}) -> T:
        """One component, with the given values of the free indices."""
        key = (id(node), component, *[indices[i] for i in node.ufl_free_indices])
        if key in self._done:
            return self._done[key][0]
        kind, operands = type(node), node.ufl_operands
        if kind is c.Indexed:
            at = [indices[i.count()] if type(i) is c.Index else int(i) for i in operands[1]]
            value = self.of(operands[0], tuple(at), indices)
        elif kind is c.ComponentTensor:
            bound = {i.count(): n for i, n in zip(operands[1], component, strict=True)}
            value = self.of(operands[0], (), {**indices, **bound})
        elif kind is c.ListTensor:
            value = self.of(operands[component[0]], component[1:], indices)
        elif kind is c.IndexSum:
            i, span = node.index().count(), range(node.dimension())
            value = self.total([self.of(operands[0], component, {**indices, i: n}) for n in span])
        elif kind is c.Sum:
            value = self.total([self.of(each, component, indices) for each in summands(node)])
        elif kind is c.Zero:
            value = self.number(0)
        elif isinstance(node, c.ConstantValue):
            entry = node[component] if component else node
            value = self.number(0 if isinstance(entry, c.Zero) else entry.value())
        elif not operands or isinstance(node, MODIFIERS):
            value = self.terminal(node, component)
        else:
            value = self.operator(
                node, [self.of(o, component if o.ufl_shape else (), indices) for o in operands]
            )
        self._done[key] = value, node
        return value


class CoefficientComponents(Components[ex.Expr]):
    """Expressions of parameters and Constants, the latter at their present values."""

    def __init__(self, parameters: ParameterSpace) -> None:
        super().__init__()
        laws = zip(parameters._columns, parameters._laws, strict=True)
        self._ranges = {column: (law.low, law.high) for column, law in laws}

    def enclosure(self, expr: ex.Expr) -> Interval:
        return enclosure(expr, self._ranges)

    def number(self, value: complex) -> ex.Expr:
        return ex.constant(value)

    def terminal(self, node: Node, component: Component) -> ex.Expr:
        if isinstance(node, Parameter):
            flat = np.ravel_multi_index(component, node.ufl_shape) if component else 0
            return ex.component(node.name, int(flat))
        return ex.constant(node.value[component])

    def total(self, values: list[ex.Expr]) -> ex.Expr:
        return ex.total(values)

    def operator(self, node: Node, operands: list[ex.Expr]) -> ex.Expr:
        if isinstance(node, AVERAGES):
            return operands[0]
        name = operation_name(node)
        value = self.call(name, *operands)
        on_cut = COMPLEX and name in REAL_DOMAINS and operands[0].is_real and not value.is_real
        if on_cut and _side_of_cut(node.ufl_operands[0]) < 0:
            return ex.conjugate(self.call(name, *map(ex.conjugate, operands)))
        return value

    def call(self, name: str, *operands: ex.Expr) -> ex.Expr:
        """An operation, with the meaning that it has in this build."""
        args = list(operands)
        if name in ("lt", "le", "gt", "ge", "min", "max"):
            _check_ordered(*args)
        if name in ("gt", "ge"):
            return ex.call("l" + name[1], *args[::-1])
        if name == "ne":
            return ex.call("not", ex.call("eq", *args))
        if COMPLEX and name in REAL_DOMAINS:
            position = 1 if name.startswith("bessel") else 0
            low, high = self.enclosure(args[position])
            if low < REAL_DOMAINS[name][0] or high > REAL_DOMAINS[name][1]:
                args[position] = ex.call("complex", args[position])
        return ex.call(name, *args)


def _side_of_cut(node: Node) -> int:
    """The sign that compiled code gives the zero imaginary part of a real expression.

    It picks the branch: in DOLFINx, sqrt(k - 3) is i at k = 2, but sqrt(1 - k) is -i. This follows
    the signs written in sums and products, which is all there is to it for positive parameters.
    """
    if isinstance(node, c.RealValue):
        return -1 if node.value() < 0 else 1
    if isinstance(node, c.Sum):
        variable = [each for each in summands(node) if not isinstance(each, c.RealValue)]
        return max(map(_side_of_cut, variable), default=1)
    if isinstance(node, c.Product | c.Division):
        return _side_of_cut(node.ufl_operands[0]) * _side_of_cut(node.ufl_operands[1])
    return 1


def _check_ordered(*operands: ex.Expr) -> None:
    for operand in operands:
        if not ex.imag_part(operand).is_zero:
            raise InputError(
                f"The form compares {operand}, which can be complex. Compare its ufl.real or abs."
            )


class PolynomialComponents(Components[Polynomial]):
    """Parameter-free expressions as polynomials in whatever else they hold.

    Equal polynomials prove that two expressions are equal, however their factors are ordered and
    their indices named. Variable n is real if n is negative; else n ^ 1 is its conjugate.
    """

    def __init__(self) -> None:
        super().__init__()
        self._variables: dict[Any, int] = {}

    def _variable(self, key: Any, real: bool) -> Polynomial:
        n = 2 * len(self._variables) + 2
        return {(self._variables.setdefault(key, -n if real or not COMPLEX else n),): 1}

    def number(self, value: complex) -> Polynomial:
        return {(): exact(value)} if value else {}

    def terminal(self, node: Node, component: Component) -> Polynomial:
        inner, order = node, 0
        while isinstance(inner, c.Grad | c.Restricted):
            inner, order = inner.ufl_operands[0], order + isinstance(inner, c.Grad)
        if order > 1 and isinstance(inner, c.FormArgument):
            degree = inner.ufl_element().embedded_superdegree
            affine = inner.ufl_function_space().ufl_domain().is_piecewise_linear_simplex_domain()
            if affine and degree is not None and order > degree:
                return {}
        return self._variable((node, component), isinstance(inner, c.GeometricQuantity))

    def total(self, values: list[Polynomial]) -> Polynomial:
        return combination((1, value) for value in values)

    def operator(self, node: Node, operands: list[Polynomial]) -> Polynomial:
        name, first, last = operation_name(node), operands[0], operands[-1]
        try:
            if name == "mul":
                return product(first, last)
            if name == "div" and last.keys() == {()}:
                return combination([(ratio(1, last[()]), first)])
            if name == "div":
                return product(first, self._opaque("reciprocal", [last]))
            if name == "pow" and last in ({(): 2}, {(): 3}, {(): 4}):
                return reduce(product, [first] * int(last[()]), UNIT)
        except OverflowError:
            pass
        if name == "where" and operands[1] == last:
            return last
        if name in ("conj", "real", "imag"):
            a, b = {"conj": (0, 1), "real": (0.5, 0.5), "imag": (-0.5j, 0.5j)}[name]
            return combination([(exact(a), first), (exact(b), _conjugate(first))])
        return self._opaque(name, operands)

    def _opaque(self, name: str, operands: list[Polynomial]) -> Polynomial:
        real = not COMPLEX or name == "abs"
        real = real or (name not in REAL_DOMAINS and all(p == _conjugate(p) for p in operands))
        return self._variable((name, *(frozenset(p.items()) for p in operands)), real)


def _conjugate(polynomial: Polynomial) -> Polynomial:
    if not COMPLEX:
        return polynomial
    return {
        tuple(sorted(n if n < 0 else n ^ 1 for n in monomial)): weight.conjugate()
        for monomial, weight in polynomial.items()
    }


class UnrolledComponents(Components[Node]):
    """UFL expressions without free indices, and without the operands that zeros multiply."""

    def number(self, value: complex) -> Node:
        return ufl.as_ufl(value)

    def terminal(self, node: Node, component: Component) -> Node:
        return node[component] if component else node

    def total(self, values: list[Node]) -> Node:
        return add(values)

    def operator(self, node: Node, operands: list[Node]) -> Node:
        return rebuild(node, *operands)
