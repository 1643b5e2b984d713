"""Finds how far to go along a Newton step on the augmented Lagrangian, by its slopes alone."""

from tvopt.functions.arithmetic import add_multiple, clip
from tvopt.jit.kernel import Floats, routine
from tvopt.solver.state import LINE_SEARCH

_LENGTH, _FLAT, _LOW, _LOW_SLOPE, _HIGH, _HIGH_SLOPE, _TRIALS, STATE_SIZE = range(
    LINE_SEARCH, LINE_SEARCH + 8
)

_FLAT_ENOUGH = 0.3  # the slope at which a line search ends, over the slope at its start
_MOST_TRIALS = 30


@routine
def begin(state: Floats, slope: float) -> None:
    """The first trial is the whole step. `slope` is that at its start."""
    state[_LOW] = 0.0
    state[_LOW_SLOPE] = slope
    state[_FLAT] = -_FLAT_ENOUGH * slope
    state[_LENGTH] = 1.0
    state[_TRIALS] = 0.0


@routine
def is_over(state: Floats, x: Floats, dx: Floats, slope: float) -> bool:
    """Given the slope at this trial. If it is not, x moves to the next one."""
    length, flat = state[_LENGTH], state[_FLAT]
    state[_TRIALS] += 1.0
    if (slope <= flat and (length == 1.0 or slope >= -flat)) or state[_TRIALS] > _MOST_TRIALS:
        return True
    if slope < 0.0:
        state[_LOW] = length
        state[_LOW_SLOPE] = slope
    else:
        state[_HIGH] = length
        state[_HIGH_SLOPE] = slope
    share = state[_LOW_SLOPE] / (state[_LOW_SLOPE] - state[_HIGH_SLOPE])
    state[_LENGTH] = state[_LOW] + (state[_HIGH] - state[_LOW]) * clip(share, 0.2, 0.8)
    add_multiple(x, state[_LENGTH] - length, dx)
    return False
