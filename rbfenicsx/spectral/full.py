"""The stochastic Galerkin method: one field for each polynomial of the chaos."""

from functools import cache

import numpy as np
from scipy import sparse

from rbfenicsx import checks
from rbfenicsx.errors import InputError, SolveError
from rbfenicsx.parallel import collectively, one_thread_a_rank
from rbfenicsx.spectral import premises
from rbfenicsx.spectral.chaos import MOST_DEGREE, Chaos, chaos_size
from rbfenicsx.spectral.expansion import Accuracy, Expansion
from rbfenicsx.spectral.kronecker import Iteration, Kronecker, krylov
from rbfenicsx.spectral.outputs import (
    chaos_accuracy,
    chaos_frame,
    embedded,
    output_row,
    sensitivity,
)
from rbfenicsx.truth.matrices import SCALAR
from rbfenicsx.truth.problem import Problem
from rbfenicsx.truth.product import random_vector

# Copies of the solution that conjugate gradients hold, and the least that GMRES adds to them.
_COPIES, _SHORTEST_RESTART = 9, 20
# The direct solver takes this many loads at a time, which then stay in the cache.
_BLOCK = 32


def galerkin(
    problem: Problem, *, degree: int, rtol: float = 1e-8, max_iterations: int = 1000
) -> Expansion:
    """Solve for all the chaos coefficients of the field at once. Collective.

    The operator Σ_q E[θ_q ψ ψᵀ] ⊗ A_q is applied term by term, and preconditioned by one
    factorisation of the mean operator.

    Args:
        problem: An affine `rb.Problem`.
        degree: The total degree of the chaos.
        rtol: The preconditioned residual at which to stop, relative to the first.
        max_iterations: Of conjugate gradients if the problem is Hermitian and coercive, else of
            GMRES. Each makes one solve on the mesh for each polynomial.

    Raises:
        InputError: If the coefficients would not fit in memory.
        SolveError: If the iteration does not converge.
    """
    if not isinstance(problem, Problem):
        raise InputError(
            f"`problem` must be an rb.Problem, not {type(problem).__name__}. A quadratic "
            "NonlinearProblem can go to pgd, and any problem or model to rb.uq.collocation."
        )
    system = problem._system
    with collectively(system.comm):
        degree = checks.whole_number("degree", degree, 0, MOST_DEGREE)
        rtol = premises.relative_tolerance(rtol)
        steps = checks.whole_number("max_iterations", max_iterations, 1)
    premises.check_agreement(system.comm, degree=degree, rtol=rtol, max_iterations=steps)
    restart = _restart(problem, degree)
    premises.check_well_posed(problem, degree)
    chaos = Chaos(system.parameters, degree)
    frame = chaos_frame(chaos, None)
    w, residuals, _ = _solve(problem, chaos, chaos.size, None, rtol, steps, restart)
    residuals = residuals / (residuals[0] or 1)
    outputs = {name: output_row(system, name, frame, w) for name in problem.output_names}
    lift = frame.rows(system.lift.coefficients).T
    modes = embedded(system, w)
    modes += lift @ system.lift.vectors

    def without_lift(size: int) -> np.ndarray:
        return (modes[:size] - lift[:size] @ system.lift.vectors)[:, system.layout.free]

    @cache
    def coarser(size: int) -> dict[str, np.ndarray]:
        lower = _solve(problem, chaos, size, without_lift(size), rtol, steps, restart).solution
        lower_frame = chaos_frame(chaos, sparse.eye_array(size, chaos.size))
        return {name: output_row(system, name, lower_frame, lower) for name in outputs}

    @cache
    def accuracy(name: str) -> Accuracy:
        norm = np.linalg.norm(system.product.norms(without_lift(chaos.size)))
        distance = max(residuals[-1], 1e-14) * norm * sensitivity(system, name, frame)
        try:
            return chaos_accuracy(chaos, outputs[name], lambda n: coarser(n)[name], distance)
        except SolveError:
            return Accuracy()

    return Expansion(
        system.layout,
        modes,
        None,
        chaos,
        outputs,
        method=f"stochastic Galerkin of degree {degree}",
        accuracy=accuracy,
        solves=chaos.size * len(residuals),
        history=list(enumerate(residuals.tolist())),
    )


def _restart(problem: Problem, degree: int) -> int:
    """The number of vectors that GMRES may keep. Raises if even the fewest do not fit."""
    system = problem._system
    count, room = chaos_size(system.parameters.size, degree), premises.memory(system.comm)
    one = count * system.size * SCALAR.itemsize
    copies = _COPIES + _SHORTEST_RESTART * (not system.hermitian)
    if copies * one > 0.8 * room:
        raise InputError(
            f"Degree {degree} in {system.parameters.size} parameters gives {count:,} polynomials "
            f"times {system.size:,} unknowns, for which the iteration needs "
            f"{copies * one / 1e9:,.0f} GB of the {room / 1e9:,.0f} GB there are. Lower the "
            "degree, or use pgd (with space='separated' for many parameters) or rb.uq.mvr."
        )
    return int(np.clip(room / 2 / one - _COPIES, _SHORTEST_RESTART, 200))


def _solve(
    problem: Problem,
    chaos: Chaos,
    size: int,
    start: np.ndarray | None,
    rtol: float,
    steps: int,
    restart: int,
) -> Iteration:
    """The Galerkin solution on the first `size` polynomials."""
    system, inverse = problem._system, problem._accurate_inverse
    grams = [chaos._matrix(theta)[:size, :size] for theta in system.groups["operator"]]
    load = chaos_frame(chaos, None).rows(system.load.coefficients)[:, :size].T @ system.load.vectors
    means = np.array([gram[0, 0] for gram in grams])
    operator = Kronecker(system.terms, grams)

    def mean_solve(block: np.ndarray) -> np.ndarray:
        parts = [block[i : i + _BLOCK] for i in range(0, size, _BLOCK)]
        return np.vstack([inverse.solve(part, check=False) for part in parts])

    inverse.factor(means)
    # Nothing tests the solves inside the iteration, so try a load that no singular matrix solves.
    inverse.solve(random_vector(system.terms[0], 4))
    definite = system.hermitian and problem._pencil.coercive_at_median
    with one_thread_a_rank(system.comm):
        found = krylov(
            system.comm,
            operator,
            mean_solve,
            load,
            start,
            definite=definite,
            rtol=rtol,
            steps=steps,
            restart=restart,
        )
    if found.failure:
        advice = "Raise max_iterations or rtol, or use pgd or rb.reduce."
        if "INDEFINITE" in found.failure:
            advice = (
                "The problem is coercive at the median, but not for all parameters. Narrow their "
                "laws, or use pgd(..., space='adaptive')."
            )
        raise SolveError(
            f"Stochastic Galerkin stopped with {found.failure} after "
            f"{len(found.residuals) - 1} iterations. {advice}"
        )
    return found
