"""Pictures of models and fields. Each function but `write` returns a Matplotlib figure.

An error analysis and every kind of statistics draw themselves, with their `plot` method.
"""

from typing import Any as _Any

from rbfenicsx.errors import needs_fenicsx as _needs_fenicsx
from rbfenicsx.plot.models import convergence, stability

__all__ = ["convergence", "field", "stability", "write"]


def __getattr__(name: str) -> _Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    with _needs_fenicsx(f"rbfenicsx.plot.{name}"):
        from rbfenicsx.plot import fields
    return getattr(fields, name)


def __dir__() -> list[str]:
    return __all__
