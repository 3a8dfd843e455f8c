"""Definiteness of a complex Hermitian matrix, for which no distributed solver gives inertia.

Each rank eliminates its interior unknowns, and one rank then the Schur complement on the interface.
That is Cholesky's method in one particular order.
"""

from mpi4py import MPI

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from rbfenicsx.parallel import collectively
from rbfenicsx.truth.matrices import Matrix

_FILL_REDUCING = "MMD_AT_PLUS_A"
_ROWS_A_PRODUCT = 1024


def has_positive_pivots(matrix: Matrix) -> bool:
    """Whether elimination without pivoting meets only positive pivots. Collective."""
    comm, start = matrix.comm, matrix.start
    entries = matrix.local.tocoo()
    # With the rows that touch a lower rank set aside, no two interiors are coupled.
    own_interface = start + np.unique(entries.row[entries.col < start])
    interface = np.concatenate(comm.allgather(own_interface))
    with collectively(comm):
        share = _share_of_complement(matrix.local, start, own_interface, interface)
    if not comm.allreduce(share is not None, MPI.LAND):
        return False
    shares, definite = comm.gather(share), True
    with collectively(comm):
        if shares is not None and len(interface):
            values, rows, columns = map(np.concatenate, zip(*shares, strict=True))
            complement = sparse.csc_array((values, (rows, columns)), shape=(len(interface),) * 2)
            definite = _eliminate(complement, _FILL_REDUCING) is not None
    return comm.bcast(definite)


def _share_of_complement(
    local: sparse.csr_array, start: int, own_interface: np.ndarray, interface: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Values with their rows and columns in `interface`; None if the interior is not definite."""
    own = local[own_interface - start][:, interface].tocoo()
    values, rows, columns = own.data, own.row + np.searchsorted(interface, start), own.col
    interior = np.setdiff1d(start + np.arange(local.shape[0]), own_interface)
    if not len(interior):
        return values, rows, columns
    upper = local[interior - start]
    if (factors := _eliminate(upper[:, interior], _FILL_REDUCING)) is None:
        return None
    border = np.intersect1d(upper.indices, interface)
    if not len(border):
        return values, rows, columns
    order = np.argsort(factors.perm_c)
    del factors
    if (product := _coupling(upper[order][:, np.append(interior[order], border)])) is None:
        return None
    places, (i, j) = np.searchsorted(interface, border), np.nonzero(product)
    return (
        np.append(values, -product[i, j]),
        np.append(rows, places[i]),
        np.append(columns, places[j]),
    )


def _coupling(upper: sparse.csr_array) -> np.ndarray | None:
    """Bᴴ A⁻¹ B for the rows [A B], as Wᴴ D⁻¹ W from the factor [DLᴴ W] of those rows."""
    inner, size = upper.shape
    bordered = sparse.vstack([upper, sparse.eye_array(size - inner, size, k=inner)])
    factors = _eliminate(bordered, "NATURAL", inner)
    if factors is None or not np.array_equal(factors.perm_c, np.arange(size)):
        return None
    u = sparse.csc_array(factors.U)
    w, pivots = u[:inner, inner:].tocsr(), u.diagonal().real
    product, used = np.zeros((size - inner,) * 2, w.dtype), np.flatnonzero(np.diff(w.indptr))
    for part in np.array_split(used, len(used) // _ROWS_A_PRODUCT + 1):
        dense = w[part].toarray()
        product += dense.conj().T @ (dense / pivots[part, None])
    return product


def _eliminate(
    matrix: sparse.sparray, ordering: str, hermitian: int | None = None
) -> SuperLU | None:
    """The factors, if they are Cholesky's for the first `hermitian` columns, by default all."""
    matrix = sparse.csc_array(matrix)
    matrix = matrix if matrix.data.imag.any() else matrix.real.copy()
    try:
        factors = splu(matrix, ordering, 0.0, options={"SymmetricMode": True})
    except RuntimeError as error:
        if "singular" not in str(error):
            raise
        return None
    u = factors.U
    pivots = u.diagonal().real
    if not (np.array_equal(factors.perm_r, factors.perm_c) and np.all(pivots > 0)):
        return None
    # LU keeps no symmetry, so after pivots of round-off size a negative one can come out positive.
    rebuilt = (1 / pivots) @ abs(u).power(2)
    diagonal = matrix.diagonal().real[np.argsort(factors.perm_c)]
    return factors if np.all((rebuilt <= (1 + 1e-10) * diagonal)[:hermitian]) else None
