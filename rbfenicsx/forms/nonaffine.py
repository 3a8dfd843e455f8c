"""A form as a part that splits exactly, plus a rest whose factors are to be interpolated."""

from dataclasses import dataclass
from typing import Any

import ufl
from ufl import classes as c

from rbfenicsx.errors import NotAffineError
from rbfenicsx.forms.lowering import Measure, Node, add, lowered_integrals, rebuild, summands
from rbfenicsx.forms.pieces import Piece
from rbfenicsx.forms.separation import Separator, excerpt
from rbfenicsx.forms.split import Split, split
from rbfenicsx.parameters.space import ParameterSpace


@dataclass(frozen=True)
class Division:
    """The form is `exact` plus the integrals of `rest`.

    Attributes:
        rest: Lowered integrands, which keep the quadrature rules of the whole form.
        culprits: The sub-expressions that do not separate, as text.
    """

    exact: Split
    rest: dict[Measure, Node]
    culprits: tuple[str, ...]


class _Divider(Separator):
    """Multiplies out no more than it takes to set the separable summands apart."""

    def __init__(self, parameters: ParameterSpace, domain: ufl.Mesh) -> None:
        super().__init__(parameters, domain)
        self.culprits: dict[Node, None] = {}
        self._refused: set[Node] = set()
        self._divided: dict[Node, tuple[Node, Node]] = {}

    def not_separable(self, node: Node) -> Any:
        self.culprits[node.ufl_operands[0] if isinstance(node, c.Conditional) else node] = None
        raise NotAffineError

    def separate(self, node: Node) -> list[Piece]:
        if node in self._refused:
            raise NotAffineError
        try:
            return super().separate(node)
        except NotAffineError:
            self._refused.add(node)
            raise

    def _separates(self, node: Node) -> bool:
        try:
            (self.condition if isinstance(node, c.Condition) else self.separate)(node)
        except NotAffineError:
            return False
        return True

    def divide(self, node: Node) -> tuple[Node, Node]:
        """The separable part and the rest."""
        if node not in self._divided:
            zero = c.Zero(node.ufl_shape, node.ufl_free_indices, node.ufl_index_dimensions)
            exact, rest = (node, zero) if self._separates(node) else self._operands(node, zero)
            self._divided[node] = (zero, node) if isinstance(exact, c.Zero) else (exact, rest)
        return self._divided[node]

    def _operands(self, node: Node, zero: Node) -> tuple[Node, Node]:
        first, *others = node.ufl_operands

        def both(operands: Any) -> Any:
            return zip(*map(self.divide, operands), strict=True)

        match node:
            case c.Sum():
                exact, rest = map(add, both(summands(node, self.contents.is_mixed)))
            case c.Product():
                (a, b), (rest_a, rest_b) = both(node.ufl_operands)
                exact = c.Product(a, b)
                rest = c.Sum(c.Product(rest_a, others[0]), c.Product(a, rest_b))
            case c.Division() if self._separates(1 / others[0]):
                exact, rest = (c.Division(part, others[0]) for part in self.divide(first))
            case c.Indexed() | c.ComponentTensor() | c.IndexSum() | c.Conj():
                exact, rest = (rebuild(node, part, *others) for part in self.divide(first))
            case c.ListTensor():
                exact, rest = (c.ListTensor(*rows) for rows in both(node.ufl_operands))
            case c.Conditional() if self._separates(first):
                exact, rest = (
                    zero
                    if all(isinstance(b, c.Zero) for b in pair)
                    else rebuild(node, first, *pair)
                    for pair in both(others)
                )
            case _:
                return zero, node
        return exact, rest


def divide(form: ufl.Form, parameters: ParameterSpace) -> Division:
    """Set apart what `split` refuses. Not collective."""
    try:
        return Division(split(form), {}, ())
    except NotAffineError:
        divider = _Divider(parameters, form.ufl_domains()[0])
    integrals = lowered_integrals(form)
    parts = [(measure, *divider.divide(integrand)) for measure, integrand in integrals]
    try:
        exact = split(ufl.Form([m.integral(e) for m, e, _ in parts if not isinstance(e, c.Zero)]))
        integrals = [(measure, rest) for measure, _, rest in parts if not isinstance(rest, c.Zero)]
    except NotAffineError:
        # Multiplied out, the separable part has too many terms.
        exact = split(ufl.Form([]))
    rest: dict[Measure, list[Node]] = {}
    for measure, integrand in integrals:
        rest.setdefault(measure, []).append(integrand)
    culprits = tuple(dict.fromkeys(map(excerpt, divider.culprits))) or ("a long product of sums",)
    return Division(exact, {measure: add(nodes) for measure, nodes in rest.items()}, culprits)
