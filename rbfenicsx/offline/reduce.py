"""The entry point of the offline stage."""

import os
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from importlib import import_module
from numbers import Real
from typing import Any

import numpy as np
from petsc4py import PETSc

from rbfenicsx import checks
from rbfenicsx.errors import AccuracyWarning, InputError
from rbfenicsx.journal import key_of
from rbfenicsx.offline.job import Job, Plan, Tolerance, Trained
from rbfenicsx.offline.stability import stability_choice
from rbfenicsx.online.history import History
from rbfenicsx.online.model import Basis, Model
from rbfenicsx.parallel import Comm, Groups, collectively, one_thread_a_rank
from rbfenicsx.parameters.space import TRAINING_STREAM, stream
from rbfenicsx.truth.base import Truth
from rbfenicsx.truth.orthonormal import shares_of
from rbfenicsx.truth.storage import TruthCheckpoint

_TRAINERS = {
    "steady": ("training", "train_steady"),
    "interpolated": ("interpolated", "train_interpolated"),
    "transient": ("transient", "train_transient"),
    "nonlinear": ("nonlinear", "train_nonlinear"),
}
_ADVICE = {
    "max_size": "Raise `max_size` or the tolerance.",
    "round-off": "The bounds are down to the error of the truth solver; raise the tolerance.",
    "interpolation": "The interpolation limits it. Raise `max_terms` or the tolerance.",
    "uncertified": "It is met wherever the stability constant could be bounded; elsewhere the "
    "bounds are infinite, as `model.stability.lower` shows.",
}


def reduce(
    problem: Truth,
    *,
    rtol: float = 1e-6,
    atol: float = 0,
    output_rtol: float | None = None,
    output_atol: float | None = None,
    max_size: int = 200,
    max_terms: int | None = None,
    training: Any = 1000,
    method: str = "greedy",
    projection: str = "auto",
    stability: Any = "auto",
    dual: bool | Sequence[str] | None = None,
    comm: Comm | None = None,
    seed: int = 0,
    start: Model | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Model:
    """Train a reduced model. Collective on `comm`; every rank gets the same model.

    Training stops when `error_bound <= atol + rtol * norm(reduced solution)` on the whole training
    set. Stopping short of that warns, and `model.history.stop_reason` says why.

    Args:
        problem: The problem to reduce.
        rtol, atol: The tolerance on the field.
        output_rtol, output_atol: If either is given, stop instead when every output has
            `output_bound <= output_atol + output_rtol * abs(output)`.
        max_size: The most vectors in a basis.
        max_terms: The most terms that interpolate a form which is not affine.
        training: A number of random points, or a batch of points.
        method: "greedy", or "pod", which solves at every training point.
        projection: "galerkin" (with supremizers for a saddle-point problem) or "min-residual".
            "auto" takes the latter for other problems that need an inf-sup bound.
        stability: "auto", "min-theta", "scm" or "inf-sup"; a UFL expression in the parameters
            that bounds the stability constant from below; or None for uncertified indicators.
        dual: Which outputs get a dual basis: all (True), none (False), or those named. By default
            all do if at most three need one. A compliant output never needs one.
        comm: A communicator that holds the mesh's. If it is larger, each group of ranks has built
            the same problem, and the groups share the work.
        seed: For the training points.
        start: A model of this problem that holds its basis. The new basis begins with that one.
        checkpoint: A file in which to note progress; truth solutions go into the folder
            `PATH.vectors`. The same call resumes from it, on any number of ranks.
        progress: Whether to show a progress bar. By default, in a terminal or a notebook.
    """
    started = time.perf_counter()
    if not isinstance(problem, Truth):
        raise InputError(f"`problem` must be an rb.Problem, not {type(problem).__name__}.")
    groups = Groups(comm, problem._comm)
    with collectively(groups.comm):
        plan = Plan(
            training_points(problem, training, seed),
            isinstance(training, Real),
            Tolerance(checks.tolerance("atol", atol), checks.tolerance("rtol", rtol)),
            _output_tolerance(problem, output_atol, output_rtol),
            checks.whole_number("max_size", max_size, 1),
            None if max_terms is None else checks.whole_number("max_terms", max_terms, 1),
            checks.one_of("method", method, ("greedy", "pod")),
            checks.one_of("projection", projection, ("auto", "galerkin", "min-residual")),
            stability_choice(problem, stability),
            _dual_names(problem, dual),
            progress,
        )
    if len(set(groups.comm.allgather(plan.digest()))) > 1:
        raise InputError("The ranks passed different arguments to `reduce`. Pass the same on each.")
    vectors = None if start is None else problem._basis_of(start)
    if start is not None and start.size > plan.max_size:
        raise InputError(f"`start` has {start.size} vectors already. Raise `max_size`.")
    if checkpoint is not None:
        arguments = key_of(plan.digest(), start and start.history.points)
        groups.journal = TruthCheckpoint(checkpoint, groups.comm, problem, {"arguments": arguments})
        groups.width = groups.journal.remember("width", lambda: groups.count)
    rows, fingerprint = problem._rows, problem._fingerprint
    with one_thread_a_rank(groups.comm), shares_of(groups, rows, fingerprint) as shares:
        trained = _trainer(problem)(Job(problem, plan, groups, shares, vectors))
    if start is not None:
        trained = replace(trained, points=np.vstack([start.history.points, trained.points]))
    PETSc.garbage_cleanup(problem._comm)
    history = groups.comm.bcast(_history(trained, time.perf_counter() - started))
    core, reason = trained.core, trained.stop_reason
    if reason != "tolerance":
        warnings.warn(
            f"Training stopped short of the tolerance ({reason}) with {core.size} vectors and a "
            f"relative bound of {history.relative_bounds[-1]:.2g}. {_ADVICE[reason]}",
            AccuracyWarning,
            stacklevel=2,
        )
    basis = Basis(fingerprint, trained.basis)
    return Model(trained.table, core, trained.bound, history, trained.witnesses, basis)


def _trainer(problem: Truth) -> Callable[[Job], Trained]:
    module, function = _TRAINERS[problem._kind]
    return getattr(import_module(f"rbfenicsx.offline.{module}"), function)


def training_points(problem: Truth, training: Any, seed: int) -> np.ndarray:
    if isinstance(training, Real):
        count = checks.whole_number("training", training, 1)
        return problem.parameters._draw(count, stream(seed, TRAINING_STREAM))
    points, _ = problem.parameters._points(training)
    if not len(points):
        raise InputError("`training` is empty. Give a number of points, or a batch of them.")
    return points


def _output_tolerance(problem: Truth, atol: Any, rtol: Any) -> Tolerance | None:
    if atol is None and rtol is None:
        return None
    if not problem.output_names:
        raise InputError("An output tolerance needs a problem with `outputs`.")
    return Tolerance(
        checks.tolerance("output_atol", atol or 0), checks.tolerance("output_rtol", rtol or 0)
    )


def _dual_names(problem: Truth, dual: Any) -> Sequence[str] | None:
    if dual is None:
        return None
    if isinstance(dual, bool | np.bool_):
        return problem.output_names if dual else ()
    names = dual if isinstance(dual, list | tuple | set) else [dual]
    return sorted(checks.one_of("dual", name, problem.output_names) for name in names)


def _history(trained: Trained, seconds: float) -> History:
    bounds, norms = np.array(list(trained.steps.values())).T
    with np.errstate(all="ignore"):
        relative = np.fmin(np.where(bounds > 0, bounds / norms, 0), np.inf)
    sizes, points = np.array(list(trained.steps)), trained.points
    return History(
        trained.stop_reason, sizes, bounds, relative, points, trained.singular_values, seconds
    )
