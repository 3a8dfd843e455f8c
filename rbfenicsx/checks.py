"""Checks of plain arguments, with messages that name the argument and the remedy."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

from rbfenicsx.errors import InputError


def whole_number(name: str, value: Any, low: int = 0, high: int | None = None) -> int:
    """Return `value` as an int in [low, high]. A float such as 1e6 counts as whole."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or value < low or (high is not None and value > high):
        span = f"of at least {low}" if high is None else f"from {low} to {high}"
        raise InputError(f"`{name}` must be a whole number {span}, not {value!r}.")
    return int(value)


def tolerance(name: str, value: Any) -> float:
    """Return `value` as a finite float that is not negative."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise InputError(f"`{name}` must be a finite number, zero or more, not {value!r}.")
    return float(value)


def one_of(name: str, value: Any, choices: Sequence[str]) -> str:
    """Return `value` if it is among the choices."""
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices)) or "(there are none)"
        raise InputError(f"`{name}` must be one of {listed}, not {value!r}.")
    return value
