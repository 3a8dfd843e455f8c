"""Lower and upper bounds of the stability constant, from a few stored numbers.

Each takes a batch of the coefficients in its `group`. A lower bound of zero or less certifies
nothing.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from rbfenicsx.online.kernels import Polytope
from rbfenicsx.online.stored import Stored
from rbfenicsx.online.system import ReducedSystem


@dataclass(frozen=True, eq=False)
class StabilityBound(Stored):
    """By default the trivial bounds of the inf-sup constant."""

    kind: ClassVar[str] = "inf-sup"
    group: ClassVar[str] = "operator"
    rigorous: ClassVar[bool] = True

    def lower(self, theta: np.ndarray) -> np.ndarray:
        return np.zeros(len(theta))

    def upper(self, theta: np.ndarray) -> np.ndarray:
        return np.full(len(theta), np.inf)

    def divisor(self, theta: np.ndarray) -> np.ndarray:
        """What the residual's norm is divided by."""
        return np.maximum(self.lower(theta), 0.0)

    def divisor_at(self, theta: np.ndarray) -> float:
        """The same at one point."""
        return self.divisor(theta[None])[0]


@dataclass(frozen=True, eq=False)
class Indicator(StabilityBound):
    """No bound at all: the residual over a typical stability constant estimates the error."""

    _tag, rigorous = "none", False
    typical: float

    def divisor(self, theta: np.ndarray) -> np.ndarray:
        return np.full(len(theta), self.typical)


@dataclass(frozen=True, eq=False)
class Given(StabilityBound):
    """The user's formula, which is the one coefficient of its group."""

    _tag, group = "given", "stability"

    def lower(self, theta: np.ndarray) -> np.ndarray:
        return theta[:, 0]


@dataclass(frozen=True, eq=False)
class Coercive(StabilityBound):
    """Any vector's Rayleigh quotient bounds the coercivity constant from above.

    Attributes:
        quotients: For some vectors, the quotient of each term.
        noise: The round-off in each term's quotients.
    """

    kind = "coercivity"
    quotients: np.ndarray
    noise: np.ndarray

    def upper(self, theta: np.ndarray) -> np.ndarray:
        return (self.quotients @ theta.T).min(axis=0) + abs(theta) @ self.noise


@dataclass(frozen=True, eq=False)
class MinTheta(Coercive):
    """α(μ) ≥ α(μ_m) min_q θ_q(μ) / θ_q(μ_m), at the best of several anchors μ_m.

    Attributes:
        signs: ±1 for a term that is semidefinite with that sign, 0 for one that is negligible.
        slack: How far each term may fall short of that.
        anchors, alphas: The coefficients at each anchor, and a lower bound of α there.
    """

    _tag = "min-theta"
    signs: np.ndarray
    slack: np.ndarray
    anchors: np.ndarray
    alphas: np.ndarray

    def _check(self) -> None:
        q = len(self.signs)
        self._expect(signs=(q,), slack=(q,), noise=(q,), quotients=(None, q))
        self._expect(anchors=(len(self.alphas), q), alphas=(None,))

    @cached_property
    def _planes(self) -> tuple[np.ndarray, list[slice], np.ndarray]:
        """Linear functions of θ in groups: the signed coefficients, then each anchor's bounds.

        The slack of a signed term is linear too. That of the others comes last.
        """
        units, idle = np.eye(len(self.signs)), self.slack * (self.signs == 0)
        groups = [np.diag(self.signs)]
        for anchor, alpha in zip(self.anchors, self.alphas, strict=True):
            used = anchor * self.signs > 0
            scale = max(alpha - abs(anchor) @ idle, 0) / anchor[used, None]
            groups.append(scale * units[used] - self.signs * self.slack)
        ends = np.cumsum([len(group) for group in groups]).tolist()
        return (
            np.vstack(groups),
            list(map(slice, [0, *ends], ends)),
            idle if idle.any() else idle[:0],
        )

    def lower(self, theta: np.ndarray) -> np.ndarray:
        planes, groups, idle = self._planes
        values = planes.dot(theta.T)
        # A coefficient that has lost its sign voids the argument, whatever held in training.
        signed, *bounds = (values[group].min(axis=0) for group in groups)
        best = np.where(signed >= 0, np.max(bounds, axis=0), -np.inf)
        return best - abs(theta) @ idle if len(idle) else best

    def divisor_at(self, theta: np.ndarray) -> float:
        planes, groups, idle = self._planes
        signed, *bounds = map(min, map(planes.dot(theta).tolist().__getitem__, groups))
        best = max(bounds) - (abs(theta).dot(idle) if len(idle) else 0)
        return np.float64(best if signed >= 0 and best > 0 else 0)


@dataclass(frozen=True, eq=False)
class Constraints(Stored):
    """The set low ≤ y ≤ high, rows y ≥ limits, which holds the terms' quotients of every vector."""

    _tag = "constraints"
    low: np.ndarray
    high: np.ndarray
    rows: np.ndarray
    limits: np.ndarray

    def _check(self) -> None:
        q = len(self.low)
        self._expect(low=(q,), high=(q,), limits=(None,), rows=(len(self.limits), q))

    @cached_property
    def polytope(self) -> Polytope:
        return Polytope(self.low, self.high, self.rows, self.limits)

    def with_row(self, row: np.ndarray, limit: float) -> "Constraints":
        rows, limits = np.vstack([self.rows, row]), np.append(self.limits, limit)
        return Constraints(self.low, self.high, rows, limits)


@dataclass(frozen=True, eq=False)
class SuccessiveConstraints(Coercive):
    """α(μ) is at least the minimum of θ(μ)·y over the constraints."""

    _tag = "scm"
    constraints: Constraints

    def _check(self) -> None:
        q = len(self.constraints.low)
        self._expect(noise=(q,), quotients=(None, q))

    def lower(self, theta: np.ndarray) -> np.ndarray:
        return self.constraints.polytope.minimum(theta)


@dataclass(frozen=True, eq=False)
class NaturalNorm(StabilityBound):
    """β(μ) is at least β at an anchor times the minimum of θ(μ)·y over that anchor's constraints.

    Attributes:
        subspace: The operator on some least singular vectors, whose span gives the upper bound.
        noise: How far round-off in each term can move β.
    """

    _tag = "inf-sup"
    betas: np.ndarray
    anchors: tuple[Constraints, ...]
    subspace: ReducedSystem
    noise: np.ndarray

    def _check(self) -> None:
        self._expect(betas=(len(self.anchors),), noise=(len(self.subspace.matrices),))

    def lower(self, theta: np.ndarray) -> np.ndarray:
        best = np.zeros(len(theta))
        for beta, anchor in zip(self.betas, self.anchors, strict=True):
            best = np.maximum(best, beta * anchor.polytope.minimum(theta))
        return np.maximum(best - abs(theta) @ self.noise, 0)

    def upper(self, theta: np.ndarray) -> np.ndarray:
        space, result = self.subspace, np.full(len(theta), np.inf)
        for start in range(0, len(theta) if space.size else 0, 256):
            part = theta[start : start + 256]
            normal = np.tensordot(space.coefficients(part, part[:, :0])[0], space.equations[0], 1)
            # Squaring costs the vector some digits, but its residual is a true bound all the same.
            weakest = np.linalg.eigh(normal)[1][:, :, 0]
            norm, floor = space.residual.evaluate(part, part[:, :0], weakest)
            result[start : start + 256] = norm + floor
        return result
