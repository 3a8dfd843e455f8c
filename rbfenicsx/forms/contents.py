"""What a UFL expression depends on."""

from functools import cache

import numpy as np
from ufl import classes as c

from rbfenicsx.forms.lowering import Node
from rbfenicsx.forms.parameter import Parameter

# A field is whatever cannot go into a coefficient: arguments, Functions, geometry.
PARAMETER, CONSTANT, FIELD, UNDEFINED, CONDITIONAL, LIST, MAY_BE_NAN = (1 << n for n in range(7))

_KINDS = {
    FIELD: (c.FormArgument, c.GeometricQuantity, c.BaseFormOperator),
    CONDITIONAL: c.Conditional,
    LIST: c.ListTensor,
    MAY_BE_NAN: (c.Sqrt, c.Ln, c.Acos, c.Asin, c.BesselFunction),
}


class Contents:
    """Maps an expression to the union of the flags above."""

    def __init__(self) -> None:
        self._done: dict[int, int] = {}
        self._alive: list[Node] = []

    def __call__(self, root: Node) -> int:
        done, stack = self._done, [root]
        while id(root) not in done:
            node = stack.pop()
            if waiting := [operand for operand in node.ufl_operands if id(operand) not in done]:
                stack += [node, *waiting]
            elif id(node) not in done:
                flags = _own_flags(node)
                for operand in node.ufl_operands:
                    flags |= done[id(operand)]
                done[id(node)] = flags
                # Comparing UFL expressions can replace their operands, which would free an id.
                self._alive.append(node)
        return done[id(root)]

    def is_literal(self, node: Node) -> bool:
        return not self(node) & (PARAMETER | CONSTANT | FIELD)

    def is_coefficient(self, node: Node) -> bool:
        """Whether it depends on parameters, and on nothing else but Constants."""
        return self(node) & (PARAMETER | FIELD) == PARAMETER

    def is_mixed(self, node: Node) -> bool:
        return self(node) & (PARAMETER | FIELD) == PARAMETER | FIELD


def _own_flags(node: Node) -> int:
    if isinstance(node, c.Constant):
        if isinstance(node, Parameter):
            return PARAMETER
        if not hasattr(node, "value"):
            return FIELD
        return CONSTANT if np.isfinite(node.value).all() else FIELD | _nan_flags(node.value)
    if type(node) in (c.Division, c.Power):
        safe = c.ScalarValue if type(node) is c.Division else c.IntValue
        return 0 if isinstance(node.ufl_operands[1], safe) else MAY_BE_NAN
    return _flags_of_type(node._ufl_class_)


@cache
def _flags_of_type(kind: type) -> int:
    return sum(flag for flag, kinds in _KINDS.items() if issubclass(kind, kinds))


def _nan_flags(value: np.ndarray) -> int:
    return UNDEFINED | MAY_BE_NAN if np.isnan(value).all() else 0
