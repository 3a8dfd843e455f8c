"""The reduced equations of a linear time-dependent problem.

The reduced state at time k is Σ g_j lift_j + Σ w_n ζ_n with known g. At the start w = 0 and the
lifts make up the whole initial state, so that state has no error. What the basis cannot represent
of it shows in the residual of the first step.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rbfenicsx.online.core import Core, Slices
from rbfenicsx.online.kernels.batches import chunks
from rbfenicsx.online.output import length
from rbfenicsx.online.stability import StabilityBound
from rbfenicsx.online.stored import Stored
from rbfenicsx.online.system import ReducedSystem
from rbfenicsx.online.transient_bounds import Constants, energy_estimate, variation_estimate
from rbfenicsx.online.transient_steps import Schedule, Scheme, solve_each

_CACHE_BYTES = 1 << 19


@dataclass(frozen=True, eq=False)
class MassBound(Stored):
    """least α_m(μ) X ≤ M(μ) ≤ Σ |θ_q| ceilings_q X, where α_m is coercivity in the median mass."""

    _tag = "mass-bound"
    coercivity: StabilityBound
    least: float
    ceilings: np.ndarray


@dataclass(frozen=True, eq=False)
class TimeOutput(Stored):
    """s = Σ c_p l_p·u, with the c_p on a schedule.

    Attributes:
        functionals: The l_p on the lifts and then on the basis.
        factor: Coordinates of the Riesz representers of the conjugated l_p.
        noise, lift_noise: Bounds on the round-off in each l_p: in the dual norm, and on each lift.
    """

    _tag = "time-output"
    name: str
    schedule: Schedule
    functionals: np.ndarray
    factor: np.ndarray
    noise: np.ndarray
    lift_noise: np.ndarray

    def _check(self) -> None:
        p = len(self.schedule)
        self._expect(functionals=(p, None), factor=(None, p), noise=(p,), lift_noise=(p, None))

    def value(self, data: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.einsum("mkp,mkp->mk", self.schedule(data), y @ self.functionals.T)

    def bound(self, data: np.ndarray, y: np.ndarray, error_bound: np.ndarray) -> np.ndarray:
        """The functional's dual norm times the field's bound, and round-off."""
        weights, lifts = self.schedule(data), self.lift_noise.shape[1]
        noise = abs(weights) @ self.noise
        bound = (length(weights @ self.factor.T) + noise) * error_bound
        bound += noise * length(y[..., lifts:])
        return bound + np.vecdot(abs(weights) @ self.lift_noise, abs(y[..., :lifts]))


class Trajectories(NamedTuple):
    """A batch of reduced solutions y = (g, w), and the coefficients that gave them."""

    theta_a: np.ndarray
    theta_m: np.ndarray
    data: np.ndarray
    loads: np.ndarray
    y: np.ndarray


@dataclass(frozen=True, eq=False)
class Transient(Core):
    """M rate(u) + A mean(u) = mean(f), with coefficients in "stiffness", "mass" and "data".

    Attributes:
        system: Its terms are those of A and then of M. Its loads are the f_j, and then each term
            times each lift, the terms running fastest.
        lift_noise: A bound on the norm of the round-off in each lift.
        shift: The σ for which the model's stability bound is that of A + σ M.
        mass: Absent if the bounds are mere indicators.
    """

    _tag = "transient"
    scheme: Scheme
    system: ReducedSystem
    load: Schedule
    lift: Schedule
    lift_noise: np.ndarray
    outputs: tuple[TimeOutput, ...]
    shift: float
    mass: MassBound | None

    def _check(self) -> None:
        self._expect(lift_noise=(len(self.lift),))
        if len(self.system.loads) != len(self.load) + len(self.lift) * len(self.system.matrices):
            raise ValueError("the loads do not match their schedules")

    @property
    def size(self) -> int:
        return self.system.size

    @property
    def result_shape(self) -> tuple[int, ...]:
        return (len(self.scheme.steps) + 1,)

    @property
    def rigorous(self) -> bool:
        return self.mass is not None

    @property
    def output_names(self) -> tuple[str, ...]:
        return tuple(output.name for output in self.outputs)

    def truncated(self, size: int) -> "Transient":
        width = len(self.lift) + size
        outputs = tuple(replace(o, functionals=o.functionals[:, :width]) for o in self.outputs)
        return replace(self, system=self.system.truncated(size), outputs=outputs)

    @cached_property
    def _terms(self) -> np.ndarray:
        """Each term on y, tested with the basis: shape (term, basis, y)."""
        shape = len(self.lift), len(self.system.matrices), self.size
        on_lifts = self.system.loads[len(self.load) :].reshape(shape).transpose(1, 2, 0)
        return np.ascontiguousarray(np.concatenate([on_lifts, self.system.matrices], axis=2))

    @cached_property
    def _images(self) -> tuple[np.ndarray, np.ndarray]:
        """The representer of each term on each entry of y, and its round-off weight."""
        shape, start = (len(self.lift) + self.size, len(self.system.matrices)), len(self.load)
        factor = self.system.factor[:, start:].reshape(len(self.system.factor), *shape)
        return factor.transpose(2, 1, 0).copy(), self.system.weights[start:].reshape(shape).T

    def parts(self, count: int) -> Iterator[slice]:
        """Pieces of a batch whose trajectories take a few megabytes."""
        width = 1 + self.size + len(self.lift) + len(self.load)
        return chunks(max(count, 1), 8 * width * (width + self.result_shape[0]))

    def solve(self, theta: np.ndarray, at: Slices) -> Trajectories:
        theta_a, theta_m, data = (theta[:, at[group]] for group in ("stiffness", "mass", "data"))
        a, m = _sums(theta_a, theta_m, self._terms)
        scheme, lifts, g = self.scheme, len(self.lift), self.lift(data)
        loads = scheme.mean(self.load(data))
        right = loads @ self.system.loads[: len(self.load)]
        if lifts:
            right -= scheme.mean(g) @ a[..., :lifts].mT + scheme.rate(g) @ m[..., :lifts].mT
        w = scheme.march(a[..., lifts:], m[..., lifts:], right)
        return Trajectories(theta_a, theta_m, data, loads, np.concatenate([g, w], axis=2))

    def coordinates(self, theta: np.ndarray, at: Slices) -> np.ndarray:
        return self.solve(theta, at).y[..., len(self.lift) :]

    def residual_norms(self, found: Trajectories) -> tuple[np.ndarray, np.ndarray]:
        """The dual norms of each step's residual, and of its change from the step before."""
        (images, _), loads = self._images, len(self.load)
        samples, count, width, rank = len(found.y), len(self.scheme.steps), *images.shape[1:]
        weights = [-found.loads, self.scheme.mean(found.y), self.scheme.rate(found.y)]
        rows = np.concatenate(weights, axis=2)
        norms, changes = np.empty((2, samples, count))
        step = max(1, _CACHE_BYTES // (images.itemsize * (1 + rank) * (count + 2 * width)))
        factors = np.empty((step, loads + 2 * width, rank), images.dtype)
        factors[:, :loads] = self.system.factor[:, :loads].T
        for start in range(0, samples, step):
            part = slice(start, start + step)
            # Summing the terms first is cheaper than applying each at every step.
            a, m = _sums(found.theta_a[part], found.theta_m[part], images)
            factors[: len(a), loads : loads + width], factors[: len(a), loads + width :] = a, m
            r = rows[part] @ factors[: len(a)]
            norms[part] = length(r)
            changes[part, 1:] = length(r[:, 1:] - r[:, :-1])
        changes[:, 0] = norms[:, 0]
        return norms, changes

    def floors(self, found: Trajectories) -> np.ndarray:
        """A bound on the round-off in each step's residual, the truth solver's included."""
        a, m = _sums(abs(found.theta_a), abs(found.theta_m), self._images[1][:, :, None])
        y, scheme = abs(found.y), self.scheme
        loads = scheme.mean(abs(self.load(found.data))) @ self.system.weights[: len(self.load)]
        return loads + (scheme.mean(y @ a) + scheme.rate_magnitude(y @ m))[..., 0]

    def error_bounds(self, found: Trajectories, alpha: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The bound at each time if the premises hold, and whether only round-off is left."""
        norms, changes = self.residual_norms(found)
        floors = self.floors(found)
        beta = nu = np.zeros(len(alpha))
        if self.mass is not None:
            beta = self.mass.least * self.mass.coercivity.divisor(found.theta_m)
            nu = alpha / (abs(found.theta_m) @ self.mass.ceilings)
        c = Constants(self.scheme.steps[:, None], self.scheme.weight, self.shift, alpha, beta, nu)
        residuals = (norms + floors).T
        with np.errstate(divide="ignore", invalid="ignore"):
            estimate = energy_estimate(c, residuals)
        if self.system.hermitian or self.mass is None:
            changes += floors
            changes[:, 1:] += floors[:, :-1]
            estimate = np.minimum(estimate, variation_estimate(c, residuals, changes.T))
        bounds = abs(found.y[..., : len(self.lift)]) @ self.lift_noise
        bounds[:, 1:] += estimate.T
        return bounds, norms.sum(axis=1) <= floors.sum(axis=1)

    def premises_hold(self, theta_m: np.ndarray, alpha: np.ndarray) -> np.ndarray:
        return (alpha > 0) & (self.mass is None or self.mass.coercivity.lower(theta_m) > 0)

    def evaluate(
        self, theta: np.ndarray, at: Slices, names: Sequence[str], stability: Any
    ) -> tuple[list[Any], list[Any], Any]:
        batch, rows = np.atleast_2d(theta), 0 if theta.ndim == 1 else slice(None)
        outputs = [self.outputs[self.output_names.index(name)] for name in names]
        pieces = []
        for part in self.parts(len(batch)):
            found = self.solve(batch[part], at)
            piece = [output.value(found.data, found.y) for output in outputs]
            if stability is not None:
                alpha = np.atleast_1d(stability)[part]
                bound = self.error_bounds(found, alpha)[0]
                bound[~self.premises_hold(found.theta_m, alpha)] = np.inf
                piece += [output.bound(found.data, found.y, bound) for output in outputs] + [bound]
            pieces.append(piece)
        columns = [np.concatenate(column)[rows] for column in zip(*pieces, strict=True)]
        if stability is None:
            return columns, [], None
        return columns[: len(names)], columns[len(names) : -1], columns[-1]

    def derivatives(self, theta: np.ndarray, at: Slices) -> list[np.ndarray]:
        found, scheme, lifts = self.solve(theta, at), self.scheme, len(self.lift)
        samples, count = found.data.shape
        columns = np.r_[at["stiffness"], at["mass"], at["data"]]
        shape = samples, *self.result_shape, theta.shape[1]
        results = [np.zeros(shape, found.y.dtype) for _ in self.outputs]
        for output, result in zip(self.outputs, results, strict=True):
            weights, values = output.schedule(found.data), found.y @ output.functionals.T
            on_lifts = weights @ output.functionals[:, :lifts]
            result[..., at["data"]] = np.einsum(
                "ckp,mkp->mkc", output.schedule.jacobian(count), values
            ) + np.einsum("ckj,mkj->mkc", self.lift.jacobian(count), on_lifts)
        functionals = [o.schedule(found.data) @ o.functionals[:, lifts:] for o in self.outputs]
        # The derivatives of w obey the same scheme, with those of the residual as the load.
        a, m = _sums(found.theta_a, found.theta_m, self._terms)
        sources = self._residual_derivatives(found, a[..., :lifts], m[..., :lifts])
        a, m = a[..., lifts:], m[..., lifts:]
        slopes = np.zeros((samples, self.size, len(columns)), found.y.dtype)
        for run, implicit in scheme.matrices(a, m):
            inverse = solve_each(implicit, np.broadcast_to(np.eye(self.size), a.shape))
            if np.isnan(inverse).any():
                raise np.linalg.LinAlgError
            for k in range(run.start + 1, run.stop + 1):
                slopes += inverse @ (next(sources) - a @ slopes)
                for functional, result in zip(functionals, results, strict=True):
                    result[:, k, columns] += (functional[:, k, None] @ slopes)[:, 0]
        return results

    def _residual_derivatives(
        self, found: Trajectories, a_lifts: np.ndarray, m_lifts: np.ndarray
    ) -> Iterator[np.ndarray]:
        """For each step, those of the tested residual by θᵃ, θᵐ and the data, at fixed w."""
        scheme, split, count = self.scheme, found.theta_a.shape[1], found.data.shape[1]
        mean, rate = scheme.mean(found.y), scheme.rate(found.y)
        f, g = scheme.mean(self.load.jacobian(count)), self.lift.jacobian(count)
        g_mean, g_rate = scheme.mean(g), scheme.rate(g)
        for k in range(len(scheme.steps)):
            by_a, by_m = self._terms[:split] @ mean[:, k].T, self._terms[split:] @ rate[:, k].T
            by_data = (f[:, k] @ self.system.loads[: len(self.load)]).T
            by_data = by_data - a_lifts @ g_mean[:, k].T - m_lifts @ g_rate[:, k].T
            yield np.concatenate([-by_a.T, -by_m.T, by_data], axis=2)


def _sums(
    theta_a: np.ndarray, theta_m: np.ndarray, terms: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted sums of the terms of A, which come first, and of those of M."""
    flat, split = terms.reshape(len(terms), -1), theta_a.shape[1]
    shape = len(theta_a), *terms.shape[1:]
    return (theta_a @ flat[:split]).reshape(shape), (theta_m @ flat[split:]).reshape(shape)
