"""All the coefficients of a problem, evaluated together and read by group."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rbfenicsx.errors import ParameterError, SolveError
from rbfenicsx.parameters.coefficients import Coefficients
from rbfenicsx.parameters.expressions import Expr, fold
from rbfenicsx.parameters.space import ParameterSpace

# Groups of coefficients that must all be positive, and what it means if one is not.
_GUARDS = {
    "validity": (
        ParameterError,
        "The geometry folds at {}. Keep the parameters where the map is one-to-one.",
    ),
    "enclosed": (
        SolveError,
        "The pressure is free up to a constant at most parameters, but not at {}. Make one "
        "problem for each case.",
    ),
    "balance": (
        SolveError,
        "There is no solution at {}: the pressure is free up to a constant, yet inflow, outflow "
        "and sources do not balance. Balance them, or leave a part of the boundary open.",
    ),
}


class CoefficientTable:
    """Real coefficients in named groups: `table(points)[:, table.slices[group]]`.

    The groups are "operator", "load", "lift", "stability", the guards, and for each output
    "output:NAME" (its functional) and "offset:NAME" (its value on the boundary data).
    """

    def __init__(
        self, parameters: ParameterSpace, coefficients: Coefficients, counts: Mapping[str, int]
    ) -> None:
        self.parameters = parameters
        self.coefficients = coefficients
        self.slices: dict[str, slice] = {}
        start = 0
        for group, count in counts.items():
            self.slices[group] = slice(start, start + count)
            start += count
        self.guards = [guard for guard in _GUARDS if counts.get(guard)]

    @classmethod
    def of(
        cls, parameters: ParameterSpace, groups: Mapping[str, Sequence[Expr]]
    ) -> "CoefficientTable":
        flat = [expression for group in groups.values() for expression in group]
        counts = {name: len(group) for name, group in groups.items()}
        return cls(parameters, Coefficients(flat, parameters._columns), counts)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        theta = self.coefficients(points)
        # The sum of squares is the quickest test; only overflow makes it cry wolf.
        if not math.isfinite(np.vdot(theta, theta)) and not (finite := np.isfinite(theta)).all():
            row, column = np.argwhere(~finite)[0]
            raise ParameterError(
                f"The coefficient {self.coefficients.expressions[column]} is not finite at "
                f"{self.parameters._describe(points[row])}. Keep the parameters where the form "
                "is defined."
            )
        return theta

    def folded(self, theta: np.ndarray) -> np.ndarray:
        """Where one of the guards fails, so that the equations are not those assembled."""
        return np.any([(theta[..., self.slices[g]] <= 0).any(axis=-1) for g in self.guards], axis=0)

    def refuse_folds(self, points: np.ndarray) -> None:
        for guard in self.guards:
            if (bad := (self(points)[:, self.slices[guard]] <= 0).any(axis=1)).any():
                error, message = _GUARDS[guard]
                raise error(message.format(self.parameters._describe(points[bad.argmax()])))

    def bounded(self, group: str) -> bool:
        """Whether the group depends only on parameters with bounded laws."""
        nodes = fold(self.coefficients.expressions[self.slices[group]], lambda *_: None)
        laws = dict(zip(self.parameters._columns, self.parameters._laws, strict=True))
        return all(laws[node.data].bounded for node in nodes if node.op == "parameter")

    def count(self, group: str) -> int:
        return self.slices[group].stop - self.slices[group].start

    def to_json(self) -> dict[str, Any]:
        return {
            "expressions": self.coefficients.to_json(),
            "groups": [[group, self.count(group)] for group in self.slices],
        }

    @classmethod
    def from_json(cls, data: dict[str, Any], parameters: ParameterSpace) -> "CoefficientTable":
        coefficients = Coefficients.from_json(data["expressions"], parameters._columns)
        counts = dict(data["groups"])
        whole = all(isinstance(count, int) and count >= 0 for count in counts.values())
        if not whole or sum(counts.values()) != len(coefficients):
            raise ValueError("the groups do not match the coefficients")
        if np.iscomplexobj(coefficients(parameters._median[None])):
            raise ValueError("a coefficient is complex")
        return cls(parameters, coefficients, counts)
