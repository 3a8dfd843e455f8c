"""Solve one small affine linear system for each sample of a batch."""

from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rbfenicsx.errors import InputError
from rbfenicsx.online.kernels.batches import COMPLEX, as_batch, chunks, scalar_type
from rbfenicsx.online.kernels.library import Kernel, Plan


class AffineSolver(Kernel):
    """The systems (Σ θᵃ_q A_q) u = Σ θᶠ_q f_q, with real coefficients θ.

    Every solution has a backward error of a small multiple of N ε.

    Args:
        matrices: The A_q, shape (Qa, N, N), real or complex. Not to be changed afterwards.
        loads: The f_q, shape (Qf, N), real or complex.
        hermitian: Every A_q is Hermitian, so Cholesky's method is tried first. It reads one
            triangle only. Indefinite samples are still solved.
        compiled: Force the C kernel or NumPy. By default C is used where it is available.
    """

    def __init__(
        self,
        matrices: ArrayLike,
        loads: ArrayLike,
        *,
        hermitian: bool,
        compiled: bool | None = None,
    ) -> None:
        self._dtype = scalar_type(matrices, loads)
        self._matrices = np.ascontiguousarray(matrices, self._dtype)
        self._loads = np.ascontiguousarray(loads, self._dtype)
        if self._loads.ndim != 2 or self._matrices.shape[1:] != 2 * self._loads.shape[1:]:
            raise InputError(
                "matrices and loads must have shapes (Qa, N, N) and (Qf, N), not "
                f"{self._matrices.shape} and {self._loads.shape}."
            )
        self._size = self._loads.shape[1]
        self._hermitian = bool(hermitian)
        super().__init__(self._dtype is COMPLEX, compiled)

    def solve(self, theta_a: ArrayLike, theta_f: ArrayLike) -> np.ndarray:
        """Return the solutions, shape (M, N), for coefficients of shapes (M, Qa) and (M, Qf).

        A sample that is not finite, or meets a zero pivot despite partial pivoting, gives a row
        of NaN. One that is singular only up to round-off may give a huge solution instead.
        """
        theta_a = as_batch(theta_a, "theta_a", len(self._matrices))
        theta_f = as_batch(theta_f, "theta_f", len(self._loads), len(theta_a))
        u = np.empty((len(theta_a), self._size), self._dtype)
        if not u.size:
            return u
        if plan := self._plan:
            plan.run((theta_a, theta_f), (u,))
        else:
            with np.errstate(all="ignore"):
                for part in chunks(len(u), u.itemsize * self._size**2):
                    u[part] = self._solve_numpy(theta_a[part], theta_f[part])
        return u

    def solve_one(self, theta_a: np.ndarray, theta_f: np.ndarray) -> np.ndarray:
        """`solve` for one sample of float64 coefficients, with no batch axis and less overhead."""
        fits = len(theta_a) == len(self._matrices) and len(theta_f) == len(self._loads)
        if not (fits and self._size and (plan := self._plan)):
            return self.solve(theta_a[None], theta_f[None])[0]
        u = np.empty(self._size, self._dtype)
        plan.run_one((theta_a, theta_f), (u,))
        return u

    def _pack(self, library: Any) -> Plan:
        sizes = self._size, len(self._matrices), len(self._loads)
        return Plan(library, "solver", *sizes, self._hermitian, self._matrices, self._loads)

    def _solve_numpy(self, theta_a: np.ndarray, theta_f: np.ndarray) -> np.ndarray:
        matrices = np.tensordot(theta_a, self._matrices, 1)
        loads = theta_f @ self._loads
        try:
            u = np.linalg.solve(matrices, loads[..., None])[..., 0]
        except np.linalg.LinAlgError:
            u = np.full_like(loads, np.nan)
            for sample, (matrix, load) in enumerate(zip(matrices, loads, strict=True)):
                with suppress(np.linalg.LinAlgError):
                    u[sample] = np.linalg.solve(matrix, load)
        u[~(np.isfinite(u).all(axis=1) & np.isfinite(theta_a).all(axis=1))] = np.nan
        return u
