"""The problem at each of the points: its matrices, its outputs and its solutions."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from rbfenicsx.errors import SolveError
from rbfenicsx.forms.parameter import Parameter
from rbfenicsx.parameters.table import CoefficientTable
from rbfenicsx.truth.affine import VectorSum
from rbfenicsx.truth.definite import has_positive_diagonal
from rbfenicsx.truth.direct import UNIT
from rbfenicsx.truth.discretise import nearly_hermitian
from rbfenicsx.truth.matrices import SCALAR, total
from rbfenicsx.truth.problem import Problem
from rbfenicsx.truth.reassembly import refill, with_entries


class Tabulated(NamedTuple):
    """A vector at each point: the rows of `theta @ vectors`, or with None those of `vectors`."""

    theta: Any
    vectors: Any

    def at(self, index: int) -> np.ndarray:
        return self.vectors[index] if self.theta is None else self.theta[index] @ self.vectors


class Collocation:
    """An affine problem at a batch of points. All is collective.

    Attributes:
        pattern: A matrix on the free unknowns whose stored entries are those of `entries`.
        entries: Those of the operator.
        hermitian: Whether the operator is so at every point.
        lift: The boundary values, extended to all unknowns.
        lift_load: What they add to the load.
    """

    def __init__(self, problem: Problem, points: np.ndarray) -> None:
        problem._table.refuse_folds(points)
        self.problem, self.points = problem, points
        self._theta = problem._table(points)
        self.lift = self._group("lift", problem._frame.lift.vectors)
        self._tabulate()

    def _group(self, name: str, vectors: np.ndarray) -> Tabulated:
        return Tabulated(self._theta[:, self.problem._table.slices[name]], vectors)

    def _tabulate(self) -> None:
        system = self.problem._system
        inverse: Any = self.problem._inverse
        self._inverse, self.pattern, self.hermitian = inverse, inverse._matrix, system.hermitian
        self.entries = self._group("operator", self.pattern._values.T)
        self.lift_load = Tabulated(self._theta[:, :0], np.zeros((0, system.rows), SCALAR))
        if len(self.lift.vectors):
            self.lift_load = tabulate(self.problem, self.points, system.lift_load)

    def _factor(self, index: int) -> None:
        self.problem._factor(self._theta[index])

    def output(self, name: str) -> tuple[Tabulated, np.ndarray]:
        """An output's functional on the free unknowns, and its values on the lift."""
        system = self.problem._system
        offset = self._theta[:, system.table.slices[f"offset:{name}"]]
        functional = self._group(f"output:{name}", system.functionals[name].vectors)
        return functional, offset @ system.offsets[name].vectors[:, 0]

    @contextmanager
    def at(self, index: int) -> Iterator[Any]:
        """The inverse of the operator at one point."""
        point = self.points[index]
        with self.problem._naming(point):
            self._factor(index)
        if self._inverse.negative_pivots() or not has_positive_diagonal(self._inverse._matrix):
            raise SolveError._ill_posed(self.problem.parameters._describe(point))
        with self.problem._naming(point):
            yield self._inverse

    def samples(self, loads: np.ndarray) -> np.ndarray:
        """A sample for each load, with boundary values of zero."""
        found = np.empty((*loads.shape, len(self.points)), SCALAR)
        # Filling one column at a time would miss the cache at every entry.
        for start in range(0, len(self.points), 32):
            solutions = []
            for index in range(start, min(start + 32, len(self.points))):
                with self.at(index) as inverse:
                    solutions.append(inverse.solve(loads, check=index == start))
            found[..., start : start + 32] = np.moveaxis(np.array(solutions), 0, -1)
        return found

    def solutions(self, load: Tabulated) -> np.ndarray:
        """The sample for a load that may vary, with the boundary values, less the lift."""
        found = []
        for index in range(len(self.points)):
            with self.at(index) as inverse:
                found.append(inverse.solve((load.at(index) + self.lift_load.at(index))[None])[0])
        return np.array(found).T


class AssembledCollocation(Collocation):
    """A problem that is not affine. Its forms are assembled once at each point."""

    def _tabulate(self) -> None:
        direct: Any = self.problem._direct
        self._direct, self.pattern = direct, direct._typical
        count, free = len(self.points), direct.frame.layout.free
        entries = np.empty((count, len(direct._inside)), SCALAR)
        loads = np.zeros((count if len(self.lift.vectors) else 0, direct.frame.rows), SCALAR)
        for index, point in enumerate(self.points):
            self.problem._refuse_fold(point)
            whole = direct.finite(direct.assemble["a"], point)
            entries[index] = whole[direct._inside]
            if len(loads):
                refill(direct._whole, whole)
                direct._whole.set_weights(UNIT)
                loads[index] = -direct._whole.apply(self.lift.at(index)[None])[0, free]
        self.entries = Tabulated(None, entries)
        self.lift_load = Tabulated(None if len(loads) else self._theta[:, :0], loads)
        # A generic combination is Hermitian only if each matrix is.
        mixed = with_entries(self.pattern, (2 + np.cos(np.arange(count))) @ entries)
        self.hermitian = nearly_hermitian(mixed)
        self._inverse = direct._inverse_for(self.hermitian)

    def _factor(self, index: int) -> None:
        refill(self._inverse._matrix, self.entries.at(index))
        self._inverse.factor(UNIT)

    def output(self, name: str) -> tuple[Tabulated, np.ndarray]:
        direct, key, count = self._direct, f"output:{name}", len(self.points)
        varies = any(isinstance(each, Parameter) for each in direct.forms[key].constants())
        points = self.points if varies else self.points[:1]
        whole = np.array([direct.finite(direct.assemble[key], point) for point in points])
        on_lift = total(direct.frame.comm, whole @ self.lift.vectors.T)
        theta = None if varies else np.ones((count, 1))
        offsets = (on_lift * self.lift.theta).sum(axis=1)
        return Tabulated(theta, whole[:, direct.frame.layout.free]), offsets


def collocation(problem: Problem, points: np.ndarray) -> Collocation:
    return (AssembledCollocation if problem._direct else Collocation)(problem, points)


def tabulate(problem: Problem, points: np.ndarray, load: VectorSum) -> Tabulated:
    """An affine vector at the points."""
    table = CoefficientTable.of(problem.parameters, {"load": load.coefficients})
    return Tabulated(table(points), load.vectors)
