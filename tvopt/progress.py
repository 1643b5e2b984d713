"""Long work: its progress bar, and chunks short enough for Ctrl-C and small enough for memory."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_BAR_DELAY = 1.0
_CHUNK_SECONDS = 0.1
_CHUNK_NUMBERS = 2**21
_SIGNALS_PER_CHUNK = 50


@contextmanager
def progress_bar(total: int, progress: bool | None, unit: str) -> Iterator[Any]:
    """Yields a function that advances the bar. With None, it appears on long interactive work."""
    interactive = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    if not (progress or (progress is None and interactive)):
        yield lambda count: None
        return
    from tqdm import tqdm

    with tqdm(
        total=total, unit=unit, delay=0 if progress else _BAR_DELAY, leave=bool(progress)
    ) as bar:
        yield bar.update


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
