"""Tunes λ for Douglas-Rachford and ADMM, where every step is safe but few are good.

Their state is a + λb, with one part primal and the other dual. The way that it has to go, in the
method's norm, is shortest for the λ that makes both parts go equally far. That is the first
guess. Then neighbouring values race to the solution of one sample: the area under an error curve
is the lag that the same λ would have behind a solution that drifts in that direction.
"""

import math
from abc import abstractmethod
from dataclasses import replace
from functools import cache

import numpy as np

from tvopt.engine.program import Program
from tvopt.engine.vector import Vector, assign
from tvopt.methods.iteration import iterate
from tvopt.methods.splitting import Point, Recursion, Splitting, Tuning
from tvopt.model.values import Values
from tvopt.packing import Array

_RELAXATION = 1.6

_LARGEST_CHEAP = 300_000  # nonzero coefficients; beyond, trials are short and there is no race
_TRIAL_STEPS, _STEPS_TO_SOLVE, _NEAR, _SLOWING = 50, 400, 0.02, 0.95
_GUESSES, _STRIDE = 10, 10.0
_SETTLED = 3.0  # a guess that changes λ by less than this factor is the last
_RACES = 3  # each may double or halve λ
_WINNING_MARGIN = 0.95

_WORTH_RETUNING, _LARGEST_RETUNING = 10.0, 100.0  # factors of λ
_HALF_LIFE = 256  # samples, or one longer stretch; a brief lull must not outweigh the start
_ROUNDING = 1e-11


class PenaltySplitting(Splitting):
    tunes_on_a_sample = True

    @abstractmethod
    def recursion(self, values: Values, step: Vector, metric: Array) -> Recursion: ...

    @abstractmethod
    def equilibrate(self, values: Values) -> Array:
        """A metric in which λ = 1 is a fair start, if the cost has any curvature."""

    @abstractmethod
    def balance(
        self, primal: Array, dual: Array, metric: Array, values: Values
    ) -> tuple[float, float]:
        """The sizes a and b of the two parts of a state a + λb."""

    def trace(self, values: Values, tuning: Tuning) -> Recursion:
        return self.recursion(values, Vector(np.array([tuning.step])), tuning.metric)

    def _tune(self, values: Values) -> Tuning:
        tuning = Tuning(self.equilibrate(values), 1.0, self.method.relaxation or _RELAXATION)
        size = sum(len(term.argument.values) for term in self.terms)
        is_cheap = size <= _LARGEST_CHEAP and not self.needs_inner_solve
        step = self._guess(tuning, values, _STEPS_TO_SOLVE if is_cheap else _TRIAL_STEPS)
        if is_cheap and self.method.bound is None:
            step = self._race(step, tuning, values)
        return replace(tuning, step=step)

    def _guess(self, tuning: Tuning, values: Values, most: int) -> float:
        """Balances the way from zero to the solution."""
        step, direction = 1.0, 0.0
        for _ in range(_GUESSES):
            trial = _Trial(self, replace(tuning, step=step), values)
            has_arrived = trial.approach(most)
            a, b = self.balance(*trial.point(), tuning.metric, values)
            if not _is_lopsided(a, b, step):
                factor = a / (step * b)
            elif not math.isfinite(a + b) or (has_arrived and not trial.creeps(most)):
                return step
            else:  # only one part has moved so far, and too slowly
                factor = _STRIDE if a > step * b else 1 / _STRIDE
            if 1 / _SETTLED < factor < _SETTLED:
                return step * factor
            if math.log(factor) * direction < 0:
                return step * math.sqrt(factor)
            step, direction = step * factor, math.log(factor)
        return 1.0  # one part runs off, so this sample has no solution to learn from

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
        model, traced = splitting.model, Values(splitting.model, values.theta)
        origin = splitting.point_at(np.zeros(model.user_size), np.zeros(model.dual_size), values)
        start = splitting.encode(Point(*map(np.zeros_like, origin)), tuning, values)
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
        return second > _SLOWING * first + _ROUNDING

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


class Odometer:
    """How far each part of a running state has gone, with the older stretches fading."""

    def __init__(self, splitting: PenaltySplitting) -> None:
        self.splitting = splitting
        self._travel: Array | None = None

    def review(
        self, tuning: Tuning, then: Point, now: Point, samples: int, values: Values
    ) -> Tuning:
        """The same tuning, unless it is so far out of balance that another is worth a pause."""
        assert tuning.step is not None
        whole = np.array(self.splitting.balance(*now, tuning.metric, values))
        if self._travel is None:
            self._travel = whole
            return tuning
        stretch = now.primal - then.primal, now.dual - then.dual
        lengths = self.splitting.balance(*stretch, tuning.metric, values)
        self._travel = 0.5 ** min(1.0, samples / _HALF_LIFE) * self._travel + lengths
        a, b = self._travel * (1.0, tuning.step)
        if min(a, b) <= _ROUNDING * (whole @ (1.0, tuning.step)):
            return tuning
        if max(a / b, b / a) < _WORTH_RETUNING:
            return tuning
        # Not all the way, since a race may have had its reasons to leave the balance.
        factor = min(max(a / b * (0.5 if a > b else 2.0), 1 / _LARGEST_RETUNING), _LARGEST_RETUNING)
        return replace(tuning, step=tuning.step * float(factor))


def _is_lopsided(a: float, b: float, step: float) -> bool:
    """Whether one part of a + λb is only rounding beside the other."""
    return not min(a, step * b) > _ROUNDING * (a + step * b)
