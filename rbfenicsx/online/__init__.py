"""Reduced models as plain arrays. Needs no FEniCSx, PETSc or MPI."""
