"""Looks at a tracker now and then: is it still well tuned, and does its problem have a solution?"""

import numpy as np

from tvopt.methods.penalty import Odometer, PenaltySplitting
from tvopt.methods.splitting import Point, Splitting, Tuning
from tvopt.model.model import Model
from tvopt.model.values import Alarm, Values
from tvopt.oracles.exact.solver import Unsolved, solve_exactly
from tvopt.packing import Array

_FIRST_LOOK = 32  # iterations
_LONGEST_WAIT, _LONGEST_WAIT_IF_MATRICES_MOVE = 8192, 64  # samples
_COEFFICIENT_DRIFT = 4.0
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
        self._spans = _coefficient_spans(splitting.model)
        self._sizes = self._measure(theta)
        self._then, self._speed = point, 0.0
        self._harmless = 0.0  # the largest state that has been seen to have a solution
        self._wait = self.due = max(1, _FIRST_LOOK // splitting.method.iterations)
        self._looked, self._odometer = 0, self._new_odometer()

    def look(self, taken: int, tuning: Tuning, now: Point, values: Values, moving: bool) -> Tuning:
        """The tuning to go on with."""
        samples = taken - self._looked
        self._check_growth(now, samples, values)
        longest = _LONGEST_WAIT_IF_MATRICES_MOVE if moving else _LONGEST_WAIT
        then, self._then, self._looked = self._then, now, taken
        self._wait = min(2 * self._wait, longest)
        self.due = taken + self._wait
        if self.splitting.method.step is not None:
            return tuning
        sizes = self._measure(values.theta)
        if (
            np.maximum(sizes, self._sizes) > _COEFFICIENT_DRIFT * np.minimum(sizes, self._sizes)
        ).any():
            self._sizes, self._odometer = sizes, self._new_odometer()
            return self.splitting.tune(values.theta)
        if self._odometer is None:
            return tuning
        return self._odometer.review(tuning, then, now, samples, values)

    def _new_odometer(self) -> Odometer | None:
        splitting = self.splitting
        # Under a bound, another λ might move the fixed point out of the set.
        if isinstance(splitting, PenaltySplitting) and splitting.method.bound is None:
            return Odometer(splitting)
        return None

    def _measure(self, theta: Array) -> Array:
        return np.array([np.linalg.norm(theta[span]) for span in self._spans])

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


def _coefficient_spans(model: Model) -> list[slice]:
    """Functions of parameters count too: exp(p) can change vastly while |p| does not."""
    used = model.reads(model.terms.coefficients)
    derived = [each.span for each in model.slots.derivations if used[each.span].any()]
    return [field.span for field in model.coefficients] + derived
