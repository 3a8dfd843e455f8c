"""Gauss rules and sparse grids, against closed forms and the combination formula."""

import itertools
import math

import numpy as np
import pytest
from scipy import special, stats

import rbfenicsx as rb
from rbfenicsx.parameters.laws import Law, component_laws
from rbfenicsx.parameters.orthogonal import recurrence
from rbfenicsx.parameters.space import ParameterSpace, Spec
from rbfenicsx.parameters.sparse_grid import clenshaw_curtis, smolyak

pytestmark = pytest.mark.serial


def space_of(*laws):
    return ParameterSpace(
        Spec(f"p{k}", (), component_laws(f"p{k}", law, ())) for k, law in enumerate(laws)
    )


@pytest.mark.parametrize(
    ("dimension", "level", "count"),
    [(2, 4, 65), (4, 4, 401), (8, 4, 3937), (16, 4, 51137), (3, 6, 1073), (5, 0, 1), (1, 10, 1025)],
)
def test_clenshaw_curtis_point_counts(dimension, level, count):
    space = space_of(*[(0.1, 0.7)] * dimension)
    points, weights = rb.uq.sparse_grid(space, level)
    assert points.shape == np.unique(points, axis=0).shape == (count, dimension)
    assert weights.sum() == pytest.approx(1, abs=1e-11)
    assert points.min() >= 0.1 and points.max() <= 0.7


@pytest.mark.parametrize("level", [0, 1, 2, 3])
def test_mixed_laws_are_exact_to_total_degree(level):
    laws = [stats.uniform(1, 2), stats.norm(1, 0.3), stats.beta(0.5, 2), stats.poisson(3)]
    points, weights = rb.uq.sparse_grid(space_of(*laws), level)
    top = 2 * level + 1
    moments = [[law.moment(k) for k in range(top + 1)] for law in laws[:3]]
    moments.append([stats.poisson(3).pmf(range(80)) @ np.arange(80.0) ** k for k in range(top + 1)])
    for powers in itertools.product(range(top + 1), repeat=4):
        if sum(powers) <= top:
            exact = math.prod(each[k] for each, k in zip(moments, powers, strict=True))
            assert weights @ np.prod(points**powers, axis=1) == pytest.approx(exact, rel=1e-8)


def test_weights_are_those_of_the_combination_formula():
    def rule(axis, level):
        if axis == 0:
            return clenshaw_curtis(level)
        nodes, weights = special.roots_hermitenorm(level + 1)
        return nodes, weights / weights.sum()

    level, expected = 4, {}
    for levels in itertools.product(range(level + 1), repeat=3):
        if 0 <= (gap := level - sum(levels)) <= 2:
            rules = [zip(*rule(axis, k), strict=True) for axis, k in enumerate(levels)]
            for pairs in itertools.product(*rules):
                point, weights = zip(*pairs, strict=True)
                key = tuple(np.round(point, 9))
                weight = (-1) ** gap * math.comb(2, gap) * math.prod(weights)
                expected[key] = expected.get(key, 0) + weight
    points, weights = rb.uq.sparse_grid(space_of((-1, 1), stats.norm(), stats.norm()), level)
    found = {tuple(np.round(point, 9)): w for point, w in zip(points, weights, strict=True)}
    assert found == pytest.approx(expected, abs=1e-13)


def test_the_lower_row_of_weights_is_the_level_below():
    space = space_of((0, 1), stats.gamma(3))
    points, weights, _ = smolyak(space, 5)
    below, below_weights = rb.uq.sparse_grid(space, 4)
    assert weights[0] @ np.cos(points.prod(axis=1)) == pytest.approx(
        below_weights @ np.cos(below.prod(axis=1)), abs=1e-13
    )


@pytest.mark.parametrize(
    ("law", "roots", "to_law"),
    [
        (stats.gamma(0.3), lambda n: special.roots_genlaguerre(n, -0.7), lambda x: x),
        (stats.expon(1e4, 2), special.roots_laguerre, lambda x: 1e4 + 2 * x),
        (stats.beta(3, 0.5), lambda n: special.roots_jacobi(n, -0.5, 2), lambda x: (x + 1) / 2),
        (stats.norm(10, 0.1), special.roots_hermitenorm, lambda x: 10 + 0.1 * x),
        (stats.truncnorm(-30, np.inf), special.roots_hermitenorm, lambda x: x),
        (stats.uniform(-1, 2), special.roots_legendre, lambda x: x),
    ],
)
def test_gauss_rules_match_the_classical_ones(law, roots, to_law):
    family = recurrence(Law.of(law), 12)
    nodes, weights = family.gauss_rule(12)
    exact_nodes, exact_weights = roots(12)
    assert nodes == pytest.approx(to_law(exact_nodes), abs=1e-8)
    assert weights == pytest.approx(exact_weights / exact_weights.sum(), abs=1e-9)
    values = family(nodes)
    assert values.T @ (weights[:, None] * values) == pytest.approx(np.eye(12), abs=1e-7)


def test_a_lognormal_law_converges_to_the_right_limit():
    # Its own Gauss rules would stop at half of this value.
    points, weights = rb.uq.sparse_grid(space_of(stats.lognorm(1, loc=2, scale=3)), 10)
    assert weights @ (1 / (points[:, 0] - 2)) == pytest.approx(np.exp(0.5) / 3, rel=1e-10)


def test_a_discrete_law_stops_at_its_own_values():
    points, weights = rb.uq.sparse_grid(space_of(stats.binom(2, 0.3, loc=1)), 6)
    order = np.argsort(points[:, 0])
    assert points[order, 0] == pytest.approx([1, 2, 3])
    assert weights[order] == pytest.approx([0.49, 0.42, 0.09])


def test_no_parameters_give_one_point():
    points, weights = rb.uq.sparse_grid(space_of(), 3)
    assert points.shape == (1, 0) and weights.tolist() == [1]


def test_bad_input():
    with pytest.raises(rb.ParameterError, match="tails too heavy"):
        rb.uq.sparse_grid(space_of(stats.t(4)), 2)
    with pytest.raises(rb.InputError, match="too many"):
        rb.uq.sparse_grid(space_of(*[(0, 1)] * 50), 8)
    with pytest.raises(rb.InputError, match="too many"):
        rb.uq.sparse_grid(space_of((0, 1)), 40)
    with pytest.raises(rb.InputError, match="`level`"):
        rb.uq.sparse_grid(space_of((0, 1)), -1)
    with pytest.raises(rb.InputError, match=r"problem\.parameters"):
        rb.uq.sparse_grid([(0, 1)], 2)
