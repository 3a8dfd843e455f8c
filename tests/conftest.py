"""One suite, run on one and two ranks, in the real and the complex build."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import default_scalar_type
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=40)
settings.load_profile("seeded")

COMPLEX = np.issubdtype(default_scalar_type, np.complexfloating)


def pytest_collection_modifyitems(config, items):
    ranks = MPI.COMM_WORLD.size
    allowed = {"serial": ranks == 1, "parallel": ranks > 1, "real": not COMPLEX, "complex": COMPLEX}
    unfit = [
        item for item in items if not all(allowed.get(m.name, True) for m in item.iter_markers())
    ]
    config.hook.pytest_deselected(items=unfit)
    items[:] = [item for item in items if item not in unfit]


@pytest.fixture
def shared_path(tmp_path):
    """A temporary folder that is the same on every rank."""
    return MPI.COMM_WORLD.bcast(tmp_path)
