"""Saddle-point structure: multiplier fields, and a pressure fixed only up to a constant."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from rbfenicsx.errors import SolveError
from rbfenicsx.parameters.space import TRAINING_STREAM, stream
from rbfenicsx.parameters.table import CoefficientTable
from rbfenicsx.truth.affine import VectorSum
from rbfenicsx.truth.matrices import SCALAR, Matrix, norms, total
from rbfenicsx.truth.orthonormal import Orthonormal
from rbfenicsx.truth.product import InnerProduct

# Interpolated boundary data conserve mass only up to the error of the discretisation.
_WORST_IMBALANCE = 1e-2


def multipliers(terms: Sequence[Matrix], fields: np.ndarray) -> np.ndarray:
    """Mark the unknowns of the fields whose diagonal is zero in every term. Collective."""
    on_diagonal = sum(abs(term.diagonal()) for term in terms) > 0
    active = set().union(*terms[0].comm.allgather(set(np.unique(fields[on_diagonal]).tolist())))
    return ~np.isin(fields, list(active)) & bool(active)


def _typical_points(table: CoefficientTable) -> np.ndarray:
    return table.parameters._draw(32, stream(0, TRAINING_STREAM, 1))


def constant_null_vectors(
    terms: Sequence[Matrix], table: CoefficientTable, fields: np.ndarray, marked: np.ndarray
) -> np.ndarray:
    """The constants on multiplier fields that A(μ) and its adjoint annihilate. Collective."""
    comm, found = terms[0].comm, []
    for field in sorted(set().union(*comm.allgather(set(np.unique(fields[marked]).tolist())))):
        ones = (fields == field).astype(SCALAR)[None]
        theta = table(_typical_points(table))[:, table.slices["operator"]]
        scale = abs(theta) @ [norms(comm, term.magnitude.apply(ones))[0] for term in terms]
        left = [np.vstack([term.apply(ones, side) for term in terms]) for side in (False, True)]
        sizes = [[norms(comm, row @ images) for row in theta] for images in left]
        if np.all(sizes <= 1e-11 * scale) and np.all(scale > 0):
            found.append(ones[0])
    return np.array(found, SCALAR).reshape(len(found), len(fields))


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


def compatible(
    load: VectorSum, table: CoefficientTable, null: np.ndarray, product: InnerProduct
) -> VectorSum:
    """The load less its slight imbalance against the null space. Collective."""
    points = _typical_points(table)
    theta = table(points)[:, table.slices["load"]]
    imbalance = abs(theta @ total(product.comm, load.vectors @ null.conj().T))
    scale = abs(theta) @ total(product.comm, abs(load.vectors) @ abs(null).T)
    noise = 1e-12 * abs(theta) @ total(product.comm, load.magnitudes @ abs(null).T)
    bad = np.any(imbalance > _WORST_IMBALANCE * scale + noise, axis=1)
    if bad.any():
        raise SolveError(
            f"There is no solution at {table.parameters._describe(points[np.argmax(bad)])}: the "
            "pressure is free up to a constant, yet inflow, outflow and sources do not balance. "
            "Balance them, or leave a part of the boundary without a Dirichlet condition."
        )
    return balanced(load, null, product)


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
