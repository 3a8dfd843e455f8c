"""The whole random field as a series: polynomial chaos, stochastic Galerkin, PGD and HSFEM."""

from rbfenicsx.spectral.chaos import Chaos
from rbfenicsx.spectral.decomposition import pgd
from rbfenicsx.spectral.expansion import Expansion
from rbfenicsx.spectral.full import galerkin
from rbfenicsx.spectral.hsfem import hsfem

__all__ = ["Chaos", "Expansion", "galerkin", "hsfem", "pgd"]


def __dir__() -> list[str]:
    return __all__
