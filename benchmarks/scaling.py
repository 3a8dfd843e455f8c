"""Two ranks against one, and ten times the unknowns. Starts each measurement with mpiexec."""

import json
import resource
import subprocess
import sys
from pathlib import Path

import numpy as np
from measure import reduce_to_size, report, seconds

import rbfenicsx as rb


def peak_bytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def ranks(layout):
    """Seconds for each stage of blocks, on a split mesh or with a mesh on every rank."""
    from mpi4py import MPI

    import blocks

    world = MPI.COMM_WORLD
    mesh_comm = world if layout == "split" else MPI.COMM_SELF
    problem, small = blocks.build(mesh_comm), blocks.build(mesh_comm, 24)
    model = reduce_to_size(problem, 40, comm=world)

    def timed(work, repeats=2):
        return world.allreduce(seconds(work, repeats), MPI.MAX)

    found = {"offline": timed(lambda: reduce_to_size(problem, 40, comm=world), 4)}
    found["truth sampling"] = timed(lambda: rb.uq.monte_carlo(problem, "s", samples=64, comm=world))
    if layout == "groups":
        found["model sampling"] = timed(
            lambda: rb.uq.monte_carlo(model, "s", samples=500_000, comm=world)
        )
        found["training on 1e6 points"] = reduce_to_size(
            small, 40, training=10**6, comm=world
        ).history.seconds
    return found


def growth(n):
    """Blocks on n × n squares, on one rank."""
    import blocks

    problem = blocks.build(n=int(n))
    before, system = peak_bytes(), problem._system
    model = reduce_to_size(problem, 40)
    held, points = peak_bytes() - before, problem.parameters.sample(50_000)
    entries = system.product.solver.ksp.getPC().getFactorMatrix().getMumpsInfog(29)
    vectors = model.size + len(model._core.system.factor)
    return {
        "unknowns": system.size,
        "offline": model.history.seconds,
        "factorisation": seconds(lambda: problem._inverse.factor(system.median), 3),
        "online": seconds(lambda: model.evaluate(points)) / len(points),
        "memory": held,
        "needed": 8 * (2 * entries + vectors * system.size),
    }


def many_samples():
    import blocks

    model = reduce_to_size(blocks.build(n=12), 5)
    found = {}
    for count in (10**6, 10**8):
        time = seconds(lambda count=count: rb.uq.monte_carlo(model, "s", samples=count), 1)
        found[str(count)] = (peak_bytes(), time)
    return found


def launch(count, *job):
    mpiexec = Path(sys.executable).with_name("mpiexec")
    command = [mpiexec, "-n", str(count), sys.executable, __file__, *map(str, job)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def compare_ranks():
    one = launch(1, "ranks", "groups")
    for layout in ("groups", "split"):
        for stage, two in launch(2, "ranks", layout).items():
            print(f"{stage}, {layout}: {one[stage]:.2f} s on 1 rank, {two:.2f} s on 2")
            if layout == "groups":
                report(
                    f"{stage}, 2 ranks over 1", one[stage] / two, 1.5 if stage == "offline" else 1.8
                )


def compare_meshes():
    small, large = (launch(1, "growth", n) for n in (192, 606))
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
    (few, _), (many, time) = launch(1, "many_samples").values()
    print(f"peak memory: {few / 1e6:.0f} MB for 1e6, {many / 1e6:.0f} MB for 1e8 ({time:.0f} s)")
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
