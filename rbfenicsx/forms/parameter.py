"""An uncertain parameter, usable wherever a Constant is."""

from typing import Any

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx.mesh import Mesh

from rbfenicsx.errors import ParameterError
from rbfenicsx.parameters.laws import component_laws
from rbfenicsx.parameters.space import Spec

# A boundary condition keeps only the C++ constant, and may outlive the Parameter. Holding that
# constant here keeps its id unique, at the price of a few bytes a parameter.
_specs: dict[int, tuple[Any, Spec]] = {}


class Parameter(fem.Constant):
    """A `fem.Constant` with a name and a probability law. Its value starts at the median.

    Args:
        domain: The mesh.
        name: The key of this parameter in every `mu`.
        law: `(low, high)` for a uniform law, or a frozen `scipy.stats` distribution.
        shape: The shape of a vector or tensor parameter. Its components are independent, and
            array arguments of the law give each its own.
    """

    def __init__(self, domain: Any, name: str, law: Any, shape: int | tuple[int, ...] = ()) -> None:
        if not isinstance(name, str) or not name:
            raise ParameterError(
                f"A parameter's name must be text, not {name!r}. "
                "The call is Parameter(domain, name, law)."
            )
        if not isinstance(domain, Mesh | ufl.Mesh):
            raise ParameterError(f"The domain of {name!r} must be a mesh, not {domain!r:.40}.")
        sizes = tuple(shape) if isinstance(shape, tuple | list) else (shape,)
        if not all(isinstance(n, int | np.integer) and n > 0 for n in sizes):
            raise ParameterError(f"The shape of {name!r} must be positive integers, not {shape!r}.")
        sizes = tuple(map(int, sizes))
        self._spec = Spec(name, sizes, component_laws(name, law, sizes))
        median = np.reshape([each.quantile(0.5) for each in self._spec.laws], sizes)
        super().__init__(domain, median.astype(default_scalar_type))
        _specs[id(self._cpp_object)] = (self._cpp_object, self._spec)

    @property
    def name(self) -> str:
        """The key of this parameter in every `mu`."""
        return self._spec.name

    def __str__(self) -> str:
        return self.name


def boundary_parameter(bc: fem.DirichletBC) -> Spec | None:
    """The parameter that is the value of a boundary condition, if one is."""
    value = getattr(bc.g, "_cpp_object", bc.g)
    return _specs[id(value)][1] if id(value) in _specs else None
