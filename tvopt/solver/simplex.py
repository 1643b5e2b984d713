"""The simplex method on a dense tableau, for linear programs over intervals.

Each unknown and each row is a *variable* with a value v and a slope g of its cost. The basic values
follow from the others, v_B = T v_N, and the nonbasic slopes from the basic ones, g_N = −Tᵀg_B.

The pairs (v, g) that a variable's cost allows form a staircase of three segments. For a limit these
are v = lower, g = its linear cost, and v = upper. For a kink they are g = below, v = its corner,
and g = above. On each segment one coordinate is *fixed*, and the other is *free* within a range. A
basis is optimal once every free coordinate is in its range. That is the same condition for values
as for slopes, so one routine is both the dual and the primal simplex method.
"""

import math
from typing import NamedTuple

from tvopt.functions.arithmetic import add_multiple, fill, inner, peak, scale
from tvopt.jit.kernel import Floats, Grid, Indices, kernel, routine
from tvopt.solver.clock import is_late
from tvopt.solver.state import CONTRADICTED, DUE, PHASE, PIVOTED

# The rows of `stairs`, by variable. A segment is −1, 0 or 1, and fixes the number of that name.
LEFT, MIDDLE, RIGHT, SEGMENT = range(4)
# The rows of `work`, by position in `order`, which lists the nonbasic variables first.
FIXED, FREE, _LOW, _HIGH, _RATES = range(5)
WORK_ROWS = 5

# Beside the largest number of the kind, in the problem's units.
_TOLERANCE = 1e-11
_PERTURBATION = 1e-7  # keeps degenerate pivots from cycling; each round takes a tenth of the last
_LEAST_PIVOT = 1e-9
_CANCELLED = 1e-13  # without this, rounding would fill the tableau's zeros
_ROUNDS = 8


class _Tableau(NamedTuple):
    T: Grid
    order: Indices
    stairs: Grid
    work: Grid
    budget: Floats


@kernel
def solve(
    state: Floats,
    T: Grid,
    order: Indices,
    stairs: Grid,
    work: Grid,
    budget: Floats,
    clock: int,
    length: int,
) -> int:
    """Starts from the last basis. Skips `length` if it has neither a point nor a ray to show.

    `budget[0]` has the entries of T that it may still update, and is negative if it gave up.
    """
    tableau = _Tableau(T, order, stairs, work, budget)
    size = T.shape[1]
    nonbasic, basic = slice(0, size), slice(size, len(order))
    for position in range(len(order)):
        _read_segment(tableau, position)
    for turn in range(_ROUNDS):
        _read_free(tableau)
        values = max(peak(work[FIXED][nonbasic], True), peak(work[FREE][basic], True))
        slopes = max(peak(work[FIXED][basic], True), peak(work[FREE][nonbasic], True))
        if _farthest_out(work, basic, _TOLERANCE * values) >= 0:
            offenders = basic
            keepers = nonbasic
            sizes = (values, slopes)
        elif _farthest_out(work, nonbasic, _TOLERANCE * slopes) >= 0:
            offenders = nonbasic
            keepers = basic
            sizes = (slopes, values)
        else:
            state[PHASE] = PIVOTED
            return 0
        _shift_inside(work, keepers, _PERTURBATION * 0.1**turn * (sizes[1] or 1.0))
        tolerances = _TOLERANCE * sizes[0], 0.5 * _TOLERANCE * sizes[1]
        for _ in range(10 * len(order)):
            offender = _farthest_out(work, offenders, tolerances[0])
            if offender < 0:
                break
            if not _bring_in(tableau, offender, offenders, keepers, tolerances):
                if offenders.start == 0:  # a ray of descent, which others have to prove
                    return length
                _write_ray(tableau, offender)
                state[PHASE] = CONTRADICTED
                return 0
            if budget[0] < 0.0:
                return length
            if is_late(clock, state[DUE]):
                _read_free(tableau)
                state[PHASE] = PIVOTED
                return 0
    return length


@routine
def _read_segment(tableau: _Tableau, position: int) -> None:
    """Writes the fixed coordinate of the variable there, and the range of the free one."""
    stairs = tableau.stairs
    k = tableau.order[position]
    segment, middle = stairs[SEGMENT, k], stairs[MIDDLE, k]
    fixed = stairs[MIDDLE + int(segment), k]
    if segment == 0.0:
        low, high = stairs[LEFT, k], stairs[RIGHT, k]
    elif stairs[LEFT, k] == stairs[RIGHT, k]:
        low, high = -math.inf, math.inf
    elif math.isinf(fixed):  # a variable without limits waits at zero
        fixed = 0.0
        low = middle
        high = middle
    else:
        low, high = (-math.inf, middle) if segment < 0.0 else (middle, math.inf)
    work = tableau.work
    work[FIXED, position] = fixed
    work[_LOW, position] = low
    work[_HIGH, position] = high


@routine
def _read_free(tableau: _Tableau) -> None:
    T = tableau.T
    size = tableau.T.shape[1]
    fixed, free = tableau.work[FIXED], tableau.work[FREE]
    fill(free, 0.0)
    for i in range(len(T)):
        free[size + i] = inner(T[i], fixed)
        if fixed[size + i] != 0.0:
            add_multiple(free, -fixed[size + i], T[i])


@routine
def _read_rates(tableau: _Tableau, position: int) -> None:
    """How the free coordinates of the other side change with the fixed one at this position."""
    T = tableau.T
    size = tableau.T.shape[1]
    rates = tableau.work[_RATES]
    if position >= size:
        scale(rates, T[position - size], -1.0)
    else:
        for i in range(len(T)):
            rates[size + i] = T[i, position]


@routine
def _write_ray(tableau: _Tableau, position: int) -> None:
    """The slopes go so far along the endless step that the linear cost no longer counts."""
    work = tableau.work
    size = tableau.T.shape[1]
    length = 1e30 if work[FREE, position] > work[_HIGH, position] else -1e30
    fill(work[FIXED][size:], 0.0)
    work[FIXED, position] = length
    scale(work[FREE], work[_RATES][:size], length)


@routine
def _farthest_out(work: Grid, side: slice, tolerance: float) -> int:
    """The position of the free coordinate that is farthest outside its range, or −1."""
    free, low, high = work[FREE][side], work[_LOW][side], work[_HIGH][side]
    found = -1
    farthest = tolerance
    for k in range(len(free)):
        excess = max(low[k] - free[k], free[k] - high[k])
        if excess > farthest:
            found = side.start + k
            farthest = excess
    return found


@routine
def _shift_inside(work: Grid, side: slice, margin: float) -> None:
    """Changes the problem so that this side is feasible. The next `_read_free` undoes that."""
    free, low, high = work[FREE][side], work[_LOW][side], work[_HIGH][side]
    for k in range(len(free)):
        uneven = margin * (1.0 + (k * 2654435761 & 1023) / 1024)
        inset = min(uneven, 0.5 * (high[k] - low[k]))
        free[k] = min(max(free[k], low[k] + inset), high[k] - inset)


@routine
def _bring_in(
    tableau: _Tableau, p: int, offenders: slice, keepers: slice, tolerances: tuple[float, float]
) -> bool:
    """One step for the offender at p, which keeps the keepers in range. False if it has no end."""
    work = tableau.work
    fixed = work[FIXED]
    free = work[FREE]
    rates = work[_RATES]
    sign = 1.0 if free[p] > work[_HIGH, p] else -1.0
    target = work[_HIGH, p] if sign > 0.0 else work[_LOW, p]
    room = _next_length(tableau, p, sign)
    moved = 0.0
    _read_rates(tableau, p)
    while True:
        q, step = _ratio_test(work, keepers, sign, tolerances[1])
        if q < 0 and not room < math.inf:
            return False
        if q < 0 or moved + step >= room:  # p crosses a whole segment
            add_multiple(free[keepers], sign * (room - moved), rates[keepers])
            _move_to(tableau, p, sign)
            return True
        add_multiple(free[keepers], sign * step, rates[keepers])
        moved += step

        way = math.copysign(1.0, sign * rates[q])
        excess = abs(free[p] - target)
        length = _next_length(tableau, q, way)
        _read_rates(tableau, q)
        if length * abs(rates[p]) < excess - tolerances[0]:  # q crosses a whole segment
            add_multiple(free[offenders], way * length, rates[offenders])
            _move_to(tableau, q, way)
            continue
        change = way * excess / abs(rates[p])
        add_multiple(free[offenders], change, rates[offenders])
        free[q] = fixed[p] + sign * moved
        free[p] = fixed[q] + change
        _advance(tableau, p, sign)
        _advance(tableau, q, way)
        tableau.budget[0] -= exchange(tableau.T, tableau.order, max(p, q), min(p, q))
        _read_segment(tableau, p)
        _read_segment(tableau, q)
        return True


@routine
def _ratio_test(work: Grid, side: slice, sign: float, tolerance: float) -> tuple[int, float]:
    """Harris's: of the keepers that reach an end about first, the one with the largest rate."""
    free, low, high = work[FREE][side], work[_LOW][side], work[_HIGH][side]
    rates = work[_RATES][side]
    longest = math.inf
    for k in range(len(free)):
        if abs(rates[k]) > _LEAST_PIVOT:
            room = high[k] - free[k] if sign * rates[k] > 0.0 else free[k] - low[k]
            longest = min(longest, (max(room, 0.0) + tolerance) / abs(rates[k]))
    found = -1
    step = math.inf
    largest = _LEAST_PIVOT
    for k in range(len(free) if longest < math.inf else 0):
        if abs(rates[k]) > largest:
            room = high[k] - free[k] if sign * rates[k] > 0.0 else free[k] - low[k]
            if room / abs(rates[k]) <= longest:
                found = side.start + k
                largest = abs(rates[k])
                step = max(room, 0.0) / largest
    return found, step


@routine
def _next_length(tableau: _Tableau, position: int, way: float) -> float:
    """Of the next segment in that direction. The outer segments have no end."""
    stairs = tableau.stairs
    k = tableau.order[position]
    if stairs[SEGMENT, k] == 0.0:
        return math.inf
    return abs(stairs[MIDDLE + int(way), k] - tableau.work[FIXED, position])


@routine
def _move_to(tableau: _Tableau, position: int, segment: float) -> None:
    """From one outer segment to the other, which leaves the basis as it is."""
    tableau.stairs[SEGMENT, tableau.order[position]] = segment
    _read_segment(tableau, position)


@routine
def _advance(tableau: _Tableau, position: int, way: float) -> None:
    segments, k = tableau.stairs[SEGMENT], tableau.order[position]
    segments[k] = way if segments[k] == 0.0 else 0.0


@routine
def exchange(T: Grid, order: Indices, basic: int, nonbasic: int) -> int:
    """Pivots, so that the variables at these positions change places. Counts the updates."""
    row = T[basic - T.shape[1]]
    updates = 0
    pivot = row[nonbasic]
    row[nonbasic] = -1.0
    scale(row, row, -1.0 / pivot)
    for i in range(len(T)):
        other = T[i]
        factor = T[i, nonbasic]
        if factor != 0.0 and i != basic - T.shape[1]:
            other[nonbasic] = 0.0
            updates += len(row)
            for j in range(len(row)):
                total = other[j] + factor * row[j]
                other[j] = 0.0 if abs(total) < _CANCELLED * abs(other[j]) else total
    order[basic], order[nonbasic] = order[nonbasic], order[basic]
    return updates
