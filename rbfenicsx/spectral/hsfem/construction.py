"""The offline stage: sample, build the local bases, choose the weights and factor."""

import math
import time
import warnings
from typing import Any

import numpy as np

from rbfenicsx import checks
from rbfenicsx.errors import AccuracyWarning, InputError, SolveError
from rbfenicsx.parallel import Comm, collectively, one_thread_a_rank
from rbfenicsx.parameters.space import METHODS, stream
from rbfenicsx.spectral import premises
from rbfenicsx.spectral.hsfem.collocation import Collocation, collocation
from rbfenicsx.spectral.hsfem.coupled import Coupled, TrialSpace
from rbfenicsx.spectral.hsfem.local import LocalBasis, merged
from rbfenicsx.spectral.hsfem.patches import Cover, Place, WhiteNoise
from rbfenicsx.spectral.hsfem.points import STREAM, PointBasis
from rbfenicsx.spectral.hsfem.space import Space
from rbfenicsx.truth.assembly import Assembler
from rbfenicsx.truth.matrices import SCALAR
from rbfenicsx.truth.problem import Problem

# The test forcings, and those that share one pass over the points.
_TESTS, _BATCH = 10, 8
_FUNCTIONS_A_SAMPLE = 4
_DEFAULT_LEVEL = 3
# Signed weights must keep this share of each squared norm, and cost at most this factor in error.
_LEAST_SHARE, _MOST_LOSS = 1e-2, 2.0


def hsfem(
    problem: Problem,
    *,
    level: int | None = None,
    samples: int | None = None,
    method: str = "random",
    divisions: int = 8,
    rtol: float = 0.05,
    atol: float = 0.0,
    max_size: int = 100,
    seed: int = 0,
) -> Space:
    """Build a space in which the random solution for any forcing is one sparse solve. Collective.

    Each patch of the mesh gets its own few functions of the parameters. It gains them until ten
    solutions with white noise as forcing are all within `atol + rtol * variation` of their span.
    `variation` is the distance of such a solution from its mean, on a typical patch, and the norm
    is the root mean square of (∫ |u|²/H² + |∇u|²)^½ on the patch, where H is the side of a box.

    Args:
        problem: A coercive `rb.Problem` on one Lagrange space, affine or not. Its operator,
            boundary values and outputs are used, and its load is not.
        level: That of the sparse grid in the parameters, 3 by default.
        samples: Use this many random points in place of a sparse grid.
        method: How they are drawn: "random", "sobol" or "lhs".
        divisions: The number of boxes along the longest side of the mesh. A patch is two boxes
            wide in each direction.
        rtol, atol: The tolerances above.
        max_size: The most functions of one patch, apart from the constant.
        seed: Fixes the forcings and the random points.

    Returns:
        The space, whose `solve(L)` gives an `Expansion`.

    Warns:
        AccuracyWarning: If a patch stops short of the tolerance, or the sparse grid is so coarse
            that it gives negative variances.
    """
    started = time.perf_counter()
    _check_problem(problem)
    comm = problem._comm
    with collectively(comm):
        divisions = checks.whole_number("divisions", divisions, 1, 10**6)
        max_size = checks.whole_number("max_size", max_size, 1)
        rtol, atol = checks.tolerance("rtol", rtol), checks.tolerance("atol", atol)
        rng = stream(seed, *STREAM, 1)
        basis = _points(problem, level, samples, method, seed)
    numbers = {"divisions": divisions, "rtol": rtol, "atol": atol, "max_size": max_size}
    premises.check_agreement(
        comm, level=level, samples=samples, method=method, seed=seed, **numbers
    )
    _check_room(problem, basis.size)

    with one_thread_a_rank(comm):
        assembler = Assembler(problem._frame.layout, problem._entity_maps)
        cover, solver = Cover(assembler, divisions), collocation(problem, basis.points)
        training = _Training(solver, basis, cover, WhiteNoise(cover, rng))
        threshold = atol + rtol * training.variation
        converged = training.grow(threshold, max_size, rng)
        coupled, error = _stable_system(training, training.trial_space(threshold / 10))
        _warn_if_unresolved(comm, basis, training.tests)
        sizes = {place: len(each.strengths) for place, each in training.bases.items()}
        space = Space(solver, basis, assembler, coupled, sizes, training.count, error, converged)
    space.seconds = max(comm.allgather(time.perf_counter() - started))
    return space


def _check_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise InputError(
            f"hsfem needs a steady linear rb.Problem, not {type(problem).__name__}. For other "
            "problems, use rb.reduce with rb.uq.mvr or rb.uq.collocation."
        )
    spaces = problem._frame.layout.spaces
    element = spaces[0].ufl_element()
    if len(spaces) > 1 or element.is_mixed or element.family_name != "P":
        raise InputError(
            "hsfem needs one space of Lagrange elements, continuous or not, with any shape of "
            "value. For mixed, hybrid or edge elements, use galerkin or pgd."
        )
    if not problem.parameters.size:
        raise InputError("The problem has no parameters, so nothing is random. Use problem.solve.")
    if not (problem._direct or problem._pencil).coercive_at_median:
        raise InputError(
            "hsfem needs a coercive problem, and this one is not so at the median. Check its sign "
            "and its boundary conditions, or use rb.reduce with rb.uq.mvr."
        )


def _points(problem: Problem, level: Any, samples: Any, method: Any, seed: int) -> PointBasis:
    checks.one_of("method", method, METHODS)
    if samples is None:
        level = checks.whole_number("level", _DEFAULT_LEVEL if level is None else level, 1)
        return PointBasis.on_grid(problem.parameters, level)
    if level is not None:
        raise InputError("Give `level` for a sparse grid or `samples` for random points, not both.")
    count = checks.whole_number("samples", samples, 2, 10**7)
    return PointBasis.at_random(problem.parameters, count, method, seed)


def _check_room(problem: Problem, points: int) -> None:
    comm, direct, size = problem._comm, problem._direct, problem._frame.size
    entries = comm.allreduce(len(direct._inside)) if direct else 0
    need = ((_TESTS + _BATCH + 4) * size + entries) * points * SCALAR.itemsize
    if need > 0.8 * (room := premises.memory(comm)):
        raise InputError(
            f"The solutions at {points:,} points with {size:,} unknowns need {need / 1e9:,.0f} GB "
            f"of the {room / 1e9:,.0f} GB there are. Lower `level` or `samples`, or use rb.uq.mvr."
        )


class _Training:
    """The randomised range finder on all patches at once. All is collective.

    Attributes:
        loads, tests: The test forcings and their samples, from which no function is made.
        count: The number of samples from which functions were made.
    """

    def __init__(
        self, solver: Collocation, basis: PointBasis, cover: Cover, noise: WhiteNoise
    ) -> None:
        self.solver, self.basis, self._cover, self._noise = solver, basis, cover, noise
        self._comm, self._roots = solver.problem._comm, np.sqrt(basis.positive)
        loads = noise(_TESTS + _BATCH)
        found = solver.samples(loads)
        self.loads, self.tests, self._batch = loads[:_TESTS], found[:_TESTS], found[_TESTS:]
        self.count = _BATCH
        self.bases: dict[Place, LocalBasis] = {
            place: LocalBasis(patch, self._roots, self.tests)
            for place, patch in cover.patches.items()
        }
        self.variation = math.sqrt(np.mean([each.variation**2 for each in self.bases.values()]))

    def grow(self, threshold: float, max_size: int, rng: np.random.Generator) -> bool:
        """Add functions until each patch passes the test or can take no more."""
        limit = min(max_size, self.basis.size - 1)
        active = [each for each in self.bases.values() if not each.passes(threshold)]
        while active:
            unfinished = []
            for each in active:
                most = min(_FUNCTIONS_A_SAMPLE * _BATCH, limit - len(each.strengths))
                added = each.extend(self._batch, most, threshold, rng)
                if added and len(each.strengths) < limit and not each.passes(threshold):
                    unfinished.append(each)
            if active := unfinished:
                self._batch[:] = self.solver.samples(self._noise(_BATCH))
                self.count += _BATCH
        if failed := [each.error for each in self.bases.values() if not each.passes(threshold)]:
            warnings.warn(
                f"{len(failed)} of {len(self.bases)} patches stopped short of the tolerance "
                f"{threshold:.1e}, with errors up to {max(failed):.1e}. Raise `max_size`, "
                "`divisions` or `rtol`.",
                AccuracyWarning,
                stacklevel=3,
            )
        return not failed

    def trial_space(self, negligible: float) -> TrialSpace:
        comm, cover = self._comm, self._cover
        mine = [
            merged([self.bases[place] for place in cover.around(box)], negligible) / self._roots
            for box in cover.boxes[comm.rank :: comm.size]
        ]
        dealt = comm.allgather(mine) if comm.size > 1 else [mine]
        functions = [dealt[i % comm.size][i // comm.size] for i in range(len(cover.boxes))]
        return TrialSpace(comm, functions, cover.box_of)

    def norm(self, sample: np.ndarray) -> float:
        """The root mean square of the problem's norm."""
        norms = self.solver.problem._frame.product.norms(np.ascontiguousarray(sample.T))
        return math.sqrt(self.basis.positive @ norms**2)

    def errors(self, space: TrialSpace, vectors: Any) -> np.ndarray:
        pairs = zip(self.tests, vectors, strict=True)
        return np.array([self.norm(test - space.sample(vector)) for test, vector in pairs])


def _weights_are_definite(space: TrialSpace, weights: np.ndarray) -> bool:
    """Whether the signed weights give an inner product on the functions of every box."""
    grams = ((weights * each) @ each.conj().T for each in space.functions)
    return space.comm.bcast(all(np.linalg.eigvalsh(gram)[0] > _LEAST_SHARE for gram in grams))


def _stable_system(training: _Training, space: TrialSpace) -> tuple[Coupled, float]:
    """The factored system, and its largest error on a test sample over that sample's variation.

    The weights of a sparse grid give the best means, but with negative ones the Galerkin matrix
    need not be definite. With their absolute values it always is.
    """
    basis, tests = training.basis, training.tests
    weights, positive = basis.weights, basis.positive
    variations = np.array([training.norm(test - (test @ positive)[:, None]) for test in tests])
    noise = 1e-10 * training.norm(tests[0])
    if weights.min() < 0 and _weights_are_definite(space, weights):
        nearest = training.errors(space, (space.projected(test, positive) for test in tests))
        try:
            coupled = Coupled(space, training.solver, weights)
            if not coupled.solver.negative_pivots():
                errors = training.errors(space, coupled.solve(training.loads, check=True))
                if np.all(errors <= _MOST_LOSS * nearest + noise):
                    return coupled, float(np.max(errors / (variations + noise)))
            coupled.close()
        except SolveError:
            # A singular matrix is one more way of not being definite.
            pass
    coupled = Coupled(space, training.solver, positive)
    errors = training.errors(space, coupled.solve(training.loads, check=True))
    return coupled, float(np.max(errors / (variations + noise)))


def _warn_if_unresolved(comm: Comm, basis: PointBasis, tests: np.ndarray) -> None:
    if basis.weights.min() > 0:
        return
    lowest = highest = 0.0
    for test in tests:
        variances = abs(basis._deviations(test)) ** 2 @ basis._signs
        lowest = min(lowest, variances.min(initial=0))
        highest = max(highest, variances.max(initial=0), 1e-16 * abs(test).max(initial=0) ** 2)
    if min(comm.allgather(lowest)) < -1e-3 * max(comm.allgather(highest)):
        warnings.warn(
            f"The sparse grid gives some solutions a negative variance, reported as 0: level "
            f"{basis.level} does not resolve them. Raise `level`, or use `samples`.",
            AccuracyWarning,
            stacklevel=3,
        )
