"""The tuning of ADMM or Douglas-Rachford, as the compiled steps read it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tvopt.engine.control import skip_if_at_most
from tvopt.engine.kernel import Floats, kernel
from tvopt.engine.tape import Stage
from tvopt.engine.vector import Vector
from tvopt.methods.rates import Analysis
from tvopt.methods.splitting import Tuning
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


class TracedTuning:
    """Constants, or with a `stage` variables, which `set` changes with no new trace.

    Attributes:
        analysis: Gives the rate of the same steps under any tuning.
    """

    def __init__(
        self, tuning: Tuning, stage: Stage | None, analysis: Callable[[Tuning], Analysis]
    ) -> None:
        self.analysis = analysis
        self.is_live = stage is not None
        self.may_idle = self.is_live or isinstance(tuning, IdleTuning)
        self._vectors = [
            Vector(each) if stage is None else Vector.variable(each, stage)
            for each in _numbers(tuning)
        ]
        self.steps, self.weights, self.relaxation, self.is_idle, self._dual_part = self._vectors

    def set(self, tuning: Tuning) -> None:
        assert self.is_live
        for vector, numbers in zip(self._vectors, _numbers(tuning), strict=True):
            vector.array[:] = numbers

    def check_idle(self, flag: Vector, dual_part: Vector, state: Vector, stage: Stage) -> None:
        """Traces setting `flag` to 1 if the multipliers of an `IdleTuning` have moved."""
        with stage.guarded(skip_if_at_most, self.is_idle, 0.0):
            stage.emit(_flag_if_moved, flag, dual_part, self._dual_part, state, self.weights)


def _numbers(tuning: Tuning) -> list[Array]:
    numbers = [tuning.steps, 1 / tuning.metric, np.array([tuning.relaxation])]
    if isinstance(tuning, IdleTuning):
        return [*numbers, np.ones(1), tuning.dual_part]
    return [*numbers, np.zeros(1), np.zeros_like(tuning.metric)]


@kernel
def _flag_if_moved(flag: Floats, now: Floats, then: Floats, state: Floats, weights: Floats) -> None:
    moved = size = 0.0
    for i in range(len(state)):
        moved += weights[i] * (now[i] - then[i]) ** 2
        size += weights[i] * state[i] ** 2
    if moved > _MOVED**2 * size:
        flag[0] = 1.0
