"""The warning that a tracker does not see what is assigned to a parameter's `.value`."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from tvopt.compiler.changes import ValueRecord
from tvopt.compiler.leaves import value_of
from tvopt.errors import SignalError, warn
from tvopt.packing import Array
from tvopt.signals.feed import Feed
from tvopt.signals.inputs import PARAMETER_LOCK
from tvopt.tracking.driver import Driver

_LONGEST_WAIT = 4096  # samples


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
