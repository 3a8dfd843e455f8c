"""Merged moments, sample sequences and the choice of levels, against direct computation."""

import itertools
from functools import reduce
from operator import add

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from rbfenicsx.parameters.laws import component_laws
from rbfenicsx.parameters.space import ParameterSpace, Spec
from rbfenicsx.uq.designs import Design
from rbfenicsx.uq.moments import Moments
from rbfenicsx.uq.pilot import candidate_sizes
from rbfenicsx.uq.selection import Graph, optimal_counts, trusted_counts

pytestmark = pytest.mark.serial

SEEDS = st.integers(0, 2**32)
CUBE = ParameterSpace([Spec("y", (3,), component_laws("y", (0, 1), (3,)))])


@given(SEEDS, st.sampled_from([0.0, 1e9]), st.sets(st.integers(1, 199), max_size=8))
def test_merged_moments_lose_nothing_to_a_large_mean(seed, offset, cuts):
    rng = np.random.default_rng(seed)
    x, y = offset + rng.exponential(size=(2, 200, 2))
    pieces = zip(np.split(x, sorted(cuts)), np.split(y, sorted(cuts)), strict=True)
    moments = reduce(add, (Moments.of(2, *piece) for piece in pieces))
    a, b = offset + rng.random((2, 2))
    mean, variance = moments.monomial(1, 1, a, b)
    product = (x - a) * (y - b)
    assert mean == pytest.approx(product.mean(axis=0), abs=1e-12)
    assert variance == pytest.approx(product.var(axis=0, ddof=1), rel=1e-12)


@pytest.mark.parametrize("method", ["random", "sobol", "lhs"])
@pytest.mark.parametrize(("count", "parts"), [(2, 3), (1001, 2), (1001, 7), (140_001, 3)])
def test_shares_hold_each_sample_once(method, count, parts):
    def drawn(stretches):
        design = Design(CUBE, 5, (0,), method, 1 if method == "random" else 2)
        batches = [batch for stretch in stretches for batch in design.batches(*stretch)]
        return np.concatenate([points for _, points in sorted(batches, key=lambda b: b[0])])

    whole = drawn([(0, count)])
    assert len(np.unique(whole, axis=0)) == len(whole) == count
    assert np.array_equal(whole, drawn([(0, count, part, parts) for part in range(parts)]))
    if method != "lhs":
        assert np.array_equal(whole, drawn([(0, count // 3), (count // 3, count)]))


@given(SEEDS)
def test_counts_are_optimal(seed):
    variances, costs, floors = 10 ** np.random.default_rng(seed).uniform(0, 3, (3, 4))

    def at(log_factor):
        return np.maximum(floors, np.exp(log_factor) * np.sqrt(variances / costs))

    expected = floors
    if np.sum(variances / floors) > 1:
        expected = at(optimize.brentq(lambda t: np.sum(variances / at(t)) - 1, -50, 50))
    assert optimal_counts(variances, costs, floors) == pytest.approx(expected, rel=1e-9)


@given(SEEDS, st.sampled_from([None, 1, 3]))
def test_the_chosen_path_is_as_cheap_as_any(seed, depth):
    rng = np.random.default_rng(seed)
    steps = 10 ** rng.uniform(3, 7) * np.cumprod(rng.uniform(0.01, 0.7, 8))[::-1]
    distance, seconds = np.append(0, np.cumsum(steps)), np.r_[1e4, np.arange(7, -1, -1.0) ** 3]
    graph = Graph(np.abs(distance[:, None] - distance), seconds[:, None] + seconds + 1)

    def cost(path):
        variances, costs = graph.along(path)
        return costs @ optimal_counts(variances, costs, trusted_counts(variances))

    depths = [depth] if depth else range(1, 8)
    every = [(0, *inner, 8) for n in depths for inner in itertools.combinations(range(1, 8), n)]
    assert graph.cheapest(depth) in every
    assert cost(graph.cheapest(depth)) <= 1.01 * min(map(cost, every))


@pytest.mark.parametrize("largest", [1, 10, 24, 25, 150])
def test_candidate_sizes_fall_from_the_largest_to_one(largest):
    sizes = candidate_sizes(largest)
    assert sizes == sorted(set(sizes), reverse=True) and (sizes[0], sizes[-1]) == (largest, 1)
