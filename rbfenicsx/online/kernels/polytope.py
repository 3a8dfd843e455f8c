"""Rigorous lower bounds for the small linear programs of the successive constraint method."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rbfenicsx.errors import InputError
from rbfenicsx.online.kernels.batches import REAL, as_batch, chunks
from rbfenicsx.online.kernels.library import Kernel, Plan

_EPS = float(np.finfo(REAL).eps)
# These steer the simplex method only; the bound is true whatever their values.
_FEASIBLE = 64 * _EPS
_PIVOT = 1e-11
_TIE = 4 * _EPS


class _Scaled(NamedTuple):
    """The polytope as normals @ z >= offsets, where y = widths * z and the normals are unit.

    The Q lower sides of the box come first, then its Q upper sides, then the J rows.
    """

    widths: np.ndarray
    normals: np.ndarray
    offsets: np.ndarray
    slack: np.ndarray  # a constraint counts as violated only by more than this
    unscale: np.ndarray  # turns the multiplier of a normal into that of its row


class Polytope(Kernel):
    """The non-empty set {y: low ≤ y ≤ high, rows @ y ≥ limits}.

    Args:
        low: Shape (Q,).
        high: Shape (Q,).
        rows: Shape (J, Q).
        limits: Shape (J,).
        compiled: Force the C kernel or NumPy. By default C is used where it is available.
    """

    def __init__(
        self,
        low: ArrayLike,
        high: ArrayLike,
        rows: ArrayLike,
        limits: ArrayLike,
        *,
        compiled: bool | None = None,
    ) -> None:
        arrays = [np.array(array, REAL, order="C") for array in (low, high, rows, limits)]
        self._low, self._high, self._rows, self._limits = arrays
        terms, count = self._low.size, self._limits.size
        shapes = [array.shape for array in arrays]
        if shapes != [(terms,), (terms,), (count, terms), (count,)]:
            raise InputError(
                f"low, high, rows and limits must have shapes (Q,), (Q,), (J, Q) and (J,), "
                f"not {shapes}."
            )
        if not all(np.isfinite(array).all() for array in arrays) or (self._low > self._high).any():
            raise InputError("A polytope needs finite numbers, and low <= high.")
        self._steps = 50 + 20 * terms
        super().__init__(False, compiled)

    def minimum(self, theta: ArrayLike) -> np.ndarray:
        """Return a lower bound of min θ·y for each row θ; in practice it is the minimum.

        A row that is not finite gives NaN.
        """
        theta = as_batch(theta, "theta", len(self._low))
        terms = theta.shape[1]
        bounds = np.zeros(len(theta))
        if not theta.size:
            return bounds
        if plan := self._plan:
            plan.run((theta,), (bounds,))
        else:
            with np.errstate(all="ignore"):
                for part in chunks(len(theta), 8 * (terms**2 + 2 * terms + len(self._rows))):
                    bounds[part] = self._minimum_numpy(theta[part])
        return bounds

    @cached_property
    def _scaled(self) -> _Scaled:
        widths = self._high - self._low
        free = widths > 0
        low, high = (
            np.where(free, y, 0) / np.where(free, widths, 1) for y in (self._low, self._high)
        )
        rows = self._rows * widths
        lengths = np.hypot.reduce(rows, axis=1, initial=0.0)
        unscale = np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 1e-300)
        fixed = np.where(free, 0, self._low)
        limits = (self._limits - self._rows @ fixed) * unscale
        # The least size that the terms of a row can have, anywhere in the box.
        nearest = np.abs(np.clip(0, self._low, self._high))
        sizes = (np.abs(self._limits) + np.abs(self._rows) @ nearest) * unscale
        identity = np.eye(len(widths))
        return _Scaled(
            widths,
            np.vstack([identity, -identity, rows * unscale[:, None]]),
            np.concatenate([low, -high, limits]),
            _FEASIBLE * np.concatenate([np.abs(low), np.abs(high), sizes]),
            np.concatenate([np.zeros(2 * len(widths)), unscale]),
        )

    def _pack(self, library: Any) -> Plan:
        settings = len(self._low), len(self._rows), self._steps, _PIVOT, _TIE
        given = self._low, self._high, self._rows, self._limits
        return Plan(library, "polytope", *settings, *given, *self._scaled[1:])

    def _minimum_numpy(self, theta: np.ndarray) -> np.ndarray:
        terms = theta.shape[1]
        basis, multipliers = _dual_simplex(self._scaled, theta * self._scaled.widths, self._steps)
        weights = np.zeros((len(theta), len(self._scaled.offsets)))
        np.put_along_axis(weights, basis, multipliers * self._scaled.unscale[basis], axis=1)
        weights = np.fmax(weights[:, 2 * terms :], 0)
        bounds = np.fmax(self._dual_bound(theta, weights), self._dual_bound(theta, 0 * weights))
        return np.where(np.isfinite(theta).all(axis=1), bounds, np.nan)

    def _dual_bound(self, theta: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        """Weak duality: λ·limits + Σ min(r low, r high) with r = θ − λ rows, rounded down.

        It holds for any λ ≥ 0. At most Q multipliers are not zero, which limits the round-off.
        """
        rounding = (theta.shape[1] + 2) * _EPS
        r = theta - multipliers @ self._rows
        doubt = rounding * (np.abs(theta) + multipliers @ np.abs(self._rows))
        corners = np.minimum(
            r * self._low - doubt * np.abs(self._low), r * self._high - doubt * np.abs(self._high)
        )
        size = multipliers @ np.abs(self._limits) + np.abs(corners).sum(axis=1)
        return multipliers @ self._limits + corners.sum(axis=1) - rounding * size


def _dual_simplex(scaled: _Scaled, costs: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the Q active constraints of each sample and their multipliers.

    It starts at the best corner of the box, and at each step swaps in the most violated
    constraint. The columns of `edges`, the inverse of the active normals, lead off the vertex.
    """
    samples, terms = costs.shape
    signs = np.where(costs < 0, -1.0, 1.0)
    basis = np.arange(terms) + terms * (costs < 0)
    multipliers = np.abs(costs)
    tie = _TIE * multipliers.max(axis=1, keepdims=True)
    live = np.arange(samples)
    edges = signs[:, None, :] * np.eye(terms)
    vertex = signs * scaled.offsets[basis]
    # Active constraints, and those that only round-off violates, are set to minus infinity.
    offsets = np.tile(scaled.offsets - scaled.slack, (samples, 1))
    np.put_along_axis(offsets, basis, -np.inf, axis=1)
    for _ in range(steps):
        violations = offsets - vertex @ scaled.normals.T
        entering = violations.argmax(axis=1)
        going = violations[np.arange(len(live)), entering] > 0
        if not going.all():
            live, edges, vertex, offsets, entering = (
                array[going] for array in (live, edges, vertex, offsets, entering)
            )
        if not len(live):
            break
        offsets[np.arange(len(live)), entering] = -np.inf
        rates = np.einsum("mq,mqi->mi", scaled.normals[entering], edges)
        usable = rates > _PIVOT * np.abs(rates).max(axis=1, keepdims=True)
        ratios = np.where(usable, (multipliers[live] + tie[live]) / rates, np.inf)
        moving = np.flatnonzero(usable.any(axis=1))
        sample, entering, rates = live[moving], entering[moving], rates[moving]
        leaving = ratios[moving].argmin(axis=1)
        pivot = rates[np.arange(len(moving)), leaving]

        step = multipliers[sample, leaving] / pivot
        multipliers[sample] = np.maximum(multipliers[sample] - step[:, None] * rates, 0)
        multipliers[sample, leaving] = step
        edge = edges[moving, :, leaving] / pivot[:, None]
        edges[moving] -= edge[:, :, None] * rates[:, None, :]
        edges[moving, :, leaving] = edge
        gap = scaled.offsets[entering] - (scaled.normals[entering] * vertex[moving]).sum(axis=1)
        vertex[moving] += gap[:, None] * edge
        freed = basis[sample, leaving]
        offsets[moving, freed] = scaled.offsets[freed] - scaled.slack[freed]
        basis[sample, leaving] = entering
    return basis, multipliers
