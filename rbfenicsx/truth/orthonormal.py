"""Growing orthonormal bases, shared among the ranks of all groups."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from rbfenicsx.errors import InputError
from rbfenicsx.parallel import Comm, Groups, collectively, share
from rbfenicsx.truth.matrices import SCALAR, total
from rbfenicsx.truth.product import InnerProduct

_RUN = 1024


class Shares:
    """Splits each rank's entries further among the groups. Its methods are collective.

    Dense work and its memory are then divided, and every number comes from one reduction over all
    ranks, so the groups cannot drift apart.
    """

    def __init__(self, comm: Comm, rows: int, across: Comm | None = None) -> None:
        self.comm, self._across = comm, across
        self.index: int = 0 if across is None else across.rank
        self.count: int = 1 if across is None else across.size
        self._slices = [share(rows, part, self.count) for part in range(self.count)]
        self.mine = self._slices[self.index]
        self.rows = rows

    def inner(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The matrix of products leftᴴ right of two shared blocks."""
        # Conjugating copies, so do it to the smaller block.
        if len(left) <= len(right):
            return total(self.comm, left.conj() @ right.T)
        return total(self.comm, (right.conj() @ left.T).conj().T)

    def careful_inner(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The same, in runs: on a uniform mesh one long sum rounds the same way each time."""
        if left.shape[1] <= _RUN or not left.size or not right.size:
            return self.inner(left, right)
        starts, small = range(0, left.shape[1], _RUN), right.conj()
        runs = np.stack([left[:, i : i + _RUN] @ small[:, i : i + _RUN].T for i in starts], axis=-1)
        return total(self.comm, runs.sum(axis=-1).conj())

    def whole(self, shared: np.ndarray) -> np.ndarray:
        """Put a shared block together again."""
        if self._across is None:
            return shared
        counts = [part.stop - part.start for part in self._slices]
        joined = np.empty((len(shared), self.rows), shared.dtype)
        for source, target in zip(shared, joined, strict=True):
            self._across.Allgatherv(np.ascontiguousarray(source), (target, counts))
        return joined

    def collect(self, mine: np.ndarray) -> np.ndarray:
        """Stack the blocks that the groups hold, in the groups' order."""
        if self._across is None:
            return mine
        lengths = self._across.allgather(len(mine))
        joined = np.empty((sum(lengths), self.rows), SCALAR)
        counts = [length * self.rows for length in lengths]
        self._across.Allgatherv(np.ascontiguousarray(mine, SCALAR), (joined, counts))
        return joined

    def divide(self, work: Callable[[np.ndarray], np.ndarray], block: np.ndarray) -> np.ndarray:
        """Let each group transform some of the vectors, and give all groups the result."""
        if self._across is None:
            return work(block)
        with collectively(self.comm):
            mine = work(block[share(len(block), self.index, self.count)])
        return self.collect(mine)


@contextmanager
def shares_of(groups: Groups, rows: int, fingerprint: bytes) -> Iterator[Shares]:
    """The shares of groups whose ranks hold the same unknowns in the same order. Collective."""
    if groups.count == 1:
        yield Shares(groups.comm, rows)
        return
    prints = groups.comm.allgather(fingerprint)
    if len({tuple(prints[rank] for rank in group) for group in groups.members}) > 1:
        raise InputError(
            "The groups of `comm` do not hold the same problem. Each needs the same number of "
            "ranks, the same mesh with the same partition, and the same forms."
        )
    across = groups.comm.Split(groups.mesh_comm.rank, groups.index)
    try:
        yield Shares(groups.comm, rows, across)
    finally:
        across.Free()


class Orthonormal:
    """An X-orthonormal basis that reports, rather than hides, dependent vectors.

    Args:
        product: The inner product X.
        shares: How the entries are divided. By default each group holds its own basis.
        avoid: Orthonormal vectors to which the basis is to stay orthogonal.
    """

    def __init__(
        self, product: InnerProduct, shares: Shares | None = None, avoid: np.ndarray | None = None
    ) -> None:
        self.product = product
        self.shares = shares or Shares(product.comm, product.matrix.rows)
        avoid = np.empty((0, self.shares.rows), SCALAR) if avoid is None else avoid
        self._store = avoid[:, self.shares.mine].astype(SCALAR, order="C")
        self._first = len(avoid)

    def __len__(self) -> int:
        return len(self._store) - self._first

    @property
    def vectors(self) -> np.ndarray:
        """This rank's share of the basis."""
        return self._store[self._first :]

    def combine(self, coordinates: np.ndarray) -> np.ndarray:
        """The whole vectors with these rows as coordinates. Collective."""
        return self.shares.whole(coordinates @ self.vectors[: coordinates.shape[1]])

    def _image(self, block: np.ndarray) -> np.ndarray:
        return self.product.matrix.apply_rows(self.shares.mine, block)

    def remainder(self, block: np.ndarray) -> np.ndarray:
        """The part of each whole vector that is orthogonal to the basis. Collective."""
        for _ in range(2):
            overlap = self.shares.inner(self._store, self._image(block))
            block = block - self.shares.whole(overlap.T @ self._store)
        return block

    def extend(self, block: np.ndarray, drop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Add what is new in each vector, by block Gram-Schmidt done twice. Collective.

        Args:
            block: Whole vectors, the same in every group.
            drop: For each, the norm up to which its new part is left out.

        Returns:
            The coordinates of the vectors in the enlarged basis, as the columns of an upper
            staircase, and a bound on the norm of what was left out of each.
        """
        old, rough, first, lost = self._sweep(block, drop)
        # A direction that the second sweep all but removes was round-off.
        again, new, second, lost_again = self._sweep(self.shares.whole(rough), [1e-3] * len(rough))
        self._append(new)
        coordinates = np.vstack([(old + again @ first)[self._first :], second @ first])
        return coordinates, lost + lost_again @ abs(first)

    def _append(self, new: np.ndarray) -> None:
        try:
            # In place: a copy would double the largest array of the offline stage.
            self._store.resize((len(self._store) + len(new), new.shape[1]))
        except ValueError:  # NumPy refuses while a view is alive.
            self._store = np.ascontiguousarray(np.concatenate([self._store, new]))
        else:
            self._store[len(self._store) - len(new) :] = new

    def _sweep(
        self, block: np.ndarray, drop: np.ndarray | list[float]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Write the block as (old coordinates)(basis) + (triangle)(new vectors) + lost."""
        shares, basis = self.shares, self._store
        old = shares.inner(basis, self._image(block))
        rest = block[:, shares.mine] - old.T @ basis
        images = np.empty_like(rest)
        triangle, lost = np.zeros((len(block),) * 2, SCALAR), np.zeros(len(block))
        kept = 0
        for j in range(len(block)):
            vector = rest[j : j + 1]
            for _ in range(2 if kept else 0):
                overlap = shares.inner(images[:kept], vector)
                vector -= overlap.T @ rest[:kept]
                triangle[:kept, j] += overlap[:, 0]
            image = self._image(shares.whole(vector))
            norm = np.sqrt(abs(shares.inner(vector, image)[0, 0]))
            if norm > drop[j]:
                rest[kept], images[kept], triangle[kept, j] = vector / norm, image / norm, norm
                kept += 1
            else:
                lost[j] = norm
        return old, rest[:kept], triangle[:kept], lost
