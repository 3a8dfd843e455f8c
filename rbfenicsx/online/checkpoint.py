"""A journal in a file, which is whole at every moment."""

import os
import secrets
from pathlib import Path
from typing import Any

from rbfenicsx.errors import ModelFileError
from rbfenicsx.journal import Journal
from rbfenicsx.online.container import Format
from rbfenicsx.online.response import Response, behave_alike
from rbfenicsx.parallel import Comm, collectively

CHECKPOINT_FILE = Format("checkpoint", b"\x89RBFXC\r\n", 1)


class Checkpoint(Journal):
    """Opens the file if it exists, and starts it if not. Collective.

    Args:
        identity: Text for each thing that must be the same in a run that resumes.
        response: What tells the problem from others.
    """

    active = True

    def __init__(self, path: Any, comm: Comm, identity: dict[str, str], response: Response) -> None:
        self._comm, self._loops = comm, 0
        self._pending: dict[str, Any] = {}
        content = {
            "run": secrets.token_hex(8),
            "identity": identity,
            "response": response,
            "records": {},
        }
        with collectively(comm):
            self.path = CHECKPOINT_FILE.path(path)
            if comm.rank == 0 and os.path.lexists(self.path):
                content = self._read(self.path, identity, response)
            elif comm.rank == 0:
                CHECKPOINT_FILE.write(self.path, content)
        self._content: dict[str, Any] = comm.bcast(content)
        self.run = self._content["run"]

    @staticmethod
    def _read(path: Path, identity: dict[str, str], response: Response) -> dict[str, Any]:
        with CHECKPOINT_FILE.read(path) as content:
            changed = [
                name for name, text in identity.items() if content["identity"].get(name) != text
            ]
            if not changed and not behave_alike(content["response"], response):
                changed = ["problem"]
            if not (content["run"].isalnum() and isinstance(content["records"], dict)):
                raise ValueError("its records are malformed")
        if changed:
            raise ModelFileError(
                f"The checkpoint {path} belongs to a different problem or run; these differ: "
                f"{', '.join(changed)}. It is untouched. Choose another path, or delete it."
            )
        return content

    def next_loop(self) -> int:
        self._loops += 1
        return self._loops

    def get(self, key: str) -> Any:
        return self._pending.get(key, self._content["records"].get(key))

    def put(self, key: str, value: Any) -> None:
        self._pending[key] = value

    def flush(self) -> None:
        news = self._comm.allgather(self._pending)
        self._pending = {}
        for pending in reversed(news):
            self._content["records"].update(pending)
        with collectively(self._comm):
            if self._comm.rank == 0 and any(news):
                CHECKPOINT_FILE.write(self.path, self._content)
