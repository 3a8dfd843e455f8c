"""The affine terms of the HDG equations.

With q and r the lifted gradients of (u, û) and (w, μ), the bilinear form is

    (κq, r) + Σ_K τκ ⟨u − û, w − μ⟩_∂K + (ϱu, w) + ⟨νû, μ⟩_∂D,

where τ and κ in the sum are their means in K. For κ constant in each cell this is equation 11 of
Vidal-Codina, Nguyen, Giles and Peraire, "A model and variance reduction method for computing
statistical outputs of stochastic elliptic partial differential equations". Where κ varies, their
flux κq·n is replaced by that of the projection of κq. The order is the same, the form stays
symmetric, and κ is never evaluated on a facet, where it may jump.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import ufl

from rbfenicsx.forms.split import Split, split
from rbfenicsx.parameters.expressions import Expr, constant
from rbfenicsx.parameters.space import ParameterSpace, Spec
from rbfenicsx.parameters.table import CoefficientTable
from rbfenicsx.truth.affine import VectorSum
from rbfenicsx.truth.assembly import Assembler
from rbfenicsx.truth.discretise import assembled_terms, split_linear
from rbfenicsx.truth.hdg.blocks import multiply, plain, symmetrised
from rbfenicsx.truth.hdg.data import BoundaryData
from rbfenicsx.truth.hdg.spaces import Spaces
from rbfenicsx.truth.layout import Layout
from rbfenicsx.truth.system import Terms


class TermBuilder:
    """Splits data into terms, and notes their parameters. Every method is collective."""

    def __init__(self, spaces: Spaces) -> None:
        self._spaces = spaces
        self._specs: list[Spec] = []

    @property
    def parameters(self) -> ParameterSpace:
        return ParameterSpace(self._specs)

    def _terms(self, parts: Split, assemble: Callable[[ufl.Form], Any]) -> Terms:
        self._specs += parts.parameters._specs
        return assembled_terms(parts, assemble)

    def weighted_mass(self, weight: Any) -> Terms:
        """The stacks of (weight u, w), or for a tensor of (weight q, r)."""
        spaces = self._spaces
        if isinstance(weight, ufl.classes.Zero):
            return []
        if isinstance(weight, ufl.classes.ScalarValue):
            return [(constant(weight.value()), spaces.mass)]
        space = spaces.Q if weight.ufl_shape else spaces.V
        integrand = ufl.inner(weight * ufl.TrialFunction(space), ufl.TestFunction(space))
        return self._terms(split(integrand * ufl.dx(spaces.mesh)), spaces.stack)

    def cell_means(self, weight: Any) -> Terms:
        return [(c, self._spaces.cell_means(mass)) for c, mass in self.weighted_mass(weight)]

    def operator(self, diffusion: Any, tau: Terms, reaction: Any, robin: BoundaryData) -> Terms:
        """The stacks of the bilinear form, one for each distinct real coefficient."""
        spaces = self._spaces
        inside, around, whole = slice(spaces.inside), slice(spaces.inside, None), slice(None)
        # Large stacks are made when they are added, so that few exist at once.
        pieces: list[tuple[Expr, slice, Callable[[], np.ndarray]]] = []
        for c, mass in self.weighted_mass(diffusion):
            pieces.append((c, whole, partial(spaces.stiffness, mass)))
            for d, means in tau:
                weights = (means * spaces.cell_means(mass))[:, None, None]
                pieces.append((c * d, whole, partial(np.multiply, weights, spaces.penalty)))
        pieces += [(c, inside, mass.view) for c, mass in self.weighted_mass(reaction)]
        form = robin.form(ufl.TestFunction(spaces.M), ufl.TrialFunction(spaces.M))
        pieces += [(c, around, mass.view) for c, mass in self._terms(split(form), spaces.stack)]

        def merged() -> Iterator[tuple[Expr, np.ndarray]]:
            units = zip(pieces, np.eye(len(pieces)), strict=True)
            for c, weights, _ in VectorSum.of(((p[0], e, e) for p, e in units), len(pieces)):
                stack = np.zeros(spaces.penalty.shape, weights.dtype)
                for j in np.flatnonzero(weights):
                    _, block, make = pieces[j]
                    stack[:, block, block] += weights[j] * make()
                yield c, symmetrised(plain(stack))

        return list(merged())

    def load(self, source: Any, neumann: BoundaryData) -> Terms:
        """(f, w) + ⟨g, μ⟩."""
        spaces = self._spaces
        inside = ufl.Form([])
        if not isinstance(source, ufl.classes.Zero):
            inside = ufl.inner(source, ufl.TestFunction(spaces.V)) * ufl.dx(spaces.mesh)
        return [*self._terms(split(inside), spaces.assembler.vector), *self._moments(neumann)]

    def _moments(self, data: BoundaryData) -> Terms:
        mu = ufl.TestFunction(self._spaces.M, part=1)
        return self._terms(split(data.form(mu)), self._spaces.assembler.vector)

    def boundary(self, dirichlet: BoundaryData) -> Terms:
        """The L² projections of the Dirichlet data on the trace."""
        spaces, found = self._spaces, []
        for c, moments in self._moments(dirichlet):
            values = spaces.on_cells(moments)
            trace = values[:, spaces.inside :, None]
            trace[:] = np.linalg.solve(spaces.facet_mass, trace)
            found.append((c, spaces.sum(values)))
        return found

    def output(self, name: str, form_of: Callable[[Any, Any], Any]) -> Terms:
        """A functional of u and the gradient, as one of u and the trace."""
        spaces = self._spaces
        both = Layout([spaces.V, spaces.Q], ())

        def assemble(form: ufl.Form) -> np.ndarray:
            of_u, of_q = np.split(Assembler(both).functional(form), [both.parts[1].start])
            values = multiply(spaces.lifting.mT, of_q[spaces.dofs(spaces.Q)])
            values[:, : spaces.inside] += of_u[spaces.dofs(spaces.V)]
            return spaces.sum(values)

        form = form_of(*ufl.TrialFunctions(ufl.MixedFunctionSpace(*both.spaces)))
        parts = split_linear(f"The output {name!r}", form, list(both.spaces), [{1}])
        return self._terms(parts, assemble)

    def at_median(self, terms: Terms) -> np.ndarray:
        """The sum of the terms with every parameter at its median. Local."""
        space = self.parameters
        table = CoefficientTable.of(space, {"terms": [c for c, _ in terms]})
        weights = table.coefficients(space._median[None])[0]
        parts = (weight * array for weight, (_, array) in zip(weights, terms, strict=True))
        return np.asarray(sum(parts))
