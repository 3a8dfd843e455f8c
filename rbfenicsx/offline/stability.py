"""Choose and train the stability bound that applies to a problem."""

import warnings
from numbers import Real
from typing import Any

import numpy as np
import ufl

from rbfenicsx import checks
from rbfenicsx.errors import AccuracyWarning, InputError, SolveError, StabilityError
from rbfenicsx.forms.split import parameter_function
from rbfenicsx.offline import coercive
from rbfenicsx.offline.job import Job
from rbfenicsx.offline.natural_norm import NaturalNormTraining
from rbfenicsx.offline.survey import Survey, survey_of
from rbfenicsx.online.stability import Given, Indicator, StabilityBound
from rbfenicsx.parameters.expressions import Expr, constant, real_part
from rbfenicsx.parameters.table import CoefficientTable
from rbfenicsx.truth.base import Truth
from rbfenicsx.truth.orthonormal import Shares

# "auto" pays for SCM when min-theta is looser than this and there are few enough terms to gain.
_LOOSE_RATIO, _FEW_TERMS = 0.3, 6
_SPOT_CHECKS = 12


def stability_choice(problem: Truth, stability: Any) -> str | Expr | None:
    """Check the `stability` argument. A formula comes back as an expression."""
    if stability is None:
        return None
    if isinstance(stability, Real) and not isinstance(stability, bool):
        return constant(checks.tolerance("stability", stability))
    if not isinstance(stability, ufl.core.expr.Expr):
        return checks.one_of("stability", stability, ("auto", "min-theta", "scm", "inf-sup"))
    formula, specs = parameter_function(stability)
    if foreign := [spec.name for spec in specs if spec not in problem.parameters._specs]:
        raise InputError(f"`stability` uses {foreign}, which the problem does not have.")
    return real_part(formula)


def certify(job: Job) -> tuple[CoefficientTable, StabilityBound, np.ndarray]:
    """For a steady affine problem: the model's coefficients, stability bound and witnesses."""
    problem, plan = job.problem, job.plan
    formula = {"stability": [plan.stability]} if isinstance(plan.stability, Expr) else {}
    table = CoefficientTable.of(problem.parameters, {**problem._system.groups, **formula})
    places = survey_of(problem, plan.points, plan.drawn, job.groups, plan.progress)
    result = table, _train(plan.stability, places, job.shares, table), witnesses_of(places)
    problem._pencil.close()
    return result


def _train(
    choice: str | Expr | None, survey: Survey, shares: Shares, table: CoefficientTable
) -> StabilityBound:
    if choice is None:
        return _indicator(survey)
    if isinstance(choice, Expr):
        _spot_check(survey, table.coefficients(survey.points)[:, table.slices["stability"].start])
        return Given()
    if choice != "inf-sup":
        try:
            return coercivity_bound(choice, survey)
        except coercive.NotCoercive as error:
            if survey.problem._may_lose_coercivity:
                raise StabilityError(
                    f"{error} Use a law that keeps the problem well posed, such as "
                    'scipy.stats.lognorm or truncnorm, or else stability="inf-sup".'
                ) from error
            if choice != "auto":
                raise StabilityError(f'{error} Use stability="auto" or "inf-sup".') from error
    training = NaturalNormTraining(survey, shares)
    bound = training.train()
    if training.resonances:
        places = "; ".join(map(survey.problem.parameters._describe, training.resonances))
        warnings.warn(
            f"The operator is singular (a resonance) inside the parameter range, at {places}. "
            "Error bounds are infinite nearby. Narrow the range or add damping.",
            AccuracyWarning,
            stacklevel=5,
        )
    return bound


def coercivity_bound(choice: str, survey: Survey) -> StabilityBound:
    if not survey.groups.comm.bcast(survey.problem._pencil.coercive_at_median):
        raise coercive.NotCoercive("The operator is not coercive at the median parameter.")
    if choice == "min-theta":
        return coercive.min_theta(survey, survey.theta[survey.required])
    if choice == "auto":
        try:
            bound = coercive.min_theta(survey, survey.theta[survey.required | survey.whole_range])
            few = (
                survey.theta.shape[1] <= _FEW_TERMS
                and not survey.problem._system.settings.iterative
            )
            if coercive.worst_ratio(bound, survey) > (_LOOSE_RATIO if few else 0):
                return bound
        except coercive.NotParametricallyCoercive:
            pass
    bound = coercive.successive_constraints(survey)
    if choice == "scm" and (ratio := coercive.worst_ratio(bound, survey)) < coercive.TARGET_RATIO:
        warnings.warn(
            f"SCM stopped with lower / upper = {ratio:.2g} at worst. The bounds are true but "
            "loose; fewer parameters or narrower ranges help.",
            AccuracyWarning,
            stacklevel=6,
        )
    return bound


def _indicator(survey: Survey) -> Indicator:
    def typical(theta: np.ndarray) -> float:
        try:
            return survey.problem._anchor(theta).rough_inf_sup()
        except SolveError:
            return 1.0

    return Indicator(survey.groups.map(typical, [survey.problem._system.median])[0])


def _spot_check(survey: Survey, claims: np.ndarray) -> None:
    """Compare the user's formula with the stability constant where it is likeliest to fail."""
    problem, positive = survey.problem, np.flatnonzero(np.isfinite(claims) & (claims > 0))
    if not len(positive):
        raise StabilityError("`stability` is nowhere positive. Give a positive lower bound.")
    relative = survey.theta[positive] / claims[positive, None]
    by_quotient = (relative @ coercive.free_quotients(survey).T).min(axis=1).argmin()
    extremes = np.column_stack([relative.argmin(axis=0), relative.argmax(axis=0)]).ravel()
    inside = np.linspace(0, len(positive) - 1, _SPOT_CHECKS // 2).astype(int)
    suspects = positive[list(dict.fromkeys([by_quotient, *extremes[:_SPOT_CHECKS], *inside]))]

    def examine(i: int) -> tuple[float, int | None]:
        """An upper bound of the constant, and the number of negative eigenvalues if known."""
        if problem._pencil.exceeds(survey.theta[i], claims[i]) is not None:
            return np.inf, 0
        try:
            beta = problem._anchor(survey.theta[i]).inf_sup_bounds(rtol=0.01)[1]
        except SolveError:
            return 0.0, None
        negative = problem._accurate_inverse.negative_pivots()
        if (
            negative is None
            and problem._system.hermitian
            and not problem._system.settings.iterative
        ):
            # Without inertia it is still known whether there are any.
            negative = int(problem._pencil.exceeds(survey.theta[i], 0.0) is None)
        return beta, negative

    inertias = {}
    for i, (beta, negative) in zip(
        suspects, survey.groups.map(examine, suspects.tolist()), strict=True
    ):
        if claims[i] > (1 + 1e-6) * beta:
            raise StabilityError(
                f"`stability` gives {claims[i]:.6g} at {survey.describe(i)}, but the stability "
                f'constant there is at most {beta:.6g}. Correct it, or use stability="auto".'
            )
        if negative is not None:
            inertias[negative] = survey.describe(i)
    if (
        len(inertias) > 1
        and len(positive) == len(claims)
        and claims.min() > 0.01 * np.median(claims)
    ):
        first, second, *_ = inertias.values()
        raise StabilityError(
            f"The operator is singular somewhere between {first} and {second}, where `stability` "
            'is positive. Correct it, or use stability="auto".'
        )


def witnesses_of(survey: Survey) -> np.ndarray:
    """Rayleigh quotients by which a model tells an ill-posed sample of an unbounded law."""
    problem = survey.problem
    if not survey.groups.comm.bcast(problem._may_lose_coercivity):
        return np.zeros((0, survey.theta.shape[1]))
    median = problem._system.median
    far = problem._pencil.basis_quotients(median + 4 * (survey.theta[:256] - median))
    return survey.groups.comm.bcast(np.unique([*far, *coercive.free_quotients(survey)], axis=0))
