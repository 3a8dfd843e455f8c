"""Monte Carlo and collocation on the rod, against NumPy on the same samples and closed forms."""

import subprocess
import sys
import tracemalloc

from mpi4py import MPI

import numpy as np
import pytest
from matplotlib import pyplot
from problems import WORLD
from rod_problem import MEAN, SHARES, VARIANCE, exact, rod, split_rod, whole_rod
from scipy import stats

import rbfenicsx as rb
from rbfenicsx.uq import single_level
from rbfenicsx.uq.designs import PLAIN, Design

METHODS = ["random", "sobol", "lhs"]


def figures(result):
    return [result.mean, result.mean_error, result.variance, result.variance_error]


def drawn(count):
    return Design(whole_rod()[1].parameters, 0, (PLAIN,)).first(count)


@pytest.mark.parametrize("build", [split_rod, whole_rod])
def test_every_figure_is_that_of_the_samples(build):
    result = rb.uq.monte_carlo(build()[0], "s", samples=1001, comm=WORLD)
    s = exact(drawn(1001))
    powers = s[:, None] ** np.arange(1, 5)
    assert (result.samples, result.certified, result.moment_bounds) == (1001, True, (0, 0, 0, 0))
    assert (result.mean, result.variance) == pytest.approx((s.mean(), s.var(ddof=1)), rel=1e-11)
    assert result.mean_error == pytest.approx(stats.t.ppf(0.975, 1000) * stats.sem(s))
    assert result.variance_error == pytest.approx(1.962 * stats.sem((s - s.mean()) ** 2), rel=1e-3)
    assert result.moments == pytest.approx(powers.mean(axis=0), rel=1e-11)
    assert result.moment_errors == pytest.approx(stats.sem(powers), rel=1e-10)
    assert result.quantile([0, 0.3, 1]) == pytest.approx(np.quantile(s, [0, 0.3, 1]))
    assert result.exceedance(1.2) == np.mean(s > 1.2)
    binomial = stats.binomtest(int(np.sum(s > 1.2)), 1001).proportion_ci()
    assert result.exceedance_interval(1.2) == pytest.approx(tuple(binomial))
    order = stats.quantile_test(s, p=0.9).confidence_interval()
    assert result.quantile_interval(0.9) == pytest.approx(tuple(order))
    assert result.quantile_interval(0.9999)[1] == np.inf
    assert result.histogram(12)[0] == pytest.approx(np.histogram(s, 12, density=True)[0])
    x = np.linspace(0.3, 2, 7)
    assert result.density(x, bandwidth=0.2 * result.std) == pytest.approx(
        stats.gaussian_kde(s, 0.2)(x)
    )


def test_bins_stand_in_for_samples_that_are_not_kept(monkeypatch):
    model, options = whole_rod()[1], {"samples": 50_000, "bounds": False, "comm": WORLD}
    kept = rb.uq.monte_carlo(model, "s", **options)
    monkeypatch.setattr(single_level, "RETAINED", 1000)
    binned = rb.uq.monte_carlo(model, "s", **options)
    levels, x = np.array([0, 0.01, 0.5, 0.99, 1]), np.linspace(0.3, 2, 30)
    assert figures(binned) == figures(kept)
    assert binned.quantile(levels) == pytest.approx(kept.quantile(levels), abs=5e-4)
    assert binned.exceedance(x) == pytest.approx(kept.exceedance(x), abs=1e-4)
    assert binned.density(x) == pytest.approx(kept.density(x), abs=1e-4)
    assert binned.histogram(20)[0] == pytest.approx(kept.histogram(20)[0], abs=2e-3)
    for name, at in (("quantile_interval", levels), ("exceedance_interval", x)):
        (low, high), (inner_low, inner_high) = getattr(binned, name)(at), getattr(kept, name)(at)
        assert np.all(low <= inner_low) and np.all(inner_high <= high)


@pytest.mark.serial
def test_memory_does_not_grow():
    model, peaks = whole_rod()[1], []
    for samples in (300_000, 1_500_000):
        tracemalloc.start()
        rb.uq.monte_carlo(model, "s", samples=samples, size=2, bounds=False)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + 500_000


@pytest.mark.parallel
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("samples", [3, 1001])
def test_ranks_change_nothing(method, samples):
    alone, shared = (
        rb.uq.monte_carlo(whole_rod()[1], "s", samples=samples, size=6, method=method, comm=comm)
        for comm in (None, WORLD)
    )
    assert shared.samples == samples
    assert figures(shared) == pytest.approx(figures(alone), rel=1e-11)
    assert shared.quantile_interval(0.5) == pytest.approx(alone.quantile_interval(0.5))


@pytest.mark.parametrize("method", METHODS)
def test_a_models_intervals_contain_those_of_the_truth(method):
    problem, model = whole_rod()
    options = {"samples": 301, "method": method, "comm": WORLD}
    truths = rb.uq.monte_carlo(problem, ["s", "centred"], **options)
    for size in (0, 1, 5, 9, 10):
        for name, result in rb.uq.monte_carlo(
            model, ["s", "centred"], size=size, **options
        ).items():
            truth = truths[name]
            assert result.certified
            assert abs(result.mean - truth.mean) + truth.mean_error <= result.mean_error
            assert (
                abs(result.variance - truth.variance) + truth.variance_error
                <= result.variance_error
            )
            assert np.all(
                np.abs(np.subtract(result.moments, truth.moments)) <= result.moment_bounds
            )
            for method_name in ("quantile_interval", "exceedance_interval"):
                outer, inner = (getattr(each, method_name)(0.7) for each in (result, truth))
                assert outer[0] <= inner[0] and inner[1] <= outer[1]
    assert figures(result) == pytest.approx(figures(truth), rel=1e-6)


def test_a_small_model_stalls_at_its_bias_and_still_covers():
    problem, model = whole_rod()
    options = {"samples": 2**15, "method": "sobol", "size": 7, "comm": WORLD}
    bare = rb.uq.monte_carlo(model, "s", bounds=False, **options)
    bounded = rb.uq.monte_carlo(model, "s", **options)
    assert bare.mean == pytest.approx(bounded.mean) and not bare.certified
    assert 10 * bare.mean_error < abs(bare.mean - MEAN) < bounded.mean_error
    assert abs(bounded.variance - VARIANCE) < bounded.variance_error
    assert "leave out" in str(bare) and "a certified bound" in str(bounded)
    unbiased = rb.uq.mvr(problem, model, "s", levels=[7], samples=[1000, 2**15], method="sobol")
    assert abs(unbiased.mean - MEAN) < 2 * unbiased.mean_error < abs(bare.mean - MEAN)


def test_an_uncertified_model_says_so():
    model = rb.reduce(whole_rod()[0], stability=None, training=50, progress=False)
    result = rb.uq.monte_carlo(model, "s", samples=100, size=5)
    assert not result.certified and "uncertified indicator" in str(result)


@pytest.mark.serial
@pytest.mark.parametrize(("method", "gain"), [("random", 0.8), ("sobol", 3), ("lhs", 5)])
def test_intervals_cover(method, gain):
    options = {"samples": 1024, "method": method, "bounds": False}
    results = [rb.uq.monte_carlo(whole_rod()[1], "s", seed=seed, **options) for seed in range(100)]
    assert np.mean([abs(r.mean - MEAN) <= r.mean_error for r in results]) > 0.88
    assert np.mean([abs(r.variance - VARIANCE) <= r.variance_error for r in results]) > 0.88
    assert max(r.mean_error for r in results) < 1.96 * np.sqrt(VARIANCE / 1024) / gain


def test_an_unbounded_law():
    problem = rod(MPI.COMM_SELF, stats.lognorm(0.3))
    model = rb.reduce(problem, training=100, dual=False, progress=False)
    mean, variance = np.exp(0.045) / 3, np.exp(0.09) * np.expm1(0.09) * SHARES @ SHARES
    sampled = rb.uq.monte_carlo(model, "s", samples=2**14, method="sobol", comm=WORLD)
    assert abs(sampled.mean - mean) < 2 * sampled.mean_error < 1e-3
    integrated = rb.uq.collocation(model, "s", level=4, comm=WORLD)
    assert abs(integrated.mean - mean) < integrated.mean_error < 1e-5
    assert abs(integrated.variance - variance) < integrated.variance_error < 1e-4


@pytest.mark.filterwarnings("ignore::rbfenicsx.errors.AccuracyWarning")
def test_an_ill_posed_sample_raises_on_every_rank():
    problem = rod(MPI.COMM_SELF, stats.norm(1, 0.25))
    model = rb.reduce(problem, training=drawn(50) + 0.5, dual=False, progress=False)
    # A seed with just one negative conductivity among its samples, so that one rank meets it.
    seed = next(
        seed
        for seed in range(1000)
        if np.sum(Design(problem.parameters, seed, (PLAIN,)).first(200) < 0) == 1
    )
    for source, bounds in ((problem, True), (model, True), (model, False)):
        with pytest.raises(rb.SolveError, match=r"k\[\d\] = -"):
            rb.uq.monte_carlo(source, "s", samples=200, seed=seed, bounds=bounds, comm=WORLD)


@pytest.mark.parametrize("build", [split_rod, whole_rod])
def test_collocation_is_the_sum_over_the_grid(build):
    problem, model = build()
    result = rb.uq.collocation(problem, "s", level=1, comm=WORLD)
    points, weights = rb.uq.sparse_grid(problem.parameters, 1)
    s = exact(points)
    assert result.moments == pytest.approx(weights @ s[:, None] ** np.arange(1, 5))
    assert result.mean_error == pytest.approx(abs(weights @ s - SHARES.sum() / 0.55))
    assert result.confidence is None and "estimated errors" in str(result)
    assert rb.uq.collocation(problem, "s", level=0, comm=WORLD).mean_error == np.inf
    fine = rb.uq.collocation(model, "s", level=5, comm=WORLD)
    assert abs(fine.mean - MEAN) < fine.mean_error < 1e-5
    small = rb.uq.collocation(model, "s", level=4, size=5, comm=WORLD)
    assert 1e-3 < abs(small.mean - MEAN) < small.mean_error


def test_collocation_warns_of_a_negative_variance():
    problem = rod(MPI.COMM_SELF, (0.02, 1))
    points, weights = rb.uq.sparse_grid(problem.parameters, 3)
    assert weights @ (exact(points) - weights @ exact(points)) ** 2 < 0
    with pytest.warns(rb.AccuracyWarning, match="does not resolve"):
        assert rb.uq.collocation(problem, "s", level=3).variance == 0


@pytest.mark.serial
def test_a_sparse_grid_is_a_training_set():
    problem = whole_rod()[0]
    points, _ = rb.uq.sparse_grid(problem.parameters, 2)
    model = rb.reduce(problem, training=points, dual=False, progress=False)
    assert model.evaluate(drawn(20)).outputs["s"] == pytest.approx(exact(drawn(20)))


@pytest.mark.serial
@pytest.mark.parametrize("output", ["s", "constant"])
@pytest.mark.parametrize("samples", [500, 300_000])
def test_plots(output, samples):
    result = rb.uq.monte_carlo(whole_rod()[1], output, samples=samples, bounds=False)
    figure = result.plot()
    heights, edges, _ = figure.axes[0].patches[0].get_data()
    assert heights @ np.diff(edges) == pytest.approx(1, abs=0.01)
    assert "quantile" in result._repr_html_()
    pyplot.close(figure)


@pytest.mark.serial
def test_a_saved_model_is_sampled_without_fenicsx(tmp_path):
    whole_rod()[1].save(tmp_path / "rod.rbm")
    script = """
import sys
sys.modules.update(dict.fromkeys("dolfinx ufl mpi4py petsc4py slepc4py matplotlib".split()))
import rbfenicsx as rb
model = rb.load(sys.argv[1])
result = rb.uq.monte_carlo(model, "s", samples=100)
print(result.mean, rb.uq.collocation(model, "s", level=4).mean)
for missing in (result.plot, lambda: rb.uq.karhunen_loeve):
    try:
        missing()
    except rb.DependencyError as error:
        print(error)
"""
    command = [sys.executable, "-c", script, tmp_path / "rod.rbm"]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    means, plot, field = run.stdout.splitlines()
    assert list(map(float, means.split())) == pytest.approx([exact(drawn(100)).mean(), MEAN], 1e-5)
    assert "matplotlib" in plot and "needs FEniCSx" in field


def test_bad_input():
    problem, model = split_rod()
    result = rb.uq.monte_carlo(model, "s", samples=10)
    for call, message in [
        (lambda: rb.uq.monte_carlo(model, "s", samples=1), "`samples`"),
        (lambda: rb.uq.monte_carlo(model, "s", samples=10, method="halton"), "`method`"),
        (lambda: rb.uq.monte_carlo(model, "s", samples=10, size=11), "`size`"),
        (lambda: rb.uq.monte_carlo(model, [], samples=10), "empty"),
        (lambda: rb.uq.monte_carlo(problem, "s", samples=10, size=3), "for a problem"),
        (lambda: rb.uq.monte_carlo("rod.rbm", "s", samples=10), "rbfenicsx.load"),
        (lambda: rb.uq.collocation(problem, "s", level=1.5), "`level`"),
        (lambda: result.quantile(95), "from 0 to 1"),
        (lambda: result.exceedance(np.nan), "`threshold`"),
        (lambda: result.histogram([2, 1]), "rising"),
        (lambda: result.density(1, bandwidth=0), "`bandwidth`"),
    ]:
        with pytest.raises(rb.InputError, match=message):
            call()
