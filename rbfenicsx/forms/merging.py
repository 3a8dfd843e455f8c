"""From pieces to the terms that an expert would write: few, and with positive coefficients.

Samples of the coefficients only choose signs and suggest relations. Every step is an identity
that has been proved in exact arithmetic.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import nnls

from rbfenicsx.forms.lowering import Node
from rbfenicsx.forms.regions import NOWHERE, Region, Regions
from rbfenicsx.parameters import expressions as ex
from rbfenicsx.parameters.coefficients import Coefficients
from rbfenicsx.parameters.exact import Exact, ratio
from rbfenicsx.parameters.polynomials import (
    Polynomial,
    combination,
    linear_relation,
    proportional,
    vanishes,
)
from rbfenicsx.parameters.space import ParameterSpace

_SAMPLES = 256
# Relations among more coefficients than this are not looked for.
_MAX_RELATED = 200
# How much larger than a coefficient the parts may be that replace it. Their round-off is as large.
_MAX_CANCELLATION = 100


class Part(NamedTuple):
    """weight × (integral of `factor` over a region, with the measure of that number)."""

    weight: Exact
    measure: int
    region: Region
    factor: Node
    polynomial: Polynomial


@dataclass(frozen=True)
class Term:
    """A coefficient times a sum of parts."""

    theta: ex.Expr
    parts: tuple[Part, ...]

    @cached_property
    def vector(self) -> dict[Any, Exact]:
        """The sum of the parts in a canonical form, which is empty if they cancel."""
        return combination(
            (p.weight, {(p.measure, p.region, key): w for key, w in p.polynomial.items()})
            for p in self.parts
        )

    def parts_times(self, weight: Exact) -> tuple[Part, ...]:
        return tuple(part._replace(weight=part.weight * weight) for part in self.parts)

    def with_number_moved(self, weight: Exact) -> "Term":
        """The same product, with the number `weight` moved from the coefficient to the parts."""
        return Term(self.theta * ratio(1, weight), self.parts_times(weight))


class Merger:
    """Merges the terms of one form."""

    def __init__(self, parameters: ParameterSpace, regions: Regions) -> None:
        self._parameters, self._regions = parameters, regions

    def merge(self, given: Iterable[Term]) -> list[Term]:
        """As few terms with the same sum as can be found. Each given term has one part."""
        terms = self._by_region([term for term in given if term.vector])
        # On a tie, (k - 1) A + M suits min-theta better than k A + (M - A).
        terms = min(_until_stable(_by_form(terms)), _until_stable(terms), key=len)
        terms = [_tidy(term) for term in terms if not vanishes(term.theta)]
        values = self._samples([term.theta for term in terms])
        signs = _signs(values)
        terms = [t.with_number_moved(-1) if s < 0 else t for t, s in zip(terms, signs, strict=True)]
        return _without_related(terms, values * np.where(signs < 0, -1, 1), signs != 0)

    @cached_property
    def _points(self) -> np.ndarray:
        return self._parameters._draw(_SAMPLES, np.random.default_rng(0))

    def _samples(self, thetas: Sequence[ex.Expr]) -> np.ndarray:
        return Coefficients(thetas, self._parameters._columns)(self._points)

    def _by_region(self, terms: list[Term]) -> list[Term]:
        """Rewrite 1 + (k - 1) χ as k χ + (1 - χ), where that makes all coefficients positive."""
        result = []
        for group in proportional(terms, lambda t: (t.parts[0].measure, t.parts[0].polynomial)):
            first = group[0][1].parts[0]
            given = [(term.theta * weight, term.parts[0].region) for weight, term in group]
            cells = self._overlay(given) if self._overlap([r for _, r in given]) else {}
            thetas = [theta for theta in cells.values() if not theta.is_zero]
            signs = _signs(self._samples(thetas + [t for t, _ in given])) if cells else np.zeros(0)
            new, old = set(signs[: len(thetas)]), set(signs[len(thetas) :])
            if new in ({1}, {-1}) and old != new:
                result += [Term(t, (first._replace(region=r),)) for r, t in cells.items()]
            else:
                result += [term for _, term in group]
        return result

    def _overlap(self, regions: list[Region]) -> bool:
        """Whether two different regions meet."""
        covered = NOWHERE
        for region in dict.fromkeys(regions):
            if self._regions.both(covered, region):
                return True
            covered = self._regions.either(covered, region)
        return False

    def _overlay(self, given: list[tuple[ex.Expr, Region]]) -> dict[Region, ex.Expr]:
        """The sum on disjoint regions. Empty if that takes more regions than were given."""
        regions = self._regions
        cells: dict[Region, ex.Expr] = {}
        for theta, region in given:
            rest, outside, refined = region, regions.outside(region), {}
            for cell, value in cells.items():
                if inside := regions.both(cell, region):
                    refined[inside] = value + theta
                    rest = regions.both(rest, regions.outside(cell))
                refined[regions.both(cell, outside)] = value
            cells = {cell: value for cell, value in {**refined, rest: theta}.items() if cell}
            if len(cells) > len(given):
                return {}
        return cells


def _signs(values: np.ndarray) -> np.ndarray:
    """1 or -1 for each real column that keeps that sign, else 0."""
    signs = (values.real > 0).any(axis=0).astype(int) - (values.real < 0).any(axis=0)
    return signs * ~values.imag.any(axis=0)


def _without_related(terms: list[Term], values: np.ndarray, positive: np.ndarray) -> list[Term]:
    """Share out each term whose coefficient is a sum of others, as lambda + 2 mu is.

    A positive coefficient goes only if the weights are positive too, so that semidefinite terms
    stay semidefinite.
    """
    if not 1 < len(terms) <= _MAX_RELATED:
        return terms
    values = np.vstack([values.real, values.imag]) if np.iscomplexobj(values) else values
    with np.errstate(all="ignore"):
        values = values / np.linalg.norm(values, axis=0)
    values[:, ~np.isfinite(values).all(axis=0)] = 0
    _, sizes, directions = np.linalg.svd(values, full_matrices=False)
    related = np.abs(directions[sizes < 1e-10]).sum(axis=0) * values.any(axis=0) > 1e-6
    left = dict(enumerate(terms))
    for i in sorted(np.flatnonzero(related).tolist(), key=lambda i: (positive[i], -i)):
        others = [j for j in left if j != i and related[j]]
        support = [others[n] for n in _support(values[:, others], values[:, i], positive[i])]
        weights = (
            linear_relation(left[i].theta, [left[j].theta for j in support]) if support else None
        )
        if weights is not None:
            gone = left.pop(i)
            for j, weight in zip(support, weights, strict=True):
                left[j] = replace(left[j], parts=left[j].parts + gone.parts_times(weight))
    return [term for term in left.values() if term.vector]


def _support(columns: np.ndarray, target: np.ndarray, positive: bool) -> list[int]:
    """The columns that `target` seems to be a sum of, if any."""
    count = columns.shape[1]
    if not count:
        return []
    try:
        weights, residual = nnls(columns if positive else np.hstack([columns, -columns]), target)
    except RuntimeError:
        return []
    if residual > 1e-9 or weights.sum() > _MAX_CANCELLATION:
        return []
    return sorted({int(n) % count for n in np.flatnonzero(weights > 1e-9)})


def _by_form(terms: list[Term]) -> list[Term]:
    """Add the coefficients of terms with proportional forms."""
    return [
        Term(ex.total(term.theta * weight for weight, term in group), group[0][1].parts)
        if len(group) > 1
        else group[0][1]
        for group in proportional(terms, lambda term: (None, term.vector))
    ]


def _by_coefficient(terms: list[Term]) -> list[Term]:
    """Add the forms of terms with proportional coefficients, and drop those that vanish."""
    groups: dict[ex.Expr, list[tuple[Exact, Term]]] = {}
    for term in terms:
        weight, normal = ex.content(term.theta)
        if weight:
            groups.setdefault(normal, []).append((weight, term))
    merged = []
    for (unit, first), *rest in groups.values():
        more = tuple(
            part for weight, term in rest for part in term.parts_times(ratio(weight, unit))
        )
        merged.append(Term(first.theta, first.parts + more) if rest else first)
    return [term for term in merged if term.vector]


def _until_stable(terms: list[Term]) -> list[Term]:
    while True:
        merged = _by_coefficient(terms)
        terms = _by_form(merged)
        if len(terms) == len(merged):
            return terms


def _tidy(term: Term) -> Term:
    """Make a constant coefficient 1, and an imaginary multiple of a real one real."""
    weight, normal = ex.content(term.theta)
    movable = normal == ex.ONE or (weight.imag and normal.is_real)
    return term.with_number_moved(weight) if movable and weight != 1 else term
