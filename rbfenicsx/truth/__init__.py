"""Assembled problems, their solvers and their eigenvalues."""

# Loads the MPI library that PETSc links to.
from mpi4py import MPI  # noqa: F401
