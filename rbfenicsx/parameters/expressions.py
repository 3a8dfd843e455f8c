"""Scalar functions of the parameters, in a canonical form.

An expression is a weighted sum of products of whole powers of atoms. An atom is a parameter, a
function call, or a sum scaled to a leading weight of one. Products of sums are never multiplied
out, since that loses digits. Weights are exact, and no order depends on the process.
"""

import hashlib
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from numbers import Number
from typing import Any, TypeVar

import numpy as np

from rbfenicsx.errors import InputError
from rbfenicsx.parameters.exact import Exact, Gaussian, exact, raised, ratio, rounded, shortened
from rbfenicsx.parameters.operations import OPERATIONS, gives_real
from rbfenicsx.parameters.printing import text

T = TypeVar("T")

_ODD = ("sin", "tan", "sinh", "tanh", "erf", "sign")
_EVEN = ("cos", "cosh")
_SYMMETRIC = ("min", "max", "eq", "and", "or")


def _binary(function: Callable[["Expr", "Expr"], "Expr"]) -> Callable[["Expr", Any], "Expr"]:
    def method(self: "Expr", other: Any) -> "Expr":
        known = isinstance(other, Expr | Number | Gaussian)
        return function(self, _as_expr(other)) if known else NotImplemented

    return method


@dataclass(frozen=True, eq=False, repr=False, slots=True)
class Expr:
    """An immutable scalar expression. Build it with `constant`, `component`, `call` and operators.

    Attributes:
        op: "parameter", "sum", "product", or a name in `OPERATIONS`.
        args: The operands.
        data: A parameter's name and flat index, a sum's weights, or a product's exponents.
        is_real: Whether the value is real (or NaN) at every point.
    """

    op: str
    args: tuple["Expr", ...]
    data: tuple[Any, ...]
    is_real: bool
    _key: tuple[Any, ...] = field(init=False)

    # NumPy scalars then leave arithmetic to the reflected operators.
    __array_ufunc__ = None

    def __post_init__(self) -> None:
        content = [self.op, *map(str, self.data), *(arg._key[-1] for arg in self.args)]
        digest = hashlib.blake2b("\0".join(content).encode(), digest_size=16).hexdigest()
        place = (1, *self.data) if self.op == "parameter" else (2 if self.args else 0,)
        object.__setattr__(self, "_key", (*place, digest))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Expr) and self._key[-1] == other._key[-1]

    def __hash__(self) -> int:
        return hash(self._key[-1])

    def __str__(self) -> str:
        return describe(self)

    def __repr__(self) -> str:
        return f"Expr({self})"

    @property
    def is_zero(self) -> bool:
        return self.op == "sum" and not self.args

    @property
    def number(self) -> Exact | None:
        """The exact value of a constant, and None for anything else."""
        if not self.args:
            return {"sum": 0, "product": 1}.get(self.op)
        return self.data[0] if self.op == "sum" and self.args == (ONE,) else None

    __add__ = __radd__ = _binary(lambda a, b: total((a, b)))
    __sub__ = _binary(lambda a, b: total((a, -b)))
    __rsub__ = _binary(lambda a, b: total((b, -a)))
    __mul__ = __rmul__ = _binary(lambda a, b: _multiply(a, b))
    __truediv__ = _binary(lambda a, b: _multiply(a, _whole_power(b, -1)))
    __rtruediv__ = _binary(lambda a, b: _multiply(b, _whole_power(a, -1)))
    __pow__ = _binary(lambda a, b: call("pow", a, b))
    __rpow__ = _binary(lambda a, b: call("pow", b, a))

    def __neg__(self) -> "Expr":
        return _scale(-1, self)

    def __abs__(self) -> "Expr":
        return call("abs", self)


ZERO = Expr("sum", (), (), True)
ONE = Expr("product", (), (), True)


def constant(value: Any) -> Expr:
    """A finite real or complex number."""
    return _sum({ONE: exact(value)})


def component(name: str, flat_index: int = 0) -> Expr:
    """One scalar component of a parameter, counted in row-major order."""
    return Expr("parameter", (), (name, int(flat_index)), True)


def _as_expr(value: Any) -> Expr:
    return value if isinstance(value, Expr) else constant(value)


def fold(roots: Iterable[Expr], visit: Callable[[Expr, list[T]], T]) -> dict[Expr, T]:
    """Compute `visit(node, results of its operands)` once for each node, without recursion."""
    done: dict[Expr, T] = {}
    stack = list(roots)[::-1]
    while stack:
        node = stack.pop()
        if node in done:
            continue
        if waiting := [arg for arg in node.args if arg not in done]:
            stack += [node, *reversed(waiting)]
        else:
            done[node] = visit(node, [done[arg] for arg in node.args])
    return done


def describe(expr: Expr, labels: Mapping[tuple[str, int], str] | None = None) -> str:
    """The expression as text. `labels` names the components of parameters."""
    return fold([expr], lambda node, args: text(node.op, node.data, args, labels or {}))[expr][0]


def total(expressions: Iterable[Expr]) -> Expr:
    """The sum of many expressions."""
    weights: dict[Expr, Exact] = {}
    for expr in expressions:
        for monomial, weight in _terms(expr):
            weights[monomial] = weights.get(monomial, 0) + weight
    return _sum(weights)


def _terms(expr: Expr) -> Iterable[tuple[Expr, Exact]]:
    return zip(expr.args, expr.data, strict=True) if expr.op == "sum" else ((expr, 1),)


def _powers(monomial: Expr) -> dict[Expr, int]:
    if monomial.op == "product":
        return dict(zip(monomial.args, monomial.data, strict=True))
    return {monomial: 1}


def _collect(op: str, items: Mapping[Expr, Exact]) -> Expr:
    args = tuple(sorted((arg for arg, value in items.items() if value), key=lambda arg: arg._key))
    data = tuple(shortened(items[arg]) for arg in args)
    if data == (1,):
        return args[0]
    real = all(arg.is_real for arg in args) and not any(isinstance(w, Gaussian) for w in data)
    return Expr(op, args, data, real)


def _sum(weights: Mapping[Expr, Exact]) -> Expr:
    return _collect("sum", weights)


def _scale(weight: Exact, expr: Expr) -> Expr:
    return expr if weight == 1 else _sum({arg: weight * w for arg, w in _terms(expr)})


def _product(powers: Mapping[Expr, int]) -> Expr:
    for atom, exponent in powers.items():
        if atom.op == "sqrt" and abs(exponent) > 1:
            pairs, base = int(Fraction(exponent, 2)), atom.args[0]
            square = _whole_power(base.args[0] if base.op == "complex" else base, pairs)
            return _product({**powers, atom: exponent - 2 * pairs}) * square
    return _collect("product", powers)


def content(expr: Expr) -> tuple[Exact, Expr]:
    """`factor_out` with an exact number."""
    if expr.op != "sum":
        return 1, expr
    if len(expr.args) < 2:
        return (expr.data[0], expr.args[0]) if expr.args else (0, ONE)
    common = _powers(expr.args[0])
    for powers in map(_powers, expr.args) if common else ():
        common = {a: min(n, powers[a]) for a, n in common.items() if n > 0 < powers.get(a, 0)}
    if common:
        inverse = _collect("product", {atom: -n for atom, n in common.items()})
        weight, rest = content(total(_scale(w, arg * inverse) for arg, w in _terms(expr)))
        return weight, rest * _collect("product", common)
    # A weight of one on a parameter keeps differences such as k - 1e6 exact.
    weight = expr.data[expr.args[0] == ONE]
    return weight, _scale(ratio(1, weight), expr)


def factor_out(expr: Expr) -> tuple[float | complex, Expr]:
    """Write `expr` as number * normalised. Proportional expressions share the normalised one.

    Its sign is a convention: 1 - k gives (-1, k - 1). A constant c gives (c, 1).
    """
    weight, rest = content(expr)
    return rounded(weight), rest


def _multiply(a: Expr, b: Expr) -> Expr:
    for left, right in ((a, b), (b, a)):
        if (number := left.number) is not None:
            return _scale(number, right)
    (weight, a), (other, b) = content(a), content(b)
    powers = _powers(a)
    for atom, exponent in _powers(b).items():
        powers[atom] = powers.get(atom, 0) + exponent
    return _scale(weight * other, _product(powers))


def _whole_power(base: Expr, exponent: int) -> Expr:
    if exponent in (0, 1):
        return base if exponent else ONE
    weight, rest = content(base)
    size = abs(rounded(weight))
    # Apart, the powers of a very small number and of a very large rest could leave the floats.
    if not size or abs(exponent) > 2**20 or abs(exponent * math.log10(size)) > 100:
        return _atom("pow", base, constant(exponent))
    powers = {atom: n * exponent for atom, n in _powers(rest).items()}
    return _scale(raised(weight, exponent), _product(powers))


def _power(base: Expr, exponent: Expr) -> Expr:
    number = exponent.number
    if number is None or number.imag:
        return _atom("pow", base, exponent)
    if number.denominator == 1:
        return _whole_power(base.args[0] if base.op == "complex" else base, int(number))
    size, rest = _positive_content(base)
    if abs(number * math.log10(rounded(size).real)) > 100:
        size, rest = 1, base
    if number.denominator == 2:
        unscaled = _whole_power(_atom("sqrt", rest), number.numerator)
    else:
        unscaled = _atom("pow", rest, exponent)
    return _scale(exact(rounded(size) ** float(number)), unscaled)


def _positive_content(expr: Expr) -> tuple[Exact, Expr]:
    weight = content(expr)[0]
    size = abs(weight) if not weight.imag and rounded(weight) else 1
    return size, _scale(ratio(1, size), expr)


def _atom(name: str, *args: Expr) -> Expr:
    """A call as it stands, or its value if that is a finite number."""
    values = [arg.args[0].number if arg.op == "complex" else arg.number for arg in args]
    if name != "complex" and all(value is not None for value in values):
        operands = [
            np.float64(rounded(value).real) if arg.is_real else np.complex128(rounded(value))
            for arg, value in zip(args, values, strict=True)
        ]
        with np.errstate(all="ignore"):
            result = OPERATIONS[name].function(*operands)
        if np.isfinite(result):
            return constant(result)
    return Expr(name, args, (), gives_real(name, [arg.is_real for arg in args]))


def call(name: str, *operands: Any) -> Expr:
    """Apply one of the `OPERATIONS`. Of an operand that must be real, the real part is taken."""
    if name not in OPERATIONS or len(operands) != OPERATIONS[name].arity:
        raise InputError(f"There is no operation {name!r} with {len(operands)} operands.")
    args = [_as_expr(operand) for operand in operands]
    for position in range(OPERATIONS[name].real_operands):
        args[position] = real_part(args[position])
    if name in _RULES:
        return _RULES[name](*args)
    if name in _SYMMETRIC:
        args.sort(key=lambda arg: arg._key)
    if name in _ODD + _EVEN and content(args[0])[0].real < 0:
        return _scale(-1 if name in _ODD else 1, _atom(name, -args[0]))
    return _atom(name, *args)


def _absolute(expr: Expr) -> Expr:
    weight, rest = content(expr)
    size = exact(abs(rounded(weight))) if weight.imag else abs(weight)
    return _scale(size, rest if rest.op == "abs" else _atom("abs", rest))


def _exponential(expr: Expr) -> Expr:
    shift = dict(_terms(expr)).get(ONE, 0)
    if abs(shift.real) > 10:
        return _atom("exp", expr)
    return _atom("exp", constant(shift)) * _atom("exp", expr - constant(shift))


def _where(condition: Expr, true: Expr, false: Expr) -> Expr:
    if condition.op == "not":
        condition, true, false = condition.args[0], false, true
    if condition.number is not None or true == false:
        return false if condition.is_zero else true
    weight = content(false if true.is_zero else true)[0]
    inverse = ratio(1, weight)
    return _scale(weight, _atom("where", condition, _scale(inverse, true), _scale(inverse, false)))


def _parts(expr: Expr) -> tuple[Expr, Expr]:
    """The real and the imaginary part."""

    def times(a: tuple[Expr, Expr], b: tuple[Expr, Expr]) -> tuple[Expr, Expr]:
        return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]

    def visit(node: Expr, args: list[tuple[Expr, Expr]]) -> tuple[Expr, Expr]:
        if node.is_real:
            return node, ZERO
        if node.op == "sum":
            weights = [(constant(w.real), constant(w.imag)) for w in node.data]
            terms = list(map(times, weights, args))
            return total(term[0] for term in terms), total(term[1] for term in terms)
        if node.op == "product":
            result = ONE, ZERO
            for (re, im), n in zip(args, node.data, strict=True):
                if im.is_zero:
                    result = times(result, (re**n, ZERO))
                    continue
                factor = (re, im) if n > 0 else (re / (re**2 + im**2), -im / (re**2 + im**2))
                power = ONE, ZERO
                for bit in f"{abs(n):b}":
                    power = times(times(power, power), factor if bit == "1" else (ONE, ZERO))
                result = times(result, power)
            return result
        if node.op in ("complex", "conj"):
            return args[0][0], -args[0][1]
        if node.op == "where":
            return _where(node.args[0], args[1][0], args[2][0]), _where(
                node.args[0], args[1][1], args[2][1]
            )
        return _atom("real", node), _atom("imag", node)

    return (expr, ZERO) if expr.is_real else fold([expr], visit)[expr]


def real_part(expr: Expr) -> Expr:
    """The real part, written out where the expression is rational in real atoms."""
    return _parts(expr)[0]


def imag_part(expr: Expr) -> Expr:
    """The imaginary part, which is zero for a real expression."""
    return _parts(expr)[1]


def conjugate(expr: Expr) -> Expr:
    """The complex conjugate."""

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if node.is_real or node.op == "complex":
            return node
        if node.op == "sum":
            return total(_scale(w.conjugate(), a) for a, w in zip(args, node.data, strict=True))
        if node.op == "product":
            return math.prod(map(_whole_power, args, node.data), start=ONE)
        return node.args[0] if node.op == "conj" else _atom("conj", node)

    return expr if expr.is_real else fold([expr], visit)[expr]


_RULES: dict[str, Callable[..., Expr]] = {
    "add": lambda a, b: a + b,
    "mul": _multiply,
    "div": lambda a, b: a / b,
    "pow": _power,
    "sqrt": lambda a: _power(a, constant(0.5)),
    "exp": _exponential,
    "abs": _absolute,
    "where": _where,
    "real": real_part,
    "imag": imag_part,
    "conj": conjugate,
    "complex": lambda a: _atom("complex", a) if a.is_real else a,
}
