"""Training for a steady problem that is not affine: interpolate it, then reduce the result.

Half of the tolerance goes to the interpolation. What that means for a factor depends on the
solution's norm and on the stability constant, so a small pilot model is made first.
"""

import logging
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from rbfenicsx.offline import interpolated_stability as estimates
from rbfenicsx.offline.interpolant import Approximation, FormInterpolation
from rbfenicsx.offline.job import Job, Plan, Tolerance, Trained
from rbfenicsx.offline.nonlinear_sketch import sketch_vectors
from rbfenicsx.offline.stability import certify
from rbfenicsx.offline.training import Training
from rbfenicsx.online.interpolated import Interpolated, dual_norm
from rbfenicsx.online.stability import Given, StabilityBound
from rbfenicsx.parameters.coefficients import Coefficients
from rbfenicsx.parameters.expressions import Expr
from rbfenicsx.parameters.table import CoefficientTable
from rbfenicsx.truth.operator import SparseInverse
from rbfenicsx.truth.problem import Problem
from rbfenicsx.truth.system import System

logger = logging.getLogger("rbfenicsx")

_PILOT_TOLERANCE, _PILOT_TERMS, _PILOT_SIZE = 1e-3, 24, 6
_PILOT_TRIALS, _TRIALS, _ROUNDS = 4, 16, 3
# The exact residual norm costs the square of (terms × basis size). Beyond this it is sketched.
_MOST_EXACT_TERMS = 24
# A basis error this far under the estimate of the interpolation's is not worth lowering.
_NEGLIGIBLE = 100
_CHUNK = 2048


@dataclass(frozen=True)
class Needs:
    """What a model shows at each training point.

    Attributes:
        norm, lift: The arguments of `Interpolant.perturbation`.
        allowed: For each form, the perturbation that would take up the whole tolerance.
        scores: The whole bound over its tolerance.
        shift: The part of the field's bound that is due to the interpolation.
    """

    norm: np.ndarray
    lift: np.ndarray
    allowed: dict[str, np.ndarray]
    scores: np.ndarray
    shift: np.ndarray


class _Training(Training):
    """Training with a tolerance that `slack` widens at each point."""

    def __init__(
        self, job: Job, table: CoefficientTable, bound: StabilityBound, slack: np.ndarray
    ) -> None:
        super().__init__(job, table, bound)
        self._slack = slack
        self.worst: dict[int, int] = {}

    def _unless_at_floor(
        self, indices: np.ndarray, scores: np.ndarray, spent: np.ndarray
    ) -> np.ndarray:
        return super()._unless_at_floor(indices, scores / self._slack[indices], spent)

    def _observe(self, index: int, score: float) -> None:
        super()._observe(index, score)
        if not self._lead.adjoint:
            self.worst[len(self.primal)] = index

    def needs(self, core: Interpolated, plan: Plan) -> Needs:
        """Local, and the same on every rank."""
        count, comm = len(self._theta), self._groups.comm
        chunks = np.array_split(np.arange(count), -(-count // _CHUNK))
        with np.errstate(all="ignore"):
            mine = [self._needs(core, plan, chunk) for chunk in chunks[comm.rank :: comm.size]]
        found = comm.allgather(mine)
        parts = [found[i % comm.size][i // comm.size] for i in range(len(chunks))]
        norm, lift, scores, shift, *allowed = map(np.concatenate, zip(*parts, strict=True))
        names = ["a", "L", *(f"output:{name}" for name in core.output_names)]
        return Needs(norm, lift, dict(zip(names, allowed, strict=True)), scores, shift)

    def _needs(self, core: Interpolated, plan: Plan, indices: np.ndarray) -> list[np.ndarray]:
        theta, at, alpha = self._theta[indices], self._at, self._divisor(indices)
        primal = core.primal(theta, at, alpha)
        values, bounds, error = core.evaluate(theta, at, core.output_names, alpha)
        norms = [dual_norm(o, theta[:, at[f"output:{o.name}"]]) for o in core.outputs]
        if plan.output is None:
            field = _allowed(plan.field, np.hypot(primal.norm, self._system.lift_norms(theta)))
            outputs, scores = [norm * field for norm in norms], error / field
        else:
            outputs = [_allowed(plan.output, abs(value)) for value in values]
            field, scores = np.divide(outputs, norms).min(axis=0), np.divide(bounds, outputs).max(0)
        shift = error - primal.error_bound
        return [primal.norm, theta[:, at["lift"]], scores, shift, *[field * alpha] * 2, *outputs]


def _allowed(tolerance: Tolerance, scale: np.ndarray) -> np.ndarray:
    return 1 / tolerance.score(np.ones(len(scale)), scale)


def _halved(tolerance: Tolerance) -> Tolerance:
    return Tolerance(tolerance.atol / 2, tolerance.rtol / 2)


class _Trainer:
    """Making one, and all its methods, are collective."""

    def __init__(self, job: Job) -> None:
        self._job, self._plan, self._direct = job, job.plan, job.problem._direct
        self._forms = {name: FormInterpolation(name, job) for name in self._direct.forms}
        self._open = [form for form in self._forms.values() if form.needed]
        self._found: dict[str, Approximation] = {}
        self._exact_bound: tuple[StabilityBound, np.ndarray] | None = None

    def run(self) -> Trained:
        plan, slack = self._plan, np.ones(len(self._plan.points))
        for form in self._open:
            size = form.terms_for(_PILOT_TOLERANCE, _PILOT_TERMS if form.name == "a" else None)
            self._found[form.name] = form.approximation(size)
        rough = Tolerance(0, 1e-2)
        pilot = replace(
            plan, field=rough, output=None, max_size=_PILOT_SIZE, method="greedy", dual=()
        )
        trained, needs = self._reduce(pilot, slack, pilot=True)
        output = None if plan.output is None else _halved(plan.output)
        final = replace(plan, field=_halved(plan.field), output=output)
        for attempt in range(_ROUNDS):
            if not self._refine(needs) and attempt:
                break
            if plan.max_terms is None:
                slack = np.fmax(self._excess(needs) / _NEGLIGIBLE, 1)
            trained, needs = self._reduce(final, slack, pilot=False)
            if not (needs.scores.max() > 1 and self._excess(needs).max() > 1):
                break
        reason = trained.stop_reason
        if reason != "uncertified" and needs.scores.max() <= 1:
            reason = "tolerance"
        elif reason != "uncertified" and self._limited_by_terms(needs):
            reason = "interpolation"
        self._log()
        return replace(trained, stop_reason=reason)

    def _limited_by_terms(self, needs: Needs) -> bool:
        """Whether the interpolation makes up most of the bound at the worst point."""
        worst = np.nan_to_num(needs.scores).argmax()
        return not self._excess(needs)[worst] < needs.scores[worst] * (1 - 1e-9)

    def _load(self, name: str, needs: Needs) -> np.ndarray:
        """A form's perturbation over its part of half the tolerance, at each training point."""
        found, points = self._found[name], self._plan.points
        coefficients = Coefficients(found.values, self._direct.parameters._columns)
        parts = [
            found.interpolant.perturbation(coefficients(points[i]), needs.norm[i], needs.lift[i])
            for i in (slice(start, start + _CHUNK) for start in range(0, len(points), _CHUNK))
        ]
        with np.errstate(all="ignore"):
            load = np.nan_to_num(2 * np.concatenate(parts) / needs.allowed[name], posinf=1e300)
        return self._job.groups.comm.bcast(load)

    def _excess(self, needs: Needs) -> np.ndarray:
        """The interpolation's part of the bounds that the plan limits, over half the tolerance."""
        loads = {name: self._load(name, needs) for name in self._found}
        excess = np.zeros(len(needs.norm)) + loads.pop("a", 0) + loads.pop("L", 0)
        if self._plan.output is not None and loads:
            excess += np.max(list(loads.values()), axis=0)
        return excess

    def _refine(self, needs: Needs) -> bool:
        """Add terms where they are needed and allowed, and say whether any were."""
        grown = False
        for form in self._open:
            while True:
                now = self._found[form.name].interpolant
                # The margin is for what the next model will show differently.
                excess = 1.5 * min(len(self._open), 3) * self._load(form.name, needs).max()
                if excess <= 1 or (size := form.terms_for(now.errors[-1] / excess)) <= now.terms:
                    break
                self._found[form.name], grown = form.approximation(size), True
        return grown

    def _affine(self) -> Problem:
        terms = {name: form.exact for name, form in self._forms.items()}
        terms |= {name: found.terms for name, found in self._found.items()}
        direct = self._direct
        given = replace(
            direct.given,
            operator=terms.pop("a"),
            load=terms.pop("L"),
            outputs={name.removeprefix("output:"): each for name, each in terms.items()},
            product=direct.product,
        )
        system = System(given)
        if "a" in self._found and len(system.terms) > _MOST_EXACT_TERMS:
            system.sketch = partial(estimates.Sketch, self._tests, system.product)
        problem = Problem._assembled(system, SparseInverse(system, direct._options))
        problem._custom_solver = bool(direct._options)
        return problem

    @cached_property
    def _tests(self) -> np.ndarray:
        return sketch_vectors(self._direct.frame, estimates.SKETCH_SIZE)

    def _stability(self, job: Job, pilot: bool) -> tuple[StabilityBound, np.ndarray]:
        """The bound, and the witnesses of an ill-posed sample. Interpolated terms give none."""
        choice, none = self._plan.stability, np.zeros((0, len(job.problem._system.terms)))
        if "a" not in self._found:
            self._exact_bound = self._exact_bound or certify(job)[1:]
            return self._exact_bound
        if isinstance(choice, Expr):
            if pilot:
                formula = Coefficients([choice], self._direct.parameters._columns)
                estimates.check_formula(self._job, formula(self._plan.points)[:, 0])
            return Given(), none
        if choice is None or (choice != "auto" and not pilot):
            return certify(job)[1], none
        trials = _PILOT_TRIALS if pilot else _TRIALS
        return estimates.estimate_stability(self._job, job.problem, trials), none

    def _reduce(self, plan: Plan, slack: np.ndarray, pilot: bool) -> tuple[Trained, Needs]:
        job = replace(self._job, problem=self._affine(), plan=plan)
        groups = dict(job.problem._system.groups)
        if isinstance(plan.stability, Expr):
            groups["stability"] = [plan.stability]
        groups |= {found.interpolant.group: found.values for found in self._found.values()}
        table = CoefficientTable.of(job.problem.parameters, groups)
        bound, witnesses = self._stability(job, pilot)
        training = _Training(job, table, bound, slack)
        reason, plain = training.run(), training.core()
        interpolants = tuple(found.interpolant for found in self._found.values())
        core = Interpolated(plain.system, plain.outputs, interpolants)
        needs = training.needs(core, self._plan)
        training._lead = training._sides[0]
        training._refresh()
        training._observe(int(np.nan_to_num(needs.scores).argmax()), 0)
        steps = {
            size: (float(np.fmin(error + needs.shift[training.worst[size]], np.inf)), norm)
            for size, (error, norm) in training.steps.items()
        }
        basis = job.shares.whole(training.primal.basis.vectors).copy()
        job.problem._inverse._solver.close()
        job.problem._system.product.solver.close()
        points, values = plan.points[training.chosen], training.singular_values
        return Trained(table, core, bound, witnesses, basis, reason, steps, points, values), needs

    def _log(self) -> None:
        for found in self._found.values() if self._job.groups.comm.rank == 0 else ():
            each = found.interpolant
            logger.info(
                "Interpolated %s in %s with %d terms, to a relative error of %.1e; %d other terms "
                "are exact. The bounds are estimates.",
                "; ".join(each.factors),
                each.form,
                each.terms,
                each.errors[-1],
                len(found.terms) - each.terms,
            )


def train_interpolated(job: Job) -> Trained:
    """Reduce a steady problem that is not affine. Collective."""
    return _Trainer(job).run()
