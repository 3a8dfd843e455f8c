"""A growing orthonormal basis against dense algebra."""

from mpi4py import MPI

import numpy as np
import pytest
from scipy import sparse

from rbfenicsx.truth.matrices import SCALAR, Matrix
from rbfenicsx.truth.orthonormal import Orthonormal
from rbfenicsx.truth.product import InnerProduct
from rbfenicsx.truth.solver import Settings


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("viewed", [(), (0,), (1, 3), range(5)])
def test_growing_keeps_the_vectors_and_the_views_of_them(order, viewed):
    rng, weights = np.random.default_rng(0), np.linspace(1, 9, 3000)
    matrix = Matrix(MPI.COMM_SELF, sparse.diags_array(weights, format="csr", dtype=SCALAR))
    basis, views = Orthonormal(InnerProduct(matrix, Settings(1))), []
    for step in range(5):
        if step in viewed:
            views.append((basis.vectors, basis.vectors.copy()))
        block = rng.normal(size=(3, len(weights))).astype(SCALAR, order=order)
        coordinates, _ = basis.extend(block, np.zeros(3))
        np.testing.assert_allclose(coordinates.T @ basis.vectors, block, atol=1e-12)
    gram = basis.vectors.conj() * weights @ basis.vectors.T
    np.testing.assert_allclose(gram, np.eye(15), atol=1e-13)
    for view, copy in views:
        np.testing.assert_array_equal(view, copy)
