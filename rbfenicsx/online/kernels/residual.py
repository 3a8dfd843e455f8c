"""The dual norm of the residual, from a triangular factor of its Riesz representers."""

import numpy as np
from numpy.typing import ArrayLike

from rbfenicsx.errors import InputError
from rbfenicsx.online.kernels.batches import REAL, as_batch, chunks, scalar_type


class ResidualNorm:
    """The norm ‖factor w‖₂ and its round-off floor, weights · |w|."""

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

    def evaluate(
        self, theta_a: ArrayLike, theta_f: ArrayLike, u: ArrayLike
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the norm and the floor, each of shape (M,)."""
        theta_a = as_batch(theta_a, "theta_a", self._terms)
        theta_f = as_batch(theta_f, "theta_f", self._loads, len(theta_a))
        u = as_batch(u, "u", self._size, len(theta_a), scalar_type(u, self._factor))
        norm, floor = np.empty(len(u)), np.empty(len(u))
        with np.errstate(all="ignore"):
            for part in chunks(len(u), u.itemsize * len(self._weights)):
                norm[part], floor[part] = self._evaluate_numpy(
                    theta_a[part], theta_f[part], u[part]
                )
        return norm, floor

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
