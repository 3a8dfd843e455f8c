"""The points on which a stability bound is trained."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rbfenicsx.journal import key_of
from rbfenicsx.parallel import Groups
from rbfenicsx.parameters.space import TRAINING_STREAM, stream
from rbfenicsx.truth.problem import Problem

_MOST_POINTS, _FEWEST_POINTS, _MOST_CORNERS = 10_000, 4000, 64


@dataclass(frozen=True)
class Survey:
    """Parameters with distinct operators: the training set's, then corners and random ones.

    Attributes:
        theta: The operator's coefficients at each point.
        required: Which points are training points. The others may be ill-posed.
        whole_range: Whether the user left the training set to us, and so meant the whole range.
    """

    problem: Problem
    groups: Groups
    progress: bool | None
    points: np.ndarray
    theta: np.ndarray
    required: np.ndarray
    whole_range: bool

    def remember(self, compute: Callable[[], Any], *inputs: Any) -> Any:
        """Take a result from the checkpoint if it is there. Collective on the group."""
        journal = self.groups.journal
        if not journal.active:
            return compute()
        return journal.remember(key_of(self.problem._system.signature, *inputs), compute)

    def describe(self, index: int) -> str:
        return self.problem.parameters._describe(self.points[index])


def survey_of(
    problem: Problem, training: np.ndarray, drawn: bool, groups: Groups, progress: bool | None
) -> Survey:
    parameters, table = problem.parameters, problem._system.table
    rng = stream(0, TRAINING_STREAM, 2)
    if len(training) > _MOST_POINTS:
        training = training[rng.choice(len(training), _MOST_POINTS, replace=False)]
    # Users try the ends of a range first, and random points never reach them.
    if 2**parameters.size <= _MOST_CORNERS:
        corners = np.array(list(itertools.product((0.0, 1.0), repeat=parameters.size)))
    else:
        corners = rng.integers(2, size=(_MOST_CORNERS, parameters.size)).astype(float)
    inset = np.array([0 if law.bounded else 1e-4 for law in parameters._laws])
    extra = parameters._draw(max(_FEWEST_POINTS - len(training), 0), rng)
    points = np.vstack([training, parameters._from_unit(abs(corners - inset)), extra])
    theta = table.coefficients(points)[:, table.slices["operator"]]
    keep = np.sort(np.unique(theta, axis=0, return_index=True)[1])
    keep = keep[np.isfinite(theta[keep]).all(axis=1)]
    whole_range = drawn and table.bounded("operator")
    return Survey(
        problem, groups, progress, points[keep], theta[keep], keep < len(training), whole_range
    )
