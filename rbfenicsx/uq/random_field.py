"""Random fields on a mesh, as truncated Karhunen-Loève expansions."""

import math
import warnings
from dataclasses import dataclass
from itertools import pairwise
from numbers import Real
from typing import Any

from mpi4py import MPI  # noqa: F401  (loads the library that DOLFINx links to)

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import linalg

from rbfenicsx import checks
from rbfenicsx.errors import AccuracyWarning, InputError, ParameterError
from rbfenicsx.forms.parameter import Parameter
from rbfenicsx.parallel import collectively
from rbfenicsx.parameters.laws import component_laws
from rbfenicsx.truth.assembly import JIT_OPTIONS
from rbfenicsx.uq.covariance import (
    Covariance,
    check_covariance,
    coarse_quadrature,
    leading_eigenpairs,
)

_UNIT_UNIFORM = (-math.sqrt(3), math.sqrt(3))
_MOST_TERMS = 500
# Relative to the largest, an eigenvalue under this is round-off.
_NEGLIGIBLE = 1e-12
_EQUAL = 1e-7


@dataclass(frozen=True, repr=False, eq=False)
class RandomField:
    """The field mean + Σ sqrt(λ_k) φ_k(x) ξ_k.

    Attributes:
        field: That sum, a UFL expression.
        parameter: The vector `Parameter` whose components, once standardised, are the ξ_k.
        eigenvalues: The λ_k, falling.
        modes: The φ_k, Functions that are orthonormal in L².
        variance_kept: The integral of the variance of `field`, over that of the full field.
    """

    field: Any
    parameter: Parameter
    eigenvalues: np.ndarray
    modes: tuple[fem.Function, ...]
    variance_kept: float

    def __repr__(self) -> str:
        return (
            f"Random field {self.parameter.name!r}: {len(self.modes)} terms keep "
            f"{100 * self.variance_kept:.4g} % of the variance"
        )


def karhunen_loeve(
    V: Any,
    name: str,
    covariance: Any = "exponential",
    *,
    length: Any = None,
    std: float = 1.0,
    mean: Any = 0.0,
    smoothness: float | None = None,
    terms: int | None = None,
    variance_kept: float | None = None,
    law: Any = _UNIT_UNIFORM,
    resolution: int = 2000,
) -> RandomField:
    """Expand a random field in the eigenfunctions of its covariance. Collective.

    SLEPc solves the eigenproblem on at most `resolution` quadrature points. The modes are then
    extended to every node through the covariance, and diagonalised again in the mesh's own mass
    matrix. Time and memory are linear in the size of the mesh. The modes, signs included, do not
    depend on the number of ranks.

    Args:
        V: A scalar Lagrange space for the modes, continuous or not, or a mesh for degree 1.
        name: The name of the new parameter.
        covariance: With r the distance in correlation lengths, "exponential" for exp(-r),
            "gaussian" for exp(-r²/2), or "matern". Or a function C(x, y) of arrays that
            broadcast, where x[0] is the first coordinate.
        length: The correlation length of a named covariance, or one for each axis.
        std: The covariance is multiplied by its square.
        mean: A number or a UFL expression.
        smoothness: Matérn's ν, by default 1.5.
        terms: The number of terms.
        variance_kept: Instead of `terms`, take the fewest that keep this part of the variance.
            The default is 0.95.
        law: The law of each component of the parameter, by default uniform. It is shifted and
            scaled to mean 0 and variance 1 in the field. `scipy.stats.norm()` makes it Gaussian.
        resolution: The most quadrature points. Memory grows with its square.

    Warns:
        AccuracyWarning: If the mesh or the quadrature is too coarse for the terms kept.
    """
    V = _scalar_space(V)
    comm = V.mesh.comm
    with collectively(comm):
        kernel = Covariance(covariance, length, smoothness, V.mesh.geometry.dim)
        resolution = checks.whole_number("resolution", resolution, 1)
        if checks.tolerance("std", std) == 0:
            raise InputError("`std` must be positive. A field with no spread is just its mean.")
        if not isinstance(mean, Real) and getattr(mean, "ufl_shape", None) != ():
            raise InputError(f"`mean` must be a number or a scalar UFL expression, not {mean!r}.")
        if terms is not None and variance_kept is not None:
            raise InputError("Give `terms` or `variance_kept`, not both.")
        terms = None if terms is None else checks.whole_number("terms", terms, 1, _MOST_TERMS)
        kept = checks.tolerance("variance_kept", 0.95 if variance_kept is None else variance_kept)
        if not 0 < kept < 1:
            raise InputError(f"`variance_kept` must lie between 0 and 1, not {variance_kept!r}.")
        centre, spread = _mean_and_std(name, law)

    operator = _Operator(V, kernel, resolution)
    values, columns = operator.expansion(terms, kept)
    parameter = Parameter(V.mesh, name, law, shape=(len(values),))
    # The amplitudes go into Functions, so that no form holds them as literals.
    pieces = [_function(V, column * std / spread) for column in columns.T]
    field = sum(((parameter[k] - centre) * piece for k, piece in enumerate(pieces)), start=mean)
    modes = tuple(_function(V, column) for column in (columns / np.sqrt(values)).T)
    return RandomField(
        field, parameter, std**2 * values, modes, min(float(values.sum() / operator.trace), 1.0)
    )


def _scalar_space(V: Any) -> fem.FunctionSpace:
    if isinstance(V, mesh.Mesh):
        return fem.functionspace(V, ("Lagrange", 1))
    if not isinstance(V, fem.FunctionSpace) or V.value_shape or not V.element.interpolation_ident:
        raise InputError(
            "`V` must be a mesh or a scalar Lagrange space, such as "
            'fem.functionspace(domain, ("Lagrange", 1)).'
        )
    return V


def _mean_and_std(name: str, given: Any) -> tuple[float, float]:
    (law,) = component_laws(name, given, ())
    if law.frozen is None:
        return (law.low + law.high) / 2, (law.high - law.low) / math.sqrt(12)
    if not 0 < law.frozen.std() < math.inf:
        raise ParameterError(f"The law of {name!r} must have a finite variance. Choose another.")
    return float(law.frozen.mean()), float(law.frozen.std())


def _function(V: fem.FunctionSpace, values: np.ndarray) -> fem.Function:
    function = fem.Function(V)
    function.x.array[:] = values
    function.x.scatter_forward()
    return function


class _Operator:
    """The covariance operator on a mesh. Its methods are collective.

    Arrays hold all of a rank's nodes, ghosts too, and the mass matrix is that of its own cells.
    So an integral is a sum over the ranks, and needs no exchange of ghost values.
    """

    def __init__(self, V: fem.FunctionSpace, kernel: Covariance, resolution: int) -> None:
        self._comm, self._kernel = V.mesh.comm, kernel
        form = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
        compiled = fem.form(form, jit_options=JIT_OPTIONS)
        mass = fem.assemble_matrix(compiled).to_scipy(ghosted=True)
        # Other ranks' cells may add columns, which stay empty since nothing is exchanged.
        self._mass = mass[:, : mass.shape[0]].real.copy()
        self._x = x = V.tabulate_dof_coordinates()[:, : V.mesh.geometry.dim]
        ends = self._comm.allgather((x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)))
        self._box = np.array([np.min(ends, axis=0)[0], np.max(ends, axis=0)[1]])
        # The diagonal is positive for every degree, which the row sums are not.
        self._nodes, weights = coarse_quadrature(
            self._comm, x, self._mass.diagonal(), self._box, kernel.lengths, resolution
        )
        self._roots = np.sqrt(weights * self._sum(self._mass.sum()) / weights.sum())
        with collectively(self._comm):
            trace = np.sum(self._mass @ kernel.diagonal(x))
            self._matrix = (
                self._roots[:, None] * kernel.matrix(self._nodes, self._nodes) * self._roots
            )
            check_covariance(self._matrix)
        self.trace = self._sum(trace)

    def _sum(self, value: Any) -> Any:
        return self._comm.bcast(self._comm.reduce(value))

    def expansion(self, terms: int | None, kept: float) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues λ_k, and the columns sqrt(λ_k) φ_k."""
        count = terms or 16
        while True:
            asked = count + max(count // 2, 12)
            coarse, vectors = self._coarse_pairs(asked)
            last = terms or count == _MOST_TERMS or len(coarse) <= count
            if last or coarse[:count].sum() >= kept * np.trace(self._matrix):
                values, columns = self._refine(coarse, vectors)
                reached = np.cumsum(values[:count]) >= kept * self.trace
                if last or reached.any():
                    break
            count = min(2 * count, _MOST_TERMS)
        if terms is not None and len(values) < terms:
            raise InputError(
                f"The covariance has only {len(values)} modes above round-off on this mesh and at "
                f"this `resolution`. Ask for that many `terms` at most, not {terms}."
            )
        if terms is None and not reached.any():
            raise InputError(
                f"{len(reached)} terms keep only {values[:count].sum() / self.trace:.6g} of the "
                f"variance, short of {kept:.6g}. Lower `variance_kept`, give `terms`, or refine "
                "the mesh and raise `resolution`."
            )
        terms = terms or int(reached.argmax()) + 1
        if abs(values[:terms].sum() / coarse[:terms].sum() - 1) > 0.05:
            warnings.warn(
                f"The field's {terms} modes are poorly resolved by {len(self._nodes)} quadrature "
                "points and this mesh, so other modes would keep more of the variance. Refine the "
                "mesh, raise `resolution` or keep fewer terms.",
                AccuracyWarning,
                stacklevel=3,
            )
        return values[:terms], self._oriented(values, columns, terms)

    def _coarse_pairs(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        pairs = None
        with collectively(self._comm):
            if self._comm.rank == 0:
                pairs = leading_eigenpairs(self._matrix, count)
        values, vectors = self._comm.bcast(pairs)
        keep = np.count_nonzero(values > _NEGLIGIBLE * values[0])
        if keep == count and (last := _clusters(values)[-1].start) > count // 2:
            # The last eigenspace may be incomplete, and which part was found is arbitrary.
            keep = last
        return values[:keep], vectors[:, :keep]

    def _refine(self, values: np.ndarray, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Extend the modes to the nodes by Nyström's formula, and diagonalise their Gram matrix.

        The extended field is the full one's best prediction from a few of its averages, so it
        never has more variance. Its eigenvalues are far better than those of the quadrature.
        """
        weights = self._roots[:, None] * vectors / np.sqrt(values)
        columns = np.empty((len(self._x), len(values)))
        with collectively(self._comm):
            for at in range(0, len(self._x), 64):
                rows = slice(at, at + 64)
                columns[rows] = self._kernel.matrix(self._x[rows], self._nodes) @ weights
        refined, rotation = self._comm.bcast(
            linalg.eigh(self._sum(columns.T @ (self._mass @ columns)))
        )
        keep = np.flatnonzero(refined > _NEGLIGIBLE * refined[-1])[::-1]
        return refined[keep], columns @ rotation[:, keep]

    def _oriented(self, values: np.ndarray, columns: np.ndarray, terms: int) -> np.ndarray:
        """Settle each mode's sign, and the basis of each eigenspace, against fixed functions.

        Those are cusps at arbitrary places, to which no mode is orthogonal by symmetry.
        """
        clusters = [cluster for cluster in _clusters(values) if cluster.start < terms]
        width = max(cluster.stop - cluster.start for cluster in clusters)
        extent = self._box[1] - self._box[0]
        unit = (self._x - self._box[0]) / np.where(extent > 0, extent, 1)
        places = np.random.default_rng(1).random((width, 1, unit.shape[1]))
        probes = np.exp(-3 * np.linalg.norm(unit - places, axis=2))
        overlaps = self._sum(columns.T @ (self._mass @ probes.T))
        for cluster in clusters:
            q, r = linalg.qr(overlaps[cluster, : cluster.stop - cluster.start])
            columns[:, cluster] = columns[:, cluster] @ (q * np.copysign(1, np.diag(r)))
        return columns[:, :terms]


def _clusters(values: np.ndarray) -> list[slice]:
    """The runs of equal eigenvalues."""
    cuts = [0, *(np.flatnonzero(values[1:] < (1 - _EQUAL) * values[:-1]) + 1), len(values)]
    return [slice(start, stop) for start, stop in pairwise(cuts)]
