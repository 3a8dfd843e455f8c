"""Small matrices of coefficient expressions, and the way from such expressions back to UFL."""

import math
from collections.abc import Iterable, Mapping
from fractions import Fraction
from functools import reduce
from typing import Any

import numpy as np
import ufl
from ufl import classes as c

from rbfenicsx.forms.lowering import COMPLEX, Node, add
from rbfenicsx.parameters import expressions as ex
from rbfenicsx.parameters.coefficients import Coefficients
from rbfenicsx.parameters.exact import Exact, exact, rounded
from rbfenicsx.parameters.polynomials import linear_relation, vanishes

_ORDERINGS = {"lt": ufl.lt, "le": ufl.le, "min": ufl.min_value, "max": ufl.max_value}
_RENAMED = {
    "abs": abs,
    "pow": pow,
    "and": ufl.And,
    "or": ufl.Or,
    "not": ufl.Not,
    "where": ufl.conditional,
    "complex": lambda value: value,
    **{f"bessel_{kind.lower()}": getattr(ufl, f"bessel_{kind}") for kind in "JYIK"},
}


def determinant(matrix: np.ndarray) -> Any:
    """For a small array of Expr or of exact numbers."""
    return (matrix[0] * cofactors(matrix)[0]).sum() if matrix.size else 1


def cofactors(matrix: np.ndarray) -> np.ndarray:
    """det(G) G⁻ᵀ."""
    result = np.empty_like(matrix)
    for i, j in np.ndindex(matrix.shape):
        result[i, j] = (-1) ** (i + j) * determinant(np.delete(np.delete(matrix, i, 0), j, 1))
    return result


def snapped(value: float, tolerance: float) -> Exact:
    """A simple fraction if one is that near, so that a mesh's round-off adds no terms."""
    simple = Fraction(float(value)).limit_denominator(1000)
    return exact(float(simple) if abs(simple - value) <= tolerance else value)


def monomials(expr: ex.Expr) -> Iterable[tuple[ex.Expr, Exact]]:
    """The operands of a sum with their weights, or else the expression itself."""
    return zip(expr.args, expr.data, strict=True) if expr.op == "sum" else [(expr, 1)]


def powers(monomial: ex.Expr) -> Iterable[tuple[ex.Expr, int]]:
    """The operands of a product with their exponents, or else the expression itself."""
    if monomial.op == "product":
        return zip(monomial.args, monomial.data, strict=True)
    return [(monomial, 1)]


def multiplied_out(expr: ex.Expr) -> ex.Expr:
    """The expression with no sum left in a numerator."""

    def times(a: ex.Expr, b: ex.Expr) -> ex.Expr:
        return ex.total(m * n * (v * w) for m, v in monomials(a) for n, w in monomials(b))

    def visit(node: ex.Expr, args: list[ex.Expr]) -> ex.Expr:
        if node.op == "sum":
            return ex.total(arg * weight for arg, weight in zip(args, node.data, strict=True))
        if node.op != "product":
            return node
        factors = []
        for atom, arg, n in zip(node.args, args, node.data, strict=True):
            factors += [arg] * n if 0 < n <= 4 else [atom**n]
        return reduce(times, factors, ex.ONE)

    return ex.fold([expr], visit)[expr]


def simplified(expr: Any) -> ex.Expr:
    """Multiplied out if that is shorter, as the determinant of an oblique stretch is."""
    expr = ex.ZERO + expr
    return min(expr, multiplied_out(expr), key=_size)


def _size(expr: ex.Expr) -> int:
    return len(ex.fold([expr], lambda node, args: None))


def representatives(expressions: Iterable[ex.Expr]) -> dict[ex.Expr, tuple[Exact, ex.Expr]]:
    """Each expression as a number times the simplest one that is proportional to it.

    Samples only suggest a proportion; it is used once it has been proved.
    """
    contents = {expr: ex.content(expr) for expr in expressions}
    normals = sorted(dict.fromkeys([ex.ONE, *(n for _, n in contents.values())]), key=_size)
    nodes = ex.fold(normals, lambda node, args: None)
    columns = sorted(node.data for node in nodes if node.op == "parameter")
    values = Coefficients(normals, columns)(np.random.default_rng(0).random((12, len(columns))))
    with np.errstate(all="ignore"):
        values = (values / values[0]).T
    found: dict[ex.Expr, tuple[Exact, ex.Expr]] = {}
    kept: list[int] = []
    for i, normal in enumerate(normals):
        alike = np.isclose(values[kept], values[i], rtol=1e-8, atol=0).all(axis=1)
        for other in (normals[kept[j]] for j in np.flatnonzero(alike)):
            if weights := linear_relation(normal, [other]):
                found[normal] = weights[0], other
                break
        else:
            found[normal] = (0, ex.ONE) if vanishes(normal) else (1, normal)
            kept += [i] * found[normal][0]
    return {e: (weight * found[n][0], found[n][1]) for e, (weight, n) in contents.items()}


def ordered(node: Node) -> Node:
    """An operand that the complex build will agree to compare."""
    return ufl.real(node) if COMPLEX and not isinstance(node, c.Real) else node


def to_ufl(expr: ex.Expr, leaves: Mapping[str, Node]) -> Node:
    """The expression in UFL. `leaves` gives what each name stands for."""

    def visit(node: ex.Expr, args: list[Node]) -> Node:
        if node.op == "parameter":
            leaf = leaves[node.data[0]]
            if not leaf.ufl_shape:
                return leaf
            return leaf[tuple(map(int, np.unravel_index(node.data[1], leaf.ufl_shape)))]
        if node.op == "sum":
            terms = [rounded(w) * a if w != 1 else a for a, w in zip(args, node.data, strict=True)]
            return add(terms or [c.Zero()])
        if node.op == "product":
            pairs = list(zip(args, node.data, strict=True))
            top = ufl.as_ufl(math.prod(a**n for a, n in pairs if n > 0))
            return top / math.prod(a**-n for a, n in pairs if n < 0)
        if node.op in _ORDERINGS:
            return _ORDERINGS[node.op](*map(ordered, args))
        return (_RENAMED.get(node.op) or getattr(ufl, node.op))(*args)

    return ex.fold([expr], visit)[expr]
