"""One form as affine terms: its separable part exactly, and the rest by interpolation.

The interpolant lies in the span of some snapshots of the factors. So its terms are combinations of
the form itself, assembled at those parameters, and no other form has to be compiled.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl

from rbfenicsx.errors import ParameterError
from rbfenicsx.forms.geometry.admissible import trial_points
from rbfenicsx.forms.nonaffine import divide
from rbfenicsx.offline.eim import Interpolation, Point, largest, values_at
from rbfenicsx.offline.factor_samples import FactorSamples
from rbfenicsx.offline.job import Job
from rbfenicsx.online.interpolated import Interpolant
from rbfenicsx.parallel import collectively, share
from rbfenicsx.parameters.expressions import Expr
from rbfenicsx.parameters.nodes import MAX_NODES, to_nodes
from rbfenicsx.parameters.space import TRAINING_STREAM, stream
from rbfenicsx.truth.discretise import assembled_terms, nearly_hermitian
from rbfenicsx.truth.matrices import EPS, SCALAR, MatrixSum, total
from rbfenicsx.truth.orthonormal import Shares
from rbfenicsx.truth.product import random_vector
from rbfenicsx.truth.reassembly import refill
from rbfenicsx.truth.system import Terms

_SNAPSHOTS_A_PARAMETER, _MOST_SNAPSHOTS, _HELD_OUT = 400, 1500, 200
# Unless the user says otherwise. A term of the operator costs far more than one of a vector.
_MOST_MATRICES, _MOST_VECTORS = 200, 400
_NEXT_POINTS, _RANDOM_POINTS = 8, 24
# How many held-out parameters the error of the assembled form is measured at, and the margin on it.
_TRIALS, _SAFETY = 8, 2.0


@dataclass(frozen=True)
class Approximation:
    """A form's terms, the estimate of their error, and the coefficients that the estimate needs."""

    terms: Terms
    interpolant: Interpolant
    values: list[Expr]


class FormInterpolation:
    """Grows the interpolation of the named form. Making one, and all methods, are collective.

    Attributes:
        exact: The terms of the separable part.
        needed: Whether there is anything else.
    """

    def __init__(self, name: str, job: Job) -> None:
        self.name, self._job, self._comm = name, job, job.groups.comm
        self._direct = direct = job.problem._direct
        division, assembler = divide(direct.forms[name], direct.parameters), direct.assembler
        how = {"a": assembler.matrix, "L": assembler.vector}.get(name, assembler.functional)
        with direct.at(direct.parameters._median):
            self.exact = assembled_terms(division.exact, how)
            self.needed, self._culprits = bool(division.rest), division.culprits
            if not self.needed:
                return
            self._assemble = direct.assemble[name]
            if division.exact.terms:
                rest = ufl.Form([m.integral(node) for m, node in division.rest.items()])
                self._assemble = direct.compiled(name, rest)
        self._samples = FactorSamples(division.rest, direct, self._comm)
        points, held_out = self._parameter_points()
        self._samples.balance(held_out[:32])
        self._points, snapshots = self._defined(points)
        self._held_out_points, self._held_out = self._defined(held_out)
        sizes = largest(self._comm, snapshots)
        # Where a factor all but vanishes, its shape does not matter.
        scales = np.maximum(sizes, 1e-3 * np.median(sizes[sizes > 0]) if sizes.any() else 1)
        self._greedy = Interpolation(snapshots, self._comm, scales)
        self._images: dict[bytes, np.ndarray] = {}
        self._random = self._random_points()
        self.most = self._most_terms()

    def _parameter_points(self) -> tuple[np.ndarray, np.ndarray]:
        """Where to train, and where to test. The user's own points also set the range."""
        plan, space = self._job.plan, self._direct.parameters
        rng = stream(0, TRAINING_STREAM, 5)
        count = min(_SNAPSHOTS_A_PARAMETER * max(self._samples.used.sum(), 1), _MOST_SNAPSHOTS)
        points = space._draw(_HELD_OUT + count, rng)
        # With many unbounded parameters a corner is far beyond any sample.
        if space._bounded or space.size <= 2:
            points = np.vstack([points, trial_points(space)])
        if not plan.drawn:
            low, high = plan.points.min(axis=0), plan.points.max(axis=0)
            outside = (points < low) | (points > high)
            points = np.where(outside, rng.uniform(low, high, points.shape), points)
            points = np.vstack([points, rng.permutation(plan.points)[:_MOST_SNAPSHOTS]])
        return points[_HELD_OUT:], points[:_HELD_OUT]

    def _defined(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points at which the factors are finite, and their snapshots."""
        snapshots = self._samples.snapshots(points)
        good = total(self._comm, 1 - np.isfinite(snapshots).all(axis=1)) == 0
        if good.mean() < 0.9:
            raise ParameterError(
                f"{self._culprits[0]} is not finite at "
                f"{self._direct.parameters._describe(points[good.argmin()])}. Keep the parameters "
                "where the form is defined."
            )
        return (points, snapshots) if good.all() else (points[good], snapshots[good])

    def _random_points(self) -> list[Point]:
        """Check points that owe nothing to the training set."""
        counts = np.array(self._comm.allgather(self._samples.rows))
        picks = np.random.default_rng(1).permutation(counts.sum())[:_RANDOM_POINTS]
        ranks = np.searchsorted(counts.cumsum(), picks, side="right")
        positions = picks - (counts.cumsum() - counts)[ranks]
        return list(zip(ranks.tolist(), positions.tolist(), strict=True))

    def _most_terms(self) -> int:
        """The cap on the terms, such that their coefficients fit in a model."""
        most = self._job.plan.max_terms or (_MOST_MATRICES if self.name == "a" else _MOST_VECTORS)
        nodes = len(to_nodes(self._samples.expressions(self._random))[0]) / _RANDOM_POINTS
        room = MAX_NODES / (2 * len(self._direct.forms)) / max(nodes, 1)
        return max(min(most, int(room / 1.25) - _RANDOM_POINTS), 1)

    def terms_for(self, tolerance: float, most: int | None = None) -> int:
        """The fewest terms that meet a relative tolerance on the snapshots, or all there can be."""
        most = min(most or self.most, self.most)
        self._greedy.grow(tolerance, most, self._job.plan.progress)
        errors = np.array(self._greedy.history[: most + 1])
        met = np.flatnonzero(errors <= max(tolerance, 1e-13))
        return int(met[0]) if len(met) else len(errors) - 1

    def approximation(self, size: int) -> Approximation:
        """The form with this many interpolation terms."""
        greedy, comm = self._greedy, self._comm
        ahead = size + max(_NEXT_POINTS, size // 4)
        greedy.grow(0, ahead)
        points = list(dict.fromkeys([*greedy.points[:ahead], *self._random]))
        lagrange, values = greedy.lagrange(size), values_at(comm, self._held_out, points)
        errors = largest(comm, self._held_out - values[:, :size] @ lagrange)
        interpolant = Interpolant(
            self.name,
            self._culprits,
            np.array(greedy.history[: size + 1]),
            values_at(comm, lagrange, points[size:]),
            *(0.0, 0.0, 0.0, np.zeros(0)),
        )
        interpolant = _with_floors(interpolant, values, errors)

        snapshots = self._assembled_at(self._points[greedy.chosen[:size]])
        images = greedy.lagrange_images(snapshots)
        worst = np.argsort(errors / np.maximum(interpolant.error(values), 1e-300))[-2:]
        trials = np.unique([*range(_TRIALS - 2), *worst])
        misfits = self._assembled_at(self._held_out_points[trials]) - values[trials, :size] @ images
        seen = errors[trials] + 8 * EPS * abs(values[trials]).max(axis=1, initial=0)
        gains = _SAFETY * (self._norms(misfits) / np.maximum(seen, 1e-150)[:, None]).max(axis=0)
        interpolant = replace(interpolant, gain=float(gains[0]), lift_gains=gains[1:])

        coefficients = self._samples.expressions(points)
        terms = self._matrices(snapshots, images) if self.name == "a" else images
        interpolated = zip(coefficients, terms, strict=False)
        return Approximation([*self.exact, *interpolated], comm.bcast(interpolant), coefficients)

    def _assembled_at(self, points: np.ndarray) -> np.ndarray:
        """The entries of the non-affine part. The groups share the work, and so its round-off."""
        shares, layout = self._job.shares, self._direct.assembler.layout
        width = self._assemble.numbers.local.nnz if self.name == "a" else layout.rows
        new = [point for point in points if point.tobytes() not in self._images]
        with collectively(self._comm):
            mine = new[share(len(new), shares.index, shares.count)]
            found = [self._direct.finite(self._assemble, point) for point in mine]
        block = np.array(found, SCALAR).reshape(len(mine), width)
        block = Shares(self._comm, width, shares._across).collect(block)
        self._images.update(zip((point.tobytes() for point in new), block, strict=True))
        rows = [self._images[point.tobytes()] for point in points]
        return np.array(rows, SCALAR).reshape(len(points), width)

    def _matrices(self, snapshots: np.ndarray, images: np.ndarray) -> list[Any]:
        matrices = [self._assemble.matrix(entries) for entries in images]
        if all(nearly_hermitian(self._assemble.matrix(entries)) for entries in snapshots):
            return [matrix.hermitian_part() for matrix in matrices]
        return matrices

    def _norms(self, misfits: np.ndarray) -> np.ndarray:
        """For each error of the form: its norm, and then its size on each lift."""
        frame, free = self._direct.frame, self._direct.assembler.layout.free
        product, lifts = frame.product, frame.lift.vectors
        if self.name != "a":
            on_lifts = total(frame.comm, abs(misfits) @ abs(lifts).T)
            return np.column_stack([product.dual_norms(misfits[:, free]), on_lifts])
        matrix, found = MatrixSum([self._assemble.numbers]), []
        for entries in misfits:
            refill(matrix, entries)
            matrix.set_weights(np.ones(1))
            whole, vector = np.zeros((1, len(free)), SCALAR), random_vector(product.matrix, 7)
            size = product.norms(vector)[0]
            # The power method, from alternate sides.
            for step in range(6):
                whole[:, free] = vector / max(size, 1e-150)
                vector = product.riesz(matrix.apply(whole, adjoint=bool(step % 2))[:, free])
                size = product.norms(vector)[0]
            on_lifts = (
                product.dual_norms(matrix.apply(lifts)[:, free]) if len(lifts) else np.zeros(0)
            )
            found.append([size, *on_lifts])
        matrix.petsc.destroy()
        return np.array(found)


def _with_floors(interpolant: Interpolant, values: np.ndarray, errors: np.ndarray) -> Interpolant:
    """Raise the estimate until it covers these errors."""
    sizes, missed = abs(values).max(axis=1, initial=0), errors - interpolant.error(values)
    relative = float(np.clip((missed / np.maximum(sizes, 1e-150)).max(), 8 * EPS, 1))
    absolute = float((missed - (1 + 1e-9) * relative * sizes).max(initial=0))
    return replace(interpolant, relative_floor=relative, absolute_floor=absolute)
