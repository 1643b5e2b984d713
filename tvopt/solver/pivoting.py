"""A dual active-set method for intervals, where the cost is strictly convex.

Eliminating x leaves s = r − Gy, with a Gram matrix G. Each multiplier lies in its row's range of
slopes. The *working set* holds the rows that are at a limit; the others have y at 0 or at an end of
its range. A pivot adds or drops one row, and updates the Cholesky factor of the working part of G.
"""

import math
from typing import NamedTuple

from tvopt.functions.arithmetic import add_multiple, fill, inner, scale
from tvopt.jit.kernel import Floats, Grid, Indices, kernel, routine
from tvopt.linalg.combining import subtract_rows
from tvopt.linalg.substitution import solve_lower, solve_upper
from tvopt.solver.clock import is_late
from tvopt.solver.state import CONTRADICTED, DUE, PHASE, PIVOTED

# The entries of `counts`.
_SIZE, _UPDATES = range(2)
WORK_ROWS = 5

_MOST_UPDATES = 500  # then the factor is made anew, so that it cannot drift
_VIOLATED = 1e-13  # beside the largest entry of r, in the rows' units
_DEPENDENT, _NEGLIGIBLE = 1e-11, 1e-14  # a pivot beside its entry of G, and in the problem's units
_NOISE = 1e-22  # the square of a member's share in a dependent row


class _Rows(NamedTuple):
    lower: Floats
    upper: Floats
    below: Floats
    above: Floats
    penalties: Floats
    G: Grid


class _WorkingSet(NamedTuple):
    members: Indices
    counts: Floats
    L: Grid  # with the reciprocals of its diagonal
    sides: Floats  # for each row: 1 at its upper limit, −1 at its lower one, 0 if it is no member
    column: Floats


@kernel
def pivot(
    y: Floats,
    state: Floats,
    members: Indices,
    counts: Floats,
    L: Grid,
    work: Grid,
    listed: Indices,
    G: Grid,
    r: Floats,
    lower: Floats,
    upper: Floats,
    below: Floats,
    above: Floats,
    penalties: Floats,
    per_row: Floats,
    is_definite: float,
    gram_moves: int,
    clock: int,
    length: int,
) -> int:
    """Starts from the working set that y stands for. Skips `length` if it cannot even start."""
    rows = _Rows(lower, upper, below, above, penalties, G)
    working = _WorkingSet(members, counts, L, work[0], work[1])
    base = work[2]
    s = work[3]
    goal = work[4]
    if gram_moves or counts[_UPDATES] > _MOST_UPDATES:
        fill(working.sides, 0.0)
        fill(counts, 0.0)
    if not is_definite or not _resume(working, rows, y):
        return length
    state[PHASE] = PIVOTED

    # `base` is r less the share of the rows that are not members.
    count = 0
    size = 0.0
    for i in range(len(y)):
        size = max(size, abs(r[i]) * per_row[i])
        if y[i] != 0.0 and working.sides[i] == 0.0:
            listed[count] = i
            goal[count] = y[i]
            count += 1
    subtract_rows(base, r, G, listed[:count], goal)

    for turn in range(3 * len(y) + 30):
        k = int(counts[_SIZE])
        for a in range(k):
            i = members[a]
            goal[a] = base[i] - (upper[i] if working.sides[i] > 0.0 else lower[i])
        solve_lower(L, goal[:k])
        solve_upper(L, goal[:k])
        for a in range(k):
            s[a] = goal[a] - y[members[a]]
        step = _advance(working, rows, y, base, s, 1.0)
        if turn and is_late(clock, state[DUE]):  # y now tells the next sample of the new member
            break
        if step < 1.0:
            continue
        subtract_rows(s, base, G, members[:k], goal)
        entering, sign = _most_violated(working, rows, y, s, per_row, _VIOLATED * size)
        if entering < 0:
            break
        if not _enter(working, rows, y, base, entering, sign):
            if counts[_SIZE] < len(L):
                _write_ray(working, rows, y, entering, sign)
                state[PHASE] = CONTRADICTED
            break
    return 0


@routine
def _resume(working: _WorkingSet, rows: _Rows, y: Floats) -> bool:
    """Brings the working set into line with y. False if that many members do not fit."""
    wanted = 0
    changes = 0
    for i in range(len(y)):
        y[i] = min(max(y[i], rows.below[i]), rows.above[i])
        side = _side(rows, y, i)
        wanted += side != 0.0
        changes += side != working.sides[i]
    if wanted > len(working.L) + 8:
        return False
    if changes:
        for place in range(int(working.counts[_SIZE]) - 1, -1, -1):
            if _side(rows, y, working.members[place]) == 0.0:
                _drop(working, place)
    for i in range(len(y) if changes else 0):
        side = _side(rows, y, i)
        if working.sides[i] != 0.0:
            working.sides[i] = side
        elif side != 0.0 and not _append(working, rows, i, side):
            y[i] = 0.0
    for i in range(len(y)):
        is_idle = (working.sides[i] == 0.0) & (y[i] != rows.below[i]) & (y[i] != rows.above[i])
        y[i] = 0.0 if is_idle else y[i]
    return True


@routine
def _side(rows: _Rows, y: Floats, i: int) -> float:
    """The side on which y makes row i a member. Where the limits agree, that is the upper one."""
    is_inside = (rows.below[i] < y[i]) & (y[i] < rows.above[i])
    is_upper = ((y[i] > 0.0) | (rows.lower[i] == rows.upper[i])) & (rows.upper[i] < math.inf)
    is_lower = (y[i] < 0.0) & (rows.lower[i] > -math.inf)
    return (1.0 if is_upper else -1.0 * is_lower) * is_inside


@routine
def _end(rows: _Rows, i: int, side: float, change: float) -> float:
    """Where a member's multiplier must stop, when it changes in that direction."""
    if change * side < 0.0 and rows.lower[i] != rows.upper[i]:
        return 0.0
    return rows.above[i] if change > 0.0 else rows.below[i]


@routine
def _advance(
    working: _WorkingSet, rows: _Rows, y: Floats, base: Floats, change: Floats, most: float
) -> float:
    """Moves the members' y by `most` times `change`, or until one must stop, and drops that one."""
    members = working.members
    blocking = -1
    step = most
    count = int(working.counts[_SIZE])
    for a in range(count):
        i = members[a]
        room = abs(_end(rows, i, working.sides[i], change[a]) - y[i])
        if room < step * abs(change[a]):
            blocking = a
            step = room / abs(change[a])
    for a in range(count if step < math.inf else 0):
        y[members[a]] += step * change[a]
    if blocking >= 0:
        i = members[blocking]
        y[i] = _end(rows, i, working.sides[i], change[blocking])
        if y[i] != 0.0:
            add_multiple(base, -y[i], rows.G[i])
        _drop(working, blocking)
    return step


@routine
def _most_violated(
    working: _WorkingSet, rows: _Rows, y: Floats, s: Floats, per_row: Floats, tolerance: float
) -> tuple[int, float]:
    """The row whose multiplier gains the most by changing, and in which direction; or −1."""
    violations = 0
    for i in range(len(y)):
        rise = s[i] - (rows.lower[i] if y[i] < 0.0 else rows.upper[i])
        fall = (rows.upper[i] if y[i] > 0.0 else rows.lower[i]) - s[i]
        rise = rise if y[i] < rows.above[i] else 0.0
        fall = fall if y[i] > rows.below[i] else 0.0
        excess = rise if rise > fall else fall
        is_violated = (excess * per_row[i] > tolerance) & (working.sides[i] == 0.0)
        s[i] = (rise if rise > fall else -fall) if is_violated else 0.0
        violations += is_violated
    worst = -1
    best = -1.0
    for i in range(len(y) if violations else 0):
        if s[i] != 0.0 and s[i] ** 2 > best * abs(rows.G[i, i]):
            worst = i
            best = s[i] ** 2 / abs(rows.G[i, i])
    return worst, math.copysign(1.0, s[max(worst, 0)])


@routine
def _enter(working: _WorkingSet, rows: _Rows, y: Floats, base: Floats, i: int, sign: float) -> bool:
    """Makes row i a member, after dropping those that it depends on.

    False if there is no room for it, or if no member gives way.
    """
    is_upper = rows.lower[i] == rows.upper[i] or (y[i] > 0.0 if y[i] else sign > 0.0)
    side = 1.0 if is_upper else -1.0
    if y[i] != 0.0:
        add_multiple(base, y[i], rows.G[i])
    while not _append(working, rows, i, side):
        count = int(working.counts[_SIZE])
        end = _end(rows, i, side, sign)
        if count == len(working.L):
            return False
        # Along this direction s stays as it is, and the dual cost falls at a steady rate.
        change = working.column[:count]
        solve_upper(working.L, change)
        for a in range(count):
            square = change[a] ** 2 * rows.penalties[i] / rows.penalties[working.members[a]]
            change[a] = 0.0 if square < _NOISE else -sign * change[a]
        room = abs(end - y[i])
        step = _advance(working, rows, y, base, change, room)
        if not step < math.inf:
            return False
        y[i] = end if step == room else y[i] + sign * step
        if step == room:
            add_multiple(base, -end, rows.G[i])
            break
    return True


@routine
def _write_ray(working: _WorkingSet, rows: _Rows, y: Floats, i: int, sign: float) -> None:
    """y goes so far along `_enter`'s last direction that the cost no longer counts in `recover`."""
    length = 1e30 * math.sqrt(rows.penalties[i])
    fill(y, 0.0)
    y[i] = length * sign
    for a in range(int(working.counts[_SIZE])):
        y[working.members[a]] = length * working.column[a]


@routine
def _append(working: _WorkingSet, rows: _Rows, i: int, side: float) -> bool:
    """False if the row depends on the members; `column` is then L⁻¹ times its part of G."""
    count = int(working.counts[_SIZE])
    L = working.L
    column = working.column[:count]
    for a in range(count):
        column[a] = rows.G[i, working.members[a]]
    solve_lower(L, column)
    square = rows.G[i, i] - inner(column, column)
    if count == len(L) or not square > _DEPENDENT * rows.G[i, i] + _NEGLIGIBLE / rows.penalties[i]:
        return False
    scale(L[count], column, 1.0)
    L[count, count] = 1.0 / math.sqrt(square)
    working.members[count] = i
    working.sides[i] = side
    working.counts[_SIZE] += 1.0
    return True


@routine
def _drop(working: _WorkingSet, place: int) -> None:
    """Removes a row of L, and restores the triangle by plane rotations of its columns."""
    L = working.L
    members = working.members
    count = int(working.counts[_SIZE]) - 1
    working.sides[members[place]] = 0.0
    for a in range(place, count):
        members[a] = members[a + 1]
        first, second = L[a + 1, a], 1.0 / L[a + 1, a + 1]
        inverse = 1.0 / math.sqrt(first * first + second * second)
        cosine, sine = first * inverse, second * inverse
        for b in range(a + 2, count + 1):
            left, right = L[b, a], L[b, a + 1]
            L[b, a] = cosine * left + sine * right
            L[b, a + 1] = cosine * right - sine * left
        scale(L[a], L[a + 1][:a], 1.0)
        L[a, a] = inverse
    working.counts[_SIZE] = count
    working.counts[_UPDATES] += 1.0


@kernel
def recover(z: Floats, work: Grid, listed: Indices, free: Floats, Z: Grid, y: Floats) -> None:
    """z = free − Zᵀy holds x."""
    weights = work[1]
    count = 0
    for i in range(len(y)):
        listed[count] = i
        weights[count] = y[i]
        count += y[i] != 0.0
    subtract_rows(z, free, Z, listed[:count], weights)


@kernel
def snap_to_limits(
    x: Floats,
    work: Grid,
    lower: Floats,
    upper: Floats,
    pinned_rows: Indices,
    pinned_columns: Indices,
    factors: Floats,
) -> None:
    """An unknown at a limit is put exactly there."""
    sides = work[0]
    for k in range(len(pinned_rows)):
        i = pinned_rows[k]
        if sides[i] != 0.0:
            x[pinned_columns[k]] = (upper[i] if sides[i] > 0.0 else lower[i]) * factors[k]
