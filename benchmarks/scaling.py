"""Two ranks against one, and ten times the unknowns. Starts each measurement with mpiexec."""

import json
import resource
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from measure import in_turns, reduce_to_size, report, seconds
from scipy import stats

import rbfenicsx as rb


def peak_bytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def uneven():
    """Plain conjugate gradients, whose iterations grow with a contrast of up to 1e6."""
    from mpi4py import MPI

    import ufl
    from dolfinx import fem, mesh

    domain = mesh.create_unit_square(MPI.COMM_SELF, 32, 32)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    k = rb.Parameter(domain, "k", stats.loguniform(1e-6, 1))
    a = (ufl.conditional(x[0] < 0.5, k, 1) * ufl.dot(ufl.grad(u), ufl.grad(v)) + k * u * v) * ufl.dx
    options = {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 10**6}
    return rb.Problem(a, x[1] * v * ufl.dx, outputs={"s": u * ufl.dx}, petsc_options=options)


def one_and_two(alone, together, turns):
    """The best seconds on one rank and on two. In turns, so that a slow spell hits both."""
    from mpi4py import MPI

    world, times = MPI.COMM_WORLD, []
    for turn in range(turns):
        one = seconds(alone, 1) if world.rank == turn % 2 else 0
        # A rank that waits in MPI would keep its core busy.
        waiting = world.Ibarrier()
        while not waiting.Test():
            time.sleep(0.01)
        world.Barrier()
        times.append([world.allreduce(each, MPI.MAX) for each in (one, seconds(together, 1))])
    return np.min(times, axis=0).tolist()


def ranks():
    """Seconds for each stage on one rank, and on two that each hold the mesh or split it."""
    from mpi4py import MPI

    import blocks

    world, own = MPI.COMM_WORLD, MPI.COMM_SELF
    whole, split, small = blocks.build(own), blocks.build(world), blocks.build(own, 24)
    model, rough = reduce_to_size(whole, 40, comm=world), uneven()

    def train(problem, **options):
        return lambda comm: reduce_to_size(problem, 40, comm=comm, **options)

    def sample(source, count):
        return lambda comm: rb.uq.monte_carlo(source, "s", samples=count, comm=comm)

    def half():
        sample(whole, 32)(own)

    def compare(work, turns, shared=None):
        return one_and_two(lambda: work(own), lambda: (shared or work)(world), turns)

    costs = [seconds(lambda k=k: rough.evaluate({"k": k})) for k in np.logspace(-6, 0, 13)]
    return {
        "spread": max(costs) / min(costs),
        "ceiling": one_and_two(lambda: [half(), half()], half, 12),
        "fixed": compare(sample(model, 16), 9)[1],
        "groups": {
            "offline": compare(train(whole), 6),
            "training on 1e6 points": compare(train(small, training=10**6), 6),
            "model sampling": compare(sample(model, 500_000), 12),
            "truth sampling": compare(sample(whole, 64), 12),
            "uneven truth sampling": compare(sample(rough, 400), 6),
        },
        "split": {
            "offline": compare(train(whole), 4, train(split)),
            "truth sampling": compare(sample(whole, 64), 4, sample(split, 64)),
        },
    }


def growth(n, path):
    """Blocks on n × n squares, on one rank. The model is saved to `path`."""
    import blocks

    problem = blocks.build(n=int(n))
    before, system = peak_bytes(), problem._system
    model = reduce_to_size(problem, 40)
    held = peak_bytes() - before
    model.save(path)
    entries = system.product.solver.ksp.getPC().getFactorMatrix().getMumpsInfog(29)
    vectors = model.size + len(model._core.system.factor)
    return {
        "unknowns": system.size,
        "offline": model.history.seconds,
        "factorisation": seconds(lambda: problem._inverse.factor(system.median), 3),
        "memory": held,
        "needed": 8 * (2 * entries + vectors * system.size),
    }


def many_samples():
    import blocks

    model = reduce_to_size(blocks.build(n=12), 5)
    found = {}
    for count in (10**6, 10**8):
        taken = seconds(lambda count=count: rb.uq.monte_carlo(model, "s", samples=count), 1)
        found[str(count)] = (peak_bytes(), taken)
    return found


def launch(count, *job):
    mpiexec = Path(sys.executable).with_name("mpiexec")
    command = [mpiexec, "-n", str(count), sys.executable, __file__, *map(str, job)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def compare_ranks():
    found = launch(2, "ranks")
    print(f"the uneven solves differ in cost by a factor of {found['spread']:.0f}")
    print(f"the fixed cost of a sampling call on 2 ranks: {found['fixed'] * 1e3:.1f} ms")
    print(f"two ranks that never communicate gain {np.divide(*found['ceiling']):.2f} over one")
    for stage, (one, two) in found["split"].items():
        print(f"{stage}: {one:.2f} s on 1 rank, {two:.2f} s on a split mesh")
    for stage, (one, two) in found["groups"].items():
        print(f"{stage}: {one:.2f} s on 1 rank, {two:.2f} s on 2 groups; ", end="")
        print(f"that fits {2 * two - one:.2f} + {2 * (one - two):.2f} / groups")
        report(f"{stage}, 2 ranks over 1", one / two, 1.5 if stage == "offline" else 1.8)


def compare_meshes():
    with tempfile.TemporaryDirectory() as folder:
        paths = {n: Path(folder, f"{n}.rbm") for n in (192, 606)}
        small, large = (launch(1, "growth", *each) for each in paths.items())
        models = [rb.load(path) for path in paths.values()]
    points = models[0].parameters.sample(20_000)
    times = in_turns([partial(m.evaluate, points) for m in models], 20)
    small["online"], large["online"] = times / len(points)
    for each in (small, large):
        print("{unknowns} unknowns: offline {offline:.1f} s, ".format(**each), end="")
        print("factorisation {factorisation:.3f} s, online {online:.2e} s, ".format(**each), end="")
        print(f"training adds {each['memory'] / 1e6:.0f} MB")
    grown = {key: large[key] / small[key] for key in small}
    report("online time, large mesh over small", grown["online"], 1.1, at_most=True)
    report(
        "growth of offline over that of a factorisation",
        grown["offline"] / grown["factorisation"],
        1.5,
        at_most=True,
    )
    report(
        "memory over factors + basis + representers",
        large["memory"] / large["needed"],
        2,
        at_most=True,
    )


def compare_samples():
    (few, _), (many, taken) = launch(1, "many_samples").values()
    print(f"peak memory: {few / 1e6:.0f} MB for 1e6, {many / 1e6:.0f} MB for 1e8 ({taken:.0f} s)")
    report("memory for 1e8 samples, MB", many / 1e6, 500, at_most=True)


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (ranks, growth, many_samples)}
    comparisons = {"2-ranks": compare_ranks, "meshes": compare_meshes, "samples": compare_samples}
    if sys.argv[1:] and sys.argv[1] in jobs:
        result = jobs[sys.argv[1]](*sys.argv[2:])
        if sys.modules["mpi4py.MPI"].COMM_WORLD.rank == 0:
            print(json.dumps(result, default=np.generic.item))
    else:
        for name in sys.argv[1:] or comparisons:
            comparisons[name]()
