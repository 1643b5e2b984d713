"""A workload with its signals tabulated, and exact answers to measure any tool against."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

import tvopt
from benchmarks.replay import tabulate
from benchmarks.workloads import Workload

_CHECKED, _CHECKED_IF_LARGE = 100, 8
_TIMING_SECONDS, _SLOW_SECONDS = 1.5, 5.0


class Result(NamedTuple):
    label: str
    seconds: float  # per sample
    error: float


@dataclass
class Case:
    name: str
    workload: Workload

    @cached_property
    def tables(self) -> dict[Any, np.ndarray]:
        return tabulate(self.workload)

    @cached_property
    def problem(self) -> tvopt.Problem:
        times = self.workload.times
        signals = {p: tvopt.Table(values, times) for p, values in self.tables.items()}
        return tvopt.Problem.from_cvxpy(self.workload.problem, signals)

    @cached_property
    def checked(self) -> np.ndarray:
        """Evenly spread samples of the second half."""
        count = len(self.workload.times)
        many = _CHECKED_IF_LARGE if self.workload.x.size > 1000 else _CHECKED
        return np.linspace(count // 2, count - 1, many).astype(int)

    @cached_property
    def exact(self) -> np.ndarray:
        return self.problem.reference(self.workload.times[self.checked]).value(self.workload.x)

    def error(self, found: np.ndarray) -> float:
        """‖X − X*‖/‖X*‖, given the decisions at the checked samples."""
        return float(np.linalg.norm(found - self.exact) / np.linalg.norm(self.exact))

    def track(self, method: Any, label: str = "", metrics: bool = False) -> Result:
        seconds, (_, run) = self.time(method, metrics)
        return Result(label, seconds, self.error(run.value(self.workload.x)[self.checked - 1]))

    def time(self, method: Any, metrics: bool = False) -> tuple[float, list[tvopt.Run]]:
        """Seconds a sample, and two runs: the first sample, which is not timed, and the others."""
        times = self.workload.times

        def once() -> tuple[float, list[tvopt.Run]]:
            tracker = self.problem.tracker(method)
            first = tracker.run(times[:1], metrics=metrics)  # it compiles and tunes
            began = time.perf_counter()
            run = tracker.run(times[1:], metrics=metrics, progress=False)
            return time.perf_counter() - began, [first, run]

        seconds, runs = fastest(once)
        return seconds / (len(times) - 1), runs


def fastest(once: Callable[[], tuple[float, Any]], most: int = 7) -> tuple[float, Any]:
    """The quickest of a few repeats, since fresh memory slows the first. Slow work is done once."""
    best, result = once()
    for _ in range(min(most, math.ceil(_TIMING_SECONDS / best)) if best < _SLOW_SECONDS else 0):
        best = min(best, once()[0])
    return best, result
