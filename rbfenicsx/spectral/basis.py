"""What an expansion needs of its functions of the parameters."""

from abc import ABC, abstractmethod

import numpy as np

from rbfenicsx.parameters.space import ParameterSpace


class StochasticBasis(ABC):
    """Real functions ψ_1, ..., ψ_size of the parameters, the same on every rank.

    They need be neither orthogonal nor independent. The methods take `c` of shape (k, size), real
    or complex, whose rows stand for the functions Σ_j c_j ψ_j. None is collective.
    """

    parameters: ParameterSpace
    size: int
    # The sign of each column of `_deviations`; negative where a sparse grid's weight is.
    _signs: np.ndarray | float = 1.0

    @abstractmethod
    def _mean(self, c: np.ndarray) -> np.ndarray:
        """The k means."""

    @abstractmethod
    def _deviations(self, c: np.ndarray) -> np.ndarray:
        """A factor Z, with k rows, of the covariance matrix Z diag(_signs) Zᴴ."""

    @abstractmethod
    def _partial_variances(self, c: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For one real row s and each component i: Var E[s | μ_i], and E Var[s | all but μ_i]."""

    @abstractmethod
    def _evaluate(self, c: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The values, of shape (k, M), at a checked batch of M points."""

    def _variance(self, c: np.ndarray) -> np.ndarray:
        """The k values of E|s - E s|²."""
        return np.maximum((self._signs * abs(self._deviations(c)) ** 2).sum(axis=1), 0)

    def _coordinates(self, c: np.ndarray) -> np.ndarray:
        """The rows in some orthonormal set, if no sign is negative."""
        return np.column_stack([self._mean(c), self._deviations(c)])
