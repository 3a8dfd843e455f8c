"""The hot loops of the online stage, each compiled for the host and also written in NumPy."""

from rbfenicsx.online.kernels.library import backend
from rbfenicsx.online.kernels.polytope import Polytope
from rbfenicsx.online.kernels.residual import ResidualNorm
from rbfenicsx.online.kernels.solver import AffineSolver

__all__ = ["AffineSolver", "Polytope", "ResidualNorm", "backend"]
