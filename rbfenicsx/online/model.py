"""The reduced model: outputs and bounds in microseconds, with no mesh."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rbfenicsx import checks
from rbfenicsx._version import __version__
from rbfenicsx.display import Report
from rbfenicsx.errors import SolveError
from rbfenicsx.online.core import Core
from rbfenicsx.online.evaluation import Evaluation
from rbfenicsx.online.history import History
from rbfenicsx.online.modelfile import MODEL_FILE, decode, encode
from rbfenicsx.online.stability import StabilityBound
from rbfenicsx.parameters.space import ParameterSpace
from rbfenicsx.parameters.table import CoefficientTable

# Points a pass: enough to hide Python, few enough for the work arrays to stay in cache.
_CHUNK = 4096
_INFINITY = np.float64(np.inf)


@dataclass(frozen=True)
class Basis:
    """This rank's entries of the basis vectors, and the fingerprint of the problem they fit."""

    fingerprint: bytes
    vectors: np.ndarray


def _keep_freed_memory() -> None:
    """Stop glibc from returning each batch's arrays to the system, only to fault them in again.

    It keeps freed memory up to twice the size of the largest block freed so far.
    """
    np.empty(2**21)


def _chunks(points: np.ndarray, size: int = _CHUNK) -> Iterator[np.ndarray]:
    return (points[start : start + size] for start in range(0, max(len(points), 1), size))


class Stability:
    """The bounds of the stability constant that a model's certificates rest on.

    Attributes:
        method: "min-theta", "scm", "inf-sup", "given" or "none".
        kind: The constant that is bounded, "coercivity" or "inf-sup".
    """

    def __init__(self, bound: StabilityBound, table: CoefficientTable) -> None:
        self._bound, self._table = bound, table
        self.method, self.kind = bound._tag, bound.kind

    def __repr__(self) -> str:
        return f"Stability(method={self.method!r}, kind={self.kind!r})"

    def lower(self, mu: Any, *, extrapolate: bool = False) -> Any:
        """A lower bound, at a point or a batch. Where it is not positive, nothing is certified."""
        return self._at(self._bound.lower, mu, extrapolate)

    def upper(self, mu: Any, *, extrapolate: bool = False) -> Any:
        """An upper bound, at a point or a batch. Infinite for the methods "given" and "none"."""
        return self._at(self._bound.upper, mu, extrapolate)

    def _at(self, bound: Callable[[np.ndarray], np.ndarray], mu: Any, extrapolate: bool) -> Any:
        points, single = self._table.parameters._points(mu, extrapolate)
        group = self._table.slices[self._bound.group]
        values = np.concatenate([bound(self._table(part)[:, group]) for part in _chunks(points)])
        return values[0] if single else values


class Model(Report):
    """A reduced model, from `rb.reduce` or `rb.load`. It never changes; no call is collective."""

    def __init__(
        self,
        table: CoefficientTable,
        core: Core,
        bound: StabilityBound,
        history: History,
        witnesses: np.ndarray,
        basis: Basis | None = None,
    ) -> None:
        self._table, self._core, self._bound, self._history = table, core, bound, history
        # Rayleigh quotients that show when a sample from an unbounded law has lost coercivity.
        self._witnesses = witnesses
        self._basis = basis
        _keep_freed_memory()
        self._names = core.output_names
        self._truncations: dict[int | None, Core] = {None: core, core.size: core}

    @property
    def size(self) -> int:
        """The number of basis vectors."""
        return self._core.size

    @property
    def parameters(self) -> ParameterSpace:
        return self._table.parameters

    @property
    def output_names(self) -> tuple[str, ...]:
        return self._names

    @property
    def stability(self) -> Stability:
        return Stability(self._bound, self._table)

    @property
    def history(self) -> History:
        return self._history

    @property
    def interpolation(self) -> dict[str, Any]:
        """What was interpolated, by form. Empty for an affine problem."""
        return dict(self._core.interpolation)

    def __repr__(self) -> str:
        terms = {name: each.terms for name, each in self.interpolation.items()}
        interpolated = f"interpolated {terms}, " if terms else ""
        return (
            f"Model(size {self.size}, parameters {list(self.parameters.names)}, outputs "
            f"{list(self._names)}, stability {self._bound._tag!r}, "
            f"{interpolated}stopped on {self._history.stop_reason!r})"
        )

    def _heading(self) -> list[str]:
        history, method = self._history, self._bound._tag
        rigorous = self._bound.rigorous and self._core.rigorous
        return [
            f"Reduced model with {self.size} basis vectors",
            f"outputs: {', '.join(self._names) or 'none'}",
            f"bounds: certified by {method}" if rigorous else "bounds: estimates, not certified",
            *(
                f"interpolated {name}: {each.terms} terms"
                for name, each in self.interpolation.items()
            ),
            f"training: {history.seconds:.3g} s, stopped on {history.stop_reason} at a relative "
            f"bound of {history.relative_bounds[-1]:.2g}",
        ]

    def _rows(self) -> list[list[str]]:
        return self.parameters._rows()

    def evaluate(
        self, mu: Any, *, size: int | None = None, bounds: bool = True, extrapolate: bool = False
    ) -> Evaluation:
        """The outputs and the error bounds at a point or a batch.

        Args:
            mu: A mapping from name to value, or an array with one point a row.
            size: Use only this many basis vectors, and the same fraction of each dual basis.
            bounds: If false, skip the bounds. They then come back infinite and uncertified.
            extrapolate: Allow values outside the laws' ranges. Certified bounds hold there too.
        """
        points, single = self._table.parameters._points(mu, extrapolate)
        core, names = self._sized(size), self._names
        with np.errstate(all="ignore"):
            if single:
                columns = self._columns(core, self._table(points)[0], bounds)
            else:
                parts = [self._columns(core, self._table(part), bounds) for part in _chunks(points)]
                columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
        values, limits = columns[: len(names)], columns[len(names) :]
        if not bounds:
            shape = core.result_shape if single else (len(points), *core.result_shape)
            limits = [np.broadcast_to(np.inf, shape)[()]] * (len(names) + 1)
        certified = limits[-1] < (np.inf if self._bound.rigorous and core.rigorous else 0)
        return Evaluation(
            dict(zip(names, values, strict=True)),
            dict(zip(names, limits, strict=False)),
            limits[-1],
            certified if certified.ndim else bool(certified),
        )

    def _columns(self, core: Core, theta: np.ndarray, bounds: bool) -> list[Any]:
        """The outputs and then, if asked for, their bounds and the field's."""
        at = self._table.slices
        if not bounds:
            return core.evaluate(theta, at, self._names, None)[0]
        group = theta[..., at[self._bound.group]]
        divisor = (self._bound.divisor if theta.ndim == 2 else self._bound.divisor_at)(group)
        if self._table.guards:
            divisor = divisor * ~self._table.folded(theta)
        values, limits, error_bound = core.evaluate(theta, at, self._names, divisor)
        # A singular reduced system, or 0/0 with no stability, bounds nothing.
        if not error_bound.ndim:
            return values + [x if x == x else _INFINITY for x in (*limits, error_bound)]
        return values + list(np.fmin([*limits, error_bound], np.inf))

    def gradient(
        self, mu: Any, *, size: int | None = None, extrapolate: bool = False
    ) -> dict[str, dict[str, np.ndarray]]:
        """The derivatives of the model's outputs, as {output: {parameter: array}}.

        Each array has the parameter's shape, after the batch's axis if `mu` is a batch.
        """
        points, single = self.parameters._points(mu, extrapolate)
        core, parts = self._sized(size), []
        for part in _chunks(points, 256):
            try:
                by_theta = core.derivatives(self._table(part), self._table.slices)
            except np.linalg.LinAlgError as error:
                raise SolveError(
                    "The reduced system is singular at one of the points. Use a larger `size`."
                ) from error
            jacobian = self._table.coefficients.jacobian(part)
            parts.append([np.einsum("m...k,mkp->m...p", each, jacobian) for each in by_theta])
        gradients = [np.concatenate(column) for column in zip(*parts, strict=True)]
        return {
            name: self.parameters._by_name(gradient[0] if single else gradient)
            for name, gradient in zip(self._names, gradients, strict=True)
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to one file, atomically. One rank may call this, or all."""
        MODEL_FILE.write(path, self._content())

    def _content(self) -> dict[str, Any]:
        return {
            "written_by": __version__,
            "parameters": self.parameters._to_json(),
            "coefficients": self._table.to_json(),
            "core": encode(self._core),
            "stability": encode(self._bound),
            "history": encode(self._history),
            "witnesses": self._witnesses,
        }

    def _sized(self, size: int | None) -> Core:
        if size is not None:
            size = checks.whole_number("size", size, 0, self.size)
        if (core := self._truncations.get(size)) is None and size is not None:
            # A sweep over all sizes would otherwise keep a copy of the model for each.
            if len(self._truncations) > 16:
                self._truncations = {None: self._core, self.size: self._core}
            core = self._truncations[size] = self._core.truncated(size)
        return core or self._core

    def _coordinates(self, points: np.ndarray, size: int | None) -> np.ndarray:
        u = self._sized(size).coordinates(self._table(points), self._table.slices)
        self._refuse_nan(points, u)
        return u

    def _sample(
        self, points: np.ndarray, names: Sequence[str], size: int | None = None
    ) -> np.ndarray:
        """The named outputs at unchecked points, one row a point. A bad point raises."""
        core, at, parts = self._sized(size), self._table.slices, []
        for part in _chunks(points):
            self._table.refuse_folds(part)
            theta = self._table(part)
            if len(self._witnesses):
                lost = (self._witnesses @ theta[:, at["operator"]].T).min(axis=0) <= 0
                if lost.any():
                    raise SolveError._ill_posed(self.parameters._describe(part[lost.argmax()]))
            parts.append(np.stack(core.evaluate(theta, at, names, None)[0], axis=1))
        values = np.concatenate(parts)
        self._refuse_nan(points, values)
        return values

    def _refuse_nan(self, points: np.ndarray, values: np.ndarray) -> None:
        if not np.isfinite(values).all():
            point = self.parameters._describe(points[np.argwhere(~np.isfinite(values))[0, 0]])
            raise SolveError(
                f"The reduced system has no solution at {point}. If the problem is well posed "
                "there, use a larger basis."
            )


def load(path: str | os.PathLike[str]) -> Model:
    """Open a file that `Model.save` wrote. This needs no FEniCSx, PETSc or MPI.

    Raises:
        ModelFileError: If the file is missing, damaged, or of a newer format.
    """
    with MODEL_FILE.read(path) as content:
        return model_from(content)


def model_from(content: dict[str, Any]) -> Model:
    parameters = ParameterSpace._from_json(content["parameters"])
    table = CoefficientTable.from_json(content["coefficients"], parameters)
    core, bound, history = (decode(content[key]) for key in ("core", "stability", "history"))
    kinds = zip((core, bound, history), (Core, StabilityBound, History), strict=True)
    if not all(isinstance(part, kind) for part, kind in kinds):
        raise ValueError("a part is of the wrong kind")
    model = Model(table, core, bound, history, content["witnesses"])
    # One evaluation shows whether the parts fit each other.
    with np.errstate(all="ignore"):
        theta = table.coefficients(parameters._median[None])
        model._columns(core, theta, bounds=True)
        bound.upper(theta[:, table.slices[bound.group]])
        str(model)
        model._witnesses @ theta[0, table.slices["operator"]]
    return model
