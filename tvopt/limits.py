"""Refuses work that would not fit in memory."""

import os

from tvopt.errors import Error


class RecordTooLarge(Error, MemoryError, ValueError):
    """A run's record would not fit in memory."""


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
