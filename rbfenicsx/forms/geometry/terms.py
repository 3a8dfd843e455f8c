"""From an integrand's expansions on its patches to few terms that share their kernels.

Each term is θ(μ) × data × Σ W[m] × monomial m. The numbers W, which vary from patch to patch, are
held in a Function. Terms then differ in that Function alone, and FFCx compiles them once.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from ufl import classes as c

from rbfenicsx.forms.contents import MAY_BE_NAN, Contents
from rbfenicsx.forms.geometry import symbolic
from rbfenicsx.forms.geometry.expansion import Atoms, Expansion
from rbfenicsx.forms.geometry.patches import Patches
from rbfenicsx.forms.lowering import Node, add
from rbfenicsx.parameters import expressions as ex
from rbfenicsx.parameters.exact import rounded

Monomial = tuple[int, ...]
# The weights by patch and monomial.
Entries = dict[tuple[int, Monomial], ex.Expr]


class PatchFields:
    """Makes UFL scalars that take a given value on each patch. All methods are collective."""

    def __init__(self, mesh: Any) -> None:
        self._mesh = mesh
        self._spaces: dict[int, Any] = {}
        # As a factor, it keeps the sum whose coefficient is 1 in the same shape as the others.
        self.one = fem.Constant(mesh, default_scalar_type(1))

    def __call__(self, table: np.ndarray, patches: Patches, side: str | None) -> list[Node]:
        """One scalar for each column of a table that has a row for each patch."""
        rows, width = table.shape
        if rows == 1:
            return list(fem.Constant(self._mesh, table[0]))
        facets = patches.numbers.shape[1]
        size = facets * width
        if size not in self._spaces:
            self._spaces[size] = fem.functionspace(self._mesh, ("DG", 0, (size,)))
        field = fem.Function(self._spaces[size], name="weights")
        values = np.vstack([table, np.zeros(width)])[patches.numbers].reshape(-1, size)
        field.x.array.reshape(-1, size)[field.function_space.dofmap.list[:, 0]] = values
        if facets == 1:
            return list(field)
        # A cell holds a row for each of its facets, and the reference normal says which is meant.
        normal = c.ReferenceNormal(self._mesh.ufl_domain())
        normal, field = (normal(side), field(side)) if side else (normal, field)
        chosen = [
            ufl.conditional(symbolic.ordered(ufl.dot(normal, ufl.as_vector(own))) > 0.99, 1, 0)
            for own in basix.cell.facet_outward_normals(self._mesh.basix_cell()).tolist()
        ]
        return [
            add([chosen[f] * field[f * width + m] for f in range(facets)]) for m in range(width)
        ]


def collected(
    expansions: Sequence[Expansion],
    atoms: Atoms,
    patches: Patches,
    fields: PatchFields,
    side: str | None,
    signs: Mapping[ex.Expr, int],
) -> Node:
    """The integrand that equals each expansion on its patch. Collective.

    `signs` holds those that are known of the factors in the weights.
    """
    # Monomials are alike if they differ only in components, as those of ∇u · ∇v do.
    families: dict[tuple[Monomial, frozenset[Any]], Entries] = {}
    for patch, expansion in enumerate(expansions):
        for monomial, weight in expansion.items():
            data = tuple(atom for atom in monomial if not atoms.source(atom))
            rest = tuple(atom for atom in monomial if atoms.source(atom))
            key = data, frozenset(map(atoms.source, rest))
            families.setdefault(key, {})[patch, rest] = weight

    terms, contents = [], Contents()
    for (data, _), entries in families.items():
        columns = sorted({monomial for _, monomial in entries})
        tables = _fewest(entries, len(expansions), columns, atoms)
        factor, present = atoms.product(data), sorted({patch for patch, _ in entries})
        risky = contents(factor) & MAY_BE_NAN or contents.is_mixed(factor)
        if risky and len(present) < len(expansions):
            # Another patch's formula may be undefined here, and zero times NaN is NaN.
            mask = np.isin(np.arange(len(expansions)), present).astype(default_scalar_type)
            (inside,) = fields(mask[:, None], patches, side)
            factor = ufl.conditional(symbolic.ordered(inside) > 0.5, factor, 0)
        products = [atoms.product(monomial) for monomial in columns]
        for theta, table in tables.items():
            # The split would make a coefficient positive too, but with a kernel of its own.
            if math.prod(signs.get(f, 1) ** abs(n) for f, n in symbolic.powers(theta)) < 0:
                theta, table = -theta, -table
            if len(columns) == 1 and (table == table[0]).all():
                total = table.item(0) * products[0]
            else:
                weights = fields(table, patches, side)
                total = fields.one * add([w * p for w, p in zip(weights, products, strict=True)])
            terms.append(symbolic.to_ufl(theta, atoms.leaves) * (factor * total))
    return add(terms or [c.Zero()])


def _fewest(
    entries: Entries, rows: int, columns: list[Monomial], atoms: Atoms
) -> dict[ex.Expr, np.ndarray]:
    """A table of numbers for each coefficient.

    Weights stay whole, unless multiplying them out makes more terms semidefinite at no cost.
    """
    whole = _tables({key: [(w, 1)] for key, w in entries.items()}, rows, columns)
    if not (count := _indefinite(whole, columns, atoms)):
        return whole
    sums = {w: list(symbolic.monomials(symbolic.multiplied_out(w))) for w in set(entries.values())}
    if len({monomial for pairs in sums.values() for monomial, _ in pairs}) > len(whole):
        return whole
    apart = _tables({key: sums[weight] for key, weight in entries.items()}, rows, columns)
    return apart if _indefinite(apart, columns, atoms) < count else whole


def _tables(
    sums: dict[tuple[int, Monomial], list[tuple[ex.Expr, Any]]], rows: int, columns: list[Monomial]
) -> dict[ex.Expr, np.ndarray]:
    found = symbolic.representatives(expr for pairs in sums.values() for expr, _ in pairs)
    column = {monomial: i for i, monomial in enumerate(columns)}
    tables: dict[ex.Expr, np.ndarray] = {}
    for (patch, monomial), pairs in sums.items():
        for expr, number in pairs:
            weight, theta = found[expr]
            if weight:
                table = tables.setdefault(
                    theta, np.zeros((rows, len(columns)), default_scalar_type)
                )
                table[patch, column[monomial]] += rounded(weight * number)
    return tables


def _indefinite(tables: dict[ex.Expr, np.ndarray], columns: list[Monomial], atoms: Atoms) -> int:
    """How many tables are indefinite as matrices between test and trial atoms."""
    places = []
    for monomial in columns:
        found = {}
        for atom in monomial:
            node = atoms.nodes[atom]
            node = node.ufl_operands[0] if isinstance(node, c.Conj) else node
            if (source := atoms.source(atom)) and isinstance(source[0], c.Argument):
                found[source[0].number()] = node.ufl_operands[1:]
        if len(monomial) != 2 or len(found) != 2:
            return 0
        places.append((found[0], found[1]))
    number = {key: i for i, key in enumerate(dict.fromkeys(k for pair in places for k in pair))}
    test, trial = np.array([[number[key] for key in pair] for pair in places]).T
    count = 0
    for table in tables.values():
        matrices = np.zeros((len(table), len(number), len(number)))
        matrices[:, test, trial] = table.real
        values = np.linalg.eigvalsh(matrices + matrices.mT)
        count += int(min(-values.min(), values.max()) > 1e-12 * abs(values).max())
    return count
