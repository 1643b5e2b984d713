"""The pivots of the simplex method.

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

import numpy as np

from tvopt.functions.arithmetic import add_multiple, fill, inner, peak, scale
from tvopt.jit.kernel import Floats, Grid, Indices, indices, kernel, routine
from tvopt.jit.record import Record
from tvopt.solver.progress import RAY, VERTEX, Meter, count_iteration, is_late
from tvopt.solver.settings import (
    LEAST_PIVOT,
    OUT_OF_RANGE,
    PERTURBATION,
    PIVOTS_A_COORDINATE,
    RAY_LENGTH,
    ROUNDING,
    ROUNDS,
    SHRINKING,
)


class Basis(Record):
    revision: int
    updates_left: float  # the entries of T that this sample may still update
    # Where the matrix moves, the last basis may be further from the solution than none.
    is_cold: bool
    cold_updates: float  # that the last cold start took
    cold_starts: int  # still to come, before the last basis is tried again
    next_cold_starts: int


class Tableau(NamedTuple):
    basis: Basis
    T: Grid
    order: Indices  # the variable at each position, with the nonbasic ones first
    # By variable: the number that each segment fixes, and the present segment, −1, 0 or 1.
    left: Floats
    middle: Floats
    right: Floats
    segments: Floats
    # By position.
    fixed: Floats
    free: Floats
    low: Floats
    high: Floats
    rates: Floats

    @classmethod
    def empty(cls, height: int, size: int) -> "Tableau":
        vectors = (np.zeros(height + size) for _ in cls._fields[3:])
        order = indices(np.arange(height + size))
        return cls._make([Basis(), np.zeros((height, size)), order, *vectors])


@kernel
def solve(tableau: Tableau, meter: Meter) -> bool:
    """Starts from the last basis. False if it has neither a point nor a ray to show.

    A round shifts one side, the values or the slopes, into range, and pivots until the other is.
    """
    size, count = tableau.T.shape[1], len(tableau.order)
    fixed, free = tableau.fixed, tableau.free
    nonbasic, basic = slice(0, size), slice(size, count)
    for position in range(count):
        _read_segment(tableau, position)
    for turn in range(ROUNDS):
        _read_free(tableau)
        values = max(peak(fixed[nonbasic], True), peak(free[basic], True))
        slopes = max(peak(fixed[basic], True), peak(free[nonbasic], True))
        if _farthest_out(tableau, basic, OUT_OF_RANGE * values) >= 0:
            infeasible, feasible, sizes = basic, nonbasic, (values, slopes)
        elif _farthest_out(tableau, nonbasic, OUT_OF_RANGE * slopes) >= 0:
            infeasible, feasible, sizes = nonbasic, basic, (slopes, values)
        else:
            meter.progress.finding = VERTEX
            return True
        _shift_inside(tableau, feasible, PERTURBATION * SHRINKING**turn * (sizes[1] or 1.0))
        tolerances = OUT_OF_RANGE * sizes[0], 0.5 * OUT_OF_RANGE * sizes[1]
        for _ in range(PIVOTS_A_COORDINATE * count):
            p = _farthest_out(tableau, infeasible, tolerances[0])
            if p < 0:
                break
            excess = max(tableau.low[p] - free[p], free[p] - tableau.high[p])
            count_iteration(meter, excess * (p >= size), excess * (p < size))
            if not _bring_in(tableau, p, infeasible, feasible, tolerances):
                if p < size:  # a ray of descent, which others have to prove
                    return False
                _write_ray(tableau, p)
                meter.progress.finding = RAY
                return True
            if tableau.basis.updates_left < 0.0:
                return False
            if is_late(meter):
                _read_free(tableau)
                meter.progress.finding = VERTEX
                return True
    return False


@routine
def _fixed_by(tableau: Tableau, k: int, segment: float) -> float:
    return tableau.left[k] if segment < 0.0 else tableau.right[k] if segment else tableau.middle[k]


@routine
def _read_segment(tableau: Tableau, position: int) -> None:
    """Writes the fixed coordinate of the variable there, and the range of the free one."""
    k = tableau.order[position]
    segment, middle = tableau.segments[k], tableau.middle[k]
    fixed = _fixed_by(tableau, k, segment)
    if segment == 0.0:
        low, high = tableau.left[k], tableau.right[k]
    elif tableau.left[k] == tableau.right[k]:
        low, high = -math.inf, math.inf
    elif math.isinf(fixed):  # a variable without limits waits at zero
        fixed = 0.0
        low = middle
        high = middle
    else:
        low, high = (-math.inf, middle) if segment < 0.0 else (middle, math.inf)
    tableau.fixed[position] = fixed
    tableau.low[position] = low
    tableau.high[position] = high


@routine
def _read_free(tableau: Tableau) -> None:
    T = tableau.T
    size = tableau.T.shape[1]
    fixed, free = tableau.fixed, tableau.free
    fill(free, 0.0)
    for i in range(len(T)):
        free[size + i] = inner(T[i], fixed)
        if fixed[size + i] != 0.0:
            add_multiple(free, -fixed[size + i], T[i])


@routine
def _read_rates(tableau: Tableau, position: int) -> None:
    """How the free coordinates of the other side change with the fixed one at this position."""
    T = tableau.T
    size = tableau.T.shape[1]
    rates = tableau.rates
    if position >= size:
        scale(rates, T[position - size], -1.0)
    else:
        for i in range(len(T)):
            rates[size + i] = T[i, position]


@routine
def _write_ray(tableau: Tableau, position: int) -> None:
    """The slopes go so far along the endless step that the linear cost no longer counts."""
    size = tableau.T.shape[1]
    length = RAY_LENGTH if tableau.free[position] > tableau.high[position] else -RAY_LENGTH
    fill(tableau.fixed[size:], 0.0)
    tableau.fixed[position] = length
    scale(tableau.free, tableau.rates[:size], length)


@routine
def _farthest_out(tableau: Tableau, side: slice, tolerance: float) -> int:
    """The position of the free coordinate that is farthest outside its range, or −1."""
    free, low, high = tableau.free[side], tableau.low[side], tableau.high[side]
    found = -1
    farthest = tolerance
    for k in range(len(free)):
        excess = max(low[k] - free[k], free[k] - high[k])
        if excess > farthest:
            found = side.start + k
            farthest = excess
    return found


@routine
def _shift_inside(tableau: Tableau, side: slice, margin: float) -> None:
    """Changes the problem so that this side is feasible. The next `_read_free` undoes that."""
    free, low, high = tableau.free[side], tableau.low[side], tableau.high[side]
    for k in range(len(free)):
        uneven = margin * (1.0 + (k * 2654435761 & 1023) / 1024)
        inset = min(uneven, 0.5 * (high[k] - low[k]))
        free[k] = min(max(free[k], low[k] + inset), high[k] - inset)


@routine
def _bring_in(
    tableau: Tableau, p: int, infeasible: slice, feasible: slice, tolerances: tuple[float, float]
) -> bool:
    """One step toward the range at p, which keeps the other side feasible. False if endless."""
    fixed = tableau.fixed
    free = tableau.free
    rates = tableau.rates
    sign = 1.0 if free[p] > tableau.high[p] else -1.0
    target = tableau.high[p] if sign > 0.0 else tableau.low[p]
    room = _next_length(tableau, p, sign)
    moved = 0.0
    _read_rates(tableau, p)
    while True:
        q, step = _ratio_test(tableau, feasible, sign, tolerances[1])
        if q < 0 and not room < math.inf:
            return False
        if q < 0 or moved + step >= room:  # p crosses a whole segment
            add_multiple(free[feasible], sign * (room - moved), rates[feasible])
            _move_to(tableau, p, sign)
            return True
        add_multiple(free[feasible], sign * step, rates[feasible])
        moved += step

        way = math.copysign(1.0, sign * rates[q])
        excess = abs(free[p] - target)
        length = _next_length(tableau, q, way)
        _read_rates(tableau, q)
        if length * abs(rates[p]) < excess - tolerances[0]:  # q crosses a whole segment
            add_multiple(free[infeasible], way * length, rates[infeasible])
            _move_to(tableau, q, way)
            continue
        change = way * excess / abs(rates[p])
        add_multiple(free[infeasible], change, rates[infeasible])
        free[q] = fixed[p] + sign * moved
        free[p] = fixed[q] + change
        _advance(tableau, p, sign)
        _advance(tableau, q, way)
        tableau.basis.updates_left -= exchange(tableau.T, tableau.order, max(p, q), min(p, q))
        _read_segment(tableau, p)
        _read_segment(tableau, q)
        return True


@routine
def _ratio_test(tableau: Tableau, side: slice, sign: float, tolerance: float) -> tuple[int, float]:
    """Harris's: of the coordinates that reach an end about first, the one with the largest rate."""
    free, low, high = tableau.free[side], tableau.low[side], tableau.high[side]
    rates = tableau.rates[side]
    longest = math.inf
    for k in range(len(free)):
        if abs(rates[k]) > LEAST_PIVOT:
            room = high[k] - free[k] if sign * rates[k] > 0.0 else free[k] - low[k]
            longest = min(longest, (max(room, 0.0) + tolerance) / abs(rates[k]))
    found = -1
    step = math.inf
    largest = LEAST_PIVOT
    for k in range(len(free) if longest < math.inf else 0):
        if abs(rates[k]) > largest:
            room = high[k] - free[k] if sign * rates[k] > 0.0 else free[k] - low[k]
            if room / abs(rates[k]) <= longest:
                found = side.start + k
                largest = abs(rates[k])
                step = max(room, 0.0) / largest
    return found, step


@routine
def _next_length(tableau: Tableau, position: int, way: float) -> float:
    """Of the next segment in that direction. The outer segments have no end."""
    k = tableau.order[position]
    if tableau.segments[k] == 0.0:
        return math.inf
    return abs(_fixed_by(tableau, k, way) - tableau.fixed[position])


@routine
def _move_to(tableau: Tableau, position: int, segment: float) -> None:
    """From one outer segment to the other, which leaves the basis as it is."""
    tableau.segments[tableau.order[position]] = segment
    _read_segment(tableau, position)


@routine
def _advance(tableau: Tableau, position: int, way: float) -> None:
    segments, k = tableau.segments, tableau.order[position]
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
                # Rounding would otherwise fill the tableau's zeros.
                other[j] = 0.0 if abs(total) < ROUNDING * abs(other[j]) else total
    order[basic], order[nonbasic] = order[nonbasic], order[basic]
    return updates
