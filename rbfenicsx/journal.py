"""What a long computation tells a checkpoint. This base keeps nothing."""

import hashlib
from collections.abc import Callable
from typing import Any

import numpy as np


def key_of(*parts: Any) -> str:
    """A short name for text, numbers and arrays."""
    digest = hashlib.blake2b(digest_size=12)
    for part in parts:
        digest.update(part.tobytes() if isinstance(part, np.ndarray) else str(part).encode())
        digest.update(b"\0")
    return digest.hexdigest()


class Journal:
    """Values are numbers, text, None, arrays, and lists of them."""

    active = False

    def next_loop(self) -> int:
        """Numbers the loops of a computation, in the order in which they start."""
        return 0

    def get(self, key: str) -> Any:
        """What was put under the key, in this run or an earlier one, or None."""
        return None

    def put(self, key: str, value: Any) -> None:
        """Note a value, which the next `flush` makes last. The ranks of a group must agree."""

    def flush(self) -> None:
        """Collective on all ranks."""

    def remember(self, key: str, compute: Callable[[], Any]) -> Any:
        if (value := self.get(key)) is None:
            self.put(key, value := compute())
        return value

    def vectors(self, key: str, compute: Callable[[], np.ndarray]) -> np.ndarray:
        """The same for a block of truth vectors. Collective on the mesh."""
        return compute()
