"""The tuning of ADMM or Douglas-Rachford, as the compiled steps read it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tvopt.engine.control import skip_if_at_most
from tvopt.engine.kernel import Floats, kernel
from tvopt.engine.tape import Stage, Tape
from tvopt.engine.vector import Vector
from tvopt.methods.rates import Analysis
from tvopt.methods.splitting import Tuning
from tvopt.packing import Array

_ROUNDING = 1e-14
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


class TracedTuning:
    """Constants, or on a `tape` variables, which `set` changes with no new trace.

    Attributes:
        analysis: Gives the rate of the same steps under any tuning.
    """

    def __init__(
        self, tuning: Tuning, tape: Tape | None, analysis: Callable[[Tuning], Analysis]
    ) -> None:
        self.analysis, self._tape = analysis, tape
        self.is_live = tape is not None
        self.may_idle = self.is_live or isinstance(tuning, IdleTuning)
        self._vectors = [
            Vector(each) if tape is None else Vector.variable(each, tape.tuning)
            for each in _numbers(tuning)
        ]
        self.steps, self.weights, self.relaxation = self._vectors[:3]
        self.is_idle, self._dual_part, self._to_fallback = self._vectors[3:]

    def set(self, tuning: Tuning) -> None:
        assert self._tape is not None
        self._tape.revision += 1
        for vector, numbers in zip(self._vectors, _numbers(tuning), strict=True):
            vector.array[:] = numbers

    def check_idle(self, flag: Vector, dual_part: Vector, state: Vector, stage: Stage) -> None:
        """Traces setting `flag` to 1 if the multipliers of an `IdleTuning` have moved."""
        with stage.guarded(skip_if_at_most, self.is_idle, 0.0):
            stage.emit(_flag_if_moved, flag, dual_part, self._dual_part, state, self.weights)

    def testify_at_fallback(
        self, witness: Vector, path: tuple[Vector, ...], exponent: int, stage: Stage
    ) -> None:
        """`path` is the state before and after the last step, and then their dual parts."""
        constants = self.weights, self.relaxation, self._to_fallback, exponent
        stage.emit(_mismatch_at_fallback, witness, *path, *constants)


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


@kernel
def _mismatch_at_fallback(
    out: Floats,
    state: Floats,
    next_state: Floats,
    dual: Floats,
    next_dual: Floats,
    weights: Floats,
    relaxation: float,
    to_fallback: float,
    exponent: int,
) -> None:
    """A step finds a point and a slope of f, and then of g. At the optimum the two pairs agree.

    They do not depend on λ, so their two mismatches say what a step of any λ would have moved.
    """
    in_point = in_slope = size = 0.0
    for i in range(len(state)):
        moved, dual_moved = next_state[i] - state[i], next_dual[i] - dual[i]
        in_point += weights[i] * (moved / relaxation - (moved - dual_moved)) ** 2
        in_slope += weights[i] * (moved / relaxation - dual_moved) ** 2
        size += weights[i] * (state[i] ** 2 + next_state[i] ** 2)
    rounding = _ROUNDING * math.sqrt(size)
    in_point, in_slope = math.sqrt(in_point) + rounding, math.sqrt(in_slope) + rounding
    total = in_point * to_fallback + in_slope if exponent > 0 else in_point + in_slope * to_fallback
    out[0], out[1], out[2] = total, total, 0.0
