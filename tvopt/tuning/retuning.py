"""Keeps a running tracker tuned, as its matrices change and its solution moves.

Nothing here runs trials. Where a recursion reads its tuning from variables, a retuning therefore
takes no longer than some samples do.

The problem is scaled again when an unknown's curvature, or the squared length of a row or a column,
has changed tenfold. ADMM and Douglas-Rachford also move λ towards the balance of the primal and
the dual travel. While the multipliers stand still, as when every limit is slack, they take an
*idle* tuning: a λ with which the limits hardly pull, so that one step solves the sample.
"""

from dataclasses import replace

import numpy as np

from tvopt.engine.program import Program
from tvopt.methods.states import Point
from tvopt.methods.steps import Tuning
from tvopt.model.terms import Terms
from tvopt.model.values import Values
from tvopt.oracles.smooth import is_smooth
from tvopt.packing import Array
from tvopt.tuning.dual_curvature import CurvatureEstimator
from tvopt.tuning.penalty import PenaltyTuner
from tvopt.tuning.penalty_steps import IdleTuning
from tvopt.tuning.scaling import any_coefficients, squared_norms
from tvopt.tuning.trials import ROUNDING
from tvopt.tuning.tuner import Tuner

_WORTH_RESCALING = 10.0  # a factor of a squared norm
_WORTH_RETUNING = 10.0  # a factor of λ
_LARGEST_RETUNING = 100.0
_WORTH_MENDING_A_GUESS = 3.0  # a factor of a λ that no search has confirmed
_PATIENCE = 512  # samples with idle multipliers, before fixed matrices are factored for them
_HALF_LIFE = 256  # samples, or one longer interval; a brief lull must not outweigh the start


def retuner_for(tuner: Tuner, theta: Array) -> "Retuner | None":
    """None if the user has fixed the step. `theta` is the first sample."""
    if tuner.method.step is not None:
        return None
    if isinstance(tuner, PenaltyTuner) and tuner.adapts:
        return PenaltyRetuner(tuner, theta)
    return Retuner(tuner, theta)


class Retuner:
    """Scales the problem again once a row or a column of its matrices has changed much in size."""

    def __init__(self, tuner: Tuner, theta: Array) -> None:
        self.tuner = tuner
        # Other terms count as far as they add to the same norms.
        terms = Terms()
        for part in tuner.splitting.terms.split(is_smooth):
            if any(each.has_slots for each in part.coefficients):
                terms += part
        self._norms: Program | None = None
        if terms and tuner.model.coefficients:
            values = any_coefficients(tuner.model, theta)
            self._theta = values.window(slice(0, len(theta)))
            self._now = squared_norms(terms, tuner.model.size, values).view
            self._norms = Program(values.tape.cut())
            self._norms.run()
            self._scaled_for = self._now.array.copy()

    def review(
        self, tuning: Tuning, now: Point, taken: int, values: Values, moving: bool
    ) -> Tuning:
        """The tuning to go on with, after `taken` samples. It is `tuning` if that still serves.

        `moving` says whether a matrix or a weight is read at each sample.
        """
        return self.tuner.tune(values.theta) if self._has_drifted(values.theta) else tuning

    def _has_drifted(self, theta: Array) -> bool:
        """Whether new scales are due. If so, they are taken to be made for `theta`."""
        if self._norms is None:
            return False
        self._theta.array[:] = theta
        self._norms.run()
        now, then = self._now.array, self._scaled_for
        if not (np.maximum(now, then) > _WORTH_RESCALING * np.minimum(now, then)).any():
            return False
        self._scaled_for = now.copy()
        return True


class PenaltyRetuner(Retuner):
    """Also keeps λ where the primal and the dual part of the state travel equally far."""

    tuner: PenaltyTuner

    def __init__(self, tuner: PenaltyTuner, theta: Array) -> None:
        super().__init__(tuner, theta)
        self._then: Point | None = None
        self._travel = np.zeros(2)  # of each part, with the older intervals fading
        self._reviewed = 0
        self._idle_since = 0
        self._is_guess = False
        self._estimator: CurvatureEstimator | None = None
        if tuner.model.coefficients and tuner.is_cheap:
            self._estimator = tuner.estimator(theta)  # now, to spare a later sample the pause

    def review(
        self, tuning: Tuning, now: Point, taken: int, values: Values, moving: bool
    ) -> Tuning:
        tuner = self.tuner
        then = self._then
        samples = taken - self._reviewed
        self._then = now
        self._reviewed = taken
        if isinstance(tuning, IdleTuning):
            return self._review_idle(tuning, now, taken, values)
        if self._has_drifted(values.theta):
            tuning = replace(tuning, metric=tuner.equilibrate(values))
            then = None
            self._is_guess = True
        whole = tuner.parts(now, tuning, values)
        if then is None:
            # The way from zero counts as travel, unless an unfit tuning led there.
            self._travel = np.zeros(2) if self._is_guess else np.array(whole)
            self._idle_since = taken
            return tuning

        change = Point(now.primal - then.primal, now.dual - then.dual)
        moved = tuner.parts(change, tuning, values)
        noise = ROUNDING * sum(whole)
        if moved.dual > noise:
            self._idle_since = taken
        elif moved.primal > noise and taken >= 2 * self._idle_since + (0 if moving else _PATIENCE):
            # Each idle period must be longer than all before, or a tracker could switch for ever.
            self._idle_since = taken
            if (idle := self._idle(tuning, now, values)) is not None:
                assert tuning.step is not None
                has_served = self._travel.min() > noise
                return replace(idle, fallback=tuning.step) if has_served else idle
        self._travel = 0.5 ** min(1.0, samples / _HALF_LIFE) * self._travel + moved
        return self._balanced(tuning) if self._travel.min() > noise else tuning

    def _review_idle(self, tuning: IdleTuning, now: Point, taken: int, values: Values) -> Tuning:
        tuner = self.tuner
        moved = tuner.parts(Point(now.primal, now.dual - tuning.dual), tuning, values).dual
        is_idle = moved <= ROUNDING * sum(tuner.parts(now, tuning, values))
        metric = tuning.metric
        if self._has_drifted(values.theta):
            metric = tuner.equilibrate(values)
            idle = self._idle(replace(tuning, metric=metric), now, values) if is_idle else None
            if idle is not None:
                return idle
        elif is_idle:
            return tuning
        self._then = None
        self._idle_since = taken
        self._is_guess = True
        return tuner.tuning(metric, tuning.fallback)

    def _idle(self, tuning: Tuning, now: Point, values: Values) -> IdleTuning | None:
        tuner = self.tuner
        self._estimator = self._estimator or tuner.estimator(values.theta)
        parts = tuner.parts(now, tuning, values)
        dual = now.dual if parts.dual > ROUNDING * parts.primal else tuner.origin.dual
        return tuner.idle_tuning(self._estimator, tuning.metric, dual, values)

    def _balanced(self, tuning: Tuning) -> Tuning:
        """The same tuning, unless it is far out of balance."""
        assert tuning.step is not None
        primal, dual = map(float, self._travel)
        factor = dual / primal
        imbalance = max(primal / dual, dual / primal)
        if imbalance < (_WORTH_MENDING_A_GUESS if self._is_guess else _WORTH_RETUNING):
            return tuning
        self._is_guess = False
        # Not all the way: the travel is noisy, and a search may have had its reasons.
        factor *= 0.5 if dual > primal else 2.0
        factor = min(max(factor, 1 / _LARGEST_RETUNING), _LARGEST_RETUNING)
        self._travel *= np.sqrt([factor, 1 / factor])
        return replace(tuning, step=tuning.step * factor**self.tuner.penalty_exponent)
