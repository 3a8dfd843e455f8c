"""The operations of a coefficient. Their names and meanings are part of the model file format.

An operation on real operands is real, and NaN outside its real domain. "complex" marks a real value
as complex, which selects the principal branch instead. Truth values are 0 and 1.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special


class Operation(NamedTuple):
    """How to evaluate an operation, and the types it takes and gives."""

    function: Callable[..., Any]
    arity: int = 1
    always_real: bool = False
    # The number of leading operands that must be real.
    real_operands: int = 0


OPERATIONS = {
    "add": Operation(np.add, 2),
    "mul": Operation(np.multiply, 2),
    "div": Operation(np.divide, 2),
    "pow": Operation(np.power, 2),
    "sqrt": Operation(np.sqrt),
    "exp": Operation(np.exp),
    "ln": Operation(np.log),
    "sin": Operation(np.sin),
    "cos": Operation(np.cos),
    "tan": Operation(np.tan),
    "asin": Operation(np.arcsin),
    "acos": Operation(np.arccos),
    "atan": Operation(np.arctan),
    "sinh": Operation(np.sinh),
    "cosh": Operation(np.cosh),
    "tanh": Operation(np.tanh),
    "erf": Operation(special.erf),
    "bessel_j": Operation(special.jv, 2, real_operands=1),
    "bessel_y": Operation(special.yv, 2, real_operands=1),
    "bessel_i": Operation(special.iv, 2, real_operands=1),
    "bessel_k": Operation(special.kv, 2, real_operands=1),
    "complex": Operation(lambda value: value + 0j),
    "conj": Operation(np.conjugate),
    "real": Operation(np.real, 1, True),
    "imag": Operation(np.imag, 1, True),
    "abs": Operation(np.absolute, 1, True),
    "sign": Operation(np.sign, 1, True, 1),
    "atan2": Operation(np.arctan2, 2, True, 2),
    "min": Operation(np.fmin, 2, True, 2),
    "max": Operation(np.fmax, 2, True, 2),
    "lt": Operation(np.less, 2, True, 2),
    "le": Operation(np.less_equal, 2, True, 2),
    "eq": Operation(np.equal, 2, True),
    "and": Operation(np.logical_and, 2, True, 2),
    "or": Operation(np.logical_or, 2, True, 2),
    "not": Operation(np.logical_not, 1, True, 1),
    "where": Operation(np.where, 3, real_operands=1),
}


def gives_real(name: str, real_operands: Sequence[bool]) -> bool:
    """Whether the result is real, given which operands are."""
    return name != "complex" and (OPERATIONS[name].always_real or all(real_operands))
