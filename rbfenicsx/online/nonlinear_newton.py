"""Newton's method with backtracking on a batch of small systems, each going its own way."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

_MOST_EVALUATIONS = 60
_SHORTEST_STEP = 1e-4
# The step that meets this is still taken, which leaves about its square.
_STEP_RTOL = 1e-8
# A step this small that lowers the residual no further is round-off.
_NOISE_RTOL = 1e-6

Linearise = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def solve_each(matrices: np.ndarray, loads: np.ndarray) -> np.ndarray:
    """Solve a stack of systems for their columns of loads. A singular one gives NaN."""
    try:
        return np.linalg.solve(matrices, loads)
    except np.linalg.LinAlgError:
        result = np.full(loads.shape, np.nan, np.result_type(matrices, loads))
        for i, (matrix, load) in enumerate(zip(matrices, loads, strict=True)):
            with suppress(np.linalg.LinAlgError):
                result[i] = np.linalg.solve(matrix, load)
        return result


def newton(linearise: Linearise, start: np.ndarray, typical: float) -> np.ndarray:
    """The roots, one a row, with NaN where none was found.

    Args:
        linearise: For numbers of samples and their iterates, the residuals and Jacobians.
        start: The first iterates.
        typical: The size of a solution, which sets the accuracy of one that is near zero.
    """
    roots, active = np.full_like(start, np.nan), np.arange(len(start))
    x, step = start.copy(), np.zeros_like(start)
    length, norms = np.ones(len(x)), np.full(len(x), np.inf)
    for _ in range(_MOST_EVALUATIONS):
        if not len(active):
            break
        trial = x + length[:, None] * step
        residual, jacobian = linearise(active, trial)
        found = np.linalg.norm(residual, axis=1)
        better = found < (1 - 1e-4 * length) * norms
        rows = slice(None) if better.all() else better
        x[rows], norms[rows] = trial[rows], found[rows]
        step[rows] = -solve_each(jacobian[rows], residual[rows, :, None])[..., 0]
        step[norms == 0] = 0
        length = np.where(better, 1, length / 3)
        size = np.linalg.norm(step, axis=1)
        scale = np.linalg.norm(x, axis=1) + 1e-6 * typical
        started = np.isfinite(norms)
        done = started & (size <= np.where(better, _STEP_RTOL, _NOISE_RTOL) * scale)
        roots[active[done]] = (x + step)[done]
        going = started & ~done & np.isfinite(size) & (length >= _SHORTEST_STEP)
        active, x, step, length, norms = (a[going] for a in (active, x, step, length, norms))
    return roots
