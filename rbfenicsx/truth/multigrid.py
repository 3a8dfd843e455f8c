"""What algebraic multigrid needs to know about a vector-valued space."""

from mpi4py import MPI

import numpy as np

from rbfenicsx.truth.layout import Layout
from rbfenicsx.truth.matrices import total


def rigid_modes(layout: Layout) -> tuple[int, np.ndarray] | None:
    """The unknowns a node, and orthonormal translations and rotations on the free unknowns.

    None unless the space is one displacement-like field. Collective.
    """
    V = layout.spaces[0]
    d = V.mesh.geometry.dim
    if len(layout.spaces) > 1 or d == 1 or V.dofmap.index_map_bs != d:
        return None
    x = V.tabulate_dof_coordinates()[: layout.rows // d, :d]
    x = x - total(layout.comm, x.sum(axis=0)) / (layout.size / d)
    modes = [np.tile(axis, (len(x), 1)) for axis in np.eye(d)]
    for i, j in zip(*np.triu_indices(d, 1), strict=True):
        modes.append(np.zeros_like(x))
        modes[-1][:, i], modes[-1][:, j] = -x[:, j], x[:, i]
    block = np.reshape(modes, (len(modes), layout.rows))[:, layout.free]
    for _ in range(2):
        values, vectors = np.linalg.eigh(total(layout.comm, block @ block.T))
        keep = values > 1e-14 * values[-1]
        block = (vectors[:, keep] / np.sqrt(values[keep])).T @ block
    nodes = layout.free.reshape(-1, d)
    whole_nodes = layout.comm.allreduce(bool(np.all(nodes[:, 0] == nodes.T)), MPI.LAND)
    return (d if whole_nodes else 1), block
