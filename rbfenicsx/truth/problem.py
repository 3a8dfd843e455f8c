"""A steady linear problem, stated in UFL and solved on the mesh."""

import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from rbfenicsx import checks
from rbfenicsx.errors import InputError, NotAffineError, SolveError
from rbfenicsx.online.model import Model
from rbfenicsx.truth.base import Truth
from rbfenicsx.truth.coercivity import HermitianPencil
from rbfenicsx.truth.direct import UNIT, Direct
from rbfenicsx.truth.discretise import state
from rbfenicsx.truth.infsup import Anchor
from rbfenicsx.truth.matrices import SCALAR
from rbfenicsx.truth.operator import Inverse, SparseInverse
from rbfenicsx.truth.product import random_vector
from rbfenicsx.truth.system import System


class Problem(Truth):
    """Find u with a(u, v; μ) = L(v; μ) for all v. Making one, and every method, is collective.

    The forms are split and assembled here, once. Constants and Functions that are not parameters
    keep the values they have now. If a form is not affine, each truth solve assembles the forms
    anew, and `rb.reduce` interpolates what does not separate.

    Args:
        a: The bilinear form, on one space (mixed elements too) or a `ufl.MixedFunctionSpace`.
        L: The linear form, or 0.
        bcs: Dirichlet conditions. Their values may be parameters.
        outputs: Named forms that are linear in the trial function. Each is that integral with the
            solution in place of `u`, never conjugated.
        inner_product: The bilinear form in whose norm errors are bounded, with any parameter at
            its median. The default is the Hermitian part of `a` at the median if that is positive
            definite, and otherwise the natural norm of the space.
        geometry: The map from the mesh to the physical domain, a UFL vector in x and the
            parameters, or {cell tag: map}. The forms are then read on the physical domain.
        petsc_options: For the truth solver. The default is a direct solver, or multigrid where a
            factorisation would not fit in memory.
        entity_maps: As for `fem.form`, when the forms use submeshes.

    Attributes:
        parameters: The parameters in the forms and conditions.
        output_names: The names of the outputs.
    """

    _direct: Direct | None = None
    _entity_maps: Sequence[Any] | None = None

    def __init__(
        self,
        a: Any,
        L: Any,
        *,
        bcs: Sequence[Any] = (),
        outputs: Mapping[str, Any] | None = None,
        inner_product: Any = None,
        geometry: Any = None,
        petsc_options: Mapping[str, Any] | None = None,
        entity_maps: Sequence[Any] | None = None,
    ) -> None:
        if not isinstance(petsc_options, Mapping | None):
            raise InputError('`petsc_options` must be a dict, such as {"ksp_type": "cg"}.')
        statement = state(a, L, bcs, outputs, inner_product, geometry, entity_maps)
        self._geometry, self._entity_maps = statement.geometry, entity_maps
        try:
            given = statement.affine()
        except NotAffineError as error:
            self._refusal = str(error)
            given = None
        if given is None:
            self._kind, self._direct = "interpolated", Direct(statement, petsc_options)
            self._frame = frame = self._direct.frame
            super().__init__(frame.table, tuple(statement.outputs), frame.comm, frame.rows)
            return
        system = System(given)
        self._adopt(system, SparseInverse(system, petsc_options))
        self._custom_solver = bool(petsc_options)

    @classmethod
    def _assembled(cls, system: System, inverse: Inverse) -> "Problem":
        """The problem of a discretisation that assembles and solves in its own way."""
        problem = cls.__new__(cls)
        problem._adopt(system, inverse)
        return problem

    def _adopt(self, system: System, inverse: Inverse) -> None:
        super().__init__(system.table, tuple(system.functionals), system.comm, system.rows)
        # The frame gives the inner product and the lift, and a non-affine problem has one too.
        self._system = self._frame = system
        self._inverse = inverse
        self._regular = self._custom_solver = False

    @cached_property
    def _system(self) -> System:
        """The affine terms, which `_adopt` sets if there are any."""
        raise NotAffineError(f"This method needs an affine problem. {self._refusal}")

    def __repr__(self) -> str:
        terms = "not affine" if self._direct else f"{len(self._system.terms)} operator terms"
        return (
            f"Problem({self._frame.size} unknowns, {terms}, "
            f"parameters {list(self.parameters.names)}, outputs {list(self.output_names)})"
        )

    def solve(self, mu: Any, *, extrapolate: bool = False) -> Any:
        """The truth solution at one point: a new Function, or a tuple of them for block spaces."""
        point, theta = self._one_point(mu, extrapolate)
        return self._frame.field(theta, self._solution(point, theta))

    def reconstruct(
        self, model: Model, mu: Any, *, size: int | None = None, extrapolate: bool = False
    ) -> Any:
        """The reduced solution at one point, from a model that was trained on this problem."""
        point, theta = self._one_point(mu, extrapolate)
        return self._frame.field(theta, self._reduced_solutions(model, point[None], size)[0])

    def stability_constant(self, mu: Any, *, kind: str, extrapolate: bool = False) -> Any:
        """The "coercivity" or "inf-sup" constant in the inner product, at a point or a batch."""
        checks.one_of("kind", kind, ("coercivity", "inf-sup"))
        points, single = self._points(mu, extrapolate)
        values = np.zeros(len(points))
        for i, point in enumerate(points):
            with self._operator_at(point) as (problem, theta), self._naming(point):
                if kind == "coercivity":
                    values[i] = problem._pencil.least(theta, 1e-9).upper
                else:
                    values[i] = problem._anchor(theta).inf_sup()
        return values[0] if single else values

    @contextmanager
    def _operator_at(self, point: np.ndarray) -> Iterator[tuple["Problem", np.ndarray]]:
        """An affine problem, and the coefficients for which it has this one's operator there."""
        self._refuse_fold(point)
        if self._direct is None:
            yield self, self._table(point[None])[0, self._operator]
            return
        system = self._direct.system_at(point)
        inverse = SparseInverse(system, None)
        problem = Problem._assembled(system, inverse)
        yield problem, UNIT
        problem._pencil.close()
        inverse._solver.close()

    @cached_property
    def _pencil(self) -> HermitianPencil:
        return HermitianPencil(self._system)

    @cached_property
    def _accurate_inverse(self) -> Inverse:
        """Certificates must not rest on whatever tolerance `petsc_options` set."""
        return SparseInverse(self._system, None) if self._custom_solver else self._inverse

    def _anchor(self, theta_a: np.ndarray) -> Anchor:
        return Anchor(self._system, self._accurate_inverse, theta_a)

    @property
    def _fingerprint(self) -> bytes:
        return (self._direct or self._system).fingerprint

    @property
    def _operator(self) -> slice:
        return self._system.table.slices["operator"]

    def _factor(self, theta: np.ndarray) -> None:
        self._inverse.factor(theta[self._operator])
        if not self._regular and not self._system.settings.iterative:
            # A balanced load hides a singular matrix, so once try one that is not.
            self._inverse.solve(random_vector(self._system.terms[0], 4))
            self._regular = True

    def _solution(self, point: np.ndarray, theta: np.ndarray) -> np.ndarray:
        self._refuse_fold(point)
        with self._naming(point):
            if self._direct:
                return self._direct.solve(point, theta)
            load = theta[self._system.table.slices["load"]] @ self._system.load.vectors
            self._factor(theta)
            return self._inverse.solve(load[None])[0]

    def _outputs(self, points: np.ndarray, names: Sequence[str], watch: bool) -> np.ndarray:
        values = np.empty((len(points), len(names)), SCALAR)
        watch = watch and self._may_lose_coercivity
        for point, theta, row in zip(points, self._table(points), values, strict=True):
            row[:] = self._outputs_of(point, theta, self._solution(point, theta), names)
            if watch and self._lost_coercivity(theta):
                raise SolveError._ill_posed(self.parameters._describe(point))
        return values

    def _fields_and_outputs(self, point: np.ndarray) -> tuple[Any, np.ndarray]:
        theta = self._table(point[None])[0]
        w = self._solution(point, theta)
        return self._frame.field(theta, w), self._outputs_of(point, theta, w, self.output_names)

    def _outputs_of(
        self, point: np.ndarray, theta: np.ndarray, w: np.ndarray, names: Sequence[str]
    ) -> np.ndarray:
        if self._direct:
            return self._direct.outputs(point, theta, w, names)
        return self._system.outputs(theta, w, names)

    def _lost_coercivity(self, theta: np.ndarray) -> bool:
        """Whether the solve just made shows that, at no further cost."""
        if self._direct:
            return self._direct.lost_coercivity()
        negative = bool(self._inverse.negative_pivots())
        return negative or not self._pencil.has_positive_diagonal(theta[self._operator])

    @property
    def _may_lose_coercivity(self) -> bool:
        """Whether a tail of a law may leave the region where the problem is well posed."""
        if self._direct:
            return self._direct.may_lose_coercivity
        return not self._system.table.bounded("operator") and self._pencil.coercive_at_median

    def _compare(
        self, model: Model, point: np.ndarray, sizes: Sequence[int]
    ) -> tuple[np.ndarray, np.ndarray, float]:
        reduced = np.vstack([self._reduced_solutions(model, point[None], n) for n in sizes])
        started, theta = time.perf_counter(), self._table(point[None])[0]
        truth = self._solution(point, theta)
        outputs = self._outputs_of(point, theta, truth, self.output_names)
        seconds = time.perf_counter() - started
        return self._frame.product.norms(reduced - truth), outputs, seconds
