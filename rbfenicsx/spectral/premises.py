"""What the Galerkin methods check before they start."""

import os
from typing import Any

from mpi4py import MPI

import numpy as np

from rbfenicsx import checks
from rbfenicsx.errors import InputError, SolveError
from rbfenicsx.parallel import Comm
from rbfenicsx.parameters.space import TRAINING_STREAM, stream
from rbfenicsx.spectral.axis import axes_of
from rbfenicsx.truth.problem import Problem


def memory(comm: Comm) -> int:
    """The bytes of all the machines together. Collective."""
    mine = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return sum(dict(comm.allgather((MPI.Get_processor_name(), mine))).values())


def relative_tolerance(rtol: Any) -> float:
    if not 0 < checks.tolerance("rtol", rtol) < 1:
        raise InputError(f"`rtol` must lie between 0 and 1, not {rtol!r}.")
    return float(rtol)


def check_agreement(comm: Comm, **arguments: Any) -> None:
    if len(set(comm.allgather(repr(arguments)))) > 1:
        raise InputError(f"The ranks differ in one of {list(arguments)}. Pass the same on each.")


def check_well_posed(problem: Any, degree: int) -> None:
    """Refuse a geometry that folds, and polynomials that reach where coercivity is lost.

    The Galerkin matrix of a parameter has its Gauss nodes as eigenvalues, so those are the values
    that the method feels. Collective.
    """
    space = problem.parameters
    problem._table.refuse_folds(space._draw(1000, stream(0, TRAINING_STREAM, 7)))
    if not isinstance(problem, Problem) or not problem._may_lose_coercivity:
        return
    for column, axis in enumerate(axes_of(space._laws, degree)):
        for end in axis.to_parameter(axis.polynomials.gauss_rule(axis.size)[0][[0, -1]]):
            point = np.where(np.arange(space.size) == column, end, space._median)
            theta = problem._table(point[None])[0, problem._operator]
            if not problem._pencil.has_positive_diagonal(theta):
                raise SolveError(
                    f"Polynomials of degree {degree} reach {space._describe(point)}, where the "
                    "problem is no longer coercive. Use a law that keeps it so, such as "
                    "scipy.stats.lognorm or truncnorm, or lower the degree."
                )
