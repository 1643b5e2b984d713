"""Looks at a tracker now and then: is it still well tuned, and does its problem have a solution?"""

import numpy as np

from tvopt.methods.retuning import retuner_for
from tvopt.methods.splitting import Point, Splitting, Tuning
from tvopt.methods.traced_tuning import IdleTuning
from tvopt.model.values import Alarm, Values
from tvopt.oracles.exact.solver import Unsolved, solve_exactly
from tvopt.packing import Array

_FIRST_LOOK = 32  # iterations
_LONGEST_WAIT, _LONGEST_WAIT_IF_MATRICES_MOVE = 8192, 64  # samples
_GROWTH = 1.7

_GROWING = {
    "infeasible": "The multipliers keep growing because the problem is infeasible. The decisions "
    "violate its constraints: see the `violation` column, and relax or soften them.",
    "unbounded": "The decisions keep growing because the problem is unbounded. Add the missing "
    "cost or constraint.",
}


class Watch:
    """Its schedule counts samples, so `step` and `run` give the same numbers."""

    def __init__(self, splitting: Splitting, theta: Array, point: Point, alarm: Alarm) -> None:
        self.splitting, self.alarm = splitting, alarm
        self._retuner = retuner_for(splitting, theta)
        self._then, self._speed = point, 0.0
        self._harmless = 0.0  # the largest state that has been seen to have a solution
        self._first_wait = max(1, _FIRST_LOOK // splitting.method.iterations)
        self._wait = self.due = self._first_wait
        self._looked = 0

    def look(self, taken: int, tuning: Tuning, now: Point, values: Values, moving: bool) -> Tuning:
        """The tuning to go on with."""
        samples = taken - self._looked
        self._check_growth(now, samples, values)
        self._then, self._looked = now, taken
        following = (
            self._retuner.review(tuning, now, taken, values, moving) if self._retuner else tuning
        )
        longest = _LONGEST_WAIT_IF_MATRICES_MOVE if moving else _LONGEST_WAIT
        self._wait = min(2 * self._wait, longest)
        if isinstance(tuning, IdleTuning) and not isinstance(following, IdleTuning):
            self._wait = self._first_wait  # the fallback is only a guess
        self.due = taken + self._wait
        return following

    def _check_growth(self, now: Point, samples: int, values: Values) -> None:
        """A state that runs off at a steady speed is suspect. An exact solve then decides."""
        state, former = np.concatenate(now), np.concatenate(self._then)
        size, distance = float(np.linalg.norm(state)), float(np.linalg.norm(state - former))
        speed, former_speed = distance / samples, self._speed
        self._speed = speed
        steady = former_speed > 0 and speed > 0.8 * former_speed
        outward = size - np.linalg.norm(former) > 0.9 * distance
        if not (steady and outward and size > _GROWTH * self._harmless):
            return
        self._harmless = size
        try:
            solve_exactly(self.splitting.terms, self.splitting.model.size, values)
        except Unsolved as unsolved:
            if unsolved.status in _GROWING:
                self._harmless = np.inf
                self.alarm(_GROWING[unsolved.status])
