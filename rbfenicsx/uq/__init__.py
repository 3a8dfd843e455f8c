"""Statistics of outputs. Only `karhunen_loeve` needs FEniCSx."""

from typing import Any as _Any

from rbfenicsx.errors import needs_fenicsx as _needs_fenicsx
from rbfenicsx.parameters.sparse_grid import sparse_grid
from rbfenicsx.uq.multilevel import mvr
from rbfenicsx.uq.quadrature import collocation
from rbfenicsx.uq.single_level import monte_carlo
from rbfenicsx.uq.statistics import Statistics

__all__ = ["Statistics", "collocation", "karhunen_loeve", "monte_carlo", "mvr", "sparse_grid"]


def __getattr__(name: str) -> _Any:
    if name != "karhunen_loeve":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    with _needs_fenicsx("rbfenicsx.uq.karhunen_loeve"):
        from rbfenicsx.uq.random_field import karhunen_loeve
    return karhunen_loeve


def __dir__() -> list[str]:
    return __all__
