"""Tunes λ for Douglas-Rachford and ADMM, where every step is safe but few are good.

Their state is a + λb, with one part primal and the other dual. The way that it has to go, in the
method's norm, is shortest for the λ that makes both parts go equally far. That is the first
guess. Then neighbouring values are tried on one sample: the area under an error curve
is the lag that the same λ would have behind a solution that drifts in that direction.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from tvopt.engine.tape import Stage
from tvopt.engine.vector import Vector
from tvopt.functions import ZERO
from tvopt.methods.base import Recursion
from tvopt.methods.iteration import Operator, Outcome
from tvopt.methods.states import Point
from tvopt.methods.steps import Tuning
from tvopt.model.affine import Affine
from tvopt.model.values import Values
from tvopt.oracles.smooth import is_quadratic
from tvopt.oracles.structure import connected_parts
from tvopt.packing import Array
from tvopt.tuning.dual_curvature import LIGHT_PENALTY, CurvatureEstimator
from tvopt.tuning.penalty_steps import IdleTuning, PenaltySteps
from tvopt.tuning.scaling import any_coefficients
from tvopt.tuning.trials import ROUNDING, TRIAL_STEPS, Trial
from tvopt.tuning.tuner import Tuner

_RELAXATION = 1.6

_LARGEST_CHEAP = 300_000  # nonzero coefficients; beyond, trials are short, with no search
_STEPS_TO_SOLVE = 400
_GUESSES = 10
_BLIND_FACTOR = 10.0  # by which λ changes after a trial that shows only a direction
_SETTLED = 3.0  # a guess that changes λ by less than this factor is the last
_MOST_DOUBLINGS = 3  # or halvings of λ, in the search
_WINNING_MARGIN = 0.95

_IDLE_LAG = 1e-8  # samples, where the multipliers stand still


class Parts(NamedTuple):
    """The sizes of the two parts of a state, in the method's norm."""

    primal: float
    dual: float


class PenaltyTuner(Tuner, ABC):
    """The tuner of ADMM and Douglas-Rachford.

    The splitting's first minimizer is that of f, with the penalty ρ = λ ** `penalty_exponent`.
    """

    needs_a_sample = True
    may_spiral = True
    penalty_exponent: int

    def trace_steps(self, values: Values, tuning: Tuning) -> PenaltySteps:
        is_live = self.adapts and (values.tuning_moves or values.moves(self.system_coefficients))
        return PenaltySteps(tuning, values.tape if is_live else None)

    def trace_review_request(
        self, operator: Operator, outcome: Outcome, stage: Stage
    ) -> Vector | None:
        """The flag is set when the multipliers of an `IdleTuning` move."""
        recursion, steps = operator
        assert isinstance(steps, PenaltySteps)
        if not steps.may_idle:
            return None
        flag = Vector.variable(np.zeros(1), stage)
        dual_part = self.dual_part(recursion, outcome.state, outcome.shadow.x)
        steps.check_idle(flag, dual_part, outcome.state, stage)
        return flag

    @abstractmethod
    def dual_part(self, recursion: Recursion, state: Vector, shadow: Vector) -> Vector:
        """What the multipliers add to a state."""

    @abstractmethod
    def equilibrate(self, values: Values) -> Array:
        """A metric in which λ = 1 is a fair start."""

    @abstractmethod
    def balance(
        self, primal: Array, dual: Array, metric: Array, values: Values
    ) -> tuple[float, float]:
        """The sizes a and b of the two parts of a state a + λb."""

    @property
    def with_multiplier(self) -> Array:
        """The entries of the state that can have a multiplier."""
        return np.ones(self.splitting.state_size, dtype=bool)

    @cached_property
    def ties(self) -> Array:
        """Labels that agree for entries of the state which must take the same step."""
        return connected_parts(
            self.splitting.state_size, *(each.ties() for each in self.splitting.minimizers)
        )

    @property
    def adapts(self) -> bool:
        """Whether λ follows the run. That might move the fixed point out of a bounding set."""
        return self.method.step is None and self.method.bound is None

    @cached_property
    def is_cheap(self) -> bool:
        size = sum(len(term.argument.values) for term in self.splitting.terms)
        return size <= _LARGEST_CHEAP and not self.splitting.needs_inner_solve

    @cached_property
    def system_coefficients(self) -> list[Affine]:
        """If one of these moves, each sample factors f's linear system anyway."""
        return [
            *self.splitting.minimizers[0].terms.coefficients,
            self.splitting.minimizers[0].penalty,
        ]

    def tuning(self, metric: Array, step: float) -> Tuning:
        return Tuning(metric, step, self.method.relaxation or _RELAXATION)

    def estimator(self, theta: Array) -> CurvatureEstimator | None:
        """One that serves every sample. None unless f is a quadratic under equalities."""
        f = self.splitting.minimizers[0]
        if not all(is_quadratic(term) or term.function == ZERO for term in f.terms):
            return None
        return CurvatureEstimator(f, any_coefficients(self.model, theta))

    def idle_tuning(
        self, estimator: CurvatureEstimator | None, metric: Array, dual: Array, values: Values
    ) -> IdleTuning | None:
        """The tuning for multipliers that stay at `dual`. None unless f alone has one minimizer.

        A step then leaves a share ρc/(1 + ρc) of the error, for a dual curvature c. A single
        multiplier that does move is served best by ρc = 1.
        """
        power = self.penalty_exponent
        has_multipliers = dual.any()
        # The prox of g divides by the penalty, and so would magnify a change in one of its weights.
        if has_multipliers and any(
            term.weight.has_slots for term in self.splitting.minimizers[1].terms
        ):
            return None
        curvature = (
            estimator.measure(values.theta, metric**power, self.with_multiplier)
            if estimator
            else None
        )
        if curvature is None:
            return None
        # It also magnifies the rounding of the multipliers, unless they are zero.
        lightest = LIGHT_PENALTY if has_multipliers else curvature.lightest_penalty
        penalty = _IDLE_LAG ** (1 / self.method.iterations) / curvature.greatest
        tuning = Tuning(metric, max(penalty, lightest) ** power)
        dual_part, _ = self.states.encode(Point(self.origin.primal, dual), tuning, values)
        return IdleTuning(
            metric,
            tuning.step,
            self.method.relaxation or 1.0,
            dual=dual,
            dual_part=dual_part,
            fallback=curvature.mean**-power,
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
        return Point(
            *map(np.zeros_like, self.states.point_at(x, duals, Values(model, model.generic)))
        )

    def _tune(self, values: Values) -> Tuning:
        metric = self.equilibrate(values)
        most = _STEPS_TO_SOLVE if self.is_cheap else TRIAL_STEPS
        step, is_idle = self._guess(self.tuning(metric, 1.0), values, most)
        if is_idle and self.adapts:
            idle = self.idle_tuning(self.estimator(values.theta), metric, self.origin.dual, values)
            if idle is not None:
                return idle
        if self.is_cheap and self.adapts:
            step = self._search(step, self.tuning(metric, step), values)
        return self.tuning(metric, step)

    def _trial(self, tuning: Tuning, values: Values) -> Trial:
        return Trial(self, self.origin, tuning, values)

    def _guess(self, tuning: Tuning, values: Values, most: int) -> tuple[float, bool]:
        """Balances the way from zero to the solution. Also says if that has no multipliers."""
        step = 1.0
        direction = 0.0
        for _ in range(_GUESSES):
            trial = self._trial(replace(tuning, step=step), values)
            has_arrived = trial.approach(most)
            a, b = self.balance(*trial.point(), tuning.metric, values)
            if not _has_one_part(a, b, step):
                factor = a / (step * b)
            elif not math.isfinite(a + b) or (has_arrived and not trial.moves_steadily(most)):
                parts = self.parts(trial.point(), trial.tuning, values)
                return step, parts.dual <= ROUNDING * parts.primal
            else:  # only one part has moved so far, and too slowly
                factor = _BLIND_FACTOR if a > step * b else 1 / _BLIND_FACTOR
            if 1 / _SETTLED < factor < _SETTLED:
                return step * factor, False
            if math.log(factor) * direction < 0:
                return step * math.sqrt(factor), False
            step = step * factor
            direction = math.log(factor)
        return 1.0, False  # one part runs off, so this sample has no solution to learn from

    def _search(self, step: float, tuning: Tuning, values: Values) -> float:
        """Doubles or halves λ for as long as that clearly lessens the lag."""
        first = self._trial(replace(tuning, step=step), values)
        early = [first.advance(1) for _ in range(TRIAL_STEPS)]
        solution = first.advance(_STEPS_TO_SOLVE)
        still = np.zeros(self.splitting.state_size)

        if _has_one_part(*self.balance(*first.point(), tuning.metric, values), step):
            return step  # the search would go to an extreme that suits this sample alone

        @cache
        def lag(doublings: int) -> float:
            path = early
            if doublings:
                trial = self._trial(replace(tuning, step=step * 2.0**doublings), values)
                path = [trial.advance(1) for _ in range(TRIAL_STEPS)]
            errors = np.array(path) - solution
            return sum(max(self.balance(each, still, tuning.metric, values)) for each in errors)

        best = 0
        for direction in (1, -1):
            while abs(best) < _MOST_DOUBLINGS and lag(best + direction) < _WINNING_MARGIN * lag(
                best
            ):
                best += direction
        return step * 2.0**best


def _has_one_part(a: float, b: float, step: float) -> bool:
    """Whether one part of a + λb is only rounding beside the other."""
    return not min(a, step * b) > ROUNDING * (a + step * b)
