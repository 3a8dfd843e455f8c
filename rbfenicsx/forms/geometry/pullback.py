"""The geometry of a problem: a checked map, and forms pulled back under it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from ufl import classes as c
from ufl.algorithms.analysis import extract_type

from rbfenicsx.errors import InputError
from rbfenicsx.forms.geometry import admissible, maps
from rbfenicsx.forms.geometry.affine import AffinePullBack
from rbfenicsx.forms.geometry.reading import read_map
from rbfenicsx.forms.geometry.transform import smooth_frame, transformed
from rbfenicsx.forms.lowering import Measure, Node, add, lowered_integrals
from rbfenicsx.parameters.expressions import Expr

_KINDS = ("cell", "exterior_facet", "interior_facet", "vertex")


class Geometry:
    """The map from the mesh of some forms to the physical domain. Making one is collective.

    Args:
        geometry: A UFL vector in x and the parameters, {cell tag: such a vector} with the identity
            on other cells, or the result of `triangulation_map`.
        forms: The user's forms, which give the mesh and the cell tags. Other items are ignored.

    Attributes:
        mesh: The unmoved mesh.
        specs: The map's parameters.
        validity: For a piecewise affine map, expressions that are all positive until it folds.

    Raises:
        InputError: If the map folds or tears the domain at one of the parameters tried.
    """

    def __init__(self, geometry: Any, forms: Sequence[Any]) -> None:
        self._map = mapping = read_map(geometry, forms)
        self.mesh, self.specs = mapping._mesh, mapping._space._specs
        self.validity: tuple[Expr, ...] = ()
        points = admissible.trial_points(mapping._space)
        sign = admissible.orientation(mapping, points)
        admissible.check_continuous(mapping, points)
        if isinstance(mapping, maps.AffineMap):
            signs = admissible.signed_factors(mapping, points)
            self.validity = tuple(factor * own for factor, own in signs.items())
            self._affine = AffinePullBack(mapping, sign, signs)
        elif isinstance(mapping, maps.SmoothMap):
            frame = smooth_frame(self.mesh.ufl_domain(), mapping._position, sign)
            self._frames = {"+": frame, "-": frame}

    def pull_back(self, form: Any) -> Any:
        """The form on the mesh that equals `form` on the physical domain. Collective.

        It keeps the quadrature rules of `form`. Functions keep their degrees of freedom, and so
        move with the mesh. What is not a UFL form, such as 0, is returned as it is.
        """
        if not isinstance(form, ufl.Form) or form.empty():
            return form
        integrands: dict[Measure, list[Node]] = {}
        for measure, integrand in lowered_integrals(form):
            integrands.setdefault(measure, []).append(integrand)
        integrals = []
        for measure, parts in integrands.items():
            pulled = self._integrand(measure, add(parts))
            if not isinstance(pulled, c.Zero):
                integrals.append(measure.integral(pulled))
        return ufl.Form(integrals)

    def _integrand(self, measure: Measure, integrand: Node) -> Node:
        kind, domain = measure.template.integral_type(), self.mesh.ufl_domain()
        if measure.template.ufl_domain() != domain:
            raise InputError(
                "A form integrates over another mesh than the one that `geometry` maps. Use that "
                "mesh in every measure, with `entity_maps` for functions on submeshes."
            )
        if kind not in _KINDS or measure.shape_derivatives:
            what = "shape derivatives" if kind in _KINDS else f"{kind} integrals"
            raise InputError(f"`geometry` cannot map {what}. It maps dx, ds, dS and dP.")
        if kind == "vertex":
            if extract_type(integrand, (c.Grad, c.GeometricQuantity)):
                raise InputError(
                    "`geometry` cannot map x or a derivative in a dP integral. Write the vertex's "
                    "physical position in the parameters instead."
                )
            return integrand
        if isinstance(self._map, maps.AffineMap):
            return self._affine(measure.template, integrand)
        return transformed(integrand, kind, domain, self._frames)

    def physical_points(self, point_by_name: Mapping[str, Any]) -> np.ndarray:
        """Where the nodes go, in an array like `mesh.geometry.x`. Other names are ignored."""
        mapping, geometry = self._map, self.mesh.geometry
        mine = {name: point_by_name[name] for name in mapping._space.names if name in point_by_name}
        (point,), _ = mapping._space._points(mine, extrapolate=True)
        points, cells = geometry.x.copy(), np.arange(len(mapping._labels))
        points[geometry.dofmaps[0], : geometry.dim] = mapping._images(cells, point).real
        return points
