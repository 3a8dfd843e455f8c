"""Time the online kernels on one thread, against the DGEMM rate and scipy.optimize.linprog.

The fraction of the DGEMM rate counts the textbook operations only: summing the affine terms,
factoring and substituting, or multiplying by the non-zero entries of the residual's factor.

    python benchmarks/kernels.py [solve] [pivots] [residual] [polytope]

To time AVX2 and plain code on an AVX-512 host (forcing OpenBLAS 0.3.34 to AVX2 can crash it):

    CC="gcc -mno-avx512f" python benchmarks/kernels.py
    CC="gcc -mno-avx" OPENBLAS_CORETYPE=Nehalem python benchmarks/kernels.py
"""

import sys
import time

import numpy as np
from scipy.optimize import linprog
from threadpoolctl import threadpool_limits

from rbfenicsx.online.kernels import AffineSolver, Polytope, ResidualNorm, backend

rng = np.random.default_rng(0)


def seconds(function, *arguments, budget=0.15):
    """The best time of one call."""
    function(*arguments)
    best, end = np.inf, time.perf_counter() + budget
    while (start := time.perf_counter()) < end:
        function(*arguments)
        best = min(best, time.perf_counter() - start)
    return best


def normal(shape, is_complex):
    return rng.normal(size=shape) + (1j * rng.normal(size=shape) if is_complex else 0)


def dgemm_rate(size=500):
    square = np.ones((size, size))
    return 2 * size**3 / seconds(np.matmul, square, square.copy(), budget=0.04)


def report(label, flops, method, fallback, batches):
    """Print one row; `method` and `fallback` take the first samples of the batches."""
    count = int(np.clip(2e8 / flops, 64, len(batches[0]))) // 16 * 16
    first = [batch[:count] for batch in batches]
    # In turns, so that a slow spell of the machine hits both.
    turns = [(seconds(method, *first, budget=0.04) / count, dgemm_rate()) for _ in range(8)]
    each, rate = min(taken for taken, _ in turns), max(rate for _, rate in turns)
    alone = seconds(method, *(batch[:1] for batch in batches), budget=0.03)
    slow = seconds(fallback, *first, budget=0.03) / count
    print(
        f"{label:<34}{each * 1e6:10.3f}{flops / each / rate:10.0%}"
        f"{alone * 1e6:11.1f}{slow * 1e6:10.2f}"
    )


def heading(title):
    print(f"\n{title:<34}{'µs/sample':>10}{'of DGEMM':>10}{'one point':>11}{'NumPy':>10}")


def report_solver(label, matrices, theta, hermitian):
    terms, size, _ = matrices.shape
    is_complex = np.iscomplexobj(matrices)
    loads = normal((1, size), is_complex)
    share = 0.5 if hermitian else 1
    summing = share * 2 * terms * size**2 * (2 if is_complex else 1)
    solving = (share * 2 / 3 * size**3 + 2 * size**2) * (4 if is_complex else 1)
    fast, slow = (
        AffineSolver(matrices, loads, hermitian=hermitian, compiled=compiled).solve
        for compiled in (None, False)
    )
    label = f"{label}, Q={terms}, N={size}"
    report(label, summing + solving, fast, slow, (theta, theta[:, :1]))


def solve():
    heading("solve")
    for label, hermitian, is_complex, terms, sizes in [
        ("real Cholesky", True, False, 9, (5, 10, 20, 40, 80, 200)),
        ("real LU", False, False, 9, (5, 10, 20, 40, 80, 200)),
        ("complex Cholesky", True, True, 9, (5, 40, 200)),
        ("complex LU", False, True, 18, (5, 16, 40, 80, 150, 200)),
    ]:
        for size in sizes:
            roots = normal((terms, size, size), is_complex)
            matrices = roots @ roots.conj().mT + (0 if hermitian else roots)
            report_solver(label, matrices, rng.uniform(0.1, 1, (8192, terms)), hermitian)


def pivots():
    heading("solve, with bad pivots")
    for size in (16, 40, 150):
        theta = rng.uniform(0.1, 1, (8192, 9))
        report_solver("real indefinite", normal((9, size, size), False), theta, False)
        matrices = normal((9, size, size), True)
        report_solver("complex indefinite", matrices, theta, False)
        matrices[:, 0, 0] = 0
        report_solver("real zero pivot", matrices.real, theta, False)
        report_solver("complex zero pivot", matrices, theta, False)


def residual():
    heading("residual norm")
    for is_complex, terms, sizes in [
        (False, 9, (5, 10, 20, 40, 80, 200)),
        (True, 18, (16, 40, 150)),
    ]:
        for size in sizes:
            # As with the energy product, one representer of each basis vector is dependent.
            columns = np.arange(1 + size * terms)
            starts = columns[(columns == 0) | (columns % terms != 0)]
            factor = normal((len(starts), len(columns)), is_complex) * (columns >= starts[:, None])
            fast, slow = (
                ResidualNorm(factor, np.ones(len(columns)), 1, terms, compiled=compiled).evaluate
                for compiled in (None, False)
            )
            theta = rng.uniform(0.1, 1, (8192, terms))
            batches = theta, theta[:, :1], normal((len(theta), size), is_complex)
            flops = (8 if is_complex else 2) * np.count_nonzero(factor)
            label = f"{'complex' if is_complex else 'real'}, Q={terms}, N={size}"
            report(label, flops, fast, slow, batches)


def polytope():
    print(
        f"\n{'polytope':<16}{'µs/sample':>10}{'one point':>11}{'NumPy':>10}{'linprog':>10}"
        f"{'speed-up':>10}{'worst bound/optimum':>21}"
    )
    for terms, count in [(2, 10), (4, 30), (9, 50), (9, 200), (20, 50), (20, 200)]:
        # The constraints that the successive constraint method would find for these matrices.
        matrices = rng.normal(size=(terms, 30, 30))
        matrices = (matrices + matrices.mT) / (16 * terms**0.5)
        matrices[0] += 2 * np.eye(30)
        theta = rng.uniform(-1, 1, (count + 500, terms))
        theta[:, 0] = 1
        rows, theta = theta[:count], theta[count:]
        low, high = np.linalg.eigvalsh(matrices)[:, [0, -1]].T
        limits = np.linalg.eigvalsh(np.tensordot(rows, matrices, 1))[:, 0]
        fast, slow = (Polytope(low, high, rows, limits, compiled=c).minimum for c in (None, False))
        start = time.perf_counter()
        optima = [linprog(c, -rows, -limits, bounds=np.c_[low, high]).fun for c in theta[:30]]
        peer = (time.perf_counter() - start) / len(optima)
        each = seconds(fast, theta) / len(theta)
        print(
            f"{f'Q={terms}, J={count}':<16}{each * 1e6:10.2f}{seconds(fast, theta[:1]) * 1e6:11.1f}"
            f"{seconds(slow, theta) / len(theta) * 1e6:10.1f}{peer * 1e6:10.0f}{peer / each:10.0f}"
            f"{(fast(theta[:30]) / optima).min():21.12f}"
        )


def main(names):
    parts = {part.__name__: part for part in (solve, pivots, residual, polytope)}
    if not set(names) <= set(parts):
        sys.exit(__doc__)
    with threadpool_limits(1):
        rate = max(dgemm_rate() for _ in range(20))
        print(f"kernels: {backend()}; DGEMM: {rate / 1e9:.1f} Gflop/s")
        for name in names or parts:
            parts[name]()


if __name__ == "__main__":
    main(sys.argv[1:])
