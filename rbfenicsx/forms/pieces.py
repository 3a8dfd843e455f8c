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
from rbfenicsx.parameters.polynomials import proportion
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
        groups: dict[tuple[Region, ex.Expr], tuple[ex.Expr, Exact, list[Node]]] = {}

        def join(theta: ex.Expr, region: Region, factor: Node) -> None:
            weight, normal = ex.content(theta)
            if weight:
                _, first, factors = groups.setdefault((region, normal), (theta, weight, []))
                factors.append(scaled(ratio(weight, first), factor))

        for theta, region, factor in pieces:
            if not region or isinstance(factor, c.Zero):
                continue
            if factor.ufl_shape or factor.ufl_free_indices or not self.contents.is_literal(factor):
                join(theta, region, factor)
            else:
                numbers.setdefault(region, []).append(theta * self.coefficients.of(factor))
        check_count(len(groups) + len(numbers))
        result = [Piece(ex.total(thetas), region) for region, thetas in numbers.items()]
        result += [
            Piece(theta, key[0], add(factors)) for key, (theta, _, factors) in groups.items()
        ]
        return [piece for piece in result if not piece.theta.is_zero]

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
        pairs = [(p, self.polynomials.of(p.factor)) for p in self.without_regions(pieces)]
        pairs = [(piece, polynomial) for piece, polynomial in pairs if polynomial]
        if not pairs:
            return Piece(ex.ZERO)
        thetas = []
        for piece, polynomial in pairs:
            if (weight := proportion(polynomial, pairs[0][1])) is None:
                return None
            thetas.append(piece.theta * weight)
        return pairs[0][0]._replace(theta=ex.total(thetas))
