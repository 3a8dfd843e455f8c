"""Training of the primal and dual bases of a steady linear problem."""

from collections.abc import Callable

import numpy as np

from rbfenicsx.offline.greedy import Trainee, greedy
from rbfenicsx.offline.job import Job, Trained
from rbfenicsx.offline.outputs import OutputProjection
from rbfenicsx.offline.pod import Pod
from rbfenicsx.offline.projection import Projection
from rbfenicsx.offline.snapshots import Side, enrich_saddle_point, snapshots, solver_error
from rbfenicsx.offline.stability import certify
from rbfenicsx.online.core import Steady
from rbfenicsx.online.output import length
from rbfenicsx.online.stability import StabilityBound
from rbfenicsx.online.system import ReducedSystem
from rbfenicsx.parameters.table import CoefficientTable

_POD_BLOCK = 16
# Left to decide, this many outputs at most get a dual basis: each doubles the online cost.
_FEW_OUTPUTS = 3


def train_steady(job: Job) -> Trained:
    """Reduce an affine steady problem. Collective."""
    table, bound, witnesses = certify(job)
    training = Training(job, table, bound)
    reason = training.run()
    return Trained(
        table,
        training.core(),
        bound,
        witnesses,
        job.shares.whole(training.primal.basis.vectors).copy(),
        reason,
        training.steps,
        job.plan.points[training.chosen],
        training.singular_values,
    )


class Training:
    """Grows the bases until the plan's tolerance is met. Making one, and `run`, are collective.

    Attributes:
        steps: For each size of the primal basis, the bound and the norm at the worst point.
        chosen: The training points whose snapshots are in the primal basis.
    """

    def __init__(self, job: Job, table: CoefficientTable, bound: StabilityBound) -> None:
        problem, plan, groups, shares = job.problem, job.plan, job.groups, job.shares
        self._job, self._problem, self._plan, self._bound = job, problem, plan, bound
        self._groups, self._shares, self._at = groups, shares, table.slices
        self._system = system = problem._system
        self._theta = table(plan.points)
        self._divisors = np.full(len(self._theta), np.nan)
        self._uncertified = np.zeros(len(self._theta), bool)
        self._at_floor = np.zeros(len(self._theta), bool)
        saddle = bool(groups.comm.allreduce(int(system.multipliers.any())))
        minimum_residual = plan.projection == "min-residual" or (
            plan.projection == "auto" and bound._tag == "inf-sup" and not saddle
        )
        self._supremizers = saddle and not minimum_residual
        self.primal = Projection(
            system, system.terms, system.load, shares, minimum_residual=minimum_residual
        )
        self._outputs = [
            OutputProjection(system, name, self.primal, self._theta[:256])
            for name in problem.output_names
        ]
        self._sides = [Side("basis", self.primal, "load"), *self._dual_sides()]
        self._pods: dict[Side, Pod] = {}
        self._noise_scale = 1.0
        self.steps: dict[int, tuple[float, float]] = {}
        self.chosen: list[int] = []

    def _dual_sides(self) -> list[Side]:
        needy, names = [output for output in self._outputs if not output.compliant], self._plan.dual
        if names is None:
            names = self._problem.output_names if len(needy) <= _FEW_OUTPUTS else ()
        return [
            Side(f"dual basis of {output.name}", output.add_dual(), f"output:{output.name}")
            for output in needy
            if output.name in names
        ]

    @property
    def singular_values(self) -> np.ndarray:
        return self._pods[self._sides[0]].singular_values if self._pods else np.zeros(0)

    def core(self) -> Steady:
        outputs = tuple(output.reduced() for output in self._outputs)
        return Steady(self.primal.reduced(self._noise_scale), outputs)

    def run(self) -> str:
        """Train, and give the reason for stopping."""
        if self._job.start is not None:
            for vectors in np.array_split(self._job.start, len(self._job.start) // 8 + 1):
                self.primal.extend(vectors)
        if self._plan.method == "pod":
            self._collect_all_snapshots()
        if self._plan.output is not None:
            return self._grow(self._sides, self._output_scores)
        reason = self._grow(self._sides[:1], self._field_scores)
        for side in self._sides[1:]:
            self._grow([side], self._field_scores)
        return reason

    def _collect_all_snapshots(self) -> None:
        self._pods = {side: Pod(self._system.product, self._shares) for side in self._sides}
        points, width = self._plan.points, _POD_BLOCK * self._shares.count
        for start in range(0, len(points), width):
            blocks = snapshots(self._job, points[start : start + width], self._sides)
            for side, block in zip(self._sides, blocks, strict=True):
                self._pods[side].add(block)
            self._first_snapshot = (start, blocks[0][0])
        self.chosen = list(range(len(points)))

    def _grow(self, sides: list[Side], scores: Callable[[np.ndarray], np.ndarray]) -> str:
        self._lead = sides[0]
        self._at_floor[:] = False
        self._refresh()
        trainee = Trainee(
            self._lead.label,
            scores,
            lambda indices: self._extend(sides, indices),
            lambda: self._plan.max_size - len(self._lead.projection),
            self._directions,
            self._observe,
        )
        reason = greedy(trainee, len(self._theta), self._groups, self._plan.progress)
        if reason == "full":
            return "max_size"
        if reason == "stalled" or self._groups.comm.allreduce(int(self._at_floor.any())):
            return "round-off"
        return (
            "uncertified" if self._groups.comm.allreduce(int(self._uncertified.any())) else reason
        )

    def _refresh(self) -> None:
        scale = 1.0 if self._lead.adjoint else self._noise_scale
        self._reduced: ReducedSystem = self._lead.projection.reduced(scale)
        if self._plan.output is not None:
            self._core = self.core()

    def _extend(self, sides: list[Side], indices: list[int]) -> bool:
        before = [len(side.projection) for side in sides]
        if self._pods:
            blocks = [self._pods[side].next_modes() for side in sides]
            operators = [self._system.median]
        else:
            blocks = snapshots(self._job, self._plan.points[indices], sides)
            operators = list(self._theta[indices][:, self._at["operator"]])
        for side, block in zip(sides, blocks, strict=True):
            self._enrich(side.projection, block, operators)
        self._refresh()
        if not self._lead.adjoint:
            self._allow_for_solver(
                *(self._first_snapshot if self._pods else (indices[0], blocks[0][0]))
            )
            if not self._pods and len(self.primal) > before[0]:
                self.chosen += indices
        return before != [len(side.projection) for side in sides]

    def _enrich(
        self, projection: Projection, block: np.ndarray, operators: list[np.ndarray]
    ) -> None:
        if not self._supremizers:
            if len(block := block[: self._plan.max_size - len(projection)]):
                projection.extend(block)
            return
        for vector, theta_a in zip(block, operators, strict=False):
            if (room := self._plan.max_size - len(projection)) > 0:
                enrich_saddle_point(self._problem, projection, vector, theta_a, room)

    def _allow_for_solver(self, index: int, snapshot: np.ndarray) -> None:
        """Raise the floor if the truth solver is less exact than round-off."""
        floor = self._solve(np.array([index]))[2][0] / self._noise_scale
        floor = self._groups.comm.bcast(floor)
        excess = solver_error(self._problem, self._theta[index], snapshot, floor)
        if (scale := self._groups.comm.bcast(10 * excess)) > 2 * self._noise_scale:
            self._noise_scale = scale
            self._refresh()

    def _coefficients(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        theta = self._theta[indices]
        return theta[:, self._at["operator"]], theta[:, self._at[self._lead.group]]

    def _solve(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The leading side's reduced solutions, residual norms and floors."""
        theta_a, theta_f = self._coefficients(indices)
        u = self._reduced.solve(theta_a, theta_f)
        return u, *self._reduced.residual.evaluate(theta_a, theta_f, u)

    def _directions(self, indices: np.ndarray) -> np.ndarray:
        return self._reduced.residual_vectors(*self._coefficients(indices), self._solve(indices)[0])

    def _divisor(self, indices: np.ndarray) -> np.ndarray:
        """The stability bound, or a stand-in that keeps uncertified points in training."""
        if len(new := indices[np.isnan(self._divisors[indices])]):
            theta = self._theta[new][:, self._at[self._bound.group]]
            divisors = self._bound.divisor(theta)
            self._uncertified[new] = none = divisors <= 0
            if none.any():
                guess = self._bound.upper(theta[none]) / 2
                divisors[none] = np.where((guess > 0) & (guess < np.inf), guess, 1.0)
            self._divisors[new] = divisors
        return self._divisors[indices]

    def _field_bounds(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The bound, the norm of the solution, and whether the residual is down to round-off."""
        u, residual, floor = self._solve(indices)
        lift = 0.0 if self._lead.adjoint else self._system.lift_norms(self._theta[indices])
        bounds = (residual + floor) / self._divisor(indices)
        return bounds, np.hypot(length(u), lift), residual <= floor

    def _unless_at_floor(
        self, indices: np.ndarray, scores: np.ndarray, spent: np.ndarray
    ) -> np.ndarray:
        self._at_floor[indices] = hopeless = spent & (scores > 1)
        return np.where(hopeless, scores / (1 + scores), scores)

    def _field_scores(self, indices: np.ndarray) -> np.ndarray:
        bounds, norms, spent = self._field_bounds(indices)
        return self._unless_at_floor(indices, self._plan.field.score(bounds, norms), spent)

    def _output_scores(self, indices: np.ndarray) -> np.ndarray:
        theta, tolerance = self._theta[indices], self._plan.output or self._plan.field
        primal = self._core.primal(theta, self._at, self._divisor(indices))
        scores, spent = np.zeros(len(indices)), np.ones(len(indices), bool)
        for output in self._core.outputs:
            own = (
                theta[:, self._at[f"output:{output.name}"]],
                theta[:, self._at[f"offset:{output.name}"]],
            )
            value, bound = output.evaluate(primal, *own)
            floor = output.evaluate(primal._replace(error_bound=0 * bound), *own)[1]
            score = tolerance.score(bound, abs(value))
            scores = np.maximum(scores, score)
            spent &= (score <= 1) | (bound <= 2 * floor)
        return self._unless_at_floor(indices, scores, spent | (primal.residual <= 2 * primal.floor))

    def _observe(self, index: int, score: float) -> None:
        if not self._lead.adjoint:
            bounds, norms, _ = self._field_bounds(np.array([index]))
            self.steps[len(self.primal)] = (float(np.fmin(bounds[0], np.inf)), float(norms[0]))
