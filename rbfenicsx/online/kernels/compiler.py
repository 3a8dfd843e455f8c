"""Compile the C kernels for this host, and keep the result in a cache.

A cached file is named after what it was built from and for, and after its own contents. So
different processors can share a folder, and a damaged file is never loaded. Nothing is locked:
ranks that start together each compile, and a file appears whole or not at all.
"""

import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
import uuid
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from rbfenicsx.errors import DependencyError

_SOURCES = Path(__file__).parent
_FLAGS = (
    "-O2",
    "-ffp-contract=fast",
    "-fno-math-errno",
    "-fno-strict-aliasing",
    "-fPIC",
    "-shared",
)
# Compilers for x86, and for ARM and POWER, spell "this processor" differently.
_TARGETS = (("-march=native",), ("-mcpu=native",), ())
_PROCESSOR_FIELDS = ("vendor_id", "model name", "flags", "Features", "CPU part", "cpu", "isa")
_TIMEOUT = 300


@cache
def ffi() -> Any:
    """Return the cffi declarations of the kernels."""
    import cffi

    declarations = cffi.FFI()
    declarations.cdef((_SOURCES / "interface.h").read_text(encoding="utf-8"))
    return declarations


def load(is_complex: bool, target: Sequence[str] | None = None) -> Any:
    """Open the kernels for one scalar type, from the cache or freshly compiled.

    Args:
        is_complex: Whether the matrices are complex.
        target: Compiler flags that replace those for this processor.

    Raises:
        DependencyError: There is no working C compiler, and nothing in the cache.
    """
    flags = [*_FLAGS, f"-DCOMPLEX={int(is_complex)}"]
    sources = [path.read_bytes() for path in sorted(_SOURCES.glob("*.[ch]"))]
    key = _digest(repr((sources, flags, target, os.environ.get("CC"), _host())).encode())
    folder = _cache_folder()
    with suppress(OSError):
        for path in folder.glob(f"kernels-{key}-*.so") if folder else ():
            with suppress(OSError):
                if path.name == _name(key, path.read_bytes()):
                    return ffi().dlopen(str(path))
    try:
        with tempfile.TemporaryDirectory(prefix="rbfenicsx-", ignore_cleanup_errors=True) as work:
            built = Path(work, "kernels.so")
            _compile(built, flags, _TARGETS if target is None else [target])
            if folder:
                # Try the cache first, since temporary folders often forbid running code.
                with suppress(OSError):
                    return ffi().dlopen(str(_store(built.read_bytes(), folder, key)))
            return ffi().dlopen(str(built))
    except (OSError, ValueError, subprocess.SubprocessError) as error:
        raise _unavailable(str(error)) from error


def _unavailable(cause: str) -> DependencyError:
    return DependencyError(
        f"The online kernels could not be compiled: {cause}. Install GCC or Clang, or name one "
        "in the environment variable CC."
    )


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:20]


def _name(key: str, contents: bytes) -> str:
    return f"kernels-{key}-{_digest(contents)}.so"


def _host() -> list[str]:
    """What tells apart two machines that could not run each other's code.

    The compiler is not asked, so that a node without one can use what its twin compiled.
    """
    lines = []
    with suppress(OSError), open("/proc/cpuinfo", encoding="utf-8", errors="replace") as info:
        for line in iter(info.readline, ""):
            if line.isspace():
                break
            if line.partition(":")[0].strip() in _PROCESSOR_FIELDS:
                lines.append(line)
    return [
        platform.system(),
        platform.machine(),
        *platform.libc_ver(),
        *(lines or [platform.node()]),
    ]


def _cache_folder() -> Path | None:
    if chosen := os.environ.get("RBFENICSX_CACHE"):
        return Path(os.path.expanduser(chosen)).absolute()
    base = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    return base / "rbfenicsx" if base.is_absolute() else None


def _compile(output: Path, flags: Sequence[str], targets: Sequence[Sequence[str]]) -> None:
    commands = [shlex.split(os.environ.get("CC", "")), ["cc"], ["gcc"], ["clang"]]
    cause = ""
    for command in commands:
        if not command or not shutil.which(command[0]):
            continue
        for target in targets:
            result = subprocess.run(
                [*command, *flags, *target, str(_SOURCES / "kernels.c"), "-o", str(output), "-lm"],
                stdin=subprocess.DEVNULL,
                capture_output=True,
                text=True,
                errors="replace",
                timeout=_TIMEOUT,
            )
            if result.returncode == 0:
                return
        cause = cause or f"{command[0]} failed with {result.stderr.strip()[-400:]!r}"
    raise _unavailable(cause or "no C compiler was found")


def _store(contents: bytes, folder: Path, key: str) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / _name(key, contents)
    draft = folder / f"{uuid.uuid4().hex}.part"
    try:
        draft.write_bytes(contents)
        try:
            # A sound file is never replaced: on NFS that would crash whoever is running it.
            os.link(draft, path)
        except OSError:
            if not path.exists() or path.read_bytes() != contents:
                draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    return path
