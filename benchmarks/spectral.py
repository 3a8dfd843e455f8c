"""PGD against full Galerkin on the layered problem: nine parameters, degree 3.

Each method runs in a process of its own, with the loosest tolerance at which its distance from the
converged Galerkin solution is at most 1e-4, in the mean square of the energy norm. Run it serially.
"""

import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from measure import report

import rbfenicsx as rb

DEGREE, ERROR = 3, 1e-4
METHODS = {"Galerkin": rb.spectral.galerkin, "PGD": rb.spectral.pgd}


def layered():
    from pgd_layered import build

    return build()


def coefficients(problem, expansion):
    """The field of each polynomial, on the free unknowns."""
    modes, functions = expansion._modes[:, problem._system.layout.free], expansion._coefficients
    return modes if functions is None else functions.T @ modes


def tolerances():
    problem = layered()
    norms = problem._system.product.norms
    exact = coefficients(problem, rb.spectral.galerkin(problem, degree=DEGREE, rtol=1e-6))
    found = {}
    for name, method in METHODS.items():
        for rtol in 2 * ERROR / 2 ** np.arange(0, 8, 0.5):
            difference = coefficients(problem, method(problem, degree=DEGREE, rtol=rtol)) - exact
            error = np.linalg.norm(norms(difference)) / np.linalg.norm(norms(exact))
            found[name] = rtol, error
            if error <= ERROR:
                break
    return found


def measured(name, rtol):
    """The seconds, the growth of the peak memory in MB, the rank and the solves."""
    problem = layered()
    before, started = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.perf_counter()
    expansion = METHODS[name](problem, degree=DEGREE, rtol=rtol)
    seconds = time.perf_counter() - started
    memory = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024
    return seconds, memory, expansion.rank, expansion.solves


def main():
    context, times = multiprocessing.get_context("spawn"), {}
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for name, (rtol, error) in pool.submit(tolerances).result().items():
            times[name], memory, rank, solves = pool.submit(measured, name, rtol).result()
            print(
                f"{name:<9} rtol {rtol:.1e}  error {error:.1e}  {times[name]:6.2f} s  "
                f"{memory:4.0f} MB  rank {rank}  {solves} solves",
                flush=True,
            )
    report("PGD over Galerkin to 1e-4, layered, degree 3", times["Galerkin"] / times["PGD"], 5)


if __name__ == "__main__":
    main()
