"""The parts of a model as JSON values, and back."""

from dataclasses import fields
from typing import Any

import numpy as np

# A part can be loaded once its module is imported.
from rbfenicsx.online import core, history, interpolated, nonlinear, stability, transient  # noqa: F401
from rbfenicsx.online.container import Format
from rbfenicsx.online.stored import Stored

MODEL_FILE = Format("model file", b"\x89RBFXM\r\n", 1)


def _parts(base: type[Stored] = Stored) -> dict[str, type[Stored]]:
    """The classes that a file can name."""
    found = {base._tag: base} if "_tag" in vars(base) else {}
    for subclass in base.__subclasses__():
        found |= _parts(subclass)
    return found


def encode(value: Any) -> Any:
    if isinstance(value, Stored):
        parts = {field.name: encode(getattr(value, field.name)) for field in fields(value)}
        return {"$part": value._tag, **parts}
    return [encode(item) for item in value] if isinstance(value, tuple) else value


def decode(value: Any) -> Any:
    if isinstance(value, dict):
        if value.get("$part") not in _parts():
            raise ValueError(f"it holds an unknown part {value.get('$part')!r}")
        parts = {name: decode(item) for name, item in value.items() if name != "$part"}
        return _parts()[value["$part"]](**parts)
    if isinstance(value, np.ndarray) and np.isnan(value).any():
        raise ValueError("an array holds NaN")
    return tuple(map(decode, value)) if isinstance(value, list) else value
