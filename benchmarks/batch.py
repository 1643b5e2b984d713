"""A fleet of drones as one batch, beside a tracker for each: agreement, time and memory."""

import argparse
import gc
import time
import warnings
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import psutil

import tvopt
from benchmarks import applications
from benchmarks.tables import micro, ratio, table

_SKIPPED = 3  # samples, in which a tracker fits its scaling or its steps
_REPLAYS = 2  # of each batch, whose steps are credited with their least time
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


def fly(stepper: Any, samples: list[dict], x: cp.Variable, out: np.ndarray) -> np.ndarray:
    """The seconds of each step. The decisions go to `out`."""
    seconds = np.zeros(len(samples))
    for k, values in enumerate(samples):
        t, began = float(k), time.perf_counter()
        stepper.step(t, values)
        seconds[k] = time.perf_counter() - began
        out[k] = stepper.value(x)
    return seconds


class Fleet(NamedTuple):
    """The loop over trackers that a batch replaces."""

    trackers: list[tvopt.Tracker]

    def step(self, t: float, values: dict) -> None:
        for member, tracker in enumerate(self.trackers):
            tracker.step(t, {key: rows[member] for key, rows in values.items()})

    def value(self, x: cp.Variable) -> list[np.ndarray]:
        return [tracker.value(x) for tracker in self.trackers]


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
    expected, found = np.ones((2, options.samples, size, *drone.x.shape))

    # Each flies all its samples before the next, and so has the processor's caches to itself.
    before, trackers, alone = resident(), [], np.zeros(options.samples)
    for member in range(size):
        trackers.append(problem.tracker(method))
        own = [{key: rows[member] for key, rows in values.items()} for values in samples]
        alone += fly(trackers[-1], own, drone.x, expected[:, member])
    memory = resident() - before
    in_turn = fly(Fleet(trackers), samples, drone.x, found)
    in_turn[0] = alone[0]
    results = {
        "a tracker alone": (alone, memory, None),
        "trackers in turn": (in_turn, memory, None),
    }
    batches = [problem.batch(size, method, threads=threads) for threads in (1, 2)]
    named = dict(zip(("batch, one thread", "batch, two threads"), batches, strict=True))
    for name, batch in named.items():
        before = resident()
        seconds = fly(batch, samples, drone.x, found)
        memory = resident() - before
        results[name] = seconds, memory, np.abs(found - expected).max() / np.abs(expected).max()
    for name, batch in _REPLAYS * [*named.items()]:  # in turns, since the machine's speed wanders
        batch.restart()
        np.minimum(results[name][0], fly(batch, samples, drone.x, found), out=results[name][0])

    print(f"{size:,} drones, {options.samples} samples, by {method!r}. Figures are per drone.")
    steps, rows = [seconds[_SKIPPED:].mean() / size for seconds, *_ in results.values()], []
    for step, (name, (seconds, memory, error)) in zip(steps, results.items(), strict=True):
        times = micro(step), ratio(steps[0] / step), f"{1e3 * seconds[0] / size:.1f} ms"
        rows.append(
            [
                name,
                *times,
                f"{memory / size / 1e3:,.0f} kB",
                "" if error is None else f"{error:.1g}",
            ]
        )
    table(["", "mean step", "gain", "first step", "memory", "largest difference"], rows)
    print(f"\nTwo threads are {ratio(steps[2] / steps[3])} as quick as one.")


if __name__ == "__main__":
    main()
