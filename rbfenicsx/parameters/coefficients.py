"""The coefficients of an affine expansion, evaluated on batches of parameter points."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rbfenicsx.errors import InputError
from rbfenicsx.parameters.derivatives import gradients
from rbfenicsx.parameters.expressions import Expr
from rbfenicsx.parameters.nodes import Column, Node, check_nodes, to_expressions, to_nodes
from rbfenicsx.parameters.operations import OPERATIONS

# A batch is worked through in blocks of about this many values, which stay in the cache.
_BLOCK_VALUES = 2**16


class _Step(NamedTuple):
    """All nodes of one depth, operation and type: one NumPy call on rows of the work array."""

    function: Callable[..., Any]
    result: slice
    # The rows of each operand, and whether they are real.
    operands: tuple[tuple[slice | np.ndarray, bool], ...]
    in_place: bool


class Coefficients:
    """K scalar functions of P parameter components.

    Args:
        expressions: The functions.
        columns: The (name, flat index) of each column of a batch.
    """

    def __init__(self, expressions: Iterable[Expr], columns: Sequence[Column]) -> None:
        self.expressions = tuple(expressions)
        self._schedule(*to_nodes(self.expressions), columns)

    @cached_property
    def expressions(self) -> tuple[Expr, ...]:
        """The functions. After `from_json`, their numbers have been rounded to floats."""
        return to_expressions(self._nodes, self._outputs)

    def __len__(self) -> int:
        return len(self._outputs)

    def __repr__(self) -> str:
        return f"Coefficients([{', '.join(map(str, self.expressions))}])"

    def _schedule(self, nodes: list[Node], outputs: list[int], columns: Sequence[Column]) -> None:
        """Lay out the work array: the parameters, the numbers, then the results of each step."""
        self._nodes, self._outputs, self._columns = nodes, outputs, tuple(columns)
        depths, real = check_nodes(nodes, outputs, self._columns)
        column_of = {column: i for i, column in enumerate(self._columns)}
        values: list[complex] = [0] * len(self._columns)
        row: dict[int, int] = {}
        groups: dict[tuple[Any, ...], list[int]] = {}
        for position, (op, *rest) in enumerate(nodes):
            if op == "parameter":
                row[position] = column_of[rest[0], rest[1]]
            elif op == "number":
                row[position] = len(values)
                values.append(complex(*rest))
            else:
                kind = (depths[position], op, *(real[operand] for operand in rest))
                groups.setdefault(kind, []).append(position)
        self._numbers = slice(len(self._columns), len(values))
        self._steps = []
        for (_, op, *types), members in sorted(groups.items()):
            result = slice(len(values), len(values) + len(members))
            row.update(zip(members, range(result.start, result.stop), strict=True))
            values += [0] * len(members)
            operands = tuple(
                (_selection([row[nodes[member][i]] for member in members]), is_real)
                for i, is_real in enumerate(types, start=1)
            )
            function = OPERATIONS[op].function
            self._steps.append(_Step(function, result, operands, isinstance(function, np.ufunc)))
        template = np.array(values, dtype=complex)
        self._template = template.real.copy() if all(real) else template
        self._rows = np.array([row[position] for position in outputs], dtype=np.intp)
        self._is_real = all(real[position] for position in outputs)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The values, of shape (M, K), at points of shape (M, P).

        They are float64 if every expression is real, else complex128. An undefined value is NaN or
        infinite, with no warning.
        """
        size = len(self._columns)
        if points.ndim != 2 or points.shape[1] != size:
            raise InputError(f"The points have shape {points.shape}, not (M, {size}).")
        if len(points) == 1:
            work = self._template.copy()
            work[:size] = points[0]
            return self._run(work)[None]
        values = np.empty((len(points), len(self)), float if self._is_real else complex)
        block = max(_BLOCK_VALUES // max(len(self._template), 1), 40)
        work = np.empty((len(self._template), min(block, len(points))), self._template.dtype)
        work[self._numbers] = self._template[self._numbers, None]
        for start in range(0, len(points), block):
            part = points[start : start + block]
            work[:size, : len(part)] = part.T
            values[start : start + block] = self._run(work[:, : len(part)]).T
        return values

    def _run(self, work: np.ndarray) -> np.ndarray:
        views = work, work.real
        if self._steps:
            with np.errstate(all="ignore"):
                for function, result, operands, in_place in self._steps:
                    values = [views[is_real][rows] for rows, is_real in operands]
                    if in_place:
                        function(*values, work[result])
                    else:
                        work[result] = function(*values)
        return views[self._is_real][self._rows]

    def jacobian(self, points: np.ndarray) -> np.ndarray:
        """The derivatives, of shape (M, K, P) and of the same type as the values."""
        slopes, rows, columns = self._slopes
        values = slopes(points)
        shape = len(points), len(self), len(self._columns)
        result = np.zeros(shape, float if self._is_real else complex)
        result[:, rows, columns] = values
        return result

    @cached_property
    def _slopes(self) -> tuple["Coefficients", list[int], list[int]]:
        # From the nodes, so that saving and loading changes no digit.
        found = gradients(to_expressions(self._nodes, self._outputs))
        column_of = {column: i for i, column in enumerate(self._columns)}
        return (
            Coefficients([slope for each in found for slope in each.values()], self._columns),
            [row for row, each in enumerate(found) for _ in each],
            [column_of[column] for each in found for column in each],
        )

    def to_json(self) -> dict[str, Any]:
        """Plain data: the "nodes" (see `rbfenicsx.parameters.nodes`) and the "outputs"."""
        return {"nodes": [list(node) for node in self._nodes], "outputs": list(self._outputs)}

    @classmethod
    def from_json(cls, data: Any, columns: Sequence[Column]) -> "Coefficients":
        """The inverse of `to_json`. Raises ValueError on anything malformed or over the limits."""
        if not (
            isinstance(data, dict)
            and data.keys() == {"nodes", "outputs"}
            and all(isinstance(value, list) for value in data.values())
            and all(isinstance(node, list) for node in data["nodes"])
        ):
            raise InputError("Coefficients must be a list of nodes and a list of outputs.")
        self = cls.__new__(cls)
        self._schedule(list(map(tuple, data["nodes"])), list(data["outputs"]), columns)
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        # Ranks exchange models, and not every operation can be sent by name.
        return self.from_json, (self.to_json(), self._columns)


def _selection(rows: list[int]) -> slice | np.ndarray:
    """Rows as a slice where that is possible, which spares a copy. One row broadcasts."""
    first, step = rows[0], rows[1] - rows[0] if len(rows) > 1 else 0
    if step >= 0 and rows == [first + i * step for i in range(len(rows))]:
        return slice(first, rows[-1] + 1, step or 1)
    return np.array(rows, dtype=np.intp)
