"""How compile time and memory grow with a model, and that stepping takes no memory.

Run it with `python -m benchmarks.size`. Each figure comes from a process of its own, which first
tracks a small model of the same kind, so that loading the kernels is not counted. A time is the
least of three.
"""

import multiprocessing
import resource
import sys
import time
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import cvxpy as cp
import numpy as np

import tvopt
from benchmarks.workloads import Workload, denoise, lasso, mpc

_SMALL, _REPEATS = 100, 3
_MEGABYTES = 1e-6 if sys.platform == "darwin" else 1024e-6  # in a unit of ru_maxrss


def least_squares(n: int) -> Workload:
    rng = np.random.default_rng(0)
    x, A, b = cp.Variable(n), cp.Parameter((n, n)), rng.standard_normal(n)
    signals = {A: lambda t: rng.standard_normal((n, n))}
    return Workload(cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b))), signals, x, np.zeros(1))


def long_mpc(horizon: int) -> Workload:
    return mpc(horizon=horizon)


def long_sum(count: int) -> Workload:
    x, level = cp.Variable(count), cp.Parameter()
    cost = 0
    for k in range(count):
        cost += cp.square(x[k] - level) if k % 2 else cp.abs(x[k] - k * level)
    return Workload(cp.Problem(cp.Minimize(cost)), {level: np.cos}, x, np.zeros(1))


def compiling(build: Callable[[int], Workload], size: int) -> tuple[float, float]:
    """The processor's seconds up to the end of the first sample, and the process's peak in MB."""
    _started(build(_SMALL))
    workload, began = build(size), time.process_time()
    _started(workload)
    return time.process_time() - began, _peak()


def allocating(build: Callable[[int], Workload], size: int) -> float:
    """The peak of the megabytes that the same work allocates. Counting them is slow."""
    _started(build(_SMALL))
    workload = build(size)
    tracemalloc.start()
    _started(workload)
    return tracemalloc.get_traced_memory()[1] / 1e6


def stepping(count: int) -> float:
    """The megabytes that `count` steps add to the peak, after a thousand."""
    workload = lasso()
    tracker = _started(workload)
    for k in range(1000 + count):
        if k == 1000:
            before = _peak()
        tracker.step(0.005 * k)
        tracker.value(workload.x)
    return _peak() - before


def main() -> None:
    seconds, peak = _quickest(least_squares, 2000)
    print(f"A 2,000 × 2,000 matrix parameter: {seconds:.1f} s, {peak:.0f} MB in the whole process")
    print("\n| Model | Size | Compile time | Growth | Memory | Growth |\n" + "| --- " * 6 + "|")
    for label, build, size in (
        ("MPC, stage by stage", long_mpc, 100),
        ("Denoising", denoise, 100_000),
        ("A sum built in a loop", long_sum, 1000),
    ):
        short, long = (_quickest(build, each)[0] for each in (size, 10 * size))
        little, much = (apart(allocating, build, each) for each in (size, 10 * size))
        print(
            f"| {label} | {size:,} → {10 * size:,} | {short:.2f} → {long:.2f} s "
            f"| {long / short:.1f}× | {little:.0f} → {much:.0f} MB | {much / little:.1f}× |",
            flush=True,
        )
    print(f"\nA million calls of `step` add {apart(stepping, 1_000_000):.1f} MB to the peak.")


def _quickest(build: Callable[[int], Workload], size: int) -> tuple[float, float]:
    return min(apart(compiling, build, size) for _ in range(_REPEATS))


def _started(workload: Workload) -> tvopt.Tracker:
    tracker = tvopt.Problem.from_cvxpy(workload.problem, workload.signals).tracker()
    tracker.step(0.0)
    return tracker


def _peak() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * _MEGABYTES


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


if __name__ == "__main__":
    main()
