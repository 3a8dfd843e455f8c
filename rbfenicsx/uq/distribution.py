"""The distribution of the samples of one output, in bounded memory."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from rbfenicsx.parallel import Comm

RETAINED = 2**18

# Bins are even in asinh((value - centre) / scale): fine in the bulk, and wider in the tails.
_BINS_A_UNIT, _REACH = 4096, 16
_BINS = 2 * _REACH * _BINS_A_UNIT


class Distribution:
    """The values themselves, or, given a `frame` (centre, scale), their counts in fine bins."""

    def __init__(self, frame: tuple[float, float] | None = None) -> None:
        self._frame = frame
        self._kept: list[np.ndarray] = []
        self._counts = np.zeros(_BINS if frame else 0, dtype=np.int64)
        self.low, self.high, self.count = np.inf, -np.inf, 0

    @staticmethod
    def frame(values: np.ndarray) -> tuple[float, float]:
        """A centre and a scale for the bins, from a few values."""
        low, centre, high = np.quantile(values, [0.25, 0.5, 0.75])
        return centre, (high - low) / 2 or np.ptp(values) or abs(centre) * 1e-4 or 1.0

    def add(self, values: np.ndarray) -> None:
        self.low, self.high = min(self.low, values.min()), max(self.high, values.max())
        self.count += len(values)
        if self._frame is None:
            self._kept.append(values.copy())
        else:
            centre, scale = self._frame
            place = (np.arcsinh((values - centre) / scale) + _REACH) * _BINS_A_UNIT
            np.add.at(self._counts, place.clip(0, _BINS - 1).astype(np.intp), 1)

    def merge(self, comm: Comm, speaks: bool) -> None:
        """Take in the samples of every rank that `speaks` for its worker. Collective."""
        mine = (self.low, self.high, self.count, self._kept)
        lows, highs, counts, kept = zip(*filter(None, comm.allgather(speaks and mine)), strict=True)
        self.low, self.high, self.count = min(lows), max(highs), sum(counts)
        self._kept = [values for each in kept for values in each]
        self._counts = comm.allreduce(self._counts * speaks)

    @cached_property
    def _cells(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The ends of each occupied cell, in order, and the number of samples before each."""
        if self._frame is None:
            values = np.sort(np.concatenate(self._kept))
            self._kept = [values]
            return values, values, np.arange(len(values) + 1)
        centre, scale = self._frame
        edges = centre + scale * np.sinh(np.arange(_BINS + 1) / _BINS_A_UNIT - _REACH)
        edges[0], edges[-1] = -np.inf, np.inf
        edges, used = edges.clip(self.low, self.high), np.flatnonzero(self._counts)
        return edges[used], edges[used + 1], np.append(0, np.cumsum(self._counts[used]))

    def ranked(self, rank: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Bounds on the sample that has `rank` others before it."""
        left, right, before = self._cells
        cell = np.searchsorted(before, rank, side="right").clip(1, len(left)) - 1
        return left[cell], right[cell]

    def quantile(self, level: np.ndarray) -> np.ndarray:
        """As `numpy.quantile`, with the samples of a bin spread evenly over it."""
        left, right, before = self._cells
        if self._frame is None:
            return np.quantile(left, level)
        ranks = np.stack([before[:-1] + 0.25, before[1:] - 0.25], axis=1).ravel()
        return np.interp(level * self.count, ranks, np.stack([left, right], axis=1).ravel())

    def count_above(self, threshold: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Bounds on the number of samples that exceed the threshold."""
        left, right, before = self._cells
        least, most = (np.searchsorted(end, threshold, side="right") for end in (left, right))
        return self.count - before[least], self.count - before[most]

    def _masses(self) -> tuple[np.ndarray, np.ndarray]:
        left, right, before = self._cells
        return (left + right) / 2, np.diff(before) / self.count

    def histogram(self, bins: int | Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
        """The density in each bin, relative to all samples, and the bins' edges."""
        places, masses = self._masses()
        # Round-off in a constant output leaves no room for edges.
        pad = 0.0 if self.high - self.low > 1e-12 * abs(self.high) else abs(self.high) / 2 or 0.5
        mass, edges = np.histogram(places, bins, (self.low - pad, self.high + pad), weights=masses)
        if self._frame is not None and not pad:
            left, right, before = self._cells
            ends = np.stack([left, right], axis=1).ravel()
            mass = np.diff(np.interp(edges, ends, before.repeat(2)[1:-1])) / self.count
        return mass / np.diff(edges), edges

    def kernel_estimate(self, x: np.ndarray, bandwidth: float) -> np.ndarray:
        """The Gaussian kernel estimate, summed over the cells within eight bandwidths."""
        places, masses = self._masses()
        starts, stops = (np.searchsorted(places, x.ravel() + k * bandwidth) for k in (-8, 8))
        sums = [
            masses[i:j] @ np.exp(-0.5 * ((places[i:j] - at) / bandwidth) ** 2)
            for at, i, j in zip(x.ravel(), starts, stops, strict=True)
        ]
        return np.reshape(sums, x.shape) / (bandwidth * np.sqrt(2 * np.pi))
