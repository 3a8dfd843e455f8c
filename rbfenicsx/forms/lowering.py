"""A form as plain integrands, each with the quadrature rule that FFCx would choose for it.

The integrands are in index notation. Derivatives and restrictions act on terminals only, so no
parameter stands under one. Tensor algebra is not expanded into components.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import ufl
from dolfinx import default_scalar_type
from ufl import classes as c
from ufl.algorithms import extract_elements
from ufl.algorithms.apply_algebra_lowering import LowerCompoundAlgebra
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.algorithms.estimate_degrees import SumDegreeEstimator
from ufl.corealg.map_dag import map_expr_dags
from ufl.utils.sorting import canonicalize_metadata

from rbfenicsx.errors import InputError

# A UFL expression.
Node = Any

COMPLEX = bool(np.issubdtype(default_scalar_type, np.complexfloating))

# Operators that leave lowering as part of a terminal.
MODIFIERS = (c.Grad, c.ReferenceGrad, c.ReferenceValue, c.Restricted, c.BaseFormOperator)
AVERAGES = (c.CellAvg, c.FacetAvg)


@dataclass(frozen=True)
class Measure:
    """One subdomain and one quadrature rule. Integrands with equal measures may be added."""

    key: tuple[Any, ...]
    template: ufl.Integral = field(compare=False)
    # The operands of the shape derivatives around the integrand, outermost first.
    shape_derivatives: tuple[tuple[Node, ...], ...]

    def integral(self, integrand: Node) -> ufl.Integral:
        for operands in reversed(self.shape_derivatives):
            integrand = c.CoordinateDerivative(integrand, *operands)
        return self.template.reconstruct(integrand, metadata=dict(self.template.metadata()))


def rebuild(node: Node, *operands: Node) -> Node:
    """The same operator on other operands."""
    if all(new is old for new, old in zip(operands, node.ufl_operands, strict=True)):
        return node
    # UFL would make Abs(Abs(f)) its own operand.
    if isinstance(node, c.Abs) and isinstance(operands[0], c.Abs):
        return operands[0]
    return node._ufl_expr_reconstruct_(*operands)


def summands(node: Node, within: Any = lambda node: True) -> Iterator[Node]:
    """The operands of nested sums, descending into those for which `within` holds."""
    stack = [node]
    while stack:
        node = stack.pop()
        if isinstance(node, c.Sum) and within(node):
            stack += node.ufl_operands[::-1]
        else:
            yield node


def add(nodes: Sequence[Node]) -> Node:
    """The sum, as a shallow tree."""
    half = len(nodes) // 2
    return c.Sum(add(nodes[:half]), add(nodes[half:])) if half else nodes[0]


def lowered(expressions: Sequence[Node]) -> tuple[list[Node], list[int], bool]:
    """The plain expressions, their estimated degrees, and whether one has a quadrature element.

    These are UFL's own steps, but the expressions share the work.
    """
    kinds: set[type] = set()
    elements = set()

    def differentiate(node: Node, *operands: Node) -> Node:
        kinds.add(type(node))
        if not COMPLEX and type(node) in (c.Conj, c.Real):
            return operands[0]
        if not COMPLEX and type(node) in (c.Imag, c.ComplexValue):
            raise InputError(
                f"The form holds {node}, and this DOLFINx is the real build. Use the complex one."
            )
        if not operands:
            elements.update([node.ufl_element()] if isinstance(node, c.FormArgument) else [])
            return node
        node = rebuild(node, *operands)
        return apply_derivatives(node) if isinstance(node, c.Derivative) else node

    def simplify(node: Node, *operands: Node) -> Node:
        if isinstance(node, c.Variable):
            return operands[0]
        if isinstance(node, c.Restricted):
            return _restricted(operands[0], node.side(), sides[node.side()])
        return rebuild(node, *operands)

    nodes = map_expr_dags(differentiate, map_expr_dags(LowerCompoundAlgebra(), list(expressions)))
    degrees = [int(np.max(degree)) for degree in map_expr_dags(SumDegreeEstimator(1, {}), nodes)]
    if kinds & {c.Variable, c.PositiveRestricted, c.NegativeRestricted}:
        sides: dict[str, dict[Node, Node]] = {"+": {}, "-": {}}
        nodes = map_expr_dags(simplify, nodes)
    return nodes, degrees, any(element.has_custom_quadrature for element in elements)


def _restricted(root: Node, side: str, done: dict[Node, Node]) -> Node:
    stack = [root]
    while stack:
        node = stack.pop()
        if node in done:
            continue
        if isinstance(node, (c.FormArgument, c.GeometricQuantity, *MODIFIERS)):
            done[node] = node(side)
        elif waiting := [operand for operand in node.ufl_operands if operand not in done]:
            stack += [node, *waiting]
        else:
            done[node] = rebuild(node, *(done[operand] for operand in node.ufl_operands))
    return done[root]


def lowered_integrals(form: ufl.Form) -> list[tuple[Measure, Node]]:
    """The plain integrands of a form, once for each subdomain id that they are integrated over."""
    integrals = form.integrals()
    integrands, degrees, custom = lowered([integral.integrand() for integral in integrals])
    data = _subdomain_data(integrals)

    # FFCx picks one rule for all that share a subdomain id and metadata; dx is not part of dx(1).
    groups: dict[tuple[Any, ...], list[tuple[ufl.Integral, Node, int]]] = {}
    for integral, integrand, degree in zip(integrals, integrands, degrees, strict=True):
        derivatives = []
        while isinstance(integrand, c.CoordinateDerivative):
            derivatives.append(integrand.ufl_operands[1:])
            integrand = integrand.ufl_operands[0]
        if isinstance(integrand, c.Zero):
            continue
        ids = integral.subdomain_id()
        for subdomain in ids if isinstance(ids, tuple) else (ids,):
            extra = tuple(integral.extra_domain_integral_type_map().items())
            place = (integral.ufl_domain(), integral.integral_type(), subdomain, extra)
            key = (place, tuple(derivatives), canonicalize_metadata(integral.metadata()))
            groups.setdefault(key, []).append((integral, integrand, degree))

    result = []
    for (place, shape_derivatives, _), members in groups.items():
        first = members[0][0]
        elements = [e for _, f, _ in members for e in extract_elements(f)] if custom else []
        degree = max(member[2] for member in members) + _jacobian_degree(first)
        metadata = _quadrature(first.metadata(), degree, elements)
        template = first.reconstruct(
            subdomain_id=place[2], metadata=metadata, subdomain_data=data.get(place[:2])
        )
        measure = Measure((place, canonicalize_metadata(metadata)), template, shape_derivatives)
        result += [(measure, integrand) for _, integrand, _ in members]
    return result


def _jacobian_degree(integral: ufl.Integral) -> int:
    """The degree that the map of a curved or non-simplex cell adds."""
    if integral.ufl_domain().is_piecewise_linear_simplex_domain():
        return 0
    return int(np.max(compute_integrand_scaling_factor(integral)[1]))


def _quadrature(metadata: dict[str, Any], degree: int, elements: list[Any]) -> dict[str, Any]:
    """Metadata that pins the rule, whichever part of the integrand is left."""
    for element in elements:
        if element.has_custom_quadrature:
            points, weights = element.custom_quadrature()
            rule = {"quadrature_points": points, "quadrature_weights": weights}
            return {**metadata, **rule, "quadrature_rule": "custom"}
    if metadata.get("quadrature_degree", -1) >= 0:
        return dict(metadata)
    return {**metadata, "quadrature_degree": degree}


def _subdomain_data(integrals: Sequence[ufl.Integral]) -> dict[tuple[Any, str], Any]:
    """DOLFINx applies the tags of one integral to all of its type, so each term needs them."""
    found: dict[tuple[Any, str], Any] = {}
    for integral in integrals:
        kind, data = integral.integral_type(), integral.subdomain_data()
        if data is not None and found.setdefault((integral.ufl_domain(), kind), data) is not data:
            raise InputError(
                f"The {kind} integrals of a form use different subdomain_data, which DOLFINx "
                "cannot assemble. Put all their tags in one object, and use it for each measure."
            )
    return found
