"""Forms that later changes to the user's Functions, Constants and parameters do not reach."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from rbfenicsx.forms.parameter import Parameter


class Frozen:
    """Copies of forms, with their data copied and their parameters at the median. Collective."""

    def __init__(self, forms: Sequence[ufl.Form]) -> None:
        copies: dict[Any, Any] = {}
        constants = {k for form in forms for k in form.constants()}
        functions = {f for form in forms for f in form.coefficients()}
        # UFL orders operands by age. Keeping that order keeps the signature the same on all ranks.
        for constant in sorted(constants, key=lambda each: each.count()):
            copies[constant] = _copied(constant)
        for function in sorted(functions, key=lambda each: each.count()):
            copies[function] = function.copy()
        self.forms = [form if form.empty() else ufl.replace(form, copies) for form in forms]
        self._parameters = [each for each in copies.values() if isinstance(each, Parameter)]

    def move_to(self, values: Mapping[str, np.ndarray]) -> None:
        """Set the copies of the parameters. Local."""
        for parameter in self._parameters:
            parameter.value = values[parameter.name]


def _copied(constant: fem.Constant) -> fem.Constant:
    if not isinstance(constant, Parameter):
        return fem.Constant(constant.ufl_domain(), constant.value.copy())
    twin, spec = Parameter.__new__(Parameter), constant._spec
    twin._spec = spec
    median = np.reshape([law.quantile(0.5) for law in spec.laws], spec.shape)
    fem.Constant.__init__(twin, constant.ufl_domain(), median.astype(constant.value.dtype))
    return twin
