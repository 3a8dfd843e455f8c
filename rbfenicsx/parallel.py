"""Groups of ranks, shared work, and errors raised on every rank.

MPI is touched only through the communicators handed in, so this works where there is none.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from rbfenicsx.errors import Error, InputError
from rbfenicsx.journal import Journal

Comm = Any
Item = TypeVar("Item")
Result = TypeVar("Result")


class Serial:
    """The communicator of a process that has no MPI."""

    rank = 0
    size = 1

    def allgather(self, value: Item) -> list[Item]:
        return [value]

    def allreduce(self, value: Item) -> Item:
        return value

    def bcast(self, value: Item, root: int = 0) -> Item:
        return value


_SERIAL: Comm = Serial()


@contextmanager
def collectively(comm: Comm) -> Iterator[None]:
    """Raise on every rank what the block raises on any. Collective.

    A rank that fails skips the rest of the block, so the block must make no collective call on
    `comm` after the first statement that can fail on only some ranks.
    """
    if comm.size == 1:
        yield
        return
    try:
        yield
    except Exception as error:
        # Only our own and the built-in classes are sure to be rebuilt from a message.
        portable = isinstance(error, Error) or type(error) in (ValueError, TypeError, OSError)
        text = str(error) if portable else f"{type(error).__name__}: {error}"
        comm.allgather((type(error) if portable else Error, text))
        raise
    for rank, failure in enumerate(comm.allgather(None)):
        if failure is not None:
            raise failure[0](f"{failure[1]} (raised on rank {rank})")


def share(count: int, part: int, parts: int) -> slice:
    """The contiguous share of `count` items that falls to one of several parts."""
    return slice(count * part // parts, count * (part + 1) // parts)


class Groups:
    """The ranks of `comm`, seen as groups that each hold one copy of a mesh. Collective.

    Attributes:
        comm: All ranks.
        mesh_comm: This rank's group.
        index: The number of this group.
        count: How many groups there are.
        members: For each group, its ranks in `comm`, in the order of their ranks in the group.
        journal: Where the groups note their progress.
        width: The points that a greedy step takes: `count`, unless a run resumes on other ranks.
    """

    def __init__(self, comm: Comm | None, mesh_comm: Comm | None = None) -> None:
        self.mesh_comm: Comm = _SERIAL if mesh_comm is None else mesh_comm
        self.comm: Comm = self.mesh_comm if comm is None else comm
        if not hasattr(self.comm, "allgather"):
            raise InputError(f"`comm` must be an mpi4py communicator or None, not {comm!r}.")
        if self.mesh_comm.size == 1:
            mine = [self.comm.rank]
        else:
            inner, outer = self.mesh_comm.Get_group(), self.comm.Get_group()
            mine = inner.Translate_ranks(list(range(self.mesh_comm.size)), outer)
            inner.Free()
            outer.Free()
        self.members: list[tuple[int, ...]] = sorted(set(self.comm.allgather(tuple(mine))))
        if sorted(rank for group in self.members for rank in group) != list(range(self.comm.size)):
            raise InputError(
                "`comm` must hold every rank of the mesh's communicator. Leave it out, or pass "
                "the communicator from which the mesh's was split."
            )
        self.index = self.members.index(tuple(mine))
        self.width = self.count = len(self.members)
        self.journal = Journal()

    def map(
        self, work: Callable[[Item], Result], items: Sequence[Item] | np.ndarray
    ) -> list[Result]:
        """Deal the items to the groups, and give every rank all results in order. Collective.

        `work` may be collective on the group. The result of a group's first rank counts.
        """
        with collectively(self.comm):
            mine = [work(item) for item in items[self.index :: self.count]]
        self.journal.flush()
        found = self.comm.allgather(mine if self.mesh_comm.rank == 0 else None)
        leaders = [found[group[0]] for group in self.members]
        return [leaders[i % self.count][i // self.count] for i in range(len(items))]


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_thread_a_rank(comm: Comm) -> Iterator[None]:
    """Keep BLAS threads from fighting the other ranks for their cores."""
    with _thread_pools().limit(limits=1 if comm.size > 1 else None):
        yield
