"""The driver of a running method: it tunes on the first sample, and again when that pays."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from tvopt.compiler.source import Source
from tvopt.explain.explanation import Explanation
from tvopt.explain.methods import explain
from tvopt.guarantees.analysis import Analysis
from tvopt.methods.shifting import ShiftSwitch
from tvopt.methods.steps import Tuning
from tvopt.model.model import Model
from tvopt.model.values import Values
from tvopt.monitoring.diagnostics import Diagnostics
from tvopt.monitoring.lagging import REMEDY
from tvopt.packing import Array
from tvopt.plan import Plan
from tvopt.signals.feed import Feed
from tvopt.signals.inputs import Inputs
from tvopt.tracking.compiled_sample import CompiledSample
from tvopt.tracking.driver import Driver
from tvopt.tracking.running_sample import Position, RunningSample
from tvopt.tuning.review import Review


class RunningDriver(Driver):
    """Drives a running method, and keeps what must outlast a compiled sample of it."""

    compiled: RunningSample | None
    sample_type: type[RunningSample] = RunningSample
    lag_remedy = REMEDY

    def __init__(
        self, source: Source, model: Model, inputs: Inputs, plan: Plan, start: Any
    ) -> None:
        self.plan = plan
        self.splitting = plan.splitting
        super().__init__(source, model, inputs, plan.splitting.method, start)

    def restart(self, start: Any) -> None:
        super().restart(start)
        self.diagnostics = Diagnostics(self.analysis, self.intervenes, self.lag_remedy)
        self._shift_switch = ShiftSwitch() if self.method.shift else None

    @property
    def intervenes(self) -> bool:
        """Whether a spell with no solution may change the state."""
        return self.splitting.method.step is None

    def expect_reference(self, every: int) -> None:
        self.diagnostics.expect_reference(every)

    @property
    def started(self) -> RunningSample:
        assert self.compiled is not None
        return self.compiled

    @property
    def analysis(self) -> Analysis:
        return self.plan.analysis

    @property
    def state_size(self) -> int:
        return self.splitting.state_size

    @property
    def may_contract(self) -> bool:
        return not self.analysis.why_no_contraction

    def shared(self) -> dict[int, Any]:
        return super().shared() | {id(each): each for each in self.plan}

    def review(self) -> None:
        compiled = self.started
        compiled.clear_review_request()
        if self.diagnostics.is_in_spell:  # its samples say nothing about a good step
            self.review_due = self.taken + 1
            return
        values = Values(self.model, compiled.theta())
        position = compiled.position(values)
        tuning = self._review.next_tuning(
            self.taken, compiled.tuning, position.point, values, compiled.coefficients_move
        )
        self.review_due = self._review.due
        if tuning is compiled.tuning:
            return
        self.diagnostics.note_retuning()
        if compiled.retune(tuning, position.point, values):
            self.revision += 1
        else:
            self._replace(self._compile_at(tuning, values.theta, compiled.feeds, position))

    def abandon_sample(self, former: CompiledSample | None) -> None:
        super().abandon_sample(former)
        self.diagnostics.abandon_sample()
        if self._shift_switch:
            self._shift_switch.abandon_sample()

    def explainer(self) -> Callable[[], Explanation]:
        compiled = self.compiled
        state = None if compiled is None else (compiled.tuning, compiled.parameters())
        return functools.partial(explain, self.plan, self.inputs, state)

    def begin_at(self, values: Values) -> None:
        compiled = self.started
        is_same = np.array_equal(values.theta, compiled.first_theta)
        tuning = compiled.tuning if is_same else self.plan.tuner.tune(values.theta)
        position = self._open(values)
        if not compiled.begin_at(tuning, position, values):
            self._replace(self._compile_at(tuning, values.theta, compiled.feeds, position))

    def _compile(self, values: Values, feeds: list[Feed]) -> RunningSample:
        if (old := self.compiled) is not None:
            position = old.position(Values(self.model, old.theta()))
            return self._compile_at(old.tuning, old.theta(), feeds, position)
        tuning = self.plan.tuner.tune(values.theta)
        return self._compile_at(tuning, values.theta, feeds, self._open(values))

    def _open(self, values: Values) -> Position:
        """Starts the reviews and the diagnostics at the first sample, and finds its position."""
        position = self._first_position(values)
        self._review = Review(self.plan.tuner, values.theta)
        self.diagnostics.start(values)
        self.review_due = self._review.due
        return position

    def _compile_at(
        self, tuning: Tuning, theta: Array, feeds: list[Feed], position: Position
    ) -> RunningSample:
        return self.sample_type(
            self.plan, tuning, theta, feeds, position, self.diagnostics, self._shift_switch
        )

    def _first_position(self, values: Values) -> Position:
        states = self.plan.tuner.states
        if not self.solves_first:
            return Position(states.point_at(self.x, self.duals, values), self.x, self.duals)
        point, unknowns = states.fixed_point(values)
        return Position(point, unknowns[: self.model.user_size], self.duals)
