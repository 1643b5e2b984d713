"""The driver of a `Custom` method."""

import functools
from collections.abc import Callable
from typing import Any

from tvopt.compiler.source import Source
from tvopt.engine.vector import Vector
from tvopt.methods.custom import Custom, label_of
from tvopt.methods.forward_backward import ForwardBackward
from tvopt.model.model import Model
from tvopt.model.values import Values
from tvopt.oracles.exact.solver import solve_exactly
from tvopt.signals.values import Feed
from tvopt.tracking.custom_stepper import CustomStepper
from tvopt.tracking.driver import Driver
from tvopt.tracking.explanation import Explanation, explain_custom
from tvopt.tracking.inputs import Inputs
from tvopt.tracking.stepper import Stepper
from tvopt.tracking.supervision import Supervision


class CustomDriver(Driver):
    """`splitting` is that of a tuned forward-backward step, by which each decision is judged."""

    method: Custom
    stepper: CustomStepper | None

    def __init__(
        self, source: Source, model: Model, inputs: Inputs, method: Custom, start: Any
    ) -> None:
        self.splitting = ForwardBackward()._split(model)
        super().__init__(source, model, inputs, method, start)
        self.settings = {"method": "custom", "name": label_of(method)}

    def restart(self, start: Any) -> None:
        super().restart(start)
        self.supervision = Supervision(self.splitting, intervenes=False)

    def expect_reference(self, every: int) -> None:
        self.supervision.spells.is_muted = every == 1

    def shared(self) -> dict[int, Any]:
        return super().shared() | {id(self.splitting): self.splitting}

    def abandon_sample(self, former: Stepper | None) -> None:
        if self.stepper is not None:
            self.stepper.update.undo()
        super().abandon_sample(former)
        self.supervision.abandon_sample()

    def explainer(self) -> Callable[[], Explanation]:
        theta = None if self.stepper is None else self.stepper.parameters()
        label = label_of(self.method)
        return functools.partial(explain_custom, label, self.splitting, self.inputs, theta)

    def _new_stepper(self, values: Values, feeds: list[Feed]) -> CustomStepper:
        parts = self.method, self.splitting, self.supervision
        if (old := self.stepper) is not None:
            return CustomStepper(*parts, old.theta(), feeds, old.x.array, old.update.memory)
        x = Vector(self.x)
        if self.solves_first:
            x = solve_exactly(self.splitting.terms, self.model.size, values).x[: len(x)]
        self.supervision.monitor.sizes.fit(values)
        return CustomStepper(*parts, values.theta, feeds, x.array, {})
