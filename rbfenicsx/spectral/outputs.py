"""From the modes of a linear problem to its outputs, and the estimate of their errors."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from rbfenicsx.parameters.expressions import Expr
from rbfenicsx.spectral.basis import StochasticBasis
from rbfenicsx.spectral.chaos import Chaos
from rbfenicsx.spectral.expansion import Accuracy
from rbfenicsx.truth.matrices import SCALAR, total
from rbfenicsx.truth.system import System


class Frame(NamedTuple):
    """A basis that holds some coefficients θ, and their products with the functions λ_i.

    Attributes:
        project: Gives θ in the basis.
        times: Gives the rows θ Σ_i weights[k, i] λ_i in the basis.
    """

    basis: StochasticBasis
    project: Callable[[Expr], np.ndarray]
    times: Callable[[Expr, np.ndarray], np.ndarray]

    def rows(self, expressions: Sequence[Expr]) -> np.ndarray:
        rows = [self.project(expr) for expr in expressions]
        return np.array(rows).reshape(len(rows), self.basis.size)


def chaos_frame(chaos: Chaos, functions: np.ndarray | None) -> Frame:
    """The frame of these rows of coefficients, or with None that of the polynomials themselves."""

    def times(expr: Expr, weights: np.ndarray) -> np.ndarray:
        return (weights if functions is None else weights @ functions) @ chaos._matrix(expr)

    return Frame(chaos, chaos._vector, times)


def embedded(system: System, block: np.ndarray) -> np.ndarray:
    """A block on the free unknowns, extended by zero to all."""
    whole = np.zeros((len(block), system.layout.rows), SCALAR)
    whole[:, system.layout.free] = block
    return whole


def output_row(system: System, name: str, frame: Frame, modes: np.ndarray) -> np.ndarray:
    """The output of lift + Σ_i modes[i] λ_i, in the frame's basis. Collective."""
    functional, offset = system.functionals[name], system.offsets[name]
    row = offset.vectors[:, 0] @ frame.rows(offset.coefficients)
    values = total(system.comm, functional.vectors @ modes.T)
    for theta, weights in zip(functional.coefficients, values, strict=True):
        row = row + frame.times(theta, weights[None])[0]
    return row


def sensitivity(system: System, name: str, frame: Frame) -> float:
    """How much an error of unit norm in the field can change an output, roughly. Collective."""
    functional = system.functionals[name]
    if not functional.coefficients:
        return 0.0
    sizes = np.linalg.norm(frame.basis._coordinates(frame.rows(functional.coefficients)), axis=1)
    return float(sizes @ system.product.dual_norms(functional.vectors.conj()))


def chaos_accuracy(
    chaos: Chaos,
    row: np.ndarray,
    coarser: Callable[[int], np.ndarray],
    distance: float,
    pressure: bool = False,
) -> Accuracy:
    """Compare with the solution of one degree less, which `coarser` gives from its size.

    An even or an odd output does not change with every degree. So the variance of the next degree
    is also extrapolated from that of the degree before the last. With a `pressure`, which is not
    solved for anew, what that leaves of the last degree counts as an error in full.
    """
    if chaos.degree > sum(axis.size - 1 for axis in chaos._axes):
        return Accuracy(distance)
    if chaos.degree == 0:
        return Accuracy()
    size = int(np.count_nonzero(chaos._degrees < chaos.degree))
    lower = np.array(coarser(size))
    distance += pressure * float(np.linalg.norm(lower[size:]))
    lower[size:] = 0
    *earlier, before_last, _ = np.bincount(chaos._degrees, abs(row) ** 2)
    missing = 0.0
    if earlier and before_last:
        # The mean sets the scale only where no variance does.
        missing = before_last**2 / max(sum((earlier[1:] or earlier)[-2:]), before_last)
    return Accuracy(distance, lower, float(missing))
