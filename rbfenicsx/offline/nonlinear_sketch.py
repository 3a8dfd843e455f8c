"""Random test functions against which the length of a residual estimates its dual norm."""

import math

import numpy as np
from scipy import sparse

from rbfenicsx.truth.definite import DefiniteSolver
from rbfenicsx.truth.matrices import SCALAR, total
from rbfenicsx.truth.system import System

# With this ratio between shifts, the covariance is right to about a fifth.
_RATIO = 30.0


def sketch_vectors(system: System, count: int) -> np.ndarray:
    """Gaussian vectors of covariance X⁻¹ / count, so that E Σ|r(z)|² = ‖r‖². Collective.

    With D the diagonal of X, X⁻¹ = ∫ (X + tD)⁻¹ D (X + tD)⁻¹ dt over t > 0. Each node of the
    trapezoidal rule in ln t adds one independent solve, and no square root of X is needed.
    """
    product, matrix = system.product, system.product.matrix
    rng = np.random.default_rng([5, matrix.start])
    rows = np.arange(matrix.rows)
    diagonal = sparse.csr_array((product.diagonal, (rows, matrix.start + rows)), matrix.local.shape)
    vectors, shift = np.zeros((count, matrix.rows), SCALAR), product.softest
    while shift < _RATIO:
        solver = DefiniteSolver(matrix.like(matrix.local + shift * diagonal), product.settings)
        solver.factor()
        noise = rng.standard_normal(vectors.shape) * np.sqrt(product.diagonal)
        vectors += math.sqrt(shift * math.log(_RATIO) / count) * solver.solve(noise, check=False)
        solver.close()
        shift *= _RATIO
    return vectors - total(system.comm, vectors @ product.apply(system.null).conj().T) @ system.null
