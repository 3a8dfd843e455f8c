"""Separates parameters from fields in a lowered integrand, one operator at a time."""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from ufl import classes as c
from ufl.algorithms.analysis import extract_coefficients, extract_constants
from ufl.corealg.traversal import unique_post_traversal

from rbfenicsx.errors import NotAffineError
from rbfenicsx.forms.components import REAL_DOMAINS, UnrolledComponents, operation_name
from rbfenicsx.forms.contents import CONDITIONAL, CONSTANT, FIELD, MAY_BE_NAN, PARAMETER, UNDEFINED
from rbfenicsx.forms.functions import separate_function
from rbfenicsx.forms.lowering import AVERAGES, COMPLEX, Node, rebuild, summands
from rbfenicsx.forms.parameter import Parameter
from rbfenicsx.forms.pieces import Piece, PieceAlgebra, check_count
from rbfenicsx.forms.regions import EVERYWHERE, NOWHERE, Region
from rbfenicsx.parameters import expressions as ex
from rbfenicsx.parameters.exact import rounded
from rbfenicsx.parameters.space import ParameterSpace

_MIRRORED = {"lt": "gt", "le": "ge", "gt": "lt", "ge": "le", "eq": "eq", "ne": "ne"}


class Separator(PieceAlgebra):
    """Turns lowered expressions on one mesh into lists of pieces."""

    def __init__(self, parameters: ParameterSpace, domain: ufl.Mesh) -> None:
        super().__init__(parameters)
        self.parameters, self._domain = parameters, domain
        self._pieces: dict[Node, list[Piece]] = {}
        self._conditions: dict[Node, Region] = {}

    @cached_property
    def undefined(self) -> Node:
        """Stands for 1/0 and the like, on a branch that may hold no quadrature point at all."""
        return fem.Constant(self._domain, default_scalar_type(math.nan))

    @cached_property
    def one(self) -> Node:
        """In the complex build, this factor makes FFCx treat a real quantity as complex."""
        return fem.Constant(self._domain, default_scalar_type(1))

    def separate(self, node: Node) -> list[Piece]:
        """Pieces whose sum is `node`."""
        if node not in self._pieces:
            flags, scalar = self.contents(node), not (node.ufl_shape or node.ufl_free_indices)
            if flags & (PARAMETER | FIELD) == PARAMETER:
                pieces = self._componentwise(node) if scalar else self._parameter_tensor(node)
            elif flags & PARAMETER or (scalar and self._shows_factors(node)):
                pieces = self._operator(node)
            else:
                pieces = self.collect([Piece(ex.ONE, EVERYWHERE, node)])
            self._pieces[node] = pieces
        return self._pieces[node]

    def _shows_factors(self, node: Node) -> bool:
        """Whether to look into a parameter-free scalar for numbers and indicators."""
        if isinstance(node, c.Conditional):
            return any(isinstance(branch, c.Zero) for branch in node.ufl_operands[1:])
        if isinstance(node, c.Division):
            return not self.contents.is_literal(node)
        return isinstance(node, c.Product | c.Conj)

    def _parameter_tensor(self, node: Node) -> list[Piece]:
        # By structure, lambda and mu stay two coefficients however many entries combine them.
        if node.ufl_operands and not isinstance(node, c.Abs):
            pieces = self._operator(node)
            if len(pieces) <= math.prod(node.ufl_shape + node.ufl_index_dimensions):
                return pieces
        return self._componentwise(node)

    def _componentwise(self, node: Node) -> list[Piece]:
        """A tensor of parameters as a sum of coefficients times tensors of numbers."""
        free, sizes = node.ufl_free_indices, node.ufl_index_dimensions + node.ufl_shape
        if not sizes:
            return self.collect([Piece(self.coefficients.of(node))])
        tables: dict[ex.Expr, np.ndarray] = {}
        for entry in itertools.product(*map(range, sizes)):
            indices = dict(zip(free, entry, strict=False))
            weight, normal = ex.factor_out(self.coefficients.of(node, entry[len(free) :], indices))
            if weight:
                tables.setdefault(normal, np.zeros(sizes, dtype=object))[entry] = weight
                check_count(len(tables))
        key = (*(c.Index(count) for count in free), *[slice(None)] * len(node.ufl_shape))
        tensors = {theta: ufl.as_tensor(table.tolist()) for theta, table in tables.items()}
        return [Piece(theta, EVERYWHERE, t[key] if free else t) for theta, t in tensors.items()]

    def _operator(self, node: Node) -> list[Piece]:
        operands = node.ufl_operands
        match node:
            case c.Sum():
                parts = summands(node, lambda part: part is node or self.contents.is_mixed(part))
                return self.collect([piece for part in parts for piece in self.separate(part)])
            case c.Product():
                return self.multiply(*map(self.separate, operands))
            case c.Division() if not self.contents(operands[1]) & PARAMETER:
                return self._quotient(*operands)
            case c.Division() if operands[0] != 1:
                return self.multiply(self.separate(operands[0]), self.separate(1 / operands[1]))
            case c.IndexSum() if self._is_long_expansion(node):
                return self.separate(UnrolledComponents().of(node))
            case c.Indexed() | c.ComponentTensor() | c.IndexSum():
                return self._linear(node, self.separate(operands[0]))
            case c.ListTensor():
                return self._list_tensor(operands)
            case c.Conj():
                pieces = self._linear(node, self.separate(operands[0]))
                return [piece._replace(theta=ex.conjugate(piece.theta)) for piece in pieces]
            case c.Real() | c.Imag():
                return self.collect(self._complex_part(node))
            case c.Conditional():
                region = self.condition(operands[0])
                sides = zip((region, self.regions.outside(region)), operands[1:], strict=True)
                return self.collect(
                    [p for r, branch in sides if r for p in self.within(r, self.separate(branch))]
                )
        if isinstance(node, AVERAGES):
            return self._linear(node, self.without_regions(self.separate(operands[0])))
        return self._nonlinear(node)

    def _is_long_expansion(self, node: Node) -> bool:
        """Whether it is like dot(y, modes), whose n pieces would each hold all n modes."""
        summand = node.ufl_operands[0]
        return (
            node.dimension() > 6
            and not (node.ufl_shape or node.ufl_free_indices)
            and isinstance(summand, c.Product)
            and any(map(self.contents.is_coefficient, summand.ufl_operands))
        )

    def _linear(self, node: Node, pieces: list[Piece]) -> list[Piece]:
        rest = node.ufl_operands[1:]
        return self.collect(p._replace(factor=rebuild(node, p.factor, *rest)) for p in pieces)

    def _quotient(self, top: Node, bottom: Node) -> list[Piece]:
        # With free indices it is the 1/2 of sym or skew, which nobody expects in a coefficient.
        if self.contents.is_literal(bottom) and not top.ufl_free_indices:
            if self.coefficients.of(bottom).is_zero:
                return self.multiply(self.separate(top), self.separate(self.undefined))
            return self.multiply(self.separate(top), [Piece(1 / self.coefficients.of(bottom))])
        return [p._replace(factor=c.Division(p.factor, bottom)) for p in self.separate(top)]

    def _list_tensor(self, rows: Sequence[Node]) -> list[Piece]:
        zero = c.Zero(rows[0].ufl_shape, rows[0].ufl_free_indices, rows[0].ufl_index_dimensions)
        groups: dict[tuple[Region, ex.Expr], list[Node]] = {}
        for i, row in enumerate(rows):
            for theta, region, factor in self.separate(row):
                weight, normal = ex.factor_out(theta)
                entries = groups.setdefault((region, normal), [zero] * len(rows))
                entries[i] = c.Sum(entries[i], factor if weight == 1 else weight * factor)
        return self.collect(
            Piece(theta, region, c.ListTensor(*entries))
            for (region, theta), entries in groups.items()
        )

    def _complex_part(self, node: Node) -> Iterator[Piece]:
        for theta, region, factor in self.separate(node.ufl_operands[0]):
            yield Piece(ex.real_part(theta), region, type(node)(factor))
            if not (imag := ex.imag_part(theta)).is_zero:
                sign, other = (-1, c.Imag) if isinstance(node, c.Real) else (1, c.Real)
                yield Piece(sign * imag, region, other(factor))

    def _nonlinear(self, node: Node) -> list[Piece]:
        if (pieces := separate_function(self, node)) is not None:
            return self.collect(pieces)
        if not self.contents(node) & CONDITIONAL and self.contents(node) & UNDEFINED:
            return self.separate(self._undefined_like(node))
        if not (branches := self._branches(node)):
            return self.not_separable(node)
        pieces = []
        for region, branch in branches:
            pieces += self.within(region, self.separate(branch))
            check_count(len(pieces))
        return self.collect(pieces)

    def condition(self, node: Node) -> Region:
        """The region in which a UFL condition holds."""
        if node not in self._conditions:
            name = operation_name(node)
            if name == "not":
                region = self.regions.outside(self.condition(node.ufl_operands[0]))
            elif name in ("and", "or"):
                join = self.regions.both if name == "and" else self.regions.either
                region = join(*map(self.condition, node.ufl_operands))
            elif self.contents.is_mixed(node):
                region = self._mixed_comparison(node)
            else:
                region = self._comparison(name, *node.ufl_operands)
            self._conditions[node] = region
        return self._conditions[node]

    def _comparison(self, name: str, left: Node, right: Node) -> Region:
        flags = self.contents(left) | self.contents(right)
        may_be_nan = bool(flags & MAY_BE_NAN)
        if not flags & FIELD:
            a, b = map(self.coefficients.of, (left, right))
            return self._parameter_comparison(name, a, b, may_be_nan)
        left, right = (
            float(s) if isinstance(s, c.RealValue | c.Zero) else s for s in (left, right)
        )
        return self.regions.comparison(name, left, right, may_be_nan)

    def _parameter_comparison(self, name: str, a: ex.Expr, b: ex.Expr, may_be_nan: bool) -> Region:
        if (truth := self.coefficients.call(name, a, b).number) is not None:
            return EVERYWHERE if truth else NOWHERE
        return self.regions.comparison(name, _as_float(a), _as_float(b), may_be_nan)

    def _mixed_comparison(self, node: Node) -> Region:
        name, (left, right) = operation_name(node), node.ufl_operands
        regions, result = self.regions, NOWHERE
        difference = self.as_product(self.separate(left - right))
        if difference is not None and difference.theta.is_real:
            # The sign of a product, as in upwinding with a parameter for the speed.
            for sign, relation in (("gt", name), ("lt", _MIRRORED[name]), ("eq", name)):
                factor = c.Zero() if sign == "eq" else difference.factor
                region = self._parameter_comparison(sign, difference.theta, ex.ZERO, False)
                region = regions.both(region, self._comparison(relation, factor, c.Zero()))
                result = regions.either(result, region)
            return result
        if not (branches := self._branches(node)):
            if self.contents(node) & UNDEFINED:
                return EVERYWHERE if name == "ne" else NOWHERE
            self.not_separable(ufl.conditional(node, 1, 0))
        for region, branch in branches:
            result = regions.either(result, regions.both(region, self.condition(branch)))
        return result

    def _branches(self, node: Node) -> list[tuple[Region, Node]]:
        """Cases that cover everything, each with the simpler form that `node` takes there.

        They are split until no conditional is left that mixes parameters and fields, or, if there
        is none, at one parameter-free conditional. Empty if there is no conditional at all.
        """
        outermost = list(self._conditionals(node, True))
        self._check_overlaps(outermost)
        first = outermost[:1] or list(itertools.islice(self._conditionals(node, False), 1))
        done, stack = [], [(EVERYWHERE, node, conditional) for conditional in first]
        while stack:
            region, current, conditional = stack.pop()
            holds = self.condition(conditional.ufl_operands[0])
            for side in (self.regions.outside(holds), holds):
                if part := self.regions.both(region, side):
                    branch = self._on_region(current, part, {})
                    if (following := next(self._conditionals(branch, True), None)) is not None:
                        stack.append((part, branch, following))
                    else:
                        done.append((part, branch))
            check_count(len(done))
        return done[::-1]

    def _check_overlaps(self, conditionals: list[Node]) -> None:
        """Refuse early where n conditions that may overlap make 2^n cases."""
        cells = [EVERYWHERE]
        for conditional in conditionals:
            holds = self.condition(conditional.ufl_operands[0])
            sides = holds, self.regions.outside(holds)
            cells = [r for cell in cells for side in sides if (r := self.regions.both(cell, side))]
            check_count(len(cells))

    def _conditionals(self, root: Node, mixed: bool) -> Iterator[Node]:
        """The outermost conditionals that hold a field, and a parameter too if `mixed`."""
        wanted = CONDITIONAL | FIELD | (PARAMETER if mixed else 0)
        stack, seen = [root], set()
        while stack:
            node = stack.pop()
            if id(node) in seen or self.contents(node) & wanted != wanted:
                continue
            seen.add(id(node))
            if isinstance(node, c.Conditional):
                yield node
            elif not isinstance(node, AVERAGES):
                stack += node.ufl_operands[::-1]

    def _on_region(self, node: Node, region: Region, done: dict[Node, Node]) -> Node:
        """`node`, with each conditional that the region decides replaced by its branch."""
        if not self.contents(node) & CONDITIONAL or isinstance(node, AVERAGES):
            return node
        if node not in done:
            operands = node.ufl_operands
            if isinstance(node, c.Conditional) and self.contents(node) & FIELD:
                overlap = self.regions.both(region, self.condition(operands[0]))
                if overlap in (region, NOWHERE):
                    done[node] = self._on_region(operands[1 if overlap else 2], region, done)
                    return done[node]
            branches = [self._on_region(operand, region, done) for operand in operands]
            done[node] = self._rebuilt(node, branches)
        return done[node]

    def _rebuilt(self, node: Node, operands: list[Node]) -> Node:
        """An operator on branches, with the value that it had on the conditionals."""
        if (
            COMPLEX
            and operands[0] is not node.ufl_operands[0]
            and self._leaves_reals(node, operands)
        ):
            operands[0] += self.one - self.one
        try:
            result = rebuild(node, *operands)
        except (ValueError, ArithmeticError):
            # UFL refuses to build 1/0, ln(0) and the like.
            return self._undefined_like(node)
        return self.undefined if isinstance(result, c.ComplexValue) and not COMPLEX else result

    def _leaves_reals(self, node: Node, operands: list[Node]) -> bool:
        """Whether FFCx would take a real root, say, of an operand that may be negative."""
        domain, first = REAL_DOMAINS.get(operation_name(node)), operands[0]
        whole = isinstance(node, c.Power) and isinstance(operands[1], c.IntValue)
        if not domain or whole or isinstance(node, c.BesselFunction):
            return False
        if self.contents.is_literal(first):
            low, high = self.coefficients.enclosure(self.coefficients.of(first))
            return low < domain[0] or high > domain[1]
        return not (self.contents(first) & (PARAMETER | CONSTANT) or extract_coefficients(first))

    def _undefined_like(self, node: Node) -> Node:
        # The numerator of a quotient holds the arguments and the free indices.
        if isinstance(node, c.Division):
            return c.Product(node.ufl_operands[0], self.undefined)
        return self.undefined

    def not_separable(self, node: Node) -> Any:
        """The one place that refuses: `node` is not separable, though all its operands are."""
        names = [repr(each.name) for each in extract_constants(node) if isinstance(each, Parameter)]
        if isinstance(node, c.Conditional):
            node = node.ufl_operands[0]
            remedy = (
                "A condition may depend on parameters or on position, but one that compares them "
                "moves a boundary. Keep the boundary fixed and map the domain instead."
            )
        else:
            remedy = (
                "Write it as a sum of (function of parameters) * (function of position), with "
                "ufl.conditional or subdomain measures for what is piecewise, or replace it by a "
                "truncated expansion of that kind."
            )
        raise NotAffineError(
            f"The form is not affine in {', '.join(names)}: this part of it does not separate.\n"
            f"    {excerpt(node)}\n{remedy}"
        )


def _as_float(side: ex.Expr) -> Any:
    """A real constant as a float, and anything else as it is."""
    number = side.number
    return side if number is None or number.imag else rounded(number)


def excerpt(node: Node) -> str:
    # Shared operands are printed each time, so the text can be exponentially long.
    sizes: dict[Node, int] = {}
    for each in unique_post_traversal(node):
        sizes[each] = 1 + sum(sizes[operand] for operand in each.ufl_operands)
    if sizes[node] > 500:
        return f"{type(node).__name__.lower()}(an expression of {len(sizes)} operations)"
    text = " ".join(str(node).split())
    return text if len(text) <= 400 else f"{text[:300]} ... {text[-100:]}"
