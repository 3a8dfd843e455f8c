"""Smolyak's sparse grids."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import fft

from rbfenicsx import checks
from rbfenicsx.errors import InputError
from rbfenicsx.parameters.laws import Law
from rbfenicsx.parameters.orthogonal import log_law, recurrence
from rbfenicsx.parameters.space import ParameterSpace

Rule = tuple[np.ndarray, np.ndarray]

_MOST_LEVEL = 60
_MOST_NUMBERS = 2**27


def sparse_grid(parameters: Any, level: int) -> tuple[np.ndarray, np.ndarray]:
    """The points and weights of a sparse grid for the parameters' laws.

    A uniform law takes the nested Clenshaw-Curtis rules of 1, 3, 5, 9, ... points, and any other
    its Gauss rules of 1, 2, 3, ... points. The grid integrates polynomials of total degree
    2 level + 1 exactly; for a lognormal law, polynomials in its logarithm.

    Args:
        parameters: `problem.parameters` or `model.parameters`.
        level: 0 gives a single point.

    Returns:
        The points, a batch of shape (M, size) that also serves as a training set, and M weights.
        The weights sum to one, and some may be negative.
    """
    if not isinstance(parameters, ParameterSpace):
        raise InputError(
            "`parameters` must be problem.parameters or model.parameters, "
            f"not {type(parameters).__name__}."
        )
    points, weights, member = smolyak(parameters, level)
    return points[member], weights[1, member]


def clenshaw_curtis(level: int) -> Rule:
    """The rule of 1 or 2^level + 1 points for the uniform law on [-1, 1]."""
    if level == 0:
        return np.zeros(1), np.ones(1)
    n = 2**level
    integrals = np.zeros(n + 1)
    integrals[::2] = 1 / (1 - np.arange(0.0, n + 1, 2) ** 2)
    weights = fft.dct(integrals, type=1) / n
    weights[[0, -1]] /= 2
    # As a sine, the nodes are symmetric, and equal to the last bit on every level.
    return np.sin(np.pi * (np.arange(n + 1) / n - 0.5)), weights


@dataclass(frozen=True)
class _Axis:
    """The distinct nodes of one law's rules, with a column for each level.

    Attributes:
        surplus: The node's weight on that level, minus its weight on the level below.
        member: Whether the node belongs to that level's rule.
    """

    nodes: np.ndarray
    surplus: np.ndarray
    member: np.ndarray

    @classmethod
    def of(cls, law: Law, level: int) -> "_Axis":
        if law.frozen is None:
            centre, scale = (law.low + law.high) / 2, (law.high - law.low) / 2
            rules = [clenshaw_curtis(k) for k in range(level + 1)]
        else:
            logarithm = log_law(law)
            family = recurrence(logarithm[1] if logarithm else law, level + 1)
            centre, scale = family.centre, family.scale
            standard = replace(family, centre=0.0, scale=1.0)
            rules = [standard.gauss_rule(k + 1) for k in range(level + 1)]
        every = np.concatenate([nodes for nodes, _ in rules])
        order = np.argsort(every, kind="stable")
        new = np.diff(every[order], prepend=-np.inf) > (0 if law.frozen is None else 1e-12)
        rows = (np.cumsum(new) - 1)[np.argsort(order)]
        columns = np.repeat(np.arange(level + 1), [len(nodes) for nodes, _ in rules])
        weights = np.zeros((new.sum(), level + 1))
        member = np.zeros(weights.shape, dtype=bool)
        np.add.at(weights, (rows, columns), np.concatenate([w for _, w in rules]))
        member[rows, columns] = True
        nodes = centre + scale * every[order][new]
        if law.frozen is not None and logarithm:
            nodes = logarithm[0] + np.exp(nodes)
        return cls(nodes.clip(law.low, law.high), np.diff(weights, axis=1, prepend=0), member)

    @property
    def births(self) -> np.ndarray:
        """The first level of each node."""
        return self.member.argmax(axis=1)


def smolyak(space: ParameterSpace, level: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The grids of a level and of the level below, on one set of points.

    A point's weight is the sum, over all levels (l_1, ..., l_d) with l_1 + ... + l_d ≤ level, of
    the product of its coordinates' surpluses. Read each node's surpluses as the coefficients of a
    polynomial: the weight is then the sum of the low coefficients of a product of polynomials.
    So each point is made once, and there are no tensor grids to merge.

    Returns:
        The points; two rows of weights, the lower level first; and which points are this level's.
    """
    level = checks.whole_number("level", level, 0, _MOST_LEVEL)
    if any(law.frozen is None for law in space._laws):
        _check_count(2.0**level, space, level)
    axes = {law: _Axis.of(law, level) for law in dict.fromkeys(space._laws)}
    counts = np.ones(1)
    for law in space._laws:
        counts = np.convolve(counts, np.bincount(axes[law].births))[: level + 1]
    _check_count(counts.sum(), space, level)

    surplus, member = np.eye(1, level + 1), np.eye(1, level + 1, dtype=bool)
    spent, steps = np.zeros(1, dtype=int), []
    for law in space._laws:
        axis = axes[law]
        births = axis.births
        by_birth = np.argsort(births, kind="stable")
        # Each partial point goes on with every node that its remaining levels can pay for.
        children = np.searchsorted(births[by_birth], level - spent, side="right")
        parent = np.repeat(np.arange(len(spent)), children)
        node = by_birth[np.arange(len(parent)) - (np.cumsum(children) - children)[parent]]
        surplus = _truncated_product(surplus[parent], axis.surplus[node])
        member = _truncated_product(member[parent], axis.member[node])
        spent = spent[parent] + births[node]
        steps.append((parent, axis.nodes[node]))

    # Where the rules are not nested, the weights of the lowest tensor grids cancel.
    reach = max(space.size, 1)
    inside = np.array([member[:, max(k - reach, 0) : k].any(axis=1) for k in (level, level + 1)])
    inside[1] |= space.size == 0
    weights = np.array([surplus[:, :-1].sum(axis=1), surplus.sum(axis=1)])
    rows = kept = np.flatnonzero(inside.any(axis=0))
    points = np.empty((len(rows), space.size))
    for column, (parent, values) in reversed(list(enumerate(steps))):
        points[:, column], rows = values[rows], parent[rows]
    return points, weights[:, kept], inside[1, kept]


def _truncated_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Row by row, the product of two polynomials, cut at their common degree."""
    product = left * right[:, :1]
    for k in range(1, left.shape[1]):
        product[:, k:] += left[:, :-k] * right[:, k : k + 1]
    return product


def _check_count(count: float, space: ParameterSpace, level: int) -> None:
    if count * (space.size + 4 * level) > _MOST_NUMBERS:
        raise InputError(
            f"A sparse grid of level {level} in {space.size} dimensions has {count:.2g} points or "
            "more, too many to hold. Lower the level, or use Monte Carlo sampling."
        )
