"""A nonlinear form as a sum of θ(μ) ∫ φ(μ, x, u) × (homogeneous polynomial in u) × test function.

Where φ is absent the term is projected exactly. Elsewhere φ alone is interpolated, and it leaves at
most one power of u outside: that of the highest derivative, so that diffusion stays elliptic.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import ufl

from rbfenicsx.errors import InputError, NotAffineError
from rbfenicsx.forms.lowering import Measure, Node, summands
from rbfenicsx.forms.nonlinear_integrand import Integrand, Monomial
from rbfenicsx.forms.pieces import Piece
from rbfenicsx.forms.regions import EVERYWHERE, Region
from rbfenicsx.forms.separation import Separator
from rbfenicsx.parameters import expressions as ex
from rbfenicsx.parameters.coefficients import Coefficients
from rbfenicsx.parameters.space import TRAINING_STREAM, ParameterSpace, stream

Integrals = Sequence[tuple[Measure, Node]]


@dataclass
class Term:
    """θ ∫ φ Σ weight × monomial, over one measure.

    Attributes:
        factor: φ, or None for an exact term.
        monomials: Their weights, which depend on position alone.
    """

    measure: Measure
    theta: ex.Expr
    factor: ex.Expr | None
    degree: int
    monomials: dict[Monomial, ex.Expr] = field(default_factory=dict)


class _Tolerant(Separator):
    """Leaves the parameters inside whatever does not separate."""

    def not_separable(self, node: Node) -> Any:
        if isinstance(node, ufl.classes.Conditional):
            raise NotAffineError("A condition compares parameters with fields.")
        return [Piece(ex.ONE, EVERYWHERE, node)]

    def _mixed_comparison(self, node: Node) -> Region:
        try:
            return super()._mixed_comparison(node)
        except NotAffineError:
            return self._comparison(node._ufl_handler_name_, *node.ufl_operands)

    def products(self, integrand: Node) -> Iterator[tuple[ex.Expr, Node]]:
        for summand in summands(integrand):
            try:
                pieces = self.without_regions(self.separate(summand))
            except NotAffineError:
                pieces = [Piece(ex.ONE, EVERYWHERE, summand)]
            yield from ((piece.theta, piece.factor) for piece in pieces)


class Analysis:
    """The terms of several forms in one unknown. Not collective.

    Attributes:
        integrands: For each measure, the quantities that the terms need at its quadrature points.
    """

    def __init__(self, forms: Sequence[Integrals], u: Any, parameters: ParameterSpace) -> None:
        separator = _Tolerant(parameters, u.function_space.mesh.ufl_domain())
        self._parameters = parameters
        self._products = [
            [(measure, *pair) for measure, node in form for pair in separator.products(node)]
            for form in forms
        ]
        self.integrands = {
            measure: Integrand(u, parameters) for form in forms for measure, _ in form
        }

    def terms(self, highest: int) -> list[list[Term]]:
        """The terms of each form, with polynomials up to this degree left exact."""
        return [self._terms(products, highest) for products in self._products]

    def _terms(self, products: list[tuple[Measure, ex.Expr, Node]], highest: int) -> list[Term]:
        found: dict[tuple[Any, ...], Term] = {}
        for measure, theta, node in products:
            scale, theta = ex.content(theta)
            for factor, monomial, weight in self.integrands[measure].parts(node, highest):
                key = measure, theta, factor, len(monomial.states)
                weights = found.setdefault(key, Term(*key)).monomials
                weights[monomial] = weights.get(monomial, ex.ZERO) + weight * scale
        return list(found.values())

    def check_holomorphic(self) -> None:
        """Test the Cauchy-Riemann equations of the first form's factors at random points."""
        rng = stream(0, TRAINING_STREAM, 3)
        for term in self._terms(self._products[0], 2):
            if term.factor is None:
                continue
            integrand = self.integrands[term.measure]
            data, states = integrand.symbols_of(term.factor)
            columns = [*self._parameters._columns, *integrand.columns(data, states)]
            extra = rng.uniform(-1, 1, (64, len(columns) - self._parameters.size))
            extra *= 10 ** rng.uniform(-1, 1, (64, 1))
            points = np.hstack([self._parameters._draw(64, rng), extra])
            slopes = Coefficients([term.factor], columns).jacobian(points)[:, 0]
            along, across = np.split(slopes[:, len(columns) - 2 * len(states) :], 2, axis=1)
            with np.errstate(all="ignore"):
                defect = np.linalg.norm(1j * along - across, axis=1)
                if np.any(defect > 1e-6 * np.linalg.norm(along, axis=1)):
                    raise InputError(
                        "`F` is not complex-differentiable in `u`, as Newton's method needs: it "
                        "takes conj, real, imag or abs of it, perhaps in the second operand of "
                        "ufl.inner. For a real problem write ufl.dot, or use the real build, "
                        "where a complex unknown can be a pair of real ones."
                    )
