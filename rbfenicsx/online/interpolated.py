"""A steady model whose non-affine data are interpolated, and the estimate of what that costs.

With A_I and f_I the interpolated terms and u_I their solution, A_I (u - u_I) equals
(f - f_I) - (A - A_I) u. So each interpolant adds a perturbation to the residual.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rbfenicsx.online.core import Slices, Steady
from rbfenicsx.online.output import Output, length
from rbfenicsx.online.stability import Coercive
from rbfenicsx.online.stored import Stored

# The error anywhere is taken to be at most this many times the largest at the check points.
MARGIN = 2.0


@dataclass(frozen=True, eq=False)
class Summary:
    """The interpolation of one form.

    Attributes:
        factors: The sub-expressions that do not separate.
        terms: The number of terms that stand for them.
        errors: The largest relative error on the snapshots, with 0, 1, ..., `terms` terms.
    """

    factors: tuple[str, ...]
    terms: int
    errors: np.ndarray


@dataclass(frozen=True, eq=False)
class Interpolant(Stored):
    """The error of one form's interpolation, from the factors at the magic and the check points.

    Attributes:
        form: "a", "L" or "output:NAME".
        at_checks: The Lagrange functions at the check points, one function a row.
        relative_floor, absolute_floor: What the check points were seen to miss, at parameters that
            the interpolation was not trained on.
        gain, lift_gains: For an error of 1, the norm of the form's error, and that on each lift.
    """

    _tag = "interpolant"
    form: str
    factors: tuple[str, ...]
    errors: np.ndarray
    at_checks: np.ndarray
    relative_floor: float
    absolute_floor: float
    gain: float
    lift_gains: np.ndarray

    def _check(self) -> None:
        self._expect(errors=(None,), at_checks=(len(self.errors) - 1, None), lift_gains=(None,))

    @property
    def group(self) -> str:
        return f"interpolation:{self.form}"

    @property
    def terms(self) -> int:
        return len(self.at_checks)

    def error(self, values: np.ndarray) -> Any:
        """An estimate of the largest error of the factors, from the coefficients of its group."""
        misfit = values[..., self.terms :] - values[..., : self.terms] @ self.at_checks
        floor = self.relative_floor * abs(values).max(axis=-1, initial=0) + self.absolute_floor
        return MARGIN * abs(misfit).max(axis=-1, initial=0) + floor

    def perturbation(self, values: np.ndarray, norm: Any, theta_lift: np.ndarray) -> Any:
        """What it adds to the residual's norm, or to an output, where ‖u - lift‖ ≤ `norm`."""
        if self.form == "L":
            return self.error(values) * self.gain
        return self.error(values) * (self.gain * norm + abs(theta_lift) @ self.lift_gains)


def dual_norm(output: Output, theta_l: np.ndarray) -> Any:
    return length(theta_l @ output._factors[0])


@dataclass(frozen=True, eq=False)
class Interpolated(Steady):
    """The bounds cover the interpolation too, by an estimate. So they are never certified."""

    _tag = "interpolated"
    interpolants: tuple[Interpolant, ...]

    @property
    def rigorous(self) -> bool:
        return False

    @property
    def interpolation(self) -> dict[str, Summary]:
        return {i.form: Summary(i.factors, i.terms, i.errors) for i in self.interpolants}

    def truncated(self, size: int) -> "Interpolated":
        plain = super().truncated(size)
        return replace(self, system=plain.system, outputs=plain.outputs)

    def evaluate(
        self, theta: np.ndarray, at: Slices, names: Sequence[str], stability: Any
    ) -> tuple[list[Any], list[Any], Any]:
        if stability is None:
            return super().evaluate(theta, at, names, None)
        primal, values, bounds = self.primal(theta, at, stability), [], []
        norm, lift = primal.norm + primal.error_bound, theta[..., at["lift"]]
        parts = {
            i.form: i.perturbation(theta[..., at[i.group]], norm, lift) for i in self.interpolants
        }
        shift = (parts.get("a", 0.0) + parts.get("L", 0.0)) / stability
        by_name = {output.name: output for output in self.outputs}
        for name in names:
            theta_l, theta_o = theta[..., at["output:" + name]], theta[..., at["offset:" + name]]
            value, bound = by_name[name].evaluate(primal, theta_l, theta_o)
            own = parts.get("output:" + name, 0.0)
            values.append(value)
            bounds.append(bound + dual_norm(by_name[name], theta_l) * shift + own)
        return values, bounds, primal.error_bound + shift


@dataclass(frozen=True, eq=False)
class Estimated(Coercive):
    """The least Rayleigh quotient of some vectors, scaled down as far as trials showed a need."""

    _tag, rigorous = "estimate", False
    safety: float

    def _check(self) -> None:
        self._expect(noise=(None,), quotients=(None, len(self.noise)))

    def lower(self, theta: np.ndarray) -> np.ndarray:
        return self.safety * (self.quotients @ theta.T).min(axis=0)
