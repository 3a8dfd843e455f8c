"""A steady nonlinear problem, stated in UFL and solved on the mesh."""

import hashlib
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from rbfenicsx.errors import InputError, SolveError
from rbfenicsx.forms.frozen import Frozen
from rbfenicsx.forms.geometry import Geometry
from rbfenicsx.forms.lowering import Measure, lowered_integrals
from rbfenicsx.forms.nonlinear import Analysis, Integrals
from rbfenicsx.forms.parameter import Parameter, boundary_parameter
from rbfenicsx.online.model import Model
from rbfenicsx.parameters.expressions import ONE
from rbfenicsx.parameters.space import ParameterSpace
from rbfenicsx.truth.assembly import Assembler, boundary_terms
from rbfenicsx.truth.base import Truth
from rbfenicsx.truth.discretise import check_form, fixed_product
from rbfenicsx.truth.layout import Layout
from rbfenicsx.truth.matrices import COMPLEX, SCALAR, Matrix, total
from rbfenicsx.truth.natural_norm import natural_product
from rbfenicsx.truth.nonlinear_newton import Newton
from rbfenicsx.truth.system import Discretisation, System

# Continuation gives up at a step of this fraction of the way.
_SHORTEST_STRIDE = 1 / 32


class NonlinearProblem(Truth):
    """Find u with F(u; v; μ) = 0 for all v. Making one, and every method, is collective.

    Constants and Functions that are not parameters keep the values they have now. The models that
    `rb.reduce` makes of it estimate their errors, and never claim to be certified.

    Args:
        F: The residual, linear in a test function. If complex, it must be complex-differentiable.
        u: The unknown, a `fem.Function` on one space (mixed elements too). Its present value is
            the first guess, and is never changed.
        bcs: Dirichlet conditions. Their values may be parameters.
        outputs: Named functionals of `u`, linear or not.
        inner_product: The bilinear form in whose norm errors are estimated. The default is the
            Hermitian part of the Jacobian, at the first guess and the median parameter, if that is
            positive definite, and otherwise the natural norm of the space.
        geometry: As for `rb.Problem`.
        petsc_options: For SNES and its linear solver. The default is Newton's method with a line
            search and a direct solver.
        entity_maps: As for `fem.form`, when the forms use submeshes.

    Attributes:
        parameters: The parameters in the forms and conditions.
        output_names: The names of the outputs.
    """

    _kind = "nonlinear"

    def __init__(
        self,
        F: Any,
        u: Any,
        *,
        bcs: Sequence[Any] = (),
        outputs: Mapping[str, Any] | None = None,
        inner_product: Any = None,
        geometry: Any = None,
        petsc_options: Mapping[str, Any] | None = None,
        entity_maps: Sequence[Any] | None = None,
    ) -> None:
        _check_arguments(F, u, outputs, inner_product, petsc_options)
        layout = Layout(
            [u.function_space], [bcs] if isinstance(bcs, fem.DirichletBC) else bcs or ()
        )
        forms = [F, *(outputs or {}).values()]
        specs = [spec for bc in layout.bcs if (spec := boundary_parameter(bc))]
        specs += [k._spec for form in forms for k in form.constants() if isinstance(k, Parameter)]
        self._geometry = None if geometry is None else Geometry(geometry, [*forms, inner_product])
        if self._geometry is not None:
            *forms, inner_product = map(self._geometry.pull_back, [*forms, inner_product])
            specs += self._geometry.specs
        self.parameters = ParameterSpace(specs)
        # The last form only tells which copy is that of u.
        self._frozen = Frozen([*forms, ufl.inner(u, u) * ufl.dx])
        (self._u,), self._entity_maps = self._frozen.forms[-1].coefficients(), entity_maps
        self._forms = [_integrals(form, u) for form in self._frozen.forms[:-1]]
        if COMPLEX:
            self._analysis.check_holomorphic()
        residual, *functionals = (_joined(form, {}) for form in self._forms)
        jacobian = _jacobian(residual, self._u)
        assembler = Assembler(layout, entity_maps)
        compiled = assembler.compile(residual), assembler.compile(jacobian)
        self._functionals = {
            name: None if form.empty() else assembler.compile(form)
            for name, form in zip(outputs or (), functionals, strict=True)
        }
        tangent = _first_jacobian(assembler, jacobian)
        product = None if inner_product is None else fixed_product(inner_product, assembler)
        self._system = system = System(
            Discretisation(
                layout,
                self.parameters,
                [(ONE, tangent)],
                [],
                boundary_terms(layout),
                {},
                product,
                lambda: assembler.matrix(natural_product(_jacobian(F, u))),
                () if self._geometry is None else self._geometry.validity,
            )
        )
        super().__init__(system.table, tuple(self._functionals), system.comm, system.rows)
        self._guess = self._first_guess(tangent)
        self._newton = Newton(system, self._u, *compiled, petsc_options)

    def __repr__(self) -> str:
        return (
            f"NonlinearProblem({self._system.size} unknowns, parameters "
            f"{list(self.parameters.names)}, outputs {list(self.output_names)})"
        )

    def solve(self, mu: Any, *, extrapolate: bool = False) -> Any:
        """The truth solution at one point, as a new Function.

        Raises:
            SolveError: If Newton's method fails from the first guess and by continuation from the
                median parameter.
        """
        point, theta = self._one_point(mu, extrapolate)
        return self._system.field(theta, self._solution(point))

    def reconstruct(
        self, model: Model, mu: Any, *, size: int | None = None, extrapolate: bool = False
    ) -> Any:
        """The reduced solution at one point, from a model that was trained on this problem."""
        point, theta = self._one_point(mu, extrapolate)
        return self._system.field(theta, self._reduced_solutions(model, point[None], size)[0])

    @cached_property
    def _analysis(self) -> Analysis:
        return Analysis(self._forms, self._u, self.parameters)

    @cached_property
    def _fingerprint(self) -> bytes:
        forms = self._frozen.forms
        signatures, arrays = [form.signature() for form in forms], [self._guess]
        for form in forms:
            arrays += [f.x.array for f in form.coefficients() if f is not self._u]
            arrays += [k.value for k in form.constants() if not isinstance(k, Parameter)]
        sizes = np.array([abs(array).sum() for array in arrays], np.float32)
        content = self._system.fingerprint + repr(signatures).encode() + sizes.tobytes()
        return hashlib.sha256(content).digest()

    def _first_guess(self, tangent: Matrix) -> np.ndarray:
        """The w of `u`. Like the lift, any change of its boundary values is then spread inwards."""
        system, free = self._system, self._system.layout.free
        values = self._u.x.array[: len(free)]
        if not self._comm.allreduce(int(values[~free].any())):
            return values[free].copy()
        product = system._product_and_origin[1] or tangent.hermitian_part()
        return system.product.riesz(product.apply(values[None])[:, free])[0]

    def _move_to(self, point: np.ndarray) -> None:
        self._frozen.move_to(self.parameters._by_name(point))

    def _lift(self, point: np.ndarray) -> np.ndarray:
        return self._table(point[None])[0, self._table.slices["lift"]] @ self._system.lift.vectors

    def _iterate(self, point: np.ndarray, start: np.ndarray) -> np.ndarray:
        self._move_to(point)
        return self._newton.solve(self._lift(point), start)

    @cached_property
    def _at_median(self) -> np.ndarray | None:
        try:
            return self._iterate(self.parameters._median, self._guess)
        except SolveError:
            return None

    def _solution(self, point: np.ndarray) -> np.ndarray:
        """The w at a point. It does not depend on what was solved before."""
        with self._naming(point):
            try:
                return self._iterate(point, self._guess)
            except SolveError:
                if (w := self._continued(point)) is None:
                    raise
                return w

    def _continued(self, point: np.ndarray) -> np.ndarray | None:
        """Follow the solution from the median, halving the stride where Newton's method fails."""
        w, left, stride = self._at_median, 1.0, 0.5
        while w is not None and left > 0:
            stride = min(stride, left)
            try:
                w = self._iterate(point + (left - stride) * (self.parameters._median - point), w)
                left -= stride
            except SolveError:
                stride /= 2
                w = w if stride >= _SHORTEST_STRIDE else None
        return w

    def _functional_values(self, point: np.ndarray, w: np.ndarray, names: Sequence[str]) -> Any:
        self._move_to(point)
        self._newton.place(self._lift(point), w)
        forms = [self._functionals[name] for name in names]
        local = [0 if form is None else fem.assemble_scalar(form) for form in forms]
        values = total(self._comm, np.array(local, SCALAR))
        if not np.isfinite(values).all():
            raise SolveError(
                f"The output {names[int(np.isfinite(values).argmin())]!r} is not finite at "
                f"{self.parameters._describe(point)}. Keep the parameters where it is defined."
            )
        return values

    def _outputs(self, points: np.ndarray, names: Sequence[str], watch: bool) -> np.ndarray:
        values = np.empty((len(points), len(names)), SCALAR)
        for point, row in zip(points, values, strict=True):
            row[:] = self._functional_values(point, self._solution(point), names)
        return values

    def _fields_and_outputs(self, point: np.ndarray) -> tuple[Any, np.ndarray]:
        w = self._solution(point)
        outputs = self._functional_values(point, w, self.output_names)
        return self._system.field(self._table(point[None])[0], w), outputs

    def _compare(
        self, model: Model, point: np.ndarray, sizes: Sequence[int]
    ) -> tuple[np.ndarray, np.ndarray, float]:
        reduced = np.vstack([self._reduced_solutions(model, point[None], n) for n in sizes])
        started = time.perf_counter()
        truth = self._solution(point)
        outputs = self._functional_values(point, truth, self.output_names)
        seconds = time.perf_counter() - started
        return self._system.product.norms(reduced - truth), outputs, seconds


def _check_arguments(F: Any, u: Any, outputs: Any, inner_product: Any, options: Any) -> None:
    if not isinstance(u, fem.Function):
        raise InputError(
            f"`u` must be a fem.Function, not {type(u).__name__}. For several fields use a mixed "
            "element and ufl.split(u)."
        )
    check_form("`F`", F, {0})
    if [(v.ufl_function_space(), v.part()) for v in F.arguments()] != [(u.function_space, None)]:
        raise InputError("The test function of `F` must come from the space of `u`.")
    if len(F.subdomain_data()) > 1:
        raise InputError(
            "`F` integrates over several meshes, which DOLFINx cannot assemble. Use one mesh in "
            "every measure, with tags for its parts and `entity_maps` for Functions on submeshes."
        )
    if not any(f is u for f in F.coefficients()):
        raise InputError(
            "`F` does not hold `u`. Write it with that Function, and take its parts with "
            "ufl.split(u) rather than u.split() or u.sub(i)."
        )
    if not isinstance(outputs, Mapping | None) or not all(
        isinstance(n, str) for n in outputs or ()
    ):
        raise InputError('`outputs` must map names to forms, such as {"mean": u * ufl.dx}.')
    for name, form in (outputs or {}).items():
        if not isinstance(form, ufl.Form) or form.arguments():
            raise InputError(
                f"The output {name!r} must be a UFL form in the Function `u`, with no trial or "
                "test function, such as u**2 * ufl.dx."
            )
    others = [
        f for form in (F, *(outputs or {}).values()) for f in form.coefficients() if f is not u
    ]
    shared = any(np.shares_memory(f.x.array, u.x.array) for f in others)
    if u.function_space.mesh.comm.allreduce(int(shared)):
        raise InputError("A form holds u.sub(i) or a part from u.split(). Use ufl.split(u).")
    if inner_product is not None:
        check_form("`inner_product`", inner_product, {0, 1}, [u.function_space])
    if not isinstance(options, Mapping | None):
        raise InputError('`petsc_options` must be a dict, such as {"snes_max_it": 100}.')


def _integrals(form: ufl.Form, u: Any) -> Integrals:
    """With fixed quadrature rules, which the Jacobian and the reduced model then share."""
    return [(_distinct(measure, form, u), node) for measure, node in lowered_integrals(form)]


def _distinct(measure: Measure, form: ufl.Form, u: Any) -> Measure:
    """The measure, made equal to one of another form only if it has the same points."""
    integral = measure.template
    tags = integral.subdomain_id() != "everywhere" and id(integral.subdomain_data())
    on_subcells = bool(form.arguments()) and u.ufl_element().polyset_type.name != "standard"
    return replace(measure, key=(*measure.key, tags, on_subcells))


def _joined(integrals: Integrals, replacements: dict[Any, Any]) -> ufl.Form:
    return ufl.Form([m.integral(ufl.replace(node, replacements)) for m, node in integrals])


def _jacobian(form: ufl.Form, u: Any) -> ufl.Form:
    return ufl.algorithms.expand_derivatives(ufl.derivative(form, u))


def _first_jacobian(assembler: Assembler, jacobian: ufl.Form) -> Matrix:
    try:
        return assembler.matrix(jacobian)
    except InputError as error:
        raise InputError(
            "The derivative of `F` is NaN or infinite at the first guess. Give `u` a value at "
            "which it is defined, or regularise it, as in sqrt(1e-8 + dot(grad(u), grad(u)))."
        ) from error
