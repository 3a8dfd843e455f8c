"""Model and variance reduction on the rod, whose statistics have closed forms."""

import numpy as np
import pytest
from matplotlib import pyplot
from problems import COMPLEX, WORLD, thermal_block
from rod_problem import MEAN, OFFSET, PHASE, VARIANCE, exact, rod, split_rod, whole_rod
from scipy import stats

import rbfenicsx as rb
from rbfenicsx.uq.designs import LEVEL, Design

FIXED = {"levels": [7, 3], "samples": [41, 301, 20_001]}


def figures(result):
    return [result.mean, result.mean_error, result.variance, result.variance_error]


def assert_near_truth(result, mean=MEAN):
    """Within twice the half-width, which is four standard errors."""
    assert abs(result.mean - mean) < 2 * result.mean_error
    assert abs(result.variance - VARIANCE) < 2 * result.variance_error


def test_the_estimators_are_the_published_formulas():
    problem, model = split_rod()
    result = rb.uq.mvr(problem, model, "s", seed=3, **FIXED)
    outputs = [exact] + [lambda p, n=n: model.evaluate(p, size=n).outputs["s"].real for n in (7, 3)]
    points = [
        Design(model.parameters, 3, (LEVEL, k)).first(n) for k, n in enumerate(result.samples)
    ]

    def telescope(f):
        levels = [
            f(outputs[k](p)) - (f(outputs[k + 1](p)) if k < 2 else 0) for k, p in enumerate(points)
        ]
        return sum(z.mean() for z in levels), np.array([z.var(ddof=1) / len(z) for z in levels])

    def quantile(parts):
        return stats.t.ppf(0.975, parts.sum() ** 2 / np.sum(parts**2 / [40, 300, 20_000]))

    mean, parts = telescope(lambda s: s)
    variance, squares = telescope(lambda s: (s - mean) ** 2)
    expected = [
        mean,
        quantile(parts) * np.sqrt(parts.sum()),
        variance + parts.sum(),
        quantile(squares) * np.sqrt(squares.sum() + 2 * parts.sum() ** 2),
    ]
    assert figures(result) == pytest.approx(expected, rel=1e-9)
    assert (result.levels, result.samples) == ((7, 3), (41, 301, 20_001))
    assert result.weights == pytest.approx(parts / parts.sum(), rel=1e-8)
    plain = stats.norm.ppf(0.975) ** 2 * result.variance / result.mean_error**2
    most = plain * result.level_costs[0] / np.dot(result.level_costs, result.samples)
    assert 0 < result.end_to_end_speedup < result.speedup < most


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["random", "sobol"])
def test_ranks_and_groups_change_nothing(method):
    problem, model = whole_rod()
    alone = rb.uq.mvr(problem, model, "s", method=method, **FIXED)
    grouped = rb.uq.mvr(problem, model, "s", method=method, comm=WORLD, **FIXED)
    split = rb.uq.mvr(split_rod()[0], model, "s", method=method, **FIXED)
    assert figures(grouped) == pytest.approx(figures(alone), rel=1e-11)
    assert figures(split) == pytest.approx(figures(alone), rel=1e-9)


@pytest.mark.serial
def test_intervals_cover():
    problem, model = whole_rod()
    results = [
        rb.uq.mvr(problem, model, "s", levels=[8], samples=[20, 1000], seed=seed)
        for seed in range(300)
    ]
    # Three standard deviations of a binomial count on either side of 95 %.
    assert 0.91 < np.mean([abs(r.mean - MEAN) <= r.mean_error for r in results]) < 0.99
    assert 0.91 < np.mean([abs(r.variance - VARIANCE) <= r.variance_error for r in results]) < 0.99


@pytest.mark.parametrize("build", [split_rod, whole_rod])
@pytest.mark.parametrize(
    "options", [{"atol": 2e-3}, {"rtol": 3e-3, "levels": [9, 4]}, {"atol": 2e-3, "_depth": 3}]
)
def test_the_tolerance_is_met_without_waste(build, options):
    result = rb.uq.mvr(*build(), "s", comm=WORLD, **options)
    wanted = options.get("atol") or options["rtol"] * result.mean
    assert 0.8 * wanted < result.mean_error <= wanted
    assert_near_truth(result)
    assert len(result.levels) == options.get("_depth", len(result.samples) - 1)
    assert all(other == result for other in WORLD.allgather(result))


def test_an_exact_model_needs_no_more_solves_than_the_pilot():
    result = rb.uq.mvr(*split_rod(), "s", atol=2e-3, levels=[10, 5])
    assert result.samples[0] == 16 and result.weights[0] < 1e-20
    assert_near_truth(result)


def test_a_level_with_few_samples_carries_little_of_the_error():
    result = rb.uq.mvr(*whole_rod(), "s", atol=1.0, levels=[8, 2], comm=WORLD)
    assert np.all(np.array(result.samples) + 2 > 1000 * np.array(result.weights))
    thin = rb.uq.mvr(*whole_rod(), "s", levels=[2], samples=[10, 10_000])
    assert "Level 0 has few samples" in str(thin) and "few samples" not in str(result)


def test_counts_alone_choose_the_sizes():
    result = rb.uq.mvr(*split_rod(), "s", samples=[9, 500, 10_000])
    assert result.samples == (9, 500, 10_000)
    again = rb.uq.mvr(*split_rod(), "s", samples=result.samples, levels=result.levels)
    assert figures(again) == pytest.approx(figures(result), rel=1e-9)


def test_sobol_points_need_fewer_samples():
    result = rb.uq.mvr(*split_rod(), "s", atol=2e-4, levels=[10, 5], method="sobol")
    assert result.mean_error <= 2e-4
    assert sum(result.samples) < 0.05 * VARIANCE * (1.96 / 2e-4) ** 2
    assert_near_truth(result)


def test_several_outputs_each_meet_the_tolerance():
    results = rb.uq.mvr(*whole_rod(), ["s", "turned", "constant"], atol=1e-2, comm=WORLD)
    assert list(results) == ["s", "turned", "constant"]
    assert all(result.mean_error <= 1e-2 for result in results.values())
    assert_near_truth(results["s"])
    assert results["turned"].mean == pytest.approx(PHASE.real * results["s"].mean)


@pytest.mark.parametrize(("part", "factor"), [("abs", 5), ("imag", 4 if COMPLEX else 0)])
def test_parts(part, factor):
    plain = rb.uq.mvr(*split_rod(), "s", **FIXED)
    turned = rb.uq.mvr(*split_rod(), "turned", part=part, **FIXED)
    assert (turned.mean, turned.std) == pytest.approx((factor * plain.mean, factor * plain.std))


def test_a_large_mean_leaves_the_variance_alone():
    options = {"levels": [10], "samples": [5, 20_000]}
    results = rb.uq.mvr(*split_rod(), ["s", "shifted"], **options)
    assert results["shifted"].mean - OFFSET == pytest.approx(results["s"].mean, abs=1e-5)
    assert figures(results["shifted"])[1:] == pytest.approx(figures(results["s"])[1:], rel=1e-5)


def test_a_constant_output_stops_at_once():
    result = rb.uq.mvr(*split_rod(), "constant", rtol=1e-6, levels=[10])
    assert result.mean == pytest.approx(0.5) and result.variance < 1e-25
    assert sum(result.samples) < 100
    if not COMPLEX:
        assert figures(rb.uq.mvr(*split_rod(), "s", rtol=1e-3, part="imag")) == [0, 0, 0, 0]


@pytest.mark.parametrize(
    ("output", "options", "reason"),
    [
        ("centred", {"rtol": 0.02}, "told from zero"),
        ("centred", {"rtol": 1e-6}, "samples or more"),
        ("s", {"atol": 1e-14}, "samples or more"),
        ("s", {"atol": 1e-14, "method": "sobol"}, "samples or more"),
        ("s", {"atol": 1e-3, "max_samples": 1000}, "max_samples"),
        ("s", {"atol": 1e-3, "samples": [10, 100]}, "counts in `samples`"),
    ],
)
def test_a_tolerance_out_of_reach_warns(output, options, reason):
    with pytest.warns(rb.AccuracyWarning, match=reason):
        result = rb.uq.mvr(*split_rod(), output, **options)
    assert max(result.samples) < 10**6


@pytest.mark.filterwarnings("ignore::rbfenicsx.errors.AccuracyWarning")
@pytest.mark.parametrize("options", [{"stability": None}, {"dual": True}])
def test_poor_uncertified_and_primal_dual_models_leave_no_bias(options):
    problem = thermal_block(law=(0.5, 1)).problem
    model = rb.reduce(problem, max_size=3, training=50, progress=False, **options)
    reference = rb.uq.collocation(problem, "moment", level=3)
    result = rb.uq.mvr(problem, model, "moment", rtol=5e-3)
    assert abs(result.mean - reference.mean) < 2 * result.mean_error
    assert abs(result.variance - reference.variance) < 2 * result.variance_error


def test_an_ill_posed_sample_raises_on_every_rank():
    problem = rod(law=stats.norm(0.55, 0.2))
    with pytest.raises(rb.SolveError, match=r"k\[\d\] = -"):
        rb.uq.mvr(problem, split_rod()[1], "s", levels=[5], samples=[500, 100])


@pytest.mark.serial
def test_the_result_explains_itself():
    result = rb.uq.mvr(*whole_rod(), "s", **FIXED)
    for text in (str(result), result._repr_html_()):
        assert all(word in text for word in ("truth - 7", "7 - 3", "20,001", "95 %", "Speed-up"))
    figure = result.plot()
    assert tuple(figure.axes[2].lines[0].get_xdata()) == result.samples
    pyplot.close(figure)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "when to stop"),
        ({"atol": -1}, "`atol`"),
        ({"atol": 1, "levels": [3, 5]}, "largest first"),
        ({"atol": 1, "levels": []}, "largest first"),
        ({"atol": 1, "levels": [11]}, "from 1 to 10"),
        ({"atol": 1, "levels": 5}, "a list"),
        ({"levels": [5], "samples": [10]}, "hold 2 counts"),
        ({"samples": [10] * 12}, "2 to 11 counts"),
        ({"samples": [1, 10]}, "at least 2"),
        ({"atol": 1, "method": "lhs"}, "`method`"),
        ({"atol": 1, "confidence": 95}, "`confidence`"),
        ({"atol": 1, "part": "phase"}, "`part`"),
        ({"atol": 1, "output": "t"}, "one of 's'"),
        ({"atol": 1, "comm": 2}, "`comm`"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(rb.InputError, match=message):
        rb.uq.mvr(*split_rod(), **{"output": "s"} | options)


def test_a_model_of_another_problem_is_refused():
    problem, model = split_rod()
    with pytest.raises(rb.InputError, match="must be a problem"):
        rb.uq.mvr(model, problem, "s", atol=1)
    with pytest.raises(rb.InputError, match="reduced from this problem"):
        rb.uq.mvr(thermal_block().problem, model, "mean", atol=1)


@pytest.mark.parallel
def test_a_seed_for_each_rank_is_refused():
    with pytest.raises(rb.InputError, match="`seed` differs"):
        rb.uq.mvr(*split_rod(), "s", atol=1, seed=WORLD.rank)
