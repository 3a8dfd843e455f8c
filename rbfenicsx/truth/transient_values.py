"""Initial states and boundary values: numbers, Functions, callables and UFL expressions."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Number
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_arguments, extract_type

from rbfenicsx.errors import InputError
from rbfenicsx.forms.parameter import boundary_parameter
from rbfenicsx.forms.split import parameter_function
from rbfenicsx.forms.time import TIME, Piece, as_expression, is_time_condition
from rbfenicsx.parallel import collectively
from rbfenicsx.parameters.coefficients import Coefficients
from rbfenicsx.parameters.expressions import ONE
from rbfenicsx.truth.assembly import JIT_OPTIONS, boundary_terms
from rbfenicsx.truth.matrices import COMPLEX, SCALAR
from rbfenicsx.truth.transient_series import Sampler, Term


@dataclass(frozen=True)
class Place:
    """One of the problem's spaces, or a subspace of it."""

    part: int
    space: fem.FunctionSpace

    @property
    def fields(self) -> list["Place"]:
        """The parts of a mixed element, each of which is interpolated by itself."""
        if not self.space.ufl_element().is_mixed:
            return [self]
        subspaces = map(self.space.sub, range(self.space.num_sub_spaces))
        return [field for sub in subspaces for field in Place(self.part, sub).fields]


@dataclass(frozen=True)
class Condition:
    """A Dirichlet condition. If there is a `place`, `bc` only says where `value` applies."""

    bc: Any
    place: Place | None = None
    value: Any = None


def conditions(bcs: Any, spaces: Sequence[fem.FunctionSpace]) -> list[Condition]:
    """Read `bcs`, which may hold tuples (value, dofs) and (value, dofs, space). Collective."""
    listed = [bcs] if isinstance(bcs, fem.DirichletBC) else bcs or ()
    return [_condition(bc, spaces) if isinstance(bc, tuple) else Condition(bc) for bc in listed]


def _condition(given: tuple[Any, ...], spaces: Sequence[fem.FunctionSpace]) -> Condition:
    space = given[2] if len(given) == 3 else spaces[0]
    parts = [
        part
        for part, V in enumerate(spaces)
        if isinstance(space, fem.FunctionSpace) and V._cpp_object.contains(space._cpp_object)
    ]
    if not parts or not (len(given) == 3 or (len(given) == 2 and len(spaces) == 1)):
        raise InputError(
            "A tuple in `bcs` must be (value, dofs), or (value, dofs, space) with the space or "
            "subspace of the trial function on which the dofs were located."
        )
    dofmap, is_subspace = spaces[parts[0]].dofmap, len(space.component()) > 0
    count = dofmap.index_map.size_local + dofmap.index_map.num_ghosts
    with collectively(space.mesh.comm):
        dofs = np.asarray(given[1])
        # Dofs that were located for a pair of spaces come as two rows.
        dofs = dofs[0] if dofs.ndim == 2 and is_subspace else dofs
        end = count * (dofmap.index_map_bs if is_subspace else 1)
        if dofs.ndim != 1 or not (
            dofs.size == 0 or (dofs.dtype.kind in "iu" and 0 <= dofs.min() <= dofs.max() < end)
        ):
            raise InputError("The dofs of a tuple in `bcs` must come from fem.locate_dofs_*.")
    dofs = np.unique(dofs).astype(np.int32)
    if is_subspace:
        zero = fem.Function(space.collapse()[0], dtype=SCALAR)
        bc = fem.dirichletbc(zero, [dofs, np.zeros_like(dofs)], space)
    else:
        bc = fem.dirichletbc(fem.Function(space, dtype=SCALAR), dofs)
    return Condition(bc, Place(parts[0], space), given[0])


class Values:
    """Interpolates values in the problem's spaces. Its methods are collective."""

    def __init__(self, sampler: Sampler, geometry: Any) -> None:
        self._sampler, self._layout, self._geometry = sampler, sampler.layout, geometry

    def initial(self, value: Any) -> list[Term]:
        """The terms of the state at the first time, boundary unknowns included."""
        places = [Place(part, V) for part, V in enumerate(self._layout.spaces)]
        if value is None:
            return []
        everywhere = np.ones(self._layout.rows, bool)
        return self._terms("`initial`", value, places, everywhere, slice(0, 1))

    def boundary(self, given: Sequence[Condition]) -> list[Term]:
        """The terms of the Dirichlet values after the first time. Later conditions override."""
        layout, when, found = self._layout, slice(1, None), []
        owners = np.full(layout.rows, -1)
        for i, condition in enumerate(given):
            owners[layout.fixed_by(condition.bc)] = i
        for i, each in enumerate(given):
            mine = owners == i
            if each.place is not None:
                found += self._terms("A value in `bcs`", each.value, [each.place], mine, when)
                continue
            if spec := boundary_parameter(each.bc):
                self._sampler.clock.specs.append(spec)
            alone = copy.copy(layout)
            alone.bcs = (each.bc,)
            pairs = [(TIME, mine)] if is_time_condition(each.bc) else boundary_terms(alone)
            pieces = [Piece(c, (vector * mine).astype(SCALAR), False) for c, vector in pairs]
            found += self._sampler.terms(pieces, np.asarray, when)
        return found

    def _terms(
        self, what: str, value: Any, places: list[Place], mask: np.ndarray, when: slice
    ) -> list[Term]:
        place = places[0]
        if len(places) == 1 and _is_function_on(value, place.space):
            pieces = [Piece(ONE, value, False)]
        elif len(fields := places if len(places) > 1 else place.fields) > 1:
            values = [value] * len(fields) if isinstance(value, Number) else value
            if not isinstance(values, list | tuple) or len(values) != len(fields):
                raise InputError(f"{what} must list one value for each of {len(fields)} fields.")
            pairs = zip(values, fields, strict=True)
            return [term for v, f in pairs for term in self._terms(what, v, [f], mask, when)]
        else:
            pieces = self._pieces(what, value, place.space)
        return self._sampler.terms(pieces, partial(self._vector, what, place, mask), when)

    def _pieces(self, what: str, value: Any, space: fem.FunctionSpace) -> list[Piece]:
        shape = tuple(space.value_shape)
        if isinstance(value, Number | np.ndarray | list | tuple):
            array = np.array(value, object)
            if all(isinstance(entry, Number) for entry in array.flat):
                return [Piece(ONE, _uniform(what, np.array(value), shape), False)]
            if all(isinstance(entry, Number | ufl.core.expr.Expr) for entry in array.flat):
                value = as_expression(array)
        if not isinstance(value, ufl.core.expr.Expr):
            if not callable(value) or isinstance(value, ufl.Form):
                raise InputError(
                    f"{what} must be a number, a Function, a function of x or a UFL expression, "
                    f"not {type(value).__name__}."
                )
            return [Piece(ONE, value, False)]
        if value.ufl_shape != shape or value.ufl_free_indices or extract_arguments(value):
            raise InputError(f"{what} must have the shape {shape}, and no trial or test function.")
        pieces = self._sampler.clock.split_expression(self._on_mesh(what, value))
        return [piece._replace(term=_source(what, piece.term, space)) for piece in pieces]

    def _on_mesh(self, what: str, value: Any) -> Any:
        """The expression with x at its physical position."""
        if self._geometry is None:
            return value
        found = extract_type(value, (ufl.classes.GeometricQuantity, ufl.classes.Derivative))
        if found and not (
            isinstance(self._geometry, ufl.core.expr.Expr)
            and all(isinstance(each, ufl.SpatialCoordinate) for each in found)
        ):
            raise InputError(
                f"With `geometry`, {what} may hold x only if the map is one UFL vector, and no "
                "derivative or normal. Interpolate it in a Function, which moves with the mesh."
            )
        return ufl.replace(value, dict.fromkeys(found, self._geometry))

    def _vector(self, what: str, place: Place, mask: np.ndarray, source: Any) -> np.ndarray:
        layout, vector = self._layout, np.zeros(self._layout.rows, SCALAR)
        whole = target = fem.Function(layout.spaces[place.part], dtype=SCALAR)
        for i in place.space.component():
            target = target.sub(i)
        with collectively(layout.comm):
            try:
                target.interpolate(source)
            except (RuntimeError, TypeError, ValueError) as error:
                raise InputError(f"{what} cannot be interpolated in the space: {error}") from error
            part = layout.parts[place.part]
            vector[part] = whole.x.array[: part.stop - part.start]
            vector[~mask] = 0
            if not np.isfinite(vector).all():
                raise InputError(f"{what} is NaN or infinite somewhere. Check its values.")
        return vector


def _is_function_on(value: Any, space: fem.FunctionSpace) -> bool:
    return isinstance(value, fem.Function) and value.function_space == space


def _source(what: str, term: Any, space: fem.FunctionSpace) -> Any:
    """What `Function.interpolate` takes for an expression that has no parameter."""
    if extract_type(term, (ufl.Coefficient, ufl.classes.GeometricQuantity)):
        points = space.element.interpolation_points
        return fem.Expression(term, points, space.mesh.comm, jit_options=JIT_OPTIONS, dtype=SCALAR)
    # DOLFINx cannot interpolate an expression that names no mesh.
    entries = [parameter_function(term[i])[0] for i in np.ndindex(term.ufl_shape)]
    values = Coefficients(entries, ())(np.zeros((1, 0))).reshape(term.ufl_shape)
    return _uniform(what, values, term.ufl_shape)


def _uniform(what: str, value: np.ndarray, shape: tuple[int, ...]) -> Callable[[Any], np.ndarray]:
    if value.shape not in ((), shape) or (np.iscomplexobj(value) and not COMPLEX):
        kind = "a number" if COMPLEX else "a real number"
        raise InputError(f"{what} must be {kind} or have the shape {shape}, not be {value}.")
    column = np.broadcast_to(value, shape).astype(SCALAR).reshape(-1, 1)
    return lambda x: np.tile(column, x.shape[1])
