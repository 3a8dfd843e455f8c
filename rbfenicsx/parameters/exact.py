"""Exact real and complex numbers, so that rounding never decides whether two things are equal."""

import cmath
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from typing import Any

from rbfenicsx.errors import InputError

# An int, a Fraction or a Gaussian. All have `real`, `imag` and `conjugate()`.
Exact = Any

_MAX_BITS = 4096


@dataclass(frozen=True)
class Gaussian:
    """A complex number with rational parts, the imaginary one not zero."""

    real: Exact
    imag: Exact

    def __add__(self, other: Exact) -> Exact:
        return _join(self.real + other.real, self.imag + other.imag)

    def __mul__(self, other: Exact) -> Exact:
        return _join(
            self.real * other.real - self.imag * other.imag,
            self.real * other.imag + self.imag * other.real,
        )

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Exact:
        return Gaussian(-self.real, -self.imag)

    def conjugate(self) -> Exact:
        return Gaussian(self.real, -self.imag)


def _join(real: Exact, imag: Exact) -> Exact:
    return Gaussian(real, imag) if imag else real


def exact(value: Any) -> Exact:
    """A simple rational that rounds to `value`: 0.1 is one tenth, and 1/3 one third."""
    if isinstance(value, int | Fraction | Gaussian):
        return value + 0
    value = complex(value)
    if not cmath.isfinite(value):
        raise InputError("A coefficient holds a number that is not finite. Check its constants.")
    return _join(_rational(value.real), _rational(value.imag))


@lru_cache(maxsize=4096)
def _rational(value: float) -> Exact:
    if value.is_integer():
        return int(value)
    simple = Fraction(value).limit_denominator(10_000)
    return simple if float(simple) == value else Fraction(repr(value))


def rounded(number: Exact) -> float | complex:
    """The nearest float, or complex if the number is not real."""
    try:
        return complex(number.real, number.imag) if number.imag else float(number)
    except OverflowError:
        raise InputError("A coefficient holds a number beyond 1e308. Rescale it.") from None


def shortened(number: Exact) -> Exact:
    """The number itself, or a rounded one once repeated products have made it very long."""
    for part in (number.real, number.imag) if isinstance(number, Gaussian) else (number,):
        if max(part.numerator.bit_length(), part.denominator.bit_length()) > _MAX_BITS:
            return exact(rounded(number))
    return number


def ratio(a: Exact, b: Exact) -> Exact:
    """The quotient a / b."""
    if b == 1:
        return a
    if isinstance(b, Gaussian):
        return ratio(a * b.conjugate(), b.real**2 + b.imag**2)
    if isinstance(a, Gaussian):
        return Gaussian(ratio(a.real, b), ratio(a.imag, b))
    quotient = Fraction(a, b)
    return quotient.numerator if quotient.denominator == 1 else quotient


def raised(number: Exact, exponent: int) -> Exact:
    """A whole power."""
    result = 1
    for bit in f"{abs(exponent):b}":
        result = shortened(result * result * (number if bit == "1" else 1))
    return result if exponent >= 0 else ratio(1, result)
