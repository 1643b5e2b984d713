"""Holds back the warnings of a case, so that they can be given with its name."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from tvopt.errors import TrackingWarning

# Dask may run several tasks in one process, and `catch_warnings` is not safe in threads.
_ONE_CASE_AT_A_TIME = threading.RLock()


@contextmanager
def held_warnings() -> Iterator[list[tuple[type[Warning], str]]]:
    """Yields a list, which gets the block's distinct warnings when the block ends."""
    held: list[tuple[type[Warning], str]] = []
    with _ONE_CASE_AT_A_TIME, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TrackingWarning)
        yield held
    held += dict.fromkeys((each.category, str(each.message)) for each in caught)
