"""Forward-backward as a `Custom` method, beside the same step written by hand in NumPy."""

import time

import numpy as np

import tvopt
from benchmarks import workloads
from benchmarks.cases import Case
from benchmarks.peers import lasso_constants, numpy_step
from benchmarks.tables import micro, ratio, table

PASSES = 15
BY_HAND = "NumPy by hand"


def contestants(case):
    """Functions that take all samples, go on where they left off, and return the decisions."""
    _, step, _ = lasso_constants(case)
    [(b, rows)] = case.tables.items()
    times, x = case.workload.times, case.workload.x

    def update(split, x, memory):
        return split.prox(x - step * split.gradient(x), step)

    def by_run(method, metrics=False):
        tracker = case.problem.tracker(method)
        return lambda: tracker.run(times, metrics=metrics, progress=False).value(x)

    def by_step(method):
        tracker = case.problem.tracker(method)

        def take(t, row):
            tracker.step(t, {b: row})
            return tracker.value(x)

        return lambda: list(map(take, times.tolist(), rows))

    by_hand, custom, ours = numpy_step(case), tvopt.Custom(update), tvopt.ForwardBackward(step=step)
    return {
        BY_HAND: lambda: list(map(by_hand, rows)),
        "Custom, by `run`": by_run(custom),
        "The same with metrics": by_run(custom, metrics=True),
        "ForwardBackward, by `run`": by_run(ours),
        "Custom, by `step` and `value`": by_step(custom),
        "ForwardBackward, by `step` and `value`": by_step(ours),
    }


def main():
    case = Case("lasso", workloads.lasso())
    takers, samples = contestants(case), len(case.workload.times)
    seconds, decisions = dict.fromkeys(takers, np.inf), {}
    for _ in range(PASSES):  # in turns, so that all meet the same noise
        for label, take in takers.items():
            began = time.process_time()
            decisions[label] = take()
            seconds[label] = min(seconds[label], (time.process_time() - began) / samples)

    print(f"Forward-backward on lasso, {samples} samples, CPU time of the best of {PASSES} passes")
    rows = []
    for label, spent in seconds.items():
        apart = np.abs(np.subtract(decisions[label], decisions[BY_HAND])).max()
        rows.append([label, micro(spent), ratio(spent / seconds[BY_HAND]), f"{apart:.0e}"])
    table(["Step", "A sample", "Time beside NumPy's", "Largest difference"], rows)


if __name__ == "__main__":
    main()
