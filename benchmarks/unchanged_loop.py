"""The user's CVXPY loop, with and without `method="tvopt"`.

A sample is timed from the first assignment of a parameter to the reading of the status and the
decision. The first two samples, which compile, are counted apart.
"""

import argparse
import time
import warnings
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy.stats import gmean

import tvopt  # noqa: F401 - it registers the method
from benchmarks import applications
from benchmarks.replay import CACHE, Recording, assign, cached
from benchmarks.tables import micro, ratio, table

_COMPILING = 2  # samples


class Timing(NamedTuple):
    start: float  # seconds for the samples that compile
    seconds: float  # the mean of the others
    assigning: float  # the part of that spent in the user's assignments
    error: float  # the worst
    solver: str


def time_loop(recording: Recording, **options: Any) -> Timing:
    model = cp.Problem(recording.problem.objective, recording.problem.constraints)
    moments, points, clock = [], [], time.perf_counter
    for values in recording.samples:
        began = clock()
        assign(values)
        assigned = clock()
        model.solve(**options)
        is_solved = model.status in cp.settings.SOLUTION_PRESENT and recording.x.value is not None
        moments.append((assigned - began, clock() - began))
        points.append({each: each.value for each in recording.scored} if is_solved else None)
    errors = [np.inf if p is None else recording.error(k, p) for k, p in enumerate(points)]
    assigning, seconds = np.array(moments[_COMPILING:]).mean(axis=0)
    start = sum(whole for _, whole in moments[:_COMPILING])
    return Timing(start, seconds, assigning, max(errors), model.solver_stats.solver_name)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, help="only the first so many of each application")
    parser.add_argument("--cache", default=CACHE, help="the folder of the recordings")
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "Solution may be inaccurate")  # the error column tells

    rows, gains = [], []
    for build in applications.ALL:
        recording = cached(build, arguments.cache).head(arguments.samples)
        time_loop(recording, method="tvopt")  # loads the kernels, or compiles them on a new machine
        ours, plain = time_loop(recording, method="tvopt"), time_loop(recording)
        gains.append(plain.seconds / ours.seconds)
        rows.append(
            [
                f"{build.__name__} ({plain.solver})",
                *map(micro, (plain.seconds, ours.seconds, ours.assigning)),
                ratio(gains[-1]),
                f"{plain.error:.0e} / {ours.error:.0e}",
                f"{plain.start:.2f} / {ours.start:.2f} s",
            ]
        )
    heads = ["Application (CVXPY's choice)", "`solve()`", '`solve(method="tvopt")`']
    table([*heads, "of which assignments", "Gain", "Worst errors", "First two samples"], rows)
    print(f"\nGain: {gmean(gains):.1f}× in geometric mean, and {min(gains):.1f}× at least.")


if __name__ == "__main__":
    main()
