"""The members' parameters: a *block* of flat values for each, with a row for each member."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tvopt.batch.members import for_each, of_members, rows_of
from tvopt.engine.control import Halt, load_row, next_row, store_row
from tvopt.engine.program import Instruction, Program, View
from tvopt.engine.vector import Vector
from tvopt.errors import Error, SignalError
from tvopt.model.affine import Affine
from tvopt.model.model import Model
from tvopt.model.values import MovingValues
from tvopt.oracles.metrics import measure
from tvopt.packing import Array, Packing
from tvopt.signals.entries import is_pandas, plain_array
from tvopt.signals.feed import Feed
from tvopt.signals.inputs import Inputs
from tvopt.signals.times import Times

Blocks = dict[Feed, Array]


def read_given(inputs: Inputs, values: Any, t: Any, size: int) -> Blocks:
    """The `values` of a call of `step`, checked and flattened."""
    if not isinstance(values, Mapping | None):
        raise SignalError(
            f"`values` must map parameters to values, not be a {type(values).__name__}."
        )
    feeds = {inputs.feed_of(parameter): value for parameter, value in (values or {}).items()}
    return {feed: _block(feed, value, t, size) for feed, value in feeds.items()}


def _block(feed: Feed, value: Any, t: Any, size: int) -> Array:
    rows = rows_of(value, feed.field, size)
    if rows is None:
        return np.broadcast_to(feed.pack(value, t), (size, feed.field.size))
    array = plain_array(rows) if feed.entrywise else None
    if array is not None and array.shape[1:] == feed.field.parts[0].shape:
        block = array.reshape(size, -1).astype(float, copy=False)
        if ((feed.lower <= block) & (block <= feed.upper)).all():
            if is_pandas(value, "DataFrame"):
                feed.pack(value.iloc[0], t)  # which watches the order of the labels
            return block
    return np.array(list(for_each(lambda row: feed.pack(row, t), rows)))


def sample_signals(inputs: Inputs, t: Any, given: Blocks, standing: Blocks, size: int) -> Blocks:
    """Each signal is called once. Only a callback, which reads other parameters, can differ."""
    skipped = [feed.field.key for feed in given]
    callbacks = [feed for feed in inputs.callbacks if feed not in given]
    blocks = _sample(inputs, t, inputs.theta, skipped + [feed.field.key for feed in callbacks])
    blocks = {feed: np.broadcast_to(row, (size, len(row))) for feed, row in blocks.items()}
    if callbacks:
        known = standing | blocks | given
        skipped += [feed.field.key for feed in blocks]
        thetas = (theta_of(member, inputs.theta, known) for member in range(size))
        rows = list(for_each(lambda theta: _sample(inputs, t, theta, skipped), thetas))
        blocks |= {feed: np.array([row[feed] for row in rows]) for feed in callbacks}
    return blocks


def _sample(inputs: Inputs, t: Any, theta: Array, skipped: list[int]) -> Blocks:
    samples = inputs.sample(Times.one(t), theta, skipped)
    if samples.error is not None:
        raise samples.error
    rows = {inputs.feeds[key]: block[0] for key, block in samples.blocks.items()}
    for feed, row in rows.items():
        feed.check(row, t)
    return rows


def theta_of(member: int, theta: Array, blocks: Blocks) -> Array:
    theta = theta.copy()
    for feed, block in blocks.items():
        theta[feed.field.span] = block[member]
    return theta


class Formulas:
    """What follows from each member's parameters, on memory of its own.

    Those outside `feeds` have their values in `theta`.
    """

    def __init__(self, model: Model, theta: Array, feeds: Sequence[Feed], size: int) -> None:
        self._feeds, self._size = feeds, size
        self._values = values = MovingValues(
            model, model.slots.complete(theta), (feed.field.span for feed in feeds)
        )
        for each in model.slots.derivations:
            slots = Packing.plain((each.span.stop - each.span.start,))
            values.vector(Affine.parameter(slots, each.span.start))
        self._derivations = values.tape.cut()
        self._measuring: tuple[list[Instruction], View, list[View]] | None = None

    @property
    def can_fail(self) -> bool:
        return bool(self._derivations)

    def check(self, blocks: Blocks, t: Any) -> None:
        """Refuses a member for which an expression of the parameters has no finite value."""
        self._for_each(self._derivations, self._loads(blocks), [], t)

    def measure(self, blocks: Blocks, x: Array) -> list[Array]:
        """The objectives and the violations of these decisions."""
        if self._measuring is None:
            decision = Vector.variable(x[0], self._values.tape.iteration)
            results = [each.view for each in measure(self._values, decision)]
            self._measuring = self._derivations + self._values.tape.cut(), decision.view, results
        body, view, results = self._measuring
        return self._for_each(body, [*self._loads(blocks), (view, x)], results, None)

    def _loads(self, blocks: Blocks) -> list[tuple[View, Array]]:
        pairs = zip(self._values.inputs, self._feeds, strict=True)
        return [(view, blocks[feed]) for view, feed in pairs]

    def _for_each(
        self, body: list[Instruction], loads: list[tuple[View, Array]], results: list[View], t: Any
    ) -> list[Array]:
        size, cursor = self._size, np.zeros(1)
        tables = np.empty((len(results), size, 1))
        loop = [Instruction(load_row, v, np.ascontiguousarray(b), cursor) for v, b in loads] + body
        pairs = zip(tables, results, strict=True)
        loop += [Instruction(store_row, table, cursor, view) for table, view in pairs]
        try:
            Program([*loop, Instruction(next_row, cursor, float(size), -len(loop) - 1)]).run()
        except Halt as halt:
            raise of_members([int(cursor[0])], halt.at(t)) from halt.__cause__
        except Error as error:
            raise of_members([int(cursor[0])], error) from error.__cause__
        return list(tables[..., 0])
