"""Numbers that tell a problem from an edited one, on any number of ranks.

Checkpoints and saved bases hold them, so the points here are part of those formats.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from rbfenicsx._version import __version__
from rbfenicsx.errors import ParameterError, SolveError
from rbfenicsx.parameters.table import CoefficientTable

Response = dict[str, Any]

# Solves at the ends of the range may be worse conditioned.
_TOLERANCES = {"middle": 1e-7, "low": 1e-5, "high": 1e-5}
_SURVEYED = 256


def response_of(table: CoefficientTable, respond: Callable[[np.ndarray], np.ndarray]) -> Response:
    """The rows that `respond` gives at three points, and a survey of the coefficients."""
    space = table.parameters
    # Uneven, so that no output vanishes by a symmetry.
    wobble = np.cos(1 + np.arange(space.size))
    units = np.array([0.5 + 0.15 * wobble, 0.02 + 0.01 * wobble, 0.98 + 0.01 * wobble])
    response: Response = {"release": __version__, "coefficients": _survey(table)}
    for name, point in zip(_TOLERANCES, space._from_unit(units), strict=True):
        try:
            response[name] = respond(point)
        except (ParameterError, SolveError):
            response[name] = np.zeros((0, 0))
    return response


def _survey(table: CoefficientTable) -> np.ndarray:
    """The sum of the coefficients all over the range, whatever their order and scale."""
    space = table.parameters
    steps = np.sqrt(np.pi + np.arange(space.size))
    units = np.outer(1 + np.arange(_SURVEYED), steps) % 1
    with np.errstate(all="ignore"):
        theta = table.coefficients(space._from_unit(1e-4 + (1 - 2e-4) * units))
    theta = np.where(np.isfinite(theta), theta, 0)
    for guard in table.guards:
        # These hold sums over the mesh, whose round-off depends on the ranks.
        theta[:, table.slices[guard]] = 0
    peaks = theta[abs(theta).argmax(axis=0), np.arange(theta.shape[1])]
    return (2 + theta / np.where(peaks == 0, 1, peaks)).sum(axis=1, where=peaks != 0)


def behave_alike(first: Response, second: Response) -> bool:
    """Whether two responses differ by no more than the problems' solvers might."""
    tolerances = dict(_TOLERANCES)
    # Another release may split the same form into other terms.
    if first["release"] == second["release"]:
        tolerances["coefficients"] = 1e-9
    return all(_close(first[name], second[name], rtol) for name, rtol in tolerances.items())


def _close(first: np.ndarray, second: np.ndarray, rtol: float) -> bool:
    scale = abs(first).max(axis=-1, keepdims=True, initial=0)
    return first.shape == second.shape and bool(
        np.all(abs(first - second) <= rtol * (abs(first) + 1e-4 * scale))
    )
