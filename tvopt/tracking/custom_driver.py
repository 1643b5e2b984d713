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
from tvopt.monitoring.diagnostics import Diagnostics
from tvopt.signals.feed import Feed
from tvopt.signals.inputs import Inputs
from tvopt.solver.solve import solve_exactly
from tvopt.tracking.compiled_sample import CompiledSample
from tvopt.tracking.custom_sample import CustomSample
from tvopt.tracking.description import explain_custom
from tvopt.tracking.driver import Driver
from tvopt.tracking.explanation import Explanation
from tvopt.tracking.plan import plan_for


class CustomDriver(Driver):
    """Drives a user's update. `plan` is that of the forward-backward step that assesses it."""

    method: Custom
    compiled: CustomSample | None

    def __init__(
        self, source: Source, model: Model, inputs: Inputs, method: Custom, start: Any
    ) -> None:
        self.plan = plan_for(ForwardBackward()._split(model))
        super().__init__(source, model, inputs, method, start)
        self.settings = {"method": "custom", "name": label_of(method)}

    def restart(self, start: Any) -> None:
        super().restart(start)
        self.diagnostics = Diagnostics(self.plan.analysis, intervenes=False)

    def expect_reference(self, every: int) -> None:
        self.diagnostics.expect_reference(every)

    def shared(self) -> dict[int, Any]:
        return super().shared() | {id(each): each for each in self.plan}

    def abandon_sample(self, former: CompiledSample | None) -> None:
        if self.compiled is not None:
            self.compiled.undo_update()
        super().abandon_sample(former)
        self.diagnostics.abandon_sample()

    def explainer(self) -> Callable[[], Explanation]:
        theta = None if self.compiled is None else self.compiled.parameters()
        label = label_of(self.method)
        return functools.partial(explain_custom, label, self.plan.splitting, self.inputs, theta)

    def _compile(self, values: Values, feeds: list[Feed]) -> CustomSample:
        parts = self.method, self.plan.tuner, self.diagnostics
        if (old := self.compiled) is not None:
            return CustomSample(*parts, old.theta(), feeds, old.x.array, old.memory)
        x = Vector(self.x)
        if self.solves_first:
            x = solve_exactly(self.plan.splitting.terms, self.model.size, values).x[: len(x)]
        self.diagnostics.start(values)
        return CustomSample(*parts, values.theta, feeds, x.array, {})
