"""The driver of `Exact`, which needs no tuning and no review."""

import functools
from collections.abc import Callable
from typing import Any

from tvopt.compiler.source import Source
from tvopt.methods.exact import Exact
from tvopt.model.model import Model
from tvopt.model.values import Values
from tvopt.packing import Array
from tvopt.signals.inputs import Inputs
from tvopt.signals.values import Feed
from tvopt.tracking.description import explain_exact
from tvopt.tracking.driver import Driver
from tvopt.tracking.exact_sample import ExactSample
from tvopt.tracking.explanation import Explanation


class ExactDriver(Driver):
    method: Exact

    def __init__(
        self, source: Source, model: Model, inputs: Inputs, method: Exact, start: Any
    ) -> None:
        super().__init__(source, model, inputs, method, start)

    def explainer(self) -> Callable[[], Explanation]:
        compiled = self.compiled
        if not isinstance(compiled, ExactSample):
            return functools.partial(explain_exact, self.method, self.inputs, None)
        state = compiled.steps_in_words, compiled.parameters()
        return functools.partial(explain_exact, self.method, self.inputs, state)

    def _compile(self, values: Values, feeds: list[Feed]) -> ExactSample:
        old = self.compiled
        start = (self.x, self.duals) if old is None else (old.x.array, old.duals.array)
        theta: Array = values.theta if old is None else old.theta()
        return ExactSample(self.model, self.method, theta, feeds, start)
