"""Replays a recording to tools, and finds the quickest of those that are accurate.

Every tool is treated alike. One replay scores each sample. Further replays only time them, and a
sample is credited with its least time, which leaves out the machine's own pauses.
"""

import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from benchmarks import solvers
from benchmarks.canonical import StandardForm, canonical_form
from benchmarks.replay import Recording
from benchmarks.tools import Loop, Tool

REPEATS = 3
_REPLAY_SECONDS = 1.0  # no further replay begins after so long
_TOLERANCES = [10.0**-digits for digits in range(2, 15)]
_GRACE = 20  # samples whose time a tool may spend before it can be dropped
_HOPELESS_SECONDS = 1.0  # a tool that is wrong after so much more than its set-up is not retried
_PEER_MARGIN, _LOOP_MARGIN = 1.5, 1.1  # loops differ little, since CVXPY takes most of the time


@dataclass(frozen=True)
class Score:
    label: str
    seconds: np.ndarray  # of each sample after the first
    error: float  # the worst
    solved: np.ndarray  # of each sample, whether the tool called it optimal
    is_complete: bool = True  # or else the tool was dropped for being slow

    @property
    def mean(self) -> float:
        return float(self.seconds.mean())


Scores = dict[str, Score | None]  # None for a tool that was not found accurate
Makers = Mapping[str, Callable[[float], Tool]]  # each makes a tool from its tolerance


class Outcome(NamedTuple):
    seconds: float
    error: float
    is_solved: bool


class _Entry(NamedTuple):
    make: Callable[[], Tool]
    score: Score


def outcomes(tool: Tool, recording: Recording) -> Iterator[Outcome]:
    """Takes the samples in turn. The error is 0 at those that the oracle skipped."""
    checked = set(recording.checked.tolist())
    for k in range(len(recording)):
        prepared = tool.prepare(k)
        began = time.perf_counter()
        tool.step(prepared)
        seconds, error = time.perf_counter() - began, 0.0
        if k in checked:
            error = recording.error(k, tool.values(recording.scored))
        yield Outcome(seconds, error, tool.is_solved())


def measure(label: str, make: Callable[[], Tool], recording: Recording) -> Score:
    return _timed(_Entry(make, _score(label, list(outcomes(make(), recording)))), recording)


def best(scores: Scores) -> Score | None:
    complete = [score for score in scores.values() if score and score.is_complete]
    return min(complete, key=lambda score: score.mean, default=None)


def peers(recording: Recording) -> Scores:
    return contest(peer_makers(recording), recording)


def loops(recording: Recording, kind: type[Loop] = Loop) -> Scores:
    return contest(loop_makers(recording, kind), recording, _LOOP_MARGIN)


def peer_makers(recording: Recording, dense: bool = True) -> Makers:
    """Solvers called directly on CVXPY's canonical data, with or without the `dense` ones."""
    model, form = recording.problem, canonical_form(recording.problem, recording.tables)
    if not model.is_qp():
        packed_for_scs = canonical_form(model, recording.tables, cp.SCS)
        makers = {"Clarabel": partial(solvers.Clarabel, form)}
        kinds = [solvers.RenewedSCS, solvers.SCS]
        return makers | {kind.__name__: partial(kind, packed_for_scs) for kind in kinds}
    kinds = [solvers.PIQP, solvers.OSQP]
    kinds += [solvers.DAQP, solvers.EliminatingDAQP, solvers.DensePIQP] if dense else []
    kinds += [solvers.Clarabel]
    if model.is_lp() or dense:  # its method for QPs is a dense one
        kinds.insert(0 if model.is_lp() else len(kinds), solvers.HiGHS)
    return {kind.__name__: partial(kind, form) for kind in kinds}


def loop_makers(recording: Recording, kind: type[Loop] = Loop) -> Makers:
    """The warm CVXPY loop with several solvers."""
    model = recording.problem
    names = [cp.PIQP, cp.OSQP, cp.CLARABEL] if model.is_qp() else [cp.CLARABEL, cp.SCS]
    if model.is_lp():
        names.insert(0, cp.HIGHS)
    return {name: partial(kind, model, recording.tables, name) for name in names}


def daqp_on(form: StandardForm, recording: Recording) -> tuple[Score, float]:
    """DAQP's score, and the mean seconds of a sample by its own clock."""
    entry = _loosest("DAQP", partial(solvers.DAQP, form), recording, budget=np.inf)
    if entry is None:
        raise RuntimeError("DAQP does not reach the oracle's solutions on this form.")
    clocks = []
    for _ in range(REPEATS):
        solver = entry.make()
        clocks.append([solver.own_clock() for _ in outcomes(solver, recording)][1:])
    return _timed(entry, recording), float(np.min(clocks, axis=0).mean())


def contest(makers: Makers, recording: Recording, margin: float = _PEER_MARGIN) -> Scores:
    """A tool that is `margin` times behind the best is dropped."""
    entries: dict[str, _Entry] = {}
    budget = np.inf
    for name, make in makers.items():
        if entry := _loosest(name, make, recording, budget):
            entries[name] = entry
            if entry.score.is_complete:
                budget = min(budget, margin * entry.score.mean)
    scores: Scores = dict.fromkeys(makers)
    for name, entry in entries.items():
        is_close = entry.score.is_complete and entry.score.mean <= budget
        scores[name] = _timed(entry, recording) if is_close else entry.score
    return scores


def _loosest(
    name: str, make: Callable[[float], Tool], recording: Recording, budget: float
) -> _Entry | None:
    """The tool at its loosest accurate tolerance, until it exceeds `budget` seconds a sample."""
    set_up = np.inf  # its quickest first sample
    for tolerance in _TOLERANCES:
        maker, label = partial(make, tolerance), f"{name} at {tolerance:.0e}"
        taken, spent = [], 0.0
        try:
            for k, outcome in enumerate(outcomes(maker(), recording)):
                taken.append(outcome)
                spent += outcome.seconds if k else 0.0
                if spent > budget * (k + _GRACE):
                    return _Entry(maker, replace(_score(label, taken), is_complete=False))
                if outcome.error > recording.tolerance:
                    break
            else:
                return _Entry(maker, _score(label, taken))
        except (cp.SolverError, ValueError):  # CVXPY raises either when a solver fails
            continue
        set_up = min(set_up, taken[0].seconds)
        if taken[0].seconds > set_up + _HOPELESS_SECONDS:
            return None
    return None


def _score(label: str, taken: list[Outcome]) -> Score:
    seconds, errors, solved = np.transpose(taken)
    return Score(label, seconds[1:], float(errors.max()), solved.astype(bool))


def _timed(entry: _Entry, recording: Recording) -> Score:
    replays = [entry.score.seconds]
    while len(replays) <= REPEATS and np.sum(replays[1:]) < _REPLAY_SECONDS:
        replays.append(entry.make().time(len(recording)))
    return replace(entry.score, seconds=np.min(replays, axis=0))
