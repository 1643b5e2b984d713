"""The sections of the benchmark, as tables."""

import functools
import statistics
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks import applications, size, workloads
from benchmarks.exact import contest, trials
from benchmarks.exact.contest import Score, Scores
from benchmarks.exact.reduced import BY_HAND
from benchmarks.exact.second_opinion import disagreement
from benchmarks.replay import Recording, cached
from benchmarks.tables import micro, ratio, table

APPLICATIONS = {build.__name__: build for build in applications.ALL}
WORKLOADS = {build.__name__: build for build in workloads.ALL}
_FIGURES = ["Mean", "99th percentile", "Worst", "Error", "Optimal"]


class Report:
    """Each public method prints a section. They share recordings and our own times."""

    def __init__(self, names: list[str], cache: Path, samples: int | None) -> None:
        self._applications = [name for name in names if name in APPLICATIONS]
        self._workloads = [name for name in names if name in WORKLOADS]
        self._cache = cache
        self._samples = samples
        self._recording = functools.cache(self._record)
        self._ours = functools.cache(lambda name: trials.stepping(self._recording(name)))

    def oracle(self) -> None:
        rows = []
        for name in self._applications + self._workloads:
            recording = self._recording(name)
            measure = "distance" if recording.is_unique else "gap and violation"
            errors = f"{recording.tolerance:.0e}", f"{disagreement(recording):.0e}"
            rows.append([name, _share(len(recording.checked), len(recording)), measure, *errors])
        table(["Oracle", "Samples solved", "Error", "Tolerance", "Another solver's error"], rows)

    def step(self) -> None:
        rows = [[name, *_figures(self._ours(name))] for name in self._applications]
        table(["`tracker.step`", *_FIGURES], rows)

    def peers(self) -> None:
        self._against("Called directly", contest.peers)

    def loop(self) -> None:
        self._against("The warm CVXPY loop", contest.loops)

    def run(self) -> None:
        rows, by_hand = [], []
        for name in self._workloads:
            recording = self._recording(name)
            ours = trials.running(WORKLOADS[name](), recording)
            counts = _share(ours.solved, len(recording)), str(ours.slow)
            rows.append([name, micro(ours.seconds), f"{ours.error:.0e}", *counts])
            if name in BY_HAND:
                daqp, own = contest.daqp_on(BY_HAND[name](recording), recording)
                called = micro(daqp.mean), f"{daqp.error:.0e}", ratio(daqp.mean / ours.seconds)
                by_hand.append([name, *called, micro(own), ratio(own / ours.seconds)])
        table(["`run`", "A sample", "Error", "Optimal", "Slow path"], rows)
        heads = ["A sample", "Error", "Speed-up", "By its own clock", "Speed-up"]
        table(["DAQP, reduced by hand", *heads], by_hand)

    def closed(self) -> None:
        rows = []
        for name in self._applications:
            recording = self._recording(name)
            loop = trials.in_closed_loop(APPLICATIONS[name]()._replace(samples=len(recording)))
            if name == "battery":
                result = f"holds {_span(loop.tables['stored'])} Wh; {_span(loop.decisions)} W"
            else:
                result = f"within {loop.distance(recording):.0e} of the loop with CVXPY"
            rows.append([name, result, _share(loop.statuses.count("optimal"), len(recording))])
        table(["Closed loop", "Decisions", "Optimal"], rows)

    def horizon(self) -> None:
        if "drone" in self._applications:
            short = self._ours("drone")
            long = trials.stepping(trials.drone_with(150, self._recording("drone")))
            rows = [
                [stages, *_figures(score), ratio(score.mean / short.mean)]
                for stages, score in (("15", short), ("150", long))
            ]
            table(["The drone's horizon", *_FIGURES, "Growth"], rows)

    def million(self) -> None:
        rows, count = [], self._samples or 1_000_000
        for name in ("drone", "safety_filter"):  # factors that are updated, and matrices that move
            if name in self._applications:
                run = size.apart(trials.long_run, APPLICATIONS[name], self._cache, count)
                errors = f"{run.first_error:.0e} → {run.last_error:.0e}"
                rows.append([name, errors, _share(run.solved, count), f"{run.megabytes:.1f} MB"])
        table(["A long run", "Error, before and after", "Optimal", "Memory added"], rows)

    def start(self) -> None:
        rows = []
        for name in self._applications:
            theirs, ours = trials.start_up(name)
            rows.append([name, f"{theirs:.2f} s", f"{ours:.2f} s", ratio(ours / theirs)])
        table(["New process", "CVXPY, one solve", "First step", "Ratio"], rows)

    def deadline(self) -> None:
        rows = []
        for name in self._applications:
            recording = self._recording(name)
            late = trials.overrun(recording, np.median(self._ours(name).seconds))
            beyond = np.maximum(np.percentile(late.seconds, [50, 99, 100]) - late.deadline, 0)
            optimal = _share(late.solved, len(recording)), f"{late.error_when_optimal:.0e}"
            rows.append([name, micro(late.deadline), *map(micro, beyond), *optimal])
        heads = ["Median overrun", "99th percentile", "Worst", "Optimal", "Error of those"]
        table(["Half the median time", "Deadline", *heads], rows)

    def _record(self, name: str) -> Recording:
        return cached((APPLICATIONS | WORKLOADS)[name], self._cache).head(self._samples)

    def _against(self, title: str, hold_contest: Callable[[Recording], Scores]) -> None:
        """The best tool on each application, and then the mean time of every tool."""
        results = {name: hold_contest(self._recording(name)) for name in self._applications}
        rows, ratios, blank = [], [], [""] * len(_FIGURES)
        for name, scores in results.items():
            if best := contest.best(scores):
                ratios.append(best.mean / self._ours(name).mean)
                rows.append([name, best.label, *_figures(best), ratio(ratios[-1])])
            else:
                rows.append([name, "none is accurate", *blank, ""])
        if ratios:
            rows.append(["geometric mean", "", *blank, ratio(statistics.geometric_mean(ratios))])
        table([title, "Best solver and tolerance", *_FIGURES, "Speed-up"], rows)

        tools = sorted({tool for scores in results.values() for tool in scores})
        rows = [
            [name, *(_mean(scores[tool]) if tool in scores else "" for tool in tools)]
            for name, scores in results.items()
        ]
        table(["Mean (in brackets: until dropped as slow)", *tools], rows)


def _figures(score: Score) -> list[str]:
    seconds = score.mean, np.percentile(score.seconds, 99), score.seconds.max()
    optimal = _share(score.solved.sum(), len(score.solved))
    return [*map(micro, seconds), f"{score.error:.0e}", optimal]


def _mean(score: Score | None) -> str:
    if score is None:
        return "inaccurate"
    return micro(score.mean) if score.is_complete else f"({micro(score.mean)})"


def _share(some: int, total: int) -> str:
    return f"{some:,} of {total:,}"


def _span(values: np.ndarray) -> str:
    return f"{values.min():z,.3f} to {values.max():z,.3f}"
