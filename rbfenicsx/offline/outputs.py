"""The offline data of one output: its projection, its dual norm and its dual problem."""

import numpy as np

from rbfenicsx.offline.projection import Projected, ProjectedVectors, Projection, Representers
from rbfenicsx.online.output import Correction, Output
from rbfenicsx.truth.matrices import EPS
from rbfenicsx.truth.system import System


class OutputProjection:
    """Follows the primal basis as it grows. Making one, and every method, is collective.

    Attributes:
        compliant: Whether the operator is Hermitian and the functional a multiple of the load.
        dual: The dual problem, once `add_dual` has been called.
    """

    def __init__(self, system: System, name: str, primal: Projection, theta: np.ndarray) -> None:
        self.name, self._system, self._primal = name, system, primal
        self._load = system.functionals[name].conjugate()
        self._projected = ProjectedVectors(self._load.vectors, primal.basis)
        shares, count = primal.basis.shares, len(self._load.vectors)
        representers = Representers(system.product, shares)
        representers.add(self._load.vectors, self._load.magnitudes)
        self._factor = representers.factor
        # The truth adds n products, whose roundings on a uniform mesh partly share a sign.
        summing = (8 + np.sqrt(system.size) + system.size / 16) * EPS
        ceilings = shares.comm.bcast(system.product.dual_norm_ceilings(self._load.magnitudes))
        self._noise = representers.weights + summing * ceilings
        offsets = system.offsets[name]
        self._offsets, self._offset_noise = shares.comm.bcast(
            (offsets.vectors[:, 0], summing * offsets.magnitudes[:, 0])
        )
        self.compliant = False
        if system.hermitian:
            representers.add(system.load.vectors, system.load.magnitudes)
            at = system.table.slices
            l = theta[:, at[f"output:{name}"]] @ representers.factor[:, :count].T
            f = theta[:, at["load"]] @ representers.factor[:, count:].T
            self.compliant = shares.comm.bcast(_parallel(l, f))
            self._factor = representers.factor if self.compliant else self._factor
        self.dual: Projection | None = None
        self._correction: tuple[Projected, ProjectedVectors] | None = None
        # Only Galerkin's residual is orthogonal to the solution.
        if self.compliant and primal.minimum_residual:
            self._correct_with(primal)

    def _correct_with(self, side: Projection) -> None:
        self._correction = (
            Projected(self._system.terms, side.basis, self._primal.basis),
            ProjectedVectors(self._system.load.vectors, side.basis),
        )

    def add_dual(self) -> Projection:
        self.dual = Projection(
            self._system,
            self._system.adjoint_terms,
            self._load,
            self._primal.basis.shares,
            minimum_residual=self._primal.minimum_residual,
        )
        self._correct_with(self.dual)
        return self.dual

    def reduced(self) -> Output:
        correction = None
        if self._correction is not None:
            correction = Correction(self._correction[0].matrices(), self._correction[1].products())
        return Output(
            self.name,
            self._projected.products().conj(),
            self._offsets,
            self._factor,
            self._noise,
            self._offset_noise,
            self.compliant,
            None if self.dual is None else self.dual.reduced(),
            correction,
        )


def _parallel(l: np.ndarray, f: np.ndarray) -> bool:
    """Whether each row of l is a multiple of that row of f, wherever f is not zero."""
    squares = np.vecdot(f, f).real
    l, f, squares = l[squares > 0], f[squares > 0], squares[squares > 0]
    rest = l - (np.vecdot(f, l) / squares)[:, None] * f
    return bool(np.all(np.linalg.norm(rest, axis=1) <= 1e-9 * np.linalg.norm(l, axis=1)))
