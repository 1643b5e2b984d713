"""What ten times the assets, or ten times the horizon, costs in time and in memory.

Each size runs in closed loop in a new process, after a small run has loaded the kernels.
"""

import time
from itertools import islice

import numpy as np

import tvopt
from benchmarks.applications import Application
from benchmarks.large.replays import BUILDS, peak, reset_peak
from benchmarks.replay import Sample, closed_loop
from benchmarks.size import apart
from benchmarks.tables import ratio, table

SIZES = [
    ("factor_portfolio", "assets", 1000),
    ("market_impact", "assets", 200),
    ("charging_park", "cars", 80),
    ("charging_park", "slots", 48),
    ("day_ahead", "hours", 24),
    ("market_impact", "periods", 3),
    ("spring_chain", "horizon", 30),
]
SAMPLES = 20


def seconds_of(application: Application, samples: int) -> list[float]:
    tracker, seconds = tvopt.Problem.from_cvxpy(application.problem).tracker("exact"), []

    def decide(values: Sample) -> np.ndarray:
        began = time.perf_counter()
        tracker.step(0, values)
        seconds.append(time.perf_counter() - began)
        if tracker.status != "optimal":
            raise RuntimeError(f"Sample {len(seconds)} is {tracker.status}.")
        return tracker.value(application.x)

    list(islice(closed_loop(application, decide), samples))
    return seconds


def cost(name: str, dimension: str, size: int) -> tuple[float, float]:
    """The mean seconds of a sample after the first, and the megabytes added at the peak."""
    seconds_of(BUILDS[name](), 1)
    application, before = BUILDS[name](**{dimension: size}), reset_peak()
    return float(np.mean(seconds_of(application, SAMPLES)[1:])), peak() - before


def main() -> None:
    rows = []
    for name, dimension, size in SIZES:
        small, large = (apart(cost, name, dimension, each) for each in (size, 10 * size))
        label = f"{name}, {size:,} → {10 * size:,} {dimension}"
        times = f"{1e3 * small[0]:.1f} → {1e3 * large[0]:,.1f} ms", ratio(large[0] / small[0])
        memory = f"{small[1]:.0f} → {large[1]:,.0f} MB", ratio(large[1] / small[1])
        rows.append([label, *times, *memory])
    table(["Ten times the size", "`step`", "Growth", "Memory", "Growth"], rows)


if __name__ == "__main__":
    main()
