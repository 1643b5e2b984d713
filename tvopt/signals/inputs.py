"""The parameters of a problem: their feeds, their standing values, and samples of their signals."""

import copy
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from tvopt.compiler.keys import FOREIGN_REMEDY, is_foreign, key_of, stands_for
from tvopt.compiler.leaves import attributes_of, preserved, store, value_of
from tvopt.errors import ModelError, SignalError
from tvopt.model.model import Model
from tvopt.model.values import Values
from tvopt.packing import Array
from tvopt.signals.feed import Feed, call_in_turn
from tvopt.signals.times import Times

# Callbacks read the user's own parameters, which the trackers of all threads share.
PARAMETER_LOCK = threading.RLock()


class Samples(NamedTuple):
    """A row a sample for each parameter that has a signal, and the error that cut them short."""

    blocks: dict[int, Array]  # by the parameter's key
    length: int
    error: BaseException | None = None

    def rows(self, start: int, stop: int) -> "Samples":
        stop = min(stop, self.length)
        blocks = {key: block[start:stop] for key, block in self.blocks.items()}
        return Samples(blocks, stop - start, self.error if stop == self.length else None)


class Inputs:
    """The parameters of one tracker, and where their values come from.

    Attributes:
        theta: θ with the parameters that have no signal, as they were when this was made.
        feeds: Each parameter's feed, by its key.
        driven, callbacks: The feeds that have a signal, and those of CVXPY's callback parameters.
        unset: The keys of the parameters that have neither a signal nor a value.
    """

    def __init__(self, model: Model, parameters: list[Any], signals: Mapping[int, Any]) -> None:
        self.model = model
        self.parameters = parameters
        self.theta = np.zeros(model.slots.count)
        self.theta[0] = 1.0
        self.feeds: dict[int, Feed] = {}
        self.unset: set[int] = set()
        self.callbacks: list[Feed] = []
        for parameter, field in zip(parameters, model.parameters, strict=True):
            signal = signals.get(field.key)
            is_callback = signal is None and isinstance(parameter, cp.CallbackParam)
            signal = _Callback(parameter) if is_callback else signal
            feed = Feed(field, attributes_of(parameter), signal, model.may_be_infinite[field.span])
            self.feeds[field.key] = feed
            if is_callback:
                self.callbacks.append(feed)
            elif signal is None:
                self._start_from_value(parameter, feed)
        self.driven = [feed for feed in self.feeds.values() if feed.signal is not None]

    def _start_from_value(self, parameter: Any, feed: Feed) -> None:
        with PARAMETER_LOCK:
            value = value_of(parameter)
        if value is None:
            self.unset.add(feed.field.key)
        else:
            self.theta[feed.field.span] = feed.pack(value, None)

    def standing_at(self, theta: Array) -> "Inputs":
        """A copy in which the parameters without a signal have these values."""
        inputs = copy.copy(self)
        inputs.theta = theta
        inputs.unset = set()
        return inputs

    def feed_of(self, parameter: Any) -> Feed:
        """The feed of a parameter, or of its name, or of its namesake in another process."""
        is_parameter = isinstance(parameter, cp.Parameter)
        if is_parameter and (feed := self.feeds.get(key_of(parameter))):
            return feed
        if is_parameter:
            found = [each for each in self.parameters if stands_for(parameter, each)]
        else:
            found = [each for each in self.parameters if _is_called(each, parameter)]
        if len(found) == 1:
            return self.feeds[key_of(found[0])]
        names = ", ".join(feed.field.name for feed in self.feeds.values()) or "none"
        remedy = f" {FOREIGN_REMEDY}" if any(map(is_foreign, self.feeds)) else ""
        raise ModelError(
            f"{parameter} is not a parameter of this problem, which has: {names}.{remedy}"
        )

    def require_values(self, given: Any = ()) -> None:
        if missing := [self.feeds[key].field.name for key in self.unset if key not in given]:
            raise ModelError(
                f"The parameter {', '.join(sorted(missing))} has no value. Give it a signal, set "
                "its `.value` before making the tracker, or pass it to `step`."
            )

    def check_range(self, times: Times) -> None:
        for feed in self.driven:
            feed.check_range(times)

    def known_values(self) -> Values | None:
        """Values that are right for every coefficient, unless a function or `step` supplies one."""
        theta = self.theta.copy()
        model = self.model
        for field in model.coefficients:
            feed = self.feeds[field.key]
            if feed.is_tabulated:
                try:
                    theta[field.span] = feed.pack(feed.first_value(), None)
                except SignalError:  # it is reported if a sample ever meets it
                    return None
            elif feed.signal is not None or field.key in self.unset:
                return None
        return Values(model, model.slots.complete(theta))

    @property
    def coefficients_move(self) -> bool:
        return any(self.feeds[field.key].signal is not None for field in self.model.coefficients)

    def theta_at(self, samples: Samples, row: int, t: Any, standing: Array) -> Array:
        """`standing` with one row of samples put in, validated in full."""
        theta = standing.copy()
        for key, block in samples.blocks.items():
            theta[self.feeds[key].field.span] = block[row]
            self.feeds[key].check(block[row], t)
        return theta

    def sample(self, times: Times, standing: Array, skipped: Any = ()) -> Samples:
        """Calls each signal once for each time. `standing` is for callbacks to read."""
        wanted = [f for f in self.driven if f.field.key not in skipped and f not in self.callbacks]
        blocks: dict[int, Array] = {}
        error: BaseException | None = None
        for feed in (each for each in wanted if each.is_tabulated):
            blocks[feed.field.key], fault = feed.sample(times)
            if fault is not None:
                times = times[: len(blocks[feed.field.key])]
                error = fault
        if functions := [feed for feed in wanted if not feed.is_tabulated]:
            called, fault = call_in_turn(functions, times)
            blocks |= {feed.field.key: block for feed, block in zip(functions, called, strict=True)}
            times = times[: len(called[0])]
            error = fault or error
        samples = Samples(blocks, len(times), error).rows(0, len(times))
        callbacks = [feed for feed in self.callbacks if feed.field.key not in skipped]
        return self._sample_callbacks(callbacks, samples, times, standing) if callbacks else samples

    def _sample_callbacks(
        self, feeds: list[Feed], given: Samples, times: Times, theta: Array
    ) -> Samples:
        rows: list[list[Array]] = []
        error = given.error
        theta = theta.copy()
        for row in range(given.length):
            for key, block in given.blocks.items():
                theta[self.feeds[key].field.span] = block[row]
            with self._parameters_set_to(theta):
                called, fault = call_in_turn(feeds, times[row : row + 1])
            if fault is not None:
                error = fault
                break
            rows.append(called)
        blocks = {
            feed.field.key: np.array([row[k] for row in rows]).reshape(-1, feed.field.size)
            for k, feed in enumerate(feeds)
        }
        return Samples(given.blocks | blocks, len(rows), error).rows(0, len(rows))

    @contextmanager
    def _parameters_set_to(self, theta: Array) -> Iterator[None]:
        """Gives the user's parameters these values for a moment, since a callback reads them."""
        with PARAMETER_LOCK, preserved(self.parameters):
            for parameter, field in zip(self.parameters, self.model.parameters, strict=True):
                store(parameter, field.parts[0], theta[field.span])
            yield


def _is_called(parameter: Any, name: Any) -> bool:
    return isinstance(name, str) and parameter.name() == name


class _Callback:
    def __init__(self, parameter: Any) -> None:
        self.parameter = parameter

    def __call__(self, t: Any) -> Any:
        return self.parameter.value
