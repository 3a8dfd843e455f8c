"""The proper generalized decomposition, by the algorithms of Nouy's spectral decomposition."""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from rbfenicsx import checks
from rbfenicsx.errors import AccuracyWarning, InputError, SolveError
from rbfenicsx.parallel import collectively, one_thread_a_rank
from rbfenicsx.parameters.space import TRAINING_STREAM, stream
from rbfenicsx.spectral import premises
from rbfenicsx.spectral.chaos import MOST_DEGREE
from rbfenicsx.spectral.dyadic import Dyadic
from rbfenicsx.spectral.equation import Equation
from rbfenicsx.spectral.expansion import Expansion
from rbfenicsx.spectral.linear import Linear
from rbfenicsx.spectral.quadratic import Quadratic
from rbfenicsx.spectral.separated import Separated
from rbfenicsx.spectral.spaces import Space, TotalDegree
from rbfenicsx.truth.nonlinear import NonlinearProblem
from rbfenicsx.truth.problem import Problem

_METHODS = ("arnoldi", "power", "power-update")
_SPACES: dict[str, Callable[..., Space]] = {
    "total": TotalDegree,
    "separated": Separated,
    "adaptive": Dyadic,
}

_POWER_STEPS = 4
# Arnoldi restarts at a vector with a smaller new part than this, or after this many.
_BREAKDOWN, _ARNOLDI_STEPS = 1e-2, 8
_ROUND_OFF = 1e-11
# The steps without a new least residual after which the iteration counts as stalled.
_PATIENCE = 12


def pgd(
    problem: Problem | NonlinearProblem,
    *,
    degree: int,
    rtol: float = 1e-4,
    method: str = "arnoldi",
    space: str = "total",
    max_rank: int = 200,
    seed: int = 0,
) -> Expansion:
    """Approximate the stochastic Galerkin solution by a short sum Σ u_i(x) λ_i(μ). Collective.

    Args:
        problem: An affine `rb.Problem`, or an `rb.NonlinearProblem` that is quadratic in its
            unknown, as the Navier-Stokes equations are.
        degree: That of the polynomials in the parameters.
        rtol: Stop when (E‖R‖²)^½ is this fraction of the same for the load, where R is the
            residual and its norm is dual to the problem's inner product.
        method: "arnoldi" takes about one solve on the mesh for each mode. "power" and
            "power-update" take up to four; the last also finds all the λ_i anew after each mode.
        space: Where the λ_i lie. "total" is the chaos of that total degree. "separated" has that
            degree in each parameter, and holds the λ_i as sums of products, for many parameters.
            "adaptive" has that degree in each parameter on boxes that are halved as needed, for
            a rough dependence on few.
        max_rank: The most modes.
        seed: Of the functions that start the iterations.

    Warns:
        AccuracyWarning: If it stops short of the tolerance. `converged` is then false.
    """
    if not isinstance(problem, Problem | NonlinearProblem):
        raise InputError(
            f"`problem` must be an rb.Problem or rb.NonlinearProblem, not {type(problem).__name__}."
            " For a model or a problem in time, use rb.uq.collocation."
        )
    comm = problem._system.comm
    with collectively(comm):
        degree = checks.whole_number("degree", degree, 0, MOST_DEGREE)
        rtol = premises.relative_tolerance(rtol)
        max_rank = checks.whole_number("max_rank", max_rank, 1)
        checks.one_of("method", method, _METHODS)
        checks.one_of("space", space, tuple(_SPACES))
        rng = stream(seed, TRAINING_STREAM, 8)
        if space == "adaptive" and method == "power":
            raise InputError("The adaptive space is refined in updates. Use method='arnoldi'.")
        if space != "total" and isinstance(problem, NonlinearProblem):
            raise InputError("A nonlinear problem needs space='total'.")
    premises.check_agreement(
        comm, degree=degree, rtol=rtol, method=method, space=space, max_rank=max_rank, seed=seed
    )
    premises.check_well_posed(problem, degree)
    with one_thread_a_rank(comm):
        if isinstance(problem, NonlinearProblem):
            equation: Equation = Quadratic(problem, degree)
        else:
            kind = _SPACES[space] if problem.parameters.size else TotalDegree
            equation = Linear(problem, partial(kind, problem.parameters, degree))
        try:
            run = _Run(equation, rng, rtol, max_rank)
            failure = run.iterate(method)
            result = equation.expansion(
                rtol,
                method=f"PGD ({method}, {space} space of degree {degree})",
                converged=not failure,
                solves=run.solves,
                history=run.history,
            )
        finally:
            equation.constraint.close()
    if failure:
        warnings.warn(
            f"PGD stopped at rank {result.rank} with the relative residual {result.residual:.1e}, "
            f"above rtol = {rtol:g}: {failure}",
            AccuracyWarning,
            stacklevel=2,
        )
    return result


class _Run:
    """The iteration on one equation."""

    def __init__(
        self, equation: Equation, rng: np.random.Generator, rtol: float, max_rank: int
    ) -> None:
        self._equation, self._rng, self._rtol, self._max_rank = equation, rng, rtol, max_rank
        self._product = equation.system.product
        rank = len(equation.modes)
        first = self._residual(2 * rtol) if rank or equation.constraint.active else 1.0
        self.solves, self.history = 0, [(rank, first * bool(equation.scale))]

    def _residual(self, exact_below: float) -> float:
        residual = self._equation.residual(self._rng, exact_below)
        if not math.isfinite(residual):
            raise SolveError(
                "PGD diverged. Check that the problem is well posed for all parameters; if it is, "
                "use galerkin or rb.reduce."
            )
        return residual

    def iterate(self, method: str) -> str:
        """Add modes until the residual is small. Returns why it is not, or nothing."""
        equation, history = self._equation, self.history
        while history[-1][1] > self._rtol:
            # Plain power iteration adds a term even where its mode is in the span of the others.
            terms = len(history) - 1 if method == "power" else len(equation.modes)
            if failure := self._obstacle(terms):
                history[-1] = (history[-1][0], self._residual(math.inf))
                return failure if history[-1][1] > self._rtol else ""
            if method == "arnoldi":
                self._arnoldi()
            else:
                self._power()
            if method != "power" and len(equation.modes):
                # There is no gain in λ_i far more accurate than the modes allow.
                equation.update(max(self._rtol / 2, min(history[-1][1], 1) / 10))
            history.append((len(equation.modes), self._residual(1.5 * self._rtol)))
        return ""

    def _obstacle(self, terms: int) -> str:
        residuals = [residual for _, residual in self.history[1:]]
        if terms >= self._max_rank:
            return "it reached max_rank. Raise that, or rtol."
        if len(residuals) > _PATIENCE and np.argmin(residuals) < len(residuals) - _PATIENCE:
            return "the residual no longer falls. Raise rtol, or try another method or space."
        return self._equation.exhausted

    def _mode(self, function: Any) -> np.ndarray:
        """D(λ, U), scaled to norm one."""
        self.solves += 1
        mode = self._equation.deterministic(function)
        return mode / (self._product.norms(mode[None])[0] or 1)

    def _power(self) -> None:
        """Add to U a fixed point of u = D(λ, U) and λ = S(u, U)."""
        equation, previous = self._equation, None
        function = equation.guess(self._rng)
        for _ in range(_POWER_STEPS):
            mode = self._mode(function)
            if not self._product.norms(mode[None])[0]:
                return
            function = equation.stochastic(mode, function)
            if previous is not None and self._product.norms((mode - previous)[None])[0] < 0.05:
                break
            previous = mode
        equation.add(equation.extend(mode, _ROUND_OFF), function)

    def _arnoldi(self) -> None:
        """Extend the modes by a Krylov space of u ↦ D(S(u, U), U), with U as it stands."""
        equation, modes = self._equation, self._equation.modes
        function = equation.guess(self._rng)
        steps = min(self._steps(), self._max_rank - len(modes))
        for step in range(steps):
            before = len(modes)
            equation.extend(self._mode(function), _BREAKDOWN if step else _ROUND_OFF)
            if len(modes) == before or step == steps - 1:
                return
            function = equation.stochastic(modes.vectors[-1], function)

    def _steps(self) -> int:
        """No more modes than the last rate of convergence says are needed."""
        (earlier_rank, earlier), (rank, residual) = self.history[-2:][0], self.history[-1]
        if not (rank > earlier_rank and residual < earlier):
            return _ARNOLDI_STEPS
        needed = (rank - earlier_rank) * math.log(residual / self._rtol, earlier / residual)
        return min(math.ceil(needed) + 1, _ARNOLDI_STEPS)
