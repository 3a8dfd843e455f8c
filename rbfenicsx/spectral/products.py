"""Products of one polynomial in each parameter, as a basis."""

from collections.abc import Sequence

import numpy as np

from rbfenicsx.parameters.space import ParameterSpace
from rbfenicsx.spectral.axis import Axis
from rbfenicsx.spectral.basis import StochasticBasis
from rbfenicsx.spectral.chaos import chunks


def inner_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """E[f g] for two sets of products, each given by direction, product and degree."""
    result = np.ones((left.shape[1], right.shape[1]))
    for f, g in zip(left, right, strict=True):
        result *= f @ g.T
    return result


def second_moments(c: np.ndarray, factors: np.ndarray, centred: bool = False) -> np.ndarray:
    """E[s sᴴ], or the covariance, for the rows of c. The Gram matrix is never held whole."""
    means, result = factors[:, :, 0].prod(axis=0), np.zeros((len(c),) * 2, c.dtype)
    for part in chunks(factors.shape[1], 16 * factors.shape[1]):
        gram = inner_products(factors[:, part], factors)
        if centred:
            gram -= np.outer(means[part], means)
        result += c[:, part] @ (gram @ c.conj().T)
    return result


def norm(c: np.ndarray, factors: np.ndarray) -> float:
    return float(np.sqrt(abs(np.trace(second_moments(c, factors)))))


class Products(StochasticBasis):
    """ψ_r = Π_d Σ_k factors[d, r, k] p_k(μ_d), with the orthonormal polynomials of the axes."""

    def __init__(
        self, parameters: ParameterSpace, axes: Sequence[Axis], factors: np.ndarray
    ) -> None:
        self.parameters, self._axes, self._factors = parameters, axes, factors
        self.size = factors.shape[1]

    def _mean(self, c: np.ndarray) -> np.ndarray:
        return c @ self._factors[:, :, 0].prod(axis=0)

    def _deviations(self, c: np.ndarray) -> np.ndarray:
        if len(c) > self.size:
            return c @ self._deviations(np.eye(self.size))
        covariance = second_moments(c, self._factors, centred=True)
        sizes = np.sqrt(abs(covariance.diagonal()))
        sizes[sizes == 0] = 1
        squares, vectors = np.linalg.eigh(covariance / np.outer(sizes, sizes))
        kept = squares > 1e-16 * squares.max(initial=0)
        return sizes[:, None] * vectors[:, kept] * np.sqrt(squares[kept])

    def _square_of_part(self, c: np.ndarray, direction: int, degrees: slice) -> float:
        """The squared norm of the part that has these degrees in one direction."""
        factors = self._factors.copy()
        factors[direction] = 0
        factors[direction, :, degrees] = self._factors[direction, :, degrees]
        return norm(c[None], factors) ** 2

    def _partial_variances(self, c: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        means, first, total = self._factors[:, :, 0], [], []
        for d, own in enumerate(self._factors):
            conditional = (c * np.delete(means, d, axis=0).prod(axis=0)) @ own[:, 1:]
            first.append(conditional @ conditional)
            total.append(self._square_of_part(c, d, slice(1, None)))
        return np.array(first), np.array(total)

    def highest(self, c: np.ndarray) -> float:
        """The size of the parts of the highest degree in each direction, for one row.

        Where that degree adds little because the function is even or odd, the next is
        extrapolated from those below.
        """
        square, count = 0.0, self._factors.shape[2]
        for d in (d for d, axis in enumerate(self._axes) if axis.size == count):
            degrees = range(max(count - 4, 0), count)
            *lower, last = (self._square_of_part(c, d, slice(k, k + 1)) for k in degrees)
            if len(lower) > 1 and lower[-1]:
                last = max(last, lower[-1] ** 2 / max(sum(lower[:-1]), lower[-1]))
            square += last
        return float(np.sqrt(square))

    def _evaluate(self, c: np.ndarray, points: np.ndarray) -> np.ndarray:
        values = []
        for part in chunks(len(points), self.size):
            products = np.ones((self.size, len(points[part])))
            for axis, own, x in zip(self._axes, self._factors, points[part].T, strict=True):
                products *= own[:, : axis.size] @ axis(x).T
            values.append(c @ products)
        return np.hstack(values)
