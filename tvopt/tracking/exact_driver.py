"""The driver of `Exact`, which needs no tuning and no review."""

import functools
from collections.abc import Callable

from tvopt.derivatives.questions import Derivatives
from tvopt.explain.explanation import Explanation
from tvopt.explain.methods import explain_exact
from tvopt.methods.exact import Exact
from tvopt.model.values import Values
from tvopt.signals.feed import Feed
from tvopt.tracking.driver import Driver
from tvopt.tracking.exact_sample import ExactSample


class ExactDriver(Driver):
    method: Exact
    compiled: ExactSample | None

    def explainer(self) -> Callable[[], Explanation]:
        compiled = self.compiled
        state = None if compiled is None else (compiled.steps_in_words, compiled.parameters())
        return functools.partial(explain_exact, self.method, self.inputs, state)

    def begin_at(self, values: Values) -> None:
        assert self.compiled is not None
        self.compiled.begin_at(self.x, self.duals)

    def new_derivatives(self) -> Derivatives:
        """They serve the `optimum` of any sample, also after the driver has compiled again."""
        assert self.compiled is not None
        return Derivatives(self.inputs, self.source.variables, self.compiled.form)

    def _compile(self, values: Values, feeds: list[Feed]) -> ExactSample:
        old = self.compiled
        if old is None:
            return ExactSample(self.model, self.method, values.theta, feeds, (self.x, self.duals))
        start = old.x.array, old.duals.array
        return ExactSample(self.model, self.method, old.theta(), feeds, start)
