"""Estimates of stability and of a residual's norm, at a cost that is linear in the terms."""

import numpy as np

from rbfenicsx.errors import SolveError, StabilityError
from rbfenicsx.offline.coercive import free_quotients
from rbfenicsx.offline.job import Job
from rbfenicsx.offline.survey import Survey, survey_of
from rbfenicsx.online.interpolated import Estimated
from rbfenicsx.online.stability import Indicator, StabilityBound
from rbfenicsx.truth.matrices import EPS, SCALAR
from rbfenicsx.truth.orthonormal import Shares
from rbfenicsx.truth.problem import Problem
from rbfenicsx.truth.product import InnerProduct

_LOCAL_MODES = 256
# Of the least ratio that the trials show, this part is relied on.
_SAFETY = 0.8
# With this many test functions the length is within a factor 1.5 but once in a million times.
SKETCH_SIZE, _SKETCH_SAFETY = 96, 1.5


def estimate_stability(job: Job, affine: Problem, trials: int) -> StabilityBound:
    """For the interpolated operator, from about `trials` eigenvalues. Collective."""
    plan, groups = job.plan, job.groups
    survey = survey_of(affine, plan.points, plan.drawn, groups, plan.progress)
    try:
        coercive = groups.comm.bcast(job.problem._direct.coercive_at_median)
        bound = _coercivity(job.problem, survey, trials) if coercive else None
        return bound or _inf_sup(survey, trials)
    finally:
        affine._pencil.close()


def _coercivity(truth: Problem, survey: Survey, trials: int) -> Estimated | None:
    """Basis functions sample the factor's range, and eigenvectors add the global modes."""
    pencil, theta, groups = survey.problem._pencil, survey.theta, survey.groups
    order = np.flatnonzero(survey.required | survey.whole_range)
    spread = np.random.default_rng(2).permutation(order)
    local = groups.comm.bcast(pencil.basis_quotients(theta[spread[:_LOCAL_MODES]]))
    quotients = np.unique(np.vstack([local, free_quotients(survey)]), axis=0)
    ranked = order[np.argsort((quotients @ theta[order].T).min(axis=0))]
    ends = [*theta[order].argmin(axis=0)[:2], *theta[order].argmax(axis=0)[:2]]
    first = list(dict.fromkeys([ranked[0], ranked[-1], *order[ends], *spread]))[: trials // 2]
    # The second batch meets the vectors of the first as a new parameter would.
    for batch in (first, [*ranked[1:2], *spread[-(trials // 2) :]]):
        found = groups.map(lambda i: pencil.least(theta[i], 0.05, 1e-9), batch)
        alphas = np.array([each.lower for each in found])
        # It may be the interpolation that is not coercive, and not the problem.
        suspects = [survey.points[i] for i in np.array(batch)[alphas <= 0][:1]]
        if any(groups.map(lambda p: truth.stability_constant(p, kind="coercivity") <= 0, suspects)):
            return None
        ratios = alphas[alphas > 0] / (quotients @ theta[batch].T).min(axis=0)[alphas > 0]
        quotients = np.vstack([quotients, *(each.quotients for each in found)])
    safety = _SAFETY * float(ratios.min(initial=1))
    return Estimated(quotients, groups.comm.bcast(pencil.noise), safety)


def _inf_sup(survey: Survey, trials: int) -> Indicator:
    """Half the least of some inf-sup constants. It can miss a resonance."""

    def rough(theta: np.ndarray) -> float:
        try:
            return survey.problem._anchor(theta).rough_inf_sup()
        except SolveError:
            return np.inf

    theta = survey.theta[survey.required | survey.whole_range]
    picks = [*theta.argmin(axis=0)[:2], *theta.argmax(axis=0)[:2], *range(len(theta))]
    least = min(survey.groups.map(rough, theta[list(dict.fromkeys(picks))[:trials]]))
    return Indicator(least / 2 if least < np.inf else 1.0)


def check_formula(job: Job, claims: np.ndarray) -> None:
    """Compare the user's bound with the truth, at the training points where it is extreme."""
    problem, points = job.problem, job.plan.points
    if not np.any(claims > 0):
        raise StabilityError("`stability` is nowhere positive. Give a positive lower bound.")
    extremes = [claims.argmax(), *points.argmin(axis=0)[:3], *points.argmax(axis=0)[:3]]
    suspects = list(dict.fromkeys(extremes))
    found = job.groups.map(
        lambda i: problem.stability_constant(points[i], kind="inf-sup"), suspects
    )
    for i, beta in zip(suspects, found, strict=True):
        if claims[i] > (1 + 1e-4) * beta:
            raise StabilityError(
                f"`stability` gives {claims[i]:.6g} at {problem.parameters._describe(points[i])}, "
                f'but the stability constant there is {beta:.6g}. Correct it, or use "auto".'
            )


class Sketch:
    """Takes the place of `Representers`: each functional, applied to random test functions."""

    def __init__(self, tests: np.ndarray, product: InnerProduct, shares: Shares) -> None:
        self._tests = _SKETCH_SAFETY * tests[:, shares.mine]
        self._product, self._shares = product, shares
        self.factor, self.weights = np.zeros((len(tests), 0), SCALAR), np.zeros(0)

    def add(self, functionals: np.ndarray, magnitudes: np.ndarray) -> None:
        """Collective."""
        shares = self._shares
        columns = shares.inner(self._tests, functionals[:, shares.mine])
        noise = self._product.dual_norm_ceilings(
            4 * EPS * magnitudes[:, shares.mine], shares.comm, shares.mine
        )
        self.factor = np.hstack([self.factor, columns])
        self.weights = np.concatenate([self.weights, noise])
