"""Endless sequences of sample points, any stretch of which can be made without the rest."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy.stats import qmc

from rbfenicsx.errors import InputError
from rbfenicsx.parallel import share
from rbfenicsx.parameters.space import STATISTICS_STREAM, ParameterSpace, stream

# The second key of each stream.
PLAIN, LEVEL, PILOT = range(3)

BATCH = 8192
_SOBOL_BITS = 30
_HYPERCUBE = 2**16


@dataclass(frozen=True)
class Design:
    """Sample number i is point i // replicates of the independent replicate i % replicates.

    A sample depends on the seed, the key and its number, never on who makes it. A Latin hypercube
    also depends on where the design ends, so it cannot be extended.
    """

    space: ParameterSpace
    seed: int
    key: tuple[int, ...]
    method: str = "random"
    replicates: int = 1
    # Scrambling is slow, so a sequence that is extended goes on with the same engine.
    _engines: dict[int, qmc.Sobol] = field(default_factory=dict)

    def batches(
        self, start: int, stop: int, part: int = 0, parts: int = 1
    ) -> Iterator[tuple[int, np.ndarray]]:
        """One part's share of the samples from `start` to `stop`, as (replicate, points)."""
        mine, passed = share(stop - start, part, parts), 0
        draw = getattr(self, f"_{self.method if self.space.size else 'random'}")
        for replicate in range(self.replicates):
            first, end = (-((replicate - i) // self.replicates) for i in (start, stop))
            low = first + max(mine.start - passed, 0)
            high = min(first + mine.stop - passed, end)
            passed += end - first
            if low < high:
                for unit in draw(replicate, low, high, end):
                    yield replicate, self.space._from_unit(unit)

    def first(self, count: int) -> np.ndarray:
        """The first samples, as one array."""
        return np.concatenate([points for _, points in self.batches(0, count)])

    def _stream(self, *key: int) -> np.random.Generator:
        return stream(self.seed, STATISTICS_STREAM, *self.key, *key)

    def _random(self, replicate: int, low: int, high: int, end: int) -> Iterator[np.ndarray]:
        rng = self._stream(replicate)
        # Each number takes one step of the generator, which can jump.
        rng.bit_generator.advance(low * self.space.size)  # type: ignore[attr-defined]
        for at in range(low, high, BATCH):
            yield rng.random((min(BATCH, high - at), self.space.size))

    def _sobol(self, replicate: int, low: int, high: int, end: int) -> Iterator[np.ndarray]:
        if end > 2**_SOBOL_BITS or self.space.size > qmc.Sobol.MAXDIM:
            raise InputError(
                f"Sobol points allow {self.replicates * 2**_SOBOL_BITS:,} samples and "
                f'{qmc.Sobol.MAXDIM:,} parameters at most. Use method="random".'
            )
        engine = self._engines.get(replicate)
        if engine is None or engine.num_generated > low:
            engine = qmc.Sobol(self.space.size, bits=_SOBOL_BITS, rng=self._stream(replicate))
            self._engines[replicate] = engine
        if low > engine.num_generated:
            engine.fast_forward(low - engine.num_generated)
        for at in range(low, high, BATCH):
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "The balance properties")
                unit = engine.random(min(BATCH, high - at))
            # The points lie on a grid that starts at zero; its midpoints have no bias.
            yield unit + 2.0 ** -(_SOBOL_BITS + 1)

    def _lhs(self, replicate: int, low: int, high: int, end: int) -> Iterator[np.ndarray]:
        # A long replicate is a chain of independent hypercubes, to bound the memory.
        for base in range(low - low % _HYPERCUBE, high, _HYPERCUBE):
            engine = qmc.LatinHypercube(
                self.space.size, rng=self._stream(replicate, base // _HYPERCUBE)
            )
            unit = engine.random(min(_HYPERCUBE, end - base))[max(low - base, 0) : high - base]
            for at in range(0, len(unit), BATCH):
                yield unit[at : at + BATCH]
