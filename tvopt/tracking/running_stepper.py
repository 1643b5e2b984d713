"""The compiled work of one sample of a running method."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tvopt.engine.control import halt, skip_if_at_most, skip_if_between
from tvopt.engine.program import Instruction
from tvopt.engine.tape import Stage
from tvopt.engine.vector import Vector, assign, concatenate, unless
from tvopt.errors import DivergenceError
from tvopt.functions import NONPOS, ZERO
from tvopt.methods.bounds import Ball, Box, count_activity
from tvopt.methods.horizon import earlier_unknowns
from tvopt.methods.iteration import iterate
from tvopt.methods.penalty import PenaltyRecursion
from tvopt.methods.prediction import Predictor
from tvopt.methods.splitting import Outcome, Point, Recursion, Splitting, Tuning
from tvopt.model.values import LARGEST, Values
from tvopt.oracles.exact.solver import Unsolved
from tvopt.oracles.intervals import Intervals, warn_if_positive
from tvopt.oracles.metrics import measure
from tvopt.oracles.structure import Role, roles
from tvopt.packing import Array
from tvopt.signals.values import Feed
from tvopt.status import INFEASIBLE, UNBOUNDED
from tvopt.tracking.gauge import Gauge
from tvopt.tracking.lookahead import Lookahead
from tvopt.tracking.monitor import void_without_solution
from tvopt.tracking.spells import Judge
from tvopt.tracking.stepper import Stepper
from tvopt.tracking.supervision import Supervision

_DIVERGED = (
    "the state is no longer finite. The problem is probably unbounded or infeasible there (a bound "
    "may be infinite on the wrong side), or its numbers overflow; `reference` will tell."
)


class Position(NamedTuple):
    """Where a tracker stands, in terms that any stepper of its splitting can start from."""

    point: Point
    x: Array
    duals: Array


class RunningStepper(Stepper):
    def __init__(
        self,
        splitting: Splitting,
        tuning: Tuning,
        theta: Array,
        feeds: Sequence[Feed],
        position: Position,
        supervision: Supervision,
    ) -> None:
        super().__init__(splitting.model, theta, feeds)
        self.splitting, self.tuning = splitting, tuning
        self.supervision, monitor = supervision, supervision.monitor
        model, method = splitting.model, splitting.method
        values = self._read_inputs(supervision.spells.suspect)
        stage = values.tape.iteration
        self._check_constant_constraints(values)

        start = splitting.encode(position.point, tuning, Values(model, theta))
        self.state, self.shadow, self.x, self.duals, self.residual = (
            Vector.variable(each, stage)
            for each in (*start, position.x, position.duals, np.zeros(1))
        )
        self.gauge = Gauge(splitting, tuning, values, self.state, self.x)
        recursion = splitting.trace(values, tuning)
        self._traced = recursion.traced if isinstance(recursion, PenaltyRecursion) else None
        self.predictor = None
        if method.predict:
            may_spiral = isinstance(recursion, PenaltyRecursion)
            self.predictor = Predictor(method.predict, tuning.metric**-0.5, stage, may_spiral)
        supervision.spells.check_if_in_doubt(self._check_for_solution, values)
        supervision.lag_warning.give_if_owed(monitor.ledger, stage)
        guard, norm = supervision.guard, recursion.weights(tuning)
        state, shadow = self._begin(recursion, stage)
        lookahead = Lookahead(state, shadow, method.iterations, stage)
        outcome = iterate(recursion, lookahead.state, lookahead.shadow, method, tuning, stage)
        if guard:
            guard.try_other(state, outcome.state, norm, stage)
        decision = recursion.decide(outcome.state, outcome.shadow, outcome.solved)
        self.bounds = self._bounds(values)
        unknowns = decision.x if len(decision.x) <= model.size else decision.x[: model.size]
        x = self.bounds.clip(unknowns[: model.user_size]).stored()
        last_step = outcome.before, self._reached(recursion, outcome)
        monitor.assess(lookahead, last_step, (outcome.state, outcome.shadow.x, x), norm, stage)
        duals = decision.duals(model.dual_size) * values.vector(model.dual_scale)
        for each in (outcome.residual, x, duals):
            unless(skip_if_between, (each, -LARGEST, LARGEST), halt, DivergenceError, _DIVERGED)
        updates = [
            (self.state, outcome.state),
            (self.shadow, outcome.shadow.x),
            (self.x, x),
            (self.duals, duals),
            (self.residual, outcome.residual),
            *self._guarantees(recursion, outcome, values),
        ]
        # What a certificate needs of a sample, as it can be read between `work` and `commit`.
        self.trail = {"start": state, "before": outcome.before, "state": outcome.state}
        self.trail |= {"steps": outcome.steps, "step": recursion.step.stored()}
        self.trail |= {} if splitting.starts_from_own_shadow else {"shadow": shadow}
        self.work = values.tape.cut()

        objective, violation = measure(values, concatenate([x, unknowns[model.user_size :]]))
        self.columns = {"residual": self.residual.view, **monitor.columns}
        self.metrics = {"objective": objective.view, "violation": violation.view}
        self._bound = Vector.variable(np.full(1, np.nan), stage).view
        self.metrics["error_bound"] = self._bound
        self.measurement = values.tape.cut()

        expected = self.bounds.clip(self.predictor.follow(self.x)) if self.predictor else self.x
        self.anticipated, self.anticipation = expected.view, values.tape.cut()

        self.coefficients_move = values.moves(model.terms.coefficients)
        if self.predictor:
            self.clock = self.predictor.now
            self.predictor.learn(state, outcome.state, x)
        if guard:
            guard.commit(state, outcome.state, norm, stage)
        self.gauge.watch(recursion, outcome)
        if isinstance(recursion, PenaltyRecursion):
            self.review_request = recursion.watch_idle_multipliers(outcome, stage)
        monitor.commit(x, self.review_request, stage)
        supervision.lag_warning.commit(monitor.ledger, stage)
        for target, source in updates:
            assign(target, source, stage)
        self.commit = values.tape.cut()

    def forecast(self, t: float | None) -> Array:
        if self.predictor is None:
            return self.x.array
        return self.bounds.clip_now(self.predictor.expect(1, t))

    def error_bound(self) -> float:
        return np.nan if self.supervision.spells.is_under_way else self.gauge.read()

    @property
    def has_lost_bound(self) -> bool:
        return self.gauge.is_lost

    def bounding(self, thorough: bool) -> list[Instruction]:
        operands = self._bound, self.gauge.bound.view, self.supervision.monitor.ledger
        return [*self.gauge.instructions(thorough), Instruction(void_without_solution, *operands)]

    def prepare_for_loop(self) -> None:
        if self.supervision.spells.are_cheap_to_check and "_judge" not in vars(self):
            self._judge.solve()

    def inherit(self, former: Stepper) -> None:
        super().inherit(former)
        assert isinstance(former, RunningStepper)
        self.gauge.inherit(former.gauge)
        if former.feeds == self.feeds and "_judge" in vars(former):
            self._judge = former._judge

    def retune(self, tuning: Tuning, point: Point, values: Values) -> bool:
        """Goes on from `point` with no new trace. False if the tuning is compiled in."""
        if self._traced is None or not self._traced.is_live:
            return False
        state, shadow = self.splitting.encode(point, tuning, values)
        self.gauge.retune(tuning, self._traced.analysis(tuning.for_bounds))
        self._traced.set(tuning)
        self.state.array[:], self.shadow.array[:] = state, shadow
        if self.predictor:
            self.predictor.restart(tuning.metric**-0.5)
        self.tuning = tuning
        self.revision += 1
        return True

    def position(self, values: Values) -> Position:
        state, shadow, x, duals = (
            each.array.copy() for each in (self.state, self.shadow, self.x, self.duals)
        )
        return Position(self.splitting.decode(state, shadow, self.tuning, values), x, duals)

    def undo_inputs(self) -> None:
        super().undo_inputs()
        if self.coefficients_move:
            self.gauge.lose_parameters()

    def _check_constant_constraints(self, values: Values) -> None:
        model = values.model
        for term in model.terms.where(lambda t: t.is_affine_constraint and t.argument.widths == 0):
            excess = values.vector(term.argument)
            warn_if_positive(excess.max(), values)
            if term.function == ZERO:
                warn_if_positive((-excess).max(), values)

    def _begin(self, recursion: Recursion, stage: Stage) -> tuple[Vector, Vector]:
        """Traces the state from which a sample starts, and its shadow."""
        splitting, guard, state = self.splitting, self.supervision.guard, self.state
        self._shadow_is_stale = Vector.variable(np.ones(1), stage)
        if guard:
            earlier = earlier_unknowns(self.model, splitting.method.shift or {})
            shifted = recursion.shifted(state, self.shadow, splitting.sources(earlier))
            state = guard.choose(state, shifted, stage)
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
        """The end of the last step, as far as it tells of convergence."""
        return outcome.state

    @cached_property
    def _judge(self) -> Judge:
        return Judge(*self._new_values())

    def _check_for_solution(self) -> None:
        """During a spell the state is held back, and the first sample after it is solved."""
        spells = self.supervision.spells
        status = spells.decide(lambda: self._judge.status(self.inputs))
        is_solvable = status not in (INFEASIBLE, UNBOUNDED)
        if not spells.intervenes or (is_solvable and not spells.is_under_way):
            return
        values = Values(self.model, self.theta())
        point = self.position(values).point
        if is_solvable:
            with suppress(Unsolved):
                point, _ = self.splitting.fixed_point(values)
            self.supervision.monitor.forget_scale()
            if self.supervision.guard:
                self.supervision.guard.pause()
        else:
            point = spells.hold(status, point)
        self.state.array[:], self.shadow.array[:] = self.splitting.encode(
            point, self.tuning, values
        )
        self._shadow_is_stale.array[0] = 1.0
        if self.predictor:
            self.predictor.restart(self.tuning.metric**-0.5)

    def _guarantees(
        self, recursion: Recursion, outcome: Outcome, values: Values
    ) -> Iterator[tuple[Vector, Vector]]:
        """Traces the watch on the bounding set, as variables and their new values."""
        splitting, stage, alarm = self.splitting, values.tape.iteration, self.supervision.alarm
        if isinstance(splitting.method.bound, Ball | Box):
            streak, name = Vector.variable(np.zeros(1), stage), splitting.state_name
            yield streak, count_activity(streak, outcome.image, outcome.state, name, alarm)

    def _bounds(self, values: Values) -> Intervals:
        model = values.model
        bounds = self.splitting.terms.where(
            lambda term: (
                self.splitting.by_compiler
                and term.function == NONPOS
                and (roles(term) == Role.BOUND) & ~term.touches(model.auxiliary)
            )
        )
        return Intervals.of_bounds(bounds, model.user_size, values)
