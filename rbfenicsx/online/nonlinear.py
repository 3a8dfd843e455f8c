"""The reduced equations of a nonlinear problem, with error estimates that are not certified."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rbfenicsx.errors import SolveError
from rbfenicsx.online.core import Core, Slices
from rbfenicsx.online.nonlinear_newton import newton, solve_each
from rbfenicsx.online.nonlinear_terms import Factor, Formula, State, Sum, Term

# A pass holds about this many values in each work array, and no fewer samples than this.
_PASS_VALUES, _FEWEST_SAMPLES = 2**18, 64
_CONTINUATION_STEPS = 8


class Estimate(NamedTuple):
    """By sample, with one column for the field and then one for each output.

    Attributes:
        total: The estimated errors.
        interpolation: The part of them that comes from interpolation.
        sketch: The residual against the random test functions.
    """

    total: np.ndarray
    interpolation: np.ndarray
    sketch: np.ndarray


@dataclass(frozen=True, eq=False)
class _Equations(Core):
    """What a model shares with its truncations."""

    @property
    def _whole(self) -> "Nonlinear":
        raise NotImplementedError

    @property
    def rigorous(self) -> bool:
        return False

    @property
    def output_names(self) -> tuple[str, ...]:
        return self._whole.names

    def truncated(self, size: int) -> "Core":
        return _Truncated(self._whole, size)

    @cached_property
    def _residual(self) -> Sum:
        whole = self._whole
        rows = slice(whole.sketches, whole.sketches + self.size)
        return Sum(whole.terms, whole.factors, rows, whole.lifts, self.size)

    def _passes(self, count: int) -> Iterator[slice]:
        width = max(_PASS_VALUES // self._residual.footprint, _FEWEST_SAMPLES)
        return (slice(start, start + width) for start in range(0, count, width))

    def _newton(self, points: np.ndarray, start: np.ndarray) -> np.ndarray:
        whole, lifts = self._whole, self._whole.lifts
        theta = whole.weights.function(points)

        def linearise(samples: np.ndarray, a: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            z = np.hstack([theta[samples, :lifts], a])
            value, jacobian = self._residual.linearised(State(points[samples], theta[samples], z))
            return value, jacobian[..., lifts:]

        return newton(linearise, start, whole.typical)

    def _roots(self, points: np.ndarray) -> np.ndarray:
        """Newton's method from the nearest snapshot or, failing that, in steps from there."""
        whole = self._whole
        roots = np.empty((len(points), self.size), whole.starts.dtype)
        for part in self._passes(len(points) if self.size else 0):
            ends, anchors = points[part], whole.anchors / whole.spread
            distances = np.vecdot(anchors, anchors) - 2 * (ends / whole.spread) @ anchors.T
            nearest = distances.argmin(axis=1)
            roots[part] = self._newton(ends, whole.starts[nearest, : self.size])
            if len(lost := np.flatnonzero(_failed(roots[part]))):
                a, origins = whole.starts[nearest[lost], : self.size], whole.anchors[nearest[lost]]
                for left in np.linspace(1, 0, _CONTINUATION_STEPS + 1)[1:]:
                    a = self._newton(ends[lost] + left * (origins - ends[lost]), a)
                roots[part][lost] = a
        return roots

    def solve(self, points: np.ndarray) -> np.ndarray:
        """The coordinates in the basis, with NaN where Newton's method failed."""
        with np.errstate(all="ignore"):
            return self._roots(points)

    def _errors(self, points: np.ndarray, a: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The estimates for the field and for all outputs."""
        raise NotImplementedError

    def coordinates(self, theta: np.ndarray, at: Slices) -> np.ndarray:
        return self.solve(theta[:, at["point"]])

    def evaluate(
        self, theta: np.ndarray, at: Slices, names: Sequence[str], stability: Any
    ) -> tuple[list[Any], list[Any], Any]:
        points, rows = np.atleast_2d(theta)[:, at["point"]], 0 if theta.ndim == 1 else slice(None)
        a, every = self.solve(points), self.output_names
        if stability is None:
            return list(self._whole.values(points, a, names)[rows].T), [], None
        values = self._whole.values(points, a, every)
        errors = self._errors(points, a, values)[rows].T / stability
        wanted = [every.index(name) for name in names]
        return [values[rows, i] for i in wanted], [errors[1 + i] for i in wanted], errors[0]

    def derivatives(self, theta: np.ndarray, at: Slices) -> list[np.ndarray]:
        whole, points, lifts = self._whole, theta[:, at["point"]], self._whole.lifts
        with np.errstate(all="ignore"):
            a = self._roots(points)
        if _failed(a).any():
            raise SolveError(
                f"The reduced Newton's method failed at {points[_failed(a).argmax()].tolist()}, so "
                "there is no gradient. If the problem has a solution there, use a larger basis."
            )
        state, slopes = whole.state(points, a), whole.weights.function.jacobian(points)
        own = state._replace(z=state.z[:, : lifts + self.size])
        jacobian = self._residual.linearised(own)[1]
        forcing = (
            self._residual.by_parameters(own, slopes) + jacobian[..., :lifts] @ slopes[:, :lifts]
        )
        found = []
        for output in whole._outputs:
            # An output such as ∫|u|² depends on the conjugate of z as well.
            rows = np.hstack([output.linearised(state)[1], output.by_conjugate(state).conj()])
            rows = rows[..., : lifts + self.size]
            adjoint = np.linalg.solve(jacobian[..., lifts:].mT, rows[..., lifts:].mT)
            chain = rows[..., :lifts] @ slopes[:, :lifts] - adjoint.mT @ forcing
            result = np.zeros(theta.shape, a.dtype)
            direct = output.by_parameters(state, slopes)[:, 0]
            result[:, at["point"]] = direct + chain[:, 0] + chain[:, 1].conj()
            found.append(result)
        return found


@dataclass(frozen=True, eq=False)
class Nonlinear(_Equations):
    """A Galerkin projection whose factors that are not polynomial are interpolated.

    Attributes:
        weights: The coefficients of the `lifts` boundary values, then the θ of all terms.
        terms: Those of the residual. Their rows are `sketches` random test functions, against
            which its length estimates its dual norm, and then the basis.
        outputs: The terms of each output, with one row.
        anchors, starts: The parameters of the snapshots, and their coordinates.
        spread: The unit in which to measure distances along each parameter.
        typical: The largest norm of a snapshot.
        calibration: What the estimate is multiplied by, to lie above the errors seen in training.
    """

    _tag = "nonlinear"
    weights: Formula
    lifts: int
    sketches: int
    factors: tuple[Factor, ...]
    terms: tuple[Term, ...]
    names: tuple[str, ...]
    outputs: tuple[tuple[Term, ...], ...]
    anchors: np.ndarray
    starts: np.ndarray
    spread: np.ndarray
    typical: float
    calibration: float

    def _check(self) -> None:
        count, width = len(self.anchors), len(self.weights.columns)
        self._expect(anchors=(None, width), starts=(count, None), spread=(width,))
        if len(self.names) != len(self.outputs):
            raise ValueError("the outputs and their names disagree")

    @property
    def _whole(self) -> "Nonlinear":
        return self

    @property
    def size(self) -> int:
        return self.starts.shape[1]

    def _sum(self, terms: Sequence[Term], rows: int) -> Sum:
        return Sum(terms, self.factors, slice(0, rows), self.lifts, self.size)

    @cached_property
    def _outputs(self) -> list[Sum]:
        return [self._sum(terms, 1) for terms in self.outputs]

    @cached_property
    def _sketch(self) -> Sum:
        return self._sum(self.terms, self.sketches)

    def state(self, points: np.ndarray, a: np.ndarray) -> State:
        """The state with these leading coordinates."""
        theta = self.weights.function(points)
        rest = np.zeros((len(a), self.size - a.shape[1]), self.starts.dtype)
        return State(points, theta, np.hstack([theta[:, : self.lifts], a, rest]))

    def values(self, points: np.ndarray, a: np.ndarray, names: Sequence[str]) -> np.ndarray:
        """The outputs, by sample and name."""
        values = np.empty((len(points), len(names)), self.starts.dtype)
        with np.errstate(all="ignore"):
            for part in self._passes(len(points)):
                state = self.state(points[part], a[part])
                for i, name in enumerate(names):
                    values[part, i] = self._outputs[self.names.index(name)].value(state)[:, 0]
        values[_failed(a)] = np.nan
        return values

    def estimate(self, points: np.ndarray, a: np.ndarray) -> Estimate:
        """The estimates at solutions. They are infinite where there is no solution."""
        total, interpolation = np.empty((2, len(points), 1 + len(self.names)))
        sketch = np.empty((len(points), self.sketches), a.dtype)
        with np.errstate(all="ignore"):
            for part in self._passes(len(points)):
                state = self.state(points[part], a[part])
                total[part], interpolation[part], sketch[part] = self._estimate(state)
        total[_failed(a)] = np.inf
        return Estimate(np.fmin(total, np.inf), interpolation, sketch)

    def _estimate(self, state: State) -> Estimate:
        gain = np.full(len(state.z), self.calibration)
        if self.size:
            jacobian = self._residual.linearised(state)[1][..., self.lifts :]
            inverse = solve_each(jacobian, np.broadcast_to(np.eye(self.size), jacobian.shape))
            gain *= np.linalg.norm(inverse, axis=(1, 2)) / np.sqrt(self.size)
        sketch = self._sketch.value(state)
        parts = np.linalg.norm(sketch, axis=1), self._sketch.interpolation_error(state)
        projection, interpolation = ([np.where(p == 0, 0, gain * p)] for p in parts)
        for output in self._outputs:
            rows = output.linearised(state)[1], output.by_conjugate(state)
            slope = sum(np.linalg.norm(row[:, 0, self.lifts :], axis=1) for row in rows)
            projection.append(slope * projection[0])
            interpolation.append(slope * interpolation[0] + output.interpolation_error(state))
        return Estimate(np.add(projection, interpolation).T, np.transpose(interpolation), sketch)

    def _errors(self, points: np.ndarray, a: np.ndarray, values: np.ndarray) -> np.ndarray:
        return self.estimate(points, a).total


@dataclass(frozen=True, eq=False)
class _Truncated(_Equations):
    """The equations on the first basis vectors, as they stood at that step of training."""

    whole: Nonlinear
    count: int

    @property
    def _whole(self) -> Nonlinear:
        return self.whole

    @property
    def size(self) -> int:
        return self.count

    def solve(self, points: np.ndarray) -> np.ndarray:
        """So few equations may have no root. The whole model's is then projected."""
        a = super().solve(points)
        if (lost := _failed(a)).any():
            a[lost] = self.whole.solve(points[lost])[:, : self.size]
        return a

    def _errors(self, points: np.ndarray, a: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The distance to the whole model, plus the estimate of that."""
        best = self.whole.solve(points)
        field = np.linalg.norm(best - np.pad(a, ((0, 0), (0, best.shape[1] - self.size))), axis=1)
        outputs = abs(self.whole.values(points, best, self.output_names) - values)
        return np.column_stack([field, outputs]) + self.whole.estimate(points, best).total


def _failed(a: np.ndarray) -> np.ndarray:
    return ~np.isfinite(a).all(axis=1)
