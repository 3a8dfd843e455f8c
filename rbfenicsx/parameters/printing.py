"""Coefficient expressions as text."""

from collections.abc import Mapping, Sequence
from typing import Any

from rbfenicsx.parameters.exact import Exact, rounded

# How tightly a piece of text binds.
_LOGIC, _SUM, _PRODUCT, _ATOM = range(4)
_INFIX = {"lt": "<", "le": "<=", "eq": "==", "and": "and", "or": "or"}
_LONGEST = 2000

Text = tuple[str, int]


def text(
    op: str, data: Sequence[Any], args: Sequence[Text], labels: Mapping[tuple[str, int], str]
) -> Text:
    """The text of one node, from that of its operands."""
    if op == "parameter":
        name, index = data
        return labels.get((name, index), f"{name}[{index}]" if index else name), _ATOM
    if op == "sum":
        terms = [_weighted(weight, arg) for weight, arg in zip(data, args, strict=True)]
        words, binding = " + ".join(terms).replace("+ -", "- ") or "0", _SUM
    elif op == "product":
        pairs = list(zip(args, data, strict=True))
        above = [_raised(arg, n) for arg, n in pairs if n > 0]
        below = [_raised(arg, -n) for arg, n in pairs if n < 0]
        words, binding = "*".join(above) or "1", _PRODUCT
        if below:
            words += f"/{below[0]}" if len(below) == 1 else f"/({'*'.join(below)})"
    elif op in _INFIX:
        words, binding = f" {_INFIX[op]} ".join(_bound(arg, _SUM) for arg in args), _LOGIC
    else:
        words, binding = f"{op}({', '.join(arg[0] for arg in args)})", _ATOM
    # Shared operands could make the text exponentially long.
    return (words if len(words) <= _LONGEST else words[:_LONGEST] + "..."), binding


def _bound(arg: Text, binding: int) -> str:
    return arg[0] if arg[1] >= binding else f"({arg[0]})"


def _raised(arg: Text, exponent: int) -> str:
    return _bound(arg, _ATOM) + (f"**{exponent}" if exponent > 1 else "")


def _weighted(weight: Exact, arg: Text) -> str:
    value, words = rounded(weight), _bound(arg, _PRODUCT)
    number = f"{value.imag:.12g}j" if not value.real else f"{value:.12g}"
    if value.real and value.imag:
        number = f"({number})"
    if words == "1" or words.startswith("1/"):
        return number + words[1:]
    return {"1": "", "-1": "-"}.get(number, number + "*") + words
