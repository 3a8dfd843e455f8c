"""The sets on which conditions hold, as canonical decision diagrams.

Comparisons of one quantity with numbers are related exactly, so the blocks of a grid are known to
be disjoint. Other comparisons count as independent, which can only leave a term that is zero.
"""

import operator
from bisect import bisect_left
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import groupby
from typing import Any, NamedTuple

import ufl

from rbfenicsx.forms.lowering import COMPLEX, Node
from rbfenicsx.parameters import expressions as ex

# A region is a number that its `Regions` hands out. Equal sets have equal numbers.
Region = int
NOWHERE, EVERYWHERE = 0, 1

# Whether a comparison holds where its left side is below, at and above its right side.
TRUTH = {
    "lt": (1, 0, 0),
    "le": (1, 1, 0),
    "eq": (0, 1, 0),
    "ne": (1, 0, 1),
    "ge": (0, 1, 1),
    "gt": (0, 0, 1),
}

_UFL = {"lt": ufl.lt, "le": ufl.le, "eq": ufl.eq, "and": ufl.And, "or": ufl.Or, "not": ufl.Not}


class _Decision(NamedTuple):
    """n cuts make 2n + 2 cases: below the first, at it, ..., above the last, and NaN."""

    # Whether the quantity is spatial, and its number. Decisions on parameters come first.
    quantity: tuple[bool, int]
    cuts: tuple[float, ...]
    cases: tuple[Region, ...]

    def spread(self, cuts: Sequence[float]) -> list[Region]:
        """The cases for a finer list of cuts."""
        cases = [self.cases[0]]
        for cut in cuts:
            i = bisect_left(self.cuts, cut)
            own = self.cuts[i : i + 1] == (cut,)
            cases += self.cases[2 * i + 1 : 2 * i + 3] if own else [self.cases[2 * i]] * 2
        return [*cases, self.cases[-1]]


class Regions:
    """The regions of one form, in space and in the parameters."""

    def __init__(self) -> None:
        self._quantities: list[tuple[Any, Any]] = []
        self._numbers: dict[tuple[Any, Any], int] = {}
        self._decisions: dict[Region, _Decision] = {}
        self._regions: dict[_Decision, Region] = {}
        self._combined: dict[tuple[Any, Region, Region], Region] = {}
        self._conditions: dict[Region, Node] = {}

    def comparison(self, name: str, left: Any, right: Any, may_be_nan: bool) -> Region:
        """Where left < right, say. The sides are both UFL or both Expr, or one is a float."""
        truth = TRUTH[name]
        if isinstance(left, float) or (right, left) in self._numbers:
            left, right, truth = right, left, truth[::-1]
        cut, pair = (right, (left, None)) if isinstance(right, float) else (0.0, (left, right))
        if pair not in self._numbers:
            self._numbers[pair] = len(self._quantities)
            self._quantities.append(pair)
        quantity = not isinstance(left, ex.Expr), self._numbers[pair]
        return self._region(
            quantity, [cut], [*truth, int(name == "ne") if may_be_nan else truth[2]]
        )

    def _region(self, quantity: tuple[bool, int], cuts: list[float], cases: list[Region]) -> Region:
        needed = [i for i in range(len(cuts)) if len(set(cases[2 * i : 2 * i + 3])) > 1]
        kept = (cases[0], *(case for i in needed for case in cases[2 * i + 1 : 2 * i + 3]))
        if len(set(cases)) == 1:
            return cases[0]
        # A decision between NaN and all else keeps one cut to be phrased in.
        if not needed:
            decision = _Decision(quantity, (0.0,), (*kept * 3, cases[-1]))
        else:
            decision = _Decision(quantity, tuple(cuts[i] for i in needed), (*kept, cases[-1]))
        region = self._regions.setdefault(decision, len(self._regions) + 2)
        self._decisions[region] = decision
        return region

    def _combine(self, rule: Callable[[int, int], int], a: Region, b: Region) -> Region:
        if max(a, b) <= EVERYWHERE:
            return rule(a, b)
        a, b = sorted((a, b))
        if rule is not operator.xor and (a <= EVERYWHERE or a == b):
            return b if a == b or (a == EVERYWHERE) == (rule is operator.and_) else a
        if (rule, a, b) not in self._combined:
            decisions = {r: self._decisions[r] for r in (a, b) if r > EVERYWHERE}
            quantity = min(decision.quantity for decision in decisions.values())
            first = {r: d for r, d in decisions.items() if d.quantity == quantity}
            cuts = sorted({cut for decision in first.values() for cut in decision.cuts})
            sides = [
                first[r].spread(cuts) if r in first else [r] * (2 * len(cuts) + 2) for r in (a, b)
            ]
            cases = [self._combine(rule, x, y) for x, y in zip(*sides, strict=True)]
            self._combined[rule, a, b] = self._region(quantity, cuts, cases)
        return self._combined[rule, a, b]

    def both(self, a: Region, b: Region) -> Region:
        return self._combine(operator.and_, a, b)

    def either(self, a: Region, b: Region) -> Region:
        return self._combine(operator.or_, a, b)

    def outside(self, region: Region) -> Region:
        return self._combine(operator.xor, EVERYWHERE, region)

    def has_parameters(self, region: Region) -> bool:
        return region > EVERYWHERE and not self._decisions[region].quantity[0]

    def spatial_parts(self, theta: ex.Expr, region: Region) -> list[tuple[ex.Expr, Region]]:
        """Write theta on a region as a sum of coefficients on purely spatial regions."""
        if not self.has_parameters(region):
            return [(theta, region)] if region else []
        found: dict[Region, ex.Expr] = {}
        for test, case in self._tests(self._decisions[region], ex.call):
            for inner, spatial in self.spatial_parts(theta, case):
                found[spatial] = ex.call("where", test, inner, found.get(spatial, ex.ZERO))
        return [(coefficient, spatial) for spatial, coefficient in found.items()]

    def restrict(self, node: Node, region: Region) -> Node:
        """`node` on a spatial region and zero elsewhere, even where it is undefined."""
        if region == EVERYWHERE:
            return node
        zero = ufl.classes.Zero(node.ufl_shape, node.ufl_free_indices, node.ufl_index_dimensions)
        return ufl.classes.Conditional(self._condition(region), node, zero)

    def _condition(self, region: Region) -> Node:
        if region not in self._conditions:
            options = [
                test if case == EVERYWHERE else ufl.And(test, self._condition(case))
                for test, case in self._tests(self._decisions[region], _ufl_call)
            ]
            self._conditions[region] = reduce(ufl.Or, options)
        return self._conditions[region]

    def _tests(self, decision: _Decision, call: Callable[..., Any]) -> list[tuple[Any, Region]]:
        """The condition that leads to each distinct case, apart from NOWHERE."""
        left, right = self._quantities[decision.quantity[1]]
        cuts = decision.cuts if right is None else (right,)

        def between(first: int, last: int) -> Any:
            if first == last and first % 2:
                return call("eq", left, cuts[first // 2])
            ends = []
            if first > 0:
                ends.append(call("le" if first % 2 else "lt", cuts[(first - 1) // 2], left))
            if last < 2 * len(cuts):
                ends.append(call("le" if last % 2 else "lt", left, cuts[last // 2]))
            return call("and", *ends) if len(ends) == 2 else ends[0] if ends else is_number()

        def is_number() -> Any:
            return call("or", between(0, 1), between(2, 2))

        def test(chosen: list[bool]) -> Any:
            # Every comparison fails on NaN, so only a negation can select it.
            if chosen[-1]:
                return call("not", test([not each for each in chosen]))
            runs = [list(run) for on, run in groupby(range(len(chosen)), chosen.__getitem__) if on]
            return reduce(lambda a, b: call("or", a, b), (between(r[0], r[-1]) for r in runs))

        distinct = [case for case in dict.fromkeys(decision.cases) if case != NOWHERE]
        return [(test([each == case for each in decision.cases]), case) for case in distinct]


def _ufl_call(name: str, *operands: Any) -> Node:
    if COMPLEX and name in ("lt", "le"):
        operands = tuple(o if isinstance(o, ufl.classes.Real) else ufl.real(o) for o in operands)
    return _UFL[name](*operands)
