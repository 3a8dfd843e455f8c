"""The hybridizable discontinuous Galerkin method, as an affine problem in u and its trace."""

from rbfenicsx.truth.hdg.problem import hdg

__all__ = ["hdg"]
