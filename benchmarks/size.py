"""How compile time and memory grow with a model, and that stepping takes no memory.

Run it with `python -m benchmarks.size`. Each figure comes from a process of its own, which first
tracks a small model of the same kind, so that loading the kernels is not counted.
"""

import multiprocessing
import resource
import sys
import time
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

import tvopt
from benchmarks.workloads import Workload, denoise, lasso, mpc

_MEGABYTES = 1e-6 if sys.platform == "darwin" else 1024e-6  # in a unit of ru_maxrss


class Cost(NamedTuple):
    """Of going from the CVXPY model to the end of the first sample."""

    seconds: float  # of the processor
    resident: float  # megabytes of the whole process, at its peak
    allocated: float  # megabytes, at the peak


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


def compiling(build: Callable[[int], Workload], small: int, size: int) -> Cost:
    _started(build(small))
    workload, began = build(size), time.process_time()
    _started(workload)
    seconds, resident = time.process_time() - began, _peak()
    workload = build(size)  # again, since counting allocations is slow
    tracemalloc.start()
    _started(workload)
    return Cost(seconds, resident, tracemalloc.get_traced_memory()[1] / 1e6)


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
    cost = _apart(compiling, least_squares, 100, 2000)
    print(
        f"A 2,000 × 2,000 matrix parameter: {cost.seconds:.1f} s, {cost.resident:.0f} MB in all\n"
    )
    print(f"{'Model':<26}{'Size':>10}{'Seconds':>9}{'Growth':>8}{'MB':>10}{'Growth':>8}")
    for label, build, small, size in (
        ("MPC, stage by stage", long_mpc, 20, 100),
        ("Denoising", denoise, 1000, 100_000),
        ("A sum built in a loop", long_sum, 20, 1000),
    ):
        first, second = (_apart(compiling, build, small, each) for each in (size, 10 * size))
        print(f"{label:<26}{size:>10,}{first.seconds:>9.2f}{'':>8}{first.allocated:>10.1f}")
        print(
            f"{'':<26}{10 * size:>10,}{second.seconds:>9.2f}{second.seconds / first.seconds:>8.1f}"
            f"{second.allocated:>10.1f}{second.allocated / first.allocated:>8.1f}"
        )
    print(f"\nA million calls of `step` add {_apart(stepping, 1_000_000):.1f} MB")


def _started(workload: Workload) -> tvopt.Tracker:
    tracker = tvopt.Problem.from_cvxpy(workload.problem, workload.signals).tracker()
    tracker.step(0.0)
    return tracker


def _peak() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * _MEGABYTES


def _apart(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


if __name__ == "__main__":
    main()
