"""A versioned, checksummed file of JSON and arrays, replaced atomically.

Layout: 8 bytes of magic, the version and the length of the JSON text as little-endian 64-bit
integers, that text, the arrays one after another, and the SHA-256 of all that came before.
"""

import errno
import hashlib
import json
import math
import os
import secrets
import stat
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from rbfenicsx.errors import Error, ModelFileError

MAX_FILE_BYTES = 2**34
MAX_TEXT_BYTES = 2**26
MAX_AXES = 6
MAX_AXIS_LENGTH = 2**28

_PREFIX = struct.Struct("<8sQQ")
_DIGEST_BYTES = 32
_DTYPES = {"f": "<f8", "c": "<c16", "i": "<i8"}
_MALFORMED = (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError)


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once the block has written all of it."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise OSError(errno.EINVAL, "it is not a regular file")
    # A name of its own lets every rank save to the same path at once.
    scratch = target.parent / f".rbfenicsx-{secrets.token_hex(8)}.tmp"
    try:
        with open(scratch, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(scratch, target)
    finally:
        with suppress(OSError):
            scratch.unlink()


@dataclass(frozen=True)
class Format:
    """One kind of file: what messages call it, its magic bytes and its newest version."""

    name: str
    magic: bytes
    version: int

    def write(self, path: str | os.PathLike[str], content: Any) -> None:
        """Write JSON values that may hold arrays. A failure leaves any earlier file as it was."""
        arrays: list[np.ndarray] = []

        def refer(value: Any) -> Any:
            if isinstance(value, np.generic):
                return value.item()
            arrays.append(np.asarray(value, _DTYPES[value.dtype.kind], order="C"))
            return {"$array": arrays[-1].dtype.str, "shape": value.shape}

        text = json.dumps(content, default=refer, allow_nan=False).encode()
        pieces = [_PREFIX.pack(self.magic, self.version, len(text)), text]
        pieces += [array.reshape(-1).view(np.uint8).data for array in arrays]  # type: ignore[misc]
        if len(text) > MAX_TEXT_BYTES or sum(map(len, pieces)) + _DIGEST_BYTES > MAX_FILE_BYTES:
            raise ModelFileError(
                f"The {self.name} would be too large to open. Use a smaller basis."
            )
        try:
            with replacing(self.path(path)) as file:
                digest = hashlib.sha256()
                for piece in pieces:
                    digest.update(piece)
                    file.write(piece)
                file.write(digest.digest())
        except OSError as error:
            raise ModelFileError(
                f"Cannot write the {self.name} {path}: {error.strerror}. Any earlier file is "
                "untouched. Check that the folder exists, is writable and has room."
            ) from error

    @contextmanager
    def read(self, path: str | os.PathLike[str]) -> Iterator[Any]:
        """Give the content. Whatever the block finds wrong with it becomes a ModelFileError."""
        data = self._checked_bytes(self.path(path))
        position = _PREFIX.size + _PREFIX.unpack_from(data)[2]

        def resolve(value: dict[str, Any]) -> Any:
            nonlocal position
            if "$array" not in value:
                return value
            dtype, shape = value["$array"], value["shape"]
            fits = all(type(n) is int and 0 <= n <= MAX_AXIS_LENGTH for n in shape)
            if dtype not in _DTYPES.values() or len(shape) > MAX_AXES or not fits:
                raise ValueError(f"an array of type {dtype} and shape {shape} is past the limits")
            array = np.frombuffer(data, dtype, math.prod(shape), position).reshape(shape).copy()
            position += array.nbytes
            return array

        try:
            if position > MAX_TEXT_BYTES + _PREFIX.size:
                raise ValueError(f"its text is longer than {MAX_TEXT_BYTES} bytes")
            content = json.loads(bytes(data[_PREFIX.size : position]), object_hook=resolve)
            if position != len(data):
                raise ValueError("its arrays do not fill it")
            yield content
        except (*_MALFORMED, Error) as error:
            raise ModelFileError(
                f"{path} is not a valid {self.name}: {error!s:.300}. Write it again."
            ) from error

    def path(self, path: Any) -> Path:
        if not isinstance(path, str | os.PathLike) or "\0" in str(path):
            raise ModelFileError(f"The path of a {self.name} must be text or a Path, not {path!r}.")
        return Path(path)

    def _checked_bytes(self, path: Path) -> memoryview:
        """All but the checksum, once that and the version are found good."""
        try:
            status = path.stat()
            if not stat.S_ISREG(status.st_mode) or status.st_size > MAX_FILE_BYTES:
                raise ModelFileError(
                    f"{path} is not a {self.name}: it must be a file of at most "
                    f"{MAX_FILE_BYTES >> 30} GiB."
                )
            with open(path, "rb") as file:
                if file.read(len(self.magic)) != self.magic:
                    raise ModelFileError(f"{path} is not an rbfenicsx {self.name}. Check the path.")
                file.seek(0)
                data = memoryview(file.read())
        except OSError as error:
            raise ModelFileError(
                f"Cannot read the {self.name} {path}: {error.strerror}."
            ) from error
        body, digest = data[:-_DIGEST_BYTES], data[-_DIGEST_BYTES:]
        if len(body) < _PREFIX.size or hashlib.sha256(body).digest() != digest:
            raise ModelFileError(
                f"The {self.name} {path} is damaged or cut short: its checksum does not match. "
                "Copy it again, or write it anew."
            )
        version = _PREFIX.unpack_from(body)[1]
        if not 1 <= version <= self.version:
            raise ModelFileError(
                f"The {self.name} {path} has format version {version}, and this rbfenicsx reads up "
                f"to {self.version}. Upgrade rbfenicsx to open a newer file."
            )
        return body
