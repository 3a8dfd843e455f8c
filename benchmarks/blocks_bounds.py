"""The bounds of the blocks demo against 1,000 truth solves. The ranks share the solves."""

from mpi4py import MPI

from measure import report

import rbfenicsx as rb

if __name__ == "__main__":
    import blocks

    world, problem = MPI.COMM_WORLD, blocks.build(MPI.COMM_SELF)
    model = rb.reduce(problem, rtol=3e-3, comm=world)
    analysis = rb.error_analysis(problem, model, 1000, comm=world)
    if world.rank == 0:
        print(analysis)
        report("bounds below the true error", analysis.violations, 0, at_most=True)
