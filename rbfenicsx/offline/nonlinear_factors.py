"""Empirical interpolation of one factor φ(μ, x, u) at the quadrature points, growing in steps."""

from mpi4py import MPI

import numpy as np
from scipy.linalg import solve_triangular

from rbfenicsx.forms.nonlinear_integrand import Integrand, leaves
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
    """Points are numbered through all ranks of `comm`, on which every method is collective.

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
        self._start, self._total = comm.exscan(points.count) or 0, comm.allreduce(points.count)
        self._rng = np.random.default_rng(0)
        self.functions = np.ones((1, points.count), SCALAR)
        self._magic, self._checks = [self._total // 2], np.zeros(0, int)
        self._counts: list[int] = []

    def _at(self, rows: np.ndarray, numbers: np.ndarray | list[int]) -> np.ndarray:
        """The entries of distributed rows at some points."""
        mine, local = self._local(numbers)
        found = np.zeros((len(rows), len(numbers)), rows.dtype)
        found[:, mine] = rows[:, local]
        return total(self._comm, found)

    def _local(self, numbers: np.ndarray | list[int]) -> tuple[np.ndarray, np.ndarray]:
        local = np.asarray(numbers, int) - self._start
        mine = (local >= 0) & (local < self._points.count)
        return mine, local[mine]

    def _peaks(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The largest magnitude in each row, and its point."""
        sizes, mine = abs(rows), np.full((2, len(rows)), -1.0)
        if self._points.count:
            places = sizes.argmax(axis=1)
            mine[:] = np.fmin(sizes[np.arange(len(rows)), places], np.inf), self._start + places
        every = np.empty((self._comm.size, *mine.shape))
        self._comm.Allgather([mine, MPI.DOUBLE], every)
        peaks, places = every[every[:, 0].argmax(axis=0), :, np.arange(len(rows))].T
        return peaks, places.astype(int)

    def _snapshots(self, parameters: np.ndarray, fields: np.ndarray) -> np.ndarray:
        """φ for each parameter and column of local vectors, scaled to a largest magnitude of 1."""
        states = [(self._points.matrices[n] @ fields).T for n in self._states]
        rows = np.empty((len(parameters), self._points.count), SCALAR)
        for i, point in enumerate(parameters[:, self._parameters]):
            columns = [*point, *self._data, *(s[i].real for s in states)]
            columns += [s[i].imag for s in states if COMPLEX]
            table = np.array([np.broadcast_to(column, rows.shape[1]) for column in columns])
            rows[i] = self._formula.function(table.T)[:, 0]
        peaks = self._peaks(rows)[0]
        # A rough reduced solution may leave the domain of φ.
        good = np.isfinite(peaks) & (peaks > 0)
        return rows[good] / peaks[good, None]

    def extend(
        self, parameters: np.ndarray, fields: np.ndarray, rtol: float, pod: bool, most: int
    ) -> bool:
        """Add functions until φ is met at these solutions, and say whether any was needed.

        Each is what is left of the worst snapshot (EIM) or, with `pod`, of the next POD mode of
        what was left of them all (DEIM).
        """
        rest, before = self._snapshots(parameters, fields), len(self._magic)
        matrix = self._at(self.functions, self._magic).T
        rest -= (
            solve_triangular(matrix, self._at(rest, self._magic).T, lower=True).T @ self.functions
        )
        count, new = len(rest), []
        if pod:
            gram = total(self._comm, rest.conj() @ rest.T)
            rest = np.vstack([rest, self._comm.bcast(np.linalg.eigh(gram)[1].T[::-1]) @ rest])
        while True:
            peaks, places = self._peaks(rest)
            if peaks[:count].max(initial=0) <= max(rtol, _FLOOR) or len(self._magic) >= most:
                break
            row = int(peaks[:count].argmax())
            if len(new) < len(rest) - count and peaks[count + len(new)] > 1e-3 * peaks[row]:
                row = count + len(new)
            values = self._at(rest, [places[row]])
            new.append(rest[row] / values[row])
            self._magic.append(int(places[row]))
            rest -= values * new[-1]
        if new:
            self.functions = np.vstack([self.functions, *new])
        if new or not len(self._checks):
            # Where the interpolant is worst now, and a few places that no snapshot points to.
            worst = dict.fromkeys(places[np.argsort(-peaks[:count], kind="stable")].tolist())
            anywhere = self._rng.integers(self._total, size=_CHECKS)
            self._checks = np.setdiff1d([*list(worst)[:_CHECKS], *anywhere], self._magic)
        return len(self._magic) > before

    def reduced(self, trial: np.ndarray, size: int) -> Factor:
        """The online part, for these local vectors, of which the last `size` are the basis."""
        self._counts = self._counts[:size]
        self._counts += [len(self._magic)] * (size + 1 - len(self._counts))
        numbers = [*self._magic, *self._checks]
        mine, local = self._local(numbers)
        states = np.zeros((len(self._states), len(numbers), trial.shape[1]), SCALAR)
        for values, n in zip(states, self._states, strict=True):
            values[mine] = self._points.matrices[n][local] @ trial
        return Factor(
            self._formula,
            self._parameters,
            self._at(self._data, numbers),
            total(self._comm, states),
            self._at(self.functions, numbers).T.copy(),
            np.array(self._counts),
        )
