"""A nonlinear residual, taken apart into its constant, linear and quadratic terms."""

from collections.abc import Iterator

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from ufl.algorithms import expand_derivatives

from rbfenicsx.errors import InputError, NotAffineError
from rbfenicsx.forms.split import split
from rbfenicsx.parameters.expressions import Expr
from rbfenicsx.truth.affine import VectorSum, merge_matrices, real_pieces
from rbfenicsx.truth.assembly import Assembler
from rbfenicsx.truth.matrices import SCALAR, Matrix
from rbfenicsx.truth.nonlinear import NonlinearProblem

_ADVICE = "Use rb.reduce, and rb.uq on its model."


class QuadraticTerms:
    """F(u) = Σ θ c + Σ θ A u + Σ θ H(u) u / 2 on all unknowns, with real θ. All is collective.

    Attributes:
        constant: Pairs of a θ and its vector c.
        linear: Pairs of a θ and its matrix A.
        quadratic: The θ of each H, which is linear in its argument.
    """

    def __init__(self, problem: NonlinearProblem) -> None:
        self._layout = layout = problem._system.layout
        assembler = Assembler(layout, problem._entity_maps)
        u, self._z = (fem.Function(layout.spaces[0], dtype=SCALAR) for _ in range(2))
        try:
            parts = split(ufl.replace(problem._frozen.forms[0], {problem._u: u}))
        except NotAffineError as error:
            raise NotAffineError(f"PGD needs an affine problem. {error} {_ADVICE}") from error
        constant, linear, self._slopes = [], [], []
        for theta, form in zip(parts._expressions, parts.terms, strict=True):
            first = expand_derivatives(ufl.derivative(form, u))
            second = (
                first if first.empty() else expand_derivatives(ufl.derivative(first, u, self._z))
            )
            if u in second.coefficients() or _branches_on(form, u):
                raise InputError(f"PGD needs `F` to be at most quadratic in `u`. {_ADVICE}")
            if layout.comm.allreduce(int((vector := assembler.vector(form)).any())):
                constant.append((theta, vector, abs(vector)))
            if not first.empty():
                linear.append((theta, assembler.matrix(first)))
            if not second.empty():
                compiled = assembler.compile(second)
                self._slopes += [(*piece, compiled) for piece in real_pieces(theta, {})]
        self.constant = [(theta, c) for theta, c, _ in VectorSum.of(constant, layout.rows)]
        self.linear = list(merge_matrices(linear).items())
        self.quadratic = [theta for theta, *_ in self._slopes]

    def slope(self, q: int, field: np.ndarray) -> Matrix:
        """H_q(field): the derivative of that term there."""
        _, factor, form = self._slopes[q]
        self._z.x.array[: len(field)] = factor * field
        self._z.x.scatter_forward()
        matrix = petsc.assemble_matrix(form)
        matrix.assemble()
        return Matrix.take(self._layout.comm, matrix)

    def slopes(self, field: np.ndarray) -> Iterator[tuple[Expr, Matrix]]:
        return ((theta, self.slope(q, field)) for q, theta in enumerate(self.quadratic))


def _branches_on(form: ufl.Form, u: fem.Function) -> bool:
    """Whether a condition holds u. Derivatives do not show a jump."""
    conditions = ufl.algorithms.extract_type(form, ufl.classes.Condition)
    return any(u in ufl.algorithms.extract_coefficients(each) for each in conditions)
