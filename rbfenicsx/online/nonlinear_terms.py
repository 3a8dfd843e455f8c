"""The terms of a reduced nonlinear form, and their sum with its derivatives on a batch.

The coordinates z of a solution are those of the boundary values, then those in the basis.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from rbfenicsx.online.stored import Stored
from rbfenicsx.parameters.coefficients import Coefficients
from rbfenicsx.parameters.derivatives import gradients
from rbfenicsx.parameters.expressions import ZERO, Expr
from rbfenicsx.parameters.nodes import Column

# The last few interpolation functions stand for the shape of the interpolation error.
_TAIL = 3


@dataclass(frozen=True, eq=False)
class Formula(Stored):
    """Coefficient expressions with their columns, as JSON text."""

    _tag = "formula"
    text: str

    @classmethod
    def of(cls, expressions: Sequence[Expr], columns: Sequence[Column]) -> "Formula":
        return cls(json.dumps([columns, Coefficients(expressions, columns).to_json()]))

    @cached_property
    def columns(self) -> list[Column]:
        return [(name, index) for name, index in json.loads(self.text)[0]]

    @cached_property
    def function(self) -> Coefficients:
        return Coefficients.from_json(json.loads(self.text)[1], self.columns)

    @cached_property
    def _gradient(self) -> dict[Column, Expr]:
        return gradients(self.function.expressions)[0]

    def slopes(self, positions: range) -> list[Expr]:
        """The derivatives of the first expression by these columns."""
        return [self._gradient.get(self.columns[i], ZERO) for i in positions]


@dataclass(frozen=True, eq=False)
class Factor(Stored):
    """A function φ(μ, x, u) and its empirical interpolant Σ c_m h_m(x).

    Attributes:
        formula: φ, of the parameters, the data, the states' real parts, and any imaginary parts.
        parameters: Which components of the parameters it takes.
        data: The data at the magic points, then at points where the interpolant is checked.
        states: For each state quantity and each of those points, its value for each coordinate.
        matrix: The h_m at those points. Its leading square is unit lower triangular.
        counts: How many h_m to use with each size of the basis.
    """

    _tag = "factor"
    formula: Formula
    parameters: np.ndarray
    data: np.ndarray
    states: np.ndarray
    matrix: np.ndarray
    counts: np.ndarray

    def _check(self) -> None:
        points = len(self.matrix)
        self._expect(parameters=(None,), data=(None, points), states=(None, points, None))
        self._expect(matrix=(None, None), counts=(None,))

    def inverse(self, count: int) -> np.ndarray:
        """Takes the values at the first magic points to the c_m."""
        return solve_triangular(self.matrix[:count, :count], np.eye(count), lower=True)

    @cached_property
    def _functions(self) -> dict[str, Coefficients]:
        """φ alone, and φ followed by its derivatives by each kind of variable."""
        formula, count = self.formula, len(self.states)
        first = len(self.parameters) + len(self.data)
        plain, conjugate = formula.slopes(range(first, first + count)), [ZERO] * count
        if np.iscomplexobj(self.states):
            pairs = list(
                zip(plain, formula.slopes(range(first + count, first + 2 * count)), strict=True)
            )
            plain = [(re - 1j * im) / 2 for re, im in pairs]
            conjugate = [(re + 1j * im) / 2 for re, im in pairs]
        slopes = {"": [], "state": plain, "conjugate": conjugate}
        slopes["parameter"] = formula.slopes(range(len(self.parameters)))
        value = formula.function.expressions
        return {by: Coefficients([*value, *s], formula.columns) for by, s in slopes.items()}

    def values(self, points: np.ndarray, z: np.ndarray, count: int, by: str = "") -> np.ndarray:
        """φ and the derivatives asked for, by sample and by one of the first `count` points."""
        states = z @ self.states[:, :count, : z.shape[1]].transpose(0, 2, 1)
        columns = [points.T[self.parameters, :, None], self.data[:, None, :count], states.real]
        columns += [states.imag] * np.iscomplexobj(self.states)
        table = np.concatenate([np.broadcast_to(c, (len(c), len(z), count)) for c in columns])
        function = self._functions[by]
        found = function(table.reshape(len(table), len(z) * count).T)
        found = found.reshape(len(z), count, len(function))
        # A power such as |∇u|^p has no finite slope where its term vanishes.
        found[..., 1:][~np.isfinite(found[..., 1:])] = 0
        return found

    @cached_property
    def _at_checks(self) -> np.ndarray:
        count = self.matrix.shape[1]
        return (self.matrix[count:] @ self.inverse(count)).T

    def error(self, points: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The interpolant's largest error at the check points."""
        values, count = self.values(points, z, len(self.matrix))[..., 0], self.matrix.shape[1]
        return abs(values[:, count:] - values[:, :count] @ self._at_checks).max(axis=1, initial=0)


@dataclass(frozen=True, eq=False)
class Term(Stored):
    """θ Σ_m c_m tensor[m](z, …, z), with one row for each test function.

    Attributes:
        weight: The position of θ among the model's coefficients.
        factor: The position of the factor that gives the c_m, or -1 if the one c_m is 1.
        tensor: Symmetric in all axes after the second.
    """

    _tag = "nonlinear-term"
    weight: int
    factor: int
    tensor: np.ndarray

    @property
    def degree(self) -> int:
        return self.tensor.ndim - 2


class State(NamedTuple):
    """A batch of parameters, with their coefficients θ and the coordinates z."""

    points: np.ndarray
    theta: np.ndarray
    z: np.ndarray


def _contracted(tensor: np.ndarray, z: np.ndarray) -> np.ndarray:
    """tensor[m](z, …, z) by sample, m and row. The first axis has length 1 if z is not used."""
    if tensor.ndim == 2:
        return tensor[None]
    result = np.tensordot(z, tensor, (1, -1))
    while result.ndim > 3:
        result = np.einsum("b...n,bn->b...", result, z)
    return result


class Sum:
    """Some rows of a sum of terms, on the first `size` basis vectors."""

    def __init__(
        self, terms: Sequence[Term], factors: Sequence[Factor], rows: slice, lifts: int, size: int
    ) -> None:
        self._given, self._rows, self._factors = terms, rows, factors
        self._height, self._width = rows.stop - rows.start, lifts + size
        self._counts = {
            t.factor: int(factors[t.factor].counts[size]) for t in terms if t.factor >= 0
        }
        self._terms = [self._cardinal(term) for term in terms]
        # All terms of one degree are summed by one matrix product.
        self._stacks = []
        for degree in sorted({term.degree for term in terms}):
            members = [term for term in self._terms if term.degree == degree]
            stack = np.concatenate([term.tensor for term in members])
            stack = np.moveaxis(stack, 1, -2) if degree else stack
            length = len(stack) * self._width ** max(degree - 1, 0)
            shape = length, self._height * self._width ** min(degree, 1)
            self._stacks.append((degree, members, np.ascontiguousarray(stack).reshape(shape)))
        longest = max([self._height, *self._counts.values()]) * self._width
        # The number of values that the work arrays hold for each sample.
        self.footprint = max(1, longest, *(len(stack) for *_, stack in self._stacks))

    def _cardinal(self, term: Term) -> Term:
        """The truncated term, with the values at the magic points in place of the c_m."""
        count = self._counts.get(term.factor, 1)
        tensor = term.tensor[:count, self._rows, *[slice(self._width)] * term.degree]
        if term.factor >= 0:
            tensor = np.tensordot(self._factors[term.factor].inverse(count), tensor, (0, 0))
        return Term(term.weight, term.factor, tensor)

    def _samples(self, state: State, by: str) -> dict[int, np.ndarray]:
        found = {
            i: self._factors[i].values(state.points, state.z, count, by)
            for i, count in self._counts.items()
        }
        return found | {-1: np.ones((1, 1, 1))}

    def _polynomial(
        self, state: State, samples: dict[int, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The value, and its derivative by z with the factors held fixed."""
        z, shape = state.z, (len(state.z), self._height, self._width)
        value, jacobian = np.zeros(shape[:2], z.dtype), np.zeros(shape, z.dtype)
        for degree, members, stack in self._stacks:
            powers = np.hstack(
                [state.theta[:, t.weight, None] * samples[t.factor][..., 0] for t in members]
            )
            if not degree:
                value += powers @ stack
                continue
            for _ in range(degree - 1):
                powers = (powers[:, :, None] * z[:, None]).reshape(len(z), -1)
            matrix = ((degree * powers) @ stack).reshape(shape)
            value += (matrix @ z[..., None])[..., 0] / degree
            jacobian += matrix
        return value, jacobian

    def value(self, state: State) -> np.ndarray:
        return self._polynomial(state, self._samples(state, ""))[0]

    def linearised(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        """The value and its derivative by z."""
        samples = self._samples(state, "state")
        value, jacobian = self._polynomial(state, samples)
        return value, self._through_factors(state, samples, jacobian, False)

    def by_conjugate(self, state: State) -> np.ndarray:
        """The derivative by the conjugate of z, which only a complex output can have."""
        zero = np.zeros((len(state.z), self._height, self._width), state.z.dtype)
        if not np.iscomplexobj(zero):
            return zero
        return self._through_factors(state, self._samples(state, "conjugate"), zero, True)

    def _through_factors(
        self, state: State, samples: dict[int, np.ndarray], jacobian: np.ndarray, conjugate: bool
    ) -> np.ndarray:
        for term in self._terms:
            if term.factor < 0 or not len(states := self._factors[term.factor].states):
                continue
            states = states[:, : len(term.tensor), : self._width]
            slopes = state.theta[:, term.weight, None, None] * samples[term.factor][..., 1:]
            inner = np.einsum("bms,smn->bmn", slopes, states.conj() if conjugate else states)
            jacobian += _contracted(term.tensor, state.z).transpose(0, 2, 1) @ inner
        return jacobian

    def by_parameters(self, state: State, theta_slopes: np.ndarray) -> np.ndarray:
        """The derivative by the parameters at fixed z, given that of θ."""
        result = np.zeros((len(state.z), self._height, state.points.shape[1]), state.z.dtype)
        samples = self._samples(state, "parameter")
        for term in self._terms:
            parts = _contracted(term.tensor, state.z).transpose(0, 2, 1) @ samples[term.factor]
            result += parts[..., :1] * theta_slopes[:, None, term.weight]
            if term.factor >= 0:
                columns = self._factors[term.factor].parameters
                result[..., columns] += state.theta[:, term.weight, None, None] * parts[..., 1:]
        return result

    def interpolation_error(self, state: State) -> np.ndarray:
        """An estimate of the norm of what interpolation changes in the value."""
        errors = {i: self._factors[i].error(state.points, state.z) for i in self._counts}
        result = np.zeros(len(state.z))
        for term in self._given:
            if term.factor >= 0:
                tail = _contracted(term.tensor[-_TAIL:, self._rows], state.z)
                effect = np.linalg.norm(tail, axis=(1, 2)) / np.sqrt(tail.shape[1])
                result += abs(state.theta[:, term.weight]) * errors[term.factor] * effect
        return result
