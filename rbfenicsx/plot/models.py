"""Pictures that need only a model."""

from typing import Any

import numpy as np

from rbfenicsx import checks
from rbfenicsx.display import subplots
from rbfenicsx.errors import InputError
from rbfenicsx.online.model import Model


def _check(model: Any) -> None:
    if not isinstance(model, Model):
        raise InputError(f"`model` must come from rb.reduce or rb.load, not be {model!r:.60}.")


def convergence(model: Model) -> Any:
    """The relative bound at the worst training point, and POD's singular values, against size."""
    _check(model)
    history, (figure, axis) = model.history, subplots(1, 6, 4)
    shown = np.isfinite(history.relative_bounds) & (history.sizes > 0)
    bounds = history.relative_bounds[shown]
    axis.semilogy(
        history.sizes[shown], bounds, "o-", markersize=3, label="bound / norm, worst point"
    )
    if len(values := history.singular_values[: model.size]):
        axis.semilogy(
            1 + np.arange(len(values)), values / values[0], label="singular value / first"
        )
    axis.set(xlabel="basis size", title=f"Training stopped on {history.stop_reason}")
    axis.xaxis.get_major_locator().set_params(integer=True)
    axis.grid(alpha=0.3)
    axis.legend(frameon=False)
    return figure


def stability(model: Model, along: str, mu: Any = None, *, problem: Any = None) -> Any:
    """The bounds of the stability constant as one parameter varies.

    Args:
        model: A certified model.
        along: A scalar parameter, or a component such as "kappa[2]".
        mu: The point at which the others stay, by default the median.
        problem: If given, some true values are added. The call is then collective.
    """
    _check(model)
    space, bounds = model.parameters, model.stability
    labels = [space._label(i) for i in range(space.size)]
    column = labels.index(checks.one_of("along", along, labels))
    points = np.repeat(space._points(space._median if mu is None else mu)[0][:1], 400, axis=0)
    x = points[:, column] = space._laws[column].quantile(np.linspace(1e-3, 1 - 1e-3, len(points)))
    figure, axis = subplots(1, 6, 4)
    axis.plot(x, bounds.upper(points), label="upper bound")
    axis.plot(x, np.maximum(bounds.lower(points), 0), label=f"lower bound ({bounds.method})")
    if problem is not None:
        truth = problem.stability_constant(points[10::20], kind=bounds.kind)
        axis.plot(x[10::20], truth, "k.", label="truth")
    axis.set_xlabel(along, parse_math=False)
    axis.set(ylabel=f"{bounds.kind} constant", ylim=0)
    axis.grid(alpha=0.3)
    axis.legend(frameon=False)
    return figure
