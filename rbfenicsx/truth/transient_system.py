"""From the forms of a time-dependent problem to assembled terms."""

import copy
import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type

from rbfenicsx.errors import InputError
from rbfenicsx.forms.geometry import Geometry
from rbfenicsx.forms.time import Clock, Time
from rbfenicsx.online.transient_steps import Scheme
from rbfenicsx.parameters.expressions import Expr
from rbfenicsx.parameters.space import ParameterSpace
from rbfenicsx.parameters.table import CoefficientTable
from rbfenicsx.truth.affine import merge_matrices
from rbfenicsx.truth.assembly import Assembler, spaces_of
from rbfenicsx.truth.discretise import check_form, fixed_product, linear_form
from rbfenicsx.truth.layout import Layout
from rbfenicsx.truth.matrices import Matrix, combine, total
from rbfenicsx.truth.natural_norm import natural_product
from rbfenicsx.truth.system import Discretisation, System, Terms
from rbfenicsx.truth.transient_series import Sampler, Series, Term
from rbfenicsx.truth.transient_values import Values, conditions


class Evolution:
    """M rate(u) + A mean(u) = mean(f), with u = w + lift and w zero where `bcs` apply.

    At the first time the lift is the whole initial state. Afterwards it is the boundary values,
    extended orthogonally to the free unknowns. Making one, and every method, is collective.

    Attributes:
        steady: The system of A alone, which holds the inner product.
        terms, whole_terms: Those of A and then those of M, on the free unknowns and on all.
        groups: The coefficients of A ("stiffness"), of M ("mass") and of all series ("data").
        load, lift, functionals: On all unknowns.
        starts: The free part of each term of the initial state, less its own boundary values.
    """

    def __init__(
        self,
        forms: tuple[Any, Any, Any],
        times: np.ndarray,
        scheme: Scheme,
        initial: Any,
        bcs: Any,
        outputs: Mapping[str, Any] | None,
        inner_product: Any,
        geometry: Any,
        entity_maps: Sequence[Any] | None,
    ) -> None:
        m, a, L = forms
        spaces = _checked_spaces(m, a, inner_product, outputs)
        _refuse_moving(geometry)
        given = conditions(bcs, spaces)
        self.layout = Layout(spaces, [condition.bc for condition in given])
        self.scheme, self.comm = scheme, self.layout.comm
        every = [m, a, L, *(outputs or {}).values(), inner_product]
        self.geometry = shape = None if geometry is None else Geometry(geometry, every)
        if isinstance(geometry, list | tuple):
            geometry = ufl.as_vector(list(geometry))
        clock = Clock(spaces[0].mesh, times)
        pull_back = (lambda f: f) if shape is None else shape.pull_back
        sampler, assembler = (
            Sampler(self.layout, clock, times),
            _Recompiling(self.layout, entity_maps),
        )

        def bilinear(form: ufl.Form) -> Terms:
            return [
                (theta, assembler.matrix(term))
                for theta, term, _ in clock.split_form(form, pull_back)
            ]

        def linear(what: str, form: Any, vector_of: Callable[..., Any], when: slice) -> Series:
            form = linear_form(what, form, spaces, [{0}] if what == "`L`" else [{1}, {0}])
            pieces = [] if form.empty() else clock.split_form(form, pull_back)
            return sampler.series(sampler.terms(pieces, vector_of, when))

        # Implicit Euler never uses the load at the first time, where it may be undefined.
        self.load = linear("`L`", L, assembler.vector, slice(int(scheme.weight), None))
        self.functionals = {
            name: linear(f"The output {name!r}", form, assembler.functional, slice(None))
            for name, form in (outputs or {}).items()
        }
        values, stiffness, mass = Values(sampler, geometry), bilinear(a), bilinear(m)
        first, boundary = values.initial(initial), values.boundary(given)
        self.parameters = ParameterSpace([*clock.specs, *(shape.specs if shape else ())])
        product = None
        if inner_product is not None:
            product = fixed_product(pull_back(inner_product), assembler)
        self.steady = System(
            Discretisation(
                self.layout,
                self.parameters,
                stiffness,
                (),
                (),
                {},
                product,
                lambda: assembler.matrix(natural_product(a)),
                shape.validity if shape else (),
            )
        )
        self._merge(merge_matrices(stiffness), merge_matrices(mass))
        self._lift(sampler, first, boundary)
        self.groups["data"] = tuple(sampler.coefficients)
        self.table = CoefficientTable.of(self.parameters, self.groups)

    def _merge(self, stiffness: dict[Expr, Matrix], mass: dict[Expr, Matrix]) -> None:
        if not mass:
            raise InputError("`m` is zero. Use rb.Problem for a steady problem.")
        self.whole_terms = [*stiffness.values(), *mass.values()]
        self.masses = [term.restricted(self.layout.free) for term in mass.values()]
        self.terms = [*self.steady.terms, *self.masses]
        self.groups: dict[str, Sequence[Expr]] = {"stiffness": (*stiffness,), "mass": (*mass,)}
        if "validity" in self.steady.groups:
            self.groups["validity"] = self.steady.groups["validity"]
        null = self.steady.null
        images = np.hstack([term.magnitude.apply(abs(null)).real for term in self.masses])
        if np.any(total(self.comm, images.sum(axis=1)) == 0):
            raise InputError(
                "A field with no time derivative, such as a pressure, is free up to a constant. "
                "Fix one of its values in `bcs`."
            )

    def _lift(self, sampler: Sampler, initial: list[Term], boundary: list[Term]) -> None:
        steady, free = self.steady, self.layout.free
        product = steady._product_and_origin[1]
        if product is None:
            product = combine(steady.median, self.whole_terms[: len(steady.terms)]).hermitian_part()

        def extended(vector: np.ndarray) -> np.ndarray:
            lift = np.where(free, 0, vector)[None]
            lift[:, free] = -steady.product.riesz(product.apply(lift)[:, free])
            return lift[0]

        starts = [(term.vector - extended(term.vector))[free] for term in initial]
        self.starts = np.reshape(starts, (len(starts), steady.rows))
        for i, term in enumerate(boundary):
            lift = extended(term.vector)
            boundary[i] = replace(term, vector=lift, magnitude=np.fmax(term.magnitude, abs(lift)))
        self.lift = sampler.series([*initial, *boundary])
        vectors, sizes = self.lift.vectors, self.lift.magnitudes
        self.lift_gram = total(self.comm, vectors.conj() @ product.apply(vectors).T).real
        # The largest norm that a vector with these magnitudes can have.
        squares = np.vecdot(sizes, product.magnitude.apply(sizes).real)
        self.lift_ceilings = np.sqrt(total(self.comm, squares))

    def system(self, a_scale: float, m_scale: float) -> System:
        """The system of a_scale A + m_scale M, in the same inner product, with no load."""
        scaled = [(a_scale, "stiffness", self.steady.terms), (m_scale, "mass", self.masses)]
        result = with_terms(self.steady, [a for scale, _, terms in scaled if scale for a in terms])
        operator = tuple(s * theta for s, group, _ in scaled if s for theta in self.groups[group])
        result.groups = {"operator": operator}
        result.table = CoefficientTable.of(self.parameters, result.groups)
        result.median = result.table(self.parameters._median[None])[0]
        return result

    @cached_property
    def fingerprint(self) -> bytes:
        """Equal on two ranks that hold the same part of the same problem. Local."""
        digest = hashlib.sha256(self.steady.fingerprint + repr(self.table.to_json()).encode())
        digest.update(np.append(self.scheme.steps, self.scheme.weight).tobytes())
        parts = [(term.local.data, abs(term.local.data)) for term in self.masses]
        for series in (self.load, self.lift, *self.functionals.values()):
            digest.update(series.schedule.columns.tobytes() + series.schedule.factors.tobytes())
            parts += zip(series.vectors, series.magnitudes, strict=True)
        for values, sizes in parts:
            probe = values @ np.cos(np.arange(len(values)))
            # Rounded, since parallel assembly adds in no fixed order.
            digest.update((np.array([probe.real, probe.imag]) + 2 * sizes.sum()).astype("f").data)
        return digest.digest()


def with_terms(system: System, terms: list[Matrix]) -> System:
    """Other matrices in the same inner product, which is not factored again. Collective."""
    result = copy.copy(system)
    for name, member in vars(System).items():
        if isinstance(member, cached_property):
            vars(result).pop(name, None)
    result._product_and_origin = system._product_and_origin
    result.terms, result.null = terms, system.null[:0]
    result.hermitian = all(term.hermitian for term in terms)
    return result


class _Recompiling(Assembler):
    """Keeps the last compiled form, which a moving term needs again at each time."""

    _last: tuple[Any, Any] = None, None

    def compile(self, form: ufl.Form) -> Any:
        if not form.equals(self._last[0]):
            self._last = form, super().compile(form)
        return self._last[1]


def _refuse_moving(geometry: Any) -> None:
    parts = list(geometry.values()) if isinstance(geometry, Mapping) else [geometry]
    parts = [c for part in parts for c in (part if isinstance(part, list | tuple) else [part])]
    expressions = [part for part in parts if isinstance(part, ufl.core.expr.Expr)]
    if any(extract_type(each, Time) for each in expressions):
        raise InputError("`geometry` must not depend on the time. Use parameters only.")


def _checked_spaces(m: Any, a: Any, inner_product: Any, outputs: Any) -> list[Any]:
    check_form("`a`", a, {0, 1})
    spaces = spaces_of(a, 1)
    if spaces_of(a, 0) != spaces:
        raise InputError("The trial and test functions of `a` must come from the same space.")
    check_form("`m`", m, {0, 1}, spaces)
    if inner_product is not None:
        check_form("`inner_product`", inner_product, {0, 1}, spaces)
    for what, form in (("`m`", m), ("`a`", a), ("`inner_product`", inner_product)):
        if isinstance(form, ufl.Form) and any(isinstance(c, Time) for c in form.constants()):
            raise InputError(
                f"{what} must not depend on the time, which may stand in `L`, `outputs`, `bcs` "
                "and `initial`."
            )
    named = isinstance(outputs, Mapping) and all(isinstance(name, str) for name in outputs)
    if outputs is not None and not named:
        raise InputError('`outputs` must map names to forms, such as {"mean": u * ufl.dx}.')
    return spaces
