"""What every estimator shares: its checked options, its outputs and its division of labour."""

from collections.abc import Callable, Iterator, Sequence
from numbers import Real
from typing import Any, TypeVar

import numpy as np

from rbfenicsx import checks
from rbfenicsx.errors import InputError, SolveError
from rbfenicsx.journal import key_of
from rbfenicsx.online.checkpoint import Checkpoint
from rbfenicsx.online.model import Model
from rbfenicsx.online.response import response_of
from rbfenicsx.parallel import Comm, Groups, collectively, one_thread_a_rank
from rbfenicsx.uq.designs import Design

Result = TypeVar("Result")

_PARTS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "real": np.real,
    "imag": np.imag,
    "abs": np.abs,
}

# Workers meet after this many samples each, only to learn whether one has failed. Waiting for the
# slowest costs about 1 / sqrt(stretch) of the time when the samples differ in cost.
_TRUTH_STRETCH, _MODEL_STRETCH = 2**12, 2**21


def is_model(source: Any) -> bool:
    return isinstance(source, Model)


def check_source(name: str, source: Any, kind: str) -> None:
    """Refuse what is not of this kind: "problem", "model" or "problem or a model"."""
    if not hasattr(source, "_sample") or ("model" if is_model(source) else "problem") not in kind:
        raise InputError(
            f"`{name}` must be a {kind}, not {type(source).__name__}. A problem comes from "
            "rbfenicsx.Problem, and a model from rbfenicsx.reduce or rbfenicsx.load."
        )


def check_size(source: Any, size: Any) -> int | None:
    """The basis size to use, which is None for a problem."""
    if is_model(source):
        return source.size if size is None else checks.whole_number("size", size, 0, source.size)
    if size is not None:
        raise InputError("`size` is the basis size of a model. Leave it out for a problem.")
    return None


class Study:
    """The outputs asked of a source, and the ranks that sample them. Collective.

    Attributes:
        comm: All ranks. Each is one worker for a model.
        groups: The workers for the source: copies of the mesh, or single ranks for a model.
    """

    def __init__(
        self,
        source: Any,
        output: Any,
        seed: Any,
        comm: Comm | None,
        confidence: Any,
        part: Any,
        step: Any,
    ) -> None:
        self.space = source.parameters
        self.groups = Groups(comm, None if is_model(source) else source._comm)
        self.comm = self.groups.comm
        with collectively(self.comm):
            self._several = isinstance(output, list | tuple)
            asked = output if self._several else [output]
            known = source.output_names
            self.names = tuple(dict.fromkeys(checks.one_of("output", n, known) for n in asked))
            if not self.names:
                raise InputError(f"`output` is empty. Name one or more of {list(known)}.")
            self.seed = checks.whole_number("seed", seed)
            self.part = checks.one_of("part", part, tuple(_PARTS))
            if not isinstance(confidence, Real) or not 0 < float(confidence) < 1:
                raise InputError(
                    f"`confidence` must lie between 0 and 1, such as 0.95, not {confidence!r}."
                )
            self.confidence = float(confidence)
            times = source._core.result_shape if is_model(source) else source._result_shape
            if step is not None and not times:
                raise InputError("`step` picks a time of a TimeProblem. Leave it out here.")
            self.step = (
                -1 if step is None else checks.whole_number("step", step, -times[0], times[0] - 1)
            )

    def agree(self, **options: Any) -> None:
        """Refuse options that differ among the ranks, which would then wait for ever."""
        options |= {"output": self.names, "seed": self.seed, "part": self.part, "step": self.step}
        everyone = self.comm.allgather(options | {"confidence": self.confidence})
        for name, value in everyone[0].items():
            if any(other[name] != value for other in everyone):
                raise InputError(
                    f"`{name}` differs among the ranks. Pass the same value on each: the ranks "
                    "divide the samples among themselves."
                )

    def open_checkpoint(self, path: Any, problem: Any, model: Any, arguments: tuple) -> None:
        """Keep a journal in this file, unless it is that of another run. Collective."""

        def respond(point: np.ndarray) -> np.ndarray:
            return np.vstack([self.values(source, point[None]) for source in (problem, model)])

        with collectively(self.comm):
            response = response_of(problem._table, respond)
        identity = {
            "problem": key_of(self.space._rows()),
            "model": key_of(model.size, model.history.points),
            "arguments": key_of(
                arguments, self.names, self.seed, self.part, self.step, self.confidence
            ),
        }
        self.groups.journal = Checkpoint(path, self.comm, identity, response)

    def design(self, *key: int, method: str = "random", replicates: int = 1) -> Design:
        return Design(self.space, self.seed, key, method, 1 if method == "random" else replicates)

    def values(self, source: Any, points: np.ndarray, size: int | None = None) -> np.ndarray:
        """The outputs at the points, one column each. Collective on the mesh for a problem."""
        return self._real(self._at_step(source._sample(points, self.names, size)), points)

    def bounded_values(
        self, model: Any, points: np.ndarray, size: int | None
    ) -> tuple[np.ndarray, np.ndarray, bool]:
        """A model's outputs, their bounds, and whether all of those are certified.

        A bound on a complex error also bounds the error of each part.
        """
        found = model.evaluate(points, size=size)
        values = np.stack([found.outputs[name] for name in self.names], axis=1)
        bounds = np.stack([found.output_bounds[name] for name in self.names], axis=1)
        values, bounds = self._at_step(values), self._at_step(bounds)
        certified = self._at_step(found.certified[:, None])[:, 0]
        if not certified.all():
            # Only `_sample` tells a point that is ill posed from one that lacks a bound.
            model._sample(points[~certified], self.names, size)
        return self._real(values, points), np.fmin(bounds, np.inf), bool(certified.all())

    def _at_step(self, values: np.ndarray) -> np.ndarray:
        return values[..., self.step] if values.ndim == 3 else values

    def _real(self, values: np.ndarray, points: np.ndarray) -> np.ndarray:
        if not np.isfinite(values).all():
            row, column = np.argwhere(~np.isfinite(values))[0]
            raise SolveError(
                f"The output {self.names[column]!r} is not finite at "
                f"{self.space._describe(points[row])}. Choose laws under which the problem is "
                "well posed, such as truncated or lognormal ones."
            )
        return np.asarray(_PARTS[self.part](values), dtype=float)

    def worker(self, truth: bool) -> tuple[int, int]:
        """Which worker this rank is or belongs to, and how many there are."""
        return (self.groups.index, self.groups.count) if truth else (self.comm.rank, self.comm.size)

    def sweep(
        self,
        design: Design,
        start: int,
        stop: int,
        consume: Callable[[int, np.ndarray], None],
        truth: bool,
    ) -> None:
        """Pass this worker's share of the samples to `consume(replicate, points)`. Collective.

        Every share follows the same law, so equal counts cost the same on average, however
        uneven the single samples are.
        """
        worker, workers = self.worker(truth)
        stretch = _TRUTH_STRETCH if truth else _MODEL_STRETCH
        batches = _at_most(design.batches(start, stop, worker, workers), stretch)
        done = 0
        with one_thread_a_rank(self.comm):
            for goal in range(stretch, -((start - stop) // workers) + stretch, stretch):
                with collectively(self.comm):
                    while done < goal and (batch := next(batches, None)):
                        consume(*batch)
                        done += len(batch[1])

    def gather(self, result: Result, truth: bool) -> list[Result]:
        """The result of each worker, in order, on every rank. Collective."""
        if not truth:
            return self.comm.allgather(result)
        found: list[Any] = self.comm.allgather(result if self.groups.mesh_comm.rank == 0 else None)
        return [found[group[0]] for group in self.groups.members]

    def tabulate(
        self, work: Callable[[np.ndarray], np.ndarray], points: np.ndarray, truth: bool
    ) -> np.ndarray:
        """The rows of `work(points)`, shared among the workers, on every rank. Collective."""
        worker, workers = self.worker(truth)
        # Shuffled, since neighbours in a grid tend to cost alike.
        order = np.random.default_rng(0).permutation(len(points))
        hands = np.array_split(order, workers)
        with one_thread_a_rank(self.comm), collectively(self.comm):
            mine = work(points[hands[worker]]) if len(hands[worker]) else None
        rows = np.concatenate([part for part in self.gather(mine, truth) if part is not None])
        return rows[np.argsort(order)]

    def package(self, results: Sequence[Result]) -> Result | dict[str, Result]:
        """One result for one name, and a dict for a list of names."""
        return dict(zip(self.names, results, strict=True)) if self._several else results[0]


def _at_most(
    batches: Iterator[tuple[int, np.ndarray]], length: int
) -> Iterator[tuple[int, np.ndarray]]:
    for replicate, points in batches:
        for at in range(0, len(points), length):
            yield replicate, points[at : at + length]
