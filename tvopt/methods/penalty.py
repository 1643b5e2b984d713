"""Tunes λ for Douglas-Rachford and ADMM, where every step is safe but few are good.

Their state is a + λb, with one part primal and the other dual. The way that it has to go, in the
method's norm, is shortest for the λ that makes both parts go equally far. That is the first
guess. Then neighbouring values race to the solution of one sample: the area under an error curve
is the lag that the same λ would have behind a solution that drifts in that direction.
"""

import math
from abc import abstractmethod
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np

from tvopt.engine.control import skip_if_at_most
from tvopt.engine.program import Program
from tvopt.engine.tape import Stage
from tvopt.engine.vector import Vector, assign
from tvopt.functions import ZERO
from tvopt.methods.compliance import LIGHT_PENALTY, ComplianceProbe
from tvopt.methods.iteration import iterate
from tvopt.methods.rates import Analysis, number
from tvopt.methods.scaling import any_coefficients
from tvopt.methods.splitting import Outcome, Point, Recursion, Splitting, Tuning
from tvopt.methods.traced_tuning import IdleTuning, TracedTuning
from tvopt.model.affine import Affine
from tvopt.model.values import Values
from tvopt.oracles.smooth import is_quadratic
from tvopt.oracles.structure import connected_parts
from tvopt.packing import Array

_RELAXATION = 1.6

_LARGEST_CHEAP = 300_000  # nonzero coefficients; beyond, trials are short and there is no race
_TRIAL_STEPS, _STEPS_TO_SOLVE, _NEAR, _SLOWING = 50, 400, 0.02, 0.95
_GUESSES, _STRIDE = 10, 10.0
_SETTLED = 3.0  # a guess that changes λ by less than this factor is the last
_RACES = 3  # each may double or halve λ
_WINNING_MARGIN = 0.95

_IDLE_LAG = 1e-8  # samples, where the multipliers stand still
ROUNDING = 1e-11  # of a part of the state, beside the whole


class Parts(NamedTuple):
    """The sizes of the two parts of a state, in the method's norm."""

    primal: float
    dual: float


class PenaltyRecursion(Recursion):
    """Its steps are `traced.steps`, which a tracker may be able to change between samples."""

    def __init__(self, splitting: "PenaltySplitting", values: Values, tuning: Tuning) -> None:
        assert tuning.step is not None
        self.splitting, self.values, self.step = splitting, values, number(tuning.step)
        is_live = splitting.adapts and values.moves(splitting.system_coefficients)
        tape = values.tape if is_live else None
        self.traced = TracedTuning(tuning, tape, partial(splitting.analysis, values))

    @abstractmethod
    def dual_part(self, state: Vector, shadow: Vector) -> Vector:
        """What the multipliers add to a state."""

    def weights(self, tuning: Tuning) -> Vector:
        return self.traced.weights

    def relaxation(self, tuning: Tuning) -> Vector | float:
        return self.traced.relaxation if self.traced.is_live else tuning.relaxation

    def analysis(self, tuning: Tuning) -> Analysis:
        return self.traced.analysis(tuning)

    def testify(self, witness: Vector, outcome: Outcome, tuning: Tuning, stage: Stage) -> None:
        super().testify(witness, outcome, tuning, stage)
        if not self.traced.may_idle:
            return
        with stage.guarded(skip_if_at_most, self.traced.is_idle, 0.0):
            before = self.dual_part(outcome.before, outcome.shadow_before)
            after = self.dual_part(outcome.state, outcome.shadow.x)
            path = outcome.before, outcome.state, before, after
            self.traced.testify_at_fallback(witness, path, self.splitting.penalty_exponent, stage)

    def watch_idle_multipliers(self, outcome: Outcome, stage: Stage) -> Vector | None:
        """Traces a flag that is set when they move. None if the tuning is never an idle one."""
        if not self.traced.may_idle:
            return None
        flag = Vector.variable(np.zeros(1), stage)
        dual_part = self.dual_part(outcome.state, outcome.shadow.x)
        self.traced.check_idle(flag, dual_part, outcome.state, stage)
        return flag


class PenaltySplitting(Splitting):
    """The first of its minimizers is that of f, with the penalty ρ = λ ** `penalty_exponent`."""

    tunes_on_a_sample = True
    penalty_exponent: int

    @abstractmethod
    def trace(self, values: Values, tuning: Tuning) -> PenaltyRecursion: ...

    @abstractmethod
    def analysis(self, values: Values, tuning: Tuning) -> Analysis: ...

    @abstractmethod
    def equilibrate(self, values: Values) -> Array:
        """A metric in which λ = 1 is a fair start."""

    @abstractmethod
    def balance(
        self, primal: Array, dual: Array, metric: Array, values: Values
    ) -> tuple[float, float]:
        """The sizes a and b of the two parts of a state a + λb."""

    @property
    def priced(self) -> Array:
        """The entries of the state that can have a multiplier."""
        return np.ones(self.state_size, dtype=bool)

    @cached_property
    def ties(self) -> Array:
        """Labels that agree for entries of the state which must take the same step."""
        return connected_parts(self.state_size, *(each.ties() for each in self.minimizers))

    @property
    def adapts(self) -> bool:
        """Whether λ follows the run. That might move the fixed point out of a bounding set."""
        return self.method.step is None and self.method.bound is None

    @cached_property
    def is_cheap(self) -> bool:
        size = sum(len(term.argument.values) for term in self.terms)
        return size <= _LARGEST_CHEAP and not self.needs_inner_solve

    @cached_property
    def system_coefficients(self) -> list[Affine]:
        """If one of these moves, each sample factors f's linear system anyway."""
        return [*self.minimizers[0].terms.coefficients, self.minimizers[0].penalty]

    def tuning(self, metric: Array, step: float) -> Tuning:
        return Tuning(metric, step, self.method.relaxation or _RELAXATION)

    def probe(self, theta: Array) -> ComplianceProbe | None:
        """For this sample and all others. None unless f is a quadratic under equalities."""
        f = self.minimizers[0]
        if not all(is_quadratic(term) or term.function == ZERO for term in f.terms):
            return None
        return ComplianceProbe(f, any_coefficients(self.model, theta))

    def idle_tuning(
        self, probe: ComplianceProbe | None, metric: Array, dual: Array, values: Values
    ) -> IdleTuning | None:
        """For multipliers that stay at `dual`. None unless f alone has one minimizer.

        A step then leaves a share ρc/(1 + ρc) of the error, for a compliance c. A single
        multiplier that does move is served best by ρc = 1.
        """
        power, is_priced = self.penalty_exponent, dual.any()
        # The prox of g divides by the penalty, and so would magnify a change in one of its weights.
        if is_priced and any(term.weight.has_slots for term in self.minimizers[1].terms):
            return None
        compliance = probe.measure(values.theta, metric**power, self.priced) if probe else None
        if compliance is None:
            return None
        # It also magnifies the rounding of the multipliers, unless they are zero.
        lightest = LIGHT_PENALTY if is_priced else compliance.lightest_penalty
        penalty = _IDLE_LAG ** (1 / self.method.iterations) / compliance.greatest
        tuning = Tuning(metric, max(penalty, lightest) ** power)
        dual_part, _ = self.encode(Point(self.origin.primal, dual), tuning, values)
        return IdleTuning(
            metric,
            tuning.step,
            self.method.relaxation or 1.0,
            dual=dual,
            dual_part=dual_part,
            fallback=compliance.mean**-power,
        )

    def parts(self, point: Point, tuning: Tuning, values: Values) -> Parts:
        assert tuning.step is not None
        a, b = self.balance(*point, tuning.metric, values)
        root = math.sqrt(tuning.step)
        if self.penalty_exponent > 0:
            return Parts(primal=b * root, dual=a / root)
        return Parts(primal=a / root, dual=b * root)

    @cached_property
    def origin(self) -> Point:
        model = self.model
        x, duals = np.zeros(model.user_size), np.zeros(model.dual_size)
        return Point(*map(np.zeros_like, self.point_at(x, duals, Values(model, model.generic))))

    def _tune(self, values: Values) -> Tuning:
        metric = self.equilibrate(values)
        most = _STEPS_TO_SOLVE if self.is_cheap else _TRIAL_STEPS
        step, is_idle = self._guess(self.tuning(metric, 1.0), values, most)
        if is_idle and self.adapts:
            idle = self.idle_tuning(self.probe(values.theta), metric, self.origin.dual, values)
            if idle is not None:
                return idle
        if self.is_cheap and self.adapts:
            step = self._race(step, self.tuning(metric, step), values)
        return self.tuning(metric, step)

    def _guess(self, tuning: Tuning, values: Values, most: int) -> tuple[float, bool]:
        """Balances the way from zero to the solution. Also says if that has no multipliers."""
        step, direction = 1.0, 0.0
        for _ in range(_GUESSES):
            trial = _Trial(self, replace(tuning, step=step), values)
            has_arrived = trial.approach(most)
            a, b = self.balance(*trial.point(), tuning.metric, values)
            if not _is_lopsided(a, b, step):
                factor = a / (step * b)
            elif not math.isfinite(a + b) or (has_arrived and not trial.creeps(most)):
                parts = self.parts(trial.point(), trial.tuning, values)
                return step, parts.dual <= ROUNDING * parts.primal
            else:  # only one part has moved so far, and too slowly
                factor = _STRIDE if a > step * b else 1 / _STRIDE
            if 1 / _SETTLED < factor < _SETTLED:
                return step * factor, False
            if math.log(factor) * direction < 0:
                return step * math.sqrt(factor), False
            step, direction = step * factor, math.log(factor)
        return 1.0, False  # one part runs off, so this sample has no solution to learn from

    def _race(self, step: float, tuning: Tuning, values: Values) -> float:
        first = _Trial(self, replace(tuning, step=step), values)
        early = [first.advance(1) for _ in range(_TRIAL_STEPS)]
        solution, still = first.advance(_STEPS_TO_SOLVE), np.zeros(self.state_size)

        if _is_lopsided(*self.balance(*first.point(), tuning.metric, values), step):
            return step  # the race would go to an extreme that suits this sample alone

        @cache
        def lag(doublings: int) -> float:
            path = early
            if doublings:
                trial = _Trial(self, replace(tuning, step=step * 2.0**doublings), values)
                path = [trial.advance(1) for _ in range(_TRIAL_STEPS)]
            errors = np.array(path) - solution
            return sum(max(self.balance(each, still, tuning.metric, values)) for each in errors)

        best = 0
        for direction in (1, -1):
            while abs(best) < _RACES and lag(best + direction) < _WINNING_MARGIN * lag(best):
                best += direction
        return step * 2.0**best


class _Trial:
    """The recursion on one sample, from zero. It leaves no trace on any tracker."""

    def __init__(self, splitting: PenaltySplitting, tuning: Tuning, values: Values) -> None:
        self.splitting, self.tuning, self.values = splitting, tuning, values
        traced = Values(splitting.model, values.theta)
        start = splitting.encode(splitting.origin, tuning, values)
        stage, recursion = traced.tape.iteration, splitting.trace(traced, tuning)
        self._state, self._shadow = (Vector.variable(each, stage) for each in start)
        method = replace(splitting.method, iterations=1, bound=None)
        outcome = iterate(recursion, self._state, self._shadow, method, tuning, stage)
        assign(self._state, outcome.state, stage)
        assign(self._shadow, outcome.shadow.x, stage)
        self._program = Program(traced.tape.cut())

    def advance(self, steps: int) -> Array:
        """The shadow, which is the primal part, after that many more steps."""
        for _ in range(steps):
            self._program.run()
        return self._shadow.array.copy()

    def approach(self, most: int) -> bool:
        """Steps until doubling their number hardly moves the state. False if `most` are too few."""
        taken = _TRIAL_STEPS // 2
        self.advance(taken)
        while 2 * taken <= most:
            if self._stretch(taken) <= _NEAR:
                return True
            taken *= 2
        return False

    def creeps(self, steps: int) -> bool:
        """Whether the state goes on at a steady speed. Then it has far to go, however slowly."""
        _, first, second = (self._stretch(steps // 3) for _ in range(3))
        return second > _SLOWING * first + ROUNDING

    def point(self) -> Point:
        state, shadow = self._state.array, self._shadow.array
        return self.splitting.decode(state, shadow, self.tuning, self.values)

    def _stretch(self, steps: int) -> float:
        """How far that many more steps move the state, beside its size."""
        weights = self.tuning.metric**-0.5
        former = self._state.array * weights
        self.advance(steps)
        state = self._state.array * weights
        return float(np.linalg.norm(state - former) / (np.linalg.norm(state) or 1.0))


def _is_lopsided(a: float, b: float, step: float) -> bool:
    """Whether one part of a + λb is only rounding beside the other."""
    return not min(a, step * b) > ROUNDING * (a + step * b)
