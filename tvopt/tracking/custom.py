"""A `Custom` method: its driver, its sample, and the call of the user's update."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tvopt.compiler.source import Source
from tvopt.engine import arithmetic
from tvopt.engine.control import Halt, halt, skip_if_between
from tvopt.engine.program import View
from tvopt.engine.vector import Vector, assign, unless
from tvopt.errors import DivergenceError, MethodError, SignalError
from tvopt.explain.explanation import Explanation
from tvopt.explain.methods import explain_custom
from tvopt.methods.custom import Custom, label_of
from tvopt.methods.forward_backward import ForwardBackward, PrimalRecursion
from tvopt.model.model import Model
from tvopt.model.values import LARGEST, Values
from tvopt.monitoring.checker import Checker
from tvopt.monitoring.diagnostics import Diagnostics
from tvopt.monitoring.lookahead import Lookahead
from tvopt.oracles.metrics import measure
from tvopt.packing import Array
from tvopt.plan import plan_for
from tvopt.signals.feed import Feed
from tvopt.signals.inputs import Inputs
from tvopt.solver.solve import solve_exactly
from tvopt.tracking.compiled_sample import CompiledSample
from tvopt.tracking.driver import Driver
from tvopt.tracking.split import Split
from tvopt.tracking.split_programs import SplitPrograms, as_vector, joined_memory
from tvopt.tuning.tuner import Tuner


class Update:
    """Gives the update its sample, and checks what it returns.

    Attributes:
        is_pending: 1 from the call until the sample's commit clears it.
    """

    def __init__(self, method: Custom, programs: SplitPrograms, memory: dict[Any, Any]) -> None:
        self.method = method
        self._programs = programs
        self.memory = memory
        self.is_pending = View.holding(np.zeros(1))
        self._former_memory: dict[Any, Any] = {}

    @property
    def title(self) -> str:
        return f"the update of the method {label_of(self.method)!r}"

    def __call__(self, out: Array, x: Array, parameters: Array, clock: Array) -> None:
        self._former_memory = self.memory.copy()
        self.is_pending.array[0] = 1.0
        parameters = parameters.copy()
        split = Split(self._programs, parameters, clock.item())
        try:
            returned = self.method.update(split, x.copy(), self.memory)
            self._programs.gradient.load(parameters)  # for the step that assesses the decision
        except (DivergenceError, SignalError) as cause:  # the split's own
            raise Halt(type(cause), f"{self.title} failed. {cause}") from cause
        except Exception as cause:
            message = f"{self.title} raised {type(cause).__name__}: {cause}"
            raise Halt(MethodError, message) from cause
        try:
            out[...] = as_vector(returned, len(out))
        except MethodError as fault:
            raise Halt(MethodError, f"{self.title} must return the next x. {fault}") from None

    def undo(self) -> None:
        """Gives `memory` its entries from before a sample that was not committed."""
        if self.is_pending.array[0]:
            self.memory.clear()
            self.memory.update(self._former_memory)
            self.is_pending.array[0] = 0.0


class CustomSample(CompiledSample):
    """One sample of a `Custom` method. `tuner` is that of the step that assesses its decision."""

    def __init__(
        self,
        method: Custom,
        tuner: Tuner,
        diagnostics: Diagnostics,
        theta: Array,
        feeds: Sequence[Feed],
        start: Array,
        memory: dict[Any, Any],
    ) -> None:
        super().__init__(tuner.model, theta, feeds)
        model = self.model
        self._monitor = diagnostics.monitor
        self._spells = diagnostics.spells
        self._programs = SplitPrograms(model, theta, [feed.field.span for feed in feeds])
        self.memory = memory
        self._update = Update(method, self._programs, memory)

        values = self._read_inputs(self._spells.suspect)
        self._checker = Checker(values)
        stage = values.tape.iteration
        self.x = Vector.variable(start, stage)
        self.duals = Vector.variable(np.zeros(model.dual_size), stage)
        residual = Vector.variable(np.zeros(1), stage)
        x = self._trace_update(values)
        moved = x.distance(self.x)
        # Cut off here, since a lookahead repeats its whole stage.
        self.work = values.tape.cut()
        duals = self._trace_assessment(tuner, values, x)
        self.work += values.tape.cut()

        objective, violation = measure(values, x)
        self.columns = {"residual": residual.view, **self._monitor.columns}
        self.metrics = {
            "objective": objective.view,
            "violation": violation.view,
            "error_bound": Vector(np.full(1, np.nan)).view,
        }
        self.measurement = values.tape.cut()
        self.anticipated = self.x.view
        self.anticipation = []

        self._monitor.commit(x, None, stage)
        assign(self.x, x, stage)
        assign(self.duals, duals, stage)
        assign(residual, moved, stage)
        stage.emit(arithmetic.copy, self._update.is_pending, np.zeros(1))
        self.commit = values.tape.cut()

    def undo_update(self) -> None:
        self._update.undo()

    def _trace_update(self, values: Values) -> Vector:
        stage = values.tape.iteration
        parameters, parts = joined_memory(self.inputs)
        for part, source in zip(parts, self.inputs, strict=True):
            stage.emit(arithmetic.copy, part, source)
        self.clock = Vector.variable(np.zeros(1), stage)
        x = Vector.variable(np.zeros(len(self.x)), stage)
        stage.emit(self._update, x, self.x, parameters, self.clock)
        message = f"{self._update.title} returned NaN or infinity. Its step may be too long."
        unless(skip_if_between, (x, -LARGEST, LARGEST), halt, DivergenceError, message)
        return x

    def _trace_assessment(self, tuner: Tuner, values: Values, x: Vector) -> Vector:
        """A forward-backward step from x, which is then dropped. Returns its multipliers.

        Its length gives the status and the optimality, with no further call of the update.
        """
        model = self.model
        stage = values.tape.iteration
        recursion, steps = tuner.trace_operator(values, tuner.tune(values.theta))
        assert isinstance(recursion, PrimalRecursion)
        self._spells.trace_check(self._check_for_solution, values)
        no_shadow = Vector.zeros(0)
        lookahead = Lookahead(x, no_shadow, 1, stage)
        before = lookahead.state
        # The split's gradient has already done the work that depends on the sample alone.
        gradient = self._programs.gradient.trace(before, stage)
        solved = recursion.prox(before - recursion.steps * gradient)
        after = solved.x[: len(x)]
        ends = after, no_shadow, before
        self._monitor.assess(lookahead, (before, after), ends, steps.weights, self._checker, stage)
        return (solved.duals(model.dual_size) * values.vector(model.dual_scale)).stored()

    def _check_for_solution(self) -> None:
        self._spells.decide(self._checker.status)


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
