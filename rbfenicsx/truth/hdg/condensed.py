"""Truth solves by static condensation: u is eliminated cell by cell, which leaves the trace."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rbfenicsx.errors import SolveError
from rbfenicsx.parallel import collectively
from rbfenicsx.truth.hdg.blocks import StackMatrix, StackSum, multiply
from rbfenicsx.truth.hdg.spaces import Spaces
from rbfenicsx.truth.matrices import EPS, SCALAR, norms
from rbfenicsx.truth.operator import SparseInverse
from rbfenicsx.truth.solver import SMALL_CHANGE, SMALL_RESIDUAL
from rbfenicsx.truth.system import System

# Backward errors: above the first a solution is refined, and above the second refused.
_ORDINARY, _WORST = 128 * EPS, 1e-12
_ADVICE = "If `reaction` is negative, a single cell may resonate; refine the mesh."


class CondensedInverse(SparseInverse):
    """The inverse of [[A, B], [C, D]], with A block diagonal, through S = D − C A⁻¹ B.

    The sparse solver is that of S. Making one, and every method, is collective.

    Args:
        stacks: The cell matrices of each of the system's terms.
        options: For the solver of S.
    """

    def __init__(
        self,
        system: System,
        spaces: Spaces,
        stacks: Sequence[np.ndarray],
        options: Mapping[str, Any] | None,
    ) -> None:
        self._spaces, self._comm, n = spaces, spaces.comm, spaces.inside
        self._free_trace = spaces.free[spaces.parts[1]]
        inside, around = slice(n), slice(n, None)
        self._sums = [
            _AffineBlock([stack[:, rows, columns] for stack in stacks])
            for rows in (inside, around)
            for columns in (inside, around)
        ]
        unknown = spaces.free & (np.arange(spaces.rows) >= spaces.parts[1].start)
        self._schur = StackMatrix(self._comm, int(unknown.sum()), spaces.numbers(unknown)[:, n:])
        self._system, self._options = system, options
        self._guessed = system.settings.iterative and not options
        self._matrix = self._schur  # type: ignore[assignment]
        self._solver = self._new_solver(system.settings)

    def factor(self, theta: np.ndarray) -> None:
        self._blocks = A, B, C, D = [each(theta) for each in self._sums]
        with collectively(self._comm), np.errstate(all="ignore"):
            try:
                self._inverse = np.linalg.inv(A)
            except np.linalg.LinAlgError:
                self._inverse = np.full_like(A, np.nan)
            schur = D - C @ (self._inverse @ B)
            if not np.isfinite(schur).all():
                raise SolveError(
                    "The equations inside a cell are singular or not finite. Check that "
                    "`diffusion` and `stabilisation` vanish nowhere."
                )
        self._schur.set(schur)
        if self._schur.size:
            self._solver.factor()

    def negative_pivots(self) -> int | None:
        """The inertia of the whole is that of A plus that of S."""
        if not self._schur.size or (count := self._solver.negative_pivots()) is None:
            return None
        try:
            np.linalg.cholesky(self._blocks[0])
            in_cells = 0
        except np.linalg.LinAlgError:
            in_cells = int(np.sum(np.linalg.eigvalsh(self._blocks[0]) < 0))
        return count + self._comm.allreduce(in_cells)

    def solve(self, block: np.ndarray, adjoint: bool = False, check: bool = True) -> np.ndarray:
        result, free = np.empty(block.shape, SCALAR), self._spaces.free
        load = np.zeros(len(free), SCALAR)
        for given, target in zip(block, result, strict=True):
            load[free] = given
            with np.errstate(all="ignore"):
                target[:] = self._refined(load, adjoint, check)[free]
        return result

    def _refined(self, load: np.ndarray, adjoint: bool, check: bool) -> np.ndarray:
        """Elimination loses digits near a cell's own resonance, and refinement regains them."""
        solution = self._eliminate(load, adjoint)
        if not self._solver.direct:
            return solution
        goal, before = _ORDINARY, np.inf
        while True:
            image, size = self._apply(solution, adjoint)
            residual = (load - image) * self._spaces.free
            left, given, scale = norms(self._comm, np.array([residual, load, size]))
            if not goal * (scale + given) < left < before / 2:
                break
            solution += self._eliminate(residual, adjoint)
            goal, before = EPS, left
        if check and not (
            left <= SMALL_RESIDUAL * given or self._settled(solution, residual, adjoint)
        ):
            raise SolveError(
                "The matrix is singular to working precision, or the solver in petsc_options is "
                f"not exact: the residual is not small. Check the boundary conditions. {_ADVICE}"
            )
        if not left <= _WORST * (scale + given):
            raise SolveError(f"The condensed solve stays above round-off. {_ADVICE}")
        return solution

    def _settled(self, solution: np.ndarray, residual: np.ndarray, adjoint: bool) -> bool:
        """Whether a large residual comes from badly scaled rows, and not from a singularity."""
        change, size = norms(self._comm, np.array([self._eliminate(residual, adjoint), solution]))
        return bool(change <= SMALL_CHANGE * size)

    def _eliminate(self, load: np.ndarray, adjoint: bool) -> np.ndarray:
        """Solve S û = g − C A⁻¹ f, and then A u = f − B û; or the same for the adjoint."""
        spaces, (_, B, C, _) = self._spaces, self._blocks
        inverse, B, C = _adjoints(self._inverse, C, B) if adjoint else (self._inverse, B, C)
        f, trace = load[spaces.dofs(spaces.V)], np.zeros(len(self._free_trace), SCALAR)
        g = load[spaces.parts[1]] - spaces.trace_sum(multiply(C, multiply(inverse, f)))
        if self._schur.size:
            found = self._solve(g[None, self._free_trace], adjoint, check=False)
            trace[self._free_trace] = found[0]
        solution = np.empty_like(load)
        u = multiply(inverse, f - multiply(B, spaces.trace_on_cells(trace)))
        solution[spaces.dofs(spaces.V)], solution[spaces.parts[1]] = u, trace
        return solution

    def _apply(self, vector: np.ndarray, adjoint: bool) -> tuple[np.ndarray, np.ndarray]:
        """The uncondensed matrix times a vector, and the size of the diagonal's part in that."""
        A, B, C, D = self._blocks
        A, B, C, D = _adjoints(A, C, B, D) if adjoint else (A, B, C, D)
        values = self._spaces.on_cells(vector)
        u, trace = np.hsplit(values, [self._spaces.inside])
        image = [multiply(A, u) + multiply(B, trace), multiply(C, u) + multiply(D, trace)]
        diagonal = np.hstack([A.diagonal(0, 1, 2), D.diagonal(0, 1, 2)])
        return self._spaces.sum(np.hstack(image)), self._spaces.sum(abs(diagonal * values))


def _adjoints(*stacks: np.ndarray) -> tuple[np.ndarray, ...]:
    return tuple(stack.conj().mT for stack in stacks)


class _AffineBlock:
    """One of the four blocks. It stays real if it can, as it does under an absorbing boundary."""

    def __init__(self, stacks: Sequence[np.ndarray]) -> None:
        self._real = StackSum([stack.real for stack in stacks])
        self._complex = [q for q, x in enumerate(stacks) if np.iscomplexobj(x) and x.imag.any()]
        self._imag = StackSum([stacks[q].imag for q in self._complex]) if self._complex else None

    def __call__(self, theta: np.ndarray) -> np.ndarray:
        real = self._real(theta)
        return real if self._imag is None else real + 1j * self._imag(theta[self._complex])
