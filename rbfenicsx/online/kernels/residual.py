"""The dual norm of the residual, from a triangular factor of its Riesz representers."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rbfenicsx.errors import InputError
from rbfenicsx.online.kernels.batches import COMPLEX, REAL, as_batch, chunks, scalar_type
from rbfenicsx.online.kernels.library import Kernel, Plan


class ResidualNorm(Kernel):
    """The norm ‖factor w‖₂ and its round-off floor, weights · |w|.

    The vector w holds θᶠ, and then −θᵃ_q u_n with q running fastest.

    Args:
        factor: Shape (K, Qf + N Qa), real or complex. Zeros at the start of its rows cost
            nothing. Not to be changed afterwards.
        weights: Shape (Qf + N Qa,), not negative.
        loads: Qf.
        terms: Qa.
        compiled: Force the C kernel or NumPy. By default C is used where it is available.
    """

    def __init__(
        self,
        factor: ArrayLike,
        weights: ArrayLike,
        loads: int,
        terms: int,
        *,
        compiled: bool | None = None,
    ) -> None:
        self._factor = np.asarray(factor, scalar_type(factor))
        self._weights = np.ascontiguousarray(weights, REAL)
        self._loads, self._terms = loads, terms
        self._size = (self._weights.size - loads) // max(terms, 1)
        columns = (loads + self._size * terms,)
        if min(loads, terms, self._size) < 0 or not (
            self._factor.shape[1:] == self._weights.shape == columns
        ):
            raise InputError(
                f"factor and weights must have shapes (K, C) and (C,) with C = {loads} + "
                f"{terms} N, not {self._factor.shape} and {self._weights.shape}."
            )
        super().__init__(np.iscomplexobj(self._factor), compiled)

    def evaluate(
        self, theta_a: ArrayLike, theta_f: ArrayLike, u: ArrayLike
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the norm and the floor, each of shape (M,). A NaN in a sample gives NaN."""
        u = np.asarray(u)
        if u.dtype.kind == "c" and not self._is_complex:
            return self._as_complex.evaluate(theta_a, theta_f, u)
        theta_a = as_batch(theta_a, "theta_a", self._terms)
        theta_f = as_batch(theta_f, "theta_f", self._loads, len(theta_a))
        u = as_batch(u, "u", self._size, len(theta_a), COMPLEX if self._is_complex else REAL)
        norm, floor = np.empty(len(u)), np.empty(len(u))
        if not norm.size:
            return norm, floor
        if plan := self._plan:
            plan.run((theta_a, theta_f, u), (norm, floor))
            return norm, floor
        with np.errstate(all="ignore"):
            for part in chunks(len(u), u.itemsize * len(self._weights)):
                norm[part], floor[part] = self._evaluate_numpy(
                    theta_a[part], theta_f[part], u[part]
                )
        return norm, floor

    def evaluate_one(self, theta_a: np.ndarray, theta_f: np.ndarray, u: np.ndarray) -> np.ndarray:
        """`evaluate` for one sample of float64 coefficients, with no batch axis."""
        fits = (len(theta_a), len(theta_f), len(u)) == (self._terms, self._loads, self._size)
        if not (fits and u.dtype is self._factor.dtype and (plan := self._plan)):
            return np.ravel(self.evaluate(theta_a[None], theta_f[None], u[None]))
        both = np.empty(2)
        plan.run_one((theta_a, theta_f, u), (both, both[1:]))
        return both

    @cached_property
    def _as_complex(self) -> "ResidualNorm":
        factor = self._factor.astype(COMPLEX)
        return ResidualNorm(
            factor, self._weights, self._loads, self._terms, compiled=self._compiled
        )

    def _pack(self, library: Any) -> Plan:
        sizes = len(self._factor), self._size, self._terms, self._loads
        return Plan(library, "residual", *sizes, np.ascontiguousarray(self._factor), self._weights)

    def _evaluate_numpy(
        self, theta_a: np.ndarray, theta_f: np.ndarray, u: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        products = -u[:, :, None] * theta_a[:, None, :]
        w = np.hstack([theta_f, products.reshape(len(u), self._size * self._terms)])
        residual = np.abs(w @ self._factor.T)
        scale = residual.max(axis=1, initial=np.finfo(REAL).tiny)
        norm = scale * np.linalg.norm(residual / scale[:, None], axis=1)
        floor = np.abs(w) @ self._weights
        return np.where(np.isnan(floor), np.nan, norm), floor
