"""What is measured of `Exact` alone: closed loops, long horizons, long runs and deadlines."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import psutil

import tvopt
from benchmarks import applications, latency
from benchmarks.applications import Application
from benchmarks.cases import Case
from benchmarks.exact.contest import REPEATS, Score, measure, outcomes
from benchmarks.replay import Recording, Sample, cached, closed_loop, record
from benchmarks.tools import Tracking
from benchmarks.workloads import Workload

_BUILD = "from benchmarks import applications; a = applications.{}(); values = next(a.world())\n"
_OURS = "import tvopt; tvopt.Problem.from_cvxpy(a.problem).tracker('exact').step(0.0, values)"
_THEIRS = "for p, value in values.items(): p.value = value\na.problem.solve()"


class ClosedLoop(NamedTuple):
    tables: dict[str, np.ndarray]  # what the world gave each parameter
    decisions: np.ndarray
    statuses: list[str]

    def distance(self, recording: Recording) -> float:
        """The worst relative distance from the decisions of the loop with CVXPY."""
        return max(recording.error(k, {recording.x: x}) for k, x in enumerate(self.decisions))


class Running(NamedTuple):
    seconds: float  # a sample
    error: float  # the worst
    solved: int
    slow: int  # samples that took the slow path


class LongRun(NamedTuple):
    first_error: float
    last_error: float
    solved: int
    megabytes: float  # added to the process after the first lap


class Overrun(NamedTuple):
    deadline: float
    seconds: np.ndarray
    solved: int
    error_when_optimal: float


def stepping(recording: Recording) -> Score:
    return measure("tvopt", partial(Tracking, recording.problem, recording.tables), recording)


def running(workload: Workload, recording: Recording) -> Running:
    """`run` over the samples of the workload's recording."""
    case = Case("", workload._replace(times=workload.times[: len(recording)]))
    seconds, runs = case.time("exact")
    found = np.concatenate([run.value(workload.x) for run in runs])
    error = max(recording.error(k, {recording.x: found[k]}) for k in recording.checked)
    frame = pd.concat([run.to_frame() for run in runs])
    solved, slow = (frame["step_status"] == "optimal").sum(), (frame["slow_path"] > 0).sum()
    return Running(seconds, error, solved, slow)


def in_closed_loop(application: Application) -> ClosedLoop:
    tracker, statuses = tvopt.Problem.from_cvxpy(application.problem).tracker("exact"), []

    def decide(values: Sample) -> np.ndarray:
        tracker.step(float(len(statuses)), values)
        statuses.append(tracker.status)
        return tracker.value(application.x)

    samples, decisions = zip(*closed_loop(application, decide), strict=True)
    tables = {p.name(): np.array([each[p] for each in samples]) for p in samples[0]}
    return ClosedLoop(tables, np.array(decisions), statuses)


def drone_with(horizon: int, flight: Recording) -> Recording:
    """The states and the waypoints of a recorded flight, planned for with another horizon."""
    model, thrust, *_ = applications.drone(horizon)
    signals = {p: flight.table(p.name()).__getitem__ for p in model.parameters()}
    return record(Workload(model, signals, thrust, np.arange(len(flight))), every=45)


def long_run(build: Callable[[], Application], folder: Path, samples: int) -> LongRun:
    """Replays a recording lap after lap. Run it in a new process, with no freed memory."""
    recording = cached(build, folder)
    tool = Tracking(recording.problem, recording.tables)
    lap, solved = [tool.prepare(k) for k in range(len(recording))], 0

    def scored_lap() -> float:
        return max(outcome.error for outcome in outcomes(tool, recording))

    first_error, before = scored_lap(), psutil.Process().memory_info().rss
    for k in range(samples):
        tool.step(lap[k % len(lap)])
        solved += tool.is_solved()
    added = psutil.Process().memory_info().rss - before
    return LongRun(first_error, scored_lap(), solved, added / 1e6)


def overrun(recording: Recording, usual: float) -> Overrun:
    """With half the `usual` seconds. Replays then differ, so the times are of a single one."""
    make = partial(Tracking, recording.problem, recording.tables, tvopt.Exact(deadline=usual / 2))
    seconds = min((make().time(len(recording)) for _ in range(REPEATS)), key=np.max)
    errors = [each.error for each in outcomes(make(), recording) if each.is_solved]
    return Overrun(usual / 2, seconds, len(errors), max(errors, default=0.0))


def start_up(name: str) -> np.ndarray:
    """Seconds from starting Python to the end of CVXPY's first solve, and of our first step."""
    build = _BUILD.format(name)
    return latency.quickest_processes(build + _THEIRS, build + _OURS, repeats=2)
