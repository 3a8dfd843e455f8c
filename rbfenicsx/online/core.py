"""What differs between kinds of model, and the kind for steady linear problems."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rbfenicsx.online.output import Output, Primal, length
from rbfenicsx.online.stored import Stored
from rbfenicsx.online.system import ReducedSystem

Slices = dict[str, slice]


@dataclass(frozen=True, eq=False)
class Core(Stored):
    """The reduced equations. `theta` has a row of coefficients a point, and `at` finds a group."""

    @property
    def size(self) -> int:
        raise NotImplementedError

    @property
    def result_shape(self) -> tuple[int, ...]:
        """The shape of an output at one point."""
        return ()

    @property
    def rigorous(self) -> bool:
        """Whether the bounds are true, given a true stability bound."""
        return True

    @property
    def output_names(self) -> tuple[str, ...]:
        raise NotImplementedError

    @property
    def interpolation(self) -> Mapping[str, Any]:
        return {}

    def truncated(self, size: int) -> "Core":
        raise NotImplementedError

    def coordinates(self, theta: np.ndarray, at: Slices) -> np.ndarray:
        """The reduced solutions, with the basis on the last axis."""
        raise NotImplementedError

    def evaluate(
        self, theta: np.ndarray, at: Slices, names: Sequence[str], stability: Any
    ) -> tuple[list[Any], list[Any], Any]:
        """The named outputs, their bounds and the field's bound.

        `theta` may be a single row with no batch axis, and so are the results then. `stability` is
        the lower bound of the stability constant, or None if no bounds are wanted.
        """
        raise NotImplementedError

    def derivatives(self, theta: np.ndarray, at: Slices) -> list[np.ndarray]:
        """For each output, its derivatives by all coefficients, on the last axis."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Steady(Core):
    """A steady linear problem and its outputs."""

    _tag = "steady"
    system: ReducedSystem
    outputs: tuple[Output, ...]

    @property
    def size(self) -> int:
        return self.system.size

    @property
    def output_names(self) -> tuple[str, ...]:
        return tuple(output.name for output in self.outputs)

    def truncated(self, size: int) -> "Steady":
        outputs = tuple(output.truncated(size) for output in self.outputs)
        return Steady(self.system.truncated(size), outputs)

    def coordinates(self, theta: np.ndarray, at: Slices) -> np.ndarray:
        return self.system.solve(theta[:, at["operator"]], theta[:, at["load"]])

    def primal(self, theta: np.ndarray, at: Slices, stability: Any) -> Primal:
        theta_a, theta_f = theta[..., at["operator"]], theta[..., at["load"]]
        u = self.system.solve(theta_a, theta_f)
        if stability is None:
            return Primal(theta_a, theta_f, u)
        norm, floor = self.system.residual_norm(theta_a, theta_f, u)
        residual = norm + floor
        return Primal(theta_a, theta_f, u, length(u), residual, floor, residual / stability)

    def evaluate(
        self, theta: np.ndarray, at: Slices, names: Sequence[str], stability: Any
    ) -> tuple[list[Any], list[Any], Any]:
        primal, values, bounds = self.primal(theta, at, stability), [], []
        by_name = {output.name: output for output in self.outputs}
        for name in names:
            theta_l, theta_o = theta[..., at["output:" + name]], theta[..., at["offset:" + name]]
            value, bound = by_name[name].evaluate(primal, theta_l, theta_o)
            values.append(value)
            bounds.append(bound)
        return values, bounds, primal.error_bound

    def derivatives(self, theta: np.ndarray, at: Slices) -> list[np.ndarray]:
        primal, found = self.primal(theta, at, None), []
        for output in self.outputs:
            result = np.zeros(theta.shape, primal.u.dtype)
            functional = at["output:" + output.name]
            parts = output.derivatives(self.system, primal, theta[:, functional])
            result[:, at["operator"]], result[:, at["load"]], result[:, functional] = parts
            result[:, at["offset:" + output.name]] = output.offsets
            found.append(result)
        return found
