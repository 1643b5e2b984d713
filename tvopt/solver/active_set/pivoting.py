"""The pivots of the dual active-set method.

Eliminating x leaves s = r − Gy, with a Gram matrix G. Each multiplier lies in its row's range of
slopes. The *working set* holds the rows that are at a limit; the others have y at 0 or at an end of
its range. A pivot adds or drops one row, and updates the Cholesky factor of the working part of G.
"""

import math
from typing import NamedTuple

import numpy as np

from tvopt.functions.arithmetic import add_multiple, fill, inner, scale
from tvopt.jit.kernel import Floats, Grid, Indices, kernel, routine
from tvopt.jit.record import Record
from tvopt.linalg.combining import subtract_rows
from tvopt.linalg.substitution import solve_lower, solve_upper
from tvopt.solver.progress import RAY, VERTEX, Meter, count_iteration, is_late
from tvopt.solver.settings import (
    CONTRADICTED,
    DEPENDENT,
    MOST_PIVOTS,
    MOST_UPDATES,
    NEGLIGIBLE_PIVOT,
    NEGLIGIBLE_SHARE,
    RAY_LENGTH,
    SPARE_MEMBERS,
    VIOLATED,
)
from tvopt.solver.standard_form import Pins


class Rows(NamedTuple):
    G: Grid
    r: Floats
    lower: Floats
    upper: Floats
    below: Floats
    above: Floats
    units: Floats
    penalties: Floats


class Factor(Record):
    size: int
    updates: int
    revision: int


class WorkingSet(NamedTuple):
    factor: Factor
    L: Grid  # with the reciprocals of its diagonal
    members: Indices
    sides: Floats  # for each row: 1 at its upper limit, −1 at its lower one, 0 if it is no member
    base: Floats  # r, less the share of the rows that are not members
    s: Floats
    goal: Floats  # the members' multipliers that put them at their limits
    column: Floats
    listed: Indices

    @classmethod
    def empty(cls, height: int, capacity: int) -> "WorkingSet":
        members, listed = (np.zeros(each, dtype=np.uint32) for each in (capacity, height + 1))
        vectors = (np.zeros(height + 1) for _ in range(5))
        return cls._make([Factor(), np.zeros((capacity, capacity)), members, *vectors, listed])


@kernel
def pivot(y: Floats, working: WorkingSet, rows: Rows, is_definite: float, meter: Meter) -> bool:
    """Starts from the working set that y stands for. False if it cannot even start."""
    factor, progress = working.factor, meter.progress
    if factor.revision != progress.revision or factor.updates > MOST_UPDATES:
        fill(working.sides, 0.0)
        factor.size = factor.updates = 0
        factor.revision = progress.revision
        progress.factorizations += 1
    if not is_definite or not _resume(working, rows, y):
        return False
    progress.finding = VERTEX
    size = _start(working, rows, y)
    members, goal, s = working.members, working.goal, working.s[: len(y)]

    for turn in range(MOST_PIVOTS[0] + MOST_PIVOTS[1] * len(y)):
        count = factor.size
        for a in range(count):
            i = members[a]
            goal[a] = working.base[i] - (rows.upper[i] if working.sides[i] > 0.0 else rows.lower[i])
        solve_lower(working.L, goal[:count])
        solve_upper(working.L, goal[:count])
        for a in range(count):
            s[a] = goal[a] - y[members[a]]
        step = _advance(working, rows, y, s, 1.0)
        if step < 1.0:
            count_iteration(meter, 0.0, 1.0 - step)
        if turn and is_late(meter):  # y now tells the next sample of the new member
            break
        if step < 1.0:
            continue
        subtract_rows(s, working.base[: len(y)], rows.G, members[:count], goal)
        entering = _most_violated(working, rows, y, VIOLATED * size)
        if entering < 0:
            break
        excess = abs(s[entering]) / rows.units[entering]
        count_iteration(meter, excess, 0.0)
        sign = math.copysign(1.0, s[entering])
        may_displace = excess > CONTRADICTED * size
        if not _enter(working, rows, y, entering, sign, may_displace):
            if factor.size < len(working.L) and may_displace:
                _write_ray(working, rows, y, entering, sign)
                progress.finding = RAY
            break
    return True


@routine
def _start(working: WorkingSet, rows: Rows, y: Floats) -> float:
    """Writes `base`. Returns the largest scaled entry of r."""
    count = 0
    size = 0.0
    for i in range(len(y)):
        size = max(size, abs(rows.r[i]) / rows.units[i])
        if y[i] != 0.0 and working.sides[i] == 0.0:
            working.listed[count] = i
            working.goal[count] = y[i]
            count += 1
    subtract_rows(working.base[: len(y)], rows.r, rows.G, working.listed[:count], working.goal)
    return size


@routine
def _resume(working: WorkingSet, rows: Rows, y: Floats) -> bool:
    """Brings the working set into line with y. False if that many members do not fit."""
    wanted = 0
    changes = 0
    for i in range(len(y)):
        y[i] = min(max(y[i], rows.below[i]), rows.above[i])
        side = _side(rows, y, i)
        wanted += side != 0.0
        changes += side != working.sides[i]
    if wanted > len(working.L) + SPARE_MEMBERS:
        return False
    if changes:
        for place in range(working.factor.size - 1, -1, -1):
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
def _side(rows: Rows, y: Floats, i: int) -> float:
    """The side on which y makes row i a member. Where the limits agree, that is the upper one."""
    is_inside = (rows.below[i] < y[i]) & (y[i] < rows.above[i])
    is_upper = ((y[i] > 0.0) | (rows.lower[i] == rows.upper[i])) & (rows.upper[i] < math.inf)
    is_lower = (y[i] < 0.0) & (rows.lower[i] > -math.inf)
    return (1.0 if is_upper else -1.0 * is_lower) * is_inside


@routine
def _end(rows: Rows, i: int, side: float, change: float) -> float:
    """Where a member's multiplier must stop, when it changes in that direction."""
    if change * side < 0.0 and rows.lower[i] != rows.upper[i]:
        return 0.0
    return rows.above[i] if change > 0.0 else rows.below[i]


@routine
def _advance(working: WorkingSet, rows: Rows, y: Floats, change: Floats, most: float) -> float:
    """Moves the members' y by `most` times `change`, or until one must stop, and drops that one."""
    members = working.members
    blocking = -1
    step = most
    count = working.factor.size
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
            add_multiple(working.base, -y[i], rows.G[i])
        _drop(working, blocking)
    return step


@routine
def _most_violated(working: WorkingSet, rows: Rows, y: Floats, tolerance: float) -> int:
    """The row whose multiplier gains the most by changing, or −1. s becomes the violations."""
    s = working.s
    violations = 0
    for i in range(len(y)):
        rise = s[i] - (rows.lower[i] if y[i] < 0.0 else rows.upper[i])
        fall = (rows.upper[i] if y[i] > 0.0 else rows.lower[i]) - s[i]
        rise = rise if y[i] < rows.above[i] else 0.0
        fall = fall if y[i] > rows.below[i] else 0.0
        excess = rise if rise > fall else fall
        is_violated = (excess > tolerance * rows.units[i]) & (working.sides[i] == 0.0)
        s[i] = (rise if rise > fall else -fall) if is_violated else 0.0
        violations += is_violated
    worst = -1
    best = -1.0
    for i in range(len(y) if violations else 0):
        if s[i] != 0.0 and s[i] ** 2 > best * abs(rows.G[i, i]):
            worst = i
            best = s[i] ** 2 / abs(rows.G[i, i])
    return worst


@routine
def _enter(
    working: WorkingSet, rows: Rows, y: Floats, i: int, sign: float, may_displace: bool
) -> bool:
    """Makes row i a member, after dropping those that it depends on.

    False if there is no room for it, or if no member gives way.
    """
    is_upper = rows.lower[i] == rows.upper[i] or (y[i] > 0.0 if y[i] else sign > 0.0)
    side = 1.0 if is_upper else -1.0
    if y[i] != 0.0:
        add_multiple(working.base, y[i], rows.G[i])
    while not _append(working, rows, i, side):
        count = working.factor.size
        end = _end(rows, i, side, sign)
        if count == len(working.L) or not may_displace:
            return False
        # Along this direction s stays as it is, and the dual cost falls at a steady rate.
        change = working.column[:count]
        solve_upper(working.L, change)
        for a in range(count):
            square = change[a] ** 2 * rows.penalties[i] / rows.penalties[working.members[a]]
            change[a] = 0.0 if square < NEGLIGIBLE_SHARE**2 else -sign * change[a]
        room = abs(end - y[i])
        step = _advance(working, rows, y, change, room)
        if not step < math.inf:
            return False
        y[i] = end if step == room else y[i] + sign * step
        if step == room:
            add_multiple(working.base, -end, rows.G[i])
            break
    return True


@routine
def _write_ray(working: WorkingSet, rows: Rows, y: Floats, i: int, sign: float) -> None:
    """y goes so far along `_enter`'s last direction that the cost no longer counts in `recover`."""
    length = RAY_LENGTH * math.sqrt(rows.penalties[i])
    fill(y, 0.0)
    y[i] = length * sign
    for a in range(working.factor.size):
        y[working.members[a]] = length * working.column[a]


@routine
def _append(working: WorkingSet, rows: Rows, i: int, side: float) -> bool:
    """False if the row depends on the members; `column` is then L⁻¹ times its part of G."""
    count = working.factor.size
    L = working.L
    column = working.column[:count]
    for a in range(count):
        column[a] = rows.G[i, working.members[a]]
    solve_lower(L, column)
    square = rows.G[i, i] - inner(column, column)
    if (
        count == len(L)
        or not square > DEPENDENT * rows.G[i, i] + NEGLIGIBLE_PIVOT / rows.penalties[i]
    ):
        return False
    scale(L[count], column, 1.0)
    L[count, count] = 1.0 / math.sqrt(square)
    working.members[count] = i
    working.sides[i] = side
    working.factor.size += 1
    return True


@routine
def _drop(working: WorkingSet, place: int) -> None:
    """Removes a row of L, and restores the triangle by plane rotations of its columns."""
    L = working.L
    members = working.members
    count = working.factor.size - 1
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
    working.factor.size = count
    working.factor.updates += 1


@kernel
def recover(z: Floats, working: WorkingSet, free: Floats, Z: Grid, y: Floats) -> None:
    """z = free − Zᵀy holds x."""
    listed, weights = working.listed, working.column
    count = 0
    for i in range(len(y)):
        listed[count] = i
        weights[count] = y[i]
        count += y[i] != 0.0
    subtract_rows(z, free, Z, listed[:count], weights)


@kernel
def snap_to_limits(x: Floats, working: WorkingSet, rows: Rows, pins: Pins) -> None:
    """An unknown at a limit is put exactly there."""
    for k in range(len(pins.rows)):
        i = pins.rows[k]
        if working.sides[i] != 0.0:
            limit = rows.upper[i] if working.sides[i] > 0.0 else rows.lower[i]
            x[pins.columns[k]] = limit * pins.factors[k]
