"""Long work in chunks: short enough for Ctrl-C and a progress bar, and small enough for memory."""

import os
import time
from collections.abc import Iterator

from tvopt.errors import Error
from tvopt.progress import progress_bar

_CHUNK_SECONDS = 0.1
_CHUNK_NUMBERS = 2**21
_SIGNALS_PER_CHUNK = 50


class RecordTooLarge(Error, MemoryError, ValueError):
    """A run's record would not fit in memory."""


def chunks(
    count: int, row_size: int, cost: float, progress: bool | None, signals: int = 0
) -> Iterator[slice]:
    """Divides `count` samples into chunks, and shows the progress.

    `cost` is a guess at the seconds that a sample takes; the clock then corrects it. Each signal
    adds a fixed cost to a chunk, so many of them make chunks longer.
    """
    length_factor = max(1, signals // _SIGNALS_PER_CHUNK)
    most = max(1, min(length_factor, 8) * _CHUNK_NUMBERS // max(row_size, 1))
    with progress_bar(count, progress, "sample") as advance:
        start = 0
        while start < count:
            in_time = int(length_factor * _CHUNK_SECONDS / cost)
            stop = min(count, start + max(1, min(most, in_time)))
            began = time.perf_counter()
            yield slice(start, stop)
            cost = max((time.perf_counter() - began) / (stop - start), cost / 100)
            advance(stop - start)
            start = stop


def check_memory(count: int, row_size: int) -> None:
    needed = 8 * count * row_size
    available = _memory()
    if needed > available:
        raise RecordTooLarge(
            f"Recording {count:,} samples would take {needed / 1e9:,.1f} GB, and this machine has "
            f"{available / 1e9:,.1f} GB. Record less with keep=[variables], or call `step` in a "
            "loop and store only what you need."
        )


def _memory() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # there, allocating fails at once instead
        return float("inf")
