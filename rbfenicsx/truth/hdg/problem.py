"""From coefficients and boundary data to a Problem."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rbfenicsx import checks
from rbfenicsx.errors import InputError
from rbfenicsx.parameters.expressions import ONE
from rbfenicsx.truth.hdg.blocks import StackMatrix
from rbfenicsx.truth.hdg.condensed import CondensedInverse
from rbfenicsx.truth.hdg.data import BoundaryData, check_mesh, expression
from rbfenicsx.truth.hdg.spaces import Spaces
from rbfenicsx.truth.hdg.terms import TermBuilder
from rbfenicsx.truth.matrices import Matrix
from rbfenicsx.truth.problem import Problem
from rbfenicsx.truth.system import Discretisation, System, Terms

_NORM = {"diffusion": 1, "reaction": 0, "robin": None}


def hdg(
    mesh: Any,
    degree: int,
    *,
    diffusion: Any = 1,
    reaction: Any = 0,
    source: Any = 0,
    robin: Any = None,
    neumann: Any = None,
    dirichlet: Any = None,
    facet_tags: Any = None,
    outputs: Mapping[str, Callable[..., Any]] | None = None,
    stabilisation: Any = None,
    inner_product: Mapping[str, Any] | None = None,
    petsc_options: Mapping[str, Any] | None = None,
) -> Problem:
    """The problem −∇·(κ∇u) + ϱu = f by the hybridizable discontinuous Galerkin method. Collective.

    On the boundary κ∇u·n + νu = g, except where `dirichlet` gives u; ν and g are zero where they
    are not given. Each datum is a number or a UFL expression, and may hold parameters. `solve` and
    `reconstruct` return the named tuple of Functions `(u, gradient, trace)`.

    Args:
        mesh: Of intervals, triangles, quadrilaterals, tetrahedra or hexahedra.
        degree: The polynomial degree p of all three fields. On simplices u and the gradient
            converge with order p + 1.
        diffusion: κ, a scalar or a matrix.
        reaction, source: ϱ and f.
        robin, neumann, dirichlet: ν, g and u. Each is one datum for the whole boundary, or
            {part: datum}. A part is a marker function of x, or a tag or a tuple of tags. Later
            parts override earlier ones.
        facet_tags: The MeshTags to which tags refer.
        outputs: Named functions of `u`, or of `u` and its gradient, that return a linear form,
            such as `lambda u: u * ufl.dx`. Nothing is conjugated.
        stabilisation: τ in the numerical flux κ(∇u·n − τ(u − û)), an inverse length. The default
            is one over the side of a cube of the mesh's volume. For waves, take the wavenumber.
        inner_product: The "diffusion" (default 1), "reaction" and "robin" of the HDG form in whose
            norm errors are bounded. The default is the Hermitian part of the problem's own form
            at the median if that is positive definite, and otherwise diffusion and reaction 1.
        petsc_options: For the solver of the condensed system, whose unknowns are the trace.
    """
    check_mesh(mesh)
    degree = checks.whole_number("degree", degree)
    if not isinstance(petsc_options, Mapping | None):
        raise InputError('`petsc_options` must be a dict, such as {"ksp_type": "cg"}.')
    if not isinstance(inner_product, Mapping | None) or set(inner_product or ()) - set(_NORM):
        raise InputError(
            f"`inner_product` must be a dict with keys among {list(_NORM)}, such as "
            '{"diffusion": 1, "reaction": 1}.'
        )
    functionals = _functionals(outputs)
    spaces = Spaces(mesh, degree)
    build = TermBuilder(spaces)
    whole = StackMatrix(mesh.comm, spaces.rows, spaces.numbers(np.ones(spaces.rows, bool)))

    def form(builder: TermBuilder, tau: Terms, diffusion: Any, reaction: Any, robin: Any) -> Terms:
        kappa = expression("diffusion", diffusion, mesh, tensor=True)
        nu = BoundaryData("robin", robin, mesh, facet_tags)
        terms = builder.operator(kappa, tau, expression("reaction", reaction, mesh), nu)
        if not terms or kappa == 0:
            raise InputError("`diffusion` is zero. HDG needs it in every cell.")
        return terms

    def norm(data: Mapping[str, Any]) -> Matrix:
        # A builder of its own, since parameters that only the norm holds are not the problem's.
        builder, size = TermBuilder(spaces), [(ONE, abs(build.at_median(tau)))]
        return whole.assembled(builder.at_median(form(builder, size, **{**_NORM, **data})))

    if stabilisation is None:
        stabilisation = mesh.comm.allreduce(spaces.mass.sum()) ** (-1 / mesh.topology.dim)
    if not (tau := build.cell_means(expression("stabilisation", stabilisation, mesh))):
        raise InputError("`stabilisation` is zero. Give a positive one, or leave it out.")
    operator = form(build, tau, diffusion, reaction, robin)
    flux = BoundaryData("neumann", neumann, mesh, facet_tags)
    load = build.load(expression("source", source, mesh), flux)
    fixed = BoundaryData("dirichlet", dirichlet, mesh, facet_tags)
    spaces.fix(fixed.facets)
    boundary = build.boundary(fixed)
    output_terms = {name: build.output(name, each) for name, each in functionals.items()}
    system = System(
        Discretisation(
            spaces,
            build.parameters,
            [(c, whole.assembled(stack)) for c, stack in operator],
            load,
            boundary,
            output_terms,
            None if inner_product is None else norm(inner_product),
            lambda: norm({"reaction": 1}),
        )
    )
    stacks = dict(operator)
    ordered = [stacks[c] for c in system.groups["operator"]]
    problem = Problem._assembled(system, CondensedInverse(system, spaces, ordered, petsc_options))
    problem._custom_solver = bool(petsc_options)
    return problem


def _functionals(outputs: Any) -> dict[str, Callable[[Any, Any], Any]]:
    """Each output as a function of both u and the gradient."""
    advice = (
        "`outputs` must map names to functions of u, or of u and its gradient, such as "
        '{"mean": lambda u: u * ufl.dx}.'
    )

    def of_both(function: Any) -> Callable[[Any, Any], Any]:
        # Forms and expressions can be called too.
        if not callable(function) or hasattr(function, "ufl_domain"):
            raise InputError(advice)
        for count in (1, 2):
            try:
                inspect.signature(function).bind(*range(count))
            except TypeError:
                continue
            return function if count == 2 else lambda u, _: function(u)
        raise InputError(advice)

    if not isinstance(outputs, Mapping | None) or not all(
        isinstance(name, str) for name in outputs or ()
    ):
        raise InputError(advice)
    return {name: of_both(function) for name, function in (outputs or {}).items()}
