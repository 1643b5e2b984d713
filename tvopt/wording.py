"""Phrases that many messages share."""

from collections.abc import Callable, Iterable
from typing import Any


def listed(items: Iterable[Any], most: int = 6, label: Callable[[Any], str] = str) -> str:
    """The labels of the first few items, and a count of the others."""
    items = list(items)
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(label, items[:most])) + more
