"""The orthonormal polynomials of a law, and its Gauss rules."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, special, stats

from rbfenicsx.errors import ParameterError
from rbfenicsx.parameters.laws import Law


@dataclass(frozen=True)
class Recurrence:
    """Orthonormal polynomials p_0 = 1, p_1, ... of z = (x - centre) / scale.

    They satisfy z p_k = b_k p_(k+1) + a_k p_k + b_(k-1) p_(k-1). Working in z keeps a narrow law
    far from zero, such as Normal(10, 0.1), as well conditioned as a standard one.

    Attributes:
        diagonal: The a_k, one for each polynomial.
        off_diagonal: The b_k, one fewer.
    """

    centre: float
    scale: float
    diagonal: np.ndarray
    off_diagonal: np.ndarray

    def __len__(self) -> int:
        return len(self.diagonal)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The polynomials at x, along a new last axis."""
        z = (np.asarray(x, dtype=float) - self.centre) / self.scale
        values, below = [np.ones_like(z)], np.zeros_like(z)
        for a, b in zip(self.diagonal, self.off_diagonal, strict=False):
            values.append(((z - a) * values[-1] - below) / b)
            below = b * values[-2]
        return np.stack(values, axis=-1)

    def gauss_rule(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Nodes and weights, by Golub and Welsch. There are at most `len(self)`."""
        count = min(count, len(self))
        nodes, vectors = linalg.eigh_tridiagonal(
            self.diagonal[:count], self.off_diagonal[: count - 1]
        )
        return self.centre + self.scale * nodes, vectors[0] ** 2


def recurrence(law: Law, count: int) -> Recurrence:
    """The first `count` polynomials, or as many as a discrete law has values.

    Those of a lognormal law are not complete, so neither its Gauss rules nor expansions in them
    converge to the right limit. Use the normal law of its logarithm: see `log_law`.

    Raises:
        ParameterError: If the law lacks the moments up to order 2 count - 1.
    """
    k = np.arange(1, count)
    if law.frozen is None:
        centre, scale = (law.low + law.high) / 2, (law.high - law.low) / 2
        return Recurrence(centre, scale, np.zeros(count), k / np.sqrt(4.0 * k**2 - 1))
    if type(law.frozen.dist) is type(stats.norm):
        return Recurrence(law.frozen.mean(), law.frozen.std(), np.zeros(count), np.sqrt(k))
    discrete = isinstance(law.frozen.dist, stats.rv_discrete)
    # Far tails overflow in SciPy's formulas; what matters of them is checked.
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        nodes, weights = atoms_of(law) if discrete else _panels(law)
        return _stieltjes(law, nodes[weights > 0], weights[weights > 0], count)


def log_law(law: Law) -> tuple[float, Law] | None:
    """For a lognormal law, its lower end and the normal law of log(x - that end)."""
    if law.frozen is None or type(law.frozen.dist) is not type(stats.lognorm):
        return None
    median, above = np.log(law.quantile(special.ndtr([0, 1])) - law.low)
    return law.low, Law.of(stats.norm(median, above - median))


def _panels(law: Law) -> tuple[np.ndarray, np.ndarray]:
    """A fine rule for a continuous law: Gauss-Legendre panels between its quantiles.

    Each panel gets its exact probability, which copes with a density that is singular. Beyond the
    outermost quantiles the panels shrink towards an end of the support, or grow without one.
    """
    unit, unit_weights = special.roots_sh_legendre(24)
    levels = special.ndtr(np.linspace(-4, 4, 65))

    def rule(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        widths = np.diff(edges)[:, None]
        nodes = edges[:-1, None] + widths * unit
        weights = np.abs(widths) * unit_weights * law.frozen.pdf(nodes)
        return nodes, np.where(np.isfinite(weights), weights, 0)

    def scaled(weights: np.ndarray, mass: Any) -> np.ndarray:
        weights = np.where(weights.any(axis=-1, keepdims=True), weights, 1)
        return mass * weights / weights.sum(axis=-1, keepdims=True)

    def tail(edge: float, inner: float, end: float) -> tuple[np.ndarray, np.ndarray]:
        if np.isfinite(end):
            edges = end + (edge - end) * 0.8 ** np.arange(120)
        else:
            edges = edge + (edge - inner) * (1.2 ** np.arange(240) - 1)
        nodes, weights = rule(edges)
        # A density formula may break down far out, where it has long since reached zero.
        weights[np.cumsum(~weights.any(axis=1)) > 0] = 0
        if not weights.any():
            return np.array([edge]), levels[:1]
        return nodes.ravel(), scaled(weights.ravel(), levels[0])

    edges = law.quantile(levels)
    nodes, weights = rule(edges)
    weights = scaled(weights, np.diff(levels)[:, None])
    low, below = tail(edges[0], edges[1], law.low)
    high, above = tail(edges[-1], edges[-2], law.high)
    return np.r_[low[::-1], nodes.ravel(), high], np.r_[below[::-1], weights.ravel(), above]


def atoms_of(law: Law) -> tuple[np.ndarray, np.ndarray]:
    """The values of a discrete law that have any probability to speak of."""
    family = law.frozen.dist
    if hasattr(family, "xk"):
        return family.xk + (law.low - family.xk[0]), family.pk
    median = float(law.frozen.median())
    for reach in (4.0**k for k in range(3, 11)):
        nodes = median + np.arange(max(-reach, law.low - median), min(reach, law.high - median) + 1)
        weights = law.frozen.pmf(nodes)
        if not np.any(weights[np.abs(nodes - median) == reach] > 1e-250):
            break
    return nodes, weights


def _stieltjes(law: Law, nodes: np.ndarray, weights: np.ndarray, count: int) -> Recurrence:
    """The recurrence of a discrete measure, by Lanczos's method with full orthogonalisation."""
    name = law.frozen.dist.name
    if not abs(weights.sum() - 1) < 1e-6:
        raise ParameterError(
            f"SciPy does not give the probabilities of the law {name!r} well enough for a Gauss "
            "rule. Use Monte Carlo sampling, or another law."
        )
    low, centre, high = law.quantile([0.25, 0.5, 0.75])
    scale = (high - low) or 1.0
    z = (nodes - centre) / scale
    # Where the measure was cut short of the law's own end, nothing may depend on its last nodes.
    cut = np.zeros(len(z), dtype=bool)
    rim = max(1, len(z) // 100)
    cut[:rim], cut[-rim:] = np.isinf(law.low), np.isinf(law.high)
    cut &= weights < 1e-10
    basis = [np.sqrt(weights / weights.sum())]
    diagonal: list[float] = []
    off_diagonal: list[float] = []
    while True:
        mass = basis[-1] ** 2 * (1 + np.abs(z))
        if not mass[cut].sum() <= 1e-7 * mass.sum() < np.inf:
            raise ParameterError(
                f"The law {name!r} has tails too heavy for a {len(basis)}-point Gauss rule, "
                f"which needs its moments up to order {2 * len(basis) - 1}. Lower the level or "
                "degree, truncate the law, or use Monte Carlo sampling."
            )
        vector = z * basis[-1]
        diagonal.append(vector @ basis[-1])
        if len(basis) == min(count, len(z)):
            return Recurrence(centre, scale, np.array(diagonal), np.array(off_diagonal))
        known = np.array(basis)
        for _ in range(2):
            vector -= (known @ vector) @ known
        off_diagonal.append(float(np.linalg.norm(vector)))
        basis.append(vector / off_diagonal[-1])
