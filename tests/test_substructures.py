"""The distributed test of definiteness against dense eigenvalues."""

from mpi4py import MPI

import numpy as np
import pytest
from scipy import sparse

from rbfenicsx.truth.matrices import COMPLEX, Matrix
from rbfenicsx.truth.substructures import _eliminate, has_positive_pivots

WORLD = MPI.COMM_WORLD


@pytest.mark.parametrize("reach", [0, 1, 4, 40])
@pytest.mark.parametrize("first_rows", [0, 1, 17, 39, 40])
def test_the_verdict_changes_at_the_least_eigenvalue(reach, first_rows):
    rng, n = np.random.default_rng([reach, first_rows]), 40
    ends = np.linspace(first_rows, n, WORLD.size).astype(int) if WORLD.size > 1 else [n]
    mine = slice([0, *ends][WORLD.rank], ends[WORLD.rank])
    near = abs(np.subtract.outer(np.arange(n), np.arange(n))) <= reach
    for _ in range(5):
        half = rng.normal(size=(n, n)) + (1j * rng.normal(size=(n, n)) if COMPLEX else 0)
        half *= near * (rng.random((n, n)) < 0.5)
        dense = half + half.conj().T
        least, second = np.linalg.eigvalsh(dense)[:2]
        # Two negative eigenvalues leave the determinant positive.
        for shift, expected in [(least - 1e-9, True), (least + 1e-9, False), (second + 0.1, False)]:
            rows = sparse.csr_array((dense - shift * np.eye(n))[mine])
            assert has_positive_pivots(Matrix(WORLD, rows)) == expected


@pytest.mark.complex
@pytest.mark.serial
def test_pivots_of_round_off_size_do_not_hide_a_negative_eigenvalue():
    rng = np.random.default_rng(1)
    for _ in range(4000):
        # A block of rank two, and a border that leaves its range.
        parts = rng.normal(size=(4, 3)) + 1j * rng.normal(size=(4, 3))
        roots, border = parts[:, :2], parts[:, 2:]
        dense = np.block([[roots @ roots.conj().T, border], [border.conj().T, np.ones((1, 1))]])
        assert _eliminate(sparse.csr_array((dense + dense.conj().T) / 2), "NATURAL") is None
