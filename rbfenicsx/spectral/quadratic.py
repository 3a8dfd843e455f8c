"""PGD for a residual that is quadratic in the unknown, as that of the Navier-Stokes equations.

After Tamellini, Le Maître and Nouy (2014), the modes satisfy the constraint and the update problem
is solved by Newton's method. The deterministic and stochastic problems only have to find good
modes, so each takes a single Newton step.
"""

from functools import cache, partial
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy import sparse

from rbfenicsx.spectral.basis import StochasticBasis
from rbfenicsx.spectral.chaos import Chaos
from rbfenicsx.spectral.constraint import Constraint, inverse_of
from rbfenicsx.spectral.equation import Equation
from rbfenicsx.spectral.expansion import Accuracy, Expansion, OnDemand
from rbfenicsx.spectral.kronecker import add_up, dense_solve, krylov
from rbfenicsx.spectral.outputs import chaos_accuracy, chaos_frame, embedded
from rbfenicsx.spectral.quadratic_terms import QuadraticTerms
from rbfenicsx.spectral.spaces import padded
from rbfenicsx.truth.matrices import SCALAR, combine, norms, total
from rbfenicsx.truth.nonlinear import NonlinearProblem

_NEWTON_STEPS = 30


class Quadratic(Equation):
    """Σ θ c + Σ θ A U + Σ θ H(U) U / 2 = 0, in the chaos of a total degree.

    U combines *fields* on all unknowns: first those with known functions, which take up the
    boundary values and the constraint, and then the modes. The sources are each θ of a c, and then
    for each field a: θ λ_a for each A, and θ λ_a λ_b for each H and b ≤ a.
    """

    def __init__(self, problem: NonlinearProblem, degree: int) -> None:
        system, self._terms = problem._system, QuadraticTerms(problem)
        free, terms = system.layout.free, self._terms
        self._inside = [(theta, matrix.restricted(free)) for theta, matrix in terms.linear]
        super().__init__(system, Constraint(system, self._inside))
        for _, matrix in terms.slopes(np.random.default_rng(0).standard_normal(len(free))):
            self.constraint.refuse_coupling(matrix.restricted(free), "the unknown")
        self._problem, self._chaos = problem, Chaos(system.parameters, degree)
        self._fields = np.zeros((0, len(free)), SCALAR)
        self._vectors = [-c[None, free] for _, c in terms.constant]
        self._set_known_fields()
        self.measure_load()
        # Newton's method needs a start from which it finds the same branch as the truth does.
        median = problem._solution(system.parameters._median)
        start = self.constraint.riesz(system.product.apply(self.constraint.primal(median[None])))
        coordinates, _ = self.modes.extend(start, 1e-10 * system.product.norms(median[None]))
        self.add(coordinates[:, 0], self._chaos._one)

    def _set_known_fields(self) -> None:
        system, free = self.system, self.system.layout.free
        expressions, fields = list(system.lift.coefficients), system.lift.vectors
        if self.constraint.active:
            fixed = [(t.number, a) for t, a in self._terms.linear if t.number is not None]
            defects = list(add_up(float(t) * a.apply(fields)[:, free] for t, a in fixed))
            given = [*zip(expressions, defects, strict=True)]
            given += [(theta, c[free]) for theta, c in self._terms.constant]
            given = [(t, g) for t, g in given if norms(self.comm, g * system.multipliers)]
            found = [self.constraint.particular(-g[None]) for _, g in given]
            expressions += [theta for theta, _ in given]
            fields = np.vstack([fields, *(embedded(system, z) for z in found)])
        self._extend(fields)
        self._known = len(fields)
        self._set(chaos_frame(self._chaos, None).rows(expressions))

    def _extend(self, fields: np.ndarray) -> None:
        for field in fields:
            self._fields = np.vstack([self._fields, field])
            images = [matrix.apply(field[None]) for _, matrix in self._terms.linear]
            for _, slope in self._terms.slopes(field):
                images.append(slope.apply(self._fields))
                images[-1][-1] /= 2
            self._vectors.append(-np.vstack(images)[:, self.system.layout.free])

    def _take_modes(self) -> np.ndarray:
        """Make fields of the new modes. Returns the functions, with zeros for those."""
        self._extend(embedded(self.system, self.modes.vectors[len(self._fields) - self._known :]))
        return padded(self._functions, len(self._fields))

    def _set(self, functions: np.ndarray) -> None:
        self._functions = self.comm.bcast(functions)
        self._rows = self._sources_of(self._functions)

    def _sources_of(self, functions: np.ndarray) -> np.ndarray:
        chaos, terms = self._chaos, self._terms
        rows = [chaos_frame(chaos, None).rows([theta for theta, _ in terms.constant])]
        for a, function in enumerate(functions):
            rows += [function[None] @ chaos._matrix(theta) for theta, _ in terms.linear]
            pairs = functions[: a + 1] @ chaos._multiplier(function)
            rows += [pairs @ chaos._matrix(theta) for theta in terms.quadratic]
        return np.vstack(rows)

    def _sources(self) -> tuple[StochasticBasis, np.ndarray]:
        return self._chaos, self._rows

    def _combine(self, weights: np.ndarray) -> np.ndarray:
        result, start = np.zeros((len(weights), self.system.rows), SCALAR), 0
        for block in self._vectors:
            result += weights[:, start : start + len(block)] @ block
            start += len(block)
        return result

    def _tested(self, tests: np.ndarray) -> np.ndarray:
        """The products of each test vector with the vector of each source."""
        local = [np.zeros((len(tests), 0)), *(tests.conj() @ block.T for block in self._vectors)]
        return total(self.comm, np.hstack(local))

    def guess(self, rng: np.random.Generator) -> np.ndarray:
        return rng.standard_normal(self._chaos.size)

    def deterministic(self, function: np.ndarray) -> np.ndarray:
        chaos, unit = self._chaos, function / (np.linalg.norm(function) or 1)
        parts = [(unit.conj() @ chaos._matrix(theta) @ unit, a) for theta, a in self._inside]
        for q, theta in enumerate(self._terms.quadratic):
            weights = self._functions @ (
                chaos._multiplier(unit) @ (chaos._matrix(theta) @ unit.conj())
            )
            slope = self._terms.slope(q, weights @ self._fields)
            parts.append((1, slope.restricted(self.system.layout.free)))
        inverse = inverse_of(self.system, combine(*zip(*parts, strict=True)))
        try:
            load = self.constraint.primal(self._combine((self._rows @ unit.conj())[None]))
            return self.constraint.primal(inverse.solve(load))[0]
        finally:
            inverse._solver.close()

    def stochastic(self, mode: np.ndarray, start: Any) -> np.ndarray:
        chaos, field = self._chaos, embedded(self.system, mode[None])[0]
        matrix = add_up(
            total(self.comm, np.vdot(mode, a.apply(mode[None]))) * chaos._matrix(theta)
            for theta, a in self._inside
        )
        for theta, slope in self._terms.slopes(field):
            weights = total(self.comm, slope.apply(self._fields) @ field.conj())
            matrix = matrix + chaos._matrix(theta) @ chaos._multiplier(weights @ self._functions)
        load = self._tested(mode[None])[0] @ self._rows
        found = krylov(
            MPI.COMM_SELF, matrix.dot, np.copy, load, definite=False, rtol=1e-8, steps=300
        )
        return self.comm.bcast(found.solution)

    def add(self, coordinates: np.ndarray, function: np.ndarray) -> None:
        functions = self._take_modes()
        functions[self._known :] += np.outer(coordinates, function)
        self._set(functions)

    def update(self, rtol: float) -> None:
        functions = self._take_modes()
        self._set(
            self._update_problem().solve(functions, self._chaos.size, rtol * self.scale / 100)
        )

    def _update_problem(self) -> "_Update":
        tested = -self._tested(self.modes.vectors)
        return _Update(self._chaos, self._terms, tested, len(self._fields))

    def expansion(self, rtol: float, **facts: Any) -> Expansion:
        system, chaos, problem = self.system, self._chaos, self._problem
        update, velocity, scale = self._update_problem(), self._functions, self.scale
        modes, mixing = self._fields, np.zeros((0, len(self._rows)))
        if self.constraint.active:
            pressure, mixing = self.pressure(rtol)
            modes = np.vstack([modes, embedded(system, pressure)])
        functions, lifts = np.vstack([velocity, mixing @ self._rows]), len(system.lift.vectors)
        # The vectors of the sources are the bulk of the memory, and are needed no more.
        self._vectors = []

        def output(name: str, functions: np.ndarray) -> np.ndarray:
            """By quadrature, since an output may be any function of the field."""
            inside = modes[lifts:, system.layout.free]

            def values(points: np.ndarray) -> np.ndarray:
                weights = chaos._evaluate(functions[lifts:], points).T
                pairs = zip(points, weights, strict=True)
                return np.array(
                    [problem._functional_values(p, w @ inside, [name])[0] for p, w in pairs]
                )

            return chaos._project_sparingly(values)

        @cache
        def lower(size: int) -> np.ndarray:
            found = self.comm.bcast(update.solve(velocity, size, 1e-3 * rtol * scale))
            return np.vstack([found, functions[len(found) :]])

        @cache
        def accuracy(name: str) -> Accuracy:
            row = outputs[name]
            distance = max(facts["history"][-1][1], 1e-14) * float(np.linalg.norm(row))
            return chaos_accuracy(
                chaos, row, lambda size: output(name, lower(size)), distance, len(mixing) > 0
            )

        outputs = OnDemand(problem.output_names, partial(output, functions=functions))
        facts |= {"accuracy": accuracy, "rank": len(self.modes)}
        return Expansion(system.layout, modes, functions, chaos, outputs, **facts)


class _Update:
    """The equations tested with the modes: a quadratic system for their functions. Local."""

    def __init__(
        self, chaos: Chaos, terms: QuadraticTerms, tested: np.ndarray, fields: int
    ) -> None:
        self._chaos, rank = chaos, len(tested)
        self._known, given = fields - rank, [theta for theta, _ in terms.constant]
        self._constant = tested[:, : len(given)] @ chaos_frame(chaos, None).rows(given)
        linear = np.zeros((len(terms.linear), rank, fields), SCALAR)
        slopes = np.zeros((len(terms.quadratic), fields, rank, fields), SCALAR)
        start = len(given)
        for a in range(fields):
            linear[:, :, a] = tested[:, start : start + len(linear)].T
            start += len(linear)
            for slope in slopes:
                slope[a, :, : a + 1] = tested[:, start : start + a + 1]
                start += a + 1
        self._linear = [
            (chaos._matrix(t), a) for (t, _), a in zip(terms.linear, linear, strict=True)
        ]
        slopes = slopes + slopes.transpose(0, 3, 2, 1)
        self._slopes = [(chaos._matrix(t), h) for t, h in zip(terms.quadratic, slopes, strict=True)]
        # The triple products, by the pairs (i, k) that have any.
        i, j, k = chaos.triple_products.coords
        pairs, place = np.unique(i * chaos.size + k, return_inverse=True)
        self._spread = sparse.csr_array((chaos.triple_products.data, (place, j)))
        self._ends = np.searchsorted(pairs, chaos.size * np.arange(chaos.size + 1))
        self._gather = sparse.csr_array(
            (np.ones(len(pairs)), (pairs % chaos.size, range(len(pairs))))
        )

    def _apply(self, slopes: list[np.ndarray], x: np.ndarray, share: float = 1.0) -> np.ndarray:
        """A x + share × H(U) x, where slopes[q][i] is the coefficient of ψ_i in H_q(U)."""
        result = add_up(a @ x @ gram for gram, a in self._linear)
        spread = self._spread @ x.T
        for (gram, _), slope in zip(self._slopes, slopes, strict=True):
            groups = zip(self._ends[:-1], self._ends[1:], slope, strict=True)
            images = np.vstack([spread[start:end] @ matrix.T for start, end, matrix in groups])
            result = result + share * (gram @ (self._gather @ images)).T
        return result

    def solve(self, functions: np.ndarray, size: int, atol: float) -> np.ndarray:
        """Damped Newton iteration on the first `size` polynomials, as far as it gets."""
        mask = np.arange(self._chaos.size) < size
        functions, known = functions * mask, self._known

        def linearised(x: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
            slopes = [np.tensordot(x.T, h, 1) for _, h in self._slopes]
            return slopes, (self._constant + self._apply(slopes, x, 0.5)) * mask

        slopes, residual = linearised(functions)
        for _ in range(_NEWTON_STEPS):
            if (norm := np.linalg.norm(residual)) <= atol:
                break
            step = np.pad(
                self._step(slopes, -residual, mask, max(atol / norm / 2, 1e-3)),
                ((known, 0), (0, 0)),
            )
            for length in 0.5 ** np.arange(8):
                slopes, residual = linearised(functions + length * step)
                if np.linalg.norm(residual) < norm:
                    break
            else:
                break
            functions = functions + length * step
        return functions

    def _step(
        self, slopes: list[np.ndarray], load: np.ndarray, mask: np.ndarray, rtol: float
    ) -> np.ndarray:
        """By GMRES, preconditioned on the right by the mean Jacobian."""
        mean = add_up(gram[0, 0] * a for gram, a in self._linear)
        mean = mean + sum(g[0, 0] * h[0] for (g, _), h in zip(self._slopes, slopes, strict=True))
        inverse = dense_solve(mean[:, self._known :], np.eye(len(mean)))
        whole = np.pad(inverse, ((self._known, 0), (0, 0)))
        found = krylov(
            MPI.COMM_SELF,
            lambda x: self._apply(slopes, whole @ x) * mask,
            np.copy,
            load,
            definite=False,
            rtol=rtol,
            steps=600,
            restart=200,
        )
        return inverse @ found.solution
