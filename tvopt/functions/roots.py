"""Equations in one unknown, to which several proxes and projections reduce."""

import math

from tvopt.jit.kernel import Floats, routine

# After a Newton step this small, the error is its square: less than a rounding.
SETTLED = 1e-9

# Bisection alone would settle well within this many steps.
MOST_STEPS = 100


@routine
def bracketed_step(
    x: float, value: float, slope: float, lower: float, upper: float, stride: float
) -> tuple[float, float, float, float]:
    """One step to where a function crosses zero upward: the new x, bracket and stride.

    It is Newton's if that stays in the bracket and is at most half the last stride, and
    otherwise a bisection. The stride is 0 once x has settled.
    """
    if value > 0.0:
        upper = x
    else:
        lower = x
    change = -value / slope
    if slope > 0.0 and abs(change) < SETTLED:
        return x + change, lower, upper, 0.0
    if lower < x + change < upper and abs(change) <= 0.5 * stride:
        return x + change, lower, upper, abs(change)
    return 0.5 * (lower + upper), lower, upper, upper - lower if upper - lower > 1e-14 else 0.0


@routine
def positive_root(b: float, c: float) -> float:
    """The u ≥ 0 with u (u - b) = c ≥ 0, with no square that could overflow."""
    half, mean = 0.5 * abs(b), math.sqrt(c)
    long, short = (half, mean) if half > mean else (mean, half)
    ratio = short / long if short > 0.0 else short
    far = half + long * math.sqrt(1.0 + ratio * ratio)
    # The two roots multiply to -c, which avoids a cancellation.
    return c / far if b < 0.0 and far != 0.0 else far


@routine
def wright_omega(z: float) -> float:
    """The w for which w + log w = z."""
    if not z > -37.0:
        return math.exp(z)
    if z > 1e18:
        return z
    if z > 1.0:
        w = z - math.log(z) * z / (1.0 + z)
    else:
        power = math.exp(z)
        w = power * (1.0 + 0.5 * power) / (1.0 + power * (1.5 + 0.1 * power))
    for _ in range(MOST_STEPS):
        change = (z - w - math.log(w)) / (1.0 + w)
        w += w * change / (1.0 - 0.5 * change / (1.0 + w))  # Halley's step, of third order
        if abs(change) < 1e-6:
            break
    return w


@routine
def cut_depth(y: Floats, top: float, amount: float, absolute: bool) -> float:
    """How far below their `top` to cut the entries, or their sizes, to remove `amount` in all.

    Michelot's iteration, which is Newton's from above. Measuring from the top keeps the depth
    accurate when the entries dwarf the amount.
    """
    depth, before = amount, len(y) + 1
    while True:
        total, count = amount, 0
        for i in range(len(y)):
            gap = top - (abs(y[i]) if absolute else y[i])
            total += gap if gap <= depth else 0.0
            count += gap <= depth
        if count == 0:  # only for data that are not finite, or no data
            return math.nan
        if count >= before:
            return depth
        depth, before = total / count, count
