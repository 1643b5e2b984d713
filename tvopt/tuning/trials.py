"""Tries a step on one sample, to see how the recursion converges with it."""

from dataclasses import replace

import numpy as np

from tvopt.engine.program import Program
from tvopt.engine.vector import Vector, assign
from tvopt.methods.iteration import iterate
from tvopt.methods.states import Point
from tvopt.methods.steps import Tuning
from tvopt.model.values import Values
from tvopt.packing import Array
from tvopt.tuning.tuner import Tuner

TRIAL_STEPS = 50
ROUNDING = 1e-11  # of a part of the state, beside the whole
_NEAR = 0.02
_SLOWING = 0.95


class Trial:
    """The recursion on one sample, from zero. It changes no tracker."""

    def __init__(self, tuner: Tuner, origin: Point, tuning: Tuning, values: Values) -> None:
        self.tuning = tuning
        self.values = values
        self._states = tuner.states
        traced = Values(tuner.model, values.theta)
        start = tuner.states.encode(origin, tuning, values)
        stage = traced.tape.iteration
        operator = tuner.trace_operator(traced, tuning)
        self._state, self._shadow = (Vector.variable(each, stage) for each in start)
        method = replace(tuner.method, iterations=1, bound=None)
        outcome = iterate(operator, self._state, self._shadow, method, stage)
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
        taken = TRIAL_STEPS // 2
        self.advance(taken)
        while 2 * taken <= most:
            if self._relative_change(taken) <= _NEAR:
                return True
            taken *= 2
        return False

    def moves_steadily(self, steps: int) -> bool:
        """Whether the state goes on at a steady speed. Then it has far to go, however slowly."""
        _, first, second = (self._relative_change(steps // 3) for _ in range(3))
        return second > _SLOWING * first + ROUNDING

    def point(self) -> Point:
        state, shadow = self._state.array, self._shadow.array
        return self._states.decode(state, shadow, self.tuning, self.values)

    def _relative_change(self, steps: int) -> float:
        """How far that many more steps move the state, beside its size."""
        weights = self.tuning.metric**-0.5
        former = self._state.array * weights
        self.advance(steps)
        state = self._state.array * weights
        return float(np.linalg.norm(state - former) / (np.linalg.norm(state) or 1.0))
