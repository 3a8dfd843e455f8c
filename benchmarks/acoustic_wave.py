"""Model and variance reduction on the acoustic wave, with HDG of degree 4. Complex build, one rank.

Training and sampling each take a minute or two, so they can be run apart through a model file.

    python benchmarks/acoustic_wave.py                   all of the primal-dual study
    python benchmarks/acoustic_wave.py train wave.rbm    its first half
    python benchmarks/acoustic_wave.py sample wave.rbm   its second half
    python benchmarks/acoustic_wave.py primal            the same basis size with no dual basis
"""

import argparse
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
from measure import report, seconds
from threadpoolctl import threadpool_limits

import rbfenicsx as rb

# The demo has this file's name, so its folder must come first.
sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "demos"))
from acoustic_wave import build, train

ATOL = 4.3e-4
# From scikit-fem with P4 elements and 73,905 unknowns. The statistics have one standard error.
POINTS = [np.zeros(17), np.ones(17), np.sqrt(3) * np.cos(np.arange(1, 18))]
VALUES = [-0.013818 - 0.230890j, -0.061793 - 0.196641j, 0.049856 - 0.027300j]
REFERENCES = {"mean": (0.02031, 0.00008), "variance": (0.01172, 0.00003)}
# Table 3 of Vidal-Codina, Nguyen, Giles and Peraire, for 1 to 5 levels.
PUBLISHED = (585, 1778, 2277, 2363, 2354)


def check_truth(problem):
    found = problem.evaluate(np.array(POINTS)).outputs["s"]
    print(problem, *(f"{value:.6f}" for value in found), sep="\n  ")
    report("largest error of the three point values", abs(found - VALUES).max(), 1e-3, True)
    print(f"one truth solve: {1e3 * seconds(lambda: problem.evaluate(POINTS[1])):.0f} ms")


def level_table(problem, model):
    print("levels  sizes                samples                                mean       variance")
    print(f"{'':8}speed-up (published)  cost / least  end to end")
    results = [
        rb.uq.mvr(problem, model, "s", atol=ATOL, seed=depth, _depth=depth) for depth in range(1, 6)
    ]
    best = max(result.speedup for result in results)
    for result, published in zip(results, PUBLISHED, strict=True):
        print(
            f"{len(result.levels):<8}{result.levels!s:21}{result.samples!s:39}"
            f"{result.mean:<11.5f}{result.variance:.5f}\n{'':8}{result.speedup:8.0f} "
            f"{f'({published})':13}{best / result.speedup:12.2f}{result.end_to_end_speedup:12.0f}"
        )


def chosen_levels(problem, model):
    result = rb.uq.mvr(problem, model, "s", atol=ATOL)
    print(result)
    for name, (value, standard_error) in REFERENCES.items():
        width = np.hypot(getattr(result, f"{name}_error"), 1.96 * standard_error)
        distance = abs(getattr(result, name) - value) / width
        report(f"{name}: distance from the reference / joint half-width", distance, 1, True)
    return result


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("stage", nargs="?", choices=["train", "sample", "primal"])
    parser.add_argument("file", nargs="?", default="wave.rbm")
    stage, file = vars(parser.parse_args()).values()
    problem = build(MPI.COMM_SELF)
    check_truth(problem)
    model = rb.load(file) if stage == "sample" else train(problem, dual=stage != "primal")
    print(f"training {model.size} vectors: {model.history.seconds:.0f} s", flush=True)
    if stage == "train":
        model.save(file)
        return
    result = chosen_levels(problem, model)
    if stage != "primal":
        report("speed-up over plain Monte Carlo", result.speedup, max(PUBLISHED))
        level_table(problem, model)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
