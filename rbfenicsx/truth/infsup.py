"""Least singular values, and the numerical ranges that the natural norm needs.

With Ā the operator at an anchor, the natural-norm constant is the least of
Re zᴴ A(μ) Ā⁻¹ X z / zᴴ X z, and β(μ) is at least β(anchor) times it (Huynh, Knezevic, Chen,
Hesthaven and Patera, "A natural-norm Successive Constraint Method for inf-sup lower bounds").
"""

from collections.abc import Callable

import numpy as np

from rbfenicsx.truth.lanczos import Enclosure, enclose
from rbfenicsx.truth.matrices import combine, total
from rbfenicsx.truth.operator import Inverse
from rbfenicsx.truth.product import random_vector
from rbfenicsx.truth.slepc import greatest_eigenvector
from rbfenicsx.truth.system import System


class Anchor:
    """The operator, factored at one parameter. Valid until `inverse` moves on. All is collective.

    Raises:
        SolveError: If the operator is singular there.
    """

    def __init__(self, system: System, inverse: Inverse, theta: np.ndarray) -> None:
        self._system, self._product, self._inverse = system, system.product, inverse
        inverse.factor(theta)
        self._probe = inverse.solve(random_vector(self._product.matrix, 3))

    def _solve(self, block: np.ndarray, adjoint: bool = False) -> np.ndarray:
        return self._inverse.solve(block, adjoint, check=False)

    def _inverse_normal(self, block: np.ndarray) -> np.ndarray:
        """Ā⁻¹ X Ā⁻ᴴ X, whose greatest eigenvalue is 1/β²."""
        return self._solve(self._product.apply(self._solve(self._product.apply(block), True)))

    def rough_inf_sup(self) -> float:
        """An estimate of β from above, by a few power steps."""
        vector = self._probe
        for _ in range(3):
            vector = self._inverse_normal(vector / self._product.norms(vector)[0])
        return float(self._product.norms(vector)[0] ** -0.5)

    def inf_sup(self) -> float:
        """β, to about eight digits."""
        product = self._product
        vector = greatest_eigenvector(
            lambda x: product.apply(self._inverse_normal(x)),
            product.matrix,
            product.riesz,
            1e-6,
            relative=True,
        )
        image = self._solve(product.apply(vector), adjoint=True)
        return float(product.norms(vector)[0] / product.norms(image)[0])

    def inf_sup_bounds(self, rtol: float) -> tuple[float, float, np.ndarray]:
        """A lower and an upper bound of β, and the vector that comes closest to it."""
        found, vectors = enclose(
            self._inverse_normal,
            self._product,
            self._system.null,
            lambda e: e.above <= (1 + 2 * rtol) * e.greatest,
        )
        return found.above**-0.5, found.greatest**-0.5, vectors[1:]

    def numerical_range(
        self, theta: np.ndarray, enough: Callable[[Enclosure], bool]
    ) -> tuple[Enclosure, np.ndarray]:
        """Enclose Re zᴴ A(θ) Ā⁻¹ X z / zᴴ X z. Also give the terms' values at both extremes."""
        product, terms = self._product, self._system.terms
        a = combine(theta, terms)

        def hermitian_part(z: np.ndarray) -> np.ndarray:
            forward = product.riesz(a.apply(self._solve(product.apply(z))))
            return (forward + self._solve(a.apply(z, adjoint=True), adjoint=True)) / 2

        found, z = enclose(hermitian_part, product, self._system.null, enough)
        w = self._solve(product.apply(z))
        values = np.array([np.vecdot(z, term.apply(w)).real for term in terms])
        return found, total(product.comm, values.T)
