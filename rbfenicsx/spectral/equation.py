"""What the algorithms of PGD ask of a problem, and the residual and the pressure of an iterate."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np

from rbfenicsx.spectral.basis import StochasticBasis
from rbfenicsx.spectral.constraint import Constraint
from rbfenicsx.spectral.expansion import Expansion
from rbfenicsx.truth.matrices import SCALAR, total
from rbfenicsx.truth.orthonormal import Orthonormal
from rbfenicsx.truth.system import System

_PROBES, _BLOCK = 6, 32


class Equation(ABC):
    """A problem and the iterate U = Σ u_i λ_i, with orthonormal u_i. All is collective.

    Its residual is a sum of fixed vectors times functions of the parameters, the sources.

    Attributes:
        modes: The u_i. Those that the last `add` or `update` has not seen have λ_i = 0.
        scale: The norm of the residual of U = 0.
        exhausted: Why the λ_i cannot be made more accurate, once that is so.
    """

    exhausted = ""

    def __init__(self, system: System, constraint: Constraint) -> None:
        self.system, self.constraint, self.comm = system, constraint, system.comm
        self.modes = Orthonormal(system.product, avoid=system.null)
        self.scale = 1.0

    @abstractmethod
    def guess(self, rng: np.random.Generator) -> Any:
        """A random function of the parameters."""

    @abstractmethod
    def deterministic(self, function: Any) -> np.ndarray:
        """D(λ, U): the u for which U + u λ solves the problem tested with every v λ."""

    @abstractmethod
    def stochastic(self, mode: np.ndarray, start: Any) -> Any:
        """S(u, U): the λ for which U + u λ solves the problem tested with every u β."""

    @abstractmethod
    def add(self, coordinates: np.ndarray, function: Any) -> None:
        """Add to U the mode with these coordinates, times the function."""

    @abstractmethod
    def update(self, rtol: float) -> None:
        """Find all the λ_i anew, by Galerkin projection on the modes."""

    @abstractmethod
    def expansion(self, rtol: float, **facts: Any) -> Expansion:
        """The result, with these keywords of `Expansion`."""

    @abstractmethod
    def _sources(self) -> tuple[StochasticBasis, np.ndarray]:
        """The sources, as rows in a basis."""

    @abstractmethod
    def _combine(self, weights: np.ndarray) -> np.ndarray:
        """For each row, the residual in which the sources have those values."""

    def extend(self, mode: np.ndarray, drop: float) -> np.ndarray:
        """Add the mode's new part if its norm exceeds `drop`. Returns the mode's coordinates."""
        if not self.constraint.active:
            return self.modes.extend(mode[None], np.array([drop]))[0][:, 0]
        # Scaling up a small new part would also scale up its violation of the constraint.
        apply = self.system.product.apply
        self.modes.extend(
            self.constraint.riesz(apply(self.modes.remainder(mode[None]))), np.array([drop])
        )
        return total(self.comm, self.modes.vectors.conj() @ apply(mode[None])[0])

    def _blocks(self, weights: np.ndarray) -> Iterator[np.ndarray]:
        # Ranks on different machines might round, and so factor, differently.
        weights = self.comm.bcast(weights)
        for start in range(0, len(weights), _BLOCK):
            yield self._combine(weights[start : start + _BLOCK])

    def _norm(self, weights: np.ndarray) -> float:
        return math.hypot(*map(self.constraint.dual_norm, self._blocks(weights)))

    def _factor(self) -> np.ndarray:
        """Rows whose residuals' squared norms sum to the expected squared norm."""
        basis, rows = self._sources()
        factor = basis._coordinates(rows).T
        return np.linalg.qr(factor, mode="r") if len(factor) > len(rows) > 0 else factor

    def measure_load(self) -> None:
        """Set the scale. Of a load that the pressure balances, round-off alone is left."""
        weights = self._factor()
        self.scale = self._norm(weights)
        if self.constraint.active:
            norms = [self.system.product.dual_norms(block) for block in self._blocks(weights)]
            self.scale = max(self.scale, 1e-5 * float(np.linalg.norm(np.concatenate(norms))))

    def residual(self, rng: np.random.Generator, exact_below: float) -> float:
        """(E‖R‖²)^½ over the scale. Unless it is small, a few random probes estimate it."""
        if self.scale == 0:
            return 0.0
        factor = self._factor()
        if self.comm.bcast(len(factor)) > 2 * _PROBES and exact_below < math.inf:
            probes = rng.standard_normal((_PROBES, len(factor))) / math.sqrt(_PROBES)
            if (estimate := self._norm(probes @ factor) / self.scale) > exact_below:
                return estimate
        return self._norm(factor) / self.scale

    def pressure(self, rtol: float) -> tuple[np.ndarray, np.ndarray]:
        """The modes of the multipliers that best balance the residual, and their functions.

        The functions are given as combinations of the sources.
        """
        basis, rows = self._sources()
        coordinates = basis._coordinates(rows)
        sizes = np.linalg.norm(coordinates, axis=1)
        sizes[sizes == 0] = 1
        left, values, _ = np.linalg.svd(coordinates / sizes[:, None], full_matrices=False)
        kept = values > 1e-13
        left, values = self.comm.bcast((left[:, kept], values[kept]))
        if not len(values):
            return np.zeros((0, self.system.rows), SCALAR), np.zeros((0, len(rows)))
        # The functions that go with these modes are orthonormal, so the modes can be compressed.
        blocks = self._blocks((sizes[:, None] * left * values).T)
        modes = np.vstack([self.constraint.multipliers(block) for block in blocks])
        functions = (left.conj() / sizes[:, None] / values).T
        gram = total(self.comm, modes.conj() @ self.system.product.apply(modes).T)
        squares, rotation = self.comm.bcast(np.linalg.eigh(gram))
        if rtol > 1e-6:
            rotation = rotation[:, np.cumsum(abs(squares)) > (rtol / 30) ** 2 * squares.sum()]
        return rotation.T @ modes, rotation.conj().T @ functions
