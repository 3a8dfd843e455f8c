"""Weights that give the fields of a mixed space a fair share of the natural norm."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from rbfenicsx.truth.matrices import Matrix
from rbfenicsx.truth.product import InnerProduct, NotDefinite, random_vector
from rbfenicsx.truth.solver import Settings


def with_field_weights(
    natural: Matrix,
    a: Matrix,
    fields: np.ndarray,
    free: np.ndarray,
    multipliers: np.ndarray,
    settings: Settings,
) -> Matrix:
    """Scale each field's norm by the power of 100 nearest its stiffness in `a`. Collective.

    Stokes flow of viscosity ν gets about ν‖u‖² + ‖p‖²/ν. Without that the inf-sup constant would
    depend on the units, and bounding it would take a great many anchors.
    """
    comm, labels = natural.comm, fields[free]
    mine = {(bool(multipliers[labels == f].any()), int(f)) for f in np.unique(labels)}
    order = [field for _, field in sorted(set().union(*comm.allgather(mine)))]
    try:
        product = InnerProduct(natural.restricted(free), settings)
    except NotDefinite:
        return natural
    inverse, weights = np.zeros(len(labels)), np.ones(len(fields))
    for field in order:
        own = labels == field

        def diagonal(x: np.ndarray, own: np.ndarray = own) -> np.ndarray:
            return own * a.apply(x)

        def schur(x: np.ndarray, own: np.ndarray = own) -> np.ndarray:
            return own * a.apply(inverse * product.riesz(a.apply(x) * (inverse > 0)), adjoint=True)

        stiffness = _radius(diagonal, product, own) + _radius(schur, product, own)
        weight = 100.0 ** round(np.log10(stiffness) / 2) if stiffness > 0 else 1.0
        weights[fields == field], inverse[own] = weight, 1 / weight
    product.solver.close()
    scaled = natural.like(sparse.diags_array(weights) @ natural.local)
    # A norm that couples its fields cannot be scaled field by field.
    return scaled if scaled.hermitian else natural


def _radius(
    operator: Callable[[np.ndarray], np.ndarray], product: InnerProduct, own: np.ndarray
) -> float:
    """The order of the spectral radius of X⁻¹ operator on one field."""
    vector = own * random_vector(product.matrix, 5)
    for _ in range(5):
        vector = own * product.riesz(operator(vector / product.norms(vector)[0]))
        if (radius := float(product.norms(vector)[0])) == 0:
            break
    return radius
