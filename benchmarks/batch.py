"""A fleet of drones as one batch, beside a tracker for each: agreement, time and memory."""

import argparse
import gc
import time
import warnings

import numpy as np
import psutil

import tvopt
from benchmarks import applications
from benchmarks.tables import micro, ratio, table

_SKIPPED = 3  # samples, in which a tracker fits its scaling or its steps
_LEG = 60  # samples between two waypoints


def flights(size: int, samples: int) -> tuple[applications.Application, list[dict]]:
    """Each sample's values. Every drone has its own waypoints and gusts, and flies its plan."""
    drone = applications.drone()
    state, goal = (drone.problem.param_dict[name] for name in ("state", "goal"))
    batch, rng = tvopt.Problem.from_cvxpy(drone.problem).batch(size), np.random.default_rng(0)
    now, waypoints = np.zeros((2, size, 12))
    turns, recorded = rng.integers(_LEG, size=size), []
    for k in range(samples):
        is_due = (turns == k % _LEG) | (k == 0)
        waypoints[is_due, :3] = rng.uniform(-2, 2, (is_due.sum(), 3))
        recorded.append({state: now, goal: waypoints.copy()})
        batch.step(k, recorded[-1])
        now = batch.value(drone.problem.var_dict["x"])[:, :, 1]
        now[:, 6:9] += 0.02 * rng.standard_normal((size, 3))
    return drone, recorded


def fly(stepper, samples: list[dict], x) -> tuple[np.ndarray, np.ndarray]:
    """The seconds of each step, and its decision."""
    seconds, decisions = [], []
    for k, values in enumerate(samples):
        t, began = float(k), time.perf_counter()
        stepper.step(t, values)
        seconds.append(time.perf_counter() - began)
        decisions.append(stepper.value(x))
    return np.array(seconds), np.array(decisions)


def resident() -> int:
    gc.collect()
    return psutil.Process().memory_info().rss


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.batch", description=__doc__)
    parser.add_argument("--size", type=int, default=1000)
    parser.add_argument("--samples", type=int, default=120)
    parser.add_argument("--method", default="exact")
    options = parser.parse_args()
    size, method = options.size, options.method
    warnings.simplefilter("ignore", tvopt.TrackingWarning)
    drone, samples = flights(size, options.samples)
    problem = tvopt.Problem.from_cvxpy(drone.problem)

    # One tracker after another, so that each has the processor's caches to itself.
    before, trackers, alone = resident(), [], []
    for member in range(size):
        trackers.append(problem.tracker(method))
        own = [{key: rows[member] for key, rows in values.items()} for values in samples]
        alone.append(fly(trackers[-1], own, drone.x))
    seconds = sum(each[0] for each in alone)
    expected = np.stack([each[1] for each in alone], axis=1)
    del alone
    results = {"a tracker each": (seconds, 0.0, resident() - before - expected.nbytes)}
    for threads in (1, 2):
        before, batch = resident(), problem.batch(size, method, threads=threads)
        seconds, decisions = fly(batch, samples, drone.x)
        error = np.abs(decisions - expected).max() / np.abs(expected).max()
        del decisions
        results[f"batch, `threads={threads}`"] = seconds, error, resident() - before
        trackers.append(batch)  # so that the next one cannot use its memory again

    print(f"{size:,} drones, {options.samples} samples, by {method!r}. Figures are per drone.")
    rows, single = [], results["a tracker each"][0][_SKIPPED:].mean()
    for name, (seconds, error, memory) in results.items():
        step = seconds[_SKIPPED:].mean()
        times = micro(step / size), ratio(single / step), f"{1e3 * seconds[0] / size:.1f} ms"
        rows.append([name, *times, f"{memory / size / 1e3:,.0f} kB", f"{error:.0e}"])
    table(["", "mean step", "gain", "first step", "memory", "largest difference"], rows)
    one, two = (seconds[_SKIPPED:].mean() for seconds, *_ in list(results.values())[1:])
    print(f"\nTwo threads are {ratio(one / two)} as quick as one.")


if __name__ == "__main__":
    main()
