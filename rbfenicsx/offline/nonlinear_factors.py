"""Empirical interpolation of one factor φ(μ, x, u) at the quadrature points, growing in steps."""

import numpy as np
from scipy.linalg import solve_triangular

from rbfenicsx.forms.nonlinear_integrand import Integrand, leaves
from rbfenicsx.offline.eim import Interpolation, Point, largest, values_at
from rbfenicsx.offline.nonlinear_points import Points
from rbfenicsx.online.nonlinear_terms import Factor, Formula
from rbfenicsx.parallel import Comm
from rbfenicsx.parameters.expressions import Expr
from rbfenicsx.parameters.space import ParameterSpace
from rbfenicsx.truth.matrices import COMPLEX, SCALAR, total

_CHECKS = 12
# Below this relative error, a remainder is round-off.
_FLOOR = 1e-13


class Interpolant:
    """The quadrature points are spread over `comm`, on which every method is collective.

    Attributes:
        functions: The h_m at this rank's points, one a row. The first is the constant.
    """

    def __init__(
        self, factor: Expr, integrand: Integrand, points: Points, space: ParameterSpace, comm: Comm
    ) -> None:
        self._points, self._comm = points, comm
        data, self._states = integrand.symbols_of(factor)
        used = leaves(factor)
        self._parameters = np.array([i for i, c in enumerate(space._columns) if c in used], int)
        own = [space._columns[i] for i in self._parameters]
        self._formula = Formula.of([factor], own + integrand.columns(data, self._states))
        self._data = points.data_of(data)
        self._sizes = np.array(comm.allgather(points.count))
        self._rng = np.random.default_rng(0)
        self.functions = np.ones((1, points.count), SCALAR)
        self._magic = self._anywhere(1)
        self._checks: list[Point] = []
        self._counts: list[int] = []

    def _anywhere(self, count: int) -> list[Point]:
        ranks = self._rng.choice(len(self._sizes), count, p=self._sizes / self._sizes.sum())
        return [(int(rank), int(self._rng.integers(self._sizes[rank]))) for rank in ranks]

    def _worst(self, errors: np.ndarray) -> list[Point]:
        """The peaks of the rows with the largest errors."""
        sizes, mine = abs(errors), []
        if sizes.size:
            peaks = zip(sizes.max(axis=1).tolist(), sizes.argmax(axis=1).tolist(), strict=True)
            mine = [(size, (self._comm.rank, place)) for size, place in peaks]
        found = sorted(
            (pair for pairs in self._comm.allgather(mine) for pair in pairs), reverse=True
        )
        return list(dict.fromkeys(point for _, point in found))[:_CHECKS]

    def _snapshots(self, parameters: np.ndarray, fields: np.ndarray) -> np.ndarray:
        """φ for each parameter and column of local vectors, scaled to a largest magnitude of 1."""
        states = [(self._points.matrices[n] @ fields).T for n in self._states]
        rows = np.empty((len(parameters), self._points.count), SCALAR)
        for i, point in enumerate(parameters[:, self._parameters]):
            columns = [*point, *self._data, *(s[i].real for s in states)]
            columns += [s[i].imag for s in states if COMPLEX]
            table = np.array([np.broadcast_to(column, rows.shape[1]) for column in columns])
            rows[i] = self._formula.function(table.T)[:, 0]
        # A rough reduced solution may leave the domain of φ.
        rows = rows[total(self._comm, np.sum(~np.isfinite(rows), axis=1)) == 0]
        peaks = largest(self._comm, rows)
        return rows[peaks > 0] / peaks[peaks > 0, None]

    def extend(
        self, parameters: np.ndarray, fields: np.ndarray, rtol: float, pod: bool, most: int
    ) -> bool:
        """Add functions until φ is met at these solutions, and say whether any was needed.

        They come from what the interpolant leaves of the snapshots: from the worst of those
        remainders (EIM) or, with `pod`, from their POD modes (DEIM).
        """
        comm, rest = self._comm, self._snapshots(parameters, fields)
        if not len(rest):
            return False
        matrix, values = (values_at(comm, b, self._magic).T for b in (self.functions, rest))
        rest -= solve_triangular(matrix, values, lower=True).T @ self.functions
        if pod:
            rest = comm.bcast(np.linalg.eigh(total(comm, rest.conj() @ rest.T))[1].T) @ rest
        added = Interpolation(rest, comm, scales=np.ones(len(rest)))
        added.grow(max(rtol, _FLOOR), most - len(self._magic))
        if len(added):
            self.functions = np.vstack([self.functions, added.basis])
            self._magic += added.points
        if len(added) or not self._checks:
            # Where the interpolant is worst now, and a few places that no snapshot points to.
            self._checks = sorted({*self._worst(rest), *self._anywhere(_CHECKS)} - {*self._magic})
        return len(added) > 0

    def reduced(self, trial: np.ndarray, size: int, inherited: int) -> Factor:
        """The online part, for these local vectors, of which the last `size` are the basis.

        A smaller basis keeps the functions it had in training. The first `inherited` sizes come
        from another model, and so get all.
        """
        self._counts[size:] = [len(self._magic)] * (size + 1 - min(size, len(self._counts)))
        self._counts[:inherited] = [len(self._magic)] * inherited
        comm, points = self._comm, self._magic + self._checks
        ranks, places = np.transpose(points)
        states = np.zeros((len(self._states), len(points), trial.shape[1]), SCALAR)
        for values, n in zip(states, self._states, strict=True):
            values[ranks == comm.rank] = (
                self._points.matrices[n][places[ranks == comm.rank]] @ trial
            )
        return Factor(
            self._formula,
            self._parameters,
            values_at(comm, self._data, points),
            total(comm, states),
            values_at(comm, self.functions, points).T.copy(),
            np.array(self._counts),
        )
