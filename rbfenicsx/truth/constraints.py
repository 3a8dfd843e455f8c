"""Saddle-point structure: multiplier fields, and a pressure fixed only up to a constant."""

from collections.abc import Sequence
from operator import mul

from mpi4py import MPI

import numpy as np

from rbfenicsx.parallel import Comm
from rbfenicsx.parameters import expressions
from rbfenicsx.parameters.expressions import Expr
from rbfenicsx.parameters.space import TRAINING_STREAM, stream
from rbfenicsx.parameters.table import CoefficientTable
from rbfenicsx.truth.affine import VectorSum
from rbfenicsx.truth.matrices import SCALAR, Matrix, norms, total
from rbfenicsx.truth.orthonormal import Orthonormal
from rbfenicsx.truth.product import InnerProduct

# Interpolated boundary data conserve mass only up to the error of the discretisation.
WORST_IMBALANCE = 1e-2
_ANNIHILATED = 1e-12


def multipliers(terms: Sequence[Matrix], fields: np.ndarray) -> np.ndarray:
    """Mark the unknowns of the fields whose diagonal is zero in every term. Collective."""
    on_diagonal = sum(abs(term.diagonal()) for term in terms) > 0
    active = set().union(*terms[0].comm.allgather(set(np.unique(fields[on_diagonal]).tolist())))
    return ~np.isin(fields, list(active)) & bool(active)


def typical_points(table: CoefficientTable) -> np.ndarray:
    return table.parameters._draw(32, stream(0, TRAINING_STREAM, 1))


def _small(
    coefficients: Sequence[Expr], rows: np.ndarray, scales: np.ndarray, tolerance: float
) -> list[Expr]:
    """Expressions that are positive where |row·θ| is within tolerance × Σ |θ| scales.

    Rows for which that always holds need none.
    """
    allowed = expressions.total(
        abs(c) * float(tolerance * s) for c, s in zip(coefficients, scales, strict=True)
    )
    return [
        allowed + 1e-300 - abs(expressions.total(map(mul, coefficients, row.tolist())))
        for row in np.vstack([rows.real, rows.imag])
        if np.any(abs(row) > tolerance * scales)
    ]


def constant_null_vectors(
    terms: Sequence[Matrix], table: CoefficientTable, fields: np.ndarray, marked: np.ndarray
) -> tuple[np.ndarray, list[Expr]]:
    """The constants on pressure-like fields that A(μ) and its adjoint annihilate. Collective.

    Returns:
        Those that they annihilate at typical points, and guards that say so for any point.
    """
    comm, found, guards = terms[0].comm, [], []
    # A stabilised pressure has a diagonal, so every field after the first is tried too.
    candidates = comm.allgather(set(np.unique(fields[marked | (fields > 0)]).tolist()))
    for field in sorted(set().union(*candidates)):
        ones = (fields == field).astype(SCALAR)[None]
        theta = table(typical_points(table))
        scales = np.array([norms(comm, term.magnitude.apply(ones))[0] for term in terms])
        images = [np.vstack([term.apply(ones, side) for term in terms]) for side in (False, True)]
        stacked = np.hstack(images).T
        mine = np.linalg.qr(np.vstack([stacked.real, stacked.imag]), mode="r")
        factor = np.linalg.qr(np.vstack(comm.allgather(mine)), mode="r")
        allowed = _ANNIHILATED * abs(theta) @ scales
        if np.all(abs(theta @ factor.T).max(axis=1) < allowed):
            found.append(ones[0])
            guards += _small(table.coefficients.expressions, factor, scales, _ANNIHILATED)
    return np.array(found, SCALAR).reshape(len(found), len(fields)), guards


def orthonormalised(block: np.ndarray, product: InnerProduct) -> np.ndarray:
    basis = Orthonormal(product)
    basis.extend(block, np.zeros(len(block)))
    return basis.vectors.copy()


def without_null_part(
    functionals: np.ndarray, null: np.ndarray, product: InnerProduct
) -> np.ndarray:
    """The functionals that vanish on the null space and agree on its complement. Collective."""
    if not len(null):
        return functionals
    return functionals - total(product.comm, functionals @ null.conj().T) @ product.apply(null)


def balance_guards(load: VectorSum, null: np.ndarray, comm: Comm) -> list[Expr]:
    """Expressions that are positive where the load all but vanishes on the null space."""
    sizes = abs(load.vectors) + 1e-10 * load.magnitudes
    pairs = zip(
        total(comm, null.conj() @ load.vectors.T), total(comm, abs(null) @ sizes.T), strict=True
    )
    return [
        guard
        for row, scales in pairs
        for guard in _small(load.coefficients, row[None], scales, WORST_IMBALANCE)
    ]


def balanced(load: VectorSum, null: np.ndarray, product: InnerProduct) -> VectorSum:
    vectors = without_null_part(load.vectors, null, product)
    return VectorSum(load.coefficients, vectors, load.magnitudes + abs(vectors - load.vectors))


def pins(template: Matrix, null: np.ndarray) -> Matrix:
    """A matrix with one diagonal entry on each null vector, whose addition makes A regular.

    For a balanced load the pinned unknown comes out as zero, so the solution solves A as well.
    """
    comm, start, local = template.comm, template.start, (0 * template.local).tolil()
    for vector in abs(null):
        _, owner = comm.allreduce((float(vector.max(initial=0)), comm.rank), MPI.MAXLOC)
        if owner == comm.rank:
            row = int(np.argmax(vector))
            local[row, start + row] = abs(template.local[[row]]).sum()
    return template.like(local)
