"""Truth solutions for training, shared among groups, and their way into a basis."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from rbfenicsx.journal import key_of
from rbfenicsx.offline.job import Job
from rbfenicsx.offline.projection import Projection, apply_terms
from rbfenicsx.parallel import collectively, share
from rbfenicsx.truth.matrices import SCALAR
from rbfenicsx.truth.problem import Problem


@dataclass(frozen=True)
class Side:
    """The primal problem or a dual one, with the group of coefficients that its load takes."""

    label: str
    projection: Projection
    group: str

    @property
    def adjoint(self) -> bool:
        return self.group != "load"


def snapshots(job: Job, points: np.ndarray, sides: Sequence[Side]) -> list[np.ndarray]:
    """For each side, its solutions at the points. One factorisation serves all. Collective."""
    problem, shares, journal = job.problem, job.shares, job.groups.journal
    system = problem._system

    def solve(point: np.ndarray) -> np.ndarray:
        theta, at = system.table(point[None])[0], system.table.slices
        loads = [theta[at[side.group]] @ side.projection.load.vectors for side in sides]
        with problem._naming(point):
            problem._factor(theta)
            pairs = zip(loads, sides, strict=True)
            return np.vstack(
                [problem._inverse.solve(load[None], side.adjoint) for load, side in pairs]
            )

    mine = points[share(len(points), shares.index, shares.count)]
    found = np.empty((len(sides), len(mine), system.rows), SCALAR)
    asked = journal.active and [system.signature, *(system.groups[side.group] for side in sides)]
    with collectively(shares.comm):
        for i, point in enumerate(mine):
            key = key_of(asked, [side.group for side in sides], point)
            found[:, i] = journal.vectors(key, partial(solve, point))
    return [shares.collect(block) for block in found]


def solver_error(problem: Problem, theta: np.ndarray, snapshot: np.ndarray, floor: float) -> float:
    """The truth solver's residual over the round-off floor, where it is not clearly below."""
    system, at = problem._system, problem._system.table.slices
    residual = theta[at["load"]] @ system.load.vectors
    residual = (residual - theta[at["operator"]] @ apply_terms(system.terms, snapshot[None]))[None]
    if not floor > 0 or system.product.dual_norm_ceilings(abs(residual))[0] <= 2 * floor:
        return 0.0
    return float(system.product.dual_norms(residual)[0] / floor)


def enrich_saddle_point(
    problem: Problem, projection: Projection, vector: np.ndarray, theta_a: np.ndarray, room: int
) -> int:
    """Add a vector's velocity, the supremizer of its new pressure, and that pressure. Collective.

    In this order every leading part of the basis has a velocity for each of its pressures, so a
    truncated model is stable too.
    """
    system, comm = problem._system, projection.basis.shares.comm
    pressure = projection.basis.remainder((vector * system.multipliers)[None])
    size, new = comm.bcast(system.product.norms(np.vstack([vector, pressure])))
    block, sizes = [vector * ~system.multipliers], [size]
    if new > 1e-13 * size:
        gradient = theta_a @ apply_terms(projection.terms, pressure / new)
        supremizer = projection.basis.shares.divide(system.product.riesz, gradient[None])
        block += [supremizer[0] * ~system.multipliers, pressure[0] / new]
        sizes += [system.product.norms(supremizer)[0], 1.0]
    return projection.extend(np.array(block[:room]), np.array(sizes[:room]))
