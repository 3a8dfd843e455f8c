"""Forms written on a parametrised domain, pulled back to the mesh."""

from rbfenicsx.forms.geometry.pullback import Geometry
from rbfenicsx.forms.geometry.triangulation import triangulation_map

__all__ = ["Geometry", "triangulation_map"]
