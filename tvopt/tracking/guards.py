"""What a tracker watches for: a `.value` that it does not see, and a second thread."""

import functools
import sys
from collections.abc import Callable, Mapping
from threading import get_ident
from typing import Any, TypeVar, cast

import numpy as np

from tvopt.compiler.changes import ValueRecord
from tvopt.compiler.leaves import value_of
from tvopt.errors import Error, SignalError, warn
from tvopt.packing import Array
from tvopt.signals.feed import Feed
from tvopt.signals.inputs import PARAMETER_LOCK
from tvopt.tracking.driver import Driver

_LONGEST_WAIT = 4096  # samples

F = TypeVar("F", bound=Callable[..., Any])


class Assignments:
    """Watches the `.value` of each parameter that has no signal.

    A step calls `check` if `record.was_assigned()`, and in any case after `due` samples.
    """

    def __init__(self, driver: Driver) -> None:
        self._driver = driver
        inputs = driver.inputs
        pairs = list(zip(inputs.parameters, inputs.feeds.values(), strict=True))
        self._feeds = {id(parameter): feed for parameter, feed in pairs}
        unfed = [parameter for parameter, feed in pairs if feed.signal is None]
        with PARAMETER_LOCK:
            self.record = ValueRecord(unfed)
        self.due = 0

    def stop(self) -> None:
        self.record = ValueRecord([])
        self.due = sys.maxsize

    def forget(self) -> None:
        """Takes the present values as seen."""
        self.record.take_changed()

    def check(self, given: Any = None) -> None:
        """Warns, once, of a new value that neither the tracker holds nor the sample is `given`."""
        driver = self._driver
        inputs = driver.inputs
        if self.due <= driver.taken:
            self.due = driver.taken + min(max(driver.taken, 1), _LONGEST_WAIT)
        with PARAMETER_LOCK:
            changed = {self._feeds[id(p)]: value_of(p) for p in self.record.take_changed()}
        if changed and isinstance(given, Mapping):
            for parameter in given:
                changed.pop(inputs.feed_of(parameter), None)
        for feed, value in changed.items():
            is_refused_anyway = not driver.has_started and feed.field.key in inputs.unset
            if not (
                value is None or is_refused_anyway or _is_held(value, feed, driver.parameters())
            ):
                self.stop()
                name = feed.field.name
                warn(
                    f"The `.value` of parameter {name!r} has changed, but this tracker keeps the "
                    f"former one. Pass it, as in `tracker.step(t, {{{name}: value}})`, or call "
                    '`model.solve(method="tvopt")`, which reads it.'
                )
                return


def _is_held(value: Any, feed: Feed, theta: Array) -> bool:
    try:
        return np.allclose(feed.pack(value, None), theta[feed.field.span], rtol=1e-14, atol=0)
    except SignalError:
        return False


def in_one_thread(method: F) -> F:
    """Keeps other threads from the tracker while the method runs. `_holder` names the thread."""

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
