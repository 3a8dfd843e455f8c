"""The assembled problem: all that reduction and sampling see of a discretisation."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rbfenicsx.errors import InputError
from rbfenicsx.journal import key_of
from rbfenicsx.parameters.expressions import Expr, real_part
from rbfenicsx.parameters.space import ParameterSpace
from rbfenicsx.parameters.table import CoefficientTable
from rbfenicsx.truth import constraints
from rbfenicsx.truth.affine import VectorSum, merge_matrices
from rbfenicsx.truth.definite import has_positive_diagonal
from rbfenicsx.truth.field_weights import with_field_weights
from rbfenicsx.truth.layout import Layout
from rbfenicsx.truth.matrices import Matrix, combine, total
from rbfenicsx.truth.multigrid import rigid_modes
from rbfenicsx.truth.product import InnerProduct, NotDefinite
from rbfenicsx.truth.solver import Settings, factor_fits

Terms = Sequence[tuple[Expr, Any]]


@dataclass(frozen=True)
class Discretisation:
    """Terms assembled on all unknowns, before any boundary condition is applied.

    Attributes:
        operator: Pairs of a coefficient and a Matrix.
        load, boundary, outputs: Pairs of a coefficient and a vector.
        product: The inner product that the user asked for, if any.
        natural_product: Assembles the one to use if the energy is not definite.
        validity: Coefficients that are all positive where the geometry does not fold.
    """

    layout: Layout
    parameters: ParameterSpace
    operator: Terms
    load: Terms
    boundary: Terms
    outputs: Mapping[str, Terms]
    product: Matrix | None
    natural_product: Callable[[], Matrix]
    validity: Sequence[Expr] = ()


class System:
    """A(μ) w = f(μ) on the free unknowns, where u = w + lift(μ) and s = l(μ)·w + offset(μ).

    Every coefficient is real. Making one, and every method and lazy property, is collective.

    Attributes:
        terms: The matrices A_q.
        lift: On all unknowns: the boundary values, extended orthogonally to the free ones.
        lift_load: The part of the load that the boundary values cause.
        multipliers: Which free unknowns have no equation of their own, as a pressure has not.
        null: Orthonormal vectors in the kernel of every A(μ), to which w is orthogonal.
        sketch: If set, makes a cheap stand-in for the Riesz representers of the residual.
    """

    load: VectorSum
    functionals: dict[str, VectorSum]
    offsets: dict[str, VectorSum]
    sketch: Callable[[Any], Any] | None = None

    def __init__(self, given: Discretisation) -> None:
        self.layout, self.parameters = given.layout, given.parameters
        self.comm, free = self.layout.comm, self.layout.free
        self.rows = int(np.count_nonzero(free))
        self.size = self.comm.allreduce(self.rows)
        whole = merge_matrices(given.operator)
        if self.size == 0 or not whole:
            raise InputError("Nothing is left to solve: `a` is zero, or `bcs` fix every unknown.")
        self.terms = [term.restricted(free) for term in whole.values()]
        self.hermitian = all(term.hermitian for term in self.terms)
        self.groups: dict[str, Sequence[Expr]] = {"operator": tuple(whole)}
        operator_table = CoefficientTable.of(self.parameters, self.groups)
        self.median = operator_table(self.parameters._median[None])[0]
        self.settings = self._choose_settings()
        self._given_product, self._natural_product = given.product, given.natural_product
        self.multipliers = constraints.multipliers(self.terms, self.layout.fields[free])
        self.null = np.empty((0, self.rows))
        self._find_null_space(operator_table)
        self._lift(given, whole)
        self.groups |= {"load": self.load.coefficients, "lift": self.lift.coefficients}
        if given.validity:
            self.groups["validity"] = tuple(map(real_part, given.validity))
        for name in given.outputs:
            self.groups[f"output:{name}"] = self.functionals[name].coefficients
            self.groups[f"offset:{name}"] = self.offsets[name].coefficients
        if len(self.null):
            self.groups["balance"] = constraints.balance_guards(self.load, self.null, self.comm)
        self.table = CoefficientTable.of(self.parameters, self.groups)
        if len(self.null):
            self._check_balance()
            self.load = constraints.balanced(self.load, self.null, self.product)
            for name, each in self.functionals.items():
                dual_load = constraints.balanced(each.conjugate(), self.null, self.product)
                self.functionals[name] = dual_load.conjugate()

    def _choose_settings(self) -> Settings:
        dimension = max(V.mesh.topology.dim for V in self.layout.spaces)
        typical = combine(self.median, self.terms)
        # Multigrid is only worth a try on an operator that looks elliptic.
        iterative = not factor_fits(typical, dimension) and has_positive_diagonal(typical)
        return Settings(dimension, iterative, lambda: rigid_modes(self.layout))

    @cached_property
    def _product_and_origin(self) -> tuple[InnerProduct, Matrix | None]:
        """The inner product, and its matrix on all unknowns unless that is the energy's."""
        whole = self._given_product
        if whole is None:
            try:
                energy = combine(self.median, self.terms)
                energy = energy if self.hermitian else energy.hermitian_part()
                return InnerProduct(energy, self.settings), None
            except NotDefinite:
                whole = self._weighted(self._natural_product())
        matrix = whole.restricted(self.layout.free)
        try:
            if matrix.hermitian:
                return InnerProduct(matrix, self.settings), whole
        except NotDefinite:
            pass
        raise InputError(
            "`inner_product` must be symmetric (Hermitian) and positive definite on the unknowns "
            "that `bcs` leave free. A seminorm may need a mass term, ufl.inner(u, v) * ufl.dx."
        )

    def _weighted(self, natural: Matrix) -> Matrix:
        fields = self.layout.fields
        if not self.comm.allreduce(int(fields.any())):
            return natural
        a, marked = combine(self.median, self.terms), self.multipliers
        return with_field_weights(natural, a, fields, self.layout.free, marked, self.settings)

    @property
    def product(self) -> InnerProduct:
        return self._product_and_origin[0]

    @property
    def has_energy_product(self) -> bool:
        """Whether the inner product is the Hermitian part of A at the median."""
        return self._product_and_origin[1] is None

    @cached_property
    def noise(self) -> np.ndarray:
        """For each term, how far round-off in its entries can move an eigen- or singular value."""
        scale = 1 / np.sqrt(self.product.diagonal)
        sums = [
            [a.magnitude.apply(scale[None], side)[0].real * scale for side in (False, True)]
            for a in self.terms
        ]
        largest = self.comm.allgather(np.max(sums, axis=(1, 2), initial=0))
        return self.product.roundoff * np.max(largest, axis=0)

    @cached_property
    def signature(self) -> str:
        """Names the terms and the inner product for a checkpoint, on any number of ranks."""
        matrices = [*self.terms, self.product.matrix]
        sums = [
            [abs(m.local.data).sum(), abs(m.diagonal() + abs(m.diagonal())).sum()] for m in matrices
        ]
        return key_of(self.groups["operator"], total(self.comm, np.array(sums)).astype(np.float32))

    @cached_property
    def adjoint_terms(self) -> list[Matrix]:
        return self.terms if self.hermitian else [term.adjoint() for term in self.terms]

    def _find_null_space(self, table: CoefficientTable) -> None:
        fields = self.layout.fields[self.layout.free]
        null, guards = constraints.constant_null_vectors(
            self.terms, table, fields, self.multipliers
        )
        if len(null):
            self.null = constraints.orthonormalised(null, self.product)
            self.groups["enclosed"] = guards

    def _check_balance(self) -> None:
        balance = CoefficientTable.of(self.parameters, {"balance": self.groups["balance"]})
        balance.refuse_folds(constraints.typical_points(balance))

    def _lift(self, given: Discretisation, whole: dict[Expr, Matrix]) -> None:
        """Move the boundary values to the load and to the outputs' offsets."""
        free, rows = self.layout.free, self.layout.rows
        self.lift = VectorSum.of(((c, g, abs(g)) for c, g in given.boundary), rows).rescaled(
            self.comm
        )
        lifts = self.lift.vectors
        self._lift_gram = np.zeros((0, 0))
        load = [(c, f[free], abs(f[free])) for c, f in given.load]
        if len(lifts):
            # Extended by zero, a lift has a norm that grows as the mesh is refined.
            product = self._product_and_origin[1]
            product = product or combine(self.median, list(whole.values())).hermitian_part()
            lifts[:, free] = -self.product.riesz(product.apply(lifts)[:, free])
            self._lift_gram = total(self.comm, lifts.conj() @ product.apply(lifts).T).real
            for theta, term in whole.items():
                images = term.apply(lifts)[:, free]
                sizes = term.magnitude.apply(abs(lifts)).real[:, free]
                products = [theta * c for c in self.lift.coefficients]
                load += zip(products, -images, sizes, strict=True)
        self.load = VectorSum.of(load, self.rows).rescaled(self.comm)
        self.lift_load = VectorSum.of(load[len(given.load) :], self.rows).rescaled(self.comm)
        self.functionals, self.offsets = {}, {}
        for name, terms in given.outputs.items():
            on_free = ((c, l[free], abs(l[free])) for c, l in terms)
            self.functionals[name] = VectorSum.of(on_free, self.rows).rescaled(self.comm)
            on_lift = [
                (c * d, total(self.comm, l @ g), total(self.comm, abs(l) @ abs(g)))
                for c, l in terms
                for d, g, _ in self.lift
            ]
            self.offsets[name] = VectorSum.of(on_lift, 1)

    def lift_norms(self, theta: np.ndarray) -> np.ndarray:
        """The norm of the lift for each row of coefficients; ‖u‖² = ‖w‖² + ‖lift‖². Local."""
        weights = theta[:, self.table.slices["lift"]]
        return np.sqrt(np.maximum(np.vecdot(weights @ self._lift_gram, weights), 0))

    def field(self, theta: np.ndarray, w: np.ndarray) -> Any:
        """The Function, or Functions, of w + lift."""
        vector = theta[self.table.slices["lift"]] @ self.lift.vectors
        vector[self.layout.free] += w
        return self.layout.functions(vector)

    def outputs(self, theta: np.ndarray, w: np.ndarray, names: Sequence[str]) -> np.ndarray:
        at = self.table.slices
        local = [
            theta[at[f"output:{name}"]] @ (self.functionals[name].vectors @ w) for name in names
        ]
        fixed = [theta[at[f"offset:{name}"]] @ self.offsets[name].vectors[:, 0] for name in names]
        return total(self.comm, np.array(local, w.dtype)) + fixed

    @cached_property
    def fingerprint(self) -> bytes:
        """Equal on two ranks that hold the same part of the same problem. Local."""
        digest = hashlib.sha256(repr(self.table.to_json()).encode())
        digest.update(self.layout.free.tobytes())
        for V in self.layout.spaces:
            digest.update(V.dofmap.list.tobytes())
            digest.update(V.mesh.geometry.x.tobytes())
        parts = [(term.local.data, abs(term.local.data)) for term in self.terms]
        for each in (*self.functionals.values(), self.load, self.lift):
            parts += zip(each.vectors, each.magnitudes, strict=True)
        for values, sizes in parts:
            signed = values @ (2 + np.cos(np.arange(len(values))))
            # Rounded, since parallel assembly adds in no fixed order.
            totals = np.array([0, signed.real, signed.imag]) + 4 * sizes.sum()
            digest.update(totals.astype(np.float32).tobytes())
        return digest.digest()
