"""The time, for kernels that have a deadline."""

import ctypes
import math
import time

from tvopt.engine.program import call_address
from tvopt.jit.kernel import routine

# A call back into Python costs a few tenths of a microsecond, and works on every platform.
_NANOSECONDS = ctypes.CFUNCTYPE(ctypes.c_int64)(time.perf_counter_ns)


class Clock:
    """An `int` operand: an address in whichever process links the program."""

    def __int__(self) -> int:
        return ctypes.cast(_NANOSECONDS, ctypes.c_void_p).value or 0


@routine
def now(clock: int) -> float:
    """As `time.perf_counter`."""
    return 1e-9 * call_address(clock, 0)


@routine
def is_late(clock: int, due: float) -> bool:
    return due < math.inf and now(clock) >= due
