"""Enclosures of the spectrum of an operator that has no sparse matrix, and so no inertia.

After k Lanczos steps from v, the polynomial p(t) = Π (t - θ_i) / β_i satisfies ‖p(T) v‖ = 1. An
eigenvalue λ whose eigenvector has weight γ in v therefore obeys |p(λ)| ≤ 1 / |γ|, and a random v
makes a tiny γ improbable (van Dorsselaer, Hochstenbach and van der Vorst, "Computing probabilistic
bounds for extreme eigenvalues of symmetric matrices with the Lanczos method").
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh_tridiagonal, eigvalsh_tridiagonal
from scipy.optimize import brentq

from rbfenicsx.errors import StabilityError
from rbfenicsx.truth.orthonormal import Orthonormal
from rbfenicsx.truth.product import InnerProduct, random_vector

MISS_PROBABILITY = 1e-9
_MAX_STEPS = 500


@dataclass(frozen=True)
class Enclosure:
    """below ≤ least eigenvalue ≤ least ≤ greatest ≤ greatest eigenvalue ≤ above."""

    below: float
    least: float
    greatest: float
    above: float


def enclose(
    operator: Callable[[np.ndarray], np.ndarray],
    product: InnerProduct,
    null: np.ndarray,
    enough: Callable[[Enclosure], bool],
) -> tuple[Enclosure, np.ndarray]:
    """Enclose the spectrum of an X-self-adjoint operator on the complement of `null`. Collective.

    Returns:
        The first enclosure that is `enough`, or the last, and its two extreme Ritz vectors.
    """
    basis = Orthonormal(product, avoid=null)
    start = random_vector(product.matrix, 1) / np.sqrt(product.diagonal)
    length = abs(basis.extend(start, np.zeros(1))[0][0, 0])
    # The weight of a unit eigenvector in `start` is normal, with a variance of at least `softest`.
    log_limit = np.log(length / (MISS_PROBABILITY * np.sqrt(product.softest)))
    alphas, betas, defect = [], [], 0.0
    for k in range(1, _MAX_STEPS + 1):
        coordinates, lost = basis.extend(operator(basis.vectors[-1:]), np.zeros(1))
        column, exhausted = coordinates[:, 0], len(basis) == k
        if not np.isfinite(column).all():
            raise StabilityError("An eigenvalue iteration met NaN or infinity. Check the forms.")
        alphas.append(column[k - 1].real)
        betas.append(lost[0] if exhausted else abs(column[k]))
        # What inexact solves leave outside the tridiagonal measures how wrong they are.
        expected = np.append(np.zeros(k), [*betas[-2:-1], alphas[-1]])[-k:]
        defect = float(np.hypot(defect, np.linalg.norm(column[:k] - expected)))
        if exhausted or k < 8 or k % 4 == 0:
            ritz = eigvalsh_tridiagonal(alphas, betas[:-1])
            margin = 2 * defect + product.roundoff * abs(ritz).max()
            if exhausted:
                down = up = betas[-1]
            else:
                level = log_limit + np.log(betas).sum()
                down, up = _reach(ritz - ritz[0], level), _reach(ritz[-1] - ritz, level)
            found = Enclosure(ritz[0] - down - margin, ritz[0], ritz[-1], ritz[-1] + up + margin)
            if exhausted or enough(found):
                break
    vectors = eigh_tridiagonal(alphas, betas[:-1])[1]
    return found, basis.combine(vectors[:, [0, -1]].T)


def _reach(distances: np.ndarray, level: float) -> float:
    """The gap g > 0 at which Σ log(distances + g) reaches the level."""

    def excess(log_gap: float) -> float:
        return float(np.log(distances + np.exp(log_gap)).sum() - level)

    if excess(-600) >= 0:
        return 0.0
    return float(np.exp(brentq(excess, -600, level / len(distances) + 1, xtol=1e-4) + 1e-3))
