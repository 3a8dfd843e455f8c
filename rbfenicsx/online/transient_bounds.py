"""Bounds on the error of a θ-scheme at each time, in the norm X of the inner product.

The error starts at zero and solves M (eᵏ − eᵏ⁻¹) / Δt + A zᵏ = rᵏ, with zᵏ = θ eᵏ + (1 − θ) eᵏ⁻¹.
M is Hermitian positive definite, B = A + σ M is coercive, and 2 σ Δt < 1.

Arrays have a row for each step and a column for each sample. Residual norms are dual to X.
"""

from typing import NamedTuple

import numpy as np


class Constants(NamedTuple):
    """What the estimates know of the scheme, and of the operators at each sample.

    Attributes:
        steps: The Δt, as a column.
        weight, shift: θ and σ.
        alpha: Re B ≥ α X.
        beta: M ≥ β X. May be zero.
        nu: Re B ≥ ν M. May be zero.
    """

    steps: np.ndarray
    weight: float
    shift: float
    alpha: np.ndarray
    beta: np.ndarray
    nu: np.ndarray


def _accumulate(factors: np.ndarray | float, sources: np.ndarray) -> np.ndarray:
    """The sequence x_k = factors_k x_{k−1} + sources_k that starts from zero."""
    result = np.array(sources, order="C")
    factors = np.broadcast_to(factors, result.shape)
    for previous, row, factor in zip(result, result[1:], factors[1:], strict=False):
        row += factor * previous
    return result


def energy_estimate(c: Constants, residuals: np.ndarray) -> np.ndarray:
    """The bound from testing with zᵏ, which holds for any A. With |e| the norm in M,

    (1 − 2θσΔt) |eᵏ|² + Δt ‖zᵏ‖²_B ≤ (1 + 2(1 − θ)σΔt) |eᵏ⁻¹|² + Δt ‖rᵏ‖² / α.
    """
    left = 1 - 2 * c.weight * c.shift * c.steps
    if c.weight == 1:
        left = left + c.steps * c.nu
    right = 1 + 2 * (1 - c.weight) * c.shift * c.steps
    mass_squares = _accumulate(right / left, c.steps * residuals**2 / (c.alpha * left))
    bounds = np.sqrt(mass_squares * left / (c.steps * c.alpha)) / c.weight
    if c.weight < 1:
        # eᵏ = (zᵏ − (1 − θ) eᵏ⁻¹) / θ
        bounds = _accumulate((1 - c.weight) / c.weight, bounds)
    return np.fmin(bounds, np.sqrt(mass_squares / c.beta))


def variation_estimate(c: Constants, residuals: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """The bound for a Hermitian A, given also the norms of rᵏ − rᵏ⁻¹ with r⁰ = 0.

    Let wᵏ = B⁻¹ rᵏ be the error of a steady problem with this residual, and dᵏ = eᵏ − wᵏ. On an
    eigenvector of A x = λ M x, where λ ≥ ν − σ and s = (1 − (1 − θ) λ Δt) / (1 + θ λ Δt),

    dᵏ = s (dᵏ⁻¹ − (wᵏ − wᵏ⁻¹)) + σ Δt wᵏ / (1 + θ λ Δt).

    The eigenvectors are orthogonal in B, so the largest factors bound the norms.
    """
    slowest = (c.nu - c.shift) * c.steps
    damping = 1 / (1 + c.weight * slowest)
    s = np.maximum((1 - (1 - c.weight) * slowest) * damping, (1 - c.weight) / c.weight)
    lag = _accumulate(s, s * changes + c.shift * c.steps * damping * residuals)
    return (lag + residuals) / c.alpha
