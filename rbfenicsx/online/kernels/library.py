"""The choice between the compiled kernels and NumPy, and the calls into C."""

import os
import threading
import warnings
from functools import cached_property
from typing import Any

import numpy as np

from rbfenicsx.errors import DependencyError, InputError
from rbfenicsx.online.kernels import compiler

_FEW = 16  # up to this many rows are copied sooner than their address is found
_lock = threading.RLock()
_libraries: dict[bool, Any] = {}  # by whether they are complex; None after a failure


def backend() -> str:
    """Say which kernels are in use: "numpy", or for instance "compiled (4 lanes)".

    The first call may compile them, which takes a few seconds.
    """
    library = find_library(False, None)
    return "numpy" if library is None else f"compiled ({library.vector_lanes()} lanes)"


def find_library(is_complex: bool, compiled: bool | None) -> Any:
    """Return the C library for a scalar type, or None if NumPy is to be used."""
    if compiled is False or (compiled is None and _numpy_requested()):
        return None
    with _lock:
        if compiled and _libraries.get(is_complex) is None:
            _libraries[is_complex] = compiler.load(is_complex)
        if is_complex not in _libraries:
            try:
                _libraries[is_complex] = compiler.load(is_complex)
            except DependencyError as error:
                warned = None in _libraries.values()
                _libraries[is_complex] = None
                if not warned:
                    warnings.warn(
                        f"{error} Until then NumPy is used, which is several times slower; set "
                        "RBFENICSX_KERNEL=numpy to choose it without this warning.",
                        RuntimeWarning,
                        stacklevel=2,
                    )
        return _libraries[is_complex]


def _numpy_requested() -> bool:
    choice = os.environ.get("RBFENICSX_KERNEL", "")
    if choice.lower() not in ("", "numpy"):
        raise InputError(f'RBFENICSX_KERNEL is "{choice}". Set it to "numpy", or leave it unset.')
    return bool(choice)


class Plan:
    """A kernel's fixed arrays, packed in C memory. Threads may share it; calls release the GIL.

    Args:
        library: From `find_library`.
        name: The C functions are `name_plan` and `name_run`.
        *arguments: Those of `name_plan`. Arrays are C-contiguous, and are copied.
    """

    def __init__(self, library: Any, name: str, *arguments: Any) -> None:
        self._ffi = compiler.ffi()
        self._pointer = self._ffi.from_buffer
        self._library = library  # keeps the code loaded
        self._run = getattr(library, f"{name}_run")
        packed = getattr(library, f"{name}_plan")(
            *(self._pointer(a) if isinstance(a, np.ndarray) else a for a in arguments)
        )
        if packed == self._ffi.NULL:
            raise MemoryError(f"There is no memory for the arrays of the {name} kernel.")
        self._packed = self._ffi.gc(packed, lambda plan: library.release_plan(plan))

    def run(self, inputs: tuple[np.ndarray, ...], outputs: tuple[np.ndarray, ...]) -> int:
        """Fill contiguous outputs from checked batches, whose rows may lie any distance apart."""
        samples = len(outputs[0])
        arguments: list[Any] = [self._packed, samples]
        for batch in inputs:
            if samples > _FEW and batch.flags.aligned and batch.strides[1] == batch.itemsize:
                arguments += self._ffi.cast("void *", batch.ctypes.data), batch.strides[0] // 8
            else:
                packed = batch.tobytes()
                arguments += packed, len(packed) // (8 * samples)
        for output in outputs:
            arguments.append(self._pointer(output))
        status: int = self._run(*arguments)
        if status < 0:
            raise MemoryError("There is no memory for the workspace of an online kernel.")
        return status

    def run_one(self, inputs: tuple[np.ndarray, ...], outputs: tuple[np.ndarray, ...]) -> None:
        """The same for one sample, whose vectors have the right lengths and types."""
        arguments: list[Any] = [self._packed, 1]
        for vector in inputs:
            arguments += vector.tobytes(), 0
        if self._run(*arguments, *map(self._pointer, outputs)) < 0:
            raise MemoryError("There is no memory for the workspace of an online kernel.")


class Kernel:
    """A computation with a NumPy path, and a compiled one that is prepared on first use."""

    def __init__(self, is_complex: bool, compiled: bool | None) -> None:
        self._is_complex = is_complex
        self._compiled = compiled

    def _pack(self, library: Any) -> Plan:
        raise NotImplementedError

    @cached_property
    def _plan(self) -> Plan | None:
        library = find_library(self._is_complex, self._compiled)
        return None if library is None else self._pack(library)

    def __getstate__(self) -> dict[str, Any]:
        # A copy, which may go to another process, packs its own plan.
        return {name: value for name, value in vars(self).items() if name != "_plan"}
