"""Training of the inf-sup bound by the natural-norm successive constraint method."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy.optimize import minimize

from rbfenicsx.errors import SolveError, StabilityError
from rbfenicsx.offline.greedy import Trainee, greedy
from rbfenicsx.offline.projection import Projection
from rbfenicsx.offline.survey import Survey
from rbfenicsx.online.stability import Constraints, NaturalNorm
from rbfenicsx.truth.affine import VectorSum
from rbfenicsx.truth.infsup import Anchor
from rbfenicsx.truth.lanczos import Enclosure
from rbfenicsx.truth.matrices import SCALAR
from rbfenicsx.truth.orthonormal import Shares

TARGET_RATIO = 0.5
_MOST_ANCHORS, _MOST_STEPS, _MOST_VECTORS, _MOST_HUNTS = 150, 800, 80, 8
_FEWEST_POINTS = 500
# Relative to the typical β: below the first a point waits until resonances are ruled out, since
# anchors crowd without end around one; below the second it is one.
_LOW, _RESONANT = 0.02, 1e-6


@dataclass
class _Patch:
    """What is known around one anchor. `reached` holds points inside its constraints."""

    theta: np.ndarray
    beta: float
    constraints: Constraints
    reached: np.ndarray


@dataclass
class _Finding:
    """The outcome of a visit to one point: an upper bound of β, and what raises the lower."""

    upper: float = 0.0
    rows: list[tuple[int, float, np.ndarray]] = field(default_factory=list)
    patch: _Patch | None = None


class NaturalNormTraining:
    """Covers the survey with anchors. Making one, and `train`, are collective.

    Attributes:
        resonances: Points at which the operator was found singular.
    """

    def __init__(self, survey: Survey, shares: Shares) -> None:
        self._survey, self._shares, self._problem = survey, shares, survey.problem
        self._system = system = survey.problem._system
        no_load = VectorSum.of([], system.rows)
        self._subspace = Projection(system, system.terms, no_load, shares, minimum_residual=True)
        # An upper bound is dear here, so few points are added to the training set's.
        used = slice(max(int(survey.required.sum()), _FEWEST_POINTS) + 64)
        self._points, self._theta = survey.points[used], survey.theta[used]
        self._noise = shares.comm.bcast(system.noise)
        self._ranges = np.ptp(survey.theta, axis=0)
        self._uppers = np.full(len(self._theta), np.inf)
        self._patches: list[_Patch] = []
        self._vectors: list[np.ndarray] = []
        self._typical, self._steps, self._defer = 0.0, 0, True
        self.resonances: list[np.ndarray] = []
        self._rebuild()

    def train(self) -> NaturalNorm:
        median = self._problem.parameters._median
        self._append(median)
        self._extend([len(self._theta) - 1])
        self._cover()
        self._hunt()
        if not self.resonances:
            self._defer = False
            self._cover()
        if not self._patches:
            raise StabilityError(
                "The operator is singular wherever it was tried. Check the boundary conditions."
            )
        return self.bound

    def _append(self, point: np.ndarray) -> None:
        self._points = np.vstack([self._points, point])
        self._theta = np.vstack([self._theta, self._coefficients(point)])
        self._uppers = np.append(self._uppers, np.inf)

    def _coefficients(self, point: np.ndarray) -> np.ndarray:
        return self._system.table.coefficients(point[None])[:, self._problem._operator]

    def _rebuild(self) -> None:
        betas = np.array([patch.beta for patch in self._patches])
        anchors = tuple(patch.constraints for patch in self._patches)
        self.bound = NaturalNorm(betas, anchors, self._subspace.reduced(), self._noise)

    def _cover(self) -> None:
        trainee = Trainee(
            "inf-sup SCM",
            self._gap,
            self._extend,
            lambda: min(_MOST_ANCHORS - len(self._patches), _MOST_STEPS - self._steps),
            patience=50,
        )
        greedy(trainee, len(self._theta), self._survey.groups, self._survey.progress)

    def _gap(self, indices: np.ndarray) -> np.ndarray:
        lower, upper = self.bound.lower(self._theta[indices]), self._uppers[indices]
        # Bounds only tighten, so a point that has met the target needs no new upper bound.
        open_ = lower < TARGET_RATIO * upper
        upper[open_] = np.minimum(upper[open_], self.bound.upper(self._theta[indices[open_]]))
        self._uppers[indices] = upper
        with np.errstate(all="ignore"):
            # Of the uncovered points, the most stable gives the widest patch.
            score = np.where(
                lower > 0,
                np.minimum(TARGET_RATIO * upper / lower, 1e3),
                1e3 + upper / self._typical,
            )
        return np.where(upper <= self._threshold, 0, score)

    @property
    def _threshold(self) -> float:
        return _LOW * self._typical * self._defer

    def _least_singular(self, theta: np.ndarray) -> tuple[Anchor, float, float]:
        anchor = self._problem._anchor(theta)
        lower, upper, vector = anchor.inf_sup_bounds(rtol=0.04)
        if self.bound.upper(theta[None])[0] > 1.1 * upper:
            self._vectors.append(vector[0])
        return anchor, lower, upper

    def _absorb_vectors(self) -> None:
        mine = np.array(self._vectors, SCALAR).reshape(len(self._vectors), self._system.rows)
        self._vectors = []
        if len(new := self._shares.collect(mine)[: _MOST_VECTORS - len(self._subspace)]):
            self._subspace.extend(new)
            self._rebuild()
            typical = float(np.median(self.bound.upper(self._theta[:64])))
            self._typical = self._shares.comm.bcast(typical)

    def _visit(self, index: int) -> _Finding:
        """Raise the lower bound at one point as cheaply as will do. Collective on the group."""
        theta = self._theta[index]
        try:
            anchor, beta, upper = self._least_singular(theta)
        except SolveError:
            return _Finding()
        finding, goal = _Finding(upper), TARGET_RATIO * upper
        if upper <= self._threshold or self.bound.lower(theta[None])[0] >= goal:
            return finding
        hopes = [patch.beta * (patch.reached @ theta).min() for patch in self._patches]
        if max(hopes, default=0) > 1.15 * goal:
            j = int(np.argmax(hopes))
            needed = goal / self._patches[j].beta
            row = partial(self._new_row, self._patches[j].theta, theta, needed)
            limit, reached = self._survey.remember(row, "row", self._patches[j].theta, theta)
            finding.rows.append((j, limit, reached))
            if limit >= needed:
                return finding
            anchor = self._problem._anchor(theta)
        box = self._survey.remember(partial(self._new_box, anchor, theta, beta), "box", theta)
        finding.patch = _Patch(theta, beta, Constraints(*box[:4]), box[4])
        return finding

    def _new_row(
        self, anchor: np.ndarray, theta: np.ndarray, needed: float
    ) -> tuple[float, np.ndarray]:
        """Bound the natural-norm constant, giving up once it is seen to be less than needed."""
        found, reached = self._problem._anchor(anchor).numerical_range(
            theta, lambda e: e.least < 1.05 * needed or e.below > (needed + 2 * e.least) / 3
        )
        return found.below, reached

    def _new_box(self, anchor: Anchor, theta: np.ndarray, beta: float) -> list[np.ndarray]:
        """Bound each term's numerical range. At the anchor itself θ·y = 1, which gives the last."""
        low, high, reached = np.zeros(len(theta)), np.zeros(len(theta)), []
        with np.errstate(all="ignore"):
            derived = int(np.argmin(np.where(theta != 0, self._ranges / abs(theta), np.inf)))
        for q in np.flatnonzero(np.arange(len(theta)) != derived).tolist():

            def enough(e: Enclosure, q: int = q) -> bool:
                slack = (e.above - e.greatest) + (e.least - e.below)
                return slack <= 0.12 * (e.greatest - e.least) or slack * self._ranges[q] <= 0.02

            found, ends = anchor.numerical_range(np.eye(len(theta))[q], enough)
            low[q], high[q] = found.below, found.above
            reached += list(ends)
        # The solves are those of a slightly different operator, which shows near a resonance.
        slack = 1e-7 + self._system.product.roundoff * (abs(theta) @ np.maximum(-low, high))
        slack += abs(theta) @ self._noise / beta
        least, most = np.sort([theta * low, theta * high], axis=0).sum(axis=1)
        low[derived], high[derived] = np.sort(
            [1 - slack - most, 1 + slack - least] / theta[derived]
        )
        rows, limits = np.array([theta, -theta]), np.array([1 - slack, -1 - slack])
        return [low, high, rows, limits, np.array(reached or [1 / theta])]

    def _extend(self, indices: list[int]) -> bool:
        self._steps += len(indices)
        findings = self._survey.groups.map(self._visit, indices)
        for index, finding in zip(indices, findings, strict=True):
            self._uppers[index] = finding.upper
            for j, limit, reached in finding.rows:
                patch = self._patches[j]
                patch.constraints = patch.constraints.with_row(self._theta[index], limit)
                patch.reached = np.vstack([patch.reached, reached])
            if finding.patch is not None:
                self._patches.append(finding.patch)
        self._absorb_vectors()
        self._rebuild()
        return self._shares.comm.bcast(bool(np.all(self._gap(np.array(indices)) <= 1)))

    def _hunt(self) -> None:
        """Follow the deepest valleys of β down, to see whether they reach zero."""
        groups = self._survey.groups
        uppers = np.min(groups.comm.allgather(self._uppers), axis=0)
        low = np.flatnonzero(uppers < 5 * _LOW * self._typical) if self._typical else np.arange(0)
        ends = self._points.min(axis=0), self._points.max(axis=0)
        scaled = self._points / np.where(ends[1] > ends[0], ends[1] - ends[0], 1)
        starts: list[int] = []
        for i in low[np.argsort(uppers[low])]:
            if all(abs(scaled[i] - scaled[j]).max() > 0.05 for j in starts):
                starts.append(i)
        for i in starts[:_MOST_HUNTS]:
            point, beta = self._descend(self._points[i], *ends)
            if beta > _RESONANT * self._typical:
                self._append(point)
            elif not any(np.allclose(point, known, rtol=1e-3) for known in self.resonances):
                self.resonances.append(point)

    def _descend(
        self, point: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """Minimise the upper bound, sharpen it at the minimum, and repeat."""
        width = np.where(high > low, high - low, 1)

        def upper(unit: np.ndarray) -> float:
            theta = self._coefficients(low + width * unit)
            return float(self.bound.upper(theta)[0]) if np.isfinite(theta).all() else np.inf

        def beta_at(point: np.ndarray) -> float:
            try:
                return self._least_singular(self._coefficients(point)[0])[2]
            except SolveError:
                return 0.0

        previous = np.inf
        for _ in range(6):
            unit = (point - low) / width
            simplex = np.vstack([unit, unit + np.diag(np.where(unit < 0.5, 0.01, -0.01))])
            options = {"initial_simplex": simplex, "xatol": 1e-10, "fatol": np.inf, "maxfev": 400}
            bounds = [(0, end) for end in (high - low) / width]
            best = minimize(upper, unit, method="Nelder-Mead", bounds=bounds, options=options).x
            point = self._shares.comm.bcast(low + width * best)
            (beta,) = self._survey.groups.map(beta_at, [point])
            self._absorb_vectors()
            if beta <= _RESONANT * self._typical or beta > 0.7 * previous:
                break
            previous = beta
        return point, beta
