"""Covariance functions, and the eigenvectors of one on a coarse set of points."""

from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import linalg, special
from scipy.spatial.distance import cdist
from slepc4py import SLEPc

from rbfenicsx import checks
from rbfenicsx.errors import InputError, SolveError
from rbfenicsx.parallel import Comm

KINDS = ("exponential", "gaussian", "matern")

_FINEST = 2**20


def matern(r: np.ndarray, smoothness: float) -> np.ndarray:
    """The Matérn correlation at r correlation lengths."""
    t = np.sqrt(2 * smoothness) * r
    if smoothness == 0.5:
        return np.exp(-t)
    if smoothness in (1.5, 2.5):
        return (1 + t * (1 + t / 3 if smoothness == 2.5 else 1)) * np.exp(-t)
    with np.errstate(invalid="ignore", over="ignore"):
        bessel = special.k1(t) if smoothness == 1 else special.kv(smoothness, t)
        values = 2 ** (1 - smoothness) / special.gamma(smoothness) * t**smoothness * bessel
    return np.where(np.isfinite(values), values, t < 1)


class Covariance:
    """A named correlation, or the user's function, on points given in rows.

    Attributes:
        lengths: The correlation length along each axis, or ones for a user's function.
    """

    def __init__(self, kind: Any, length: Any, smoothness: Any, dimension: int) -> None:
        self._user: Callable[..., Any] | None = kind if callable(kind) else None
        self._kind = None if self._user else checks.one_of("covariance", kind, KINDS)
        if smoothness is not None and self._kind != "matern":
            raise InputError('`smoothness` belongs to covariance="matern". Leave it out.')
        self._smoothness = checks.tolerance("smoothness", 1.5 if smoothness is None else smoothness)
        if not 0 < self._smoothness <= 30:
            raise InputError('`smoothness` must lie in (0, 30]. Beyond that, use "gaussian".')
        if self._user and length is not None:
            raise InputError("A covariance function has its own length. Leave `length` out.")
        if not self._user and length is None:
            raise InputError("A named covariance needs its correlation length. Pass `length`.")
        lengths = [1.0] if self._user else np.ravel(np.array(length, dtype=object)).tolist()
        self.lengths = np.array([checks.tolerance("length", each) for each in lengths])
        if len(lengths) not in (1, dimension) or not self.lengths.all():
            raise InputError(
                f"`length` must be a positive number, or {dimension} of them, not {length!r}."
            )

    def matrix(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        if self._user:
            return self._call(x.T[:, :, None], y.T[:, None, :], (len(x), len(y)))
        r = cdist(x / self.lengths, y / self.lengths)
        if self._kind == "gaussian":
            return np.exp(-0.5 * r**2)
        return matern(r, 0.5 if self._kind == "exponential" else self._smoothness)

    def diagonal(self, x: np.ndarray) -> np.ndarray:
        return self._call(x.T, x.T, (len(x),)) if self._user else np.ones(len(x))

    def _call(self, x: np.ndarray, y: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        assert self._user is not None
        values = np.asarray(self._user(x, y))
        if values.shape != shape or values.dtype.kind not in "iuf" or not np.isfinite(values).all():
            raise InputError(
                "`covariance(x, y)` must give a finite real number for each pair of points, as "
                f"np.exp(-abs(x[0] - y[0])) does. For x of shape {x.shape} and y of shape "
                f"{y.shape} it must give shape {shape}, and gave {values.dtype} {values.shape}."
            )
        return values.astype(float, copy=False)


def coarse_quadrature(
    comm: Comm, x: np.ndarray, weights: np.ndarray, box: np.ndarray, lengths: np.ndarray, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """Merge weighted points into the centroids of at most `most` boxes of a grid. Collective.

    The grid depends on the mesh and not on its partition, so neither does the result.
    """
    extent = box[1] - box[0]
    unit = (x - box[0]) / np.where(extent > 0, extent, 1)
    aspect = extent / lengths / (np.max(extent / lengths) or 1)

    def boxes(divisions: float) -> tuple[np.ndarray, np.ndarray]:
        shape = np.ceil(divisions * aspect - 1e-6).clip(min=1).astype(np.int64)
        # The offset settles points that lie on a face, whatever their round-off.
        index = np.minimum((unit * shape + np.pi * 1e-6).astype(np.int64), shape - 1)
        keys = np.ravel_multi_index(tuple(index.T), tuple(shape))
        return keys, np.unique(np.concatenate(comm.allgather(np.unique(keys)[: most + 1])))

    fits, fails = 1.0, float(_FINEST)
    if len(boxes(fails)[1]) <= most:
        fits = fails
    while fails > 1.02 * fits:
        middle = np.sqrt(fits * fails)
        fits, fails = (middle, fails) if len(boxes(middle)[1]) <= most else (fits, middle)
    keys, occupied = boxes(fits)
    sums = np.zeros((len(occupied), 1 + x.shape[1]))
    np.add.at(sums, np.searchsorted(occupied, keys), np.c_[weights, weights[:, None] * x])
    sums = comm.bcast(comm.reduce(sums))
    return sums[:, 1:] / sums[:, :1], sums[:, 0]


def check_covariance(matrix: np.ndarray) -> None:
    """Refuse a matrix that no random field can have."""
    scale = np.trace(matrix)
    try:
        linalg.cholesky(matrix + 1e-9 * scale * np.eye(len(matrix)))
        valid = linalg.issymmetric(matrix, atol=1e-10 * np.max(np.diag(matrix)))
    except linalg.LinAlgError:
        valid = False
    if not valid:
        raise InputError(
            "`covariance` is not a covariance: its values on the mesh must form a symmetric, "
            "positive semidefinite matrix that is not zero."
        )


def leading_eigenpairs(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The largest eigenvalues of a covariance matrix, falling, and their vectors in columns."""
    if 4 * count >= len(matrix):
        values, vectors = linalg.eigh(matrix)
    else:
        found = _krylov_vectors(matrix / np.trace(matrix), count)
        # In a complex build the vectors carry phases, and their parts span the same real space.
        basis = linalg.orth(np.hstack([found.real, found.imag]), rcond=1e-8)
        values, rotation = linalg.eigh(basis.T @ matrix @ basis)
        vectors = basis @ rotation
    return values[::-1][:count], vectors[:, ::-1][:, :count]


class _Product:
    """Lends a real matrix to PETSc, whatever PETSc's scalars are."""

    def __init__(self, matrix: np.ndarray) -> None:
        self._matrix = matrix

    def mult(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        parts = x.array_r.view(float).reshape(len(self._matrix), -1)
        y.array_w[:] = (self._matrix @ parts).view(x.array_r.dtype).ravel()


def _krylov_vectors(matrix: np.ndarray, count: int) -> np.ndarray:
    shell = PETSc.Mat().createPython(matrix.shape, _Product(matrix), comm=PETSc.COMM_SELF)
    shell.setUp()
    eps, vector = SLEPc.EPS().create(PETSc.COMM_SELF), shell.createVecRight()
    try:
        eps.setOperators(shell)
        eps.setProblemType(SLEPc.EPS.ProblemType.HEP)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        eps.setDimensions(count, min(3 * count, len(matrix)))
        eps.setConvergenceTest(SLEPc.EPS.Conv.ABS)
        eps.setTolerances(1e-15, 300)
        vector.array_w[:] = np.random.default_rng(0).standard_normal(len(matrix))
        eps.setInitialSpace([vector])
        eps.solve()
        if eps.getConverged() < count:
            raise SolveError(
                f"SLEPc found {eps.getConverged()} of {count} eigenvalues of the covariance. Ask "
                "for fewer terms, or lengthen the correlation."
            )
        columns = []
        for k in range(count):
            eps.getEigenvector(k, vector)
            columns.append(vector.array_r.copy())
        return np.array(columns).T
    finally:
        for each in (eps, shell, vector):
            each.destroy()
