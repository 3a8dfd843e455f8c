"""SNES on the free unknowns of a nonlinear form."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from dolfinx import fem, la
from dolfinx.fem import petsc
from petsc4py import PETSc

from rbfenicsx.errors import InputError, SolveError
from rbfenicsx.truth import constraints
from rbfenicsx.truth.matrices import EPS, norms, total
from rbfenicsx.truth.solver import default_options, options_set, prefixes
from rbfenicsx.truth.system import System

# The first residual can have any size, so only the step tells that the digits are there.
_OPTIONS = {"snes_rtol": 0.0, "snes_stol": 1e-9, "snes_max_it": 50, "mat_mumps_icntl_14": 100}
REASONS = {code: name for name, code in vars(PETSc.SNES.ConvergedReason).items() if name.isupper()}


class Newton:
    """Finds w for which the residual vanishes at u = lift + w. All methods are collective.

    Args:
        system: The unknowns, their inner product and any null space.
        u: The Function in the compiled `residual` and `jacobian`.
        options: The user's PETSc options.
    """

    def __init__(
        self,
        system: System,
        u: fem.Function,
        residual: fem.Form,
        jacobian: fem.Form,
        options: Mapping[str, Any] | None,
    ) -> None:
        self._system, self._u, self._forms = system, u, (residual, jacobian)
        self._vector = fem.create_vector(u.function_space)
        self._whole = petsc.assemble_matrix(jacobian)
        self._lift = np.zeros(system.layout.rows, u.dtype)
        numbers = self._whole.getOwnershipRange()[0] + np.flatnonzero(system.layout.free)
        self._free = PETSc.IS().createGeneral(numbers.astype(PETSc.IntType), system.comm)
        self._whole.assemble()
        self._matrix = self._whole.createSubMatrix(self._free, self._free)
        self._x, self._b = self._matrix.createVecs()
        first = system.terms[0]
        self._pins = constraints.pins(first, system.null).diagonal() if len(system.null) else None
        given = {str(key).lstrip("-"): value for key, value in (options or {}).items()}
        linear = default_options(first, False, system.settings, given.get("pc_type"))
        self._options, self._prefix = linear | _OPTIONS | given, next(prefixes)
        self._start()

    def _start(self) -> None:
        self._snes = PETSc.SNES().create(self._system.comm)
        self._snes.setOptionsPrefix(self._prefix)
        # Callbacks that held this object would keep it, and its factors, alive for ever.
        self._current: list[Newton] = []
        current = self._current
        self._snes.setFunction(lambda _, x, b: current[0]._assemble_residual(x, b), self._b)
        self._snes.setJacobian(lambda _, x, *__: current[0]._assemble_jacobian(x), self._matrix)
        try:
            with options_set(self._prefix, self._options):
                self._snes.setFromOptions()
        except PETSc.Error as error:
            raise InputError(f"PETSc refuses `petsc_options` {self._options}: {error}") from error

    def place(self, lift: np.ndarray, w: np.ndarray) -> None:
        """Set the forms' Function to lift + w."""
        owned = self._u.x.array[: len(lift)]
        owned[:] = lift
        owned[self._system.layout.free] += w
        self._u.x.scatter_forward()

    def _off_null(self, w: np.ndarray) -> np.ndarray:
        null, system = self._system.null, self._system
        if not len(null):
            return w
        return w - total(system.comm, system.product.apply(null).conj() @ w) @ null

    def _residual(self, w: np.ndarray) -> np.ndarray:
        self.place(self._lift, self._off_null(w))
        self._vector.array[:] = 0
        fem.assemble_vector(self._vector.array, self._forms[0])
        self._vector.scatter_reverse(la.InsertMode.add)
        return self._vector.array[: len(self._lift)][self._system.layout.free]

    def _assemble_residual(self, x: PETSc.Vec, b: PETSc.Vec) -> None:
        system, residual = self._system, self._residual(x.array_r)
        with np.errstate(all="ignore"):
            b.array_w[:] = constraints.without_null_part(residual, system.null, system.product)

    def _assemble_jacobian(self, x: PETSc.Vec) -> None:
        self.place(self._lift, self._off_null(x.array_r))
        self._whole.zeroEntries()
        petsc.assemble_matrix(self._whole, self._forms[1])
        self._whole.assemble()
        self._whole.createSubMatrix(self._free, self._free, self._matrix)
        if self._pins is not None:
            diagonal = self._b.duplicate()
            diagonal.array_w[:] = self._pins
            self._matrix.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
            diagonal.destroy()

    def _check_balance(self) -> None:
        system, inside = self._system, self._lift[self._system.layout.free]
        residual, sizes = self._residual(0 * inside), abs(system.null)
        noise = 1e-12 * system.terms[0].magnitude.apply(abs(inside)[None])[0].real
        allowed = total(system.comm, sizes @ (constraints.WORST_IMBALANCE * abs(residual) + noise))
        if np.any(abs(total(system.comm, system.null.conj() @ residual)) > allowed):
            raise SolveError(
                "The pressure is free up to a constant, yet inflow, outflow and sources do not "
                "balance. Balance them, or leave a part of the boundary without a condition."
            )

    def solve(self, lift: np.ndarray, start: np.ndarray) -> np.ndarray:
        """Iterate from `start`, with the forms' Constants as they stand."""
        self._lift = lift
        if len(self._system.null):
            self._check_balance()
        self._x.array_w[:] = start
        self._current.append(self)
        try:
            with options_set(self._prefix, self._options):
                self._snes.solve(None, self._x)
            reason, steps = self._snes.getConvergedReason(), self._snes.getIterationNumber()
            failure = f"{REASONS.get(reason, reason)} after {steps} iterations" * (reason <= 0)
        except PETSc.Error as error:
            failure = str(error)
        finally:
            self._current.clear()
        w = self._off_null(self._x.array_r.copy())
        if not failure:
            return w
        # PETSc keeps a failed factorisation's flag, so later solves need a new solver.
        self._snes.destroy()
        self._start()
        # Towards a solution of zero, no step is ever small beside the iterate.
        before, after = norms(self._system.comm, np.array([start, w]))
        if after < 64 * EPS * before:
            return w
        raise SolveError(
            f"Newton's method stopped with {failure}. If there is a solution, give `u` a better "
            "first guess, or tune SNES in petsc_options."
        )
