"""Model and variance reduction: multilevel Monte Carlo whose levels are basis sizes."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from time import perf_counter
from typing import Any

import numpy as np
from scipy import special

from rbfenicsx import checks
from rbfenicsx.errors import AccuracyWarning, InputError
from rbfenicsx.parallel import Comm, collectively
from rbfenicsx.uq.levels import (
    SCRAMBLINGS,
    Estimate,
    Level,
    TimedTruth,
    multilevel_mean,
    multilevel_variance,
)
from rbfenicsx.uq.moments import shares
from rbfenicsx.uq.pilot import Pilot, candidate_sizes, relative
from rbfenicsx.uq.selection import FEWEST, TRUSTED, optimal_counts, trusted_counts
from rbfenicsx.uq.statistics import MultilevelStatistics
from rbfenicsx.uq.study import Study, check_source

# Aiming a little under the tolerance saves a string of tiny last rounds.
_MARGIN = 1.02


@dataclass(frozen=True)
class _Goal:
    """A half-width of the mean of at most atol + rtol |mean|, within `most` samples a level."""

    atol: float
    rtol: float
    most: int

    def error(self, mean: np.ndarray) -> np.ndarray:
        return self.atol + self.rtol * np.abs(mean)

    def hopeless(self, mean: Estimate, variance: Estimate) -> np.ndarray:
        """Where only rtol is given, and the mean is zero even at rtol standard deviations."""
        precise = mean.error <= self.rtol * np.sqrt(variance.value)
        return (self.atol == 0) & precise & (np.abs(mean.value) <= 2 * mean.error)


def mvr(
    problem: Any,
    model: Any,
    output: str | Sequence[str],
    *,
    atol: float | None = None,
    rtol: float | None = None,
    levels: Sequence[int] | None = None,
    samples: Sequence[int] | None = None,
    method: str = "random",
    max_samples: int = 10**10,
    seed: int = 0,
    comm: Comm | None = None,
    confidence: float = 0.95,
    part: str = "real",
    step: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    _depth: int | None = None,
) -> Any:
    """The mean and variance of a truth output, from few truth solves. Collective.

    The output is written as (truth - largest size) + (largest size - next) + ... + smallest size,
    and each level is averaged over samples of its own. The result has no reduction bias, however
    poor the model is, and needs no error bounds.

    Args:
        problem: The truth.
        model: A reduced model of it, certified or not.
        output: An output's name, or a list of names, which then share the samples.
        atol, rtol: Sample until `mean_error <= atol + rtol * abs(mean)` for every output.
        levels: The basis sizes, largest first. By default a pilot run chooses them.
        samples: Fixed counts, one more than there are sizes, the truth level first. With `levels`
            too, there is no pilot and the result depends on the seed alone.
        method: "random", or "sobol" for scrambled Sobol points on all levels but the truth's.
        max_samples: Give up as soon as the tolerance is seen to need more samples on a level.
        seed: The same on every rank.
        comm: The ranks that share the samples, by default those of the mesh. If there are more,
            each group of ranks has built the same problem.
        confidence: The probability with which each interval holds the true value.
        part: "real", "imag" or "abs" of a complex output.
        step: For a time-dependent problem, the index into its times. The default is the last.
        checkpoint: A file in which to note progress. The same call resumes from it, on any number
            of ranks.

    Returns:
        `Statistics` with the levels' figures, or a dict of them for a list of names.

    Warns:
        AccuracyWarning: If the tolerance is not met.
    """
    begin = perf_counter()
    check_source("problem", problem, "problem")
    check_source("model", model, "model")
    study = Study(problem, output, seed, comm, confidence, part, step)
    with collectively(study.comm):
        _check_match(study, model)
        method = checks.one_of("method", method, ("random", "sobol"))
        sizes, counts = _check_levels(levels, samples, model.size)
        goal = _check_goal(atol, rtol, max_samples, counts)
        if _depth is not None:
            _depth = checks.whole_number("_depth", _depth, 1, model.size)
        # The first call may compile the kernel, which is no part of a sample's cost.
        study.values(model, study.space._median[None])
    study.agree(levels=sizes, samples=counts, tolerance=goal, method=method, model=model.size)

    if checkpoint is not None:
        study.open_checkpoint(checkpoint, problem, model, (sizes, counts, goal, method, _depth))
    truth, pilot, journal = TimedTruth(study, problem), None, study.groups.journal
    if (choice := journal.get("choice")) is not None:
        sizes, costs = tuple(choice[0]), choice[1]
    elif sizes is None or counts is None:
        depth = len(counts) - 1 if counts else _depth
        solves = min(FEWEST, counts[0]) if counts else FEWEST
        pilot = Pilot(study, truth, model, sizes or candidate_sizes(model.size, depth or 0), solves)
        sizes, costs = study.comm.bcast(_choose(study, pilot, goal, sizes, counts, depth))
        journal.put("choice", [list(sizes), costs])
    ends = pairwise([None, *sizes, None])
    chain = [Level(study, truth, model, k, *pair, method) for k, pair in enumerate(ends)]
    if pilot is not None:
        chain[0].tally.add(0, study.comm.bcast(chain[0].moments(pilot.points, pilot.truth)))
        chain[0].save()

    if counts is None:
        assert goal is not None
        reason = _sample_to(goal, study, chain, costs)
    else:
        for level, count in zip(chain, counts, strict=True):
            level.extend(count)
        reason = "The counts in `samples` are too small for it; leave them out to have them chosen."
    results = _results(study, chain, truth, model, begin)
    for result in results:
        if goal is not None and result.mean_error > (wanted := goal.error(np.array(result.mean))):
            warnings.warn(
                f"The mean of {result.output!r} is {result.mean:.6g} ± {result.mean_error:.2g}, "
                f"short of the tolerance {wanted:.2g}. {reason}",
                AccuracyWarning,
                stacklevel=2,
            )
    return study.package(results)


def _check_match(study: Study, model: Any) -> None:
    if model.parameters._columns != study.space._columns:
        raise InputError(
            f"The model has {model.parameters}, but the problem has {study.space}. Pass a model "
            "that was reduced from this problem."
        )
    if missing := [name for name in study.names if name not in model.output_names]:
        raise InputError(f"The model lacks the outputs {missing}. Reduce this problem again.")


def _check_levels(
    levels: Any, samples: Any, largest: int
) -> tuple[tuple[int, ...] | None, tuple[int, ...] | None]:
    def numbers(name: str, given: Any, low: int, high: int | None) -> tuple[int, ...] | None:
        if given is None:
            return None
        if not isinstance(given, list | tuple | range) and np.ndim(given) != 1:
            raise InputError(f"`{name}` must be a list with one number a level, not {given!r}.")
        return tuple(checks.whole_number(f"{name}[{k}]", n, low, high) for k, n in enumerate(given))

    sizes = numbers("levels", levels, min(1, largest), largest)
    counts = numbers("samples", samples, 2, None)
    if sizes is not None and (not sizes or any(a <= b for a, b in pairwise(sizes))):
        raise InputError(
            f"`levels` must be one or more distinct basis sizes, largest first, not {levels!r}."
        )
    if counts is not None:
        low, high = (len(sizes) + 1,) * 2 if sizes else (2, max(largest, 1) + 1)
        if not low <= len(counts) <= high:
            raise InputError(
                f"`samples` must hold {low if low == high else f'{low} to {high}'} counts, not "
                f"{len(counts)}: one for the truth level, then one for each basis size."
            )
    return sizes, counts


def _check_goal(atol: Any, rtol: Any, most: Any, counts: Any) -> _Goal | None:
    most = checks.whole_number("max_samples", most, FEWEST, 2**60)
    if atol is None and rtol is None and counts is not None:
        return None
    atol = 0.0 if atol is None else checks.tolerance("atol", atol)
    rtol = 0.0 if rtol is None else checks.tolerance("rtol", rtol)
    if atol == rtol == 0:
        raise InputError("Say when to stop: give a positive `atol` or `rtol`, or `samples` alone.")
    return _Goal(atol, rtol, most)


def _choose(
    study: Study,
    pilot: Pilot,
    goal: _Goal | None,
    sizes: tuple[int, ...] | None,
    counts: tuple[int, ...] | None,
    depth: int | None,
) -> tuple[tuple[int, ...], np.ndarray]:
    """The basis sizes, and the cost of a sample on each level."""
    allowed = pilot.variance
    if goal is not None:
        # A mean that may be zero is given up at rtol standard deviations.
        error = goal.error(np.maximum(np.abs(pilot.mean), np.sqrt(pilot.variance) / 16))
        allowed = (error / special.ndtri((1 + study.confidence) / 2)) ** 2
        allowed = np.maximum(allowed, pilot.variance * 1e-30)
    if counts is None:
        allowed = np.minimum(allowed, pilot.variance / TRUSTED)
    graph = pilot.graph(allowed)
    if sizes is not None:
        path = tuple(range(len(sizes) + 2))
    else:
        path = graph.best_for(counts, goal is not None) if counts else graph.cheapest(depth)
    return tuple(pilot.sizes[node - 1] for node in path[1:-1]), graph.along(path)[1]


def _sample_to(goal: _Goal, study: Study, chain: Sequence[Level], costs: np.ndarray) -> str:
    """Add samples in rounds until the goal is met, or return why it cannot be. Collective."""
    sobol = np.array([level.design.method == "sobol" for level in chain])
    counts = np.where(sobol, 4 * SCRAMBLINGS, 4 * FEWEST).clip(max=goal.most)
    counts[0], journal = FEWEST, study.groups.journal
    counts = counts if (saved := journal.get("counts")) is None else saved
    while True:
        journal.put("counts", counts)
        for level, count in zip(chain, counts, strict=True):
            level.extend(int(count))
        mean = multilevel_mean(chain, study.confidence)
        variance = multilevel_variance(chain, mean, study.confidence)
        # One rank decides, lest round-off on unlike processors split the vote.
        step = study.comm.bcast(_next_counts(goal, mean, variance, counts, costs, sobol))
        if isinstance(step, str):
            return step
        counts = step


def _next_counts(
    goal: _Goal,
    mean: Estimate,
    variance: Estimate,
    counts: np.ndarray,
    costs: np.ndarray,
    sobol: np.ndarray,
) -> np.ndarray | str:
    """The counts for the next round, or the reason to stop."""
    unmet = (mean.error > goal.error(mean.value)) & ~goal.hopeless(mean, variance)
    floors = np.maximum(counts, np.minimum(_trusted(mean, variance, counts), goal.most))
    wanted = floors
    if unmet.any():
        # The largest mean that is still plausible, so that no round overshoots.
        hoped = goal.error(np.abs(mean.value) + mean.error)
        allowed = np.minimum(hoped, mean.error / _MARGIN) ** 2 / mean.quantile**2
        allowed = np.maximum(allowed, mean.variances.sum(axis=0) * 1e-60)
        variances = relative((mean.variances * counts[:, None])[:, unmet], allowed[unmet])
        wanted = optimal_counts(variances * _MARGIN, costs, floors)
        # Sobol points may cut the error as 1 / M, and not only as its root.
        needed = np.sqrt(wanted * counts) if sobol.any() else wanted
        if needed.max() > goal.most:
            return (
                f"It would take {needed.max():.1e} samples or more on one level. Loosen the "
                "tolerance, give `atol` if the mean is near zero, or raise `max_samples`."
            )
    elif np.all(floors <= counts):
        return "That mean cannot be told from zero, so no `rtol` can be met. Give `atol`."
    # Variances from few samples are rough, so approach the target in steps and in proportion.
    growth = np.where(sobol, 2, 8)
    growth[0] = 2
    wanted = np.ceil(wanted / max(1, np.max(wanted / (growth * counts))) - 1e-9)
    wanted = np.where(sobol & (wanted > counts), 2 * counts, np.maximum(wanted, counts))
    if np.all(wanted.clip(max=goal.most) <= counts):
        return "It would take more than `max_samples` on one level. Raise that."
    return wanted.clip(max=goal.most).astype(np.int64)


def _trusted(mean: Estimate, variance: Estimate, counts: np.ndarray) -> np.ndarray:
    """The counts that the levels need for the parts of the two errors that they carry."""
    weights = np.maximum(shares(mean.variances), shares(variance.variances))
    spread = np.sqrt(sum(part.spread for part in mean.parts))
    # The round-off in a constant output is not worth sampling.
    weights = weights * (spread > 1e-10 * np.abs(mean.value))
    return np.floor(trusted_counts(weights.max(axis=1) * counts))


def _results(
    study: Study, chain: Sequence[Level], truth: TimedTruth, model: Any, begin: float
) -> list[MultilevelStatistics]:
    mean = multilevel_mean(chain, study.confidence)
    variance = multilevel_variance(chain, mean, study.confidence)
    counts = np.array([level.tally.count for level in chain])
    costs = np.array([level.cost() for level in chain])
    times = study.comm.allgather((perf_counter() - begin, model.history.seconds))
    seconds, training = np.max(times, axis=0).tolist()
    overall = (seconds + training) * study.comm.size
    # The solves that plain Monte Carlo needs for the same half-width.
    normal = special.ndtri((1 + study.confidence) / 2)
    plain = normal**2 * variance.value / np.where(mean.error > 0, mean.error**2, np.inf)
    plain_seconds = truth.cost() * np.maximum(plain, 1)
    thin = np.flatnonzero(2 * counts < _trusted(mean, variance, counts))
    return [
        MultilevelStatistics(
            output=name,
            mean=float(mean.value[k]),
            mean_error=float(mean.error[k]),
            variance=float(variance.value[k]),
            variance_error=float(variance.error[k]),
            confidence=study.confidence,
            levels=tuple(level.fine for level in chain if level.fine is not None),
            samples=tuple(counts.tolist()),
            level_variances=tuple(float(part.spread[k]) for part in mean.parts),
            level_costs=tuple(costs.tolist()),
            weights=tuple(shares(mean.variances)[:, k].tolist()),
            speedup=float(plain_seconds[k] / (costs @ counts)),
            end_to_end_speedup=float(plain_seconds[k] / overall),
            seconds=seconds,
            _thin=tuple(thin.tolist()),
        )
        for k, name in enumerate(study.names)
    ]
