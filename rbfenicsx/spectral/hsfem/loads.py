"""The forcing of a query, checked and assembled."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rbfenicsx.errors import NotAffineError, ParameterError
from rbfenicsx.forms.parameter import Parameter
from rbfenicsx.forms.split import split
from rbfenicsx.parallel import collectively
from rbfenicsx.parameters.expressions import ONE, Expr
from rbfenicsx.truth.affine import VectorSum
from rbfenicsx.truth.assembly import Assembler
from rbfenicsx.truth.discretise import linear_form
from rbfenicsx.truth.problem import Problem
from rbfenicsx.truth.reassembly import vector_of


class Loads:
    """Turns linear forms into affine vectors on a problem's free unknowns. Collective."""

    def __init__(self, problem: Problem, assembler: Assembler) -> None:
        self._problem, self._assembler, self._layout = problem, assembler, assembler.layout
        # Finding a compiled form again can take as long as the solve, so the last one is kept.
        self._last: tuple[Any, Callable[[], np.ndarray]] | None = None

    def __call__(self, L: Any) -> VectorSum:
        with collectively(self._layout.comm):
            L = linear_form("`L`", L, list(self._layout.spaces), [{0}])
        if self._problem._geometry is not None:
            L = self._problem._geometry.pull_back(L)
        random = any(isinstance(each, Parameter) for each in L.constants())
        terms = self._random(L) if random else [(ONE, self._fixed(L))]
        free = self._layout.free
        return VectorSum.of(((c, f[free], abs(f[free])) for c, f in terms), self._problem._rows)

    def _fixed(self, L: Any) -> np.ndarray:
        if self._last is None or self._last[0] is not L:
            self._last = L, vector_of(self._assembler, L, functional=False)
        vector = self._last[1]()
        self._assembler._check_finite(vector)
        return vector

    def _random(self, L: Any) -> list[tuple[Expr, np.ndarray]]:
        specs = {each._spec for each in L.constants() if isinstance(each, Parameter)}
        if unknown := sorted(spec.name for spec in specs - set(self._problem.parameters._specs)):
            raise ParameterError(
                f"`L` holds {unknown}, which the problem does not. Use a fem.Constant for a value "
                "that is fixed, or make the problem with a load that holds these parameters."
            )
        try:
            parts = split(L)
        except NotAffineError as error:
            raise NotAffineError(f"`solve` needs an affine `L`. {error}") from error
        return list(zip(parts._expressions, map(self._assembler.vector, parts.terms), strict=True))
