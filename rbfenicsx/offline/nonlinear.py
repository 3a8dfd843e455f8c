"""Training of a nonlinear problem: the basis and the interpolation grow side by side."""

from functools import partial
from typing import Any

import numpy as np

from rbfenicsx.errors import InputError
from rbfenicsx.journal import key_of
from rbfenicsx.offline.greedy import Trainee, greedy
from rbfenicsx.offline.job import Job, Plan, Trained
from rbfenicsx.offline.nonlinear_projection import Projection
from rbfenicsx.offline.pod import Pod
from rbfenicsx.offline.snapshots import enrich_saddle_point
from rbfenicsx.online.nonlinear import Estimate, Nonlinear
from rbfenicsx.online.stability import Indicator
from rbfenicsx.parallel import collectively, share
from rbfenicsx.parameters.expressions import component
from rbfenicsx.parameters.space import TRAINING_STREAM, stream
from rbfenicsx.parameters.table import CoefficientTable
from rbfenicsx.truth.matrices import SCALAR

# Solutions that go to the interpolation at once, and in the sweep that ends training.
_BLOCK, _LAST_SWEEP = 32, 1024
# The estimate is scaled to be this many times the true error, at the worst of the last snapshots.
# Those are where it is highest, so they may not scale it down by more than half.
_SAFETY, _MEMORY = 4.0, 8


def train_nonlinear(job: Job) -> Trained:
    """Reduce a nonlinear problem. Collective."""
    _check_plan(job.plan)
    problem = job.problem
    problem._table.refuse_folds(job.plan.points)
    groups = {"operator": [], "point": [component(*c) for c in problem.parameters._columns]}
    groups |= {name: c for name, c in problem._system.groups.items() if name == "validity"}
    training = Training(job)
    reason = training.run()
    return Trained(
        CoefficientTable.of(problem.parameters, groups),
        training.core,
        Indicator(1.0),
        np.zeros((0, 0)),
        job.shares.whole(training.projection.basis.vectors).copy(),
        reason,
        training.steps,
        job.plan.points if training.pod else training.core.anchors,
        training.pod.singular_values if training.pod else np.zeros(0),
    )


def _check_plan(plan: Plan) -> None:
    unfit = {
        "stability": plan.stability not in ("auto", None),
        "projection": plan.projection == "min-residual",
        "dual": bool(plan.dual),
    }
    if names := [name for name, given in unfit.items() if given]:
        raise InputError(
            f"`{names[0]}` does not apply to a nonlinear problem, whose model is a Galerkin "
            "projection with an estimate that is not certified. Leave it out."
        )


class Training:
    """Making one, and `run`, are collective.

    Attributes:
        core: The reduced equations as they stand.
        steps: For each size of the basis, the estimate and the norm at the worst point.
    """

    def __init__(self, job: Job) -> None:
        self._problem, self._plan, self._groups, self._shares = (
            job.problem,
            job.plan,
            job.groups,
            job.shares,
        )
        self._system, self._comm = job.problem._system, job.groups.comm
        self._points = job.plan.points
        self._lift_norms = self._system.lift_norms(self._system.table(self._points))
        self._saddle = bool(self._comm.allreduce(int(self._system.multipliers.any())))
        self._rng = stream(0, TRAINING_STREAM, 4)
        self.projection = Projection(job.problem, job.shares, job.start)
        self.pod = Pod(self._system.product, job.shares) if job.plan.method == "pod" else None
        self.steps: dict[int, tuple[float, float]] = {}
        # The training points of the snapshots, and this rank's share of X times each.
        self._anchors: list[int] = []
        self._images: list[np.ndarray] = []
        self._typical = 0.0
        # True errors over their estimates before calibration.
        self._ratios = [1.0]
        # The interpolation's tolerance is this share of the worst relative error.
        self._share, self._worst = 0.1, 0.1
        self._most = job.plan.max_terms or 50 + 4 * job.plan.max_size
        self._capped = False

    def run(self) -> str:
        """Train, and give the reason for stopping."""
        if self.pod:
            width = _BLOCK * self._shares.count
            for start in range(0, len(self._points), width):
                self.pod.add(self._snapshots(self._points[start : start + width]))
        median = abs(self._points - self._problem.parameters._median) / self._spread
        first = [int(median.sum(axis=1).argmin())]
        self._enrich(first, self._snapshots(self._points[first]))
        trainee = Trainee(
            "basis",
            lambda indices: self._scores(indices, *self._assess(indices)).max(axis=1),
            self._extend,
            lambda: self._plan.max_size - len(self.projection),
            lambda indices: self._assess(indices)[1].sketch,
            self._observe,
        )
        reason = greedy(trainee, len(self._points), self._groups, self._plan.progress)
        # The check points can miss a feature of φ that few parameters have.
        if self._interpolate(self._some(_LAST_SWEEP), slack=3):
            self._refresh()
            reason = greedy(trainee, len(self._points), self._groups, self._plan.progress)
        stalled = "interpolation" if self._capped else "round-off"
        return {"full": "max_size", "stalled": stalled}.get(reason, reason)

    @property
    def _spread(self) -> np.ndarray:
        spread = self._points.std(axis=0)
        return np.where(np.ptp(self._points, axis=0) > 0, spread, 1)

    def _some(self, count: int) -> list[int]:
        every = len(self._points)
        return self._rng.choice(every, min(count, every), replace=False).tolist()

    def _snapshots(self, points: np.ndarray) -> np.ndarray:
        def solve(point: np.ndarray) -> np.ndarray:
            return self._problem._solution(point)[None]

        shares = self._shares
        mine = points[share(len(points), shares.index, shares.count)]
        found = np.empty((len(mine), self._system.rows), SCALAR)
        with collectively(self._comm):
            for row, point in zip(found, mine, strict=True):
                row[:] = self._groups.journal.vectors(key_of(point), partial(solve, point))[0]
        return shares.collect(found)

    def _assess(self, indices: Any) -> tuple[np.ndarray, Estimate]:
        a = self.core.solve(self._points[indices])
        return a, self.core.estimate(self._points[indices], a)

    def _norms(self, indices: Any, a: np.ndarray) -> np.ndarray:
        """The norms of solutions. Newton's method resolves none far below the typical."""
        norms = np.hypot(np.linalg.norm(a, axis=1), self._lift_norms[indices])
        return np.fmax(norms, 1e-8 * self._typical)

    def _scores(self, indices: Any, a: np.ndarray, estimate: Estimate) -> np.ndarray:
        """The estimates over their tolerances, in the columns of `Estimate`."""
        plan, scores = self._plan, np.zeros(estimate.total.shape)
        with np.errstate(all="ignore"):
            if plan.output is None:
                scores[:, 0] = plan.field.score(estimate.total[:, 0], self._norms(indices, a))
            else:
                values = self.core.values(self._points[indices], a, self.core.names)
                scores[:, 1:] = plan.output.score(estimate.total[:, 1:], abs(values))
        return np.fmin(scores, np.inf)

    def _observe(self, index: int, score: float) -> None:
        a, estimate = self._assess([index])
        found = float(estimate.total[0, 0]), float(self._norms([index], a)[0])
        self.steps[len(self.projection)] = error, norm = self._comm.bcast(found)
        if error < np.inf and norm > 0:
            self._worst = min(error / norm, 0.1)

    def _extend(self, indices: list[int]) -> bool:
        a, estimate = self._assess(indices)
        column = self._scores(indices, a, estimate)[0].argmax()
        a, total, interpolation = self._comm.bcast((a, *estimate[:2]))
        column = self._comm.bcast(column)
        self._capped = False
        if interpolation[0, column] > total[0, column] / 2:
            if self._tighten(indices):
                return True
            interpolants = self.projection.interpolants.values()
            self._capped = any(len(each.functions) >= self._most for each in interpolants)
            if self._capped:
                return False
        snapshots = self._snapshots(self._points[indices])
        solved = np.isfinite(total[:, 0])
        errors = self._system.product.norms(
            snapshots[solved] - self.projection.basis.combine(a[solved])
        )
        for error, estimated in zip(self._comm.bcast(errors), total[solved, 0], strict=True):
            if error > 1e-11 * self._typical and estimated > 0:
                self._ratios.append(error / estimated * self.core.calibration)
        return self._enrich(indices, snapshots) or self._tighten(indices)

    def _tighten(self, indices: list[int]) -> bool:
        """Improve the interpolation alone, at these points if at any."""
        chosen = indices + self._some(_BLOCK - len(indices) % _BLOCK)
        for slack in (1, 0.2, 0.04, 1e-3):
            if self._interpolate(chosen, slack):
                self._share *= max(slack, 0.2)
                self._refresh()
                return True
        return False

    def _enrich(self, indices: list[int], snapshots: np.ndarray) -> bool:
        """Take in truth solutions, and say whether the model has changed."""
        projection, before = self.projection, (len(self.projection), len(self._anchors))
        sizes = np.hypot(self._system.product.norms(snapshots), self._lift_norms[indices])
        self._typical = self._comm.bcast(max(self._typical, float(sizes.max())))
        if self.pod:
            vectors = self.pod.next_modes()
            sizes = np.ones(len(vectors))
        else:
            vectors = snapshots
        for vector, size in zip(vectors, sizes, strict=True):
            if (room := self._plan.max_size - len(projection)) > 0 and self._saddle:
                enrich_saddle_point(self._problem, projection, vector, np.ones(1), room)  # type: ignore[arg-type]
            elif room > 0:
                projection.extend(vector[None], np.array([size]))
        if len(projection) == before[0] and self._anchors and self._solves(indices):
            return False
        images = self._system.product.apply(snapshots)[:, self._shares.mine]
        for index, image in zip(indices, images, strict=True):
            if index not in self._anchors:
                self._anchors.append(index)
                self._images.append(image)
        # The snapshots come first, so that the equations can be solved for the other points.
        self._interpolate_at(self._points[self._anchors][-_BLOCK:], self._starts()[-_BLOCK:], 1)
        self._refresh()
        if self._interpolate(self._some(_BLOCK), slack=1):
            self._refresh()
        return before != (len(projection), len(self._anchors))

    def _solves(self, indices: list[int]) -> bool:
        return self._comm.bcast(bool(np.isfinite(self.core.solve(self._points[indices])).all()))

    def _starts(self) -> np.ndarray:
        return self._shares.inner(self.projection.basis.vectors, np.array(self._images)).T.copy()

    def _interpolate(self, indices: list[int], slack: float) -> bool:
        """Meet the factors at the reduced solutions of these points. Says if that took more."""
        if not self.projection.interpolants:
            return False
        mine = self._points[indices][share(len(indices), self._comm.rank, self._comm.size)]
        a = np.vstack(self._comm.allgather(self.core.solve(mine)))
        solved = np.isfinite(a).all(axis=1)
        return self._interpolate_at(self._points[indices][solved], a[solved], slack)

    def _interpolate_at(self, points: np.ndarray, a: np.ndarray, slack: float) -> bool:
        rtol, grew = slack * self._share * self._worst, False
        for start in range(0, len(points) if self.projection.interpolants else 0, _BLOCK):
            part = slice(start, start + _BLOCK)
            fields = self.projection.fields(points[part], a[part])
            for each in self.projection.interpolants.values():
                grew |= each.extend(points[part], fields, rtol, self.pod is not None, self._most)
        return grew

    def _refresh(self) -> None:
        self.core = Nonlinear(
            **self.projection.reduced(),
            anchors=self._points[self._anchors],
            starts=self._starts(),
            spread=self._spread,
            typical=self._typical,
            calibration=float(_SAFETY * max(0.5, *self._ratios[-_MEMORY:])),
        )
