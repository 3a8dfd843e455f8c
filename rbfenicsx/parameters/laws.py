"""The probability law of one scalar parameter."""

import math
from typing import Any

import numpy as np
from scipy import stats

from rbfenicsx.errors import ModelFileError, ParameterError

_FAMILIES = (stats.rv_continuous, stats.rv_discrete)


class Law:
    """Uniform on (low, high), or a frozen SciPy distribution with scalar arguments.

    Attributes:
        frozen: The SciPy distribution, or None for a uniform law.
        low, high: The ends of the support, which may be infinite.
    """

    def __init__(self, low: float, high: float, frozen: Any = None) -> None:
        self.low, self.high = float(low), float(high)
        self.frozen: Any = frozen

    @classmethod
    def of(cls, frozen: Any) -> "Law":
        """Wrap a frozen distribution."""
        uniform = type(frozen.dist) is type(stats.uniform)
        low, high = frozen.support()
        return cls(low, high, None if uniform else frozen)

    def __str__(self) -> str:
        if self.frozen is None:
            return f"uniform in [{self.low:g}, {self.high:g}]"
        given = [f"{float(value):g}" for value in self.frozen.args]
        given += [f"{key}={float(value):g}" for key, value in self.frozen.kwds.items()]
        return f"{self.frozen.dist.name}({', '.join(given)})"

    @property
    def valid(self) -> bool:
        """Whether the law has any spread, and SciPy accepts its arguments."""
        return self.low < self.high and (self.frozen is not None or self.bounded)

    @property
    def bounded(self) -> bool:
        return math.isfinite(self.high - self.low)

    def quantile(self, levels: Any) -> np.ndarray:
        """The inverse distribution function, finite also at levels 0 and 1."""
        if self.frozen is None:
            values = self.low + (self.high - self.low) * np.asarray(levels)
        else:
            values = self.frozen.ppf(np.clip(levels, 2.0**-54, 1 - 2.0**-53))
        return np.clip(values, self.low, self.high)

    def to_json(self) -> dict[str, Any]:
        if self.frozen is None:
            return {"low": self.low, "high": self.high}
        family: Any = self.frozen.dist
        if type(getattr(stats, name := str(family.name), None)) is not type(family):
            raise ModelFileError(
                f"A law of type {type(family).__name__} cannot be saved: a model file holds only "
                "the named families of scipy.stats. Use one of those, or (low, high)."
            )
        # As text, since JSON has no infinity and truncated laws often need one.
        return {
            "family": name,
            "args": [repr(float(value)) for value in self.frozen.args],
            "kwds": {key: repr(float(value)) for key, value in self.frozen.kwds.items()},
        }

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Law":
        if "family" not in data:
            law = cls(data["low"], data["high"])
        elif isinstance(family := getattr(stats, data["family"], None), _FAMILIES):
            keywords = {key: float(value) for key, value in data["kwds"].items()}
            law = cls.of(family(*map(float, data["args"]), **keywords))
        else:
            raise ValueError(f"this SciPy has no distribution {data['family']!r}")
        if not law.valid:
            raise ValueError(f"the law {data} is invalid")
        return law


def component_laws(name: str, law: Any, shape: tuple[int, ...]) -> tuple[Law, ...]:
    """The law of each component, in row-major order. Array arguments broadcast to `shape`."""

    def spread(value: Any) -> np.ndarray:
        if np.asarray(value).dtype.kind not in "iuf":
            raise TypeError(f"{value!r} is not a real number")
        return np.broadcast_to(np.asarray(value, dtype=float), shape).ravel()

    try:
        if isinstance(getattr(law, "dist", None), _FAMILIES):
            if np.ndim(law.support()[0]) == 0:
                laws = (Law.of(law),) * math.prod(shape)
            else:
                args = [spread(value) for value in law.args]
                kwds = {key: spread(value) for key, value in law.kwds.items()}
                laws = tuple(
                    Law.of(law.dist(*(a[i] for a in args), **{k: v[i] for k, v in kwds.items()}))
                    for i in range(math.prod(shape))
                )
        else:
            low, high = law
            laws = tuple(map(Law, spread(low), spread(high)))
    except (TypeError, ValueError) as error:
        raise ParameterError(
            f"The law of {name!r} must be (low, high) or a frozen distribution such as "
            f"scipy.stats.norm(1, 0.1), with arguments that fit the shape {shape}; got {law!r}."
        ) from error
    if not all(each.valid for each in laws):
        raise ParameterError(
            f"The law of {name!r} is empty or invalid. Give finite ends with low < high, or valid "
            "arguments to the distribution. For a fixed value use a fem.Constant."
        )
    return laws
