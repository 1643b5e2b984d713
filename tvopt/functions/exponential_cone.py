"""The exponential cone: the closure of the (x, y, z) with y > 0 and y e^(x/y) ≤ z.

Its curved boundary is made of the rays (ρ, 1, e^ρ), with outward normals (1, 1 - ρ, -e^-ρ).
A point projects on the ray whose plane with its normal holds the point, so a projection is
one equation in ρ. The reduction is Friberg's.
"""

import math

from tvopt.functions.arithmetic import clip, larger
from tvopt.functions.base import Function
from tvopt.functions.roots import MOST_STEPS, bracketed_step
from tvopt.jit.kernel import Floats, Indices, kernel, routine

# Beyond this |ρ|, the rays lie in the plane z = 0 or on the z axis, to within a rounding.
_FLAT = 50.0


@routine
def _ray(x: float, y: float, z: float) -> float:
    """The ρ of the projection, for a point in neither the cone nor its polar."""
    # Between these, the point has positive coordinates along both the ray and the normal.
    lower = clip(1.0 - y / x, -_FLAT, _FLAT) if x > 0.0 else -_FLAT
    upper = clip(x / y, -_FLAT, _FLAT) if y > 0.0 else _FLAT
    rho, stride = clip(0.0, lower, upper), math.inf
    for _ in range(MOST_STEPS):
        along, across, gram = (rho - 1.0) * x + y, x - rho * y, rho * (rho - 1.0) + 1.0
        # along e^ρ - across e^-ρ = z gram, divided by e^|ρ| to make it nearly linear.
        decay = math.exp(-abs(rho))
        up, down = (1.0, decay * decay) if rho > 0.0 else (decay * decay, 1.0)
        value = along * up - across * down - z * gram * decay
        slope = (along + x) * up + (across + y) * down - z * (2.0 * rho - 1.0) * decay
        slope -= value if rho > 0.0 else -value
        rho, lower, upper, stride = bracketed_step(rho, value, slope, lower, upper, stride)
        if stride == 0.0:
            break
    return rho


@routine
def _project(x: float, y: float, z: float) -> tuple[float, float, float]:
    if not math.isfinite(abs(x) + abs(y) + abs(z)):
        return math.nan, math.nan, math.nan
    if x <= 0.0 and y <= 0.0:
        return x, 0.0, larger(z, 0.0)
    if y > 0.0:
        height = y * math.exp(x / y)
        if height <= z or x < -_FLAT * y:
            return x, y, larger(z, height)
    if x > 0.0 and x * math.exp(y / x - 1.0) <= -z:
        return 0.0, 0.0, 0.0
    rho = _ray(x, y, z)
    power = math.exp(rho)
    # Unlike the coordinate `along`, this stays accurate when the ray is steep.
    length = larger(x * rho + y + z * power, 0.0) / (rho * rho + 1.0 + power * power)
    return length * rho, length, length * power


@kernel
def exp_cone_projection(out: Floats, v: Floats, starts: Indices) -> None:
    for g in range(len(starts) - 1):
        i = starts[g]
        out[i], out[i + 1], out[i + 2] = _project(v[i], v[i + 1], v[i + 2])


@kernel
def exp_cone_distance(out: Floats, y: Floats, starts: Indices) -> None:
    for g in range(len(starts) - 1):
        i = starts[g]
        a, b, c = _project(y[i], y[i + 1], y[i + 2])
        out[g] = math.sqrt((y[i] - a) ** 2 + (y[i + 1] - b) ** 2 + (y[i + 2] - c) ** 2)


EXP_CONE = Function("exp_cone", exp_cone_projection, exp_cone_distance, is_set=True)
