"""The norm of a function space, for problems whose energy is no norm."""

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type
from ufl.classes import Argument, Grad


def natural_product(a: ufl.Form) -> ufl.Form:
    """The sum over fields of their H¹, H(div), H(curl), broken H¹ or L² products.

    A field that `a` does not differentiate in its own equation, such as a pressure, is measured in
    L² whatever its element.
    """
    arguments = sorted(a.arguments(), key=lambda x: x.part() or 0)
    tests, trials = ([x for x in arguments if x.number() == n] for n in (0, 1))
    form = 0
    for v, u in zip(tests, trials, strict=True):
        element, mesh = u.ufl_element(), u.ufl_function_space().ufl_domain()
        own = a if u.part() is None else ufl.extract_blocks(a, u.part(), u.part())
        if not element.is_mixed:
            form += _field_product(u, v, element, mesh, _differentiates(own))
            continue
        for i, fields in enumerate(zip(ufl.split(u), ufl.split(v), strict=True)):
            smooth = own is not None and _differentiates(_diagonal_block(own, u, v, i))
            form += _field_product(*fields, element.sub_elements[i], mesh, smooth)
    return form


def _diagonal_block(a: ufl.Form, u: Argument, v: Argument, field: int) -> ufl.Form:
    """`a` with every other field of the mixed element set to zero."""
    sizes = [int(np.prod(part.ufl_shape)) for part in ufl.split(u)]
    own = np.repeat(np.arange(len(sizes)), sizes) == field
    masked = {x: ufl.as_vector([x[k] if keep else 0 for k, keep in enumerate(own)]) for x in (u, v)}
    return ufl.algorithms.expand_indices(
        expand_derivatives(ufl.replace(expand_derivatives(a), masked))
    )


def _differentiates(block: ufl.Form | None) -> bool:
    if block is None or block.empty():
        return False
    gradients = extract_type(expand_derivatives(block), Grad)
    return any(extract_type(gradient, Argument) for gradient in gradients)


def _field_product(
    u: ufl.core.expr.Expr, v: ufl.core.expr.Expr, element: object, mesh: ufl.Mesh, smooth: bool
) -> ufl.Form:
    dx, space = ufl.dx(mesh), getattr(element, "sobolev_space", ufl.L2)
    form = ufl.inner(u, v) * dx
    if space == ufl.HDiv:
        return form + ufl.inner(ufl.div(u), ufl.div(v)) * dx
    if space == ufl.HCurl:
        return form + ufl.inner(ufl.curl(u), ufl.curl(v)) * dx
    if smooth:
        form += ufl.inner(ufl.grad(u), ufl.grad(v)) * dx
        if space == ufl.L2:
            h = ufl.avg(ufl.CellDiameter(mesh))
            form += ufl.inner(ufl.jump(u), ufl.jump(v)) / h * ufl.dS(mesh)
    return form
