"""What a user waits for: one `step`, and a new process up to its first one."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable

import numpy as np

from benchmarks.cases import Case
from benchmarks.peers import numpy_step

_BUILD = "from benchmarks import workloads; w = workloads.{name}()\n"
_OURS = "import tvopt; tvopt.Problem.from_cvxpy(w.problem, w.signals).tracker().step(0.0)"
_THEIRS = "for p, signal in w.signals.items(): p.value = signal(0.0)\nw.problem.solve()"


def step_latencies(case: Case) -> dict[str, np.ndarray]:
    """The median and the 99th percentile, in seconds, of ours and of the NumPy step on `lasso`."""
    [(b, table)] = case.tables.items()
    tracker, by_hand = case.problem.tracker(), numpy_step(case)
    steps: dict[str, Callable[..., object]] = {
        "tracker.step": lambda t, row: tracker.step(t, {b: row}),
        "NumPy by hand": lambda t, row: by_hand(row),
    }
    spent: dict[str, list[float]] = {label: [] for label in steps}
    for _ in range(10):
        for label, step in steps.items():
            for t, row in zip(case.workload.times.tolist(), table, strict=True):
                began = time.perf_counter()
                step(t, row)
                spent[label].append(time.perf_counter() - began)
    return {label: np.percentile(seconds, [50, 99]) for label, seconds in spent.items()}


def start_up(name: str) -> tuple[float, float, float]:
    """Seconds to import CVXPY and solve once, and to our first step with and without a cache."""
    build = _BUILD.format(name=name)
    theirs, warm = quickest_processes(build + _THEIRS, build + _OURS, repeats=4)
    with tempfile.TemporaryDirectory() as empty:
        return theirs, warm, _process(build + _OURS, NUMBA_CACHE_DIR=empty)


def quickest_processes(*programs: str, repeats: int) -> np.ndarray:
    """The least seconds that a new Python process takes for each program. They take turns."""
    return np.min([list(map(_process, programs)) for _ in range(repeats)], axis=0)


def _process(program: str, **settings: str) -> float:
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    command, began = [sys.executable, "-c", program], time.perf_counter()
    subprocess.run(command, env=environment | settings, check=True, capture_output=True)
    return time.perf_counter() - began
