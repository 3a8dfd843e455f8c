"""Sums of (coefficient) × (indicator of a region) × (parameter-free expression)."""

from collections.abc import Iterable
from itertools import islice
from typing import NamedTuple

import ufl
from ufl import classes as c

from rbfenicsx.errors import NotAffineError
from rbfenicsx.forms.components import CoefficientComponents, PolynomialComponents
from rbfenicsx.forms.contents import Contents
from rbfenicsx.forms.lowering import Node, add
from rbfenicsx.forms.regions import EVERYWHERE, Region, Regions
from rbfenicsx.parameters import expressions as ex
from rbfenicsx.parameters.exact import Exact, ratio, rounded
from rbfenicsx.parameters.polynomials import proportional
from rbfenicsx.parameters.space import ParameterSpace

# The most terms that a form, or any part of it, may have.
MAX_TERMS = 2000
# The most products that multiplying out two sums may take.
_MAX_PRODUCTS = 5 * MAX_TERMS

UNIT = c.IntValue(1)


class Piece(NamedTuple):
    """`factor` has the shape and free indices of the expression that the piece is part of."""

    theta: ex.Expr
    region: Region = EVERYWHERE
    factor: Node = UNIT


def check_count(count: int, limit: int = MAX_TERMS) -> None:
    if count > limit:
        raise NotAffineError(
            f"Multiplying out the form gives more than {MAX_TERMS} terms, which is the limit. "
            "Truncate any high power or long product of sums that mix parameters with fields. "
            "Inside a nonlinear function, nest the conditionals of disjoint regions instead of "
            "adding them, or use subdomain measures."
        )


def scaled(weight: Exact, node: Node) -> Node:
    return node if weight == 1 else ufl.as_ufl(rounded(weight)) * node


class PieceAlgebra:
    """Sums and products of lists of pieces, with the tables that one form's pieces share."""

    def __init__(self, parameters: ParameterSpace) -> None:
        self.contents = Contents()
        self.regions = Regions()
        self.coefficients = CoefficientComponents(parameters)
        self.polynomials = PolynomialComponents()

    def collect(self, pieces: Iterable[Piece]) -> list[Piece]:
        """Drop zeros, and join the pieces of a region that differ in one of their parts only."""
        numbers: dict[Region, list[ex.Expr]] = {}
        others = []
        for piece in pieces:
            theta, region, factor = piece
            if not region or isinstance(factor, c.Zero):
                continue
            if factor.ufl_shape or factor.ufl_free_indices or not self.contents.is_literal(factor):
                others.append(piece)
            else:
                numbers.setdefault(region, []).append(theta * self.coefficients.of(factor))
        check_count(len(numbers))
        totals = [Piece(ex.total(thetas), region) for region, thetas in numbers.items()]
        return [piece for piece in totals if not piece.theta.is_zero] + _joined(others)

    def within(self, region: Region, pieces: Iterable[Piece]) -> list[Piece]:
        cut = (piece._replace(region=self.regions.both(region, piece.region)) for piece in pieces)
        return [piece for piece in cut if piece.region]

    def multiply(self, left: list[Piece], right: list[Piece]) -> list[Piece]:
        both = self.regions.both
        overlaps = ((a, b, r) for a in left for b in right if (r := both(a.region, b.region)))
        pairs = list(islice(overlaps, _MAX_PRODUCTS + 1))
        check_count(len(pairs), _MAX_PRODUCTS)
        return self.collect(
            Piece(a.theta * b.theta, region, c.Product(a.factor, b.factor))
            for a, b, region in pairs
        )

    def power(self, base: list[Piece], exponent: int) -> list[Piece]:
        """A positive whole power, multiplied out."""
        result = base
        for bit in f"{exponent:b}"[1:]:
            result = self.multiply(result, result)
            result = self.multiply(result, base) if bit == "1" else result
        return result

    def without_regions(self, pieces: Iterable[Piece]) -> list[Piece]:
        """The same sum, with its conditions moved into the coefficients and factors."""
        return self.collect(
            Piece(theta, EVERYWHERE, self.regions.restrict(piece.factor, region))
            for piece in pieces
            for theta, region in self.regions.spatial_parts(piece.theta, piece.region)
        )

    def as_product(self, pieces: Iterable[Piece]) -> Piece | None:
        """A scalar sum as one piece that holds everywhere, if it is one."""
        pieces = [p for p in self.without_regions(pieces) if self.polynomials.of(p.factor)]
        while len(pieces) > 1:
            groups = proportional(pieces, lambda piece: (None, self.polynomials.of(piece.factor)))
            joined = _joined(
                group[0][1]._replace(theta=ex.total(piece.theta * w for w, piece in group))
                for group in groups
            )
            if len(joined) == len(pieces):
                return None
            pieces = [piece for piece in joined if self.polynomials.of(piece.factor)]
        return pieces[0] if pieces else Piece(ex.ZERO)


def _joined(pieces: Iterable[Piece]) -> list[Piece]:
    """Add the factors of pieces with one region and proportional coefficients."""
    groups: dict[tuple[Region, ex.Expr], tuple[ex.Expr, Exact, list[Node]]] = {}
    for theta, region, factor in pieces:
        weight, normal = ex.content(theta)
        if weight:
            _, first, factors = groups.setdefault((region, normal), (theta, weight, []))
            factors.append(scaled(ratio(weight, first), factor))
    check_count(len(groups))
    return [Piece(theta, key[0], add(factors)) for key, (theta, _, factors) in groups.items()]
