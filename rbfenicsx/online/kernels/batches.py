"""The arrays that the kernels take: one sample a row."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from rbfenicsx.errors import InputError

REAL = np.dtype(np.float64)
COMPLEX = np.dtype(np.complex128)
_CHUNK_BYTES = 1 << 22


def scalar_type(*arrays: ArrayLike) -> np.dtype:
    """Return complex128 if any of the arrays is complex, and float64 otherwise."""
    return COMPLEX if any(np.iscomplexobj(array) for array in arrays) else REAL


def as_batch(
    values: ArrayLike, name: str, columns: int, samples: int | None = None, dtype: np.dtype = REAL
) -> np.ndarray:
    """Check the shape and type of a batch, on which the C code relies blindly."""
    array = np.asarray(values)
    shape = array.shape
    if len(shape) != 2 or shape[1] != columns or (samples is not None and shape[0] != samples):
        rows = "samples" if samples is None else samples
        raise InputError(f"{name} must have shape ({rows}, {columns}), not {shape}.")
    if array.dtype is dtype:
        return array
    if not np.can_cast(array.dtype, dtype, "same_kind"):
        raise InputError(f"{name} must hold {dtype} numbers, not {array.dtype}.")
    return array.astype(dtype, copy=False)


def chunks(samples: int, bytes_each: int) -> Iterator[slice]:
    """Cut a batch so that the temporary arrays of one piece stay small."""
    step = max(16, _CHUNK_BYTES // max(1, bytes_each))
    return (slice(start, start + step) for start in range(0, samples, step))
