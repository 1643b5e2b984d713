"""Writes the values of one call of `step` into a compiled sample's memory."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tvopt.errors import SignalError
from tvopt.packing import Array
from tvopt.signals.feed import Feed
from tvopt.signals.inputs import Inputs
from tvopt.signals.times import Times
from tvopt.tracking.compiled_sample import CompiledSample

_ARRAY = np.ndarray
_REAL = {np.dtype(each) for each in (float, np.float32, int)}


# A parameter's memory: flat, and shaped like a value if copying one in is all it takes.
# The shape is kept too, since asking an array for it is slow.
_Destination = tuple[Feed, Array, Array | None, tuple[int, ...]]


class InputWriter:
    """Writes a step's inputs.

    It looks up once everything that a step touches, since a small model's takes a microsecond.

    Attributes:
        runs: How many of the program's runs the driver has counted.
    """

    def __init__(self, inputs: Inputs, compiled: CompiledSample) -> None:
        compiled.prepare_for_loop()
        self.compiled = compiled
        self.program = compiled.program
        self.runs = compiled.program.runs
        self.clock = None if compiled.clock is None else compiled.clock.array
        request = compiled.review_request
        self.review_request = None if request is None else request.array.data  # quicker to index
        self._inputs = inputs
        self._by_feed: dict[Feed, _Destination] = {}
        for feed, view in zip(compiled.feeds, compiled.inputs, strict=True):
            shape = feed.field.parts[0].shape
            shaped = view.array.reshape(shape) if feed.entrywise else None
            self._by_feed[feed] = feed, view.array, shaped, shape
        self._driven = [self._by_feed[feed] for feed in compiled.feeds if feed.signal is not None]
        pairs = zip(inputs.parameters, inputs.feeds.values(), strict=True)
        self._by_identity = {id(parameter): self._by_feed.get(feed) for parameter, feed in pairs}
        self._has_callbacks = bool(inputs.callbacks)

    def write(self, t: Any, values: Mapping[Any, Any] | None) -> bool:
        """The given values and the signals' at `t`. False if the sample needs `write_whole`."""
        if self._has_callbacks:
            return False
        if values is not None and type(values) is not dict and not isinstance(values, Mapping):
            return False
        uncalled = self._driven
        for parameter, value in values.items() if values else ():
            destination = self._by_identity.get(id(parameter))
            if destination is None:
                destination = self._by_feed.get(self._inputs.feed_of(parameter))
            if destination is None:
                return False
            feed, flat, shaped, shape = destination
            if shaped is not None and (
                (type(value) is _ARRAY and value.shape == shape and value.dtype in _REAL)
                or (isinstance(value, float) and len(flat) == 1)
            ):
                shaped[...] = value
            elif (entries := feed.entries_of(value)) is not None:
                flat[:] = entries
            else:
                flat[:] = feed.pack(value, t)
            if feed.signal is not None:
                uncalled = _without(uncalled, feed)
        for feed, flat, shaped, _ in uncalled:
            feed.call(Times.one(t).at(0) if type(t) is str else t, flat)
            if shaped is None:
                feed.check(flat, t)
        return True

    def write_whole(self, t: Any, theta: Array) -> None:
        for feed, flat, *_ in self._by_feed.values():
            flat[:] = theta[feed.field.span]


def pack_given(inputs: Inputs, values: Any, t: Any) -> dict[Feed, Array]:
    """The `values` of a call of `step`, checked and flattened."""
    if not isinstance(values, Mapping | None):
        raise SignalError(
            f"`values` must map parameters to values, not be a {type(values).__name__}."
        )
    given = {}
    for parameter, value in (values or {}).items():
        feed = inputs.feed_of(parameter)
        given[feed] = feed.pack(value, t)
    return given


def _without(destinations: list[_Destination], feed: Feed) -> list[_Destination]:
    return [each for each in destinations if each[0] is not feed]
