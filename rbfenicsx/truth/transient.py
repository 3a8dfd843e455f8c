"""A linear time-dependent problem, stated in UFL and stepped on the mesh."""

import time
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from rbfenicsx import checks
from rbfenicsx.errors import InputError, SolveError
from rbfenicsx.online.model import Model
from rbfenicsx.online.transient_steps import Scheme
from rbfenicsx.truth.base import Truth
from rbfenicsx.truth.coercivity import HermitianPencil
from rbfenicsx.truth.matrices import EPS, SCALAR, MatrixSum, total
from rbfenicsx.truth.operator import SparseInverse
from rbfenicsx.truth.transient_system import Evolution

_WEIGHTS = {"implicit-euler": 1.0, "crank-nicolson": 0.5}


class TimeProblem(Truth):
    """Find u with m(du/dt, v; μ) + a(u, v; μ) = L(v; t, μ). Every call is collective.

    The forms are split and assembled here, once, for all times. Outputs and bounds have a last
    axis of `len(times)`. The arguments that are not listed are those of `Problem`.

    Args:
        m, a: Bilinear forms on the same space. They may hold parameters, but not the time.
        L: The linear form, or 0. Like the outputs, it may hold an `rb.Time`.
        times: The increasing times, the start included. The steps need not be equal.
        initial: The state at the start: a number, a Function, a function of x or a UFL
            expression, which may hold parameters. For several fields, a list of those. It is
            interpolated, and `bcs` do not alter it. The default is zero.
        scheme: "implicit-euler", or "crank-nicolson", which averages the load over a step's ends.
        bcs: Dirichlet conditions, whose value may be a parameter or the time. A tuple
            (value, dofs) or (value, dofs, V.sub(i)) takes any UFL expression in the time, x and
            the parameters.

    Attributes:
        parameters: The parameters in the forms, conditions and initial state.
        output_names: The names of the outputs.
        times: The times, as an array.
    """

    _kind = "transient"

    def __init__(
        self,
        m: Any,
        a: Any,
        L: Any,
        *,
        times: Any,
        initial: Any = None,
        scheme: str = "implicit-euler",
        bcs: Sequence[Any] = (),
        outputs: Mapping[str, Any] | None = None,
        inner_product: Any = None,
        geometry: Any = None,
        petsc_options: Mapping[str, Any] | None = None,
        entity_maps: Sequence[Any] | None = None,
    ) -> None:
        if not isinstance(petsc_options, Mapping | None):
            raise InputError('`petsc_options` must be a dict, such as {"ksp_type": "cg"}.')
        self.times = _checked_times(times)
        weight = _WEIGHTS[checks.one_of("scheme", scheme, tuple(_WEIGHTS))]
        self._scheme = Scheme(_steps(self.times), weight)
        self._evolution = evolution = Evolution(
            (m, a, L),
            self.times,
            self._scheme,
            initial,
            bcs,
            outputs,
            inner_product,
            geometry,
            entity_maps,
        )
        names = tuple(evolution.functionals)
        super().__init__(evolution.table, names, evolution.comm, evolution.steady.rows)
        self._system = evolution.system(weight, 1 / self._scheme.steps[0])
        self._inverse = SparseInverse(self._system, petsc_options)
        self._explicit = MatrixSum(evolution.whole_terms)
        self._geometry = evolution.geometry
        self._exact_solver = not (petsc_options or self._system.settings.iterative)

    def __repr__(self) -> str:
        return (
            f"TimeProblem({self._system.size} unknowns, {len(self._scheme.steps)} steps, "
            f"parameters {list(self.parameters.names)}, outputs {list(self.output_names)})"
        )

    def solve(self, mu: Any, *, extrapolate: bool = False) -> list[Any]:
        """The truth solution at one point: for each time, what `Problem.solve` gives."""
        point, theta = self._one_point(mu, extrapolate)
        return self._fields(theta, self._trajectory(point, theta))

    def reconstruct(
        self, model: Model, mu: Any, *, size: int | None = None, extrapolate: bool = False
    ) -> list[Any]:
        """The reduced solution at one point and each time, from a model of this problem."""
        point, theta = self._one_point(mu, extrapolate)
        return self._fields(theta, self._reduced_solutions(model, point[None], size)[0])

    @property
    def _fingerprint(self) -> bytes:
        return self._evolution.fingerprint

    @property
    def _result_shape(self) -> tuple[int, ...]:
        return self.times.shape

    def _group(self, theta: np.ndarray, name: str) -> np.ndarray:
        return theta[self._table.slices[name]]

    def _step_weights(self, theta: np.ndarray, weight: float, step: float) -> np.ndarray:
        """The coefficients of weight A + M / step."""
        a, m = self._group(theta, "stiffness"), self._group(theta, "mass")
        return np.concatenate([weight * a, m / step])

    def _march(self, point: np.ndarray, theta: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """For each step, the new w and the right side that it solves."""
        evolution, scheme, data = self._evolution, self._scheme, self._group(theta, "data")
        free, lifts, g = (
            evolution.layout.free,
            evolution.lift.vectors,
            evolution.lift.schedule(data),
        )
        loads, u = scheme.mean(evolution.load.schedule(data)), g[0] @ lifts
        for run in scheme.runs:
            step = scheme.steps[run.start]
            implicit = self._step_weights(theta, scheme.weight, step)
            self._explicit.set_weights(implicit)
            lifted = self._explicit.apply(lifts)
            self._explicit.set_weights(self._step_weights(theta, scheme.weight - 1, step))
            with self._naming(point):
                self._inverse.factor(implicit)
                for k in range(run.start, run.stop):
                    right = loads[k] @ evolution.load.vectors - g[k + 1] @ lifted
                    right = (right + self._explicit.apply(u[None])[0])[free]
                    w = self._inverse.solve(right[None])[0]
                    u = g[k + 1] @ lifts
                    u[free] += w
                    yield w, right

    def _trajectory(self, point: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """The w at each time, which is zero at the first."""
        return np.array([np.zeros(self._rows, SCALAR), *(w for w, _ in self._march(point, theta))])

    def _solver_residuals(self, point: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """The dual norm of what the solver leaves of each step's equation."""
        found, system = [], self._system
        for step, (w, right) in zip(self._scheme.steps, self._march(point, theta), strict=True):
            images = [term.apply(w[None])[0] for term in system.terms]
            found.append(right - self._step_weights(theta, self._scheme.weight, step) @ images)
        return system.product.dual_norms(np.array(found))

    def _fields(self, theta: np.ndarray, w: np.ndarray) -> list[Any]:
        lift, layout = self._evolution.lift, self._evolution.layout
        u = lift.schedule(self._group(theta, "data")) @ lift.vectors
        u[:, layout.free] += w
        return [layout.functions(row) for row in u]

    def _outputs_of(self, theta: np.ndarray, w: np.ndarray, names: Sequence[str]) -> np.ndarray:
        evolution, data = self._evolution, self._group(theta, "data")
        local, g = np.zeros((len(names), len(w)), SCALAR), evolution.lift.schedule(data)
        for row, name in zip(local, names, strict=True):
            l = evolution.functionals[name]
            values = w @ l.vectors[:, evolution.layout.free].T
            values += g @ (evolution.lift.vectors @ l.vectors.T)
            row[:] = np.vecdot(l.schedule(data), values)
        return total(self._comm, local)

    def _outputs(self, points: np.ndarray, names: Sequence[str], watch: bool) -> np.ndarray:
        values = np.empty((len(points), len(names), len(self.times)), SCALAR)
        watch = watch and self._may_be_ill_posed
        for point, theta, row in zip(points, self._table(points), values, strict=True):
            row[:] = self._outputs_of(theta, self._trajectory(point, theta), names)
            last = self._step_weights(theta, self._scheme.weight, self._scheme.steps[-1])
            if watch and (
                self._inverse.negative_pivots() or not self._pencil.has_positive_diagonal(last)
            ):
                raise SolveError._ill_posed(self.parameters._describe(point))
        return values

    def _fields_and_outputs(self, point: np.ndarray) -> tuple[Any, np.ndarray]:
        theta = self._table(point[None])[0]
        w = self._trajectory(point, theta)
        return self._fields(theta, w), self._outputs_of(theta, w, self.output_names)

    @cached_property
    def _pencil(self) -> HermitianPencil:
        return HermitianPencil(self._system)

    @cached_property
    def _may_be_ill_posed(self) -> bool:
        """Whether a tail of a law may leave the region where a step is well posed."""
        return not self._system.table.bounded("operator") and self._pencil.coercive_at_median

    def _compare(
        self, model: Model, point: np.ndarray, sizes: Sequence[int]
    ) -> tuple[np.ndarray, np.ndarray, float]:
        started, theta = time.perf_counter(), self._table(point[None])[0]
        truth = self._trajectory(point, theta)
        outputs = self._outputs_of(theta, truth, self.output_names)
        seconds = time.perf_counter() - started
        reduced = (self._reduced_solutions(model, point[None], size)[0] for size in sizes)
        return np.array([self._system.product.norms(w - truth) for w in reduced]), outputs, seconds


def _checked_times(times: Any) -> np.ndarray:
    advice = "Give at least two, the start included, such as np.linspace(0, 1, 51)."
    try:
        array = np.asarray(times).astype(float, casting="same_kind")
    except (TypeError, ValueError) as error:
        raise InputError(f"`times` must be real numbers. {advice}") from error
    if array.ndim != 1 or len(array) < 2 or not np.isfinite(array).all():
        raise InputError(f"`times` must be a list of finite numbers. {advice}")
    if np.diff(array).min() <= 0:
        raise InputError("`times` must increase strictly. Sort them, and remove repeats.")
    array.flags.writeable = False
    return array


def _steps(times: np.ndarray) -> np.ndarray:
    """The step lengths. Those that differ only by the rounding of the times are made equal."""
    steps, start = np.diff(times), 0
    for k in range(1, len(times)):
        slack = min(4 * EPS * max(abs(times[start]), abs(times[k])), 1e-10 * steps[start])
        if k == len(steps) or abs(steps[k] - steps[start]) > slack:
            steps[start:k], start = (times[k] - times[start]) / (k - start), k
    return steps
