"""One suite, run on one and two ranks, in the real and the complex build."""

import zlib

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import default_scalar_type
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=40)
settings.load_profile("seeded")

COMPLEX = np.issubdtype(default_scalar_type, np.complexfloating)


def pytest_addoption(parser):
    parser.addoption("--everything", action="store_true", help="skip no test on two ranks")


def left_to_the_other_build(item):
    """Two ranks are slow on tiny meshes, so there the builds take half of the plain tests each."""
    marked = any(mark.name in ("parallel", "real", "complex") for mark in item.iter_markers())
    return not marked and zlib.crc32(item.nodeid.encode()) % 2 != COMPLEX


def pytest_collection_modifyitems(config, items):
    ranks = MPI.COMM_WORLD.size
    allowed = {"serial": ranks == 1, "parallel": ranks > 1, "real": not COMPLEX, "complex": COMPLEX}
    halve = ranks > 1 and not config.getoption("everything")
    unfit = [
        item
        for item in items
        if not all(allowed.get(mark.name, True) for mark in item.iter_markers())
        or (halve and left_to_the_other_build(item))
    ]
    config.hook.pytest_deselected(items=unfit)
    items[:] = [item for item in items if item not in unfit]


@pytest.fixture
def shared_path(tmp_path):
    """A temporary folder that is the same on every rank."""
    return MPI.COMM_WORLD.bcast(tmp_path)
