"""A model against the truth on a test set: errors, bounds, effectivities and speed-ups."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from rbfenicsx import checks
from rbfenicsx.display import Report, subplots
from rbfenicsx.errors import InputError
from rbfenicsx.online.model import Model
from rbfenicsx.parallel import Comm, Groups, collectively, one_thread_a_rank
from rbfenicsx.truth.base import Truth

_TIMED_POINTS = 512


@dataclass(frozen=True, eq=False, repr=False)
class ErrorAnalysis(Report):
    """Arrays have a row for each size and a column for each test point. Print it, or `plot` it.

    Attributes:
        sizes: The sizes of the basis.
        errors, bounds: The field's true error, in the problem's norm, and its bound.
        output_errors, output_bounds: The same for each output.
        certified: Where the bounds claim to be rigorous.
        speedups: The time of a truth solve over that of a point with its bounds, in a batch.
    """

    sizes: np.ndarray
    errors: np.ndarray
    bounds: np.ndarray
    output_errors: dict[str, np.ndarray]
    output_bounds: dict[str, np.ndarray]
    certified: np.ndarray
    speedups: np.ndarray

    __repr__ = Report.__str__

    @property
    def effectivities(self) -> np.ndarray:
        """The field's bound over its error."""
        return _ratio(self.bounds, self.errors)

    @property
    def violations(self) -> int:
        """How many certified bounds lie below the true error. Anything but 0 is a bug."""
        return sum(int(np.sum((e > b) & self.certified)) for _, e, b in self._quantities())

    def _quantities(self) -> list[tuple[str, np.ndarray, np.ndarray]]:
        outputs = [(name, e, self.output_bounds[name]) for name, e in self.output_errors.items()]
        return [("field", self.errors, self.bounds), *outputs]

    def _heading(self) -> list[str]:
        count = self.errors.shape[1]
        return [f"Largest errors and bounds, and mean effectivities, on {count} test points"]

    def _rows(self) -> list[list[str]]:
        columns = [["size", *map(str, self.sizes)]]
        for name, errors, bounds in self._quantities():
            columns.append([f"{name} error", *(f"{x:.2e}" for x in errors.max(axis=1))])
            columns.append(["bound", *(f"{x:.2e}" for x in bounds.max(axis=1))])
            columns.append(["effectivity", *(f"{x:.3g}" for x in _mean_ratio(bounds, errors))])
        columns.append(["speed-up", *(f"{x:,.0f}" for x in self.speedups)])
        return [list(row) for row in zip(*columns, strict=True)]

    def _notes(self) -> list[str]:
        sure, every = int(self.certified.sum()), self.certified.size
        notes = [f"Certified: {sure} of {every}."]
        if sure:
            notes[0] += f" Their bounds below the true error: {self.violations}."
        if sure < every:
            low = np.any([e > b for _, e, b in self._quantities()], axis=0) & ~self.certified
            notes.append(f"Of the uncertified, {low.sum()} have an estimate below the true error.")
        return notes

    def plot(self) -> Any:
        """A Matplotlib figure of errors and bounds, effectivities and speed-ups against size."""
        figure, (convergence, sharpness, speed) = subplots(3, 12, 3.8)
        for i, (name, errors, bounds) in enumerate(self._quantities()):
            style = {"color": f"C{i}", "markersize": 4}
            convergence.plot(self.sizes, errors.max(axis=1), "o-", label=f"{name} error", **style)
            convergence.plot(self.sizes, bounds.max(axis=1), "--", label=f"{name} bound", **style)
            sharpness.plot(self.sizes, _mean_ratio(bounds, errors), "o-", label=name, **style)
        sharpness.axhline(1, color="0.3", linewidth=1)
        speed.plot(self.sizes, self.speedups, "o-", color="0.2", markersize=4)
        titles = ("largest error and bound", "mean effectivity, bound / error", "speed-up")
        for axis, title in zip((convergence, sharpness, speed), titles, strict=True):
            axis.set(title=title, xlabel="basis size", yscale="log")
            axis.xaxis.get_major_locator().set_params(integer=True)
            axis.grid(alpha=0.3)
        for axis in (convergence, sharpness):
            for text in axis.legend(frameon=False, fontsize="small").get_texts():
                text.set_parse_math(False)
        return figure


def _ratio(bounds: np.ndarray, errors: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return bounds / errors


def _mean_ratio(bounds: np.ndarray, errors: np.ndarray) -> np.ndarray:
    return np.ma.masked_invalid(_ratio(bounds, errors)).mean(axis=1).filled(np.nan)


def error_analysis(
    problem: Truth,
    model: Model,
    test: Any = 100,
    *,
    sizes: Sequence[int] | None = None,
    seed: int = 0,
    comm: Comm | None = None,
) -> ErrorAnalysis:
    """Compare a model with the problem it was trained on. Collective on `comm`.

    Args:
        problem, model: The truth, and the model that `rb.reduce` made of it.
        test: A number of random points, which training has not seen, or a batch.
        sizes: The basis sizes to try. By default up to eight, evenly spaced.
        seed: For the random points.
        comm: As for `rb.reduce`; the groups share the truth solves.
    """
    if not isinstance(problem, Truth) or not isinstance(model, Model):
        raise InputError("The call is error_analysis(problem, model), with a Problem and a Model.")
    groups = Groups(comm, problem._comm)
    if isinstance(test, Real):
        test = problem.parameters.sample(checks.whole_number("test", test, 1), seed=seed)
    points, _ = problem._points(test, extrapolate=False)
    with collectively(groups.comm):
        if sizes is None:
            sizes = np.unique(np.ceil(np.linspace(0, model.size, 9)[1:])).tolist()
        sizes = [checks.whole_number("sizes", size, 0, model.size) for size in sizes]
        if not sizes or not len(points):
            raise InputError("`test` and `sizes` must not be empty.")
    with one_thread_a_rank(groups.comm):
        found = groups.map(lambda point: problem._compare(model, point, sizes), list(points))
        errors, outputs, seconds = (np.array(column) for column in zip(*found, strict=True))
        online = groups.comm.bcast([_seconds_a_point(model, points, size) for size in sizes])
    results = [model.evaluate(points, size=size) for size in sizes]

    def worst(values: Any) -> np.ndarray:
        """A result with more axes, such as time, counts by its largest entry."""
        return np.reshape(values, (len(sizes), len(points), -1)).max(axis=2)

    names = model.output_names
    return ErrorAnalysis(
        np.array(sizes),
        worst(errors.swapaxes(0, 1)),
        worst([result.error_bound for result in results]),
        {
            n: worst([abs(r.outputs[n] - outputs[:, i]) for r in results])
            for i, n in enumerate(names)
        },
        {n: worst([r.output_bounds[n] for r in results]) for n in names},
        ~worst([~result.certified for result in results]),
        np.median(seconds) / np.array(online),
    )


def _seconds_a_point(model: Model, points: np.ndarray, size: int) -> float:
    batch, times = np.resize(points, (_TIMED_POINTS, points.shape[1])), []
    for _ in range(3):
        started = time.perf_counter()
        model.evaluate(batch, size=size)
        times.append(time.perf_counter() - started)
    return min(times) / len(batch)
