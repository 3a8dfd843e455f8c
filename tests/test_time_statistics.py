"""Statistics of a time-dependent output at one of its times."""

import numpy as np
import pytest
from problems import square, thermal_block
from ufl import dx, inner

import rbfenicsx as rb


def test_statistics_at_a_step_match_the_closed_form():
    domain, _, u, v, _ = square(2)
    k, mass = rb.Parameter(domain, "k", (1, 3)), inner(u, v) * dx
    problem = rb.TimeProblem(mass, k * mass, 0, times=[0, 1, 2], initial=1.0, outputs={"s": u * dx})
    model = rb.reduce(problem, training=5)
    # Implicit Euler gives (1 + k)^-n.
    for step, mean in [(1, np.log(2) / 2), (None, 1 / 8), (-2, np.log(2) / 2)]:
        assert rb.uq.collocation(problem, "s", level=4, step=step).mean == pytest.approx(mean)
        for found in (
            rb.uq.monte_carlo(model, "s", samples=1000, step=step, confidence=0.999),
            rb.uq.mvr(problem, model, "s", atol=2e-3, step=step, confidence=0.999),
        ):
            assert abs(found.mean - mean) <= found.mean_error < 0.01
    with pytest.raises(rb.InputError, match="`step` must be a whole number from -3 to 2"):
        rb.uq.monte_carlo(model, "s", samples=10, step=3)
    with pytest.raises(rb.InputError, match="TimeProblem"):
        rb.uq.monte_carlo(thermal_block().problem, "mean", samples=10, step=0)
