"""Derivatives of coefficient expressions with respect to the (real) parameters."""

import math
from collections.abc import Callable, Sequence

from rbfenicsx.parameters.expressions import ONE, ZERO, Expr, call, constant, fold, total

Gradient = dict[tuple[str, int], Expr]

# The derivative of f(a), from f and a.
_SLOPES: dict[str, Callable[[Expr, Expr], Expr]] = {
    "sqrt": lambda f, a: 0.5 / f,
    "exp": lambda f, a: f,
    "ln": lambda f, a: 1 / a,
    "sin": lambda f, a: call("cos", a),
    "cos": lambda f, a: -call("sin", a),
    "tan": lambda f, a: 1 + f**2,
    "asin": lambda f, a: 1 / call("cos", f),
    "acos": lambda f, a: -1 / call("sin", f),
    "atan": lambda f, a: 1 / (1 + a**2),
    "sinh": lambda f, a: call("cosh", a),
    "cosh": lambda f, a: call("sinh", a),
    "tanh": lambda f, a: call("cosh", a) ** -2,
    "erf": lambda f, a: 2 / math.sqrt(math.pi) * call("exp", -(a**2)),
    "complex": lambda f, a: ONE,
}

# The weights of the orders nu - 1 and nu + 1 in the derivative of a Bessel function.
_BESSEL = {
    "bessel_j": (0.5, -0.5),
    "bessel_y": (0.5, -0.5),
    "bessel_i": (0.5, 0.5),
    "bessel_k": (-0.5, -0.5),
}


def gradients(expressions: Sequence[Expr]) -> list[Gradient]:
    """For each expression, its non-zero derivatives by (name, flat index). Jumps are ignored."""

    def visit(node: Expr, args: list[Gradient]) -> Gradient:
        if node.op == "parameter":
            return {node.data: ONE}
        inner: dict[tuple[str, int], dict[int, Expr]] = {}
        for position, gradient in enumerate(args):
            for column, slope in gradient.items():
                inner.setdefault(column, {})[position] = slope
        outer = {column: _chain_rule(node, slopes) for column, slopes in inner.items()}
        return {column: slope for column, slope in outer.items() if not slope.is_zero}

    found = fold(expressions, visit)
    return [found[expr] for expr in expressions]


def _chain_rule(f: Expr, slopes: dict[int, Expr]) -> Expr:
    """The derivative of `f`, from the non-zero derivatives of its operands."""
    if f.op == "sum":
        return total(constant(f.data[i]) * slope for i, slope in slopes.items())
    if f.op == "product":
        return total(f.data[i] * (f / f.args[i]) * slope for i, slope in slopes.items())
    a, b = f.args[0], f.args[-1]
    da, db = slopes.get(0, ZERO), slopes.get(len(f.args) - 1, ZERO)
    if f.op in _SLOPES:
        return _SLOPES[f.op](f, a) * da
    if f.op in ("real", "imag", "conj"):
        return call(f.op, da)
    if f.op in _BESSEL:
        lower, upper = _BESSEL[f.op]
        # The derivative with respect to the order has no closed form.
        unknown = ZERO if da.is_zero else call("sqrt", -1)
        return (lower * call(f.op, a - 1, b) + upper * call(f.op, a + 1, b)) * db + unknown
    match f.op:
        case "pow":
            logarithm = call("ln", a if f.is_real else call("complex", a))
            return b * a ** (b - 1) * da + f * logarithm * db
        case "abs":
            return call("sign", a) * da if a.is_real else call("real", call("conj", a) * da) / f
        case "atan2":
            return (b * da - a * db) / (a**2 + b**2)
        case "min" | "max":
            return call("where", call("eq", f, a), da, db)
        case "where":
            return call("where", a, slopes.get(1, ZERO), db)
    return ZERO
