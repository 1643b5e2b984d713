"""The compiled work of one sample of a running method."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from tvopt.engine.control import halt, skip_if_at_most, skip_if_between
from tvopt.engine.program import Instruction, View
from tvopt.engine.tape import Stage
from tvopt.engine.vector import Vector, assign, concatenate, unless
from tvopt.errors import DivergenceError
from tvopt.functions import NONPOS, ZERO
from tvopt.guarantees.contraction_bound import ContractionBound
from tvopt.guarantees.history import Segment
from tvopt.methods.base import Recursion
from tvopt.methods.bounds import Ball, Box, count_activity
from tvopt.methods.horizon import earlier_unknowns, stage_counts
from tvopt.methods.iteration import Operator, Outcome, iterate
from tvopt.methods.prediction import Predictor
from tvopt.methods.shifting import ShiftSwitch
from tvopt.methods.sliding import neighbours
from tvopt.methods.states import Point
from tvopt.methods.steps import Tuning
from tvopt.model.terms import Terms
from tvopt.model.values import LARGEST, Values
from tvopt.monitoring.checker import Checker
from tvopt.monitoring.diagnostics import Diagnostics
from tvopt.monitoring.lookahead import Lookahead
from tvopt.oracles.intervals import Intervals, warn_if_positive
from tvopt.oracles.metrics import measure
from tvopt.oracles.structure import Role, roles
from tvopt.packing import Array
from tvopt.plan import Plan
from tvopt.signals.feed import Feed
from tvopt.solver.solve import Unsolved
from tvopt.status import INFEASIBLE, UNBOUNDED
from tvopt.tracking.compiled_sample import CompiledSample

_DIVERGED = (
    "the state is no longer finite. The problem is probably unbounded or infeasible there (a bound "
    "may be infinite on the wrong side), or its numbers overflow; `reference` will tell."
)


class Position(NamedTuple):
    """Where a tracker stands, in terms that any compiled sample of its splitting can start from."""

    point: Point
    x: Array
    duals: Array


class _Result(NamedTuple):
    """What a sample's work yields. `updates` pairs variables with what the commit gives them."""

    start: Vector
    outcome: Outcome
    x: Vector
    auxiliary: Vector
    updates: list[tuple[Vector, Vector]]


class RunningSample(CompiledSample):
    """One sample of a running method: its steps, their diagnostics, and the commit.

    Attributes:
        recorded: What a certificate needs of a sample, to be read between `work` and `commit`.
        bounds: The limits on single variables, to which decisions are clipped.
    """

    bounds: Intervals

    def __init__(
        self,
        plan: Plan,
        tuning: Tuning,
        theta: Array,
        feeds: Sequence[Feed],
        position: Position,
        diagnostics: Diagnostics,
        shift_switch: ShiftSwitch | None,
    ) -> None:
        super().__init__(plan.splitting.model, theta, feeds)
        self.splitting = plan.splitting
        self._monitor = diagnostics.monitor
        self._spells = diagnostics.spells
        self._lag_warning = diagnostics.lag_warning
        self._warn_once = diagnostics.warn_once
        self._shift_switch = shift_switch
        self._tuner = plan.tuner
        self._states = plan.tuner.states
        values = self._read_inputs(self._spells.suspect)
        self._checker = Checker(values)
        stage = values.tape.iteration
        self.coefficients_move = values.moves(self.model.terms.coefficients)
        self._check_constant_constraints(values)

        start = self._states.encode(position.point, tuning, Values(self.model, theta))
        self.state, self.shadow, self.x, self.duals, self.residual = (
            Vector.variable(each, stage)
            for each in (*start, position.x, position.duals, np.zeros(1))
        )
        operator = plan.tuner.trace_operator(values, tuning)
        self._steps = operator.steps
        self._contraction_bound = ContractionBound(
            plan.analysis, values, operator.steps, self.state, self.x
        )
        self.predictor = None
        if order := self.splitting.method.predict:
            self.predictor = Predictor(order, tuning.metric**-0.5, stage, plan.tuner.may_spiral)

        result = self._trace_work(operator, values)
        self.work = values.tape.cut()
        self._trace_metrics(result, values)
        self.measurement = values.tape.cut()
        expected = self.bounds.clip(self.predictor.follow(self.x)) if self.predictor else self.x
        self.anticipated = expected.view
        self.anticipation = values.tape.cut()
        self._trace_commit(operator, result, stage)
        self.commit = values.tape.cut()

    @property
    def tuning(self) -> Tuning:
        return self._steps.tuning

    def segment_from(self, first: int) -> Segment:
        """What a certificate needs to trace these samples again."""
        spans = [feed.field.span for feed in self.feeds]
        step_moves = not self._steps.step.is_constant
        return Segment(first, self.tuning, self.first_theta, spans, step_moves)

    def forecast(self, t: float | None) -> Array:
        if self.predictor is None:
            return self.x.array
        return self.bounds.clip_now(self.predictor.expect(1, t))

    def error_bound(self) -> float:
        return np.nan if self._spells.is_under_way else self._contraction_bound.read()

    @property
    def has_lost_bound(self) -> bool:
        return self._contraction_bound.is_lost

    def bounding(self, thorough: bool) -> list[Instruction]:
        bound = self._contraction_bound
        report = self._monitor.report_bound(self._bound, bound.bound.view)
        return [*bound.instructions(thorough), report]

    def prepare_for_loop(self) -> None:
        if self._spells.are_cheap_to_check:
            self._checker.prepare()

    def inherit(self, former: CompiledSample) -> None:
        super().inherit(former)
        assert isinstance(former, RunningSample)
        self._contraction_bound.inherit(former._contraction_bound)
        self._checker.inherit(former._checker)

    def retune(self, tuning: Tuning, point: Point, values: Values) -> bool:
        """Goes on from `point` with no new trace. False if the tuning is compiled in."""
        if not self._steps.change_to(tuning):
            return False
        self._contraction_bound.retune(tuning)
        self._move_to(point, values)
        return True

    def begin_at(self, tuning: Tuning, position: Position, values: Values) -> bool:
        """Takes another start, before the first sample. False if that needs a new trace."""
        if tuning.equals(self.tuning):
            self._move_to(position.point, values)
        elif not self.retune(tuning, position.point, values):
            return False
        self.x.array[:], self.duals.array[:] = position.x, position.duals
        return True

    def position(self, values: Values) -> Position:
        state, shadow, x, duals = (
            each.array.copy() for each in (self.state, self.shadow, self.x, self.duals)
        )
        return Position(self._states.decode(state, shadow, self.tuning, values), x, duals)

    def undo_inputs(self) -> None:
        super().undo_inputs()
        if self.coefficients_move:
            self._contraction_bound.lose_parameters()

    def _trace_work(self, operator: Operator, values: Values) -> _Result:
        recursion, steps = operator
        model = self.model
        method = self.splitting.method
        stage = values.tape.iteration
        self._spells.trace_check(self._check_for_solution, values)
        self._lag_warning.give_if_due(stage)

        start, shadow = self._begin(recursion, stage)
        lookahead = Lookahead(start, shadow, method.iterations, stage)
        outcome = iterate(operator, lookahead.state, lookahead.shadow, method, stage)
        if self._shift_switch:
            self._shift_switch.try_other(start, outcome.state, steps.weights, stage)
        decision = recursion.decide(outcome.state, outcome.shadow, outcome.solved)
        self.bounds = self._bounds(values)
        x = self.bounds.clip(decision.x[: model.user_size]).stored()
        last_step = outcome.before, self._reached(recursion, outcome)
        ends = outcome.state, outcome.shadow.x, x
        self._monitor.assess(lookahead, last_step, ends, steps.weights, self._checker, stage)

        duals = decision.duals(model.dual_size) * values.vector(model.dual_scale)
        for each in (outcome.residual, x, duals):
            unless(skip_if_between, (each, -LARGEST, LARGEST), halt, DivergenceError, _DIVERGED)
        self.recorded = {
            "start": start,
            "before": outcome.before,
            "state": outcome.state,
            "steps": outcome.taken,
            "step": steps.step.stored(),
        }
        if not self.splitting.starts_from_own_shadow:
            self.recorded["shadow"] = shadow
        updates = [
            (self.state, outcome.state),
            (self.shadow, outcome.shadow.x),
            (self.x, x),
            (self.duals, duals),
            (self.residual, outcome.residual),
            *self._further_updates(recursion, outcome, values),
        ]
        return _Result(start, outcome, x, decision.x[model.user_size : model.size], updates)

    def _trace_metrics(self, result: _Result, values: Values) -> None:
        objective, violation = measure(values, concatenate([result.x, result.auxiliary]))
        self._bound = View.holding(np.full(1, np.nan))
        self.columns = {"residual": self.residual.view, **self._monitor.columns}
        self.metrics = {
            "objective": objective.view,
            "violation": violation.view,
            "error_bound": self._bound,
        }

    def _trace_commit(self, operator: Operator, result: _Result, stage: Stage) -> None:
        outcome = result.outcome
        if self.predictor:
            self.clock = self.predictor.now
            self.predictor.learn(result.start, outcome.state, result.x)
        if self._shift_switch:
            lengths = stage_counts(self.model, self.splitting.method.shift or {})
            for feed, data in zip(self.feeds, self.inputs, strict=True):
                for stages in neighbours(feed.field, lengths):
                    self._shift_switch.watch(data, stages, stage)
            self._shift_switch.commit(result.start, outcome.state, operator.steps.weights, stage)
        self._contraction_bound.trace_commit(operator, outcome)
        self.review_request = self._tuner.trace_review_request(operator, outcome, stage)
        self._monitor.commit(result.x, self.review_request, stage)
        self._lag_warning.commit(stage)
        for target, source in result.updates:
            assign(target, source, stage)

    def _check_constant_constraints(self, values: Values) -> None:
        """Traces a check of the constraints that have parameters but no unknown."""
        model = values.model
        for term in model.terms.where(lambda t: t.is_affine_constraint and t.argument.widths == 0):
            excess = values.vector(term.argument)
            warn_if_positive(excess.max(), values)
            if term.function == ZERO:
                warn_if_positive((-excess).max(), values)

    def _begin(self, recursion: Recursion, stage: Stage) -> tuple[Vector, Vector]:
        """Traces the state from which a sample starts, and its shadow."""
        splitting = self.splitting
        state = self.state
        self._shadow_is_stale = Vector.variable(np.ones(1), stage)
        if self._shift_switch:
            earlier = earlier_unknowns(self.model, splitting.method.shift or {})
            shifted = self._states.shifted(recursion, state, self.shadow, earlier)
            state = self._shift_switch.choose(state, shifted, stage)
        if self.predictor:
            state = self.predictor.follow(state)
        if state is not self.state:
            return state, recursion.shadow(state).x
        if splitting.starts_from_own_shadow and len(self.shadow) and not recursion.shadow_moves:
            with stage.guarded(skip_if_at_most, self._shadow_is_stale, 0.0):
                assign(self.shadow, recursion.shadow(state).x, stage)
                assign(self._shadow_is_stale, Vector.zeros(1), stage)
        return recursion.resume(state, self.shadow)

    def _reached(self, recursion: Recursion, outcome: Outcome) -> Vector:
        """The end of the last step, before a bounding set that might hold it still."""
        return outcome.image

    def _check_for_solution(self) -> None:
        """Has the exact solver check the present sample.

        During a spell the state is held back, and the first sample after it is solved.
        """
        spells = self._spells
        status = spells.decide(self._checker.status)
        is_solvable = status not in (INFEASIBLE, UNBOUNDED)
        if not spells.intervenes or (is_solvable and not spells.is_under_way):
            return
        values = Values(self.model, self.theta())
        point = self.position(values).point
        if is_solvable:
            with suppress(Unsolved):
                point, _ = self._states.fixed_point(values)
            self._monitor.forget_scale()
            if self._shift_switch:
                self._shift_switch.pause()
        else:
            point = spells.hold(status, point)
        self._move_to(point, values)
        self._shadow_is_stale.array[0] = 1.0

    def _move_to(self, point: Point, values: Values) -> None:
        self.state.array[:], self.shadow.array[:] = self._states.encode(point, self.tuning, values)
        if self.predictor:
            self.predictor.restart(self.tuning.metric**-0.5)

    def _further_updates(
        self, recursion: Recursion, outcome: Outcome, values: Values
    ) -> Iterator[tuple[Vector, Vector]]:
        """Traces the count of samples for which the bounding set has been active."""
        if isinstance(self.splitting.method.bound, Ball | Box):
            streak = Vector.variable(np.zeros(1), values.tape.iteration)
            name = self.splitting.state_name
            longer = count_activity(streak, outcome.image, outcome.state, name, self._warn_once)
            yield streak, longer

    def _bounds(self, values: Values) -> Intervals:
        """The limits on single variables. A split that the user made has none to clip to."""
        model = values.model
        bounds = Terms()
        if self.splitting.by_compiler:
            inequalities = self.splitting.terms.where(lambda term: term.function == NONPOS)
            bounds = inequalities.where(
                lambda term: (roles(term) == Role.BOUND) & ~term.touches(model.auxiliary)
            )
        return Intervals.of_bounds(bounds, model.user_size, values)
