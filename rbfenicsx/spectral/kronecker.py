"""Krylov iteration on Σ_q A_q X G_q = B, where the operator is never formed."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from rbfenicsx.errors import SolveError
from rbfenicsx.parallel import Comm
from rbfenicsx.truth.matrices import SCALAR, Matrix
from rbfenicsx.truth.solver import REASONS

Linear = Callable[[np.ndarray], np.ndarray]

# The sizes up to which a reduced system is factored. An indefinite one is slow to iterate on.
_DIRECT = {True: 300, False: 1200}


def add_up(terms: Iterable[Any]) -> Any:
    """The sum of arrays or sparse matrices, typed as neither."""
    return sum(terms)


class Iteration(NamedTuple):
    """The last iterate, the preconditioned residual norms, and PETSc's reason for any failure."""

    solution: np.ndarray
    residuals: np.ndarray
    failure: str


class Kronecker:
    """Σ_q G_q ⊗ A_q, applied to a block with one vector for each polynomial. Collective."""

    def __init__(self, terms: Sequence[Matrix], grams: Sequence[sparse.csr_array]) -> None:
        self._terms = []
        for term, gram in zip(terms, grams, strict=True):
            # The term of a subdomain has few rows, and only those are mixed.
            used = np.flatnonzero(np.diff(term.local.indptr))
            self._terms.append((term, gram, used if len(used) < 0.8 * term.rows else slice(None)))

    def __call__(self, block: np.ndarray) -> np.ndarray:
        result, (x, y) = np.zeros(block.shape, SCALAR), self._terms[0][0]._work
        for term, gram, used in self._terms:
            images = np.empty((len(block), len(y.array_r[used])), SCALAR)
            for vector, image in zip(block, images, strict=True):
                x.array_w[:] = vector
                term.petsc.mult(x, y)
                image[:] = y.array_r[used]
            for target, mixed in zip(result, gram @ images, strict=True):
                target[used] += mixed
        return result


class _Shell:
    """A function on arrays, as a PETSc matrix or preconditioner."""

    def __init__(self, function: Linear, shape: tuple[int, ...]) -> None:
        self._function, self._shape = function, shape

    def mult(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w.reshape(self._shape)[...] = self._function(x.array_r.reshape(self._shape))

    apply = mult


def krylov(
    comm: Comm,
    operator: Linear,
    preconditioner: Linear,
    load: np.ndarray,
    start: np.ndarray | None = None,
    *,
    definite: bool,
    rtol: float,
    steps: int,
    restart: int = 100,
) -> Iteration:
    """Conjugate gradients if the operator is positive definite, else GMRES. Collective."""
    solution = np.zeros(load.shape, SCALAR) if start is None else np.array(start, SCALAR, order="C")
    b, x = (
        PETSc.Vec().createWithArray(np.ascontiguousarray(array, SCALAR).ravel(), comm=comm)
        for array in (load, solution)
    )
    matrix = PETSc.Mat().createPython((b.sizes, b.sizes), _Shell(operator, load.shape), comm)
    matrix.setUp()
    ksp = PETSc.KSP().create(comm)
    try:
        ksp.setOperators(matrix)
        ksp.setType("cg" if definite else "gmres")
        if definite:
            ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        else:
            ksp.setGMRESRestart(restart)
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(_Shell(preconditioner, load.shape))
        ksp.setTolerances(rtol=rtol, atol=1e-300, max_it=steps)
        ksp.setInitialGuessNonzero(start is not None)
        ksp.setConvergenceHistory()
        ksp.solve(b, x)
        reason = ksp.getConvergedReason()
        return Iteration(solution, ksp.getConvergenceHistory(), REASONS[reason] * (reason < 0))
    finally:
        for each in (ksp, matrix, b, x):
            each.destroy()


def dense_solve(matrix: np.ndarray, load: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.solve(matrix, load)
    except np.linalg.LinAlgError as error:
        raise SolveError(
            "A reduced problem of PGD is singular. Check that the problem is well posed for all "
            "parameters; if it is, use galerkin or rb.reduce."
        ) from error


def reduced_solve(
    matrices: np.ndarray,
    grams: Sequence[Any],
    means: np.ndarray,
    load: np.ndarray,
    start: np.ndarray | None,
    *,
    hermitian: bool,
    rtol: float,
) -> np.ndarray:
    """The X of Σ_q matrices[q] X grams[q] = load, with real symmetric grams ≈ means[q] I. Local.

    It may fall short of the tolerance, which the residual on the mesh then shows.
    """
    mean = np.tensordot(means, matrices, 1)
    if load.shape[1] == 1:
        return dense_solve(np.tensordot([gram[0, 0] for gram in grams], matrices, 1), load)
    definite = hermitian and bool(np.all(np.linalg.eigvalsh(mean) > 0))
    if load.size <= _DIRECT[definite]:
        dense = np.array([gram.toarray() if sparse.issparse(gram) else gram for gram in grams])
        whole = np.tensordot(matrices, dense, (0, 0)).transpose(0, 2, 1, 3)
        return dense_solve(whole.reshape(load.size, -1), load.ravel()).reshape(load.shape)
    inverse = dense_solve(mean, np.eye(len(mean)))

    def operator(x: np.ndarray) -> np.ndarray:
        return add_up(gram @ (x @ a.T) for a, gram in zip(matrices, grams, strict=True))

    first = None if start is None else start.T
    for conjugate_gradients in (True, False)[not definite :]:
        found = krylov(
            MPI.COMM_SELF,
            operator,
            lambda x: x @ inverse.T,
            load.T,
            first,
            definite=conjugate_gradients,
            rtol=rtol,
            steps=1000,
        )
        if "INDEFINITE" not in found.failure:
            break
    return found.solution.T
