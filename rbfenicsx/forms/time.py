"""The time as a Constant, and the split of forms and expressions that hold it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx.mesh import Mesh
from ufl.corealg.map_dag import map_expr_dags

from rbfenicsx.errors import InputError, NotAffineError
from rbfenicsx.forms.lowering import Node, add, rebuild
from rbfenicsx.forms.parameter import Parameter
from rbfenicsx.forms.split import split
from rbfenicsx.parameters.expressions import Expr, component
from rbfenicsx.parameters.nodes import to_expressions, to_nodes
from rbfenicsx.parameters.space import Spec

_NAME = "(time)"
# The time inside a coefficient.
TIME = component(_NAME)

# A boundary condition keeps only the C++ constant. Holding it here keeps its id unique.
_constants: dict[int, Any] = {}


class Time(fem.Constant):
    """The time, for the load, outputs, boundary values and initial state of a `TimeProblem`.

    Anywhere else it is an ordinary Constant. Its value starts at 0, and a problem never changes it.
    """

    def __init__(self, domain: Any) -> None:
        if not isinstance(domain, Mesh | ufl.Mesh):
            raise InputError(f"The domain of the time must be a mesh, not {domain!r}.")
        super().__init__(domain, default_scalar_type(0))
        _constants[id(self._cpp_object)] = self._cpp_object

    def __str__(self) -> str:
        return "t"


def is_time_condition(bc: fem.DirichletBC) -> bool:
    """Whether the value of a boundary condition is the time."""
    return id(getattr(bc.g, "_cpp_object", bc.g)) in _constants


def at_times(coefficient: Expr, times: Sequence[float]) -> list[Expr]:
    """The function of the parameters that a coefficient is at each time."""
    nodes, outputs = to_nodes([coefficient])
    if (clock := ("parameter", *TIME.data)) not in nodes:
        return [coefficient] * len(times)
    return [
        to_expressions([("number", float(t)) if n == clock else n for n in nodes], outputs)[0]
        for t in times
    ]


class Piece(NamedTuple):
    """A coefficient in the parameters and `TIME`, and a form or expression free of parameters.

    A term that `moves` holds the clock's `now`, and must be evaluated again at each time.
    """

    coefficient: Expr
    term: Any
    moves: bool


class Clock:
    """Splits what holds the time. Not collective, unless a pull-back is.

    Attributes:
        now: The time in the terms that do not separate.
        specs: The parameters met so far.
    """

    def __init__(self, domain: Any, times: np.ndarray) -> None:
        self._domain = domain
        self._parameter = Parameter(domain, _NAME, (float(times[0]), float(times[-1])))
        # With no value, a constant counts as a field and stays out of the coefficients.
        self._opaque = ufl.Constant(domain.ufl_domain())
        self.now = fem.Constant(domain, default_scalar_type(times[0]))
        self.specs: list[Spec] = []

    def split_form(
        self, form: ufl.Form, pull_back: Callable[[Any], Any] = lambda f: f
    ) -> list[Piece]:
        """The form as a sum of pieces, as few as possible of which move."""
        clocks = [each for each in form.constants() if isinstance(each, Time)]
        # A Constant keeps its present value in the pull-back, but a parameter does not.
        form = pull_back(ufl.replace(form, dict.fromkeys(clocks, self._parameter)))
        try:
            parts = split(form)
        except NotAffineError:
            if not clocks:
                raise
            hidden = [i.reconstruct(self._hidden(i.integrand())) for i in form.integrals()]
            parts = split(ufl.Form(hidden))
        self.specs += [spec for spec in parts.parameters._specs if spec.name != _NAME]
        return [
            Piece(theta, ufl.replace(term, {self._opaque: self.now}), True)
            if self._opaque in term.constants()
            else Piece(theta, term, False)
            for theta, term in zip(parts._expressions, parts.terms, strict=True)
        ]

    def split_expression(self, expression: Node) -> list[Piece]:
        """The same for an expression of any shape, by way of its product with a symbol."""
        shape = expression.ufl_shape
        symbol = ufl.Constant(self._domain.ufl_domain(), shape)
        product = sum(expression[i] * symbol[i] for i in np.ndindex(shape))
        units = np.eye(int(np.prod(shape)), dtype=int).reshape(-1, *shape)
        pieces = []
        for theta, term, moves in self.split_form(product * ufl.dx(self._domain)):
            integrand = add([integral.integrand() for integral in term.integrals()])
            entries = np.empty(len(units), object)
            for i, unit in enumerate(units):
                entries[i] = ufl.replace(integrand, {symbol: as_expression(unit)})
            pieces.append(Piece(theta, as_expression(entries.reshape(shape)), moves))
        return pieces

    def _hidden(self, integrand: Node) -> Node:
        """Make the time opaque in each part that varies in space and has no parameter."""

        def visit(node: Node, *operands: tuple[Node, bool, bool]) -> tuple[Node, bool, bool]:
            if not operands:
                spatial = isinstance(node, ufl.Coefficient | ufl.classes.GeometricQuantity)
                mixed = isinstance(node, Parameter | ufl.Argument) and node is not self._parameter
                return node, spatial, mixed
            nodes, spatial_ones, mixed_ones = zip(*operands, strict=True)
            node = rebuild(node, *nodes)
            if any(spatial_ones) and not any(mixed_ones):
                node = ufl.replace(node, {self._parameter: self._opaque})
            return node, any(spatial_ones), any(mixed_ones)

        return map_expr_dags(visit, [integrand], compress=False)[0][0]


def as_expression(values: np.ndarray) -> Node:
    """An array of numbers or of scalar expressions, as one expression."""
    return ufl.as_tensor(values.tolist()) if values.ndim else ufl.as_ufl(values.item())
