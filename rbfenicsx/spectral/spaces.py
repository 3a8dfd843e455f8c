"""The stochastic side of PGD: where the functions λ_i live, and the problems that give them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from rbfenicsx.parameters.expressions import Expr
from rbfenicsx.parameters.space import ParameterSpace
from rbfenicsx.spectral.chaos import Chaos
from rbfenicsx.spectral.expansion import Accuracy
from rbfenicsx.spectral.kronecker import reduced_solve
from rbfenicsx.spectral.outputs import Frame, chaos_accuracy, chaos_frame
from rbfenicsx.truth.matrices import SCALAR


class Output(NamedTuple):
    """An output's row in the frame of any λ_i, and whether a pressure takes part in it."""

    row: Callable[[Frame], np.ndarray]
    pressure: bool


# The matrices and the loads of the update problem.
Reduced = tuple[np.ndarray, np.ndarray]


class Space(ABC):
    """The functions λ_1, ..., λ_m of U = Σ u_i λ_i, for a linear problem. Nothing is collective.

    The residual of U combines the *sources*: the coefficients φ_k of the load, and then the
    products θ_q λ_i with those of the operator, i running fastest.

    Attributes:
        state: Plain arrays that determine the λ_i.
        size: The dimension of the space.
        exhausted: Why the space cannot be made richer, once that is so.
    """

    state: Any
    size: int
    exhausted = ""

    def __init__(self, operator: Sequence[Expr], load: Sequence[Expr], hermitian: bool) -> None:
        self.operator, self.load, self.hermitian = tuple(operator), tuple(load), hermitian

    @abstractmethod
    def guess(self, rng: np.random.Generator) -> Any:
        """A random function."""

    @abstractmethod
    def moments(self, function: Any) -> tuple[np.ndarray, np.ndarray]:
        """For that function λ, scaled to norm one: E[θ_q |λ|²], and E[source conj(λ)]."""

    @abstractmethod
    def solve(self, diagonal: np.ndarray, weights: np.ndarray, start: Any) -> Any:
        """The λ that solves Σ_q diagonal[q] θ_q λ = Σ weights × sources, weakly."""

    @abstractmethod
    def add(self, coordinates: np.ndarray, function: Any) -> None:
        """Add coordinates[i] × function to each λ_i, of which there may now be more."""

    @abstractmethod
    def update(self, matrices: np.ndarray, loads: np.ndarray, rtol: float, scale: float) -> None:
        """Solve Σ_q θ_q matrices[q] λ = Σ_k φ_k loads[k], to a residual of rtol × scale."""

    @abstractmethod
    def frame(self, expressions: Sequence[Expr], factors: Sequence[Expr]) -> Frame:
        """A frame for these coefficients, and for those factors times the λ_i."""

    def accuracy(self, frame: Frame, output: Output, reduced: Reduced, distance: float) -> Accuracy:
        """Add the error of the space itself to that which the residual suggests."""
        return Accuracy(distance)

    def sources(self, count: int) -> tuple[Frame, np.ndarray]:
        """The sources of the `count` functions, as rows in a frame's basis."""
        frame = self.frame(self.load, self.operator)
        products = [frame.times(theta, np.eye(count)) for theta in self.operator]
        return frame, np.vstack([frame.rows(self.load), *products])


def padded(rows: np.ndarray, count: int) -> np.ndarray:
    """With rows of zeros appended."""
    return np.concatenate([rows, np.zeros((count - len(rows), *rows.shape[1:]), SCALAR)])


class TotalDegree(Space):
    """The polynomial chaos. The state is the coefficients of the λ_i."""

    def __init__(self, parameters: ParameterSpace, degree: int, *problem: Any) -> None:
        super().__init__(*problem)
        self.chaos = Chaos(parameters, degree)
        self.size, self.state = self.chaos.size, np.zeros((0, self.chaos.size), SCALAR)
        self._grams = [self.chaos._matrix(theta) for theta in self.operator]
        self._means = np.array([gram[0, 0] for gram in self._grams])
        self._loads = chaos_frame(self.chaos, None).rows(self.load)

    def guess(self, rng: np.random.Generator) -> np.ndarray:
        return rng.standard_normal(self.size)

    def moments(self, function: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        unit = function / (np.linalg.norm(function) or 1)
        images = np.array([gram @ unit.conj() for gram in self._grams])
        return (images @ unit).real, np.append(self._loads @ unit.conj(), images @ self.state.T)

    def solve(self, diagonal: np.ndarray, weights: np.ndarray, start: Any) -> np.ndarray:
        on_loads, on_products = np.split(weights, [len(self.load)])
        mixed = on_products.reshape(len(diagonal), len(self.state)) @ self.state
        load = on_loads @ self._loads + sum(g @ x for g, x in zip(self._grams, mixed, strict=True))
        matrices = diagonal[:, None, None]
        return reduced_solve(
            matrices,
            self._grams,
            self._means,
            load[None],
            None,
            hermitian=self.hermitian,
            rtol=1e-8,
        )[0]

    def add(self, coordinates: np.ndarray, function: np.ndarray) -> None:
        self.state = padded(self.state, len(coordinates)) + np.outer(coordinates, function)

    def update(self, matrices: np.ndarray, loads: np.ndarray, rtol: float, scale: float) -> None:
        self.state = self._galerkin(matrices, loads, self.size, rtol / 100)

    def _galerkin(
        self, matrices: np.ndarray, loads: np.ndarray, size: int, rtol: float
    ) -> np.ndarray:
        grams = self._grams if size == self.size else [g[:size, :size] for g in self._grams]
        load, start = loads.T @ self._loads[:, :size], padded(self.state, loads.shape[1])[:, :size]
        return reduced_solve(
            matrices, grams, self._means, load, start, hermitian=self.hermitian, rtol=rtol
        )

    def frame(self, expressions: Sequence[Expr], factors: Sequence[Expr]) -> Frame:
        return chaos_frame(self.chaos, self.state)

    def accuracy(self, frame: Frame, output: Output, reduced: Reduced, distance: float) -> Accuracy:
        def coarser(size: int) -> np.ndarray:
            lower = np.zeros_like(self.state)
            if len(lower):
                lower[:, :size] = self._galerkin(*reduced, size, 1e-12)
            return output.row(chaos_frame(self.chaos, lower))

        return chaos_accuracy(self.chaos, output.row(frame), coarser, distance, output.pressure)
