"""What the solver does next, given the optimality conditions at its present point.

Full Newton steps come first, since a good guess of the active set ends the work in one or two. If
they stop making progress, the proximal method of multipliers takes over. It converges from
anywhere, and after each of its rounds the full steps are tried again. When its budget is spent, an
interior-point method or a library's solver is asked for a point, and the same begins from there.
"""

import math
from typing import NamedTuple

from tvopt.functions.arithmetic import add_multiple, clip, fill, inner, scale
from tvopt.jit.kernel import Floats, Indices, kernel, routine
from tvopt.oracles.exact.clock import is_late, now
from tvopt.oracles.exact.conditions import DUAL, PRIMAL, RELATIVE, SIZE
from tvopt.oracles.exact.newton import DAMPING, IS_FULL, NEEDS_FACTORS, REFACTORED
from tvopt.status import INACCURATE, INFEASIBLE, OPTIMAL

# The entries of `state`, after the settings of a Newton step.
(
    STATUS,  # this and the next two are the verdict
    OPTIMALITY,
    SLOW_PATH,
    PHASE,
    ACTION,
    DUE,  # the time at which the sample's deadline falls
    IS_SCALED,
    ATTEMPTS,  # by libraries, in this sample
    BUDGET,  # the steps left to the method of multipliers
    WAIT,  # the samples for which that method is not tried, after it has failed
    PEAK,  # the size of the largest solution so far
    _BEST_SIZE,
    IS_DOUBTFUL,  # whether what pivots left of the last sample should be made anew
    _IS_UNFINISHED,
    _HAS_STEPPED,
    _HAS_STARTED_INSIDE,
    _BEST,  # the rank of the best point
    _STEP,  # the length of the last full step
    _MERIT,  # before it
    _LEAST_MERIT,
    _PATIENCE,
    _LEVEL,  # of the penalties; 0 until the method of multipliers has begun
    _LAST_WAIT,
    _LINE,  # where the line search's numbers start
) = range(REFACTORED + 1, REFACTORED + 25)
_LENGTH, _FLAT, _LOW, _LOW_SLOPE, _HIGH, _HIGH_SLOPE, _TRIALS = range(_LINE, _LINE + 7)
STATE_SIZE = _TRIALS + 1

# Phases: where the present point came from.
GUESSED, PIVOTED, CONTRADICTED, GIVEN_UP, _STEPPED, _DESCENDING, _SEARCHING = range(7)
# Actions.
EVALUATE, STEP, START_INSIDE, ASK_LIBRARY = range(4)
# The entries of `options`.
ACCURACY, FULL_BUDGET, LEAST_DAMPING, HAS_INTERIOR, EQUALITIES = range(5)

POLISHING_BUDGET = 40  # for a point that another method found
_ROUNDING = 4e-15
_DRIFT = 1e-9
_SAFELY = 1e-3  # of the accuracy: good enough even where Newton's steps cannot confirm it
_FIRST_PATIENCE, _LATER_PATIENCE = 4, 2  # full steps that may fail to improve on the best
_WILD = 1e3  # a merit that no later full step recovers from
_SIZE_WEIGHT = 1e-4
_RIGID = 5e7  # the stiffness of a row that holds its unknown exactly
_FIRST_LEVEL, _GROWTH, _LAST_LEVEL = 1.0, 5.0, 1e5
_EQUALITY_PENALTY = 1e3  # beside the other rows, since an equality is sure to be active
_DAMPING = 1e-2
_FLAT_ENOUGH = 0.3  # the slope at which a line search ends, over the slope at its start
_MOST_TRIALS = 30
LONGEST_WAIT = 64


class _Point(NamedTuple):
    x: Floats
    y: Floats


@kernel
def begin(state: Floats, options: Floats, deadline: float, clock: int, matrices_move: int) -> None:
    """A sample goes on from where the deadline stopped the one before."""
    is_timed = deadline < math.inf and state[IS_SCALED] != 0.0
    state[DUE] = now(clock) + deadline if is_timed else math.inf
    if state[STATUS] == OPTIMAL:
        state[PEAK] = max(state[PEAK], state[_BEST_SIZE])
    has_drifted = not state[_IS_UNFINISHED] and state[OPTIMALITY] > _DRIFT
    needed_help = state[SLOW_PATH] != 0.0 or state[_HAS_STEPPED] != 0.0
    state[IS_DOUBTFUL] = has_drifted or needed_help or not state[IS_SCALED]
    state[STATUS], state[OPTIMALITY] = INACCURATE, math.inf
    state[_BEST] = state[_LEAST_MERIT] = math.inf
    state[SLOW_PATH] = state[ATTEMPTS] = state[_HAS_STEPPED] = state[_HAS_STARTED_INSIDE] = 0.0
    state[NEEDS_FACTORS] += matrices_move
    if state[_IS_UNFINISHED]:
        state[PHASE] = _DESCENDING if state[PHASE] >= _DESCENDING else GUESSED
    else:
        state[WAIT] = max(state[WAIT] - 1.0, 0.0)
        state[BUDGET] = 0.0 if state[WAIT] else options[FULL_BUDGET]
        state[PHASE], state[_LEVEL] = GUESSED, 0.0
    state[_IS_UNFINISHED] = 1.0


@kernel
def penalize(sigma: Floats, penalties: Floats, state: Floats, options: Floats) -> None:
    is_descending = state[PHASE] >= _DESCENDING
    scale(sigma, penalties, state[_LEVEL] if is_descending else 1.0)
    for i in range(int(options[EQUALITIES]) if is_descending else 0):
        sigma[i] *= _EQUALITY_PENALTY


@kernel
def skip_if_finished(
    best_x: Floats,
    best_y: Floats,
    state: Floats,
    x: Floats,
    y: Floats,
    subgradient: Floats,
    errors: Floats,
    options: Floats,
    clock: int,
    length: int,
) -> int:
    """Keeps the best point and its verdict. Only here is a point ever called optimal."""
    if state[PHASE] == GIVEN_UP:
        _finish(state, _Point(x, y), _Point(best_x, best_y))
        return length
    accuracy, error, merit = options[ACCURACY], errors[RELATIVE], _merit(errors)
    is_verified = error <= accuracy
    is_settled = is_verified and _is_settled(state, errors, accuracy)
    rank = error if is_verified else 1.0 + merit
    if is_settled or rank < state[_BEST]:
        scale(best_x, x, 1.0)
        scale(best_y, subgradient, 1.0)
        state[_BEST], state[OPTIMALITY], state[_BEST_SIZE] = rank, error, errors[SIZE]
        state[STATUS] = OPTIMAL if is_verified else INACCURATE
    if is_settled and state[PHASE] == PIVOTED:  # its multipliers tell the working set exactly
        state[_IS_UNFINISHED] = 0.0
        return length
    if is_settled:
        _finish(state, _Point(x, y), _Point(best_x, best_y))
        return length
    has_worked = state[_HAS_STEPPED] != 0.0 or state[PHASE] == PIVOTED
    return length if has_worked and state[PHASE] != _SEARCHING and is_late(clock, state[DUE]) else 0


@routine
def _is_settled(state: Floats, errors: Floats, accuracy: float) -> bool:
    """Small residuals alone do not do: with a condition of 1e9, they leave x far off."""
    phase, merit = state[PHASE], _merit(errors)
    if phase == PIVOTED:
        return errors[RELATIVE] <= 0.1 * accuracy
    if errors[RELATIVE] <= _ROUNDING or merit <= _ROUNDING * min(errors[SIZE], 1.0):
        return True
    has_stalled = not state[REFACTORED] and merit >= 0.5 * state[_MERIT]
    is_safe = errors[RELATIVE] <= _SAFELY * accuracy
    return phase == _STEPPED and (
        state[_STEP] <= accuracy * errors[SIZE] or (has_stalled and is_safe)
    )


@routine
def _finish(state: Floats, at: _Point, best: _Point) -> None:
    """The next sample starts from the best point, or afresh if there is no solution."""
    if state[STATUS] >= INFEASIBLE:
        fill(at.x, 0.0)
        fill(at.y, 0.0)
        state[WAIT] = state[_LAST_WAIT] = 0.0
    else:
        scale(at.x, best.x, 1.0)
        scale(at.y, best.y, 1.0)
    if state[_LEVEL] and not _has_started_afresh(state):
        state[_LAST_WAIT] = 0.0
    state[_IS_UNFINISHED] = 0.0


@kernel
def choose_action(
    state: Floats,
    x: Floats,
    y: Floats,
    saved_x: Floats,
    saved_y: Floats,
    dx: Floats,
    subgradient: Floats,
    gradient: Floats,
    errors: Floats,
    options: Floats,
) -> None:
    at, saved = _Point(x, y), _Point(saved_x, saved_y)
    if state[PHASE] == _SEARCHING and not _search(state, x, dx, inner(gradient, dx)):
        state[ACTION] = EVALUATE
    elif state[PHASE] >= _DESCENDING:
        state[ACTION] = _descend(state, at, saved, subgradient, errors, options)
    elif _may_step(state, at, saved, errors, options):
        state[ACTION] = _full_step(state, errors, options)
    else:
        state[ACTION] = _fall_back(state, at, saved, options)


@routine
def _may_step(state: Floats, at: _Point, saved: _Point, errors: Floats, options: Floats) -> bool:
    """Whether the full steps still make progress. Their best point is saved to fall back on."""
    merit = _merit(errors)
    if state[PHASE] != _STEPPED:
        state[_LEAST_MERIT], state[_PATIENCE] = math.inf, _FIRST_PATIENCE
    if merit < 0.7 * state[_LEAST_MERIT]:
        state[_LEAST_MERIT] = merit
        state[_PATIENCE] = _LATER_PATIENCE if state[_LEVEL] else _FIRST_PATIENCE
        if not state[_LEVEL]:
            scale(saved.x, at.x, 1.0)
            scale(saved.y, at.y, 1.0)
    else:
        state[_PATIENCE] -= 1.0
    is_tame = merit < (_WILD if state[PHASE] == _STEPPED else math.inf)
    return options[FULL_BUDGET] > 0.0 and state[_PATIENCE] > 0.0 and is_tame


@routine
def _full_step(state: Floats, errors: Floats, options: Floats) -> int:
    state[PHASE], state[_MERIT] = _STEPPED, _merit(errors)
    state[IS_FULL], state[DAMPING] = 1.0, options[LEAST_DAMPING]
    return STEP


@routine
def _fall_back(state: Floats, at: _Point, saved: _Point, options: Floats) -> int:
    """After the full steps have failed."""
    is_exhausted = _has_started_afresh(state) or state[_LEVEL] == _LAST_LEVEL
    enough = options[ACCURACY] * (1.0 if is_exhausted else _SAFELY)
    if state[_BEST] <= enough:
        state[PHASE] = GIVEN_UP
        return EVALUATE
    if state[BUDGET] <= 0.0:
        return _start_afresh(state, options)
    scale(at.x, saved.x, 1.0)
    scale(at.y, saved.y, 1.0)
    state[PHASE] = _DESCENDING
    state[_LEVEL] = clip(_GROWTH * state[_LEVEL], _FIRST_LEVEL, _LAST_LEVEL)
    return EVALUATE


@routine
def _descend(
    state: Floats, at: _Point, saved: _Point, subgradient: Floats, errors: Floats, options: Floats
) -> int:
    """Minimizes the augmented Lagrangian until that is more exact than the constraints are met."""
    state[BUDGET] -= 1.0
    if state[BUDGET] < 0.0 or not _merit(errors) < math.inf:
        state[BUDGET] = 0.0
        return _fall_back(state, at, saved, options)
    enough = max(math.sqrt(state[_LEVEL]) * errors[PRIMAL], 1e-10)
    if errors[DUAL] <= enough:
        scale(saved.x, at.x, 1.0)
        scale(saved.y, subgradient, 1.0)
        state[_LEAST_MERIT], state[_PATIENCE] = _merit(errors), _LATER_PATIENCE
        return _full_step(state, errors, options)
    state[PHASE], state[IS_FULL] = _SEARCHING, 0.0
    state[DAMPING] = max(_DAMPING * min(errors[DUAL], 1.0), options[LEAST_DAMPING])
    return STEP


@routine
def _has_started_afresh(state: Floats) -> bool:
    return state[ATTEMPTS] != 0.0 or state[_HAS_STARTED_INSIDE] != 0.0


@routine
def _start_afresh(state: Floats, options: Floats) -> int:
    """By a method that needs no warm start. The one that has just failed then waits its turn."""
    if state[_LEVEL] and not _has_started_afresh(state):
        state[WAIT] = state[_LAST_WAIT] = min(2.0 * state[_LAST_WAIT] + 1.0, LONGEST_WAIT)
    state[_LEVEL] = 0.0
    if options[HAS_INTERIOR] and not state[_HAS_STARTED_INSIDE]:
        state[_HAS_STARTED_INSIDE] = 1.0
        return START_INSIDE
    return ASK_LIBRARY


@routine
def _search(state: Floats, x: Floats, dx: Floats, slope: float) -> bool:
    """Whether the line search is over. If not, x moves to the next trial, found by slopes alone."""
    length, flat = state[_LENGTH], state[_FLAT]
    state[_TRIALS] += 1.0
    if (slope <= flat and (length == 1.0 or slope >= -flat)) or state[_TRIALS] > _MOST_TRIALS:
        return True
    if slope < 0.0:
        state[_LOW], state[_LOW_SLOPE] = length, slope
    else:
        state[_HIGH], state[_HIGH_SLOPE] = length, slope
    share = state[_LOW_SLOPE] / (state[_LOW_SLOPE] - state[_HIGH_SLOPE])
    state[_LENGTH] = state[_LOW] + (state[_HIGH] - state[_LOW]) * clip(share, 0.2, 0.8)
    add_multiple(x, state[_LENGTH] - length, dx)
    return False


@kernel
def move(
    state: Floats,
    x: Floats,
    y: Floats,
    last_dx: Floats,
    dx: Floats,
    multipliers: Floats,
    stiffness: Floats,
    u: Floats,
    b: Floats,
    subgradient: Floats,
    gradient: Floats,
    per_column: Floats,
    rows: Floats,
    cost: float,
    pinned_rows: Indices,
    pinned_columns: Indices,
    factors: Floats,
) -> None:
    """Takes a full step, or the first trial of a line search."""
    add_multiple(x, 1.0, dx)
    state[_HAS_STEPPED] = 1.0
    if state[PHASE] == _SEARCHING:
        scale(last_dx, dx, 1.0)
        slope = inner(gradient, dx)
        state[_LOW], state[_LOW_SLOPE], state[_FLAT] = 0.0, slope, -_FLAT_ENOUGH * slope
        state[_LENGTH], state[_TRIALS] = 1.0, 0.0
        return
    # Active rows that contradict each other ask for vast multipliers. Less tells which to drop.
    size, change = 1.0, 0.0
    for i in range(len(y)):
        size = max(size, abs(subgradient[i]) * rows[i] / cost)
        change = max(change, abs(multipliers[i]) * rows[i] / cost)
    share = size / change if change > _WILD * size else 1.0
    for i in range(len(y)):
        y[i] = subgradient[i] + share * multipliers[i]
    for k in range(len(pinned_rows)):
        i = pinned_rows[k]
        if stiffness[i] * rows[i] ** 2 > _RIGID * cost:
            x[pinned_columns[k]] = (u[i] - b[i]) * factors[k]
    state[_STEP] = 0.0
    for j in range(len(x)):
        state[_STEP] = max(state[_STEP], abs(dx[j]) * per_column[j])


@kernel
def skip_unless(action: int, state: Floats, length: int) -> int:
    return 0 if state[ACTION] == action else length


@routine
def _merit(errors: Floats) -> float:
    """Under kinks the residuals stay small however far a point runs off, so its size counts too."""
    return errors[PRIMAL] + errors[DUAL] + _SIZE_WEIGHT * errors[SIZE] * min(errors[RELATIVE], 1.0)
