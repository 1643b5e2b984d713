"""When a monitor looks ahead: at growing intervals, and soon after the steps have changed.

`patience` is the number of samples for which a change must last.
"""

import math

from tvopt.functions.arithmetic import clip
from tvopt.jit.kernel import routine
from tvopt.monitoring.statistics import (
    LAGGING_FROM,
    ROUNDING,
    Statistics,
    is_at_rest,
    seen_optimality,
    state_size,
)

# Samples between two lookaheads.
_FIRST_WAIT = 8.0
_CLOSE_WAIT = 16.0  # early on, while the optimality is near the threshold of lagging
_LAGGING_WAIT = 256.0
_LONGEST_WAIT = 1024.0

_EARLY_AGE = 128.0  # samples
_GROWN = 2.0  # a step beside the usual one
_JUMPED = 30.0  # a step beside that of the last lookahead
_PATIENCE = 4  # steps
_MORE_PATIENCE = 3  # times that
_MOST_PATIENCE = 7

# Noise can look like a change, so first signs of one get only so many extra lookaheads.
_MOST_FOR_GROWTH = 6.0
_MOST_FOR_LAG = 5.0
_EXTRA_DECAY = 1 / 256  # of that count, a sample

_UPDATING = 8  # samples between two updates of the usual length
_SLOWLY = 1 / 128  # the rate at which it follows
_QUICKLY = 1 / 16  # the same, while the steps settle


def patience_for(iterations: int) -> int:
    return math.ceil(_PATIENCE / iterations)


@routine
def is_due(stats: Statistics, patience: int) -> bool:
    if _is_urgent(stats, patience):
        stats.extra_looks = min(stats.extra_looks + 1.0, _MOST_FOR_GROWTH + 1.0)
        return True
    return stats.age >= stats.looked_age + _wait(stats.looked_age, stats.seen)


@routine
def note_lookahead(stats: Statistics, length: float, patience: int) -> None:
    stats.looked_length = length
    stats.looked_age = stats.age
    stats.looked_square = state_size(stats) ** 2
    if stats.grown_for + 1 >= _MOST_PATIENCE * patience:  # so that further growth stands out
        stats.usual_length = length


@routine
def note_sample(stats: Statistics) -> None:
    usual = stats.usual_length
    stats.grown_for = stats.grown_for + 1 if usual and _has_grown(stats) else 0
    stats.lagged_for = stats.lagged_for + 1 if stats.seen >= LAGGING_FROM else 0
    stats.extra_looks = max(stats.extra_looks - _EXTRA_DECAY, 0.0)
    if usual and stats.age % _UPDATING:
        return
    # A geometric mean, since lengths range over many orders of magnitude.
    length = max(stats.length, ROUNDING * state_size(stats))
    is_settling = length < (usual if stats.age < _EARLY_AGE else usual / 100)
    rate = _UPDATING * (_QUICKLY if is_settling else _SLOWLY)
    stats.usual_length = usual * (length / usual) ** rate if usual else length


@routine
def _has_grown(stats: Statistics) -> bool:
    return stats.length > _GROWN * stats.usual_length and not is_at_rest(stats)


@routine
def _winds_up(stats: Statistics) -> bool:
    """Whether the state keeps growing, beside which steady steps would come to look short."""
    is_settled = stats.age > _FIRST_WAIT
    return stats.may_fail and is_settled and stats.square > 2.0 * stats.looked_square


@routine
def _recovers(stats: Statistics, patience: int) -> bool:
    """Whether a long lag seems to end, with no audits to confirm it. Slow error shows only now."""
    has_lagged = stats.lagged_for >= _MORE_PATIENCE * patience
    return has_lagged and not stats.is_suspect and seen_optimality(stats) < LAGGING_FROM


@routine
def _is_urgent(stats: Statistics, patience: int) -> bool:
    if stats.length > _JUMPED * stats.looked_length or _winds_up(stats):
        return True
    if _has_grown(stats) and (stats.may_fail or stats.seen >= LAGGING_FROM):
        samples = stats.grown_for + 1
        if samples in (_MORE_PATIENCE * patience, _MOST_PATIENCE * patience):
            return True
        if samples == patience:
            return stats.extra_looks <= _MOST_FOR_GROWTH
    return (
        stats.lagged_for == patience or _recovers(stats, patience)
    ) and stats.extra_looks < _MOST_FOR_LAG


@routine
def _wait(age: float, optimality: float) -> float:
    """Samples until the next lookahead: fewest where the status may hinge on the gain."""
    if optimality < 0.5 * LAGGING_FROM:
        return clip(3.0 * age, _FIRST_WAIT, _LONGEST_WAIT)
    is_close_call = optimality < 2.0 * LAGGING_FROM and age < _EARLY_AGE
    return clip(age, _FIRST_WAIT, _CLOSE_WAIT if is_close_call else _LAGGING_WAIT)
