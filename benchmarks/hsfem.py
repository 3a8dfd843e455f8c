"""One HSFEM query against collocation at the same points: time, memory and accuracy. One rank.

A query assembles a compiled load and gives the mean and the deviation fields. Collocation assembles
nothing else: it keeps the entries of every matrix, and solves in three ways.

    python benchmarks/hsfem.py [example (1, 2 or 3) [cells a side]]
"""

import importlib
import sys

from mpi4py import MPI

import numpy as np
from measure import report, seconds
from petsc4py import PETSc
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

import rbfenicsx as rb
from rbfenicsx.spectral.hsfem.collocation import collocation

# The bytes of an entry, and of its column number.
REAL, INDEX = 8, 4


def moments(weights, solutions):
    mean = weights @ solutions
    return mean, np.sqrt(np.maximum(weights @ (solutions - mean) ** 2, 0))


def cholesky(matrix):
    """PETSc's own factorisation, which beats MUMPS on matrices this small."""
    pc = PETSc.PC().create(MPI.COMM_SELF)
    pc.setOperators(matrix)
    pc.setType("cholesky")
    pc.setFactorOrdering("nd")
    pc.setUp()
    return pc


def sparse_solvers(pattern, entries):
    """Factor anew with one ordering, or keep every factor. Each comes with its bytes."""
    structure = pattern.indptr.astype(PETSc.IntType), pattern.indices.astype(PETSc.IntType)
    matrix = PETSc.Mat().createAIJ(pattern.shape, csr=(*structure, entries[0]), comm=MPI.COMM_SELF)
    b, x = matrix.createVecs()

    def filled(values):
        matrix.setValuesCSR(*structure, values)
        matrix.assemble()

    def solve(load, inverses):
        found, b.array_w[:] = np.empty((len(entries), len(load))), load
        for row, inverse in zip(found, inverses, strict=True):
            inverse(b, x)
            row[:] = x.array_r
        return found

    shared, kept = cholesky(matrix), []
    for values in entries:
        filled(values)
        pc = cholesky(matrix)
        kept.append(pc.getFactorMatrix())

    def refactored():
        for values in entries:
            filled(values)
            shared.setUp()
            yield shared.apply

    factor = kept[0].getInfo()["nz_used"] * (REAL + INDEX)
    return {
        "sparse, factored anew": (lambda f: solve(f, refactored()), entries.nbytes + factor),
        "all factors kept": (lambda f: solve(f, [m.solve for m in kept]), len(kept) * factor),
    }


def banded_solver(pattern, entries):
    """LAPACK's banded Cholesky factorisation, after reverse Cuthill-McKee ordering."""
    order = reverse_cuthill_mckee(pattern, symmetric_mode=True)
    position, coo = np.argsort(order), pattern.tocoo()
    row, column = position[coo.row], position[coo.col]
    lower = row >= column
    values, places = entries[:, lower], (row - column)[lower]
    band = np.zeros((places.max() + 1, len(order)), order="F")

    def solve(load):
        found = np.empty((len(values), len(load)))
        for target, each in zip(found, values, strict=True):
            band[:] = 0
            band[places, column[lower]] = each
            target[order] = lapack.dpbsv(band, load[order], lower=1, overwrite_ab=1)[1]
        return found

    return {"banded, factored anew": (solve, values.nbytes + band.nbytes)}


def main(example=1, n=32):
    demo = importlib.import_module(f"hsfem_{example}")
    problem, L = demo.build(MPI.COMM_SELF, n)
    space = rb.spectral.hsfem(problem, level=demo.LEVEL, atol=demo.THRESHOLDS[-1], rtol=0)
    print(f"hsfem_{example}, h = 1/{n}, built in {space.seconds:.1f} s\n{space}")
    free = problem._frame.layout.free

    def query():
        expansion = space.solve(L)
        return expansion.mean().x.array[free], expansion.std().x.array[free]

    solver = space._coupled.solver
    # MUMPS counts its entries in millions once they overflow, with a minus sign.
    factors = solver.ksp.getPC().getFactorMatrix().getMumpsInfog(29)
    held = REAL * (factors if factors > 0 else -1e6 * factors)
    held += solver.matrix.petsc.getInfo()["nz_used"] * (REAL + INDEX)
    held += sum(each.nbytes for each in space._trial.functions)
    ours, fields = seconds(query), query()

    tabulated = collocation(problem, space.points)
    used = tabulated.entries.vectors.any(axis=0)
    pattern = tabulated.pattern.local.copy()
    pattern.data[:] = used
    pattern.eliminate_zeros()
    entries = np.ascontiguousarray(tabulated.entries.vectors[:, used])
    others = banded_solver(pattern, entries) | sparse_solvers(pattern, entries)

    print(f"{'':38}{'query (ms)':>11}{'memory (MB)':>13}{'ratio':>8}")
    print(f"{'HSFEM':38}{1e3 * ours:>11.1f}{held / 1e6:>13.0f}")
    times = {}
    for name, (solve, size) in others.items():

        def reference(solve=solve):
            return moments(space.weights, solve(space._loads(L).vectors[0]))

        times[name] = seconds(reference, 2)
        truth = reference()
        mean, std = (abs(a - b).max() for a, b in zip(fields, truth, strict=True))
        print(
            f"{'collocation, ' + name:38}{1e3 * times[name]:>11.1f}{size / 1e6:>13.0f}"
            f"{times[name] / ours:>8.1f}"
        )
    scale = truth[1].max()
    print(f"largest errors over the largest deviation: mean {mean / scale:.1e}, ", end="")
    print(f"deviation {std / scale:.1e}")
    kept = times.pop("all factors kept")
    report("HSFEM query against collocation that factors anew", min(times.values()) / ours, 10)
    report("HSFEM query against collocation that keeps all factors", kept / ours, 10)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
