"""Enclosures of coefficient expressions over the ranges of the parameters."""

import math
from collections.abc import Mapping
from functools import reduce

import numpy as np

from rbfenicsx.parameters.exact import rounded
from rbfenicsx.parameters.expressions import Expr, fold
from rbfenicsx.parameters.operations import OPERATIONS

Interval = tuple[float, float]

_LINE = (-math.inf, math.inf)
_INCREASING = ("sqrt", "exp", "ln", "asin", "atan", "sinh", "tanh", "erf", "sign", "min", "max")
_TRUTH = ("lt", "le", "eq", "and", "or", "not")
_BOUNDED = {"acos": (0.0, math.pi), "atan2": (-math.pi, math.pi)} | dict.fromkeys(_TRUTH, (0, 1))


def enclosure(expr: Expr, ranges: Mapping[tuple[str, int], Interval]) -> Interval:
    """An interval that holds every value, up to round-off. It may be far too wide.

    A complex expression gives the whole line.
    """

    def visit(node: Expr, args: list[Interval]) -> Interval:
        if node.op == "parameter":
            return ranges[node.data]
        low, high = _image(node, args) if node.is_real else _LINE
        return -math.inf if math.isnan(low) else low, math.inf if math.isnan(high) else high

    with np.errstate(all="ignore"):
        return fold([expr], visit)[expr]


def _image(node: Expr, args: list[Interval]) -> Interval:
    if node.op == "sum":
        weights = [rounded(weight).real for weight in node.data]
        terms = [_times((w, w), arg) for w, arg in zip(weights, args, strict=True)]
        return sum(term[0] for term in terms), sum(term[1] for term in terms)
    if node.op == "product":
        return reduce(_times, map(_whole_power, args, node.data), (1.0, 1.0))
    if node.op in _INCREASING:
        low, high = OPERATIONS[node.op].function(*args)
        return (np.fmax(low, 0) if node.op == "sqrt" else low), high
    match node.op:
        case "abs":
            return _absolute(args[0])
        case "cosh":
            return tuple(np.cosh(_absolute(args[0])))
        case "cos":
            return _cosine(*args[0])
        case "sin":
            return _cosine(args[0][0] - math.pi / 2, args[0][1] - math.pi / 2)
        case "pow" if args[0][0] >= 0:
            return tuple(np.exp(_times(tuple(np.log(args[0])), args[1])))
        case "where":
            return min(args[1][0], args[2][0]), max(args[1][1], args[2][1])
    return _BOUNDED.get(node.op, _LINE)


def _times(a: Interval, b: Interval) -> Interval:
    corners = [x * y if x and y else 0.0 for x in a for y in b]
    return min(corners), max(corners)


def _absolute(a: Interval) -> Interval:
    return max(0.0, a[0], -a[1]), max(-a[0], a[1])


def _whole_power(a: Interval, exponent: int) -> Interval:
    low, high = a if exponent % 2 else _absolute(a)
    if exponent < 0 and low < 0 <= high:
        return _LINE
    ends = np.power([low + 0.0, high], float(exponent))
    return ends.min(), ends.max()


def _cosine(low: float, high: float) -> Interval:
    if not high - low < 2 * math.pi:
        return -1.0, 1.0
    turns = range(math.ceil(low / math.pi), math.floor(high / math.pi) + 1)
    values = [math.cos(low), math.cos(high), *(-1.0 if turn % 2 else 1.0 for turn in turns)]
    return min(values), max(values)
