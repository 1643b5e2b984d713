"""When a monitor looks ahead: at growing intervals, and soon after the steps have changed.

`patience` is the number of samples for which a change must last.
"""

import math

from tvopt.functions.arithmetic import clip
from tvopt.jit.kernel import Floats, routine
from tvopt.monitoring.statistics import (
    AGE,
    GROWN_FOR,
    LAGGED_FOR,
    LAGGING_FROM,
    LENGTH,
    LOOKED_AGE,
    LOOKED_LENGTH,
    LOOKED_SQUARE,
    MAY_FAIL,
    OPTIMALITY,
    ROUNDING,
    SPENT,
    SQUARE,
    STATUS,
    USUAL_LENGTH,
    is_at_rest,
    state_size,
)
from tvopt.status import LAGGING, TRACKING

_FIRST_WAIT, _CLOSE_WAIT, _LAGGING_WAIT, _LONGEST_WAIT = 8.0, 16.0, 256.0, 1024.0  # samples
_YOUTH = 128.0  # samples
_GROWN, _LEAPT = 2.0, 30.0  # a step beside the usual one, and beside that of the last lookahead
_PATIENCE = 4  # steps
_MORE_PATIENCE, _MOST_PATIENCE = 3, 7  # times that
# Noise can look like a change, so first signs of one get only so many lookaheads.
_MOST_FOR_GROWTH, _MOST_FOR_LAG, _MADE_UP = 6.0, 5.0, 1 / 256
_UPDATING = 8  # samples between two updates of the usual length
_SLOWLY, _QUICKLY = 1 / 128, 1 / 16  # the rates at which it follows


def patience_for(iterations: int) -> int:
    return math.ceil(_PATIENCE / iterations)


@routine
def is_due(ledger: Floats, patience: int) -> bool:
    if _is_urgent(ledger, patience):
        ledger[SPENT] = min(ledger[SPENT] + 1.0, _MOST_FOR_GROWTH + 1.0)
        return True
    return ledger[AGE] >= ledger[LOOKED_AGE] + _wait(ledger[LOOKED_AGE], ledger[OPTIMALITY])


@routine
def note_lookahead(ledger: Floats, length: float, patience: int) -> None:
    ledger[LOOKED_LENGTH], ledger[LOOKED_AGE] = length, ledger[AGE]
    ledger[LOOKED_SQUARE] = state_size(ledger) ** 2
    if ledger[GROWN_FOR] + 1.0 >= _MOST_PATIENCE * patience:  # so that further growth stands out
        ledger[USUAL_LENGTH] = length


@routine
def note_sample(ledger: Floats) -> None:
    usual = ledger[USUAL_LENGTH]
    ledger[GROWN_FOR] = ledger[GROWN_FOR] + 1.0 if usual and _has_grown(ledger) else 0.0
    ledger[LAGGED_FOR] = ledger[LAGGED_FOR] + 1.0 if ledger[STATUS] == LAGGING else 0.0
    ledger[SPENT] = max(ledger[SPENT] - _MADE_UP, 0.0)
    if usual and int(ledger[AGE]) % _UPDATING:
        return
    # A geometric mean, since lengths range over many orders of magnitude.
    length = max(ledger[LENGTH], ROUNDING * state_size(ledger))
    is_settling = length < (usual if ledger[AGE] < _YOUTH else usual / 100)
    rate = _UPDATING * (_QUICKLY if is_settling else _SLOWLY)
    ledger[USUAL_LENGTH] = usual * (length / usual) ** rate if usual else length


@routine
def _has_grown(ledger: Floats) -> bool:
    return ledger[LENGTH] > _GROWN * ledger[USUAL_LENGTH] and not is_at_rest(ledger)


@routine
def _winds_up(ledger: Floats) -> bool:
    """Beside a state that grows for ever, steady steps would come to look short."""
    is_settled = ledger[AGE] > _FIRST_WAIT
    return ledger[MAY_FAIL] != 0.0 and is_settled and ledger[SQUARE] > 2.0 * ledger[LOOKED_SQUARE]


@routine
def _is_urgent(ledger: Floats, patience: int) -> bool:
    if ledger[LENGTH] > _LEAPT * ledger[LOOKED_LENGTH] or _winds_up(ledger):
        return True
    if _has_grown(ledger) and (ledger[MAY_FAIL] or ledger[STATUS] != TRACKING):
        samples = int(ledger[GROWN_FOR]) + 1
        if samples in (_MORE_PATIENCE * patience, _MOST_PATIENCE * patience):
            return True
        if samples == patience:
            return ledger[SPENT] <= _MOST_FOR_GROWTH
    return ledger[LAGGED_FOR] == patience and ledger[SPENT] < _MOST_FOR_LAG


@routine
def _wait(age: float, optimality: float) -> float:
    """It is shortest where the status may hinge on the gain."""
    if optimality < 0.5 * LAGGING_FROM:
        return clip(3.0 * age, _FIRST_WAIT, _LONGEST_WAIT)
    is_close_call = optimality < 2.0 * LAGGING_FROM and age < _YOUTH
    return clip(age, _FIRST_WAIT, _CLOSE_WAIT if is_close_call else _LAGGING_WAIT)
