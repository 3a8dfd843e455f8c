"""Certified reduced basis models and statistics for FEniCSx.

The names in `__all__` are the public interface; every other module is private. Names load on first
use, so that a saved model runs where FEniCSx is not installed.
"""

from importlib import import_module as _import_module
from typing import Any as _Any

from rbfenicsx._version import __version__
from rbfenicsx.errors import (
    AccuracyWarning,
    DependencyError,
    Error,
    InputError,
    ModelFileError,
    NotAffineError,
    ParameterError,
    SolveError,
    StabilityError,
)

_HOMES = {
    "Parameter": "forms.parameter",
    "split": "forms.split",
    "Problem": "truth.problem",
    "TimeProblem": "truth.transient",
    "Time": "forms.time",
    "NonlinearProblem": "truth.nonlinear",
    "hdg": "truth.hdg",
    "triangulation_map": "forms.geometry",
    "geim": "offline.geim",
    "spectral": "spectral",
    "reduce": "offline.reduce",
    "error_analysis": "offline.analysis",
    "Model": "online.model",
    "Evaluation": "online.evaluation",
    "load": "online.model",
    "uq": "uq",
    "plot": "plot",
}

__all__ = [
    "AccuracyWarning",
    "DependencyError",
    "Error",
    "InputError",
    "ModelFileError",
    "NotAffineError",
    "ParameterError",
    "SolveError",
    "StabilityError",
    "__version__",
]
__all__ += _HOMES


def __getattr__(name: str) -> _Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from rbfenicsx.errors import needs_fenicsx

    with needs_fenicsx(f"rbfenicsx.{name}"):
        module = _import_module(f"{__name__}.{_HOMES[name]}")
    globals()[name] = module if _HOMES[name] == name else getattr(module, name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted(__all__)
