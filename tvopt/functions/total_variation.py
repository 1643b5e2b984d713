"""The total variation of a sequence, Σ |y[i + 1] - y[i]|.

The prox is constant on segments. A direct scan after Condat finds them fastest, but it reads
entries again after each jump, which is quadratic on smooth data. When it has read too much,
Johnson's dynamic program, which is always linear, takes over.
"""

import math

from tvopt.functions.arithmetic import all_finite, fill, scale
from tvopt.functions.base import Function
from tvopt.functions.views import group
from tvopt.jit.kernel import Floats, Indices, kernel, routine

# The dynamic program costs about as much as reading each entry this many times.
_READS = 8


@routine
def _first_segment(v: Floats, carry: float, step: float) -> tuple[int, float, float, int]:
    """Its length and level, the `carry` of the next segment, and how many entries were read.

    The running sum of v - u starts at `carry`, stays within ±step and ends at 0. Each entry
    thus bounds the level from both sides, and a segment ends when the bounds cross.
    """
    floor, ceiling = -math.inf, math.inf
    floor_length = ceiling_length = 0
    total, count = carry, 0.0
    for i in range(len(v)):
        total += v[i]
        count += 1.0
        slack = step if i + 1 < len(v) else 0.0
        share = 1.0 / count
        low, high = (total - slack) * share, (total + slack) * share
        if high < floor:
            return floor_length, floor, step, i
        if low > ceiling:
            return ceiling_length, ceiling, -step, i
        floor_length = i + 1 if low >= floor else floor_length
        ceiling_length = i + 1 if high <= ceiling else ceiling_length
        floor = low if low > floor else floor
        ceiling = high if high < ceiling else ceiling
    return len(v), floor, 0.0, len(v)


@routine
def _dynamic_program(out: Floats, v: Floats, carry: float, step: float, work: Floats) -> None:
    """Sweeps forward with the derivative of the best cost so far, and then traces back.

    The derivative is piecewise linear and clipped to ±step. Its knots are in a double-ended
    queue, each with the change of slope there.
    """
    n = len(v)
    knots, bends, ceilings = work[: 2 * n], work[2 * n : 4 * n], work[4 * n :]
    head = tail = n
    left = right = -carry  # the derivative beyond each end of the queue
    for i in range(n):
        target = -step if i + 1 < n else 0.0
        slope, offset = 1.0, left - v[i]
        while head < tail and slope * knots[head] + offset < target:
            slope += bends[head]
            offset -= bends[head] * knots[head]
            head += 1
        head -= 1
        out[i] = knots[head] = (target - offset) / slope
        bends[head] = slope

        slope, offset = 1.0, right - v[i]
        while head + 1 < tail and slope * knots[tail - 1] + offset > step:
            tail -= 1
            slope -= bends[tail]
            offset += bends[tail] * knots[tail]
        ceilings[i] = knots[tail] = (step - offset) / slope
        bends[tail] = -slope
        tail += 1
        left, right = -step, step
    level = out[n - 1]
    for i in range(n - 2, -1, -1):
        level = ceilings[i] if level > ceilings[i] else level
        out[i] = level = out[i] if level < out[i] else level


@routine
def _denoise(out: Floats, v: Floats, step: float, work: Floats) -> None:
    carry, credit = 0.0, 2 * len(v)
    while len(v) > 0 and credit > 0:
        length, level, carry, reads = _first_segment(v, carry, step)
        fill(out[:length], level)
        out, v = out[length:], v[length:]
        credit += _READS * length - reads
    if len(v) > 0:
        _dynamic_program(out, v, carry, step, work)


@kernel
def tv_prox(out: Floats, v: Floats, step: Floats, starts: Indices, work: Floats) -> None:
    for g in range(len(starts) - 1):
        result, entries = group(out, starts, g), group(v, starts, g)
        if not (all_finite(entries) and step[g] >= 0.0):
            fill(result, math.nan)
        elif step[g] == 0.0:
            scale(result, entries, 1.0)
        else:
            _denoise(result, entries, step[g], work)


@kernel
def tv_value(out: Floats, y: Floats, starts: Indices, work: Floats) -> None:
    for g in range(len(starts) - 1):
        entries = group(y, starts, g)
        total = 0.0 * entries[0] if len(entries) else 0.0  # a lone NaN is in no difference
        for i in range(len(entries) - 1):
            total += abs(entries[i + 1] - entries[i])
        out[g] = total


TV = Function("tv", tv_prox, tv_value, workspace=5, degree=1)
