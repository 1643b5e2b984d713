"""Where a sample stands, what it has cost, and how long it may still take."""

import ctypes
import math
import time
from dataclasses import dataclass
from typing import NamedTuple

from tvopt.engine.program import call_address
from tvopt.jit.kernel import Grid, kernel, routine
from tvopt.jit.record import Record

# What a way can leave in the iterate: nothing to look at, a point that is as exact as it gets,
# one that Newton's steps should polish, or multipliers that may prove infeasibility.
NOTHING, VERTEX, NEAR, RAY = range(4)

# A call back into Python costs a few tenths of a microsecond, and works on every platform.
_NANOSECONDS = ctypes.CFUNCTYPE(ctypes.c_int64)(time.perf_counter_ns)


@dataclass(frozen=True)
class Stats:
    """What the exact solver did for one sample.

    Attributes:
        way: The algorithm that found the point, or the proof that there is none.
        iterations: Pivots, Newton steps and a library's iterations, over all the ways tried.
        factorizations: Matrices that were factored afresh, and not merely updated.
    """

    way: str
    iterations: int
    factorizations: int


class Progress(Record):
    """The fields up to `factorizations` are the sample's report, and so are all `float`."""

    status: float
    optimality: float
    slow_path: float
    way: float
    iterations: float
    factorizations: float

    present_way: int
    finding: int
    is_settled: bool  # no further way is to be tried
    due: float  # by `time.perf_counter`
    is_late: bool
    logged: int

    samples: int  # so far
    revision: int  # of the matrices and their scaling, which factors must match; 0 before a fit
    has_drifted: bool  # whether updated factors should be made anew


REPORT = "step_status", "optimality", "slow_path", "way", "iterations", "factorizations"
STATUS, OPTIMALITY = range(2)  # their places in it


class Clock:
    """An `int` operand: an address in whichever process links the program."""

    def __int__(self) -> int:
        return ctypes.cast(_NANOSECONDS, ctypes.c_void_p).value or 0


class Meter(NamedTuple):
    """`log` has a row for each iteration that is to be printed, and so none as a rule."""

    progress: Progress
    log: Grid
    clock: int


@routine
def now(meter: Meter) -> float:
    return 1e-9 * call_address(meter.clock, 0)


@routine
def is_late(meter: Meter) -> bool:
    """Never before the first iteration, so that a tracker gets on however short its deadline."""
    progress = meter.progress
    if progress.due < math.inf and progress.iterations:
        progress.is_late = now(meter) > progress.due
    return progress.is_late


@routine
def count_iteration(meter: Meter, primal: float, dual: float) -> None:
    """With the scaled residuals that it is to reduce."""
    progress = meter.progress
    progress.iterations += 1
    if progress.logged < len(meter.log):
        row = meter.log[progress.logged]
        row[0], row[1], row[2] = progress.iterations, primal, dual
        progress.logged += 1


@kernel
def has_found(finding: int, progress: Progress) -> bool:
    return progress.finding == finding


@kernel
def is_settled(progress: Progress) -> bool:
    return progress.is_settled
