"""The second-order cone: the groups (t, x) with ‖x‖ ≤ t."""

import math

from tvopt.functions.arithmetic import larger, norm2, scale
from tvopt.functions.base import Function
from tvopt.functions.views import group
from tvopt.jit.kernel import Floats, Indices, kernel


@kernel
def soc_projection(out: Floats, v: Floats, starts: Indices) -> None:
    for g in range(len(starts) - 1):
        result, entries = group(out, starts, g), group(v, starts, g)
        t, norm = entries[0], norm2(entries[1:])
        if norm <= t:
            height, factor = t, 1.0
        elif norm <= -t:
            height = factor = 0.0
        else:
            height = 0.5 * (t + norm)
            factor = height / norm
        scale(result, entries, factor)
        result[0] = height


@kernel
def soc_distance(out: Floats, y: Floats, starts: Indices) -> None:
    for g in range(len(starts) - 1):
        entries = group(y, starts, g)
        t, norm = entries[0], norm2(entries[1:])
        if norm <= t:
            out[g] = 0.0
        elif norm <= -t:
            out[g] = math.sqrt(t * t + norm * norm)
        else:
            out[g] = (norm - t) * math.sqrt(0.5)


@kernel
def norm_excess(out: Floats, y: Floats, starts: Indices) -> None:
    for g in range(len(out)):
        total = 0.0
        for i in range(starts[g] + 1, starts[g + 1]):
            total += y[i] * y[i]
        out[g] = larger(math.sqrt(total) - y[starts[g]], 0.0)


SOC = Function("soc", soc_projection, soc_distance, is_set=True)
# The same set written as ‖x‖ ≤ t, which is how its violation is then measured.
NORM_CONE = Function("norm_cone", soc_projection, norm_excess, is_set=True)
