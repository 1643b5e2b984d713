"""The compiled work of one sample of a running method."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from tvopt.engine.control import halt, skip_if_at_most, skip_if_between
from tvopt.engine.program import Instruction
from tvopt.engine.vector import Vector, assign, concatenate, unless
from tvopt.errors import DivergenceError
from tvopt.functions import NONPOS, ZERO
from tvopt.methods.bounds import Ball, Box, count_activity
from tvopt.methods.iteration import iterate
from tvopt.methods.penalty import PenaltyRecursion
from tvopt.methods.prediction import Predictor
from tvopt.methods.splitting import Outcome, Point, Recursion, Splitting, Tuning
from tvopt.model.values import LARGEST, Alarm, Values
from tvopt.oracles.intervals import Intervals, warn_if_positive
from tvopt.oracles.metrics import measure
from tvopt.oracles.structure import Role, roles
from tvopt.packing import Array
from tvopt.signals.values import Feed
from tvopt.tracking.gauge import Gauge
from tvopt.tracking.stepper import Stepper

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
        alarm: Alarm,
    ) -> None:
        super().__init__(splitting.model, theta, feeds)
        self.splitting, self.tuning = splitting, tuning
        model, method = splitting.model, splitting.method
        values = self._read_inputs(alarm)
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
        state, shadow = self._begin(recursion, values)
        outcome = iterate(recursion, state, shadow, method, tuning, stage)
        decision = recursion.decide(outcome.state, outcome.shadow, outcome.solved)
        self.bounds = self._bounds(values)
        unknowns = decision.x if len(decision.x) <= model.size else decision.x[: model.size]
        x = self.bounds.clip(unknowns[: model.user_size]).stored()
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
        self.columns = {"residual": self.residual.view}
        self.metrics = {"objective": objective.view, "violation": violation.view}
        self.metrics["error_bound"] = self.gauge.bound.view
        self.measurement = values.tape.cut()

        expected = self.bounds.clip(self.predictor.follow(self.x)) if self.predictor else self.x
        self.anticipated, self.anticipation = expected.view, values.tape.cut()

        self.coefficients_move = values.moves(model.terms.coefficients)
        if self.predictor:
            self.clock = self.predictor.now
            self.predictor.learn(state, outcome.state, x)
        self.gauge.watch(recursion, outcome)
        if isinstance(recursion, PenaltyRecursion):
            self.review_request = recursion.watch_idle_multipliers(outcome, stage)
        for target, source in updates:
            assign(target, source, stage)
        self.commit = values.tape.cut()

    def forecast(self, t: float | None) -> Array:
        if self.predictor is None:
            return self.x.array
        return self.bounds.clip_now(self.predictor.expect(1, t))

    def error_bound(self) -> float:
        return self.gauge.read()

    def bounding(self, thorough: bool) -> list[Instruction]:
        return self.gauge.instructions(thorough)

    def inherit(self, former: Stepper) -> None:
        super().inherit(former)
        assert isinstance(former, RunningStepper)
        self.gauge.inherit(former.gauge)

    def retune(self, tuning: Tuning, point: Point, values: Values) -> bool:
        """Goes on from `point` with no new trace. False if the tuning is compiled in."""
        if self._traced is None or not self._traced.is_live:
            return False
        state, shadow = self.splitting.encode(point, tuning, values)
        self.gauge.retune(tuning, self._traced.analysis(tuning))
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

    def _begin(self, recursion: Recursion, values: Values) -> tuple[Vector, Vector]:
        if self.predictor:
            expected = self.predictor.follow(self.state)
            return expected, recursion.shadow(expected).x
        if (
            self.splitting.starts_from_own_shadow
            and len(self.shadow)
            and not recursion.shadow_moves
        ):
            stage = values.tape.iteration
            is_first = Vector.variable(np.ones(1), stage)
            with stage.guarded(skip_if_at_most, is_first.view, 0.0):
                assign(self.shadow, recursion.shadow(self.state).x, stage)
                assign(is_first, Vector.zeros(1), stage)
        return recursion.resume(self.state, self.shadow)

    def _guarantees(
        self, recursion: Recursion, outcome: Outcome, values: Values
    ) -> Iterator[tuple[Vector, Vector]]:
        """Traces the watch on the bounding set, as variables and their new values."""
        splitting, stage = self.splitting, values.tape.iteration
        if isinstance(splitting.method.bound, Ball | Box):
            streak, name = Vector.variable(np.zeros(1), stage), splitting.state_name
            yield streak, count_activity(streak, outcome.image, outcome.state, name, values.alarm)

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
