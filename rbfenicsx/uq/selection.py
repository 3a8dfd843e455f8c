"""The choice of level sizes and sample counts that meets a tolerance at the least cost.

Variances here are in units of the variance that the mean may have, so the tolerance reads
Σ v_l / M_l ≤ 1. The term v_l / M_l is the weight of level l.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

# Differences between models are heavy-tailed: a few samples miss the tail, and so understate the
# error just when it is large. A level that carries the whole error therefore takes TRUSTED
# samples, and one that carries a part takes that part of them, down to FEWEST.
FEWEST, TRUSTED = 16, 1000

_MOST_LEVELS = 10


def trusted_counts(variances: np.ndarray) -> np.ndarray:
    """The least M with M ≥ TRUSTED × weight, where the weight is v / M."""
    return np.maximum(FEWEST, np.sqrt(TRUSTED * variances))


def optimal_counts(variances: np.ndarray, costs: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """Minimise Σ c_l M_l subject to Σ v_l / M_l ≤ 1 and M_l ≥ floor_l.

    Off its floor, M_l is proportional to sqrt(v_l / c_l), and its weight to sqrt(v_l c_l).
    """
    rate = np.sqrt(variances / costs)
    factor, free = np.inf, np.zeros(len(rate), dtype=bool)
    if np.sum(variances / floors) <= 1:
        return floors.astype(float)
    # Levels leave their floors in this order, and each that does lowers the common factor.
    for level in np.argsort(-rate / floors):
        if rate[level] <= floors[level] / factor:
            break
        free[level] = True
        left = 1 - np.sum(variances[~free] / floors[~free])
        if left > 0:
            factor = np.sum(np.sqrt(variances * costs)[free]) / left
    return np.maximum(floors, factor * rate)


@dataclass(frozen=True)
class Graph:
    """Every level that could be formed, as an edge from a finer node to a coarser one.

    Node 0 is the truth, then come the basis sizes, largest first, and the last node is the zero
    output. A choice of levels is a path from the first node to the last.

    Attributes:
        variances: Entry (i, j) is the variance of output i minus output j.
        costs: Entry (i, j) is the cost of one sample of that difference.
    """

    variances: np.ndarray
    costs: np.ndarray

    def along(self, path: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """The variance and the cost of each level of a path."""
        edges = (np.array(path[:-1]), np.array(path[1:]))
        return self.variances[edges], self.costs[edges]

    def _prices(self) -> np.ndarray:
        """Prices of variance in units of cost, spanning all that could be optimal."""
        product = np.sqrt(self.variances * self.costs)
        scale = min(length for length, _ in shortest_paths([product] * len(product))) ** 2
        return (scale or 1.0) * 2.0 ** np.arange(-12, 13, 2)

    def cheapest(self, depth: int | None = None) -> tuple[int, ...]:
        """The path that meets the tolerance at the least cost, with `depth` sizes if given.

        With a price on variance the levels decouple, and the best path is a shortest one. That
        of each price is then costed exactly.
        """
        floors = trusted_counts(self.variances)
        paths = set()
        for price in self._prices():
            counts = np.maximum(floors, np.sqrt(price * self.variances / self.costs))
            lengths = self.costs * counts + price * self.variances / counts
            found = list(shortest_paths([lengths] * ((depth or _MOST_LEVELS) + 1)))
            paths.add((found[-1] if depth else min(found))[1])

        def total_cost(path: tuple[int, ...]) -> float:
            variances, costs = self.along(path)
            return float(costs @ optimal_counts(variances, costs, trusted_counts(variances)))

        return min(sorted(paths), key=total_cost)

    def best_for(self, counts: Sequence[int], tolerance: bool) -> tuple[int, ...]:
        """The path for given counts.

        It is the cheapest that meets the tolerance, or else comes closest. With no tolerance it
        has the least product of variance and cost.
        """
        balance = (self.costs[0, 1] * counts[0]) / (self.variances.max() / counts[-1] or 1.0)
        paths = set()
        for price in balance * 4.0 ** np.arange(-8, 9):
            lengths = [self.costs * n + price * self.variances / n for n in counts]
            paths.add(list(shortest_paths(lengths))[-1][1])

        def merit(path: tuple[int, ...]) -> tuple[float, float]:
            variances, costs = self.along(path)
            variance, cost = float(np.sum(variances / counts)), float(costs @ counts)
            return (max(variance, 1) if tolerance else variance * cost), cost

        return min(sorted(paths), key=merit)


def shortest_paths(lengths: Sequence[np.ndarray]) -> Iterator[tuple[float, tuple[int, ...]]]:
    """The shortest paths of 2, 3, ... edges from the first node to the last, with their lengths.

    Edges lead to higher nodes only, and the k-th edge of a path is measured by `lengths[k]`.
    """
    nodes = len(lengths[0])
    backward = np.where(np.tri(nodes, dtype=bool), np.inf, 0)
    reach = lengths[0][0] + backward[0]
    paths: list[tuple[int, ...]] = [(0, node) for node in range(nodes)]
    for step in lengths[1 : nodes - 1]:
        through = reach[:, None] + step + backward
        reach = through.min(axis=0)
        paths = [(*paths[via], node) for node, via in enumerate(through.argmin(axis=0).tolist())]
        yield float(reach[-1]), paths[-1]
