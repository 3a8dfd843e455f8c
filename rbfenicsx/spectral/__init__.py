"""The whole random field as a series: polynomial chaos, stochastic Galerkin, PGD and HSFEM."""

from rbfenicsx.spectral.chaos import Chaos
from rbfenicsx.spectral.expansion import Expansion

__all__ = ["Chaos", "Expansion"]
