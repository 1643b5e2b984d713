"""Proofs that no point lies within the intervals, checked on the sample's own data.

By Farkas's lemma, multipliers y prove it if Aᵀy = 0 while yᵀs < 0 for every s within the limits.
Only a clear contradiction counts here. One within the accuracy is left to the other solvers.
"""

import math

from tvopt.engine.tape import Stage
from tvopt.engine.vector import Vector
from tvopt.functions.arithmetic import fill
from tvopt.jit.kernel import Floats, kernel, routine
from tvopt.solver.standard_form import StandardForm
from tvopt.solver.state import CONTRADICTED, GIVEN_UP, GUESSED, OPTIMALITY, PHASE, STATUS
from tvopt.solver.units import Units
from tvopt.status import INFEASIBLE

_CONVINCING = 1e7  # a certificate must exclude all points up to this size, in the problem's units


def check_ray(
    form: StandardForm,
    units: Units,
    point: tuple[Vector, Vector],
    state: Vector,
    accuracy: float,
    stage: Stage,
) -> None:
    """Where pivots found y to be such a ray, the sample is infeasible or else starts afresh."""
    x, y = point
    limits = form.lower, form.upper
    with stage.guarded(_skip_unless_contradicted, state, y, *limits, form.limits.stop):
        data = form.A.T @ y, *limits, units.columns, units.rows
        stage.emit(_judge_ray, state, x, y, *data, accuracy)


@kernel
def _skip_unless_contradicted(
    state: Floats, y: Floats, lower: Floats, upper: Floats, first_kink: int, length: int
) -> int:
    """Otherwise it clears y where a row has no limit to press on."""
    if state[PHASE] != CONTRADICTED:
        return length
    for i in range(len(y)):
        if i >= first_kink or math.isinf(upper[i] if y[i] > 0.0 else lower[i]):
            y[i] = 0.0
    return 0


@kernel
def _judge_ray(
    state: Floats,
    x: Floats,
    y: Floats,
    Aty: Floats,
    lower: Floats,
    upper: Floats,
    columns: Floats,
    rows: Floats,
    accuracy: float,
) -> None:
    margin = 0.0
    terms = 0.0
    weight = 0.0
    rest = 0.0
    for i in range(len(y)):
        if y[i] != 0.0:
            support = y[i] * (upper[i] if y[i] > 0.0 else lower[i])
            margin -= support
            terms += abs(support)
            weight += abs(y[i]) * rows[i]
    for j in range(len(x)):
        rest += abs(Aty[j]) * columns[j]
    size = _CONVINCING * max(1.0, terms / weight)
    state[PHASE] = GUESSED
    fill(x, 0.0)
    fill(y, 0.0)
    if margin > accuracy * (terms + weight) and margin > size * rest:
        _conclude(state)


@kernel
def skip_if_limits_cross(
    state: Floats, lower: Floats, upper: Floats, rows: Floats, accuracy: float, length: int
) -> int:
    """The sample is then infeasible."""
    cross = False
    for i in range(len(lower)):
        cross |= lower[i] - upper[i] > accuracy * (abs(lower[i]) + abs(upper[i]) + rows[i])
        cross |= (lower[i] == math.inf) | (upper[i] == -math.inf)
    if not cross:
        return 0
    _conclude(state)
    return length


@routine
def _conclude(state: Floats) -> None:
    state[PHASE] = GIVEN_UP
    state[STATUS] = INFEASIBLE
    state[OPTIMALITY] = math.inf
