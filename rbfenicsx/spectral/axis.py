"""The orthonormal polynomials of one parameter, in the variable that suits its law."""

from collections.abc import Callable

import numpy as np
from scipy import special, stats

from rbfenicsx.errors import ParameterError
from rbfenicsx.parameters.laws import Law
from rbfenicsx.parameters.orthogonal import Recurrence, atoms_of, log_law, recurrence

Map = Callable[[np.ndarray], np.ndarray]

# Nodes beyond those that products of two polynomials need, for coefficients that are none.
_SPARE_NODES = 64


def is_discrete(law: Law) -> bool:
    return law.frozen is not None and isinstance(law.frozen.dist, stats.rv_discrete)


def _germ(law: Law, count: int) -> tuple[Law, Map, Map]:
    """The law of the polynomials' variable, and the maps to and from the parameter."""
    if (logarithm := log_law(law)) is not None:
        low, normal = logarithm
        return normal, lambda z: low + np.exp(z), lambda x: np.log(np.maximum(x - low, 1e-300))
    if law.frozen is None or is_discrete(law):
        return law, np.asarray, np.asarray
    if law.frozen.dist.name in ("loguniform", "reciprocal") and law.low > 0:
        return Law(np.log(law.low), np.log(law.high)), np.exp, np.log
    try:
        recurrence(law, count)
    except ParameterError:
        return _gaussian_germ(law)
    return law, np.asarray, np.asarray


def _gaussian_germ(law: Law) -> tuple[Law, Map, Map]:
    """A law that lacks moments is the image of a normal one. Each tail keeps its digits."""

    def to_parameter(z: np.ndarray) -> np.ndarray:
        tail = special.ndtr(-abs(z))
        return np.where(z < 0, law.frozen.ppf(tail), law.frozen.isf(tail))

    def to_germ(x: np.ndarray) -> np.ndarray:
        below, above = (np.maximum(p(x), 1e-300) for p in (law.frozen.cdf, law.frozen.sf))
        return np.where(below < above, special.ndtri(below), -special.ndtri(above))

    return Law.of(stats.norm()), to_parameter, to_germ


class Axis:
    """The polynomials of a law up to a degree, and a fine rule to integrate with.

    Attributes:
        germ: The law of their variable, from which `to_parameter` leads to the parameter.
        size: Their number: the degree plus one, or less if a discrete law has few values.
        nodes, weights: The rule, in values of the parameter.
        table: The polynomials at the nodes, one a column.
    """

    def __init__(self, law: Law, degree: int) -> None:
        count = degree + 1 if is_discrete(law) else 2 * degree + _SPARE_NODES
        self.germ, self.to_parameter, self._to_germ = _germ(law, count)
        family = recurrence(self.germ, count)
        self.size = min(degree + 1, len(family))
        self.polynomials = Recurrence(
            family.centre,
            family.scale,
            family.diagonal[: self.size],
            family.off_diagonal[: self.size - 1],
        )
        if is_discrete(law):
            germs, weights = atoms_of(law)
            germs, self.weights = germs[weights > 1e-100], weights[weights > 1e-100]
            self.table = self.polynomials(germs)
            self._highest = np.zeros((len(germs), 0))
        else:
            # In the standard variable, since far from zero the nodes themselves are rounded.
            standard = Recurrence(0.0, 1.0, family.diagonal, family.off_diagonal)
            z = standard.gauss_rule(count)[0]
            germs, values = family.centre + family.scale * z, standard(z)
            # Unlike those from eigenvectors, Christoffel's weights keep their digits in the tails.
            self.weights = 1 / np.vecdot(values, values)
            self.table = values[:, : self.size]
            self._highest = self.weights[:, None] * values[:, -4:]
        with np.errstate(all="ignore"):
            self.nodes = self.to_parameter(np.asarray(germs, float))
        self.influence = self.weights * (self.table**2).max(axis=1)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The polynomials at values of the parameter, along a new last axis."""
        return self.polynomials(self._to_germ(x))

    def matrix(self, values: np.ndarray) -> np.ndarray:
        """E[g p_i p_j] for the g with these values at the nodes. Zeros are exact."""
        weighted = self.weights * values
        matrix = (self.table.T * weighted) @ self.table
        sizes = np.sqrt(abs(weighted) @ self.table**2)
        return np.where(abs(matrix) > 1e-13 * np.outer(sizes, sizes), (matrix + matrix.T) / 2, 0)

    def triple_products(self) -> np.ndarray:
        """E[p_i p_j p_k]."""
        return np.array([self.matrix(p) for p in self.table.T])

    def unresolved(self, values: np.ndarray) -> float:
        """The norm of the part of a function that the rule barely resolves."""
        return float(np.linalg.norm(values @ self._highest))


def axes_of(laws: tuple[Law, ...], degree: int) -> list[Axis]:
    """One for each law. Components that share a law share the work."""
    distinct = {law: Axis(law, degree) for law in dict.fromkeys(laws)}
    return [distinct[law] for law in laws]
