"""One tool's replay of a large application, in a process that does nothing else."""

import ctypes
import gc
import re
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.exact import contest
from benchmarks.large import further, models
from benchmarks.replay import Recording, cached
from benchmarks.tools import Tool, Tracking, UnchangedLoop

ORACLES = models.ORACLES | further.ORACLES
BUILDS = {build.__name__: build for build in ORACLES}
OURS = {'`solve(method="tvopt")`': UnchangedLoop, "`step`": Tracking}
RIVALS = {
    "CVXPY loop": contest.loop_makers,
    "Called directly": partial(contest.peer_makers, dense=False),
}


class Replay(NamedTuple):
    first: float  # seconds, with the making of the tool
    later: np.ndarray
    megabytes: float
    error: float
    solved: int


def recording_of(name: str, folder: str) -> Recording:
    return cached(BUILDS[name], folder, solver=ORACLES[BUILDS[name]])


def replay(name: str, folder: str, way: str, rival: tuple[str, float] | None = None) -> Replay:
    """`way` is a key of `OURS`, or of `RIVALS` with the `rival` solver and its tolerance."""
    warnings.simplefilter("ignore")
    recording = recording_of(name, folder)
    make: Callable[[], Tool]
    if rival is None:
        make = partial(OURS[way], recording.problem, recording.tables)
    else:
        make = partial(RIVALS[way](recording)[rival[0]], rival[1])
    before, began = reset_peak(), time.perf_counter()
    tool = make()
    making = time.perf_counter() - began
    seconds, errors, solved = np.transpose(list(contest.outcomes(tool, recording)))
    added = peak() - before
    return Replay(making + seconds[0], seconds[1:], added, errors.max(), int(solved.sum()))


def reset_peak() -> float:
    """Forgets what reading the recording took, which only Linux can. Returns the new peak."""
    gc.collect()
    try:
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
    except (AttributeError, OSError, TypeError):
        return np.nan
    return peak()


def peak() -> float:
    status = Path("/proc/self/status")
    found = re.search(r"VmHWM:\s*(\d+) kB", status.read_text() if status.exists() else "")
    return 1024e-6 * int(found[1]) if found else np.nan
