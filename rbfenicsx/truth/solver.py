"""A PETSc solver that never fails silently."""

import itertools
import math
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from rbfenicsx.errors import InputError, SolveError
from rbfenicsx.truth.matrices import COMPLEX, SCALAR, Matrix, norms

HAS_MUMPS = PETSc.Sys.hasExternalPackage("mumps")

_MUMPS_OUT_OF_WORKSPACE = (-8, -9, -14, -15, -17, -20)
# A singular matrix leaves at least 1/sqrt(n) of a generic load unsolved.
SMALL_RESIDUAL, SMALL_CHANGE = 1e-5, 1e-3
REASONS = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}
prefixes = (f"rbfenicsx{number}_" for number in itertools.count())


@dataclass(frozen=True)
class Settings:
    """What a solver should know of the discretisation.

    Attributes:
        dimension: That of the mesh, which decides the ordering.
        iterative: Whether factorisations are to be avoided.
        soft_modes: Gives multigrid the unknowns a node and the modes of least energy, if known.
    """

    dimension: int
    iterative: bool = False
    soft_modes: Callable[[], tuple[int, np.ndarray] | None] = lambda: None


def factor_fits(matrix: Matrix, dimension: int) -> bool:
    """Whether nested dissection leaves room for the three factors that training may hold."""
    n, comm = matrix.size, matrix.comm
    per_row = comm.allreduce(matrix.local.nnz) / n
    fill = {1: per_row, 2: 4 * math.log2(n + 1), 3: 12 * n ** (1 / 3) * (per_row / 15) ** 0.25}
    machines = len(set(comm.allgather(MPI.Get_processor_name())))
    memory = comm.allreduce(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), MPI.MIN)
    return n * fill[max(dimension, 1)] * SCALAR.itemsize <= machines * memory / 8


def default_options(matrix: Matrix, hermitian: bool, settings: Settings, pc: Any) -> dict[str, Any]:
    if pc is None and settings.iterative:
        krylov = "cg" if hermitian else "gmres"
        return {"ksp_type": krylov, "pc_type": "gamg", "ksp_rtol": 1e-12, "ksp_max_it": 1000}
    if pc not in (None, "lu", "cholesky"):
        return {"ksp_rtol": 1e-12}
    # Complex Cholesky transposes without conjugating, and so is wrong for Hermitian matrices.
    symmetric = hermitian and HAS_MUMPS and not COMPLEX
    options: dict[str, Any] = {"ksp_type": "preonly", "pc_type": "cholesky" if symmetric else "lu"}
    if HAS_MUMPS:
        options["pc_factor_mat_solver_type"] = "mumps"
        # Keeps the root front out of ScaLAPACK, which does not count negative pivots.
        options["mat_mumps_icntl_13"] = 1
        if settings.dimension < 3 and matrix.size < 500_000:
            # Minimum fill orders such meshes as well as dissection does, in a tenth of the time.
            options["mat_mumps_icntl_7"] = 2
    elif PETSc.Sys.hasExternalPackage("superlu_dist"):
        options["pc_factor_mat_solver_type"] = "superlu_dist"
    return options


@contextmanager
def options_set(prefix: str, options: Mapping[str, Any]) -> Iterator[None]:
    """Put options into PETSc's global database for the length of a block."""
    database = PETSc.Options(prefix)
    for key, value in options.items():
        database[key] = value
    try:
        yield
    finally:
        for key in options:
            del database[key]


class LinearSolver:
    """Solves with a matrix whose values may change. All methods are collective.

    Call `factor` first, and again after each change; the symbolic factorisation is kept.
    """

    def __init__(
        self,
        matrix: Matrix,
        settings: Settings,
        *,
        hermitian: bool,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self.matrix, self.hermitian = matrix, hermitian
        given = {str(key).lstrip("-"): value for key, value in (options or {}).items()}
        self._options = default_options(matrix, hermitian, settings, given.get("pc_type")) | given
        if self._options.get("pc_type") == "cholesky" and (COMPLEX or not hermitian):
            raise InputError(
                'Cholesky gives wrong results on a complex or unsymmetric matrix. Use "pc_type": '
                '"lu" in petsc_options.'
            )
        if self._options.get("pc_type") == "gamg":
            _describe_to_multigrid(matrix, settings, hermitian)
        self._prefix = next(prefixes)
        self._b, self._x = matrix.petsc.createVecs()
        self._start()

    def _start(self) -> None:
        self.ksp = PETSc.KSP().create(self.matrix.comm)
        self.ksp.setOptionsPrefix(self._prefix)
        self.ksp.setOperators(self.matrix.petsc)
        self._fresh = True
        try:
            with self._options_set():
                self.ksp.setFromOptions()
        except PETSc.Error as error:
            raise InputError(f"PETSc refuses `petsc_options` {self._options}: {error}") from error
        self.direct = self.ksp.getType() == "preonly"
        self._mumps = self.ksp.getPC().getType() in ("lu", "cholesky") and (
            self.ksp.getPC().getFactorSolverType() == "mumps"
        )

    def _options_set(self) -> AbstractContextManager[None]:
        """Nested solvers read their options late: as late as the first solve."""
        return options_set(self._prefix, self._options) if self._fresh else nullcontext()

    def factor(self) -> None:
        """Take in the matrix's present values."""
        try:
            with self._options_set():
                self.ksp.setOperators(self.matrix.petsc)
                self.ksp.setUp()
        except PETSc.Error as error:
            raise SolveError(f"PETSc could not set up the solver: {error}") from error
        if not self._mumps:
            return
        status = self.ksp.getPC().getFactorMatrix().getMumpsInfog(1)
        if status >= 0:
            return
        # PETSc keeps a failed factorisation's flag, so later matrices need a new solver.
        margin = int(self._options.get("mat_mumps_icntl_14", 25))
        again = status in _MUMPS_OUT_OF_WORKSPACE and margin < 5000
        if again:
            self._options["mat_mumps_icntl_14"] = 4 * max(margin, 25)
        self.ksp.destroy()
        self._start()
        if not again:
            cause = "the matrix is singular" if status in (-6, -10) else f"MUMPS error {status}"
            raise SolveError(f"The factorisation failed: {cause}.")
        self.factor()

    def negative_pivots(self) -> int | None:
        """The number of negative eigenvalues, where the factorisation tells it."""
        if self._mumps and self.ksp.getPC().getType() == "cholesky":
            return self.ksp.getPC().getFactorMatrix().getMumpsInfog(12)
        return None

    def solve(self, block: np.ndarray, adjoint: bool = False, check: bool = True) -> np.ndarray:
        """Solve for each vector, with the matrix or its conjugate transpose.

        `check=False` skips the test of the residual, for a factorisation that has passed it.
        """
        transposed = adjoint and not self.hermitian
        loads = np.ascontiguousarray(block.conj() if transposed else block, SCALAR)
        result = np.empty_like(loads)
        try:
            with self._options_set():
                if len(loads) > 1 and self.direct and self._mumps and not transposed:
                    self._solve_together(loads, result)
                else:
                    for load, target in zip(loads, result, strict=True):
                        self._solve_one(load, target, transposed)
        except PETSc.Error as error:
            raise SolveError(f"PETSc could not solve the system: {error}") from error
        self._fresh &= not len(loads)
        result = result.conj() if transposed else result
        if check and self.direct:
            result = self._checked(block, result, transposed)
        return result

    def _solve_one(self, load: np.ndarray, target: np.ndarray, transposed: bool) -> None:
        self._b.array_w[:] = load
        (self.ksp.solveTranspose if transposed else self.ksp.solve)(self._b, self._x)
        reason, steps = self.ksp.getConvergedReason(), self.ksp.getIterationNumber()
        if reason < 0:
            self.ksp.destroy()
            self._start()
            raise SolveError(
                f"The solver stopped with {REASONS.get(reason, reason)} after {steps} iterations. "
                "The matrix may be singular; if not, choose a stronger solver in petsc_options."
            )
        target[:] = self._x.array_r

    def _solve_together(self, loads: np.ndarray, result: np.ndarray) -> None:
        sizes = ((self.matrix.rows, self.matrix.size), (PETSc.DECIDE, len(loads)))
        b, x = (
            PETSc.Mat().createDense(sizes, array=array.T, comm=self.matrix.comm)
            for array in (loads, result)
        )
        self.ksp.matSolve(b, x)
        b.destroy()
        x.destroy()

    def _checked(self, loads: np.ndarray, solutions: np.ndarray, adjoint: bool) -> np.ndarray:
        comm = self.matrix.comm
        with np.errstate(all="ignore"):
            residuals = loads - self.matrix.apply(solutions, adjoint)
            left, given = norms(comm, np.array([residuals, loads]))
            if np.all(left <= SMALL_RESIDUAL * given):
                return solutions
            # Badly scaled rows leave a large residual too, but then refining changes little.
            if np.isfinite(left).all():
                changes = self.solve(residuals, adjoint, check=False)
                if np.all(norms(comm, changes) <= SMALL_CHANGE * norms(comm, solutions)):
                    return solutions + changes
        raise SolveError(
            "The matrix is singular to working precision, or the solver in petsc_options is "
            "not exact: the residual is not small. Check the boundary conditions."
        )

    def close(self) -> None:
        """Free the factors now; in parallel PETSc does not do so when Python drops them."""
        self.ksp.destroy()


def _describe_to_multigrid(matrix: Matrix, settings: Settings, hermitian: bool) -> None:
    mat = matrix.petsc
    if hermitian:
        mat.setOption(PETSc.Mat.Option.HERMITIAN, True)
        if not COMPLEX:
            mat.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
    if (known := settings.soft_modes()) is not None:
        mat.setBlockSize(known[0])
        modes = [mat.createVecRight() for _ in known[1]]
        for mode, values in zip(modes, known[1], strict=True):
            mode.array_w[:] = values
        mat.setNearNullSpace(PETSc.NullSpace().create(vectors=modes, comm=matrix.comm))
