"""A growing basis, with the operator and the residual projected on it step by step."""

from collections.abc import Sequence

import numpy as np

from rbfenicsx.online.system import ReducedSystem
from rbfenicsx.truth.affine import VectorSum
from rbfenicsx.truth.matrices import EPS, SCALAR, Matrix
from rbfenicsx.truth.orthonormal import Orthonormal, Shares
from rbfenicsx.truth.product import InnerProduct
from rbfenicsx.truth.system import System

# A vector whose new part is smaller than this, relative to itself, adds only round-off.
_DEPENDENT = 2e-14


class Representers:
    """A rank-revealed triangular factor of the Riesz representers of a growing list of functionals.

    The dual norm of Σ w_i b_i is within Σ |w_i| weights_i of ‖factor w‖. Unlike a Gram matrix, the
    factor keeps all its digits when the sum cancels.
    """

    def __init__(self, product: InnerProduct, shares: Shares) -> None:
        self._product, self._shares = product, shares
        self._basis = Orthonormal(product, shares)
        self.factor, self.weights = np.zeros((0, 0), SCALAR), np.zeros(0)

    def add(self, functionals: np.ndarray, magnitudes: np.ndarray) -> None:
        """Append functionals whose entries are sums of these magnitudes. Collective."""
        if not len(functionals):
            return
        product = self._product
        vectors = self._shares.divide(product.riesz, functionals)
        # The defect of the solve counts in full, so an iterative solver costs no rigour.
        mine = self._shares.mine
        defects = abs(functionals[:, mine] - product.matrix.apply_rows(mine, vectors))
        defects += 2 * EPS * magnitudes[:, mine]
        noise = product.dual_norm_ceilings(defects, self._shares.comm, mine)
        coordinates, lost = self._basis.extend(vectors, drop=2 * noise)
        self.factor = np.hstack([_padded(self.factor, len(coordinates), axis=0), coordinates])
        self.weights = np.concatenate([self.weights, noise + lost])


def _padded(array: np.ndarray, length: int, axis: int) -> np.ndarray:
    widths = [(0, 0)] * array.ndim
    widths[axis] = (0, length - array.shape[axis])
    return np.pad(array, widths)


def apply_terms(terms: Sequence[Matrix], block: np.ndarray, adjoint: bool = False) -> np.ndarray:
    """Each term times each vector, the terms running fastest. Collective."""
    images = np.stack([term.apply(block, adjoint) for term in terms], axis=1)
    return images.reshape(len(block) * len(terms), block.shape[1])


def _shared_images(terms: Sequence[Matrix], block: np.ndarray, rows: slice) -> np.ndarray:
    """This group's share of `apply_terms`."""
    images = np.stack([term.apply_rows(rows, block) for term in terms], axis=1)
    return images.reshape(len(block) * len(terms), images.shape[2])


class Projected:
    """The matrices ψᴴ A_q ζ between two growing bases. Only new rows and columns are computed."""

    def __init__(self, terms: Sequence[Matrix], test: Orthonormal, trial: Orthonormal) -> None:
        self._terms, self._test, self._trial = terms, test, trial
        self._matrices = np.zeros((len(terms), 0, 0), SCALAR)

    def _tested(
        self, basis: Orthonormal, other: Orthonormal, start: int, adjoint: bool
    ) -> np.ndarray:
        shares = basis.shares
        new = shares.whole(other.vectors[start:])
        if adjoint:
            images = apply_terms(self._terms, new, adjoint)[:, shares.mine]
        else:
            images = _shared_images(self._terms, new, shares.mine)
        products = shares.careful_inner(basis.vectors, images)
        return products.reshape(len(basis), len(other) - start, len(self._terms)).transpose(2, 0, 1)

    def matrices(self, hermitian: bool = False) -> np.ndarray:
        """Collective. `hermitian` says that the result is, which halves the work."""
        _, rows, columns = self._matrices.shape
        if (rows, columns) != (len(self._test), len(self._trial)):
            grown = _padded(_padded(self._matrices, len(self._test), 1), len(self._trial), 2)
            grown[:, :, columns:] = self._tested(self._test, self._trial, columns, adjoint=False)
            if hermitian:
                flipped = grown[:, :, columns:].copy()
            else:
                flipped = self._tested(self._trial, self._test, rows, adjoint=True)
            grown[:, rows:] = flipped.conj().transpose(0, 2, 1)
            self._matrices = grown
        return self._matrices


class ProjectedVectors:
    """The products ζᴴ f_j with a growing basis."""

    def __init__(self, vectors: np.ndarray, basis: Orthonormal) -> None:
        self._vectors, self._basis = vectors[:, basis.shares.mine], basis
        self._products = np.zeros((len(vectors), 0), SCALAR)

    def products(self) -> np.ndarray:
        """One row for each f_j. Collective."""
        if len(new := self._basis.vectors[self._products.shape[1] :]):
            added = self._basis.shares.careful_inner(new, self._vectors).T
            self._products = np.hstack([self._products, added])
        return self._products


class Projection:
    """One linear problem, primal or dual, on a basis that grows. All methods are collective."""

    def __init__(
        self,
        system: System,
        terms: Sequence[Matrix],
        load: VectorSum,
        shares: Shares,
        *,
        minimum_residual: bool,
    ) -> None:
        self.terms, self.load, self.minimum_residual = terms, load, minimum_residual
        self.basis = Orthonormal(system.product, shares, avoid=system.null)
        self._product, self._hermitian = system.product, system.hermitian
        self._matrices = Projected(terms, self.basis, self.basis)
        self._loads = ProjectedVectors(load.vectors, self.basis)
        exact = minimum_residual or system.sketch is None
        self._residual = Representers(system.product, shares) if exact else system.sketch(shares)  # type: ignore[misc]
        self._residual.add(load.vectors, load.magnitudes)

    def __len__(self) -> int:
        return len(self.basis)

    def extend(self, block: np.ndarray, sizes: np.ndarray | None = None) -> int:
        """Add what is new in the vectors, and return by how much the basis grew.

        A new part counts as round-off if it is tiny beside `sizes`, by default the vectors' norms.
        """
        before, shares = len(self), self.basis.shares
        sizes = self._product.norms(block) if sizes is None else sizes
        self.basis.extend(block, shares.comm.bcast(_DEPENDENT * sizes))
        new = shares.whole(self.basis.vectors[before:])
        # Only this group's share of the magnitudes is read.
        magnitudes = np.zeros((len(new) * len(self.terms), shares.rows))
        absolute = [term.magnitude for term in self.terms]
        magnitudes[:, shares.mine] = _shared_images(absolute, abs(new), shares.mine).real
        self._residual.add(apply_terms(self.terms, new), magnitudes)
        return len(new)

    def reduced(self, noise_scale: float = 1.0) -> ReducedSystem:
        return ReducedSystem(
            self._matrices.matrices(self._hermitian),
            self._loads.products(),
            self._residual.factor,
            noise_scale * self._residual.weights,
            self._hermitian,
            self.minimum_residual,
        )
