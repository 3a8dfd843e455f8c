"""From the user's forms to assembled terms."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from rbfenicsx.errors import InputError, NotAffineError
from rbfenicsx.forms.frozen import Frozen
from rbfenicsx.forms.geometry import Geometry
from rbfenicsx.forms.parameter import Parameter, boundary_parameter
from rbfenicsx.forms.split import Split, split
from rbfenicsx.parameters.space import ParameterSpace
from rbfenicsx.truth.assembly import Assembler, boundary_terms, spaces_of
from rbfenicsx.truth.layout import Layout
from rbfenicsx.truth.matrices import Matrix, combine
from rbfenicsx.truth.natural_norm import natural_product
from rbfenicsx.truth.system import Discretisation, Terms


@dataclass(frozen=True)
class Statement:
    """A steady linear problem as checked forms, pulled back to the mesh if it has a geometry.

    Attributes:
        product: The inner product that the user asked for, if any, assembled.
        natural_product: Assembles the one to use if the energy is not definite.
    """

    a: ufl.Form
    L: ufl.Form
    outputs: Mapping[str, ufl.Form]
    parameters: ParameterSpace
    assembler: Assembler
    product: Matrix | None
    natural_product: Callable[[], Matrix]
    geometry: Geometry | None

    def discretisation(
        self, operator: Terms, load: Terms, outputs: Mapping[str, Terms]
    ) -> Discretisation:
        """These terms, with the problem's conditions, inner product and geometry. Collective."""
        layout = self.assembler.layout
        return Discretisation(
            layout,
            self.parameters,
            operator,
            load,
            boundary_terms(layout),
            outputs,
            self.product,
            self.natural_product,
            () if self.geometry is None else tuple(self.geometry.validity),
        )

    def affine(self) -> Discretisation:
        """Split and assemble the forms, or raise NotAffineError. Collective."""
        operator, load = split(self.a), split(self.L)
        outputs = {name: split(form) for name, form in self.outputs.items()}
        return self.discretisation(
            assembled_terms(operator, self.assembler.matrix),
            assembled_terms(load, self.assembler.vector),
            {
                name: assembled_terms(each, self.assembler.functional)
                for name, each in outputs.items()
            },
        )


def state(
    a: Any,
    L: Any,
    bcs: Sequence[fem.DirichletBC] | None,
    outputs: Mapping[str, Any] | None,
    inner_product: Any,
    geometry: Any,
    entity_maps: Sequence[Any] | None,
) -> Statement:
    """Check the arguments of a steady linear problem, and pull its forms back. Collective."""
    check_form("`a`", a, {0, 1})
    spaces = spaces_of(a, 1)
    if spaces_of(a, 0) != spaces:
        raise InputError("The trial and test functions of `a` must come from the same space.")
    forms = [a, linear_form("`L`", L, spaces, [{0}])]
    if not isinstance(outputs, Mapping | None) or not all(
        isinstance(n, str) for n in outputs or ()
    ):
        raise InputError('`outputs` must map names to forms, such as {"mean": u * ufl.dx}.')
    for name, form in (outputs or {}).items():
        forms.append(linear_form(f"The output {name!r}", form, spaces, [{1}, {0}]))
    if inner_product is not None:
        check_form("`inner_product`", inner_product, {0, 1}, spaces)
    layout = Layout(spaces, [bcs] if isinstance(bcs, fem.DirichletBC) else bcs or ())
    assembler = Assembler(layout, entity_maps)
    specs = [spec for bc in layout.bcs if (spec := boundary_parameter(bc))]
    specs += [k._spec for form in forms for k in form.constants() if isinstance(k, Parameter)]
    if geometry is not None:
        geometry = Geometry(geometry, [*(f for f in forms if not f.empty()), inner_product])
        specs += geometry.specs
        forms = [form if form.empty() else geometry.pull_back(form) for form in forms]
        inner_product = geometry.pull_back(inner_product)
    return Statement(
        forms[0],
        forms[1],
        dict(zip(outputs or (), forms[2:], strict=True)),
        ParameterSpace(specs),
        assembler,
        None if inner_product is None else fixed_product(inner_product, assembler),
        lambda: assembler.matrix(natural_product(a)),
        geometry,
    )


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
    return state(a, L, bcs, outputs, inner_product, geometry, entity_maps).affine()


def check_form(what: str, form: Any, numbers: set[int], spaces: list[Any] | None = None) -> None:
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
    tagged = {i.integral_type() for i in form.integrals() if i.subdomain_data() is not None}
    for integral in form.integrals():
        if integral.subdomain_id() != "everywhere" and integral.integral_type() not in tagged:
            raise InputError(
                f"{what} integrates over the tag {integral.subdomain_id()}, but its measure has no "
                "tags, so the integral is zero. Make it with ufl.Measure(..., subdomain_data=tags)."
            )


def linear_form(what: str, form: Any, spaces: list[Any], allowed: list[set[int]]) -> ufl.Form:
    nothing = isinstance(form, ufl.ZeroBaseForm) or (isinstance(form, int | float) and form == 0)
    if nothing or (isinstance(form, ufl.Form) and form.empty()):
        return ufl.Form([])
    numbers = {x.number() for x in form.arguments()} if isinstance(form, ufl.Form) else set()
    check_form(what, form, numbers if numbers in allowed else allowed[0], spaces)
    return form


def split_linear(what: str, form: Any, spaces: list[Any], allowed: list[set[int]]) -> Split:
    return split(linear_form(what, form, spaces, allowed))


def assembled_terms(parts: Split, assemble: Callable[[ufl.Form], Any]) -> Terms:
    return list(zip(parts._expressions, map(assemble, parts.terms), strict=True))


def _at_median(parts: Split, assembler: Assembler) -> Matrix:
    if not parts.terms:
        raise InputError("`inner_product` is zero. Give a positive definite form.")
    weights = np.ravel(parts.coefficients(parts.parameters._median))
    return combine(weights, [assembler.matrix(term) for term in parts.terms])


def fixed_product(form: ufl.Form, assembler: Assembler) -> Matrix:
    try:
        return _at_median(split(form), assembler)
    except NotAffineError:
        matrix = assembler.matrix(Frozen([form]).forms[0])
        return matrix.hermitian_part() if nearly_hermitian(matrix) else matrix


def nearly_hermitian(matrix: Matrix) -> bool:
    """Whether it is Hermitian but for the round-off of a long integrand. Collective."""
    return matrix.like((matrix.local - matrix.adjoint().local) / 256).negligible_beside(matrix)
