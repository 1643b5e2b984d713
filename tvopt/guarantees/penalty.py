"""What the guarantees of Douglas-Rachford and ADMM share."""

import math

from tvopt.engine.control import skip_if_at_most
from tvopt.engine.tape import Stage
from tvopt.engine.vector import Vector
from tvopt.guarantees.analysis import Analysis
from tvopt.jit.kernel import Floats, kernel
from tvopt.methods.iteration import Operator, Outcome
from tvopt.tuning.penalty import PenaltyTuner
from tvopt.tuning.penalty_steps import PenaltySteps

_ROUNDING = 1e-14


class PenaltyAnalysis(Analysis):
    tuner: PenaltyTuner
    is_averaged = True

    def trace_last_step(
        self, out: Vector, operator: Operator, outcome: Outcome, stage: Stage
    ) -> None:
        """Under an `IdleTuning`, the lengths are those of a step at its fallback."""
        super().trace_last_step(out, operator, outcome, stage)
        recursion, steps = operator
        assert isinstance(steps, PenaltySteps)
        if not steps.may_idle:
            return
        with stage.guarded(skip_if_at_most, steps.is_idle, 0.0):
            before = self.tuner.dual_part(recursion, outcome.before, outcome.shadow_before)
            after = self.tuner.dual_part(recursion, outcome.state, outcome.shadow.x)
            path = outcome.before, outcome.state, before, after
            constants = steps.weights, steps.relaxation, steps.to_fallback
            stage.emit(_mismatch_at_fallback, out, *path, *constants, self.tuner.penalty_exponent)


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
        moved = next_state[i] - state[i]
        dual_moved = next_dual[i] - dual[i]
        in_point += weights[i] * (moved / relaxation - (moved - dual_moved)) ** 2
        in_slope += weights[i] * (moved / relaxation - dual_moved) ** 2
        size += weights[i] * (state[i] ** 2 + next_state[i] ** 2)
    rounding = _ROUNDING * math.sqrt(size)
    in_point = math.sqrt(in_point) + rounding
    in_slope = math.sqrt(in_slope) + rounding
    total = in_point * to_fallback + in_slope if exponent > 0 else in_point + in_slope * to_fallback
    out[0], out[1], out[2] = total, total, 0.0
