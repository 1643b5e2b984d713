"""The driver of a running method: it tunes on the first sample, and again when that pays."""

import functools
from collections.abc import Callable
from typing import Any

from tvopt.compiler.source import Source
from tvopt.methods.registry import Plan
from tvopt.methods.splitting import Tuning
from tvopt.model.model import Model
from tvopt.model.values import Values
from tvopt.packing import Array
from tvopt.signals.values import Feed
from tvopt.tracking.driver import Driver
from tvopt.tracking.explanation import Explanation, explain
from tvopt.tracking.inputs import Inputs
from tvopt.tracking.running_stepper import Position, RunningStepper
from tvopt.tracking.stepper import Stepper
from tvopt.tracking.supervision import Supervision
from tvopt.tracking.watch import Watch


class RunningDriver(Driver):
    stepper: RunningStepper | None
    stepper_type: type[RunningStepper] = RunningStepper

    def __init__(
        self, source: Source, model: Model, inputs: Inputs, plan: Plan, start: Any
    ) -> None:
        self.plan, self.splitting = plan, plan.splitting
        super().__init__(source, model, inputs, plan.splitting.method, start)

    def restart(self, start: Any) -> None:
        super().restart(start)
        self.supervision = Supervision(self.splitting, self.intervenes)

    @property
    def intervenes(self) -> bool:
        """Whether a spell with no solution may change the state."""
        return self.splitting.method.step is None

    def expect_reference(self, every: int) -> None:
        self.supervision.lag_warning.is_muted = every > 0
        self.supervision.spells.is_muted = every == 1

    @property
    def started(self) -> RunningStepper:
        assert self.stepper is not None
        return self.stepper

    @property
    def state_size(self) -> int:
        return self.splitting.state_size

    @property
    def may_contract(self) -> bool:
        return not self.splitting.obstacle

    def shared(self) -> dict[int, Any]:
        return super().shared() | {id(self.splitting): self.splitting}

    def review(self) -> None:
        stepper = self.started
        if stepper.review_request is not None:
            stepper.review_request.array[0] = 0.0
        if self.supervision.spells.is_under_way:  # its samples say nothing about a good step
            self.review_due = self.taken + 1
            return
        values = Values(self.model, stepper.theta())
        position = stepper.position(values)
        tuning = self.watch.look(
            self.taken, stepper.tuning, position.point, values, stepper.coefficients_move
        )
        self.review_due = self.watch.due
        if tuning is stepper.tuning:
            return
        self.supervision.monitor.forget_scale()
        if not stepper.retune(tuning, position.point, values):
            self._replace(self._stepper(tuning, values.theta, stepper.feeds, position))

    def abandon_sample(self, former: Stepper | None) -> None:
        super().abandon_sample(former)
        self.supervision.abandon_sample()

    def explainer(self) -> Callable[[], Explanation]:
        stepper = self.stepper
        state = None if stepper is None else (stepper.tuning, stepper.parameters())
        return functools.partial(explain, self.plan, self.inputs, state)

    def _new_stepper(self, values: Values, feeds: list[Feed]) -> RunningStepper:
        if (old := self.stepper) is not None:
            position = old.position(Values(self.model, old.theta()))
            return self._stepper(old.tuning, old.theta(), feeds, position)
        tuning = self.splitting.tune(values.theta)
        position = self._first_position(values)
        self.watch = Watch(self.splitting, values.theta)
        self.supervision.monitor.sizes.fit(values)
        self.review_due = self.watch.due
        return self._stepper(tuning, values.theta, feeds, position)

    def _stepper(
        self, tuning: Tuning, theta: Array, feeds: list[Feed], position: Position
    ) -> RunningStepper:
        return self.stepper_type(self.splitting, tuning, theta, feeds, position, self.supervision)

    def _first_position(self, values: Values) -> Position:
        if not self.solves_first:
            return Position(self.splitting.point_at(self.x, self.duals, values), self.x, self.duals)
        point, unknowns = self.splitting.fixed_point(values)
        return Position(point, unknowns[: self.model.user_size], self.duals)
