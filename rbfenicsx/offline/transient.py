"""POD-greedy, and plain POD, for a linear time-dependent problem."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import eigh, svd

from rbfenicsx.errors import InputError
from rbfenicsx.journal import key_of
from rbfenicsx.offline.greedy import Trainee, greedy
from rbfenicsx.offline.job import Job, Trained
from rbfenicsx.offline.pod import Pod
from rbfenicsx.offline.projection import ProjectedVectors, Projection, Representers, apply_terms
from rbfenicsx.offline.transient_stability import Certificate, certify_transient
from rbfenicsx.online.output import length
from rbfenicsx.online.transient import TimeOutput, Trajectories, Transient
from rbfenicsx.parallel import collectively, share
from rbfenicsx.truth.affine import VectorSum
from rbfenicsx.truth.matrices import EPS, SCALAR, total
from rbfenicsx.truth.transient_series import Series
from rbfenicsx.truth.transient_system import Evolution

# A sweep costs the square of the size, so a large basis takes one more mode a step for each 16
# vectors that it has, among those at least this strong beside the first.
_VECTORS_A_MODE, _WEAKEST_MODE = 16, 0.05
# Plain POD drops what is this far below the relative tolerance.
_POD_MARGIN = 1e-4


def train_transient(job: Job) -> Trained:
    """Reduce a linear time-dependent problem. Collective."""
    if job.plan.dual or job.plan.projection == "min-residual":
        raise InputError(
            "A TimeProblem is reduced by Galerkin projection, with no dual basis. Leave out `dual` "
            "and `projection`."
        )
    certificate = certify_transient(job)
    training = PodGreedy(job, certificate)
    reason = training.run()
    return Trained(
        certificate.table,
        training.core,
        certificate.bound,
        certificate.witnesses,
        job.shares.whole(training.projection.basis.vectors).copy(),
        reason,
        training.steps,
        job.plan.points[training.chosen],
        np.zeros(0) if training.pod is None else training.pod.singular_values,
    )


def _residual_loads(evolution: Evolution) -> VectorSum:
    """The loads, and then each term times each lift."""
    load, lift, terms = evolution.load, evolution.lift, evolution.whole_terms
    vectors = np.vstack([load.vectors, apply_terms(terms, lift.vectors)])
    sizes = apply_terms([term.magnitude for term in terms], lift.magnitudes).real
    free = evolution.layout.free
    return VectorSum((), vectors[:, free], np.vstack([load.magnitudes, sizes])[:, free])


class _Output:
    """An output on the lifts, on a growing basis, and in the dual norm. Collective."""

    def __init__(self, name: str, l: Series, evolution: Evolution, projection: Projection) -> None:
        shares, system, lift = projection.basis.shares, evolution.steady, evolution.lift
        vectors, sizes = (each[:, evolution.layout.free] for each in (l.vectors, l.magnitudes))
        self._projected = ProjectedVectors(vectors.conj(), projection.basis)
        representers = Representers(system.product, shares)
        representers.add(vectors.conj(), sizes)
        # Summing n products loses about sqrt(n) roundings.
        summing = (4 + np.sqrt(system.size)) * EPS
        on_lifts, noise, lift_noise = shares.comm.bcast(
            (
                total(system.comm, l.vectors @ lift.vectors.T),
                representers.weights + summing * system.product.dual_norm_ceilings(sizes),
                summing * total(system.comm, l.magnitudes @ lift.magnitudes.T),
            )
        )
        self._fixed = TimeOutput(name, l.schedule, on_lifts, representers.factor, noise, lift_noise)

    def reduced(self) -> TimeOutput:
        functionals = np.hstack([self._fixed.functionals, self._projected.products().conj()])
        return replace(self._fixed, functionals=functionals)


class _TrajectoryPod(Pod):
    """Keeps of each trajectory only what is not negligible, since most of it is redundant."""

    def add_trajectory(self, states: np.ndarray, cut: float) -> None:
        drop = self._basis.shares.comm.bcast(cut * self._basis.product.norms(states).max())
        coordinates = self._basis.extend(states, np.full(len(states), drop))[0]
        modes, values, _ = svd(coordinates, full_matrices=False, lapack_driver="gesvd")
        self._coordinates.append((modes * values)[:, values > drop])


class PodGreedy:
    """Grows the basis until the plan's tolerance is met. Making one, and `run`, are collective.

    Each step solves at the worst parameter, and adds the leading POD modes of the part of that
    trajectory which the basis lacks (Haasdonk and Ohlberger, 2008).

    Attributes:
        steps: For each size, the largest bound and norm in time at the worst point.
        chosen: The training points whose trajectories were used.
    """

    def __init__(self, job: Job, certificate: Certificate) -> None:
        self._problem, self._plan, self._certificate = job.problem, job.plan, certificate
        self._groups, self._shares, self._start = job.groups, job.shares, job.start
        self._evolution = evolution = job.problem._evolution
        self._product = evolution.steady.product
        self._theta, self._at = certificate.table(job.plan.points), certificate.table.slices
        self._alphas = np.full(len(self._theta), np.nan)
        self._uncertified, self._at_floor = np.zeros((2, len(self._theta)), bool)
        loads, system = _residual_loads(evolution), job.problem._system
        self.projection = Projection(
            system, system.terms, loads, job.shares, minimum_residual=False
        )
        self._outputs = [
            _Output(name, l, evolution, self.projection)
            for name, l in evolution.functionals.items()
        ]
        self._lift_noise = job.groups.comm.bcast(4 * EPS * evolution.lift_ceilings)
        self._noise_scale = 1.0
        self.pod: _TrajectoryPod | None = None
        self.steps: dict[int, tuple[float, float]] = {}
        self.chosen: list[int] = []

    def run(self) -> str:
        """Train, and give the reason for stopping."""
        if self._start is not None:
            self._add(self._start, np.ones(len(self._start)))
        # Any part of the initial state that the basis lacks is a residual of order 1 / Δt.
        starts = self._evolution.starts
        scale = self._evolution.lift_ceilings[: len(starts)].max(initial=0)
        self._add(starts, np.full(len(starts), scale))
        if self._plan.method == "pod":
            self._collect_all_trajectories()
        self._refresh()
        trainee = Trainee("POD-greedy", self._scores, self._extend, self._room, None, self._observe)
        reason = greedy(trainee, len(self._theta), self._groups, self._plan.progress)
        if reason == "full":
            return "max_size"
        anywhere = self._groups.comm.allreduce
        if reason == "stalled" or anywhere(int(self._at_floor.any())):
            return "round-off"
        return "uncertified" if anywhere(int(self._uncertified.any())) else reason

    def _room(self) -> int:
        return self._plan.max_size - len(self.projection)

    def _add(self, block: np.ndarray, sizes: np.ndarray) -> None:
        if count := min(len(block), self._room()):
            self.projection.extend(block[:count].astype(SCALAR), sizes[:count])

    def _refresh(self) -> None:
        self.core = Transient(
            self._evolution.scheme,
            self.projection.reduced(self._noise_scale),
            self._evolution.load.schedule,
            self._evolution.lift.schedule,
            self._lift_noise,
            tuple(output.reduced() for output in self._outputs),
            self._certificate.shift,
            self._certificate.mass,
        )

    def _trajectories(self, indices: list[int]) -> np.ndarray:
        """The truth w after the first time, by point. The groups share the solves."""
        problem, shares, count = self._problem, self._shares, len(self._evolution.scheme.steps)
        mine = self._plan.points[indices][share(len(indices), shares.index, shares.count)]
        found = np.empty((len(mine), count, problem._rows), SCALAR)
        with collectively(shares.comm):
            for point, theta, states in zip(mine, problem._table(mine), found, strict=True):
                solve = partial(problem._trajectory, point, theta)
                states[:] = self._groups.journal.vectors(key_of("trajectory", point), solve)[1:]
        found = shares.collect(found.reshape(len(mine) * count, problem._rows))
        return found.reshape(len(indices), count, problem._rows)

    def _collect_all_trajectories(self) -> None:
        self.pod = _TrajectoryPod(self._product, self._shares)
        self.chosen, width = list(range(len(self._theta))), self._shares.count
        cut = max(_POD_MARGIN * min((self._plan.output or self._plan.field).rtol, 1e-3), 8 * EPS)
        for start in self.chosen[::width]:
            for states in self._trajectories(self.chosen[start : start + width]):
                self.pod.add_trajectory(states, cut)

    def _extend(self, indices: list[int]) -> bool:
        before, most = len(self.projection), 1 + len(self.projection) // _VECTORS_A_MODE
        if self.pod is not None:
            while len(self.projection) == before and len(modes := self.pod.next_modes(most)):
                self._add(modes, np.ones(len(modes)))
        else:
            for index, states in zip(indices, self._trajectories(indices), strict=True):
                size, modes = len(self.projection), self._missing_modes(states, most)
                scale = np.linalg.norm(self._product.norms(states))
                self._add(modes, np.full(len(modes), scale))
                self.chosen += [index] * (len(self.projection) > size)
        self._refresh()
        if not self._problem._exact_solver:
            self._allow_for_solver(indices[0])
        return len(self.projection) > before

    def _missing_modes(self, states: np.ndarray, most: int) -> np.ndarray:
        """The leading POD modes of the projection error, each times its singular value."""
        shares, rest = self._shares, self.projection.basis.remainder(states)
        # The correlation matrix is accurate enough here, since only the strongest modes count.
        gram = shares.inner(rest[:, shares.mine], self._product.apply(rest)[:, shares.mine])
        values, vectors = eigh(gram, subset_by_index=(max(len(gram) - most, 0), len(gram) - 1))
        strong = vectors[:, values > _WEAKEST_MODE**2 * abs(values[-1])]
        return shares.comm.bcast(strong[:, ::-1].T) @ rest

    def _allow_for_solver(self, index: int) -> None:
        """Raise the floor if the truth solver is less exact than round-off."""
        point = self._plan.points[index]
        with collectively(self._groups.comm):
            left = self._problem._solver_residuals(point, self._problem._table(point[None])[0])
        floors = self.core.floors(self.core.solve(self._theta[[index]], self._at))[0]
        excess = np.max(left[floors > 0] / floors[floors > 0], initial=0)
        if (factor := self._groups.comm.bcast(10 * excess)) > 2:
            self._noise_scale *= factor
            self._refresh()

    def _alpha(self, indices: np.ndarray) -> np.ndarray:
        """The coercivity bound, or a stand-in that keeps uncertified points in training."""
        if len(new := indices[np.isnan(self._alphas[indices])]):
            bound, theta = self._certificate.bound, self._theta[new]
            group = theta[:, self._at[bound.group]]
            alphas, guess = bound.divisor(group), bound.upper(group) / 2
            self._uncertified[new] = ~self.core.premises_hold(theta[:, self._at["mass"]], alphas)
            guess = np.where((guess > 0) & (guess < np.inf), guess, 1.0)
            self._alphas[new] = np.where(alphas > 0, alphas, guess)
        return self._alphas[indices]

    def _norms(self, found: Trajectories) -> np.ndarray:
        """The largest norm in time. At each, the lift is orthogonal to w or w is zero."""
        g, w = np.split(found.y, [len(self.core.lift)], axis=2)
        squares = np.vecdot(g.real @ self._evolution.lift_gram, g.real) + length(w) ** 2
        return np.sqrt(abs(squares)).max(axis=1)

    def _has_no_norm(self, found: Trajectories) -> np.ndarray:
        """Where no relative tolerance can be met, as for a constant state in a seminorm."""
        sizes = abs(found.y[..., : len(self.core.lift)]) @ self._evolution.lift_ceilings
        return self._norms(found) < 4 * np.sqrt(EPS) * sizes.max(axis=1)

    def _scores(self, indices: np.ndarray) -> np.ndarray:
        scores, alphas = np.empty(len(indices)), self._alpha(indices)
        for part in self.core.parts(len(indices)):
            found = self.core.solve(self._theta[indices[part]], self._at)
            bounds, spent = self.core.error_bounds(found, alphas[part])
            score = np.where(spent & self._has_no_norm(found), 0, self._score(found, bounds))
            self._at_floor[indices[part]] = hopeless = spent & (score > 1)
            scores[part] = np.where(hopeless, score / (1 + score), score)
        return scores

    def _score(self, found: Trajectories, bounds: np.ndarray) -> np.ndarray:
        if (tolerance := self._plan.output) is None:
            return self._plan.field.score(bounds.max(axis=1), self._norms(found))
        scores = [
            tolerance.score(
                output.bound(found.data, found.y, bounds).max(axis=1),
                abs(output.value(found.data, found.y)).max(axis=1),
            )
            for output in self.core.outputs
        ]
        return np.max(scores, axis=0)

    def _observe(self, index: int, score: float) -> None:
        found = self.core.solve(self._theta[[index]], self._at)
        bound = self.core.error_bounds(found, self._alpha(np.array([index])))[0].max()
        norm = np.nan_to_num(self._norms(found)[0])
        self.steps[len(self.projection)] = float(np.fmin(bound, np.inf)), float(norm)
