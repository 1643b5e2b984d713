"""The power cone: the (x, y, z) with x, y ≥ 0 and x^α y^(1-α) ≥ |z|, for 0 < α < 1.

A projection keeps part of |z| and removes the rest, and its x and y follow from the product
of the two parts (Hien's reduction). The unknown here is the logarithm of their ratio, which
resolves either part however small it is.
"""

import math

from tvopt.functions.arithmetic import larger
from tvopt.functions.base import Function
from tvopt.functions.roots import MOST_STEPS, bracketed_step
from tvopt.jit.kernel import Floats, Indices, kernel, routine

# Beyond this logarithm, the smaller part moves the projection by less than a rounding.
_LOPSIDED = 80.0


@routine
def _raised(x: float, push: float) -> tuple[float, float]:
    """The positive u with u (u - x) = push, and the derivative of log u in log push."""
    root = math.sqrt(x * x + 4.0 * push)
    far = 0.5 * (abs(x) + root)
    near = push / far
    return (far, near / root) if x > 0.0 else (near, far / root)


@routine
def _split(x: float, y: float, alpha: float, logarithm: float) -> tuple[float, ...]:
    """For |z| = 1: the candidate projection, and its logarithmic violation with its slope."""
    ratio = math.exp(logarithm)
    removed = 1.0 / (1.0 + ratio)
    kept = ratio * removed
    a, a_growth = _raised(x, alpha * kept * removed)
    b, b_growth = _raised(y, (1.0 - alpha) * kept * removed)
    value = -alpha * math.log(a / kept) - (1.0 - alpha) * math.log(b / kept)
    growth = alpha * a_growth + (1.0 - alpha) * b_growth
    return a, b, kept, value, removed + growth * (kept - removed)


@routine
def _project(x: float, y: float, z: float, alpha: float) -> tuple[float, float, float]:
    size, beta = abs(z), 1.0 - alpha
    if not math.isfinite(abs(x) + abs(y) + size + alpha):
        return math.nan, math.nan, math.nan
    if x >= 0.0 and y >= 0.0 and x**alpha * y**beta >= size:
        return x, y, z
    if x <= 0.0 and y <= 0.0 and (-x / alpha) ** alpha * (-y / beta) ** beta >= size:
        return 0.0, 0.0, 0.0
    if size <= 1e-30 * (abs(x) + abs(y)):
        return larger(x, 0.0), larger(y, 0.0), 0.0
    logarithm, lower, upper, stride = 0.0, -_LOPSIDED, _LOPSIDED, math.inf
    for _ in range(MOST_STEPS):
        a, b, kept, value, slope = _split(x / size, y / size, alpha, logarithm)
        if stride == 0.0:
            break
        logarithm, lower, upper, stride = bracketed_step(
            logarithm, value, slope, lower, upper, stride
        )
    return a * size, b * size, kept * z


@kernel
def power_cone_projection(out: Floats, v: Floats, starts: Indices, alpha: Floats) -> None:
    for g in range(len(starts) - 1):
        i = starts[g]
        out[i], out[i + 1], out[i + 2] = _project(v[i], v[i + 1], v[i + 2], alpha[g])


@kernel
def power_cone_distance(out: Floats, y: Floats, starts: Indices, alpha: Floats) -> None:
    for g in range(len(starts) - 1):
        i = starts[g]
        a, b, c = _project(y[i], y[i + 1], y[i + 2], alpha[g])
        out[g] = math.sqrt((y[i] - a) ** 2 + (y[i + 1] - b) ** 2 + (y[i + 2] - c) ** 2)


POWER_CONE = Function(
    "power_cone", power_cone_projection, power_cone_distance, is_set=True, data=("alpha",)
)
