"""What the benchmarks share: timing, the line a target is reported on, and the demos' path."""

import sys
import time
import warnings
from pathlib import Path

import numpy as np

import rbfenicsx as rb

sys.path.append(str(Path(__file__).resolve().parent.parent / "demos"))


def seconds(work, repeats=5):
    """The shortest of several runs, which other processes disturb least."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


def in_turns(works, turns):
    """The shortest run of each, taken in turns so that a slow spell of the machine hits all."""
    return np.min([[seconds(work, 1) for work in works] for _ in range(turns)], axis=0)


def report(what, value, target, at_most=False):
    met = value <= target if at_most else value >= target
    sign = "<=" if at_most else ">="
    print(
        f"{what:<58}{value:>10.4g}  target {sign} {target:<7g}{'met' if met else 'MISSED'}",
        flush=True,
    )


def reduce_to_size(problem, size, **options):
    with warnings.catch_warnings(action="ignore", category=rb.AccuracyWarning):
        return rb.reduce(problem, max_size=size, rtol=0, **options)
