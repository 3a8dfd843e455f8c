"""The constants on which the bounds of a time-dependent problem rest."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from rbfenicsx.errors import AccuracyWarning, InputError, StabilityError
from rbfenicsx.offline.coercive import NotCoercive
from rbfenicsx.offline.job import Job
from rbfenicsx.offline.stability import certify, coercivity_bound, witnesses_of
from rbfenicsx.offline.survey import survey_of
from rbfenicsx.online.stability import StabilityBound
from rbfenicsx.online.transient import MassBound
from rbfenicsx.parameters.expressions import Expr
from rbfenicsx.parameters.table import CoefficientTable
from rbfenicsx.truth.coercivity import HermitianPencil
from rbfenicsx.truth.matrices import combine
from rbfenicsx.truth.operator import SparseInverse
from rbfenicsx.truth.problem import Problem
from rbfenicsx.truth.product import InnerProduct, NotDefinite
from rbfenicsx.truth.system import System
from rbfenicsx.truth.transient_system import with_terms

# The bounds grow as exp(σ T), and the estimates need 2 σ Δt < 1.
_GROWTHS, _MOST_SHIFT_A_STEP = (1, 2, 4, 8, 16), 0.4
_WORTHWHILE_GAIN, _SPOT_CHECKS = 10, 8


@dataclass(frozen=True)
class Certificate:
    """`bound` is on the coercivity of A + shift M. With no `mass`, nothing is certified."""

    table: CoefficientTable
    bound: StabilityBound
    witnesses: np.ndarray
    shift: float
    mass: MassBound | None


def certify_transient(job: Job) -> Certificate:
    """Bound the constants, or fall back on an indicator where a premise fails. Collective."""
    choice, evolution = job.plan.stability, job.problem._evolution
    if choice == "inf-sup":
        raise InputError('The bounds of a TimeProblem need coercivity. Use stability="auto".')
    if choice is not None:
        try:
            mass = _mass_bound(job)
            return _given(job, mass) if isinstance(choice, Expr) else _shifted(job, choice, mass)
        except NotCoercive as error:
            if choice != "auto":
                raise StabilityError(f'{error} Use stability="auto" or None.') from error
            warnings.warn(
                f"{error} The bounds are only indicators, and `certified` is false. Pass "
                "stability=None to accept that without this warning.",
                AccuracyWarning,
                stacklevel=4,
            )
    inner = _inner(evolution.system(1, 1 / evolution.scheme.steps.sum()))
    _, bound, witnesses = certify(
        replace(job, problem=inner, plan=replace(job.plan, stability=None))
    )
    return Certificate(_table(job, inner), bound, witnesses, 0.0, None)


def _inner(system: System) -> Problem:
    return Problem._assembled(system, SparseInverse(system, None))


def _table(job: Job, inner: Problem) -> CoefficientTable:
    formula = {"stability": [job.plan.stability]} if isinstance(job.plan.stability, Expr) else {}
    groups = {**inner._system.groups, **job.problem._evolution.groups, **formula}
    return CoefficientTable.of(inner.parameters, groups)


def _coercivity(job: Job, inner: Problem, choice: str) -> tuple[StabilityBound, np.ndarray]:
    survey = survey_of(inner, job.plan.points, job.plan.drawn, job.groups, job.plan.progress)
    try:
        return coercivity_bound(choice, survey), witnesses_of(survey)
    finally:
        inner._pencil.close()


def _shifted(job: Job, choice: str, mass: MassBound) -> Certificate:
    """Gårding's inequality, with the first of some growing shifts that gives coercivity."""
    evolution, failure = job.problem._evolution, None
    span, limit = evolution.scheme.steps.sum(), _MOST_SHIFT_A_STEP / evolution.scheme.steps.max()
    shifts = list(dict.fromkeys([0.0, *(float(min(g / span, limit)) for g in _GROWTHS)]))
    if choice == "auto":
        # Over a short interval, the mass may give far more stability than the growth costs.
        system = evolution.system(1, shifts[1])
        alone = system.median * (np.arange(len(system.terms)) < len(evolution.steady.terms))
        without, shifted = -_greatest(job, system, -np.array([alone, system.median]), 1e-6)
        shifts = shifts[1:] if shifted > max(_WORTHWHILE_GAIN * without, 0) else shifts
    for shift in shifts:
        inner = _inner(evolution.system(1, shift))
        try:
            return Certificate(_table(job, inner), *_coercivity(job, inner, choice), shift, mass)
        except NotCoercive as error:
            failure = error
    raise NotCoercive(f"No a + σ m with σ up to {shift:.3g} will do. {failure}")


def _given(job: Job, mass: MassBound) -> Certificate:
    """The user's formula, compared with the coercivity of A where it is likeliest to fail."""
    inner = _inner(job.problem._evolution.system(1, 0))
    table, bound, witnesses = certify(replace(job, problem=inner))
    values = table(job.plan.points)
    theta, claims = values[:, table.slices["operator"]], values[:, table.slices["stability"].start]
    # `certify` accepts a bound on the inf-sup constant, which is not enough here.
    relative = theta / np.where(claims > 0, claims, np.inf)[:, None]
    extremes = np.column_stack([relative.argmin(axis=0), relative.argmax(axis=0)]).ravel()
    suspects = [i for i in dict.fromkeys(extremes.tolist()) if claims[i] > 0][:_SPOT_CHECKS]
    ceilings = job.groups.map(lambda i: inner._pencil.least(theta[i], 1e-3, 1e-9).upper, suspects)
    inner._pencil.close()
    for i, alpha in zip(suspects, ceilings, strict=True):
        if claims[i] > (1 + 1e-6) * alpha:
            raise StabilityError(
                f"`stability` gives {claims[i]:.6g} at "
                f"{inner.parameters._describe(job.plan.points[i])}, but the coercivity constant of "
                f'`a` there is at most {alpha:.6g}. Correct it, or use stability="auto".'
            )
    return Certificate(_table(job, inner), bound, witnesses, 0.0, mass)


def _mass_bound(job: Job) -> MassBound:
    evolution, fault = job.problem._evolution, "`m` is not symmetric (Hermitian) positive definite"
    in_product, in_mass = evolution.system(0, 1), evolution.system(0, 1)
    try:
        if not in_mass.hermitian:
            raise NotDefinite
        # Against the inner product the least eigenvalue is of order h², too small for SCM.
        median = InnerProduct(combine(in_mass.median, in_mass.terms), in_mass.settings)
    except NotDefinite as error:
        raise NotCoercive(f"{fault}.") from error
    in_mass._product_and_origin = median, None
    try:
        coercivity, _ = _coercivity(job, _inner(in_mass), "auto")
        # The least eigenvalue of M against X is one over the greatest of X against M.
        product = with_terms(in_mass, [in_product.product.matrix])
        stiffest = _greatest(job, product, np.ones((1, 1)))[0]
    except NotCoercive as error:
        raise NotCoercive(f"{fault} everywhere. {error}") from error
    finally:
        median.solver.close()
    units = np.eye(len(in_product.terms))
    ends = _greatest(job, in_product, np.vstack([units, -units]))
    return MassBound(coercivity, float(1 / stiffest), ends.reshape(2, -1).max(axis=0))


def _greatest(job: Job, system: System, weights: np.ndarray, spread: float = 0.05) -> np.ndarray:
    """A rough upper bound of the greatest eigenvalue, for each row of weights of the terms."""
    pencil = HermitianPencil(system)
    found = job.groups.map(lambda row: -pencil.least(-row, 0.05, spread).lower, list(weights))
    pencil.close()
    return np.array(found)
