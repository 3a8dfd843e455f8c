"""The parts of a model as JSON values, and back."""

from dataclasses import fields
from typing import Any

import numpy as np

from rbfenicsx.online import stability
from rbfenicsx.online.container import Format
from rbfenicsx.online.core import Steady
from rbfenicsx.online.history import History
from rbfenicsx.online.output import Correction, Output
from rbfenicsx.online.stored import Stored
from rbfenicsx.online.system import ReducedSystem

MODEL_FILE = Format("model file", b"\x89RBFXM\r\n", 1)

# A file can name these classes and no others.
_PARTS: dict[str, type[Stored]] = {
    part._tag: part
    for part in (
        Steady,
        ReducedSystem,
        Output,
        Correction,
        History,
        stability.Indicator,
        stability.Given,
        stability.MinTheta,
        stability.Constraints,
        stability.SuccessiveConstraints,
        stability.NaturalNorm,
    )
}


def encode(value: Any) -> Any:
    if isinstance(value, Stored):
        parts = {field.name: encode(getattr(value, field.name)) for field in fields(value)}
        return {"$part": value._tag, **parts}
    return [encode(item) for item in value] if isinstance(value, tuple) else value


def decode(value: Any) -> Any:
    if isinstance(value, dict):
        if value.get("$part") not in _PARTS:
            raise ValueError(f"it holds an unknown part {value.get('$part')!r}")
        parts = {name: decode(item) for name, item in value.items() if name != "$part"}
        return _PARTS[value["$part"]](**parts)
    if isinstance(value, np.ndarray) and np.isnan(value).any():
        raise ValueError("an array holds NaN")
    return tuple(map(decode, value)) if isinstance(value, list) else value
