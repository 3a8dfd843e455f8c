"""One output of a steady model: its value, its bound and its derivatives.

For any approximation z of the dual solution, the truth output is l·u + zᴴr + eᴴr, where r is the
primal residual and e the error of z. So the corrected output l·u + zᴴr is off by at most
‖r‖ ‖r_dual‖ / β. A primal-only output takes z = 0, a compliant one z = κ u.

Arrays have a leading axis for a batch, and none for one point.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rbfenicsx.online.stored import Stored
from rbfenicsx.online.system import ReducedSystem

_TINY = float(np.finfo(float).tiny)


class Primal(NamedTuple):
    """The primal solution at a point or a batch, and what is known of its error."""

    theta_a: np.ndarray
    theta_f: np.ndarray
    u: np.ndarray
    norm: Any = None
    residual: Any = None
    floor: Any = None
    error_bound: Any = None


def length(vectors: np.ndarray) -> Any:
    if vectors.ndim == 1:
        return abs(vectors.dot(vectors.conj())) ** 0.5
    return np.vecdot(vectors, vectors).real ** 0.5


@dataclass(frozen=True, eq=False)
class Correction(Stored):
    """The residual tested with a dual basis ψ: ψᴴ A_q ζ and ψᴴ f_j."""

    _tag = "correction"
    matrices: np.ndarray
    loads: np.ndarray

    def _check(self) -> None:
        self._expect(loads=(None, None), matrices=(None, self.loads.shape[-1], None))

    def truncated(self, dual_size: int, size: int) -> "Correction":
        return Correction(self.matrices[:, :dual_size, :size].copy(), self.loads[:, :dual_size])

    def images(self, u: np.ndarray) -> np.ndarray:
        """ψᴴ A_q u, with q on the last axis but one."""
        terms, rows, columns = self.matrices.shape
        flat = u @ self.matrices.reshape(terms * rows, columns).T
        return flat.reshape(*u.shape[:-1], terms, rows)

    def residual(self, primal: Primal) -> np.ndarray:
        applied = primal.theta_a[..., None, :] @ self.images(primal.u)
        return primal.theta_f @ self.loads - applied[..., 0, :]


@dataclass(frozen=True, eq=False)
class Output(Stored):
    """s = Σ θˡ_k l_k·u + Σ θᵒ_k offsets_k.

    Attributes:
        functionals: The l_k on the basis.
        factor: Coordinates of the Riesz representers of the conjugated l_k. For a compliant output
            those of the loads follow.
        noise, offset_noise: Bounds on the round-off in each l_k, in the dual norm, and each offset.
        compliant: Whether the dual solution is a multiple κ(μ) of the primal one.
        dual: The reduced dual problem, if there is one.
        correction: Absent where zᴴr vanishes.
    """

    _tag = "output"
    name: str
    functionals: np.ndarray
    offsets: np.ndarray
    factor: np.ndarray
    noise: np.ndarray
    offset_noise: np.ndarray
    compliant: bool
    dual: ReducedSystem | None
    correction: Correction | None

    def _check(self) -> None:
        self._expect(functionals=(None, None), offsets=(None,), factor=(None, None))
        self._expect(noise=(len(self.functionals),), offset_noise=self.offsets.shape)
        if self.dual is not None and self.correction is None:
            raise ValueError("a dual problem needs its correction")

    def truncated(self, size: int) -> "Output":
        """On `size` primal vectors and the same fraction of the dual ones."""
        dual, correction = self.dual, self.correction
        if dual is not None:
            dual = dual.truncated(-(-size * dual.size // self.functionals.shape[1]))
        if correction is not None:
            correction = correction.truncated(size if dual is None else dual.size, size)
        return replace(
            self, functionals=self.functionals[:, :size], dual=dual, correction=correction
        )

    @cached_property
    def _factors(self) -> tuple[np.ndarray, np.ndarray]:
        count = len(self.functionals)
        return self.factor[:, :count].T.copy(), self.factor[:, count:].T.copy()

    def _multiple(
        self, theta_l: np.ndarray, theta_f: np.ndarray
    ) -> tuple[Any, np.ndarray, np.ndarray]:
        """The κ that brings κ f closest to the functional, and the representers of both."""
        l, f = theta_l @ self._factors[0], theta_f @ self._factors[1]
        return np.vecdot(f, l) / (np.vecdot(f, f).real + _TINY), l, f

    def _dual_solution(self, primal: Primal, theta_l: np.ndarray) -> np.ndarray:
        if self.dual is None:
            return self._multiple(theta_l, primal.theta_f)[0][..., None] * primal.u
        return self.dual.solve(primal.theta_a, theta_l)

    @cached_property
    def _unit_profile(self) -> tuple[Any, ...] | None:
        """The profile for coefficients of 1, if there is one term each and so it merely scales."""
        if self.factor.shape[1] != 1 + self.compliant or len(self.functionals) != 1:
            return None
        return self._full_profile(np.ones(1), np.ones(1))

    def _full_profile(self, theta_l: np.ndarray, theta_f: np.ndarray) -> tuple[Any, ...]:
        noise = abs(theta_l) @ self.noise
        if not self.compliant:
            return noise, length(theta_l @ self._factors[0]), 0.0, 0.0
        kappa, l, f = self._multiple(theta_l, theta_f)
        return noise, length(l), length(l - (kappa * f.T).T), abs(kappa)

    def _profile(self, theta_l: np.ndarray, theta_f: np.ndarray) -> tuple[Any, ...]:
        """The functional's round-off and norm; if it is compliant, also ‖l - κ f‖ and |κ|."""
        if (unit := self._unit_profile) is None:
            return self._full_profile(theta_l, theta_f)
        l, f = abs(theta_l.T[0]), abs(theta_f.T[0]) if self.compliant else 1.0
        return l * unit[0], l * unit[1], l * unit[2], l * unit[3] / (f + (f == 0))

    def evaluate(self, primal: Primal, theta_l: np.ndarray, theta_o: np.ndarray) -> tuple[Any, Any]:
        """The output, and its bound if the primal solution comes with one."""
        terms = primal.u.dot(self.functionals.T)
        value = terms.dot(theta_l) if terms.ndim == 1 else np.einsum("mk,mk->m", terms, theta_l)
        if len(self.offsets):
            value = value + theta_o.dot(self.offsets)
        if self.correction is not None:
            z = self._dual_solution(primal, theta_l)
            value = value + np.vecdot(z, self.correction.residual(primal))
        if primal.error_bound is None:
            return value, None
        noise, dual_residual, mismatch, kappa = self._profile(theta_l, primal.theta_f)
        dual_norm = kappa * primal.norm
        if self.dual is not None:
            norm, floor = self.dual.residual_norm(primal.theta_a, theta_l, z)
            dual_residual, dual_norm = norm + floor, length(z)
        elif self.correction is not None:
            dual_residual = mismatch + kappa * primal.residual
        elif self.compliant:
            # With Galerkin's solution, z = 0 and z = κ u give the same output.
            dual_residual = (min if terms.ndim == 1 else np.minimum)(
                dual_residual, mismatch + kappa * primal.residual
            )
        bound = (dual_residual + noise) * primal.error_bound
        # The truth and the projections carry round-off too, to first order.
        bound = bound + dual_norm * primal.floor + noise * primal.norm
        return value, bound + abs(theta_o).dot(self.offset_noise) if len(self.offsets) else bound

    def derivatives(
        self, system: ReducedSystem, primal: Primal, theta_l: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The derivatives of a batch's outputs by θᵃ, θᶠ and θˡ."""
        theta_a, theta_f, u = primal[:3]
        g, by_l = theta_l @ self.functionals, u @ self.functionals.T
        if self.correction is None:
            return *system.sensitivity(theta_a, theta_f, u, g), by_l
        z, r = self._dual_solution(primal, theta_l), self.correction.residual(primal)
        g = g - np.einsum("mq,qmn->mn", theta_a, z.conj() @ self.correction.matrices)
        by_a, by_f = system.sensitivity(theta_a, theta_f, u, g)
        by_a -= np.vecdot(z[:, None, :], self.correction.images(u))
        by_f += z.conj() @ self.correction.loads.T
        # What remains is the change of z itself, which enters conjugated.
        if self.dual is not None:
            dual_a, dual_l = self.dual.sensitivity(theta_a, theta_l, z, r.conj())
            return by_a + dual_a.conj(), by_f, by_l + dual_l.conj()
        kappa, l, f = self._multiple(theta_l, theta_f)
        dual_a, dual_f = system.sensitivity(theta_a, theta_f, u, kappa[:, None] * r.conj())
        scale = (np.vecdot(r, u) / (np.vecdot(f, f).real + _TINY))[:, None]
        overlaps = (f.conj() @ self._factors[1].T).real
        dual_f += scale * (l @ self._factors[1].conj().T - 2 * kappa[:, None] * overlaps)
        dual_l = scale * (f.conj() @ self._factors[0].T)
        return by_a + dual_a.conj(), by_f + dual_f.conj(), by_l + dual_l.conj()
