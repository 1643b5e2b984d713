"""Refuses a second thread while one uses a tracker, whose `_holder` then names that thread."""

import functools
from collections.abc import Callable
from threading import get_ident
from typing import Any, TypeVar, cast

from tvopt.errors import Error

F = TypeVar("F", bound=Callable[..., Any])


def in_one_thread(method: F) -> F:
    """Keeps other threads from the tracker while the method runs."""

    @functools.wraps(method)
    def guarded(tracker: Any, *arguments: Any, **options: Any) -> Any:
        # Python switches threads at calls, and none comes between the test and the claim.
        thread = get_ident()
        holder = tracker._holder
        if holder is not None and holder != thread:
            raise in_use(holder)
        tracker._holder = thread
        try:
            return method(tracker, *arguments, **options)
        finally:
            tracker._holder = holder

    return cast(F, guarded)


def in_use(holder: int) -> Error:
    if holder == get_ident():
        return Error(
            "A signal cannot advance the tracker that calls it. Use a copy of the tracker."
        )
    return Error(
        "Another thread is using this tracker. Give each thread a tracker of its own, from "
        "`problem.tracker()` or `copy.deepcopy`, or hold a lock around its use."
    )
