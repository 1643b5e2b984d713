"""Times whichever tvopt is on the path, for `benchmarks.running` to compare two checkouts.

It reads a workload's name from each line, and answers with the seconds of a sample in `run` and
in `step`. Both are means over a whole run but its first sample, so they include all reviews.
"""

import functools
import sys
import time
import warnings

import numpy as np
import workloads  # beside this script, since the other checkout has its own `benchmarks`

import tvopt


@functools.cache
def prepare(name: str) -> tuple[tvopt.Problem, tvopt.Problem, np.ndarray, list[dict]]:
    workload = getattr(workloads, name)()
    times = workload.times
    tables = {p: np.array([f(t) for t in times]) for p, f in workload.signals.items()}
    signals = {p: tvopt.Table(table, times) for p, table in tables.items()}
    samples = [{p: table[k] for p, table in tables.items()} for k in range(len(times))]
    build = functools.partial(tvopt.Problem.from_cvxpy, workload.problem)
    return build(signals), build(), times, samples


def measure(name: str) -> tuple[float, float]:
    tabulated, plain, times, samples = prepare(name)
    tracker = tabulated.tracker()
    tracker.run(times[:1], metrics=False)
    began = time.process_time()
    tracker.run(times[1:], metrics=False)
    in_run = time.process_time() - began

    tracker = plain.tracker()
    tracker.step(0.0, samples[0])
    later = list(zip(times.tolist(), samples, strict=True))[1:]
    began = time.process_time()
    for t, values in later:
        tracker.step(t, values)
    return in_run / len(later), (time.process_time() - began) / len(later)


if __name__ == "__main__":
    warnings.simplefilter("ignore", tvopt.TrackingWarning)
    for line in sys.stdin:
        print(*measure(line.strip()), flush=True)
