"""How well running methods know their error, what `shift` gains, and what their samples cost.

python -m benchmarks.running [status] [far] [spells] [shift] [steps] [--against CHECKOUT]
"""

import argparse
import contextlib
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import tvopt
from benchmarks import applications, ill_conditioned, replay, workloads
from benchmarks.replay import Recording, Sample
from benchmarks.tables import micro, ratio, table

AXES = {
    "drone": {"x": 1, "u": 1},
    "battery": {"flow": 1, "grid": 0, "level": 0},
    "estimator": {"x": 1, "force": 1},
    "lander": {"x": 1, "thrust": 1},
    # These have no stages, so a shift can only harm.
    "power_flow": {"power": 0, "angle": 0},
    "backtest": {"w": 0},
    "safety_filter": {"v": 0},
    "rolling_fit": {"beta": 0},
}
# A parameter, and a change to it that leaves no solution.
FAULTS = {
    "drone": ("state", lambda state: state + 1.5 * np.eye(12)[3]),
    "battery": ("stored", lambda stored: np.array(12_000.0)),
    "power_flow": ("load", lambda load: load + 400 * np.eye(len(load))[1]),
    "safety_filter": ("room", lambda room: np.full_like(room, -1.0)),
}


class Trace(NamedTuple):
    errors: np.ndarray  # at the samples that the oracle solved, as are the next two
    optimality: np.ndarray
    statuses: np.ndarray
    warned: int | None  # the number of the sample that brought the first warning


class Listener:
    """Steps a tracker, and notes when it first warns."""

    def __init__(self, problem: Any, method: Any = "auto") -> None:
        self.tracker = tvopt.Problem.from_cvxpy(problem).tracker(method)
        self.taken = 0
        self.warned: int | None = None

    def step(self, values: Sample) -> str | None:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", tvopt.TrackingWarning)
            self.tracker.step(self.taken, values)
        self.taken += 1
        if caught and self.warned is None:
            self.warned = self.taken
        return self.tracker.status


def follow(recording: Recording, method: Any = "auto") -> Trace:
    listener, checked, rows = Listener(recording.problem, method), set(recording.checked), []
    for k, values in enumerate(recording.samples):
        status, tracker = listener.step(values), listener.tracker
        if k in checked:
            error = recording.error(k, {v: tracker.value(v) for v in recording.scored})
            rows.append((error, tracker.optimality, status))
    return Trace(*map(np.array, zip(*rows, strict=True)), listener.warned)


def warned_in_closed_loop(application: applications.Application) -> int | None:
    listener = Listener(application.problem)

    def decide(values: Sample) -> np.ndarray:
        listener.step(values)
        return listener.tracker.value(application.x)

    for _ in replay.closed_loop(application, decide):
        pass
    return listener.warned


def status(folder: Path) -> None:
    traces, rows = [], []
    for build in (*applications.ALL, *workloads.ALL):
        trace = follow(replay.cached(build, folder))
        traces.append(trace)
        seen = trace.errors > 1e-6
        quotients = trace.errors[seen] / trace.optimality[seen]
        low, middle, high = np.percentile(quotients, [10, 50, 90]) if seen.any() else [np.nan] * 3
        closed = warned_in_closed_loop(build()) or "never" if build in applications.ALL else ""
        rows.append(
            [
                build.__name__,
                f"{_rms(trace.errors[1 + len(trace.errors) // 10 :]):.2%}",
                f"{middle:.2g} ({low:.2g} to {high:.2g})" if seen.any() else "",
                f"{np.mean(trace.statuses == 'lagging'):.0%}",
                str(trace.warned or "never"),
                str(closed),
            ]
        )
    heads = ["Model", "Error", "Error over `optimality`", "Lagging", "Warns at", "In closed loop"]
    table(heads, rows)

    errors, optimality, statuses = (np.concatenate(each) for each in list(zip(*traces))[:3])  # noqa: B905
    for kept, word in ((errors > 0.2, "lagging"), (errors < 0.005, "tracking")):
        print(f"{np.mean(statuses[kept] == word):.1%} of {kept.sum()} samples are rightly {word}.")
    factors = np.abs(np.log10(errors[errors > 1e-6] / optimality[errors > 1e-6]))
    for factor in (3, 10):
        share = np.mean(factors <= np.log10(factor))
        print(f"`optimality` is within {factor} times the error at {share:.1%} of the samples.")


def far(folder: Path) -> None:
    rows = []
    for build in ill_conditioned.ALL:
        trace = follow(ill_conditioned.record(build()))
        is_lagging = trace.statuses[trace.errors > 0.3] == "lagging"
        rows.append([build.__name__, str(len(is_lagging)), f"{is_lagging.mean():.1%}"])
    table(["Model", "Samples over 30% off", "Lagging"], rows)


def spells(folder: Path) -> None:
    rows = []
    for name, (parameter, spoil) in FAULTS.items():
        recording = replay.cached(getattr(applications, name), folder)
        row = [name]
        for method, length in (("auto", 40), (tvopt.ADMM(iterations=200, tol=1e-8), 12)):
            outcomes = [
                _spell(recording, method, range(first, first + length), parameter, spoil)
                for first in (30, 100, 170, 240)
            ]
            delays, errors = zip(*outcomes, strict=True)
            row += [", ".join(delays), f"{max(errors):.0e}"]
        rows.append(row)
    heads = ["Reported at, 1 step", "Error after", "Reported at, 200 steps", "Error after"]
    table(["Model", *heads], rows)


def _spell(
    recording: Recording, method: Any, spell: range, name: str, spoil: Any
) -> tuple[str, float]:
    """Which of its samples is the first "infeasible" one, and the error on the one after it."""
    listener, statuses = Listener(recording.problem, method), []
    for k, values in enumerate(recording.samples[: spell.stop + 1]):
        spoiled = {p: spoil(value) for p, value in values.items() if p.name() == name}
        statuses.append(listener.step(values | spoiled if k in spell else values))
    error = recording.error(spell.stop, {v: listener.tracker.value(v) for v in recording.scored})
    if "infeasible" not in statuses:
        return "never", error
    return str(statuses.index("infeasible") - spell.start + 1), error


def shift(folder: Path) -> None:
    counts, rows = (1, 5, 25), []
    for name, axes in AXES.items():
        recording, row = replay.cached(getattr(applications, name), folder), [name]
        for iterations in counts:
            plain, shifted = (
                follow(recording, tvopt.ADMM(iterations=iterations, shift=each)).errors.mean()
                for each in (None, axes)
            )
            row.append(ratio(shifted / plain))
        plain, shifted = (
            step_seconds(recording, tvopt.Exact(shift=each)).mean() for each in (None, axes)
        )
        rows.append([*row, ratio(shifted / plain)])
    table(["Model", *(f"Error, ADMM ×{count}" for count in counts), "Time of `Exact`"], rows)


def step_seconds(recording: Recording, method: Any, repeats: int = 3) -> np.ndarray:
    """Of each sample but the first. The least of some repeats leaves out other work's pauses."""
    problem = tvopt.Problem.from_cvxpy(recording.problem)
    seconds = np.empty((repeats, len(recording)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tvopt.TrackingWarning)
        for row in seconds:
            tracker = problem.tracker(method)
            for k, values in enumerate(recording.samples):
                began = time.perf_counter()
                tracker.step(k, values)
                row[k] = time.perf_counter() - began
    return seconds.min(axis=0)[1:]


def steps(folder: Path) -> None:
    rows = []
    for build in applications.ALL:
        seconds = step_seconds(replay.cached(build, folder), "auto")
        figures = np.median(seconds), seconds.mean(), np.percentile(seconds, 99), seconds.max()
        rows.append([build.__name__, *map(micro, figures)])
    table(["Model", "Median `step`", "Mean", "99th percentile", "Worst"], rows)


def against(checkout: Path, names: list[str], repeats: int = 31) -> None:
    """Each checkout runs in a process of its own, and they take turns.

    The ratio is the median over turns, since a busy machine slows both sides of a turn alike.
    """
    rows = []
    with _timer(Path(__file__).parents[1]) as ours, _timer(checkout) as theirs:
        for name in names:
            turns = range(3 if name == "lasso_large" else repeats)
            pairs = np.array([[_ask(each, name) for each in (ours, theirs)] for _ in turns])
            now, then = pairs[:, 0], pairs[:, 1]
            figures = zip(np.median(now, axis=0), np.median(now / then, axis=0), strict=True)
            cells = [f"{micro(seconds)}, {ratio(quotient)}" for seconds, quotient in figures]
            rows.append([name, *cells])
    table(["Workload", "`run(metrics=False)`", "`step`"], rows)


@contextlib.contextmanager
def _timer(checkout: Path) -> Iterator[subprocess.Popen]:
    command = [sys.executable, Path(__file__).with_name("sample_time.py")]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, env=environment, text=True, **pipes) as process:
        yield process


def _ask(timer: subprocess.Popen, name: str) -> list[float]:
    print(name, file=timer.stdin, flush=True)
    return [float(word) for word in timer.stdout.readline().split()]


def _rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def main() -> None:
    parts = {each.__name__: each for each in (status, far, spells, shift, steps)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="parts to run, or with --against workloads")
    parser.add_argument("--against", type=Path, help="another checkout, to compare times with")
    parser.add_argument("--recordings", type=Path, default=replay.CACHE)
    arguments = parser.parse_args()
    if arguments.against:
        against(arguments.against, arguments.names or [each.__name__ for each in workloads.ALL])
        return
    for name in arguments.names or parts:
        parts[name](arguments.recordings)


if __name__ == "__main__":
    main()
