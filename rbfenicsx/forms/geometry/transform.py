"""The change of variables in an integrand: coordinates, derivatives, normals and measures."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import ufl
from ufl import classes as c
from ufl import pullback as piola

from rbfenicsx.errors import InputError
from rbfenicsx.forms.lowering import AVERAGES, Node, lowered, rebuild

# For each axis of a Piola-mapped value: whether it is contravariant.
_CONTRAVARIANT = {
    piola.ContravariantPiola: (True,),
    piola.CovariantPiola: (False,),
    piola.DoubleContravariantPiola: (True, True),
    piola.DoubleCovariantPiola: (False, False),
    piola.CovariantContravariantPiola: (False, True),
}


class Frame(NamedTuple):
    """What a map T does at a point, in UFL.

    Attributes:
        position: T.
        gradient, inverse, determinant: ∇T, its inverse and its determinant.
        volume, area: The physical measure of a cell and of a facet over that in the mesh.
        normal: The physical unit normal.
        affine: Whether all but the position are constant in a cell.
    """

    position: Node
    gradient: Node
    inverse: Node
    determinant: Node
    volume: Node
    area: Node
    normal: Node
    affine: bool


def smooth_frame(domain: Any, position: Node, sign: int) -> Frame:
    """The frame of any map, by Nanson's formula. `sign` is that of its determinant."""
    gradient, size = ufl.grad(position), position.ufl_shape[0]
    determinant = ufl.det(gradient)
    cofactors = ufl.cofac(gradient) if size > 1 else ufl.Identity(1)
    scaled = sign * ufl.dot(cofactors, ufl.FacetNormal(domain))
    area = ufl.sqrt(ufl.dot(scaled, scaled))
    inverse = cofactors.T / determinant
    return Frame(
        position, gradient, inverse, determinant, sign * determinant, area, scaled / area, False
    )


def transformed(integrand: Node, kind: str, domain: Any, frames: Mapping[str, Frame]) -> Node:
    """A lowered physical integrand as one on the mesh. `frames` has the sides "+" and "-"."""
    default = "+" if kind == "interior_facet" else None

    def on_side(node: Node, side: str | None) -> Node:
        return lowered([node(side) if side else node])[0][0]

    def terminal(node: Node) -> Node:
        side, inner = default, node
        if isinstance(node, c.Restricted):
            side, inner = node.side(), node.ufl_operands[0]
        if isinstance(inner, c.FacetNormal) and side == "-":
            return -terminal(inner("+"))
        physical = _physical(inner, domain, frames[side or "+"])
        return node if physical is inner else on_side(physical, side)

    done: dict[Node, Node] = {}
    stack = [integrand]
    while stack:
        node = stack.pop()
        if node in done:
            continue
        if not node.ufl_operands or isinstance(node, c.Restricted | c.Grad):
            done[node] = terminal(node)
        elif isinstance(node, (*AVERAGES, c.ReferenceGrad, c.ReferenceValue, c.BaseFormOperator)):
            raise InputError(f"{type(node).__name__} cannot be used with `geometry`.")
        elif waiting := [operand for operand in node.ufl_operands if operand not in done]:
            stack += [node, *waiting]
        else:
            done[node] = rebuild(node, *(done[operand] for operand in node.ufl_operands))
    frame = frames["+"]
    scale = frame.volume if kind == "cell" else frame.area
    return done[integrand] * on_side(scale, default)


def _physical(node: Node, domain: Any, frame: Frame) -> Node:
    """A terminal, or a derivative of one, on the physical domain."""
    if isinstance(node, c.Grad):
        if node.ufl_shape[-1] != domain.topological_dimension or any(
            each.topological_dimension != domain.topological_dimension
            for each in ufl.domain.extract_domains(node)
        ):
            raise InputError("`geometry` cannot map derivatives of a function on a facet submesh.")
        return ufl.dot(ufl.grad(_physical(node.ufl_operands[0], domain, frame)), frame.inverse)
    if isinstance(node, c.FormArgument):
        return _pushed_forward(node, node.ufl_element(), frame)
    if not isinstance(node, c.GeometricQuantity):
        return node
    if isinstance(node, c.SpatialCoordinate):
        return frame.position
    if isinstance(node, c.FacetNormal):
        return frame.normal
    if frame.affine and isinstance(node, c.CellVolume | c.FacetArea):
        return node * (frame.volume if isinstance(node, c.CellVolume) else frame.area)
    raise InputError(
        f"`geometry` cannot map ufl.{type(node).__name__}. To use its value on the unmoved mesh, "
        'interpolate it into a ("DG", 0) Function. Under a piecewise affine map, ufl.CellVolume '
        "and ufl.FacetArea give physical sizes."
    )


def _pushed_forward(value: Node, element: Any, frame: Frame) -> Node:
    """The function on the physical domain that has the same degrees of freedom."""
    rule = element.pullback
    if rule.is_identity:
        return value
    if isinstance(rule, piola.L2Piola):
        return value / frame.determinant
    if isinstance(rule, piola.MixedPullback):
        entries, start = [], 0
        for part in element.sub_elements:
            shape = part.pullback.physical_value_shape(part, ufl.domain.extract_domains(value)[0])
            numbers = start + np.arange(np.prod(shape, dtype=int)).reshape(shape)
            own = ufl.as_tensor(np.frompyfunc(lambda i: value[int(i)], 1, 1)(numbers))
            pushed = _pushed_forward(own, part, frame)
            entries += [pushed[index] if index else pushed for index in np.ndindex(shape)]
            start += numbers.size
        return ufl.as_vector(entries)
    if type(rule) not in _CONTRAVARIANT:
        raise InputError(f"`geometry` cannot map the element {element}, whose rule is {rule!r}.")
    *rows, last = (
        frame.gradient / frame.determinant if contravariant else frame.inverse.T
        for contravariant in _CONTRAVARIANT[type(rule)]
    )
    value = ufl.dot(value, last.T)
    return ufl.dot(rows[0], value) if rows else value
