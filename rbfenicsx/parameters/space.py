"""The parameters of a problem: their order, the values they accept, and samples of them."""

import itertools
import math
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy.stats import qmc

from rbfenicsx import checks
from rbfenicsx.errors import ParameterError
from rbfenicsx.parameters.laws import Law

METHODS = ("random", "sobol", "lhs")

# The first key of each random stream, so that no two purposes ever share points.
USER_STREAM, TRAINING_STREAM, STATISTICS_STREAM = range(3)

_created = itertools.count()


def stream(seed: int, *key: int) -> np.random.Generator:
    """A generator that is independent of those with another seed or key."""
    entropy = checks.whole_number("seed", seed)
    return np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=key))


@dataclass(frozen=True, eq=False)
class Spec:
    """What is known of one named parameter, apart from any mesh."""

    name: str
    shape: tuple[int, ...]
    laws: tuple[Law, ...]
    order: int = field(default_factory=lambda: next(_created))


class ParameterSpace:
    """The parameters of a problem or a model, in the order in which they were created.

    Attributes:
        names: The parameters' names.
        size: The number of scalar components, which is the width of a batch.
    """

    def __init__(self, specs: Iterable[Spec]) -> None:
        self._specs = tuple(sorted(set(specs), key=lambda spec: spec.order))
        self.names = tuple(spec.name for spec in self._specs)
        self._slices: dict[str, slice] = {}
        self.size = 0
        for spec in self._specs:
            if spec.name in self._slices:
                raise ParameterError(
                    f"Two different parameters are named {spec.name!r}. Rename one, or create "
                    "it once and use that object everywhere."
                )
            self._slices[spec.name] = slice(self.size, self.size + len(spec.laws))
            self.size += len(spec.laws)
        self._laws = tuple(law for spec in self._specs for law in spec.laws)
        self._columns = tuple((s.name, i) for s in self._specs for i in range(len(s.laws)))
        self._bounded = all(law.bounded for law in self._laws)
        # Finite ends let one comparison refuse NaN and infinity too.
        self._low = np.nan_to_num(np.array([law.low for law in self._laws]))
        self._high = np.nan_to_num(np.array([law.high for law in self._laws]))
        self._ranges = list(zip(self._low.tolist(), self._high.tolist(), strict=True))

    def __repr__(self) -> str:
        return f"ParameterSpace(names={self.names}, size={self.size})"

    def sample(self, n: int, *, seed: int = 0, method: str = "random") -> np.ndarray:
        """Draw `n` points from the laws, as an array of shape (n, size).

        Args:
            n: The number of points.
            seed: The same seed gives the same points, which training and statistics never use.
            method: "random", "sobol" (scrambled) or "lhs" (Latin hypercube).
        """
        n, method = checks.whole_number("n", n), checks.one_of("method", method, METHODS)
        return self._draw(n, stream(seed, USER_STREAM), method)

    def _draw(self, n: int, rng: np.random.Generator, method: str = "random") -> np.ndarray:
        if method == "random" or n == 0 or self.size == 0:
            points = rng.random((n, self.size))
            # In place and in pieces, since fresh memory costs more than the arithmetic.
            for part in np.array_split(points, n // 2**14 + 1):
                part[:] = self._from_unit(part)
            return points
        engine = qmc.Sobol if method == "sobol" else qmc.LatinHypercube
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The balance properties")
            return self._from_unit(engine(self.size, rng=rng).random(n))

    def _from_unit(self, unit: np.ndarray) -> np.ndarray:
        """Map points of the unit cube to the laws."""
        start, width = self._uniform_map
        points = unit * width
        points += start
        for column, law in enumerate(self._laws):
            if law.frozen is not None:
                points[:, column] = law.quantile(unit[:, column])
        return np.minimum(points, self._high, out=points)

    @cached_property
    def _uniform_map(self) -> np.ndarray:
        pairs = [(a.low, a.high - a.low) if a.frozen is None else (0, 0) for a in self._laws]
        return np.array(pairs, dtype=float).reshape(-1, 2).T.copy()

    @cached_property
    def _median(self) -> np.ndarray:
        return self._from_unit(np.full((1, self.size), 0.5))[0]

    def _points(self, mu: Any, extrapolate: bool = False) -> tuple[np.ndarray, bool]:
        """Check `mu`. Return it as an array of shape (M, size), and whether it was one point."""
        if type(mu) is dict or (type(mu) is not np.ndarray and isinstance(mu, Mapping)):
            points, single = self._from_mapping(mu)
        else:
            points = _numbers("mu", mu)
            single = points.ndim == 1
            if points.ndim not in (1, 2) or points.shape[-1] != self.size:
                raise ParameterError(
                    f"`mu` has shape {points.shape}. Give a mapping from {list(self.names)} to "
                    f"values, or an array of shape (M, {self.size}) with columns in that order."
                )
            points = np.ascontiguousarray(points[None] if single else points)
        if single and all(map(_between, self._ranges, points.tolist()[0])):
            return points, single
        good = (
            np.isfinite(points) if extrapolate else (points >= self._low) & (points <= self._high)
        )
        if np.count_nonzero(good) != good.size:
            row, column = np.argwhere(~good)[0]
            raise ParameterError(self._complaint(points[row, column], column, row, single))
        return points, single

    def _complaint(self, value: float, column: int, row: int, single: bool) -> str:
        what = f"{self._label(column)} = {float(value)!r}" + ("" if single else f" in row {row}")
        if not math.isfinite(value):
            return f"{what} is not a finite number."
        law = self._laws[column]
        return (
            f"{what} lies outside its range [{law.low:g}, {law.high:g}]. "
            "Pass extrapolate=True to evaluate there all the same."
        )

    def _from_mapping(self, mu: Mapping[str, Any]) -> tuple[np.ndarray, bool]:
        if mu.keys() != self._slices.keys():
            if not all(isinstance(key, str) for key in mu):
                raise ParameterError(f"The keys of `mu` must be the names {list(self.names)}.")
            missing = [name for name in self.names if name not in mu]
            unknown = [name for name in mu if name not in self._slices]
            faults = [f"lacks {missing}"] * bool(missing) + [f"has unknown {unknown}"] * bool(
                unknown
            )
            raise ParameterError(
                f"`mu` {' and '.join(faults)}. The parameters are {list(self.names)}."
            )
        plain = [mu[name] for name in self.names]
        if (point := self._plain_point(plain)) is not None:
            return point, True
        values, lengths = [], {}
        for spec, given in zip(self._specs, plain, strict=True):
            value = _numbers(spec.name, given)
            if value.shape != spec.shape:
                if value.ndim == 0 or value.shape[1:] != spec.shape:
                    raise ParameterError(
                        f"{spec.name!r} has shape {value.shape}. Give shape {spec.shape} for one "
                        "point, or one more leading axis for a batch."
                    )
                lengths[spec.name] = len(value)
            values.append(value.reshape(-1, len(spec.laws)))
        if len(set(lengths.values())) > 1:
            raise ParameterError(f"The batches differ in length: {lengths}. Make them equal.")
        points = np.empty((next(iter(lengths.values()), 1), self.size))
        for columns, value in zip(self._slices.values(), values, strict=True):
            points[:, columns] = value
        return points, not lengths

    def _plain_point(self, values: list[Any]) -> np.ndarray | None:
        """A shortcut for one point of floats and float arrays, where microseconds count."""
        flat: list[float] = []
        for spec, value in zip(self._specs, values, strict=True):
            if isinstance(value, float) and not spec.shape:
                flat.append(value)
            elif type(value) is np.ndarray and value.shape == spec.shape and value.dtype == float:
                flat += value.ravel().tolist()
            else:
                return None
        return np.array(flat)[None]

    def _by_name(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Split the last axis of `values` into the parameters, each in its own shape."""
        return {
            spec.name: values[..., self._slices[spec.name]].reshape(values.shape[:-1] + spec.shape)
            for spec in self._specs
        }

    def _label(self, column: int) -> str:
        name, flat = self._columns[column]
        shape = self._specs[self.names.index(name)].shape
        return name + (str([int(i) for i in np.unravel_index(flat, shape)]) if shape else "")

    def _describe(self, point: np.ndarray) -> str:
        """A point as text, for messages."""
        return ", ".join(f"{self._label(i)} = {value:.8g}" for i, value in enumerate(point))

    def _rows(self) -> list[list[str]]:
        """A table of the parameters, with a row for each component only where their laws differ."""
        rows = [["parameter", "shape", "law"]]
        for spec, columns in zip(self._specs, self._slices.values(), strict=True):
            laws = list(map(str, spec.laws))
            if len(set(laws)) == 1:
                rows.append([spec.name, " x ".join(map(str, spec.shape)) or "scalar", laws[0]])
            else:
                rows += [
                    [self._label(i), "scalar", law] for i, law in enumerate(laws, columns.start)
                ]
        return rows

    def _to_json(self) -> list[dict[str, Any]]:
        return [
            {"name": s.name, "shape": list(s.shape), "laws": [law.to_json() for law in s.laws]}
            for s in self._specs
        ]

    @classmethod
    def _from_json(cls, data: list[dict[str, Any]]) -> "ParameterSpace":
        specs = [
            Spec(str(item["name"]), tuple(item["shape"]), tuple(map(Law.from_json, item["laws"])))
            for item in data
        ]
        if any(math.prod(spec.shape) != len(spec.laws) for spec in specs):
            raise ValueError("a parameter's shape and laws disagree")
        return cls(specs)


def _between(ends: tuple[float, float], value: float) -> bool:
    return ends[0] <= value <= ends[1]


def _numbers(name: str, value: Any) -> np.ndarray:
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ParameterError(f"{name!r} is ragged. Give rows of equal length.") from error
    if array.dtype.kind == "c" and not array.imag.any():
        array = array.real
    if array.dtype.kind not in "iuf":
        raise ParameterError(f"{name!r} must hold real numbers, not {value!r:.80}.")
    return array.astype(float, copy=False)
