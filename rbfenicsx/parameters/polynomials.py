"""Exact sparse polynomials. They prove identities, and are never evaluated."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import reduce
from typing import Any, TypeVar

from rbfenicsx.parameters.exact import Exact, ratio
from rbfenicsx.parameters.expressions import Expr, fold

T = TypeVar("T")

# From a monomial, which is a sorted tuple of variable numbers, to its non-zero weight.
Polynomial = dict[tuple[int, ...], Exact]
_Quotient = tuple[Polynomial, Polynomial]

UNIT: Polynomial = {(): 1}
_MAX_WORK = 1000


def combination(terms: Iterable[tuple[Exact, Mapping[Any, Exact]]]) -> dict[Any, Exact]:
    """The weighted sum of sparse vectors, such as polynomials."""
    result: dict[Any, Exact] = {}
    for weight, vector in terms:
        for key, value in vector.items():
            value = value if weight == 1 else weight * value
            result[key] = result[key] + value if key in result else value
    return {key: value for key, value in result.items() if value}


def product(a: Polynomial, b: Polynomial) -> Polynomial:
    """The product. Raises OverflowError where multiplying out would take long."""
    if min(len(a), len(b)) > 1 and len(a) * len(b) > _MAX_WORK:
        raise OverflowError
    return combination(
        (weight, {tuple(sorted(left + right)): value for right, value in b.items()})
        for left, weight in a.items()
    )


def proportional(
    items: Iterable[T], key: Callable[[T], tuple[Hashable, Mapping[Any, Exact]]]
) -> list[list[tuple[Exact, T]]]:
    """Group items by `key(item)`: equal labels, and proportional vectors that are not zero.

    Each item comes with the ratio of its vector to the first of its group.
    """
    groups: list[list[tuple[Exact, T]]] = []
    candidates: dict[Hashable, list[tuple[Mapping[Any, Exact], int]]] = {}
    for item in items:
        label, vector = key(item)
        similar = candidates.setdefault((label, frozenset(vector)), [])
        entry = next(iter(vector))
        for other, n in similar:
            weight = ratio(vector[entry], other[entry])
            if all(value == weight * other[each] for each, value in vector.items()):
                groups[n].append((weight, item))
                break
        else:
            similar.append((vector, len(groups)))
            groups.append([(1, item)])
    return groups


def linear_relation(target: Expr, others: Sequence[Expr]) -> list[Exact] | None:
    """Weights that make `target` a sum of the others for all parameters, if a proof is found.

    Function calls count as independent variables.
    """
    try:
        *vectors, wanted = _numerators([*others, target])
    except OverflowError:
        return None
    # Gaussian elimination. The entry at the integer j records how much of others[j] is included.
    pivots: dict[Hashable, dict[Any, Exact]] = {}

    def eliminated(row: dict[Any, Exact]) -> tuple[dict[Any, Exact], Hashable | None]:
        for key, pivot in pivots.items():
            if key in row:
                row = combination([(1, row), (-ratio(row[key], pivot[key]), pivot)])
        return row, next((key for key in row if isinstance(key, tuple)), None)

    for j, vector in enumerate(vectors):
        row, key = eliminated({**vector, j: 1})
        if key is not None:
            pivots[key] = row
    row, key = eliminated(wanted)
    return [-row.get(j, 0) for j in range(len(others))] if key is None else None


def vanishes(expr: Expr) -> bool:
    """Whether multiplying out proves the expression zero."""
    # The canonical form has cancelled all else, so it takes a sum within a sum.
    depth = fold(
        [expr], lambda node, args: max(args, default=0) + (node.op == "sum" and len(args) > 1)
    )
    return expr.is_zero or (depth[expr] > 1 and linear_relation(expr, []) is not None)


def _numerators(expressions: Sequence[Expr]) -> list[Polynomial]:
    """The numerators over one common denominator."""
    variables: dict[Expr, int] = {}

    def visit(node: Expr, args: list[_Quotient]) -> _Quotient:
        if node.op == "sum":
            tops, bottom = _common_denominator(args)
            return combination(zip(node.data, tops, strict=True)), bottom
        if node.op == "product":
            if sum(map(abs, node.data)) > _MAX_WORK:
                raise OverflowError
            top = bottom = UNIT
            for (a, b), exponent in zip(args, node.data, strict=True):
                a, b = (a, b) if exponent > 0 else (b, a)
                for _ in range(abs(exponent)):
                    top, bottom = product(top, a), product(bottom, b)
            if not bottom:
                raise OverflowError
            return top, bottom
        return {(variables.setdefault(node, len(variables)),): 1}, UNIT

    found = fold(expressions, visit)
    return _common_denominator([found[expr] for expr in expressions])[0]


def _common_denominator(quotients: Sequence[_Quotient]) -> tuple[list[Polynomial], Polynomial]:
    bottoms = list({frozenset(b.items()): b for _, b in quotients}.values())
    common = reduce(product, bottoms, UNIT)
    return [reduce(product, (b for b in bottoms if b != own), a) for a, own in quotients], common
