"""The identities by which a nonlinear function of parameters and fields separates."""

from typing import TYPE_CHECKING

import ufl
from ufl import classes as c

from rbfenicsx.forms.components import operation_name
from rbfenicsx.forms.contents import CONDITIONAL, FIELD
from rbfenicsx.forms.lowering import COMPLEX, Node, add
from rbfenicsx.forms.pieces import UNIT, Piece, scaled
from rbfenicsx.forms.regions import EVERYWHERE
from rbfenicsx.parameters import expressions as ex
from rbfenicsx.parameters.coefficients import Coefficients
from rbfenicsx.parameters.exact import rounded

if TYPE_CHECKING:
    from rbfenicsx.forms.separation import Separator


def separate_function(separator: "Separator", node: Node) -> list[Piece] | None:
    """The pieces of a function that mixes parameters and fields, if an identity gives them."""
    name, first, last = operation_name(node), node.ufl_operands[0], node.ufl_operands[-1]
    contents = separator.contents
    match name:
        case "div":
            return _power(separator, last, ex.constant(-1))
        case "sqrt":
            return _power(separator, first, ex.constant(0.5))
        case "pow" if not contents(last) & FIELD:
            return _power(separator, first, separator.coefficients.of(last))
        case "pow" if isinstance(first, c.ScalarValue):
            return _function_of_sum(separator, node)
        case "exp" | "sin" | "cos":
            return _function_of_sum(separator, node)
        case "ln" if (piece := _positive_product(separator, first)) is not None:
            logarithm = Piece(ex.call("ln", piece.theta))
            return [logarithm, Piece(ex.ONE, EVERYWHERE, c.Ln(piece.factor))]
        case "abs":
            return _absolute(separator, first)
        case "min" | "max" if not contents(node) & CONDITIONAL:
            if separator.as_product(separator.separate(first - last)) is not None:
                smaller = (first, last) if name == "min" else (last, first)
                return separator.separate(ufl.conditional(ufl.lt(*smaller), first, last))
    return None


def _power(separator: "Separator", base: Node, exponent: ex.Expr) -> list[Piece] | None:
    """(theta f)^p = theta^p f^p, and sums multiplied out."""
    p = exponent.number
    if p is None:
        return None
    if p == 0:
        return [Piece(ex.ONE)]
    if not p.imag and p.denominator == 1:
        pieces = separator.separate(base)
        if p > 0 and len(pieces) != 1:
            return separator.power(pieces, int(p))
        piece = pieces[0] if p > 0 else separator.as_product(pieces)
    else:
        piece = _positive_product(separator, base)
    if piece is None:
        return None
    if piece.theta.is_zero and p.real < 0:
        return separator.separate(separator.undefined)
    if p == -1:
        factor = 1 / piece.factor
    elif 2 * p == 1:
        factor = ufl.sqrt(piece.factor)
    else:
        factor = piece.factor ** (int(p) if p == int(p.real) else rounded(p))
    return [Piece(piece.theta**exponent, piece.region, factor)]


def _positive_product(separator: "Separator", node: Node) -> Piece | None:
    """`node` as theta f with theta >= 0, so that roots and logarithms keep their branch."""
    piece = separator.as_product(separator.separate(node))
    if piece is None:
        return None
    weight, normal = ex.content(piece.theta)
    theta, factor = piece.theta, piece.factor
    if weight.imag:
        theta, factor = normal, scaled(weight, factor)
    low, high = separator.coefficients.enclosure(theta)
    if not COMPLEX and low < 0 < high:
        # The form is defined for one sign of theta at most, and the other gives NaN either way.
        parameters = separator.parameters
        low = high = Coefficients([theta], parameters._columns)(parameters._median[None])[0, 0]
        if not abs(low) > 0:
            return None
    if low < 0 < high or (factor is UNIT and low < 0):
        return None
    if low < 0:
        theta, factor = -theta, -factor
    if COMPLEX and factor is not UNIT:
        factor = separator.one * factor
    return Piece(theta, EVERYWHERE, factor)


def _absolute(separator: "Separator", node: Node) -> list[Piece] | None:
    """|theta f| = |theta| |f|."""
    pieces = separator.separate(node)
    scalar = not (node.ufl_shape or node.ufl_free_indices)
    piece = pieces[0] if len(pieces) == 1 else separator.as_product(pieces) if scalar else None
    if piece is None:
        return None if pieces else []
    factor = piece.factor if isinstance(piece.factor, c.Abs) else abs(piece.factor)
    return [Piece(abs(piece.theta), piece.region, factor)]


def _function_of_sum(separator: "Separator", node: Node) -> list[Piece] | None:
    """The addition theorems, for an operand theta + f."""
    thetas, factors = [], []
    for theta, _, factor in separator.without_regions(separator.separate(node.ufl_operands[-1])):
        if factor is UNIT:
            thetas.append(theta)
        elif theta.number is not None:
            factors.append(scaled(theta.number, factor))
        else:
            return None
    theta, f = ex.total(thetas), add(factors or [c.Zero()])
    match operation_name(node):
        case "exp":
            terms = [(ex.call("exp", theta), ufl.exp(f))]
        case "sin":
            terms = [(ex.call("sin", theta), ufl.cos(f)), (ex.call("cos", theta), ufl.sin(f))]
        case "cos":
            terms = [(ex.call("cos", theta), ufl.cos(f)), (-ex.call("sin", theta), ufl.sin(f))]
        case _:
            base = node.ufl_operands[0]
            if base.imag() or base.real() < 0:
                return None
            terms = [(base.value() ** theta, base**f)]
    return [Piece(coefficient, EVERYWHERE, ufl.as_ufl(factor)) for coefficient, factor in terms]
