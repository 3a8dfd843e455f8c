"""Parameters in UFL forms, and the split of such forms into affine terms."""

# Loads the MPI library that DOLFINx links to.
from mpi4py import MPI  # noqa: F401
