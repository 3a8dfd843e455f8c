"""The pull-back under a piecewise affine map, in a form that splits exactly.

This is section 6.2 of Hesthaven, Rozza and Stamm, "Certified Reduced Basis Methods for Parametrized
Partial Differential Equations", for any integrand. The change of variables is made once, with
symbols for what the map does, and each patch then gives the symbols its own values.
"""

import itertools
import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import ufl
from ufl import classes as c

from rbfenicsx.forms.geometry import maps, symbolic
from rbfenicsx.forms.geometry.expansion import Atoms, Expander, Expansion, summed
from rbfenicsx.forms.geometry.patches import Patch, Patches, patches_of
from rbfenicsx.forms.geometry.terms import PatchFields, collected
from rbfenicsx.forms.geometry.transform import Frame, transformed
from rbfenicsx.forms.lowering import Node
from rbfenicsx.forms.split import parameter_function
from rbfenicsx.parameters import expressions as ex
from rbfenicsx.parameters.exact import ratio, rounded
from rbfenicsx.parameters.intervals import enclosure


class AffinePullBack:
    """Pulls integrands back under one piecewise affine map.

    Args:
        mapping: The map.
        sign: That of its determinant.
        signs: Expressions with the sign that they have wherever the map does not fold.
    """

    def __init__(self, mapping: maps.AffineMap, sign: int, signs: Mapping[ex.Expr, int]) -> None:
        self._map, self._sign, self._signs = mapping, sign, signs
        self._domain = domain = mapping._mesh.ufl_domain()
        self._fields = PatchFields(mapping._mesh)
        self._patches: dict[tuple[Any, ...], tuple[Patches, Any]] = {}
        size = domain.geometric_dimension
        shapes = [(size, size), (size, size), (), (size,)]
        # For each side: G, its inverse, its determinant and c.
        self._symbols = {side: [ufl.Constant(domain, shape) for shape in shapes] for side in "+-"}
        self._area, self._normal = ufl.Constant(domain), ufl.Constant(domain, (size,))
        x = ufl.SpatialCoordinate(domain)
        self._frames = {
            side: Frame(G * x + shift, G, K, det, sign * det, self._area, self._normal, True)
            for side, (G, K, det, shift) in self._symbols.items()
        }

    def __call__(self, integral: ufl.Integral, integrand: Node) -> Node:
        """A lowered integrand over the measure of `integral`, on the mesh. Collective."""
        kind, data = integral.integral_type(), integral.subdomain_data()
        key = kind, integral.subdomain_id(), id(data)
        if key not in self._patches:
            self._patches[key] = patches_of(self._map, integral), data
        patches, side = self._patches[key][0], "+" if kind == "interior_facet" else None
        general = transformed(integrand, kind, self._domain, self._frames)
        if not patches.items:
            return integrand
        symbols = {*self._symbols["+"], *self._symbols["-"], self._area, self._normal}
        atoms = Atoms(general, symbols, self._map._parameters)
        expansions = []
        for patch, box in zip(patches.items, patches.boxes, strict=True):
            values = self._cell_values(patch)
            if kind.endswith("facet"):
                values |= self._facet_values(patch, atoms, side)
            sign = partial(self._sign_on, box, kind == "cell", atoms)
            expansions.append(Expander(atoms, values, sign).of(general))
        return collected(expansions, atoms, patches, self._fields, side, self._signs)

    def _cell_values(self, patch: Patch) -> dict[Node, np.ndarray]:
        values: dict[Node, np.ndarray] = {}
        for side, number in zip("+-", patch.pieces, strict=True):
            piece = self._map._pieces[number]
            inverse = piece.cofactors.T * np.array(1 / piece.determinant)
            own = piece.matrix, inverse, piece.determinant, piece.shift
            values.update(zip(self._symbols[side], map(_expansions, own), strict=True))
        return values

    def _facet_values(self, patch: Patch, atoms: Atoms, side: str | None) -> dict[Node, np.ndarray]:
        """Nanson's formula: n ds = ± cof(G) N dS."""
        cofactors = self._sign * self._map._pieces[patch.pieces[0]].cofactors
        N = ufl.FacetNormal(self._domain)
        normal = [atoms.expansion(each) for each in (N(side) if side else N)]
        if patch.direction is not None:
            direction = np.array(patch.direction, object)
            length = math.sqrt(direction @ direction)
            area = self._norm(cofactors @ direction) / length
            if patch.flat:
                normal = list(_expansions(np.frompyfunc(ex.constant, 1, 1)(direction)))
                normal = [{m: w / length for m, w in each.items()} for each in normal]
        scaled = [
            summed(
                *(
                    (m, w * entry)
                    for entry, n in zip(row, normal, strict=True)
                    for m, w in n.items()
                )
            )
            for row in cofactors
        ]
        if patch.direction is None:
            # The factor varies along a curved side. As a name, it still cancels in n ds.
            name = f" area {patch.pieces[0]}"
            atoms.leaves[name] = ufl.sqrt(sum(atoms.to_ufl(each) ** 2 for each in scaled))
            area = ex.component(name)
        unit = np.array([{m: w / area for m, w in each.items()} for each in scaled])
        return {self._area: _expansions(area), self._normal: unit}

    def _norm(self, vector: np.ndarray) -> ex.Expr:
        """The Euclidean norm, without a root if the direction is fixed."""
        entries = [symbolic.simplified(entry) for entry in vector]
        found = symbolic.representatives(entries)
        parts = [found[entry] for entry in entries if found[entry][0]]
        if len({common for _, common in parts}) > 1:
            return ex.call("sqrt", ex.total(entry**2 for entry in entries))
        common = parts[0][1]
        size = math.sqrt(sum(rounded(weight * weight).real for weight, _ in parts))
        sign = math.prod(self._signs.get(f, 0) ** abs(n) for f, n in symbolic.powers(common))
        return size * (sign * common if sign else abs(common))

    def _sign_on(self, box: np.ndarray, cells: bool, atoms: Atoms, value: Expansion) -> int:
        """The sign of an affine function of x in a box, for all parameters that do not fold.

        This settles a condition such as x < 1/2 on the patches that lie wholly to one side.
        """
        slopes, offset = np.full(box.shape[1], ex.ZERO), ex.ZERO
        for monomial, weight in value.items():
            node = atoms.product(monomial)
            source = atoms.source(monomial[0]) if len(monomial) == 1 else None
            if source and isinstance(source[0], c.SpatialCoordinate):
                slopes[int(node.ufl_operands[1][0])] += weight
            elif all(
                isinstance(t, c.Constant | c.ConstantValue | c.MultiIndex) for t in _ends(node)
            ):
                offset += weight * parameter_function(node)[0]
            else:
                return 0
        ends = [[symbolic.snapped(x, 1e-13 * abs(box).max()) for x in pair] for pair in box.T]
        corners = [offset + slopes @ np.array(x, object) for x in itertools.product(*ends)]
        signs = {self._known_sign(corner) for corner in corners if not corner.is_zero}
        # A function that vanishes at some corners only is zero on no part of a cell.
        strict = not any(corner.is_zero for corner in corners)
        return signs.pop() if len(signs) == 1 and (cells or strict) else 0

    def _known_sign(self, expr: ex.Expr) -> int:
        """The sign that follows from those of the determinants' factors, or 0."""
        ranges = {
            node.data: (-math.inf, math.inf)
            for node in ex.fold([expr], lambda node, args: None)
            if node.op == "parameter"
        }
        for factor, sign in self._signs.items():
            weights = dict(symbolic.monomials(factor))
            offset = weights.pop(ex.ONE, 0)
            if len(weights) == 1 and (leaf := next(iter(weights))).data in ranges:
                root, (low, high) = -float(ratio(offset, weights[leaf])), ranges[leaf.data]
                above = sign * weights[leaf] > 0
                ranges[leaf.data] = (max(low, root), high) if above else (low, min(high, root))
        weight, rest = ex.content(expr)
        if weight.imag:
            return 0
        sign = 1 if weight > 0 else -1
        for factor, n in symbolic.powers(rest):
            low, high = enclosure(factor, ranges)
            sign *= self._signs.get(factor, int(low > 0) - int(high < 0)) ** abs(n)
        return sign


def _ends(node: Node) -> list[Node]:
    return list(ufl.corealg.traversal.traverse_unique_terminals(node))


def _expansions(weights: Any) -> np.ndarray:
    """An array of expressions as one of expansions without atoms."""
    return np.array(np.frompyfunc(lambda weight: summed(((), weight)), 1, 1)(np.array(weights)))
