"""The non-affine factors of one form, sampled at its quadrature points."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.algorithms import extract_coefficients

from rbfenicsx.errors import NotAffineError
from rbfenicsx.forms.factors import Factors
from rbfenicsx.forms.lowering import Measure, Node
from rbfenicsx.offline.eim import Point, values_at
from rbfenicsx.offline.nonlinear_points import entities_of, rule_of
from rbfenicsx.parallel import Comm, share
from rbfenicsx.parameters import expressions as ex
from rbfenicsx.truth.assembly import JIT_OPTIONS
from rbfenicsx.truth.direct import Direct
from rbfenicsx.truth.matrices import SCALAR

_WIDTHS = {"cell": (), "exterior_facet": (2,), "interior_facet": (4,)}
# A snapshot has about this many entries at most, however fine the mesh. A few hundred magic points
# are all that is looked for, and the result is checked against the assembled forms.
_MOST_ENTRIES, _FEWEST_PLACES = 2**14, 512
# A feature with no more values than this marks subdomains.
_MOST_LABELS = 64
# The most that a diffusion factor may vary with the parameters, to be measured in relative terms.
_MOST_CONTRAST = 1e6


class _Sampled:
    """The factors under one measure, at places that are the same on every rank."""

    def __init__(self, factors: Factors, features: np.ndarray) -> None:
        self.factors, self.features = factors, features
        # A complex factor counts as two real ones, so that every coefficient is real.
        self.parts = [
            (n, part) for n, g in enumerate(factors.expressions) for part in range(2 - g.is_real)
        ]
        self._columns = [2 * n + part for n, part in self.parts]
        self.weights = np.ones((len(features), len(self.parts)))

    def values(self, point: np.ndarray, places: slice) -> np.ndarray:
        values = self.factors.values(point, self.features[places])
        if np.iscomplexobj(values):
            values = np.ascontiguousarray(values).view(float)[:, self._columns]
        return values * self.weights[places]

    def balance(self, points: np.ndarray) -> None:
        """Scale each tensor to size 1, and a diffusion tensor so at each place."""
        values = np.array([abs(self.values(point, slice(None))) for point in points])
        values[~np.isfinite(values)] = 0
        kinds = [self.factors.kinds[n] for n, _ in self.parts]
        for kind in set(kinds):
            own = [each == kind for each in kinds]
            sizes = values[:, :, own].max(axis=2)
            high, low = sizes.max(axis=0), sizes.min(axis=0)
            scale = np.full(len(high), sizes.max(axis=1, initial=0).mean() or 1.0)
            diffusive = len(kind) == 2 and all(order for *_, order in kind)
            if diffusive and np.all(high <= _MOST_CONTRAST * low):
                scale[high > 0] = np.exp(np.log(sizes[:, high > 0]).mean(axis=0))
            self.weights[:, own] = 1 / scale[:, None]

    def expression(self, place: int, entry: int) -> ex.Expr:
        n, part = self.parts[entry]
        value = self.factors.at(n, self.features[place])
        return (ex.imag_part if part else ex.real_part)(value) * self.weights[place, entry]


class FactorSamples:
    """All factors of a form as one vector, whose entries are spread over `comm`. Collective.

    Attributes:
        used: Which columns of a parameter point they depend on.
        rows: The number of this rank's entries.
    """

    def __init__(self, integrands: Mapping[Measure, Node], direct: Direct, comm: Comm) -> None:
        self._comm, self._sampled = comm, []
        for measure, integrand in integrands.items():
            own = direct.assembler.layout.comm
            complex_functions = {
                f
                for f in extract_coefficients(integrand)
                if own.allreduce(int(f.x.array.imag.any()))
            }
            factors = Factors(integrand, direct.parameters, complex_functions)
            if not factors.expressions:
                continue
            with direct.at(direct.parameters._median):
                features = factors.features(_quantities(measure, factors.quantities, direct))
            most = max(_MOST_ENTRIES // len(factors.kinds) // len(integrands), _FEWEST_PLACES)
            features = _thinned(np.vstack(own.allgather(_thinned(features, most))), most)
            self._sampled.append(_Sampled(factors, comm.bcast(features)))
        used = set().union(*(each.factors.used for each in self._sampled))
        self.used = np.array([column in used for column in direct.parameters._columns])
        self._mine = [share(len(each.features), comm.rank, comm.size) for each in self._sampled]
        labels = [
            (n, place, entry)
            for n, (each, mine) in enumerate(zip(self._sampled, self._mine, strict=True))
            for place in range(mine.start, mine.stop)
            for entry in range(len(each.parts))
        ]
        self._labels, self.rows = np.array(labels, int).reshape(-1, 3).T, len(labels)
        self._expressions: dict[Point, ex.Expr] = {}

    def balance(self, points: np.ndarray) -> None:
        """Weigh the entries so that an error counts alike in each. Local."""
        for each in self._sampled:
            each.balance(points)

    def snapshots(self, points: np.ndarray) -> np.ndarray:
        """This rank's entries, one row a parameter. Local."""
        result = np.empty((len(points), self.rows))
        for row, point in zip(result, points if self.rows else (), strict=False):
            pairs = zip(self._sampled, self._mine, strict=True)
            np.concatenate([each.values(point, mine).ravel() for each, mine in pairs], out=row)
        return result

    def expressions(self, points: Sequence[Point]) -> list[ex.Expr]:
        """The entries at these points as functions of the parameters. Collective."""
        new = [point for point in points if point not in self._expressions]
        for point, (n, *at) in zip(new, values_at(self._comm, self._labels, new).T, strict=True):
            self._expressions[point] = self._sampled[n].expression(*at)
        return [self._expressions[point] for point in points]


def _quantities(measure: Measure, wanted: Sequence[tuple[Any, int]], direct: Direct) -> np.ndarray:
    """By quadrature point of this rank and quantity. Collective."""
    integral = measure.template
    domain, kind = integral.ufl_domain(), integral.integral_type()
    if kind not in _WIDTHS or measure.shape_derivatives:
        raise NotAffineError(
            "Only integrals with dx, ds and dS can be interpolated, and no shape derivatives. Make "
            f"the {kind} integral affine in the parameters."
        )
    cells = mesh.Mesh(domain.ufl_cargo(), domain)
    reference = rule_of(integral, direct.assembler.layout.spaces[0])[0]
    entities = entities_of(integral, cells).reshape(-1, *_WIDTHS[kind])
    if not wanted:
        return np.zeros((min(len(entities), 1), 0))
    nodes = list(dict.fromkeys(node for node, _ in wanted))
    expression = fem.Expression(
        ufl.as_vector(nodes),
        reference,
        cells.comm,
        jit_options=JIT_OPTIONS,
        dtype=SCALAR,
        entity_maps=direct.assembler._entity_maps,
    )
    sides = np.split(entities, 2, axis=1) if kind == "interior_facet" else [entities]
    values = [expression.eval(cells, np.ascontiguousarray(side)) for side in sides]
    return np.column_stack([values[side][..., nodes.index(node)].ravel() for node, side in wanted])


def _thinned(features: np.ndarray, most: int) -> np.ndarray:
    """At most about that many distinct rows: the extreme ones, and some from every subdomain."""
    if not features.size:
        return features[:1]
    features = features[np.unique(_keys(features), return_index=True)[1]]
    if len(features) <= most:
        return features
    features = features[np.random.default_rng(0).permutation(len(features))]
    marks = [len(np.unique(column)) <= _MOST_LABELS for column in features.T]
    strata = np.unique(_keys(features[:, marks]), return_inverse=True)[1]
    order = np.argsort(strata, kind="stable")
    turns = np.arange(len(order)) - np.searchsorted(strata[order], strata[order])
    finite = np.nan_to_num(features)
    kept = order[np.argsort(turns, kind="stable")[:most]]
    return features[np.unique([*kept, *finite.argmin(axis=0), *finite.argmax(axis=0)])]


def _keys(rows: np.ndarray) -> np.ndarray:
    """A hash of each row's bits, which sorts far faster than the row."""
    keys = np.zeros(len(rows), np.uint64)
    for column in rows.T:
        keys = (keys ^ column.view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        keys ^= keys >> np.uint64(29)
    return keys
