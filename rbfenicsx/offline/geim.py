"""The generalised empirical interpolation method: where to measure, and the field from readings.

Maday and Mula, "A generalized empirical interpolation method: application of reduced basis
techniques to data assimilation".
"""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from rbfenicsx import checks
from rbfenicsx.errors import AccuracyWarning, InputError
from rbfenicsx.forms.parameter import Parameter
from rbfenicsx.offline.eim import Interpolation
from rbfenicsx.offline.reduce import training_points
from rbfenicsx.parallel import Comm, Groups, collectively, one_thread_a_rank, share
from rbfenicsx.truth.assembly import Assembler
from rbfenicsx.truth.discretise import linear_form
from rbfenicsx.truth.layout import Layout
from rbfenicsx.truth.matrices import COMPLEX, SCALAR, total
from rbfenicsx.truth.orthonormal import shares_of
from rbfenicsx.truth.problem import Problem
from rbfenicsx.truth.product import InnerProduct

_ADVICE = {
    "full": "Raise `max_size` or `rtol`.",
    "stalled": "The sensors tell the solutions apart no better. Offer more, or raise `rtol`.",
}


class Observer:
    """Chosen sensors, and the fields that their readings stand for. From `rb.geim`.

    Attributes:
        sensors: The keys, or positions, of the chosen sensors, the most telling first.
        errors: The largest relative error on the training set, with 0, 1, ... sensors.
    """

    def __init__(
        self, layout: Layout, sensors: list[Any], functionals: np.ndarray, found: Interpolation
    ) -> None:
        self.sensors, self.errors = tuple(sensors), np.array(found.history)
        self._layout, self._functionals = layout, functionals
        self._basis = found.basis[:, found.basis.shape[1] - layout.rows :].copy()
        self._matrix = total(layout.comm, functionals @ self._basis.T)

    def __repr__(self) -> str:
        return f"Observer({len(self.sensors)} sensors, relative error {self.errors[-1]:.1e})"

    def measure(self, u: Any) -> np.ndarray:
        """What the chosen sensors read in a field like the problem's solutions. Collective."""
        fields, layout = u if isinstance(u, tuple | list) else (u,), self._layout
        spaces = tuple(f.function_space if isinstance(f, fem.Function) else None for f in fields)
        if spaces != layout.spaces:
            raise InputError("`u` must be a Function in the problem's space, as `solve` returns.")
        pairs = zip(fields, layout.parts, strict=True)
        vector = np.concatenate([f.x.array[: part.stop - part.start] for f, part in pairs])
        return total(layout.comm, self._functionals @ vector)

    def reconstruct(self, readings: Any, *, size: int | None = None) -> Any:
        """The field that gives these readings, one for each of the first sensors. Collective.

        Args:
            readings: In the order of `sensors`. There may be fewer.
            size: Fit only this many basis fields, by least squares, which damps noise.
        """
        with collectively(self._layout.comm):
            values = np.asarray(readings)
            numbers = values.ndim == 1 and values.dtype.kind in "iuf" + "c" * COMPLEX
            if not (numbers and len(values) <= len(self.sensors) and np.isfinite(values).all()):
                raise InputError(
                    f"`readings` must be at most {len(self.sensors)} finite numbers, in the order "
                    f"of `sensors`, not {readings!r:.80}."
                )
            count = len(values)
            size = count if size is None else checks.whole_number("size", size, 0, count)
        # Each sensor counts by the reading that its own basis field gives, whatever its unit.
        units = abs(self._matrix.diagonal()[:count])
        weights = np.linalg.lstsq(self._matrix[:count, :size] / units[:, None], values / units)[0]
        return self._layout.functions(weights @ self._basis[:size])


def geim(
    problem: Problem,
    sensors: Mapping[Any, ufl.Form] | Sequence[ufl.Form],
    *,
    rtol: float = 1e-4,
    max_size: int = 100,
    training: Any = 200,
    comm: Comm | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Observer:
    """Choose the sensors whose readings determine a problem's solutions. Collective on `comm`.

    It solves at every training point, and stops when each of those solutions is reconstructed to
    `rtol` in the natural norm of the space. Stopping short of that warns.

    Args:
        problem: A steady linear problem, affine or not.
        sensors: The candidates, as a list or by key: forms that are linear in the trial function,
            with no parameter. With a `geometry` they are read on the mesh, and so move with it.
        rtol: The tolerance.
        max_size: The most sensors to choose.
        training, comm, seed, progress: As for `rb.reduce`.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"`problem` must be an rb.Problem, not {type(problem).__name__}.")
    groups, frame = Groups(comm, problem._comm), problem._frame
    with collectively(groups.comm):
        rtol, max_size = (
            checks.tolerance("rtol", rtol),
            checks.whole_number("max_size", max_size, 1),
        )
        points = training_points(problem, training, seed)
        forms = _checked(sensors, frame.layout)
    if len(set(groups.comm.allgather((rtol, max_size, len(forms), points.tobytes())))) > 1:
        raise InputError("The ranks passed different arguments to `geim`. Pass the same on each.")
    assembler = Assembler(frame.layout, problem._entity_maps)
    functionals = np.array([assembler.functional(form) for form in forms.values()])
    product = InnerProduct(frame._natural_product(), frame.settings)
    norms = product.dual_norms(functionals.conj())
    product.solver.close()
    with one_thread_a_rank(groups.comm):
        fields = _solutions(problem, points, groups)
        readings = total(frame.comm, fields @ functionals.T) / np.where(norms > 0, norms, 1)
        # The first rank's vectors begin with the readings, which alone may be interpolated at.
        lead = len(forms) * (frame.comm.rank == 0)
        found = Interpolation(
            np.hstack([groups.comm.bcast(readings)[:, :lead], fields]),
            frame.comm,
            norms=lambda block: groups.comm.bcast(product.norms(block[:, lead:])),
            candidates=lead,
        )
        reason = found.grow(rtol, max_size, progress if groups.index == 0 else False)
    if reason != "tolerance":
        warnings.warn(
            f"GEIM stopped with {len(found)} sensors and a relative error of "
            f"{found.history[-1]:.2g}. {_ADVICE[reason]}",
            AccuracyWarning,
            stacklevel=2,
        )
    chosen, keys = [position for _, position in found.points], list(forms)
    return Observer(frame.layout, [keys[i] for i in chosen], functionals[chosen], found)


def _checked(sensors: Any, layout: Layout) -> dict[Any, ufl.Form]:
    if not isinstance(sensors, Mapping | list | tuple) or not sensors:
        raise InputError("`sensors` must be a list or a dict of forms, such as [u * ufl.dx].")
    forms = dict(sensors if isinstance(sensors, Mapping) else enumerate(sensors))
    for key, form in forms.items():
        form = forms[key] = linear_form(
            f"The sensor {key!r}", form, list(layout.spaces), [{1}, {0}]
        )
        if form.empty():
            raise InputError(f"The sensor {key!r} is zero. Leave it out.")
        if any(isinstance(each, Parameter) for each in form.constants()):
            raise InputError(
                f"The sensor {key!r} holds a parameter, which is unknown when it is read. Use a "
                "fem.Constant."
            )
    return forms


def _solutions(problem: Problem, points: np.ndarray, groups: Groups) -> np.ndarray:
    """The truth on all unknowns, one row a point, in every group."""
    frame = problem._frame
    problem._table.refuse_folds(points)
    with shares_of(groups, frame.layout.rows, problem._fingerprint) as shares:
        mine = points[share(len(points), shares.index, shares.count)]
        theta = problem._table(points)[share(len(points), shares.index, shares.count)]
        fields = (theta[:, frame.table.slices["lift"]] @ frame.lift.vectors).astype(SCALAR)
        with collectively(groups.comm):
            for field, point, row in zip(fields, mine, theta, strict=True):
                field[frame.layout.free] += problem._solution(point, row)
        return shares.collect(fields)
