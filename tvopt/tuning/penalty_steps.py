"""The tuning of ADMM or Douglas-Rachford, as the compiled steps read it."""

from dataclasses import dataclass

import numpy as np

from tvopt.engine.control import skip_if_at_most
from tvopt.engine.tape import Stage, Tape
from tvopt.engine.vector import Vector
from tvopt.jit.kernel import Floats, kernel
from tvopt.methods.steps import Steps, Tuning
from tvopt.packing import Array

_MOVED = 1e-9  # of the state's size


@dataclass(frozen=True, eq=False, kw_only=True)
class IdleTuning(Tuning):
    """A penalty so light that a step all but minimizes f. It suits multipliers that stand still.

    Attributes:
        dual: Those multipliers.
        dual_part: What they add to the state.
        fallback: The λ to go on with once they move.
    """

    dual: Array
    dual_part: Array
    fallback: float

    @property
    def for_bounds(self) -> Tuning:
        """Its own rate is all but 1, however small the error."""
        return Tuning(self.metric, self.fallback)


class PenaltySteps(Steps):
    """The steps as constants or, given a `tape`, as variables that change with no new trace.

    Attributes:
        may_idle, is_idle: Whether the tuning may ever be an `IdleTuning`, and whether it now is.
        to_fallback: Its fallback over its λ.
    """

    def __init__(self, tuning: Tuning, tape: Tape | None) -> None:
        super().__init__(tuning)
        self._tape = tape
        self.may_idle = tape is not None or isinstance(tuning, IdleTuning)
        self._vectors = [
            Vector(each) if tape is None else Vector.variable(each, tape.tuning)
            for each in _numbers(tuning)
        ]
        self.each, self.weights, relaxation = self._vectors[:3]
        self.is_idle, self._dual_part, self.to_fallback = self._vectors[3:]
        if tape is not None:
            self.relaxation = relaxation

    def change_to(self, tuning: Tuning) -> bool:
        if self._tape is None:
            return False
        self.tuning = tuning
        self._tape.revision += 1
        for vector, numbers in zip(self._vectors, _numbers(tuning), strict=True):
            vector.array[:] = numbers
        return True

    def check_idle(self, flag: Vector, dual_part: Vector, state: Vector, stage: Stage) -> None:
        """Traces setting `flag` to 1 if the multipliers of an `IdleTuning` have moved."""
        with stage.guarded(skip_if_at_most, self.is_idle, 0.0):
            stage.emit(_flag_if_moved, flag, dual_part, self._dual_part, state, self.weights)


def _numbers(tuning: Tuning) -> list[Array]:
    numbers = [tuning.steps, 1 / tuning.metric, np.array([tuning.relaxation])]
    if isinstance(tuning, IdleTuning):
        assert tuning.step is not None
        return [*numbers, np.ones(1), tuning.dual_part, np.array([tuning.fallback / tuning.step])]
    return [*numbers, np.zeros(1), np.zeros_like(tuning.metric), np.ones(1)]


@kernel
def _flag_if_moved(flag: Floats, now: Floats, then: Floats, state: Floats, weights: Floats) -> None:
    moved = size = 0.0
    for i in range(len(state)):
        moved += weights[i] * (now[i] - then[i]) ** 2
        size += weights[i] * state[i] ** 2
    if moved > _MOVED**2 * size:
        flag[0] = 1.0
