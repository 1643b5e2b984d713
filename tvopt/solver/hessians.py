"""The Hessian of h at a pair y ∈ ∂h(u), for each function that the standard form keeps.

It is infinite across an active constraint or a kink, so it is combined with a `cap` as springs in
series are. In each group it is a diagonal plus a few orthonormal directions with their weights.
The kernels end with the tail of their function's own.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tvopt import functions as fn
from tvopt.functions.arithmetic import fill, inner, norm2, scale
from tvopt.functions.powers import raised
from tvopt.functions.roots import positive_root
from tvopt.functions.spectral import unpack
from tvopt.functions.views import group
from tvopt.jit.kernel import Floats, Indices, Kernel, kernel, routine
from tvopt.linalg.eigen import eigenvectors
from tvopt.packing import Array

_HALF_ROOT = math.sqrt(0.5)


@routine
def _capped(stiffness: float, cap: float) -> float:
    return 1.0 / (1.0 / stiffness + 1.0 / cap)


@kernel
def of_intervals(
    diagonal: Floats,
    y: Floats,
    cap: Floats,
    lower: Floats,
    upper: Floats,
    below: Floats,
    above: Floats,
) -> None:
    for i in range(len(lower)):
        is_held = (below[i] < y[i]) & (y[i] < above[i]) & ((y[i] != 0.0) | (lower[i] == upper[i]))
        diagonal[i] = cap[i] if is_held else 0.0


@kernel
def _huber(diagonal: Floats, u: Floats, cap: Floats, weight: Floats, threshold: Floats) -> None:
    for i in range(len(u)):
        diagonal[i] = _capped(2.0 * weight[i], cap[i]) if abs(u[i]) < threshold[i] else 0.0


@kernel
def _logistic(diagonal: Floats, u: Floats, cap: Floats, weight: Floats) -> None:
    for i in range(len(u)):
        power = math.exp(-abs(u[i]))
        diagonal[i] = _capped(weight[i] * power / (1.0 + power) ** 2, cap[i])


@kernel
def _neg_log(diagonal: Floats, u: Floats, cap: Floats, weight: Floats) -> None:
    for i in range(len(u)):
        diagonal[i] = _capped(weight[i] / u[i] / u[i], cap[i]) if u[i] > 0.0 else cap[i]


@kernel
def _neg_entr(diagonal: Floats, u: Floats, cap: Floats, weight: Floats) -> None:
    for i in range(len(u)):
        diagonal[i] = _capped(weight[i] / u[i], cap[i]) if u[i] > 0.0 else cap[i]


@kernel
def _exp(diagonal: Floats, u: Floats, cap: Floats, weight: Floats) -> None:
    for i in range(len(u)):
        diagonal[i] = _capped(weight[i] * math.exp(u[i]), cap[i]) if weight[i] > 0.0 else 0.0


@routine
def _of_power(s: float, cap: float, weight: float, p: float) -> float:
    return _capped(weight * abs(p * (p - 1.0)) * raised(s, p - 2.0), cap) if weight > 0.0 else 0.0


@kernel
def _power(diagonal: Floats, u: Floats, cap: Floats, weight: Floats, exponent: Floats) -> None:
    for i in range(len(u)):
        diagonal[i] = _of_power(u[i], cap[i], weight[i], exponent[i]) if u[i] > 0.0 else cap[i]


@kernel
def _abs_power(diagonal: Floats, u: Floats, cap: Floats, weight: Floats, exponent: Floats) -> None:
    for i in range(len(u)):
        diagonal[i] = _of_power(abs(u[i]), cap[i], weight[i], exponent[i])


@kernel
def _pos_power(diagonal: Floats, u: Floats, cap: Floats, weight: Floats, exponent: Floats) -> None:
    for i in range(len(u)):
        diagonal[i] = _of_power(u[i], cap[i], weight[i], exponent[i]) if u[i] >= 0.0 else 0.0


@routine
def _write_round(
    diagonal: Floats, direction: Floats, u: Floats, y: Floats, cap: float, radial: float
) -> float:
    """For a function of ‖u‖ with that stiffness along u. Returns the weight of that direction."""
    length, force = norm2(u), norm2(y)
    if length == 0.0 or force == 0.0:
        fill(diagonal, cap if force else 0.0)
        fill(direction, 0.0)
        return 0.0
    across = _capped(force / length, cap)
    fill(diagonal, across)
    scale(direction, u, 1.0 / length)
    return _capped(radial, cap) - across


@kernel
def _norm2(
    diagonal: Floats,
    directions: Floats,
    weights: Floats,
    u: Floats,
    y: Floats,
    cap: Floats,
    starts: Indices,
) -> None:
    for g in range(len(weights)):
        outs = group(diagonal, starts, g), group(directions, starts, g)
        pair = group(u, starts, g), group(y, starts, g)
        weights[g] = _write_round(*outs, *pair, cap[starts[g]], 0.0)


@kernel
def _ball2(
    diagonal: Floats,
    directions: Floats,
    weights: Floats,
    u: Floats,
    y: Floats,
    cap: Floats,
    starts: Indices,
    radius: Floats,
) -> None:
    for g in range(len(weights)):
        outs = group(diagonal, starts, g), group(directions, starts, g)
        pair = group(u, starts, g), group(y, starts, g)
        weights[g] = _write_round(*outs, *pair, cap[starts[g]], math.inf)


@kernel
def _ball1(
    diagonal: Floats,
    directions: Floats,
    weights: Floats,
    u: Floats,
    y: Floats,
    cap: Floats,
    starts: Indices,
    radius: Floats,
) -> None:
    """On a face of the ball, the zeros stay zero and the other magnitudes keep their sum."""
    for g in range(len(weights)):
        is_active = norm2(group(y, starts, g)) > 0.0
        support = 0
        for i in range(starts[g], starts[g + 1]):
            support += u[i] != 0.0
        for i in range(starts[g], starts[g + 1]):
            diagonal[i] = cap[i] if is_active and u[i] == 0.0 else 0.0
            is_moving = is_active and u[i] != 0.0
            directions[i] = math.copysign(support**-0.5, u[i]) if is_moving else 0.0
        weights[g] = cap[starts[g]] if is_active and support else 0.0


@routine
def _write_cone(
    diagonal: Floats,
    directions: Floats,
    weights: Floats,
    u: Floats,
    y: Floats,
    cap: float,
    across: float,
) -> None:
    """The boundary of a cone is flat along the ray u, and rigid along the normal y."""
    ray, normal = directions[: len(u)], directions[len(u) : 2 * len(u)]
    length, force = norm2(u), norm2(y)
    is_on_boundary = length > 0.0 and force > 0.0
    across = _capped(across, cap) if across >= 0.0 else cap
    fill(diagonal, across if is_on_boundary else cap if force else 0.0)
    scale(ray, u, 1.0 / length if is_on_boundary else 0.0)
    scale(normal, y, 1.0 / force if is_on_boundary else 0.0)
    weights[0] = -across if is_on_boundary else 0.0
    weights[1] = cap - across if is_on_boundary else 0.0


@kernel
def _second_order_cone(
    diagonal: Floats,
    directions: Floats,
    weights: Floats,
    u: Floats,
    y: Floats,
    cap: Floats,
    starts: Indices,
) -> None:
    for g in range(len(starts) - 1):
        first = starts[g]
        outs = group(diagonal, starts, g), directions[2 * first :], weights[2 * g :]
        pair = group(u, starts, g), group(y, starts, g)
        _write_cone(*outs, *pair, cap[first], abs(y[first]) / u[first])


@routine
def _tangent(u: Floats, y: Floats) -> tuple[float, float, float]:
    """The unit vector across both the ray and the normal, in three dimensions."""
    a, b, c = u[1] * y[2] - u[2] * y[1], u[2] * y[0] - u[0] * y[2], u[0] * y[1] - u[1] * y[0]
    length = math.sqrt(a * a + b * b + c * c)
    return a / length, b / length, c / length


@kernel
def _exponential_cone(
    diagonal: Floats,
    directions: Floats,
    weights: Floats,
    u: Floats,
    y: Floats,
    cap: Floats,
    starts: Indices,
) -> None:
    """The constraint u₁·exp(u₀/u₁) ≤ u₂ has the multiplier −y₂, and y₀ = −y₂·exp(u₀/u₁)."""
    for g in range(len(starts) - 1):
        ray, normal = group(u, starts, g), group(y, starts, g)
        a, b, _ = _tangent(ray, normal)
        if ray[1] > 0.0:
            across = abs(normal[0]) / ray[1] * (a - b * ray[0] / ray[1]) ** 2
        else:  # the flat face, or its edge
            across = 0.0 if ray[0] < 0.0 and ray[2] > 0.0 else math.inf
        outs = group(diagonal, starts, g), directions[6 * g :], weights[2 * g :]
        _write_cone(*outs, ray, normal, cap[starts[g]], across)


@kernel
def _power_cone(
    diagonal: Floats,
    directions: Floats,
    weights: Floats,
    u: Floats,
    y: Floats,
    cap: Floats,
    starts: Indices,
    alpha: Floats,
) -> None:
    """The constraint |u₂| ≤ u₀^α·u₁^(1−α) has the multiplier |y₂|."""
    for g in range(len(starts) - 1):
        ray, normal = group(u, starts, g), group(y, starts, g)
        a, b, _ = _tangent(ray, normal)
        bend = alpha[g] * (1.0 - alpha[g]) * (a / ray[0] - b / ray[1]) ** 2
        outs = group(diagonal, starts, g), directions[6 * g :], weights[2 * g :]
        _write_cone(*outs, ray, normal, cap[starts[g]], abs(normal[2] * ray[2]) * bend)


@routine
def _write_spectral(
    diagonal: Floats,
    directions: Floats,
    weights: Floats,
    u: Floats,
    y: Floats,
    cap: Floats,
    starts: Indices,
    work: Floats,
    is_barrier: bool,
) -> None:
    """A direction for each pair of the eigenvectors that u and y share.

    Their eigenvalues multiply to −w for the barrier −w·log det, and to 0 for the cone. So those of
    u + ratio·y tell both.
    """
    at = 0
    for g in range(len(starts) - 1):
        first = int(starts[g])
        size = int(starts[g + 1]) - int(starts[g])
        point, slope = group(u, starts, g), group(y, starts, g)
        length, force = norm2(point), norm2(slope)
        ratio = length / force if length > 0.0 and force > 0.0 else 1.0
        both = group(diagonal, starts, g)
        for i in range(size):
            both[i] = point[i] + ratio * slope[i]
        values, V, rest = unpack(both, work)
        eigenvectors(values, V, rest)
        fill(both, 0.0)
        product = max(-ratio * inner(point, slope) / len(values), 0.0) if is_barrier else 0.0
        for a in range(len(values)):
            push = positive_root(-values[a], product) / ratio
            for b in range(a, len(values)):
                height = positive_root(values[b], product)
                weights[first] = _capped(push / height, cap[first]) if push > 0.0 else 0.0
                _write_pair(directions[at : at + size], V[a], V[b], a == b, weights[first] > 0.0)
                first += 1
                at += size


@kernel
def _semidefinite_cone(
    diagonal: Floats,
    directions: Floats,
    weights: Floats,
    u: Floats,
    y: Floats,
    cap: Floats,
    starts: Indices,
    work: Floats,
) -> None:
    _write_spectral(diagonal, directions, weights, u, y, cap, starts, work, False)


@kernel
def _neg_log_det(
    diagonal: Floats,
    directions: Floats,
    weights: Floats,
    u: Floats,
    y: Floats,
    cap: Floats,
    starts: Indices,
    work: Floats,
) -> None:
    _write_spectral(diagonal, directions, weights, u, y, cap, starts, work, True)


@routine
def _write_pair(out: Floats, a: Floats, b: Floats, is_same: bool, is_needed: bool) -> None:
    """The packed triangle of abᵀ + baᵀ, with length 1."""
    factor = (_HALF_ROOT if is_same else 1.0) * is_needed
    k = 0
    for i in range(len(a)):
        for j in range(i, len(a)):
            out[k + j - i] = factor * (a[i] * b[j] + a[j] * b[i])
        out[k] *= _HALF_ROOT
        k += len(a) - i


class OfGroups(NamedTuple):
    kernel: Kernel
    directions: Callable[[Array], Array]  # how many there are in groups of these sizes


def _two(sizes: Array) -> Array:
    return np.full_like(sizes, 2)


OF_ENTRIES = {
    fn.HUBER: _huber,
    fn.LOGISTIC: _logistic,
    fn.NEG_LOG: _neg_log,
    fn.NEG_ENTR: _neg_entr,
    fn.EXP: _exp,
    fn.POWER: _power,
    fn.ABS_POWER: _abs_power,
    fn.POS_POWER: _pos_power,
}
OF_GROUPS = {
    fn.NORM2: OfGroups(_norm2, np.ones_like),
    fn.BALL1: OfGroups(_ball1, np.ones_like),
    fn.BALL2: OfGroups(_ball2, np.ones_like),
    fn.SQUARED_BALL: OfGroups(_ball2, np.ones_like),
    fn.SOC: OfGroups(_second_order_cone, _two),
    fn.NORM_CONE: OfGroups(_second_order_cone, _two),
    fn.EXP_CONE: OfGroups(_exponential_cone, _two),
    fn.POWER_CONE: OfGroups(_power_cone, _two),
    fn.PSD: OfGroups(_semidefinite_cone, np.copy),
    fn.NEG_LOG_DET: OfGroups(_neg_log_det, np.copy),
}
