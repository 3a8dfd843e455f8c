"""A growing basis, with the terms of a nonlinear problem projected on it step by step."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from rbfenicsx.forms import nonlinear as forms
from rbfenicsx.forms.lowering import Measure
from rbfenicsx.offline.nonlinear_factors import Interpolant
from rbfenicsx.offline.nonlinear_points import Points
from rbfenicsx.offline.nonlinear_sketch import sketch_vectors
from rbfenicsx.online.nonlinear_terms import Formula, Term
from rbfenicsx.parameters.expressions import Expr
from rbfenicsx.truth.matrices import SCALAR, total
from rbfenicsx.truth.nonlinear import NonlinearProblem
from rbfenicsx.truth.orthonormal import Orthonormal, Shares

# The length of the sketch falls below half the residual's norm about once in 10⁴ times.
SKETCHES = 24
# Past this many entries, interpolating a cubic or quartic term is cheaper than its tensor.
_LARGEST_TENSOR = 2**19
# A new part this small beside its vector is the error of the truth solver.
_DEPENDENT = 1e-12


def highest_exact_degree(width: int) -> int:
    """For this many coordinates. Quadratic terms are always exact."""
    return next((d for d in (4, 3) if width ** (d + 1) <= _LARGEST_TENSOR), 2)


@dataclass
class _Tensor:
    """One term's integrals, by interpolation function, test function and trial functions."""

    term: forms.Term
    points: Points
    weights: dict[tuple[int | None, ...], np.ndarray]
    values: np.ndarray

    def grow(self, axes: list[np.ndarray], shares: Shares) -> np.ndarray:
        """Compute only the entries that are new, and symmetrise. Collective."""
        old, sizes = self.values.shape, [axis.shape[1] for axis in axes]
        self.values = np.pad(self.values, [(0, n - m) for m, n in zip(old, sizes, strict=True)])
        for i in range(len(axes)):
            block = (
                *map(slice, old[:i]),
                slice(old[i], None),
                *[slice(None)] * (len(axes) - i - 1),
            )
            if self.values[block].size:
                parts = [axis[:, part] for axis, part in zip(axes, block, strict=True)]
                self.values[block] = total(shares.comm, self.points.integrals(self.weights, parts))
        orders = list(itertools.permutations(range(2, len(axes))))
        return np.asarray(sum(self.values.transpose(0, 1, *o) for o in orders) / len(orders))


class Projection:
    """All methods are collective on all groups, which share the quadrature points.

    Attributes:
        terms: The Jacobian at the first guess, from which supremizers are taken.
        lifts: The number of coordinates that stand for boundary values.
        interpolants: One for each factor that is not polynomial.
    """

    def __init__(self, problem: NonlinearProblem, shares: Shares, start: np.ndarray | None) -> None:
        self._problem, self._shares, system = problem, shares, problem._system
        self.basis = Orthonormal(system.product, shares, avoid=system.null)
        self.terms, self.lifts = system.terms, len(system.lift.vectors)
        self._trial = self._local(system.lift.vectors)
        self._test = self._local(self._padded(sketch_vectors(system, SKETCHES))).conj()
        self._points: dict[Measure, Points] = {}
        self.interpolants: dict[tuple[Measure, Expr], Interpolant] = {}
        self._degree = 0
        self._tensors: list[list[_Tensor]] = []
        self._choose_terms()
        self._inherited = 0 if start is None else self.extend(start, np.ones(len(start)))

    def __len__(self) -> int:
        return len(self.basis)

    def _padded(self, block: np.ndarray) -> np.ndarray:
        free = self._problem._system.layout.free
        whole = np.zeros((len(block), len(free)), SCALAR)
        whole[:, free] = block
        return whole

    def _local(self, block: np.ndarray) -> np.ndarray:
        """Vectors on all unknowns as columns, with their ghost entries."""
        vector = self._problem._u.x
        columns = np.empty((len(vector.array), len(block)), SCALAR)
        for i, values in enumerate(block):
            vector.array[: len(values)] = values
            vector.scatter_forward()
            columns[:, i] = vector.array
        return columns

    def fields(self, points: np.ndarray, a: np.ndarray) -> np.ndarray:
        """The reduced solutions with these coordinates, as local columns."""
        table = self._problem._table
        return self._trial @ np.hstack([table(points)[:, table.slices["lift"]], a]).T

    def extend(self, block: np.ndarray, sizes: np.ndarray) -> int:
        """Add what is not tiny beside `sizes`, and return by how much the basis grew."""
        before = len(self)
        self.basis.extend(block, self._shares.comm.bcast(_DEPENDENT * sizes))
        new = self._local(self._padded(self._shares.whole(self.basis.vectors[before:])))
        self._trial, self._test = np.hstack([self._trial, new]), np.hstack([self._test, new.conj()])
        self._choose_terms()
        return len(self) - before

    def _choose_terms(self) -> None:
        """Go over to interpolation for the polynomials whose tensors have grown too large."""
        if (degree := highest_exact_degree(self._trial.shape[1])) == self._degree:
            return
        self._degree, analysis = degree, self._problem._analysis
        found = analysis.terms(degree)
        for measure in dict.fromkeys(term.measure for terms in found for term in terms):
            if measure not in self._points:
                space, maps = self._problem._u.function_space, self._problem._entity_maps
                integrand = analysis.integrands[measure]
                self._points[measure] = Points(measure, integrand, space, self._shares, maps)
        empty = [
            m for m, points in self._points.items() if not self._shares.comm.allreduce(points.count)
        ]
        known = self._tensors or [[] for _ in found]
        self._tensors = [
            [self._tensor(term, tensors) for term in terms if term.measure not in empty]
            for terms, tensors in zip(found, known, strict=True)
        ]
        wanted = [t.term for tensors in self._tensors for t in tensors]
        keys = dict.fromkeys((t.measure, t.factor) for t in wanted if t.factor is not None)
        self.interpolants = {
            key: self.interpolants.get(key) or self._interpolant(*key) for key in keys
        }

    def _interpolant(self, measure: Measure, factor: Expr) -> Interpolant:
        problem, comm = self._problem, self._shares.comm
        integrand = problem._analysis.integrands[measure]
        return Interpolant(factor, integrand, self._points[measure], problem.parameters, comm)

    def _tensor(self, term: forms.Term, known: list[_Tensor]) -> _Tensor:
        for tensor in known:
            if tensor.term == term:
                return tensor
        points = self._points[term.measure]
        names = [(None, monomial.test, *monomial.states) for monomial in term.monomials]
        weights = dict(zip(names, points.weighted(list(term.monomials.values())), strict=True))
        return _Tensor(term, points, weights, np.zeros((0,) * (2 + term.degree), SCALAR))

    def reduced(self) -> dict[str, Any]:
        """The fields of the online core that come from the forms."""
        problem, keys = self._problem, list(self.interpolants)
        thetas = list(dict.fromkeys(t.term.theta for tensors in self._tensors for t in tensors))

        def online(tensor: _Tensor, tested: bool) -> Term:
            term, ones = tensor.term, np.ones((tensor.points.count, 1))
            factor = -1 if term.factor is None else keys.index((term.measure, term.factor))
            functions = ones if factor < 0 else self.interpolants[keys[factor]].functions.T
            axes = [functions, self._test if tested else ones, *[self._trial] * term.degree]
            return Term(
                self.lifts + thetas.index(term.theta), factor, tensor.grow(axes, self._shares)
            )

        residual, *outputs = (
            tuple(online(tensor, i == 0) for tensor in tensors)
            for i, tensors in enumerate(self._tensors)
        )
        weights = [*problem._system.lift.coefficients, *thetas]
        return {
            "weights": Formula.of(weights, problem.parameters._columns),
            "lifts": self.lifts,
            "sketches": SKETCHES,
            "factors": tuple(
                i.reduced(self._trial, len(self), self._inherited)
                for i in self.interpolants.values()
            ),
            "terms": residual,
            "names": problem.output_names,
            "outputs": tuple(outputs),
        }
