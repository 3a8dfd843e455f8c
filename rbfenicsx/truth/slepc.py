"""Extreme eigenpairs from SLEPc, on factorisations that already exist."""

from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from rbfenicsx.errors import StabilityError
from rbfenicsx.truth.matrices import Matrix
from rbfenicsx.truth.product import random_vector

Operator = Callable[[np.ndarray], np.ndarray]

MAX_RESTARTS = 500


class _Shell:
    """Lends a function of blocks to PETSc, as a matrix or as a preconditioner."""

    def __init__(self, function: Operator) -> None:
        self._function = function

    def mult(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._function(x.array_r[None])[0]

    apply = mult


def greatest_eigenvector(
    a: Operator, b: Matrix, solve_b: Operator, tolerance: float, *, relative: bool
) -> np.ndarray:
    """The vector of the greatest λ in A x = λ B x, for Hermitian A and definite B. Collective."""
    comm = b.comm
    shell = PETSc.Mat().createPython(b.petsc.getSizes(), _Shell(a), comm=comm)
    shell.setUp()
    eps = SLEPc.EPS().create(comm)
    x = b.petsc.createVecRight()
    try:
        eps.setOperators(shell, b.petsc)
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        eps.setDimensions(1, min(24, b.size))
        eps.setConvergenceTest(SLEPc.EPS.Conv.REL if relative else SLEPc.EPS.Conv.ABS)
        eps.setTolerances(tolerance, MAX_RESTARTS)
        eps.setPurify(False)
        # A complex xᴴ B x has an imaginary part of round-off times B's condition number.
        eps.getBV().setDefiniteTolerance(1e-4)
        ksp = eps.getST().getKSP()
        ksp.setType("preonly")
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(_Shell(solve_b))
        x.array_w[:] = random_vector(b, 2)[0] / np.sqrt(b.diagonal().real)
        eps.setInitialSpace([x])
        eps.solve()
        if eps.getConverged() < 1:
            raise StabilityError(
                f"SLEPc found no eigenvalue in {eps.getIterationNumber()} restarts. Choose an "
                "`inner_product` closer to the operator, or pass a known bound as `stability`."
            )
        eps.getEigenvector(0, x)
        return x.array_r[None].copy()
    except PETSc.Error as error:
        raise StabilityError(f"SLEPc could not solve an eigenproblem: {error}") from error
    finally:
        for each in (eps, shell, x):
            each.destroy()
