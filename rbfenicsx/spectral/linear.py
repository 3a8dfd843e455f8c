"""The deterministic, stochastic and update problems of PGD for an affine problem."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from rbfenicsx.offline.projection import Projected, ProjectedVectors
from rbfenicsx.parameters.expressions import ONE, Expr
from rbfenicsx.spectral.basis import StochasticBasis
from rbfenicsx.spectral.constraint import Constraint
from rbfenicsx.spectral.equation import Equation
from rbfenicsx.spectral.expansion import Accuracy, Expansion
from rbfenicsx.spectral.outputs import Frame, embedded, output_row, sensitivity
from rbfenicsx.spectral.spaces import Output, Space
from rbfenicsx.truth.affine import VectorSum
from rbfenicsx.truth.matrices import SCALAR, norms, total
from rbfenicsx.truth.problem import Problem
from rbfenicsx.truth.system import System


class Linear(Equation):
    """Σ_q θ_q A_q U = Σ_k φ_k f_k.

    Args:
        space: Makes the stochastic space from the θ_q, the φ_k and whether the A_q are Hermitian.
    """

    def __init__(self, problem: Problem, space: Callable[..., Space]) -> None:
        system = problem._system
        self._operator = tuple(system.groups["operator"])
        pairs = list(zip(self._operator, system.terms, strict=True))
        super().__init__(system, Constraint(system, pairs))
        self._inverse, self._count = problem._inverse, 0
        self._particular, self._load = VectorSum.of([], system.rows), system.load
        if self.constraint.active:
            self._meet_constraint()
        self._space = space(self._operator, self._load.coefficients, system.hermitian)
        self._matrices = Projected(system.terms, self.modes, self.modes)
        self._loads = ProjectedVectors(self._load.vectors, self.modes)
        self.measure_load()

    def _meet_constraint(self) -> None:
        """Take from the solution a part that satisfies the constraint, and so leaves it zero."""
        system, load = self.system, list(self._load)
        sizes = norms(self.comm, self._load.vectors * system.multipliers)
        found = [
            (phi, self.constraint.particular(f[None])[0])
            for (phi, f, _), size in zip(load, sizes, strict=True)
            if size
        ]
        self._particular = VectorSum.of([(phi, z, abs(z)) for phi, z in found], system.rows)
        for theta, term in zip(self._operator, system.terms, strict=True):
            images = term.apply(self._particular.vectors)
            for phi, image in zip(self._particular.coefficients, images, strict=True):
                load.append((theta * phi, -image, abs(image)))
        self._load = VectorSum.of(load, system.rows)

    @property
    def _active(self) -> np.ndarray:
        return self.modes.vectors[: self._count]

    def guess(self, rng: np.random.Generator) -> Any:
        return self._space.guess(rng)

    def deterministic(self, function: Any) -> np.ndarray:
        theta, weights = self._space.moments(function)
        self._inverse.factor(theta)
        load = self.constraint.primal(self._combine(weights[None]))
        return self.constraint.primal(self._inverse.solve(load))[0]

    def stochastic(self, mode: np.ndarray, start: Any) -> Any:
        adjoint = not self.system.hermitian
        tests = np.vstack([term.apply(mode[None], adjoint) for term in self.system.terms]).conj()
        local = [tests @ mode, self._load.vectors @ mode.conj(), -(tests @ self._active.T).ravel()]
        diagonal, weights = np.split(total(self.comm, np.concatenate(local)), [len(tests)])
        return self.comm.bcast(self._space.solve(diagonal, weights, start))

    def add(self, coordinates: np.ndarray, function: Any) -> None:
        self._space.add(coordinates, function)
        self._count = len(coordinates)

    def _reduced(self) -> tuple[np.ndarray, np.ndarray]:
        return self._matrices.matrices(self.system.hermitian), self._loads.products()

    def update(self, rtol: float) -> None:
        space = self._space
        space.update(*self._reduced(), rtol, self.scale)
        space.state, self.exhausted = self.comm.bcast((space.state, space.exhausted))
        self._count = len(self.modes)

    def _sources(self) -> tuple[StochasticBasis, np.ndarray]:
        frame, rows = self._space.sources(self._count)
        return frame.basis, rows

    def _combine(self, weights: np.ndarray) -> np.ndarray:
        on_loads, on_products = np.split(weights, [len(self._load.vectors)], axis=1)
        result = on_loads @ self._load.vectors
        for q, term in enumerate(self.system.terms if self._count else ()):
            own = on_products[:, q * self._count : (q + 1) * self._count]
            result -= term.apply(own @ self._active)
        return result

    def expansion(self, rtol: float, **facts: Any) -> Expansion:
        system, space, reduced = self.system, self._space, self._reduced()
        solution = _Solution(system, self._active.copy(), self._particular)
        if self.constraint.active:
            solution.add_pressure(*self.pressure(rtol), space)
        frame = space.frame(*solution.coefficients())

        @cache
        def accuracy(name: str) -> Accuracy:
            functions = frame.times(ONE, np.eye(len(solution.modes)))
            error = max(facts["history"][-1][1], 1e-14) * np.linalg.norm(
                frame.basis._coordinates(functions)
            )
            distance = float(error) * sensitivity(system, name, frame)
            on_pressure = system.functionals[name].vectors[:, system.multipliers].any()
            output = Output(
                partial(solution.output, name, frame), bool(system.comm.allreduce(int(on_pressure)))
            )
            return space.accuracy(frame, output, reduced, distance)

        return Expansion(
            system.layout,
            *solution.separated(frame),
            frame.basis,
            {name: solution.output(name, frame) for name in system.functionals},
            accuracy=accuracy,
            rank=self._count,
            size=space.size,
            **facts,
        )


class _Solution:
    """lift + Σ_i modes[i] λ_i + Σ_j extra[j] (Σ_φ weights[j] φ + Σ_θ θ Σ_i weights[j, i] λ_i).

    The extra modes are those that meet the constraint, and those of the pressure.
    """

    def __init__(self, system: System, modes: np.ndarray, particular: VectorSum) -> None:
        self._system, self.modes, self._extra = system, modes, particular.vectors
        self._given = list(zip(particular.coefficients, np.eye(len(self._extra)), strict=True))
        self._products: list[tuple[Expr, np.ndarray]] = []

    def add_pressure(self, modes: np.ndarray, on_sources: np.ndarray, space: Space) -> None:
        weights = np.pad(on_sources, ((len(self._extra), 0), (0, 0)))
        on_loads, on_products = np.split(weights, [len(space.load)], axis=1)
        self._extra = np.vstack([self._extra, modes])
        self._given = [(phi, np.pad(each, (0, len(modes)))) for phi, each in self._given]
        self._given += zip(space.load, on_loads.T, strict=True)
        blocks = np.split(on_products, len(space.operator), axis=1)
        self._products = list(zip(space.operator, blocks, strict=True))

    def coefficients(self) -> tuple[list[Expr], list[Expr]]:
        """What a frame must hold alone, and times the λ_i."""
        system = self._system
        own = [ONE, *(c for each in system.functionals.values() for c in each.coefficients)]
        alone = [c for each in (system.lift, *system.offsets.values()) for c in each.coefficients]
        alone += own + [a * phi for a in own for phi, _ in self._given]
        return alone, own + [a * theta for a in own for theta, _ in self._products]

    def _extra_functions(self, frame: Frame, factor: Expr, mixing: np.ndarray) -> np.ndarray:
        rows = np.zeros((len(mixing), frame.basis.size), SCALAR)
        for phi, weights in self._given:
            rows += np.outer(mixing @ weights, frame.project(factor * phi))
        for theta, weights in self._products:
            rows += frame.times(factor * theta, mixing @ weights)
        return rows

    def separated(self, frame: Frame) -> tuple[np.ndarray, np.ndarray]:
        """All the modes, on all unknowns, and their functions."""
        lift, inside = self._system.lift, np.vstack([self.modes, self._extra])
        functions = [
            frame.rows(lift.coefficients),
            frame.times(ONE, np.eye(len(self.modes))),
            self._extra_functions(frame, ONE, np.eye(len(self._extra))),
        ]
        return np.vstack([lift.vectors, embedded(self._system, inside)]), np.vstack(functions)

    def output(self, name: str, frame: Frame, other: Frame | None = None) -> np.ndarray:
        """The output's row. `other` gives the modes, but not the pressure, other functions."""
        row = output_row(self._system, name, other or frame, self.modes)
        for theta, functional, _ in self._system.functionals[name]:
            values = total(self._system.comm, self._extra @ functional)
            row = row + self._extra_functions(frame, theta, values[None])[0]
        return row
