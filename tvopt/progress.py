"""The progress bar of long work."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_BAR_DELAY = 1.0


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
