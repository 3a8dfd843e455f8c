"""Coefficients as a flat list of nodes, which is how a model file holds them.

A node is one of

    ["parameter", name, flat index]
    ["number", real part] or ["number", real part, imaginary part]
    [operation, operand, ...]

where an operation is a name in `OPERATIONS` and each operand is the position of an earlier node.
There are at most MAX_NODES nodes, nested at most MAX_DEPTH deep.
"""

import sys
from collections.abc import Sequence
from typing import Any

from rbfenicsx.errors import InputError
from rbfenicsx.parameters.exact import Exact, ratio, rounded
from rbfenicsx.parameters.expressions import ONE, Expr, call, component, constant, fold
from rbfenicsx.parameters.operations import OPERATIONS, gives_real

MAX_NODES = 200_000
MAX_DEPTH = 2_000

Node = tuple[Any, ...]
Column = tuple[str, int]


class _Writer:
    """Turns expressions into nodes, each distinct node once."""

    def __init__(self) -> None:
        self.positions: dict[Node, int] = {}

    def node(self, *node: Any) -> int:
        return self.positions.setdefault(node, len(self.positions))

    def number(self, number: Exact) -> int:
        value = rounded(number)
        return self.node("number", value.real, *([value.imag] if number.imag else []))

    def tree(self, op: str, items: list[int]) -> int:
        """Pairwise, which is shallow and accurate."""
        while len(items) > 1:
            pairs = zip(items[::2], items[1::2], strict=False)
            items = [self.node(op, a, b) for a, b in pairs] + items[len(items) // 2 * 2 :]
        return items[0]

    def power(self, base: int, exponent: int) -> int:
        result = base
        for bit in f"{exponent:b}"[1:]:
            result = self.node("mul", result, result)
            result = self.node("mul", result, base) if bit == "1" else result
        return result

    def scaled(self, weight: Exact, item: int | None) -> int:
        if item is None:
            return self.number(weight)
        return item if weight == 1 else self.node("mul", self.number(weight), item)

    def visit(self, expr: Expr, args: list[Any]) -> int | None:
        """The position of the expression's node, or None for the number one."""
        if expr.op == "parameter":
            return self.node("parameter", *expr.data)
        if expr == ONE:
            return None
        if expr.op == "sum":
            return self.sum(expr.data, args) if args else self.number(0)
        if expr.op == "product":
            pairs = list(zip(args, expr.data, strict=True))
            above = [self.power(arg, n) for arg, n in pairs if n > 0] or [self.number(1)]
            below = [self.power(arg, -n) for arg, n in pairs if n < 0]
            top = self.tree("mul", above)
            return self.node("div", top, self.tree("mul", below)) if below else top
        return self.node(expr.op, *(self.scaled(1, arg) for arg in args))

    def sum(self, weights: Sequence[Exact], args: list[int | None]) -> int:
        # As w (k - c) and w (k - q), a difference keeps its digits. Whole weights lose none.
        common = weights[-1] if len(args) == 2 else 1
        rest = [ratio(weight, common) for weight in weights]
        whole = [all(not w.imag and w.denominator == 1 for w in ws) for ws in (weights, rest)]
        if whole == [True, False] or (args[0] is not None and rest[0] != -1):
            common, rest = 1, list(weights)
        return self.scaled(common, self.tree("add", list(map(self.scaled, rest, args))))


def to_nodes(expressions: Sequence[Expr]) -> tuple[list[Node], list[int]]:
    """The nodes, and the position of each expression among them."""
    writer = _Writer()
    found = fold(expressions, writer.visit)
    outputs = [writer.scaled(1, found[expr]) for expr in expressions]
    return list(writer.positions), outputs


def to_expressions(nodes: Sequence[Node], outputs: Sequence[int]) -> tuple[Expr, ...]:
    """The expressions that checked nodes stand for."""
    built: list[Expr] = []
    for op, *rest in nodes:
        if op == "parameter":
            built.append(component(*rest))
        elif op == "number":
            built.append(constant(complex(*rest)))
            if len(rest) == 2:
                built[-1] = call("complex", built[-1])
        else:
            built.append(call(op, *(built[operand] for operand in rest)))
    return tuple(built[position] for position in outputs)


def check_nodes(
    nodes: Sequence[Node], outputs: Sequence[Any], columns: Sequence[Column]
) -> tuple[list[int], list[bool]]:
    """Each node's depth and whether it is real. Raises InputError on anything malformed."""
    if max(len(nodes), len(outputs)) > MAX_NODES:
        raise InputError(f"The coefficients take more than {MAX_NODES} operations. Simplify them.")
    known = set(columns)
    depths: list[int] = []
    real: list[bool] = []
    for position, node in enumerate(nodes):
        op, rest = node[0] if node and type(node[0]) is str else None, node[1:]
        depth, is_real = 0, True
        if op == "parameter":
            valid = [type(item) for item in rest] == [str, int] and rest in known
        elif op == "number":
            valid = len(rest) in (1, 2) and all(map(_is_finite, rest))
            is_real = len(rest) == 1
        elif op in OPERATIONS and len(rest) == OPERATIONS[op].arity and _precede(rest, position):
            valid = all(real[operand] for operand in rest[: OPERATIONS[op].real_operands])
            depth = 1 + max(depths[operand] for operand in rest)
            is_real = gives_real(op, [real[operand] for operand in rest])
        else:
            valid = False
        if not valid:
            fault = "names no known parameter" if op == "parameter" else "is malformed"
            raise InputError(f"Node {position} of the coefficients, {node!r:.80}, {fault}.")
        if depth > MAX_DEPTH:
            raise InputError(f"A coefficient is nested more than {MAX_DEPTH} deep. Simplify it.")
        depths.append(depth)
        real.append(is_real)
    if not _precede(outputs, len(nodes)):
        raise InputError("An output of the coefficients is not the position of a node.")
    return depths, real


def _precede(positions: Sequence[Any], end: int) -> bool:
    return all(type(position) is int and 0 <= position < end for position in positions)


def _is_finite(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) <= sys.float_info.max
