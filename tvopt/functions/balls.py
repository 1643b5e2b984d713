"""Balls about the origin. A projection takes a negative radius for 0."""

import math

from tvopt.functions.arithmetic import larger, norm1, norm2, peak, scale
from tvopt.functions.base import Function
from tvopt.functions.roots import cut_depth
from tvopt.functions.views import group
from tvopt.jit.kernel import Floats, Indices, kernel


@kernel
def ball1_projection(out: Floats, v: Floats, starts: Indices, radius: Floats) -> None:
    for g in range(len(starts) - 1):
        result, entries = group(out, starts, g), group(v, starts, g)
        if norm1(entries) <= radius[g]:
            scale(result, entries, 1.0)
            continue
        top = peak(entries, True)
        depth = cut_depth(entries, top, larger(radius[g], 0.0), True)
        for i in range(len(entries)):
            gap = top - abs(entries[i])
            result[i] = 0.0 if gap >= depth else math.copysign(depth - gap, entries[i])


@kernel
def ball1_violation(out: Floats, y: Floats, starts: Indices, radius: Floats) -> None:
    for g in range(len(starts) - 1):
        out[g] = larger(norm1(group(y, starts, g)) - radius[g], 0.0)


@kernel
def ball2_projection(out: Floats, v: Floats, starts: Indices, radius: Floats) -> None:
    for g in range(len(starts) - 1):
        entries = group(v, starts, g)
        norm, limit = norm2(entries), larger(radius[g], 0.0)
        scale(group(out, starts, g), entries, 1.0 if norm <= limit else limit / norm)


@kernel
def ball2_violation(out: Floats, y: Floats, starts: Indices, radius: Floats) -> None:
    for g in range(len(starts) - 1):
        out[g] = larger(norm2(group(y, starts, g)) - radius[g], 0.0)


@kernel
def squared_ball_violation(out: Floats, y: Floats, starts: Indices, radius: Floats) -> None:
    for g in range(len(out)):
        total = 0.0
        for value in group(y, starts, g):
            total += value * value
        out[g] = larger(total - radius[g] * abs(radius[g]), 0.0)


BALL1 = Function("ball1", ball1_projection, ball1_violation, is_set=True, data=("radius",))
BALL2 = Function("ball2", ball2_projection, ball2_violation, is_set=True, data=("radius",))
# The same set written with squares, which is how its violation is then measured.
SQUARED_BALL = Function(
    "squared_ball", ball2_projection, squared_ball_violation, is_set=True, data=("radius",)
)
