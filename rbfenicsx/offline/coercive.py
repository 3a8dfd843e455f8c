"""Training of the coercivity bounds: multi-parameter min-theta, and successive constraints."""

from collections.abc import Callable
from functools import partial

import numpy as np

from rbfenicsx.errors import StabilityError
from rbfenicsx.offline.greedy import Trainee, greedy
from rbfenicsx.offline.survey import Survey
from rbfenicsx.online.stability import Coercive, Constraints, MinTheta, SuccessiveConstraints
from rbfenicsx.truth.coercivity import Eigenvalue

TARGET_RATIO = 0.7
_MOST_ANCHORS = 8
_MOST_CONSTRAINTS = 200
_STEPS_TO_SHOW_PROGRESS = 40

Build = Callable[[np.ndarray, np.ndarray, np.ndarray], Coercive]


class NotCoercive(StabilityError):
    """The Hermitian part is not positive definite at some point."""


class NotParametricallyCoercive(StabilityError):
    """A premise of min-theta fails."""


def free_quotients(survey: Survey) -> np.ndarray:
    """Rayleigh quotients of single basis functions, which cost no solve. Collective."""
    median = survey.problem._system.median
    spread = survey.theta[:: max(len(survey.theta) // 32, 1)]
    # Each term's weakest mode shows when that term alone is taken away, or made to dominate.
    reach = np.diag(abs(survey.theta - median).max(axis=0) + abs(median))
    probes = np.vstack([median, spread, median - reach, median + reach])
    quotients = survey.problem._pencil.basis_quotients(probes)
    return survey.groups.comm.bcast(np.unique(quotients, axis=0))


def worst_ratio(bound: Coercive, survey: Survey) -> float:
    """The least lower / upper over the training points."""
    theta = survey.theta[survey.required]
    return survey.groups.comm.bcast(float(np.min(bound.lower(theta) / bound.upper(theta))))


class _Anchors:
    """Coercivity constants, computed one after another where the bounds are furthest apart."""

    def __init__(self, survey: Survey, build: Build) -> None:
        self._survey, self._build, self._pencil = survey, build, survey.problem._pencil
        self._quotients = free_quotients(survey)
        median = survey.problem._system.median
        (first,) = survey.groups.map(self._least, [median])
        if first.lower <= 0:
            raise NotCoercive("The operator is not coercive at the median parameter.")
        self._typical = first.upper
        self._thetas: list[np.ndarray] = []
        self._alphas: list[float] = []
        self._add(median, first)
        self._gaps: list[float] = []

    def _least(self, theta: np.ndarray) -> Eigenvalue:
        solve = partial(self._pencil.least, theta, rtol=1e-3, spread_rtol=1e-9)
        return Eigenvalue(*self._survey.remember(solve, "least", theta))

    def _add(self, theta: np.ndarray, found: Eigenvalue) -> None:
        self._thetas.append(theta)
        self._alphas.append(found.lower)
        self._quotients = np.vstack([self._quotients, found.quotients])
        self.bound = self._build(np.array(self._thetas), np.array(self._alphas), self._quotients)

    def _gap(self, indices: np.ndarray) -> np.ndarray:
        theta = self._survey.theta[indices]
        lower, upper = self.bound.lower(theta), self.bound.upper(theta)
        with np.errstate(all="ignore"):
            score = np.where(
                lower > 0,
                np.minimum(TARGET_RATIO * upper / lower, 1e6),
                1e6 + abs(lower) / abs(upper),
            )
        # Only where it matters is a point that is plainly not coercive worth an eigenvalue.
        matters = self._survey.required[indices] | self._survey.whole_range
        return np.where(upper <= 0, np.where(matters, np.inf, 0), score)

    def _extend(self, indices: list[int]) -> bool:
        survey, mended = self._survey, True
        for i, found in zip(
            indices, survey.groups.map(self._least, survey.theta[indices]), strict=True
        ):
            # A corner where the problem merely degenerates is no reason to give up coercivity.
            negative = survey.whole_range and found.upper < -1e-6 * self._typical
            if negative or (survey.required[i] and found.lower <= 0):
                raise NotCoercive(f"The operator is not coercive at {survey.describe(i)}.")
            self._add(survey.theta[i], found)
            mended &= found.lower > TARGET_RATIO * abs(found.upper)
        return mended

    def train(self, label: str, most: int) -> Coercive:
        def room() -> int:
            # With many parameters each constraint helps only nearby; true but loose will do.
            old, new = np.split(np.array(self._gaps), [-_STEPS_TO_SHOW_PROGRESS])
            futile = len(old) > 0 and 0.9 * old.min() < new.min() < 1e6
            return 0 if futile else most - len(self._thetas)

        trainee = Trainee(
            label,
            self._gap,
            self._extend,
            room,
            observe=lambda _, score: self._gaps.append(score),
            patience=most,
        )
        greedy(trainee, len(self._survey.theta), self._survey.groups, self._survey.progress)
        return self.bound


def _semidefinite_signs(survey: Survey, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Test the premises of min-theta. Give each term's sign, and its slack for round-off."""
    pencil, system = survey.problem._pencil, survey.problem._system
    units = np.eye(theta.shape[1])
    keeps_sign = (theta.min(axis=0) >= 0) | (theta.max(axis=0) <= 0)

    def examine(q: int) -> tuple[float, float] | str:
        both = [pencil.dominance(sign * units[q], 0.0) for sign in (1, -1)]
        if both[0] is not None and both[1] is not None:
            return 0.0, -min(both[0], both[1])
        name = system.groups["operator"][q]
        if not keeps_sign[q]:
            return f"the coefficient {name} changes sign"
        sign = 1.0 if theta[:, q].min() >= 0 else -1.0
        if (lower := pencil.exceeds(sign * units[q], 0.0)) is None:
            return f"the term with the coefficient {name} is not shown to be semidefinite"
        return sign, -lower

    found: list[tuple] = []
    # Those that will fail without a factorisation go first.
    for batch in (np.flatnonzero(~keeps_sign), np.flatnonzero(keeps_sign)):
        results = survey.groups.map(examine, batch.tolist())
        if faults := [result for result in results if isinstance(result, str)]:
            raise NotParametricallyCoercive(
                f'Min-theta does not apply: {faults[0]}. Use stability="auto" or "scm".'
            )
        found += zip(batch, results, strict=True)
    signs, slack = np.array([result for _, result in sorted(found)]).T
    return signs, slack


def min_theta(survey: Survey, theta: np.ndarray) -> Coercive:
    """Multi-parameter min-theta, if its premises hold at these coefficients. Collective."""
    signs, slack = _semidefinite_signs(survey, np.vstack([theta, survey.problem._system.median]))
    noise = survey.groups.comm.bcast(survey.problem._pencil.noise)

    def build(thetas: np.ndarray, alphas: np.ndarray, quotients: np.ndarray) -> MinTheta:
        usable = (alphas > 0) & np.all(thetas * signs >= 0, axis=1)
        return MinTheta(quotients, noise, signs, slack, thetas[usable], alphas[usable])

    if not signs.any():
        raise NotCoercive("The operator has no Hermitian part.")
    return _Anchors(survey, build).train("min-theta", _MOST_ANCHORS)


def bounding_box(survey: Survey) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The range of each term's Rayleigh quotient, and the quotients at its ends. Collective."""
    pencil, units = survey.problem._pencil, np.eye(survey.theta.shape[1])

    def end(direction: np.ndarray) -> tuple[float, np.ndarray]:
        found = pencil.least(direction, rtol=1e-2, spread_rtol=2e-3)
        # Most terms are semidefinite, and an end of exactly zero matters at high contrast.
        zero = pencil.exceeds(direction, 0.0) if found.lower < 0 <= found.upper + 1e-9 else None
        return max(found.lower, -np.inf if zero is None else zero), found.quotients

    found = survey.groups.map(
        lambda direction: survey.remember(partial(end, direction), "end", direction),
        np.vstack([units, -units]),
    )
    ends, quotients = zip(*found, strict=True)
    return np.array(ends[: len(units)]), -np.array(ends[len(units) :]), np.array(quotients)


def successive_constraints(survey: Survey) -> Coercive:
    """The successive constraint method. Collective."""
    low, high, at_ends = bounding_box(survey)
    noise = survey.groups.comm.bcast(survey.problem._pencil.noise)

    def build(thetas: np.ndarray, alphas: np.ndarray, quotients: np.ndarray) -> Coercive:
        constraints = Constraints(low, high, thetas, alphas)
        return SuccessiveConstraints(np.vstack([quotients, at_ends]), noise, constraints)

    return _Anchors(survey, build).train("SCM", _MOST_CONSTRAINTS)
