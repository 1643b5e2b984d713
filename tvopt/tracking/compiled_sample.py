"""The compiled work of one sample, for any method: check the inputs, compute, and then commit."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from tvopt.engine import arithmetic
from tvopt.engine.control import halt, skip_if_between, skip_if_within
from tvopt.engine.program import Instruction, Program, View
from tvopt.engine.vector import Vector
from tvopt.errors import SignalError
from tvopt.model.model import Model
from tvopt.model.values import MovingValues, Values, ignore
from tvopt.oracles.metrics import measure
from tvopt.packing import Array
from tvopt.signals.feed import Feed

OUT_OF_LIMITS = "a parameter is outside its limits."


class CompiledSample:
    """The instructions of one sample, and the memory that they work on.

    Parameters outside `feeds` are compiled in as constants, with their values in `theta`.

    Everything that outlives a sample is written by `commit`, which cannot fail. A sample that
    stops before it has therefore changed nothing.

    Attributes:
        inputs, accepted: The memory of each feed's parameter, and its value at the last commit.
        work, commit: The instructions of a sample.
        columns: What every run records of a sample, as the commit leaves it.
        measurement, metrics: Instructions between the two, and what they add to the record.
        anticipation, anticipated: Likewise, for the decision held as the sample arrives.
        clock: Where the sample's time goes, if the method needs it.
        review_request: Where a commit may put a 1, to have the driver review it at once.
    """

    x: Vector
    duals: Vector
    work: list[Instruction]
    commit: list[Instruction]
    columns: dict[str, View]
    measurement: list[Instruction]
    metrics: dict[str, View]
    anticipation: list[Instruction]
    anticipated: View
    clock: Vector | None = None
    review_request: Vector | None = None

    def __init__(self, model: Model, theta: Array, feeds: Sequence[Feed]) -> None:
        self.model = model
        self.first_theta = theta
        self.feeds = list(feeds)

    @property
    def held(self) -> dict[str, View]:
        return {"x": self.x.view, "duals": self.duals.view}

    @cached_property
    def program(self) -> Program:
        """A single sample. It remembers its inputs, so that a refused successor can be undone."""
        pairs = zip(self.accepted, self.inputs, strict=True)
        remember = [Instruction(arithmetic.copy, *pair) for pair in pairs]
        return Program(self.work + self.commit + remember)

    def parameters(self) -> Array:
        """θ as of the last sample, without its derived slots brought up to date."""
        theta = self.first_theta.copy()
        for feed, view in zip(self.feeds, self.inputs, strict=True):
            theta[feed.field.span] = view.array
        return theta

    def theta(self) -> Array:
        return self.model.slots.complete(self.parameters())

    def forecast(self, t: float | None) -> Array:
        return self.x.array

    def error_bound(self) -> float:
        """The bound that a contraction gives at the last sample; NaN where there is none."""
        return np.nan

    @property
    def asks_for_review(self) -> bool:
        return self.review_request is not None and bool(self.review_request.array[0])

    def clear_review_request(self) -> None:
        if self.review_request is not None:
            self.review_request.array[0] = 0.0

    @property
    def has_lost_bound(self) -> bool:
        """Whether a failed step overwrote the coefficients before `error_bound` was read."""
        return False

    def bounding(self, thorough: bool) -> list[Instruction]:
        """What updates the metric `error_bound`, right after a commit."""
        return []

    def measure(self) -> tuple[float, float]:
        """The objective and the violation of the decision, at the last sample."""
        program, copies, results = self._measuring
        for target, source in zip(copies, [*self.inputs, self.x.view], strict=True):
            target.array[:] = source.array
        program.run()
        return float(results[0].array[0]), float(results[1].array[0])

    def prepare_for_loop(self) -> None:
        """Does now what would otherwise make a later call of `step` pause."""

    def inherit(self, former: "CompiledSample") -> None:
        """Takes over the former's columns, which stand until this one has taken a sample."""
        for name, view in former.columns.items():
            self.columns[name].array[:] = view.array

    def accept_row(self, blocks: Mapping[int, Array], row: int) -> None:
        """Remembers the last inputs that a loop over samples took, which keeps no copy itself."""
        for feed, accepted in zip(self.feeds, self.accepted, strict=True):
            if feed.signal is not None:
                accepted.array[:] = blocks[feed.field.key][row]

    def check_inputs(self, t: Any) -> None:
        """Raises the `SignalError` that names the parameter which is outside its limits."""
        for feed, view in zip(self.feeds, self.inputs, strict=True):
            feed.check(view.array, t)

    def undo_inputs(self) -> None:
        """Brings back the inputs of the last sample that was committed."""
        for view, accepted in zip(self.inputs, self.accepted, strict=True):
            view.array[:] = accepted.array

    def _read_inputs(self, warn_once: Any = ignore) -> MovingValues:
        """Starts the trace: makes room for the moving parameters, and checks their limits."""
        values = self._new_values(warn_once)
        self.inputs = values.inputs
        self.accepted = [View.holding(view.array) for view in self.inputs]
        stage = values.tape.sample
        for view, lower, upper in self._limits(values):
            test: tuple[Any, ...] = skip_if_within, view, lower, upper
            if (lower == lower[0]).all() and (upper == upper[0]).all():
                test = skip_if_between, view, lower[0], upper[0]
            with stage.guarded(*test):
                stage.emit(halt, SignalError, OUT_OF_LIMITS)
        values.check_constants()
        return values

    def _new_values(self, warn_once: Any = ignore) -> MovingValues:
        spans = (feed.field.span for feed in self.feeds)
        return MovingValues(self.model, self.first_theta, spans, warn_once)

    def _limits(self, values: Values) -> list[tuple[View, Array, Array]]:
        return [(v, f.lower, f.upper) for f, v in zip(self.feeds, self.inputs, strict=True)]

    @cached_property
    def _measuring(self) -> tuple[Program, list[View], list[View]]:
        """The program of `measure`, its inputs and its results.

        It has memory of its own, since a refused sample may have spoiled the derived slots.
        """
        values = self._new_values()
        x = Vector.variable(self.x.array, values.tape.iteration)
        results = [each.view for each in measure(values, x)]
        return Program(values.tape.cut()), [*values.inputs, x.view], results
