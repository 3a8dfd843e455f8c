"""The truth of a problem that is not affine: its own forms, assembled at each parameter."""

import copy
import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np

from rbfenicsx.errors import ParameterError
from rbfenicsx.forms.frozen import Frozen
from rbfenicsx.forms.parameter import Parameter
from rbfenicsx.parameters.expressions import ONE
from rbfenicsx.parameters.space import TRAINING_STREAM, ParameterSpace, stream
from rbfenicsx.truth.coercivity import HermitianPencil
from rbfenicsx.truth.discretise import Statement, nearly_hermitian
from rbfenicsx.truth.matrices import EPS, SCALAR, Matrix, MatrixSum, total
from rbfenicsx.truth.operator import SparseInverse
from rbfenicsx.truth.product import random_vector
from rbfenicsx.truth.reassembly import Entries, refill, vector_of, with_entries
from rbfenicsx.truth.system import System

# The weight of the one term of a system that was assembled at a point.
UNIT = np.ones(1)


class Direct:
    """Frozen copies of the forms, and a solver for them. All is collective.

    Attributes:
        forms: By the names "a", "L" and "output:NAME".
        assemble: For each of those names, what gives the entries inside `at`.
        given, frame: The problem at the median, which fixes the inner product and the lift.
    """

    def __init__(self, statement: Statement, options: Mapping[str, Any] | None) -> None:
        self.assembler, self.parameters = statement.assembler, statement.parameters
        self._layout, self._options = self.assembler.layout, options
        self._frozen = Frozen([statement.a, statement.L, *statement.outputs.values()])
        names = ["a", "L", *(f"output:{name}" for name in statement.outputs)]
        self.forms = dict(zip(names, self._frozen.forms, strict=True))
        domains = {d for form in self._frozen.forms for d in form.ufl_domains()}
        self._nodes = [(x := d.ufl_cargo().geometry.x, x.copy()) for d in domains]
        self.assemble = {name: self.compiled(name, form) for name, form in self.forms.items()}

        median, self._entries = self.parameters._median, self.assemble["a"]
        entries, load = (self.finite(self.assemble[name], median) for name in ("a", "L"))
        self._median = self._matrix(entries)
        self.given = statement.discretisation([(ONE, self._median)], [(ONE, load)], {})
        self.frame = System(self.given)
        self._whole = MatrixSum([self._entries.numbers])
        inside = self._entries.numbers.restricted(self._layout.free)
        self._inside = inside.local.data.real.astype(np.int64) - 1
        self._typical = with_entries(inside, entries[self._inside])
        self._probe = np.sign(random_vector(self._whole, 6).real) * self._layout.free
        self._inverses: dict[bool, SparseInverse] = {}
        self._inverse, self._regular = self._inverse_for(self.frame.hermitian), False

    def compiled(self, name: str, form: Any) -> Any:
        """What assembles a form that plays the part of the named one."""
        if name == "a":
            return Entries(self.assembler, form)
        return vector_of(self.assembler, form, functional=name != "L")

    @contextmanager
    def at(self, point: np.ndarray) -> Iterator[None]:
        """Set the parameters of the forms, and undo for the while any later move of the mesh."""
        self._frozen.move_to(self.parameters._by_name(point))
        moved = [(x, x.copy(), old) for x, old in self._nodes if not np.array_equal(x, old)]
        for x, _, old in moved:
            x[:] = old
        try:
            yield
        finally:
            for x, new, _ in moved:
                x[:] = new

    def finite(self, assemble: Callable[[], np.ndarray], point: np.ndarray) -> np.ndarray:
        """The entries at a point."""
        with self.at(point):
            entries = assemble()
        if not self._everywhere(np.isfinite(entries)):
            raise ParameterError(
                f"A form assembles to NaN or infinity at {self.parameters._describe(point)}. Keep "
                "the parameters where it is defined, and check its Functions and Constants."
            )
        return entries

    def _everywhere(self, holds: np.ndarray) -> bool:
        return self._layout.comm.allreduce(bool(holds.all()), MPI.LAND)

    def _matrix(self, entries: np.ndarray) -> Matrix:
        matrix = self._entries.matrix(entries)
        return matrix.hermitian_part() if nearly_hermitian(matrix) else matrix

    @cached_property
    def product(self) -> Matrix:
        """The inner product on all unknowns."""
        with self.at(self.parameters._median):
            return self.frame._product_and_origin[1] or self._median.hermitian_part()

    def _with_term(self, term: Matrix, hermitian: bool) -> System:
        system = copy.copy(self.frame)
        system.terms, system.hermitian = [term], hermitian
        return system

    def system_at(self, point: np.ndarray) -> System:
        """For stability constants: the frame, with the operator at this point as its one term."""
        self.product  # noqa: B018  (the copy then shares its factorisation)
        term = self._matrix(self.finite(self._entries, point)).restricted(self._layout.free)
        return self._with_term(term, term.hermitian)

    def _inverse_for(self, hermitian: bool) -> SparseInverse:
        if hermitian not in self._inverses:
            system = self._with_term(self._typical, hermitian)
            self._inverses[hermitian] = SparseInverse(system, self._options)
        return self._inverses[hermitian]

    def _is_hermitian(self) -> bool:
        """A form may be so at the median alone, as a flow that is at rest there."""
        whole, free = self._whole, self._layout.free
        defect = abs(whole.apply(self._probe) - whole.apply(self._probe, adjoint=True))[0]
        return self._everywhere(defect[free] <= 256 * EPS * abs(whole.local).sum(axis=1)[free])

    def _lift(self, theta: np.ndarray) -> np.ndarray:
        return theta[self.frame.table.slices["lift"]] @ self.frame.lift.vectors

    def solve(self, point: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """The solution less the lift, on the free unknowns. `theta` is of the frame's table."""
        entries, load = (self.finite(self.assemble[name], point) for name in ("a", "L"))
        refill(self._whole, entries)
        self._whole.set_weights(UNIT)
        self._inverse = self._inverse_for(self.frame.hermitian and self._is_hermitian())
        refill(self._inverse._matrix, entries[self._inside])
        self._inverse.factor(UNIT)
        if not self._regular and not self.frame.settings.iterative:
            # A balanced load hides a singular matrix, so once try one that is not.
            self._inverse.solve(random_vector(self._typical, 4))
            self._regular = True
        load = load - self._whole.apply(self._lift(theta)[None])
        return self._inverse.solve(load[:, self._layout.free])[0]

    def outputs(
        self, point: np.ndarray, theta: np.ndarray, w: np.ndarray, names: Sequence[str]
    ) -> np.ndarray:
        u = self._lift(theta)
        u[self._layout.free] += w
        local = [self.finite(self.assemble[f"output:{name}"], point) @ u for name in names]
        return total(self._layout.comm, np.array(local, SCALAR))

    @cached_property
    def coercive_at_median(self) -> bool:
        return HermitianPencil(self.frame).coercive_at_median

    @cached_property
    def may_lose_coercivity(self) -> bool:
        specs = [k._spec for k in self.forms["a"].constants() if isinstance(k, Parameter)]
        return not ParameterSpace(specs)._bounded and self.coercive_at_median

    def lost_coercivity(self) -> bool:
        """Whether the last solve showed that its operator is not coercive."""
        positive = self._everywhere(self._inverse._matrix.diagonal().real > 0)
        return bool(self._inverse.negative_pivots()) or not positive

    @cached_property
    def fingerprint(self) -> bytes:
        """Equal on two ranks that hold the same part of the same problem."""
        with self.at(self.parameters._draw(1, stream(0, TRAINING_STREAM, 4))[0]):
            sizes = [abs(np.nan_to_num(assemble())).sum() for assemble in self.assemble.values()]
            digest = hashlib.sha256(self.frame.fingerprint)
        digest.update(np.array(sizes, np.float32).tobytes())
        return digest.digest()
