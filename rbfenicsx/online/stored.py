"""The base of the immutable parts that a model is made of, and that its file holds."""

from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np


@dataclass(frozen=True, eq=False)
class Stored:
    """A dataclass of arrays, numbers, text, tuples and other such parts.

    Its `_tag` and the names of its fields are part of the model file's format.
    """

    _tag: ClassVar[str]

    def __post_init__(self) -> None:
        for field in fields(self):
            if isinstance(value := getattr(self, field.name), np.ndarray):
                value.flags.writeable = False
        self._check()

    def _check(self) -> None:
        """Raise ValueError unless the fields fit together."""

    def _expect(self, **shapes: tuple[int | None, ...]) -> None:
        """Check the shapes of array fields. None stands for any length."""
        for name, shape in shapes.items():
            value: Any = getattr(self, name)
            fits = isinstance(value, np.ndarray) and value.ndim == len(shape)
            if not fits or any(n not in (None, m) for n, m in zip(shape, value.shape, strict=True)):
                raise ValueError(f"{self._tag}.{name} should be an array of shape {shape}")
