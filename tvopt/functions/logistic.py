"""The logistic loss and log-sum-exp, its form for many classes.

A call to the C library's `exp` or `log1p` stops a loop from vectorizing, so values and
gradients use series of their own.
"""

import math

import numpy as np

from tvopt.functions.arithmetic import peak, scale, smaller
from tvopt.functions.base import Function
from tvopt.functions.roots import MOST_STEPS, SETTLED, wright_omega
from tvopt.functions.views import group
from tvopt.jit.kernel import Floats, Indices, kernel, routine

_LOG_2 = math.log(2.0)
_UNDERFLOW = -708.0
# Highest power first, and long enough for full precision on the ranges used below.
_EXP_SERIES = np.array([1 / math.factorial(k) for k in reversed(range(14))])
_ATANH_SERIES = np.array([1 / (2 * k + 1) for k in reversed(range(16))])


@routine
def _exp(x: float) -> float:
    """e^x for x ≤ 0, as 2^k e^r with |r| ≤ log(2) / 2."""
    k = np.rint((x if x > _UNDERFLOW else _UNDERFLOW) * (1.0 / _LOG_2))
    r = x - k * _LOG_2
    series = 0.0
    for i in range(len(_EXP_SERIES)):
        series = series * r + _EXP_SERIES[i]
    power = np.int64((np.int32(k) + 1023) << 52).view(np.float64)
    return 0.0 if x < _UNDERFLOW else series * power


@routine
def _log1p(x: float) -> float:
    """log(1 + x) for 0 ≤ x ≤ 1, as 2 atanh(x / (2 + x))."""
    s = x / (2.0 + x)
    square, series = s * s, 0.0
    for i in range(len(_ATANH_SERIES)):
        series = series * square + _ATANH_SERIES[i]
    return 2.0 * s * series


@routine
def _negative_prox(v: float, step: float) -> float:
    """Solves u + step * sigmoid(u) = v for v ≤ step / 2, where the root is not positive.

    The left side is convex there, so Newton's method from above never overshoots.
    """
    u, linear = smaller(v, 0.0), (v - 0.5 * step) / (1.0 + 0.25 * step)
    if step > 2.0:  # sigmoid(u) ≥ e^u / 2 gives a bound that is within 2 of the root
        offset = math.log(0.5 * step)
        if v + offset > 1.0:
            u = smaller(u, math.log(v + offset) - offset)
    for _ in range(MOST_STEPS):
        power = math.exp(u)
        sigmoid = power / (1.0 + power)
        if u > -1.0:  # measured from the root for the tangent at 0, to keep a small one's digits
            bend = step * (0.5 * math.expm1(u) / (1.0 + power) - 0.25 * u)
            excess = (u - linear) * (1.0 + 0.25 * step) + bend
        else:
            excess = u - v + step * sigmoid
        change = excess / (1.0 + step * sigmoid * (1.0 - sigmoid))
        u -= change
        if not abs(change) > SETTLED:
            break
    return u


@kernel
def logistic_prox(out: Floats, v: Floats, step: Floats) -> None:
    for i in range(len(v)):
        mirrored = v[i] > 0.5 * step[i]  # since sigmoid(u) = 1 - sigmoid(-u)
        u = _negative_prox(step[i] - v[i] if mirrored else v[i], step[i])
        out[i] = -u if mirrored else u


@kernel
def logistic_value(out: Floats, y: Floats) -> None:
    for i in range(len(y)):
        out[i] = (y[i] if y[i] > 0.0 else 0.0) + _log1p(_exp(-abs(y[i])))


@kernel
def logistic_gradient(out: Floats, y: Floats) -> None:
    for i in range(len(y)):
        power = _exp(-abs(y[i]))
        out[i] = (1.0 if y[i] > 0.0 else power) / (1.0 + power)


@routine
def _log_sum_exp_prox(out: Floats, v: Floats, step: float) -> None:
    """The moves v - u are ω(v - max(v) + level), at the level where they add up to `step`.

    Their sum is convex in the level, so Newton's method from above never overshoots.
    """
    top = peak(v, False)
    level = step + math.log(step)
    for _ in range(MOST_STEPS):
        total = slope = 0.0
        for i in range(len(v)):
            out[i] = wright_omega(v[i] - top + level)
            total += out[i]
            slope += out[i] / (1.0 + out[i])
        change = (total - step) / slope
        if not change > SETTLED + 1e-15 * level:
            break
        level -= change
    for i in range(len(v)):
        out[i] = v[i] - out[i] * (1.0 - change / (1.0 + out[i]))


@kernel
def log_sum_exp_prox(out: Floats, v: Floats, step: Floats, starts: Indices) -> None:
    for g in range(len(starts) - 1):
        if step[g] < 1e-300:
            scale(group(out, starts, g), group(v, starts, g), 1.0)
        else:
            _log_sum_exp_prox(group(out, starts, g), group(v, starts, g), step[g])


@kernel
def log_sum_exp_value(out: Floats, y: Floats, starts: Indices) -> None:
    for g in range(len(starts) - 1):
        entries = group(y, starts, g)
        top, total = peak(entries, False), 0.0
        for i in range(len(entries)):
            total += _exp(entries[i] - top)
        out[g] = top if math.isinf(top) else top + math.log(total)


@kernel
def softmax(out: Floats, y: Floats, starts: Indices) -> None:
    for g in range(len(starts) - 1):
        weights, entries = group(out, starts, g), group(y, starts, g)
        top, total = peak(entries, False), 0.0
        for i in range(len(entries)):
            weights[i] = _exp(entries[i] - top)
            total += weights[i]
        for i in range(len(entries)):
            weights[i] /= total


LOGISTIC = Function(
    "logistic", logistic_prox, logistic_value, logistic_gradient, smoothness=0.25, elementwise=True
)
LOG_SUM_EXP = Function("log_sum_exp", log_sum_exp_prox, log_sum_exp_value, softmax, smoothness=0.5)
