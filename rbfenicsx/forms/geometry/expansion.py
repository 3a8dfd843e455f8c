"""An integrand on one patch, as a polynomial whose weights are functions of the parameters.

Its variables, the atoms, are scalar UFL expressions: derivatives of functions, coordinates, and
whatever the map does not touch or enters nonlinearly. All patches share them, so that a term can
span many patches and still be short.
"""

import itertools
import math
from collections.abc import Callable, Mapping
from functools import cache, reduce
from typing import Any

import numpy as np
import ufl
from ufl import classes as c
from ufl.corealg.traversal import unique_post_traversal

from rbfenicsx.forms.components import Component, Components, UnrolledComponents, operation_name
from rbfenicsx.forms.geometry import symbolic
from rbfenicsx.forms.lowering import Node, add, rebuild
from rbfenicsx.parameters import expressions as ex

# From a sorted tuple of atom numbers to its weight.
Expansion = dict[tuple[int, ...], ex.Expr]

_TRUE: Expansion = {(): ex.ONE}
# Whole powers up to this one are multiplied out.
_MAX_POWER = 4


class Atoms:
    """The atoms of one integrand.

    Attributes:
        nodes: The atoms by number.
        leaves: What each name in a weight stands for in UFL.
    """

    def __init__(self, integrand: Node, symbols: set[Node], leaves: Mapping[str, Node]) -> None:
        self.nodes: list[Node] = []
        self.leaves = dict(leaves)
        self.unrolled = UnrolledComponents()
        self.times = cache(ex.Expr.__mul__)
        self._numbers: dict[Node, int] = {}
        # The nodes that hold a symbol of the map.
        self.mapped = set(symbols)
        for node in unique_post_traversal(integrand):
            if any(operand in self.mapped for operand in node.ufl_operands):
                self.mapped.add(node)

    def expansion(self, node: Node) -> Expansion:
        """A scalar as one atom, or as a number."""
        if isinstance(node, c.Zero):
            return {}
        if isinstance(node, c.ScalarValue):
            return {(): ex.constant(node.value())}
        if node not in self._numbers:
            self._numbers[node] = len(self.nodes)
            self.nodes.append(node)
        return {(self._numbers[node],): ex.ONE}

    def product(self, monomial: Any) -> Node:
        return ufl.as_ufl(math.prod(self.nodes[i] for i in monomial))

    def to_ufl(self, value: Expansion) -> Node:
        terms = [symbolic.to_ufl(w, self.leaves) * self.product(m) for m, w in value.items()]
        return add(terms or [c.Zero()])

    def source(self, atom: int) -> tuple[Node, int] | None:
        """If the atom is a component of a function's derivative: the function and the order."""
        node, order = self.nodes[atom], 0
        while isinstance(node, c.Indexed | c.Conj | c.Restricted | c.Grad):
            node, order = node.ufl_operands[0], order + isinstance(node, c.Grad)
        return (node, order) if isinstance(node, c.FormArgument | c.GeometricQuantity) else None


class Expander(Components[Expansion]):
    """Expands on one patch.

    Args:
        atoms: Those of the integrand.
        values: For each symbol of the map, an array of its expanded components.
        sign: The sign of an expansion on the whole patch, or 0 if that is not known.
    """

    def __init__(
        self, atoms: Atoms, values: Mapping[Node, np.ndarray], sign: Callable[[Expansion], int]
    ) -> None:
        super().__init__()
        self._atoms, self._values, self._sign = atoms, values, sign

    def of(
        self, node: Node, component: Component = (), indices: Mapping[int, int] = {}
    ) -> Expansion:
        if node in self._atoms.mapped:
            return super().of(node, component, indices)
        return self._atoms.expansion(self._atoms.unrolled.of(node, component, indices))

    def terminal(self, node: Node, component: Component) -> Expansion:
        return self._values[node][component]

    def total(self, values: list[Expansion]) -> Expansion:
        return summed(*(pair for value in values for pair in value.items()))

    def _times(self, a: Expansion, b: Expansion) -> Expansion:
        pairs = itertools.product(a.items(), b.items())
        return summed(
            *((tuple(sorted(m + n)), self._atoms.times(v, w)) for (m, v), (n, w) in pairs)
        )

    def operator(self, node: Node, operands: list[Expansion]) -> Expansion:
        atoms, name, first, last = self._atoms, operation_name(node), operands[0], operands[-1]
        if name == "mul":
            return self._times(*map(self._gathered, operands))
        if name == "div" and last.keys() == {()}:
            return self._times(first, {(): 1 / last[()]})
        if name == "div":
            return self._times(first, atoms.expansion(1 / atoms.to_ufl(last)))
        if name == "pow" and last in [{(): ex.constant(n)} for n in range(1, _MAX_POWER + 1)]:
            return reduce(self._times, [self._gathered(first)] * int(last[()].number or 1))
        if name == "conj":
            return self.total([self._conjugate(*pair) for pair in first.items()])
        if name == "real" and all(self._is_real(*pair) for pair in first.items()):
            return first
        if isinstance(node, c.Condition | c.Conditional):
            return self._logic(node, name, operands)
        nodes = [atoms.to_ufl(operand) for operand in operands]
        if name in ("min", "max"):
            nodes = list(map(symbolic.ordered, nodes))
        return atoms.expansion(ufl.as_ufl(rebuild(node, *nodes)))

    def _gathered(self, value: Expansion) -> Expansion:
        """A sum such as 1 - y that the map leaves alone stays one factor, and keeps its digits."""
        sources = (self._atoms.source(atom) for monomial in value for atom in monomial)
        if (
            len(value) > 1
            and all(weight.number is not None for weight in value.values())
            and all(s is None or isinstance(s[0], c.SpatialCoordinate) for s in sources)
        ):
            return self._atoms.expansion(self._atoms.to_ufl(value))
        return value

    def _is_real(self, monomial: tuple[int, ...], weight: ex.Expr) -> bool:
        sources = map(self._atoms.source, monomial)
        return weight.is_real and all(s and isinstance(s[0], c.GeometricQuantity) for s in sources)

    def _conjugate(self, monomial: tuple[int, ...], weight: ex.Expr) -> Expansion:
        result: Expansion = {(): ex.conjugate(weight)}
        for atom in monomial:
            node = self._atoms.nodes[atom]
            real = self._is_real((atom,), ex.ONE)
            result = self._times(result, self._atoms.expansion(node if real else ufl.conj(node)))
        return result

    def _logic(self, node: Node, name: str, operands: list[Expansion]) -> Expansion:
        """A condition is an atom, unless it is known to hold (one) or to fail (zero)."""
        atoms, first, last = self._atoms, operands[0], operands[-1]
        conditions = operands[:1] if name == "where" else operands
        if name in ("where", "not", "and", "or"):
            if known := [i for i, value in enumerate(conditions) if value in ({}, _TRUE)]:
                holds = bool(operands[known[0]])
                if name == "where":
                    return operands[1 if holds else 2]
                if name == "not":
                    return {} if holds else _TRUE
                return operands[known[0] if holds == (name == "or") else 1 - known[0]]
            nodes = [atoms.nodes[next(iter(value))[0]] for value in conditions]
            nodes += map(atoms.to_ufl, operands[len(conditions) :])
            return atoms.expansion(rebuild(node, *nodes))
        if sign := self._sign(summed(*first.items(), *((m, -w) for m, w in last.items()))):
            return _TRUE if name in ("ne", *(("gt", "ge") if sign > 0 else ("lt", "le"))) else {}
        nodes = [atoms.to_ufl(operand) for operand in operands]
        if name not in ("eq", "ne"):
            nodes = list(map(symbolic.ordered, nodes))
        return atoms.expansion(rebuild(node, *nodes))


def summed(*pairs: tuple[tuple[int, ...], ex.Expr]) -> Expansion:
    """The sum of (monomial, weight) pairs."""
    found: dict[tuple[int, ...], list[ex.Expr]] = {}
    for monomial, weight in pairs:
        found.setdefault(monomial, []).append(weight)
    totals = {m: w[0] if len(w) == 1 else ex.total(w) for m, w in found.items()}
    return {monomial: weight for monomial, weight in totals.items() if not weight.is_zero}
