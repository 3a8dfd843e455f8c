"""What training is asked to do, and what it gives back, for every kind of problem."""

import hashlib
from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np

from rbfenicsx.online.core import Core
from rbfenicsx.online.stability import StabilityBound
from rbfenicsx.parallel import Groups
from rbfenicsx.parameters.expressions import Expr
from rbfenicsx.parameters.table import CoefficientTable
from rbfenicsx.truth.orthonormal import Shares


@dataclass(frozen=True)
class Tolerance:
    atol: float
    rtol: float

    def score(self, bound: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """The bound over its tolerance. With no tolerance at all, the larger bound is worse."""
        return bound / np.maximum(self.atol + self.rtol * scale, 1e-150)


@dataclass(frozen=True)
class Plan:
    """The checked arguments of `reduce`. `drawn` says that the points are ours, not the user's."""

    points: np.ndarray
    drawn: bool
    field: Tolerance
    output: Tolerance | None
    max_size: int
    max_terms: int | None
    method: str
    projection: str
    stability: str | Expr | None
    dual: Sequence[str] | None
    progress: bool | None

    def digest(self) -> str:
        """Equal for plans that train the same model."""
        rest = replace(self, points=np.zeros(0), stability=str(self.stability), progress=None)
        digest = hashlib.sha256(repr(astuple(rest)).encode())
        digest.update(np.ascontiguousarray(self.points).data)
        return digest.hexdigest()


@dataclass(frozen=True)
class Job:
    """`start` holds the first vectors of the basis, when a model is being enlarged."""

    problem: Any
    plan: Plan
    groups: Groups
    shares: Shares
    start: np.ndarray | None = None


@dataclass(frozen=True)
class Trained:
    """The parts of a model, the same on every rank but for `basis`.

    Attributes:
        basis: This rank's entries of the basis vectors.
        steps: For each size of the basis, the bound and the solution's norm at the worst point.
        points: The parameters of the snapshots.
    """

    table: CoefficientTable
    core: Core
    bound: StabilityBound
    witnesses: np.ndarray
    basis: np.ndarray
    stop_reason: str
    steps: dict[int, tuple[float, float]]
    points: np.ndarray
    singular_values: np.ndarray
