"""The online stage: the random solution for a new forcing."""

from collections.abc import Callable, Mapping
from functools import cache, cached_property
from typing import Any

import numpy as np

from rbfenicsx.display import Report
from rbfenicsx.parameters.expressions import ONE
from rbfenicsx.parameters.space import stream
from rbfenicsx.spectral.expansion import Accuracy, Expansion, OnDemand
from rbfenicsx.spectral.hsfem.collocation import Collocation, Tabulated, collocation, tabulate
from rbfenicsx.spectral.hsfem.coupled import Coupled
from rbfenicsx.spectral.hsfem.loads import Loads
from rbfenicsx.spectral.hsfem.patches import Place
from rbfenicsx.spectral.hsfem.points import STREAM, PointBasis
from rbfenicsx.spectral.outputs import embedded
from rbfenicsx.truth.affine import VectorSum
from rbfenicsx.truth.assembly import Assembler
from rbfenicsx.truth.matrices import total

_METHOD = "HSFEM"
# The random points at which an output is compared with the truth.
_SPOT_CHECKS = 32


def _outputs(
    problem: Any, functionals: Mapping[str, tuple[Tabulated, np.ndarray]], sample: np.ndarray
) -> dict[str, np.ndarray]:
    """The outputs of lift + sample at the points. Collective."""
    found = {}
    for name, ((theta, vectors), offsets) in functionals.items():
        left, right = (vectors, sample) if theta is None else (theta, vectors @ sample)
        found[name] = total(problem._comm, np.einsum("mi,im->m", left, right)) + offsets
    return found


class Space(Report):
    """What `hsfem` returns.

    Attributes:
        size: The number of unknowns of the coupled system.
        local_size: The mean number of functions of the parameters that an unknown of the mesh
            has, apart from the constant.
        patch_sizes: That number for each patch, by its place along the axes; 0 off the mesh.
        points, weights: The batch of parameters and its weights, as from `rb.uq.sparse_grid`.
        indefinite: Whether negative weights made the Galerkin system unstable, so that it uses
            their absolute values. Statistics use `weights` in either case.
        forcings: The number of random forcings from which the functions were made.
        error: The largest error for the ten test forcings, in the problem's norm and against the
            truth at `points`, over the norm of that solution less its mean.
        converged: Whether every patch met the tolerance.
        seconds: The time that `hsfem` took.
    """

    seconds: float

    def __init__(
        self,
        solver: Collocation,
        basis: PointBasis,
        assembler: Assembler,
        coupled: Coupled,
        sizes: Mapping[Place, int],
        forcings: int,
        error: float,
        converged: bool,
    ) -> None:
        self._problem, self._basis = solver.problem, basis
        self._loads = Loads(solver.problem, assembler)
        self._frame, self._coupled, self._trial = solver.problem._frame, coupled, coupled.space
        self._functionals = {name: solver.output(name) for name in solver.problem.output_names}
        self._lift, self._boundary = solver.lift, None
        if len(solver.lift.vectors):
            # Boundary values are no forcing in L², so their solution is kept whole.
            nothing = Tabulated(np.zeros((basis.size, 0)), np.zeros((0, self._frame.rows)))
            self._boundary = solver.solutions(nothing)
        self._means = [basis._mean(each) for each in self._trial.functions]
        deviations = map(basis._deviations, self._trial.functions)
        self._covariances = [(basis._signs * each) @ each.conj().T for each in deviations]

        self.size = self._frame.comm.allreduce(int(self._trial.starts[-1]))
        self.local_size = self.size / self._frame.size - 1
        dimension = assembler.layout.spaces[0].mesh.geometry.dim
        places = np.array(list(sizes))[:, :dimension]
        self.patch_sizes = np.zeros(places.max(axis=0) + 1, int)
        self.patch_sizes[tuple(places.T)] = list(sizes.values())
        self.points, self.weights = basis.points.copy(), basis.weights.copy()
        self.indefinite = bool(basis.weights.min() < 0 < coupled.weights.min())
        self.forcings, self.error, self.converged = forcings, error, converged

    def _heading(self) -> list[str]:
        state = "" if self.converged else ", short of the tolerance"
        return [
            f"HSFEM space of {self.size:,} unknowns, for {len(self.points):,} points",
            f"{self.local_size:.1f} functions an unknown, at most {self.patch_sizes.max()} a "
            f"patch, from {self.forcings} forcings",
            f"error {self.error:.1e} of the variation for white noise{state}",
        ]

    def _notes(self) -> list[str]:
        note = "The sparse grid's weights are indefinite here, so the system uses their moduli."
        return [note] * self.indefinite

    def __repr__(self) -> str:
        return str(self)

    def solve(self, L: Any) -> Expansion:
        """The random solution with `L` in place of the problem's load. Collective.

        Args:
            L: A linear form, or 0. It may be affine in the problem's parameters. Its Functions and
                Constants are read now, so a loop can change them and pass the same form.
        """
        load = self._loads(L)
        vectors = self._coupled.solve(load.vectors)
        if self._boundary is None and load.coefficients == (ONE,):
            rows = OnDemand(
                self._problem.output_names,
                lambda name: self._trial.output(self._functionals[name][0], vectors[0]),
            )
            return LocalExpansion(self, vectors[0], rows, self._accuracy(load, rows))
        # The problem is linear at each point, so a random factor of a load is one of its solution.
        sample = np.zeros((self._frame.rows, self._basis.size), vectors.dtype)
        factors = tabulate(self._problem, self._basis.points, load).theta
        for vector, theta in zip(vectors, factors.T, strict=True):
            sample += theta * self._trial.sample(vector)
        if self._boundary is not None:
            sample += self._boundary
        outputs = _outputs(self._problem, self._functionals, sample)
        modes = embedded(self._frame, sample.T) + self._lift.theta @ self._lift.vectors
        return Expansion(
            self._frame.layout,
            modes,
            None,
            self._basis,
            outputs,
            method=_METHOD,
            accuracy=self._accuracy(load, outputs),
            rank=round(self.local_size) + 1,
            solves=len(vectors),
        )

    @cached_property
    def _spots(self) -> Collocation:
        parameters = self._problem.parameters
        points = parameters._draw(_SPOT_CHECKS, stream(0, *STREAM, 2), "lhs")
        return collocation(self._problem, points)

    def _accuracy(
        self, load: VectorSum, outputs: Mapping[str, np.ndarray]
    ) -> Callable[[str], Accuracy]:
        """Compare an output's fit with the truth at new points, when its statistics are asked.

        That sees the error of the points as well as that of the local bases.
        """
        problem, basis = self._problem, self._basis

        @cache
        def truth() -> dict[str, np.ndarray]:
            spots = self._spots
            sample = spots.solutions(tabulate(problem, spots.points, load))
            return _outputs(problem, {name: spots.output(name) for name in outputs}, sample)

        def accuracy(name: str) -> Accuracy:
            row, chaos = outputs[name][None], basis.chaos
            fitted = basis.fit(row)
            errors = truth()[name] - chaos._evaluate(fitted, self._spots.points)[0]
            shift = abs(chaos._mean(fitted) - basis._mean(row))[0]
            missing = sum(
                abs(chaos._variance(part(fitted)) - basis._variance(part(row)))[0]
                for part in (np.real, np.imag)
            )
            return Accuracy(float(np.sqrt(np.mean(abs(errors) ** 2)) + shift), None, missing)

        return accuracy


class LocalExpansion(Expansion):
    """An expansion whose functions of the parameters differ from box to box."""

    def __init__(
        self,
        space: Space,
        vector: np.ndarray,
        outputs: Mapping[str, np.ndarray],
        accuracy: Callable[[str], Accuracy],
    ) -> None:
        self._space, self._vector, self._trial = space, vector, space._trial
        super().__init__(
            space._frame.layout,
            np.zeros((0, 0)),
            None,
            space._basis,
            outputs,
            method=_METHOD,
            accuracy=accuracy,
            rank=round(space.local_size) + 1,
            solves=1,
        )

    def _function(self, values: np.ndarray) -> Any:
        return self._layout.functions(embedded(self._space._frame, values[None])[0])

    def mean(self) -> Any:
        """The mean field, a new Function."""
        return self._function(self._trial.combine(self._vector, self._space._means))

    def std(self) -> Any:
        """The Function whose unknowns are the standard deviations of those of u."""
        variances = np.empty(self._space._frame.rows)
        for box, rows, c in self._trial.parts(self._vector):
            variances[rows] = np.vecdot(c, c @ self._space._covariances[box]).real
        return self._function(np.sqrt(np.maximum(variances, 0)))

    def field(self, mu: Any, *, extrapolate: bool = False) -> Any:
        """The field at one point, a new Function."""
        point, _ = self._space._problem._one_point(mu, extrapolate)
        by_box = self._space._basis.each_at(self._trial.functions, point)
        return self._function(self._trial.combine(self._vector, by_box))
