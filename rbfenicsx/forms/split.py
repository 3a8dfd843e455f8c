"""The affine split of a form into coefficients and parameter-free terms."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from ufl import classes as c
from ufl.algorithms.analysis import extract_coefficients, extract_constants

from rbfenicsx.errors import InputError
from rbfenicsx.forms.components import CoefficientComponents, UnrolledComponents
from rbfenicsx.forms.contents import FIELD, LIST, PARAMETER, UNDEFINED, Contents
from rbfenicsx.forms.lowering import Measure, Node, add, lowered, lowered_integrals, summands
from rbfenicsx.forms.merging import Merger, Part, Term
from rbfenicsx.forms.parameter import Parameter
from rbfenicsx.forms.pieces import check_count, scaled
from rbfenicsx.forms.regions import Region
from rbfenicsx.forms.separation import Separator
from rbfenicsx.parameters import expressions as ex
from rbfenicsx.parameters.coefficients import Coefficients
from rbfenicsx.parameters.space import ParameterSpace, Spec


class Split:
    """A form as the sum over q of `coefficients(mu)[..., q] * terms[q]`.

    Attributes:
        terms: UFL forms that hold no parameter, each with the quadrature rules of the whole form.
        parameters: Every parameter that appears in the form.
    """

    def __init__(
        self, terms: Sequence[ufl.Form], expressions: Sequence[ex.Expr], parameters: ParameterSpace
    ) -> None:
        self.terms = tuple(terms)
        self.parameters = parameters
        self._expressions = tuple(expressions)

    @cached_property
    def _coefficients(self) -> Coefficients:
        return Coefficients(self._expressions, self.parameters._columns)

    def coefficients(self, mu: Any, *, extrapolate: bool = False) -> np.ndarray:
        """The coefficients at a point or a batch, with the terms on the last axis.

        They are real unless one of them can be complex. One that is undefined is NaN or infinite.

        Args:
            mu: A mapping from names to values, or an array with the columns of `parameters`.
            extrapolate: Allow values outside the parameters' ranges.
        """
        points, single = self.parameters._points(mu, extrapolate)
        values = self._coefficients(points)
        return values[0] if single else values

    def __repr__(self) -> str:
        space, count = self.parameters, len(self.terms)
        labels = {column: space._label(i) for i, column in enumerate(space._columns)}
        lines = [f"Split of {count} term{'s' * (count != 1)} with parameters {list(space.names)}"]
        for q, (theta, term) in enumerate(zip(self._expressions[:20], self.terms, strict=False)):
            measures = ", ".join(dict.fromkeys(map(_measure_name, term.integrals())))
            lines.append(f"  {q}: {ex.describe(theta, labels)}  on {measures}")
        return "\n".join(lines + [f"  and {count - 20} more"] * (count > 20))


def split(form: ufl.Form) -> Split:
    """Write a form as a sum of (function of parameters) × (parameter-free form). Not collective.

    The split is exact: assembling the terms and adding them up gives the assembled form, to
    round-off. Terms with proportional coefficients or forms are merged, and a coefficient that
    keeps one sign is made positive. A Constant that becomes part of a coefficient keeps its
    present value.

    Args:
        form: A UFL form of any rank.

    Raises:
        NotAffineError: If a part of the form does not separate, or there are over 2000 terms.
    """
    if isinstance(form, ufl.ZeroBaseForm):
        return Split((), (), ParameterSpace(()))
    if not isinstance(form, ufl.Form):
        raise InputError(
            f"Expected a UFL form such as k * u * v * ufl.dx, not {type(form).__name__}. Multiply "
            "an integrand by a measure, and do not compile it with fem.form."
        )
    parameters = ParameterSpace(_specs(form.constants()))
    if form.empty():
        return Split((), (), parameters)
    with _nesting_checked():
        separator = Separator(parameters, form.ufl_domains()[0])
        measures: dict[Measure, int] = {}
        found: list[Term] = []
        for measure, integrand in lowered_integrals(form):
            number = measures.setdefault(measure, len(measures))
            found += _terms(separator, measure, number, integrand)
        terms = _merged(separator, found)
        check_count(len(terms))
        forms = [_form(separator, list(measures), term) for term in terms]
    return Split(forms, [term.theta for term in terms], parameters)


def parameter_function(expression: Any) -> tuple[ex.Expr, tuple[Spec, ...]]:
    """A scalar UFL expression of parameters and Constants as an Expr, and its parameters."""
    if isinstance(expression, int | float | complex | np.number):
        return ex.constant(expression), ()
    if not isinstance(expression, c.Expr) or expression.ufl_shape or expression.ufl_free_indices:
        raise InputError(
            f"Expected a scalar UFL expression in the parameters, not {expression!s:.80}."
        )
    specs = _specs(extract_constants(expression))
    with _nesting_checked():
        (node,) = lowered([expression])[0]
        if Contents()(node) & FIELD:
            raise InputError(
                f"{expression!s:.200} must depend on parameters and finite Constants alone, not on "
                "position, Functions or arguments."
            )
        return CoefficientComponents(ParameterSpace(specs)).of(node), specs


def _specs(constants: Sequence[Any]) -> tuple[Spec, ...]:
    return tuple(each._spec for each in constants if isinstance(each, Parameter))


@contextmanager
def _nesting_checked() -> Iterator[None]:
    try:
        yield
    except RecursionError:
        raise InputError(
            "The expression is nested too deeply. Write a long chain of conditionals as a sum or "
            "with subdomain measures, or raise sys.setrecursionlimit."
        ) from None


def _terms(separator: Separator, measure: Measure, number: int, integrand: Node) -> Iterator[Term]:
    """One term for each piece of an integrand."""
    for operands in measure.shape_derivatives:
        if any(separator.contents(operand) & PARAMETER for operand in operands):
            raise InputError(
                "The direction of a shape derivative holds a parameter. Move it to the integrand."
            )
    for summand in summands(integrand, lambda node: not separator.contents.is_coefficient(node)):
        for piece in separator.separate(summand):
            theta, region, factor = piece
            if separator.contents(factor) & UNDEFINED and separator.regions.has_parameters(region):
                # The form is undefined for some parameters only, which a coefficient must say.
                theta = ex.call("sqrt", -1)
                factor = ufl.replace(factor, {separator.undefined: separator.one})
            polynomial = separator.polynomials.of(factor)
            for coefficient, place in separator.regions.spatial_parts(theta, region):
                yield Term(coefficient, (Part(1, number, place, factor, polynomial),))


def _merged(separator: Separator, found: list[Term]) -> list[Term]:
    """The merged terms, ordered by the parameters that their coefficients depend on."""
    parameters = separator.parameters
    defined = [term for term in found if not separator.contents(term.parts[0].factor) & UNDEFINED]
    terms = Merger(parameters, separator.regions).merge(defined)

    position = {column: i for i, column in enumerate(parameters._columns)}

    def columns(node: ex.Expr, args: list[set[int]]) -> set[int]:
        return {position[node.data]} if node.op == "parameter" else set().union(*args)

    used = ex.fold((term.theta for term in terms), columns)
    terms.sort(key=lambda term: sorted(used[term.theta]))

    # An undefined branch assembles to zero or to NaN, so it needs no coefficient of its own.
    parts = (term.parts[0] for term in found if term.vector)
    if undefined := tuple(p for p in parts if separator.contents(p.factor) & UNDEFINED):
        first = terms[0] if terms else Term(ex.ONE, ())
        terms[:1] = [Term(first.theta, first.parts + undefined)]
    return terms


def _form(separator: Separator, measures: Sequence[Measure], term: Term) -> ufl.Form:
    groups: dict[int, dict[Region, list[Node]]] = {}
    for part in term.parts:
        if part.weight:
            listed = separator.contents(part.factor) & LIST
            factor = scaled(part.weight, _pruned(part.factor) if listed else part.factor)
            groups.setdefault(part.measure, {}).setdefault(part.region, []).append(factor)
    integrals = []
    for number, factors in groups.items():
        pieces = [separator.regions.restrict(add(f), region) for region, f in factors.items()]
        if not isinstance(integrand := add(pieces), c.Zero):
            integrals.append(measures[number].integral(integrand))
    return ufl.Form(integrals)


def _pruned(node: Node) -> Node:
    """Unroll a unit vector times a list of Functions, so that such terms share one kernel."""
    count = len(extract_coefficients(node))
    if count > 1:
        try:
            unrolled = UnrolledComponents().of(node)
        except (ValueError, ArithmeticError):
            return node
        if len(extract_coefficients(unrolled)) < count:
            return unrolled
    return node


def _measure_name(integral: ufl.Integral) -> str:
    name = ufl.measure.integral_type_to_measure_name[integral.integral_type()]
    subdomain = integral.subdomain_id()
    return name if subdomain == "everywhere" else f"{name}({subdomain})"
