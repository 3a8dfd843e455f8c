"""The blocks problem beside pyMOR and plain DOLFINx, in one run on one thread."""

import time

from mpi4py import MPI

import numpy as np
from dolfinx.fem.petsc import LinearProblem
from measure import in_turns, reduce_to_size, report, seconds
from pymor.algorithms.greedy import rb_greedy
from pymor.core.logger import set_log_levels
from pymor.models.basic import StationaryModel
from pymor.operators.constructions import LincombOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import MinThetaParameterFunctional, ProjectionParameterFunctional
from pymor.reductors.coercive import CoerciveRBReductor
from scipy import sparse

import rbfenicsx as rb
from rbfenicsx.online.kernels import backend

SIZE, TRAINING = 40, 1000


def train_pymor(problem, training):
    """pyMOR's greedy on the same matrices. Returns its reduced model and the seconds it took."""
    system = problem._system
    units = system.table(np.eye(9))[:, system.table.slices["operator"]]
    thetas = [ProjectionParameterFunctional("kappa", 9, int(i)) for i in units.argmax(axis=0)]
    terms = [NumpyMatrixOperator(sparse.csc_matrix(term.local)) for term in system.terms]
    product = NumpyMatrixOperator(sparse.csc_matrix(system.product.matrix.local))
    load = NumpyMatrixOperator(system.load.vectors.T.copy())
    full = StationaryModel(LincombOperator(terms, thetas), load, output_functional=load.H)
    points = [full.parameters.parse(point) for point in training]
    started = time.perf_counter()
    alpha = MinThetaParameterFunctional(thetas, full.parameters.parse(np.ones(9)))
    reductor = CoerciveRBReductor(full, product=product, coercivity_estimator=alpha)
    reduced = rb_greedy(full, reductor, points, max_extensions=SIZE)["rom"]
    return reduced, time.perf_counter() - started


def truth_solve(forms, problem, points):
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    plain = LinearProblem(
        forms["a"],
        forms["L"],
        bcs=forms["bcs"],
        petsc_options_prefix="plain_",
        petsc_options=options,
    )
    (kappa,) = forms["a"].constants()

    def reassemble():
        for point in points:
            kappa.value = point
            plain.solve()

    theirs = seconds(reassemble, 3) / len(points)
    ours = seconds(lambda: [problem.solve(point) for point in points], 3) / len(points)
    print(f"truth solve: {ours * 1e3:.1f} ms, LinearProblem with MUMPS {theirs * 1e3:.1f} ms")
    report("truth solve, times faster than LinearProblem", theirs / ours, 1)


def main():
    import blocks

    set_log_levels({"pymor": "ERROR"})
    forms = blocks.forms(MPI.COMM_SELF)
    problem = rb.Problem(**forms)
    training, test = problem.parameters.sample(TRAINING), problem.parameters.sample(100_000, seed=1)
    print(f"{problem}, kernel {backend()}")
    model = reduce_to_size(problem, SIZE, training=training)
    print(f"s with all conductivities 1: {problem.evaluate(np.ones(9)).outputs['s']:.8f}")
    peer, peer_offline = train_pymor(problem, training)
    print(f"offline: {model.history.seconds:.2f} s, pyMOR {peer_offline:.1f} s")
    report("offline, times faster than pyMOR", peer_offline / model.history.seconds, 12)

    few = [peer.parameters.parse(point) for point in test[:300]]
    ours = model.evaluate(test[:300])
    theirs = [peer.compute(output=True, solution_error_estimate=True, mu=mu) for mu in few]
    gap = abs(ours.outputs["s"] - [each["output"].item() for each in theirs]).max()
    peer_bound = max(each["solution_error_estimate"].item() for each in theirs)
    print(f"largest field bound: {ours.error_bound.max():.2e}, pyMOR {peer_bound:.2e}; ", end="")
    print(f"the outputs differ by at most {gap:.1e}")

    def plain():
        return [peer.compute(mu=mu, output=True) for mu in few]

    def bounded():
        return [peer.compute(mu=mu, output=True, solution_error_estimate=True) for mu in few]

    singles = [{"kappa": point} for point in test[:2000]]
    for what, count, work, theirs, target in [
        ("output, in a batch", len(test), lambda: model.evaluate(test, bounds=False), plain, 150),
        ("output and bound, in a batch", len(test), lambda: model.evaluate(test), bounded, 100),
        (
            "output and bound, one a call",
            2000,
            lambda: list(map(model.evaluate, singles)),
            bounded,
            10,
        ),
    ]:
        each, theirs = in_turns([work, theirs], 15) / [count, len(few)]
        print(f"{what}: {each * 1e6:.2f} us, pyMOR {theirs * 1e6:.0f} us")
        report(f"{what}, times faster than pyMOR", theirs / each, target)
    truth_solve(forms, problem, test[:10])


if __name__ == "__main__":
    main()
