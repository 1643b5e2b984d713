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
from tvopt.solver import line_search
from tvopt.solver.clock import is_late, now
from tvopt.solver.conditions import DUAL, PRIMAL, RELATIVE, SIZE
from tvopt.solver.state import (
    ACCURACY,
    ACTION,
    ASK_LIBRARY,
    ATTEMPTS,
    BEST_RANK,
    BEST_SIZE,
    BUDGET,
    DAMPING,
    DESCENDING,
    DUE,
    EQUALITIES,
    EVALUATE,
    FULL_BUDGET,
    GIVEN_UP,
    GUESSED,
    HAS_INTERIOR,
    HAS_STARTED_INSIDE,
    HAS_STEPPED,
    IS_DOUBTFUL,
    IS_FULL,
    IS_LATE,
    IS_SCALED,
    IS_UNFINISHED,
    LAST_WAIT,
    LEAST_DAMPING,
    LEAST_MERIT,
    LEVEL,
    MERIT,
    NEEDS_FACTORS,
    OPTIMALITY,
    PATIENCE,
    PEAK,
    PHASE,
    PIVOTED,
    REFACTORED,
    SEARCHING,
    SLOW_PATH,
    START_INSIDE,
    STATUS,
    STEP,
    STEP_LENGTH,
    STEPPED,
    WAIT,
)
from tvopt.status import INACCURATE, INFEASIBLE, OPTIMAL

POLISHING_BUDGET = 40  # for a point that another method found
_ROUNDING = 4e-15
_DRIFT = 1e-9
_SAFELY = 1e-3  # of the accuracy: good enough even where Newton's steps cannot confirm it
_FIRST_PATIENCE, _LATER_PATIENCE = 4, 2  # full steps that may fail to improve on the best
_WILD = 1e3  # a merit that no later full step recovers from
_SIZE_WEIGHT = 1e-4
_RIGID = 5e7  # the stiffness of a row that holds its unknown exactly
_FIRST_LEVEL = 1.0
_GROWTH = 5.0
_LAST_LEVEL = 1e5
_EQUALITY_PENALTY = 1e3  # beside the other rows, since an equality is sure to be active
_DAMPING = 1e-2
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
        state[PEAK] = max(state[PEAK], state[BEST_SIZE])
    has_drifted = not state[IS_UNFINISHED] and state[OPTIMALITY] > _DRIFT
    needed_help = state[SLOW_PATH] != 0.0 or state[HAS_STEPPED] != 0.0
    state[IS_DOUBTFUL] = has_drifted or needed_help or not state[IS_SCALED]
    state[STATUS] = INACCURATE
    state[OPTIMALITY] = math.inf
    state[BEST_RANK] = state[LEAST_MERIT] = math.inf
    state[SLOW_PATH] = state[ATTEMPTS] = state[HAS_STEPPED] = state[HAS_STARTED_INSIDE] = 0.0
    state[NEEDS_FACTORS] += matrices_move
    if state[IS_UNFINISHED]:
        state[PHASE] = DESCENDING if state[PHASE] >= DESCENDING else GUESSED
    else:
        state[WAIT] = max(state[WAIT] - 1.0, 0.0)
        state[BUDGET] = 0.0 if state[WAIT] else options[FULL_BUDGET]
        state[PHASE] = GUESSED
        state[LEVEL] = 0.0
    state[IS_UNFINISHED] = 1.0


@kernel
def penalize(sigma: Floats, penalties: Floats, state: Floats, options: Floats) -> None:
    is_descending = state[PHASE] >= DESCENDING
    scale(sigma, penalties, state[LEVEL] if is_descending else 1.0)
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
    accuracy = options[ACCURACY]
    error = errors[RELATIVE]
    merit = _merit(errors)
    is_verified = error <= accuracy
    is_settled = is_verified and _is_settled(state, errors, accuracy)
    rank = error if is_verified else 1.0 + merit
    if is_settled or rank < state[BEST_RANK]:
        scale(best_x, x, 1.0)
        scale(best_y, subgradient, 1.0)
        state[BEST_RANK] = rank
        state[OPTIMALITY] = error
        state[BEST_SIZE] = errors[SIZE]
        state[STATUS] = OPTIMAL if is_verified else INACCURATE
    if is_settled and state[PHASE] == PIVOTED:  # its multipliers tell the working set exactly
        state[IS_UNFINISHED] = 0.0
        return length
    if is_settled:
        _finish(state, _Point(x, y), _Point(best_x, best_y))
        return length
    has_worked = state[HAS_STEPPED] != 0.0 or state[PHASE] == PIVOTED
    state[IS_LATE] = has_worked and is_late(clock, state[DUE])
    return length if state[IS_LATE] and state[PHASE] != SEARCHING else 0


@routine
def _is_settled(state: Floats, errors: Floats, accuracy: float) -> bool:
    """Small residuals alone do not do: with a condition of 1e9, they leave x far off."""
    phase = state[PHASE]
    merit = _merit(errors)
    if phase == PIVOTED:
        return errors[RELATIVE] <= 0.1 * accuracy
    if errors[RELATIVE] <= _ROUNDING or merit <= _ROUNDING * min(errors[SIZE], 1.0):
        return True
    has_stalled = not state[REFACTORED] and merit >= 0.5 * state[MERIT]
    is_safe = errors[RELATIVE] <= _SAFELY * accuracy
    return phase == STEPPED and (
        state[STEP_LENGTH] <= accuracy * errors[SIZE] or (has_stalled and is_safe)
    )


@routine
def _finish(state: Floats, at: _Point, best: _Point) -> None:
    """The next sample starts from the best point, or afresh if there is no solution."""
    if state[STATUS] >= INFEASIBLE:
        fill(at.x, 0.0)
        fill(at.y, 0.0)
        state[WAIT] = state[LAST_WAIT] = 0.0
    else:
        scale(at.x, best.x, 1.0)
        scale(at.y, best.y, 1.0)
    if state[LEVEL] and not _has_started_afresh(state):
        state[LAST_WAIT] = 0.0
    state[IS_UNFINISHED] = 0.0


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
    if state[PHASE] == SEARCHING and not line_search.is_over(state, x, dx, inner(gradient, dx)):
        state[ACTION] = EVALUATE
    elif state[IS_LATE]:  # the line search was not to be cut short, and now the sample can end
        state[PHASE] = DESCENDING
        state[ACTION] = EVALUATE
    elif state[PHASE] >= DESCENDING:
        state[ACTION] = _descend(state, at, saved, subgradient, errors, options)
    elif _may_step(state, at, saved, errors, options):
        state[ACTION] = _full_step(state, errors, options)
    else:
        state[ACTION] = _fall_back(state, at, saved, options)


@routine
def _may_step(state: Floats, at: _Point, saved: _Point, errors: Floats, options: Floats) -> bool:
    """Whether the full steps still make progress. Their best point is saved to fall back on."""
    merit = _merit(errors)
    if state[PHASE] != STEPPED:
        state[LEAST_MERIT] = math.inf
        state[PATIENCE] = _FIRST_PATIENCE
    if merit < 0.7 * state[LEAST_MERIT]:
        state[LEAST_MERIT] = merit
        state[PATIENCE] = _LATER_PATIENCE if state[LEVEL] else _FIRST_PATIENCE
        if not state[LEVEL]:
            scale(saved.x, at.x, 1.0)
            scale(saved.y, at.y, 1.0)
    else:
        state[PATIENCE] -= 1.0
    is_tame = merit < (_WILD if state[PHASE] == STEPPED else math.inf)
    return options[FULL_BUDGET] > 0.0 and state[PATIENCE] > 0.0 and is_tame


@routine
def _full_step(state: Floats, errors: Floats, options: Floats) -> int:
    state[PHASE] = STEPPED
    state[MERIT] = _merit(errors)
    state[IS_FULL] = 1.0
    state[DAMPING] = options[LEAST_DAMPING]
    return STEP


@routine
def _fall_back(state: Floats, at: _Point, saved: _Point, options: Floats) -> int:
    """After the full steps have failed."""
    is_exhausted = _has_started_afresh(state) or state[LEVEL] == _LAST_LEVEL
    enough = options[ACCURACY] * (1.0 if is_exhausted else _SAFELY)
    if state[BEST_RANK] <= enough:
        state[PHASE] = GIVEN_UP
        return EVALUATE
    if state[BUDGET] <= 0.0:
        return _start_afresh(state, options)
    scale(at.x, saved.x, 1.0)
    scale(at.y, saved.y, 1.0)
    state[PHASE] = DESCENDING
    state[LEVEL] = clip(_GROWTH * state[LEVEL], _FIRST_LEVEL, _LAST_LEVEL)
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
    enough = max(math.sqrt(state[LEVEL]) * errors[PRIMAL], 1e-10)
    if errors[DUAL] <= enough:
        scale(saved.x, at.x, 1.0)
        scale(saved.y, subgradient, 1.0)
        state[LEAST_MERIT] = _merit(errors)
        state[PATIENCE] = _LATER_PATIENCE
        return _full_step(state, errors, options)
    state[PHASE] = SEARCHING
    state[IS_FULL] = 0.0
    state[DAMPING] = max(_DAMPING * min(errors[DUAL], 1.0), options[LEAST_DAMPING])
    return STEP


@routine
def _has_started_afresh(state: Floats) -> bool:
    return state[ATTEMPTS] != 0.0 or state[HAS_STARTED_INSIDE] != 0.0


@routine
def _start_afresh(state: Floats, options: Floats) -> int:
    """By a method that needs no warm start. The one that has just failed then waits its turn."""
    if state[LEVEL] and not _has_started_afresh(state):
        state[WAIT] = state[LAST_WAIT] = min(2.0 * state[LAST_WAIT] + 1.0, LONGEST_WAIT)
    state[LEVEL] = 0.0
    if options[HAS_INTERIOR] and not state[HAS_STARTED_INSIDE]:
        state[HAS_STARTED_INSIDE] = 1.0
        return START_INSIDE
    return ASK_LIBRARY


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
    state[HAS_STEPPED] = 1.0
    if state[PHASE] == SEARCHING:
        scale(last_dx, dx, 1.0)
        line_search.begin(state, inner(gradient, dx))
        return
    # Active rows that contradict each other ask for vast multipliers. Less tells which to drop.
    size = 1.0
    change = 0.0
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
    state[STEP_LENGTH] = 0.0
    for j in range(len(x)):
        state[STEP_LENGTH] = max(state[STEP_LENGTH], abs(dx[j]) * per_column[j])


@kernel
def skip_unless(action: int, state: Floats, length: int) -> int:
    return 0 if state[ACTION] == action else length


@routine
def _merit(errors: Floats) -> float:
    """Under kinks the residuals stay small however far a point runs off, so its size counts too."""
    return errors[PRIMAL] + errors[DUAL] + _SIZE_WEIGHT * errors[SIZE] * min(errors[RELATIVE], 1.0)
