"""The Euclidean norm, the largest size and the largest entry of each group."""

from tvopt.functions.arithmetic import clip, larger, norm2, peak, scale, smaller
from tvopt.functions.base import Function
from tvopt.functions.roots import cut_depth
from tvopt.functions.views import group
from tvopt.jit.kernel import Floats, Indices, kernel


@kernel
def norm2_prox(out: Floats, v: Floats, step: Floats, starts: Indices) -> None:
    for g in range(len(starts) - 1):
        entries = group(v, starts, g)
        norm = norm2(entries)
        scale(group(out, starts, g), entries, 0.0 if norm <= step[g] else 1.0 - step[g] / norm)


@kernel
def norm2_value(out: Floats, y: Floats, starts: Indices) -> None:
    for g in range(len(starts) - 1):
        out[g] = norm2(group(y, starts, g))


@kernel
def norm_inf_prox(out: Floats, v: Floats, step: Floats, starts: Indices) -> None:
    for g in range(len(starts) - 1):
        result, entries = group(out, starts, g), group(v, starts, g)
        top = peak(entries, True)
        level = larger(top - cut_depth(entries, top, step[g], True), 0.0)
        for i in range(len(entries)):
            result[i] = clip(entries[i], -level, level)


@kernel
def norm_inf_value(out: Floats, y: Floats, starts: Indices) -> None:
    for g in range(len(starts) - 1):
        out[g] = peak(group(y, starts, g), True)


@kernel
def max_prox(out: Floats, v: Floats, step: Floats, starts: Indices) -> None:
    for g in range(len(starts) - 1):
        result, entries = group(out, starts, g), group(v, starts, g)
        top = peak(entries, False)
        level = top - cut_depth(entries, top, step[g], False)
        for i in range(len(entries)):
            result[i] = smaller(entries[i], level)


@kernel
def max_value(out: Floats, y: Floats, starts: Indices) -> None:
    for g in range(len(starts) - 1):
        out[g] = peak(group(y, starts, g), False)


NORM2 = Function("norm2", norm2_prox, norm2_value, degree=1)
NORM_INF = Function("norm_inf", norm_inf_prox, norm_inf_value, degree=1)
MAX = Function("max", max_prox, max_value, degree=1)
