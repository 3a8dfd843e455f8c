"""From the user's forms to assembled terms."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from rbfenicsx.errors import InputError
from rbfenicsx.forms.parameter import boundary_parameter
from rbfenicsx.forms.split import Split, split
from rbfenicsx.parameters.space import ParameterSpace
from rbfenicsx.truth.assembly import Assembler, boundary_terms, spaces_of
from rbfenicsx.truth.layout import Layout
from rbfenicsx.truth.matrices import Matrix, combine
from rbfenicsx.truth.natural_norm import natural_product
from rbfenicsx.truth.system import Discretisation, Terms


def discretise(
    a: Any,
    L: Any,
    bcs: Sequence[fem.DirichletBC] | None,
    outputs: Mapping[str, Any] | None,
    inner_product: Any,
    geometry: Any,
    entity_maps: Sequence[Any] | None,
) -> Discretisation:
    """Check, split and assemble the forms of a steady linear problem. Collective."""
    _check_form("`a`", a, {0, 1})
    spaces = spaces_of(a, 1)
    if spaces_of(a, 0) != spaces:
        raise InputError("The trial and test functions of `a` must come from the same space.")
    load = _split_linear("`L`", L, spaces, [{0}])
    if not isinstance(outputs, Mapping | None) or not all(
        isinstance(n, str) for n in outputs or ()
    ):
        raise InputError('`outputs` must map names to forms, such as {"mean": u * ufl.dx}.')
    functionals = {
        name: _split_linear(f"The output {name!r}", form, spaces, [{1}, {0}])
        for name, form in (outputs or {}).items()
    }
    layout = Layout(spaces, [bcs] if isinstance(bcs, fem.DirichletBC) else bcs or ())
    assembler, operator = Assembler(layout, entity_maps), split(a)
    specs = [spec for bc in layout.bcs if (spec := boundary_parameter(bc))]
    for each in (operator, load, *functionals.values()):
        specs += each.parameters._specs
    product = None
    if inner_product is not None:
        _check_form("`inner_product`", inner_product, {0, 1}, spaces)
        product = _at_median(split(inner_product), assembler)
    return Discretisation(
        layout,
        ParameterSpace(specs),
        _assembled(operator, assembler.matrix),
        _assembled(load, assembler.vector),
        boundary_terms(layout),
        {name: _assembled(each, assembler.functional) for name, each in functionals.items()},
        product,
        lambda: assembler.matrix(natural_product(a)),
    )


def _check_form(what: str, form: Any, numbers: set[int], spaces: list[Any] | None = None) -> None:
    if not isinstance(form, ufl.Form):
        raise InputError(
            f"{what} must be a UFL form, not {type(form).__name__}. Multiply an expression by a "
            "measure such as ufl.dx, and do not compile it with fem.form."
        )
    if {x.number() for x in form.arguments()} != numbers:
        needed = " and ".join(("the test function", "the trial function")[n] for n in numbers)
        raise InputError(f"{what} must be linear in {needed}, with no other argument.")
    for x in form.arguments() if spaces else ():
        if spaces and spaces[min(x.part() or 0, len(spaces) - 1)] != x.ufl_function_space():
            raise InputError(f"{what} must use the same function space as `a`.")


def _split_linear(what: str, form: Any, spaces: list[Any], allowed: list[set[int]]) -> Split:
    nothing = isinstance(form, ufl.ZeroBaseForm) or (isinstance(form, int | float) and form == 0)
    if nothing or (isinstance(form, ufl.Form) and form.empty()):
        return split(ufl.Form([]))
    numbers = {x.number() for x in form.arguments()} if isinstance(form, ufl.Form) else set()
    _check_form(what, form, numbers if numbers in allowed else allowed[0], spaces)
    return split(form)


def _assembled(parts: Split, assemble: Callable[[ufl.Form], Any]) -> Terms:
    return list(zip(parts._expressions, map(assemble, parts.terms), strict=True))


def _at_median(parts: Split, assembler: Assembler) -> Matrix:
    if not parts.terms:
        raise InputError("`inner_product` is zero. Give a positive definite form.")
    weights = np.ravel(parts.coefficients(parts.parameters._median))
    return combine(weights, [assembler.matrix(term) for term in parts.terms])
