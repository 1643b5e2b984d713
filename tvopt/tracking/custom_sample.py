"""One sample of a `Custom` method: the user's update, and an assessment of its decision."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from tvopt.engine import arithmetic
from tvopt.engine.control import halt, skip_if_between
from tvopt.engine.vector import Vector, assign, unless
from tvopt.errors import DivergenceError
from tvopt.methods.custom import Custom
from tvopt.methods.forward_backward import PrimalRecursion
from tvopt.model.values import LARGEST, Values
from tvopt.monitoring.diagnostics import Diagnostics
from tvopt.monitoring.lookahead import Lookahead
from tvopt.monitoring.spells import SolvabilityCheck
from tvopt.oracles.metrics import measure
from tvopt.packing import Array
from tvopt.signals.feed import Feed
from tvopt.tracking.compiled_function import joined_memory
from tvopt.tracking.compiled_sample import CompiledSample
from tvopt.tracking.custom_update import Update
from tvopt.tracking.split_programs import SplitPrograms
from tvopt.tuning.tuner import Tuner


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
        self._monitor.assess(lookahead, (before, after), ends, steps.weights, stage)
        return (solved.duals(model.dual_size) * values.vector(model.dual_scale)).stored()

    @cached_property
    def _solvability(self) -> SolvabilityCheck:
        return SolvabilityCheck(self._new_values())

    def _check_for_solution(self) -> None:
        self._spells.decide(lambda: self._solvability.status(self.inputs))
