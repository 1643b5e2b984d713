"""Powers of one number, with an exponent p for each entry, and the exponential.

`POWER` lives on s ≥ 0, where it is s^p, or −s^p for 0 < p < 1. For p > 1, `ABS_POWER` extends it to
the whole line as |s|^p, and `POS_POWER` as max(s, 0)^p.
"""

import math

from tvopt.functions.arithmetic import larger, smaller
from tvopt.functions.base import Function
from tvopt.functions.roots import MOST_STEPS, SETTLED, positive_root, wright_omega
from tvopt.jit.kernel import Floats, kernel, routine


@routine
def raised(s: float, p: float) -> float:
    """s^p for s ≥ 0. A trading cost and its derivatives need only a square root."""
    if p == 1.5:
        return s * math.sqrt(s)
    if abs(p) == 0.5:
        return math.sqrt(s) if p > 0.0 else 1.0 / math.sqrt(s)
    return s**p


@routine
def _slope(s: float, p: float) -> float:
    return (p if p > 1.0 else -abs(p)) * raised(s, p - 1.0)


@routine
def _share_out(a: float, t_a: float, b: float, t_b: float) -> float:
    """The t with exp(a (t − t_a)) + exp(b (t − t_b)) = 1, for positive a and b.

    The logarithm of the sum is convex, so Newton's method from above never overshoots.
    """
    t = smaller(t_a, t_b)
    if not math.isfinite(t):
        return t
    for _ in range(MOST_STEPS):
        first, second = math.exp(a * (t - t_a)), math.exp(b * (t - t_b))
        total = first + second
        change = math.log(total) * total / (a * first + b * second)
        t -= change
        if not change > SETTLED:
            break
    return t


@routine
def _prox(v: float, step: float, p: float) -> float:
    """Solves u + step·slope(u) = v on u ≥ 0.

    Of its three monomials, one is the sum of the other two. That is solved for log u, in which
    nothing overflows, and a Newton step on u itself restores the digits that logarithms lose.
    """
    if step == 0.0 or v == math.inf or (p > 1.0 and v <= 0.0 and step > 0.0):
        return larger(v, 0.0)
    if p == 1.5:
        return positive_root(-1.5 * step, v) ** 2
    q, log_v, log_c = p - 1.0, math.log(abs(v)), math.log(step) + math.log(abs(p))
    if p > 1.0:  # u + c u^q = v
        u = math.exp(_share_out(1.0, log_v, q, (log_v - log_c) / q))
    elif v < 0.0:  # u + |v| = c u^q
        u = math.exp(_share_out(1.0 - q, log_c / (1.0 - q), -q, (log_v - log_c) / q))
    else:  # v + c u^q = u
        u = math.exp(-_share_out(1.0, -log_v, 1.0 - q, log_c / (q - 1.0)))
    pull = step * _slope(u, p)
    change = (u - v + pull) / (u + q * pull)
    return u - u * change if abs(change) < SETTLED else u


@kernel
def power_prox(out: Floats, v: Floats, step: Floats, exponent: Floats) -> None:
    for i in range(len(v)):
        out[i] = _prox(v[i], step[i], exponent[i])


@kernel
def power_value(out: Floats, y: Floats, exponent: Floats) -> None:
    for i in range(len(y)):
        sign = -1.0 if 0.0 < exponent[i] < 1.0 else 1.0
        out[i] = math.inf if y[i] < 0.0 else sign * raised(abs(y[i]), exponent[i])


@kernel
def power_gradient(out: Floats, y: Floats, exponent: Floats) -> None:
    for i in range(len(y)):
        out[i] = math.nan if y[i] < 0.0 else _slope(abs(y[i]), exponent[i])


@kernel
def abs_power_prox(out: Floats, v: Floats, step: Floats, exponent: Floats) -> None:
    for i in range(len(v)):
        out[i] = math.copysign(_prox(abs(v[i]), step[i], exponent[i]), v[i])


@kernel
def abs_power_value(out: Floats, y: Floats, exponent: Floats) -> None:
    for i in range(len(y)):
        out[i] = raised(abs(y[i]), exponent[i])


@kernel
def abs_power_gradient(out: Floats, y: Floats, exponent: Floats) -> None:
    for i in range(len(y)):
        out[i] = math.copysign(_slope(abs(y[i]), exponent[i]), y[i])


@kernel
def pos_power_prox(out: Floats, v: Floats, step: Floats, exponent: Floats) -> None:
    for i in range(len(v)):
        out[i] = smaller(v[i], _prox(v[i], step[i], exponent[i]))


@kernel
def pos_power_value(out: Floats, y: Floats, exponent: Floats) -> None:
    for i in range(len(y)):
        out[i] = raised(larger(y[i], 0.0), exponent[i])


@kernel
def pos_power_gradient(out: Floats, y: Floats, exponent: Floats) -> None:
    for i in range(len(y)):
        out[i] = _slope(larger(y[i], 0.0), exponent[i])


@routine
def _exp_prox(v: float, step: float) -> float:
    """Solves u + step·e^u = v."""
    linear = (v - step) / (1.0 + step)  # the root for 1 + u in the place of e^u
    if abs(linear) < 0.5:  # Newton's method on the difference keeps a small root's digits
        u, share = linear, step / (1.0 + step)
        for _ in range(MOST_STEPS):
            growth = math.expm1(u)
            change = (u - linear + share * (growth - u)) / (1.0 + share * growth)
            u -= change
            if not abs(change) > SETTLED * abs(u):
                break
        return u
    pull = wright_omega(v + math.log(step))
    u = math.log(pull) - math.log(step) if pull > 1.0 else v - pull
    pull = step * math.exp(u)
    change = (u - v + pull) / (1.0 + pull)
    return u - change if abs(change) < SETTLED else u


@kernel
def exp_prox(out: Floats, v: Floats, step: Floats) -> None:
    for i in range(len(v)):
        out[i] = _exp_prox(v[i], step[i])


@kernel
def exp_value(out: Floats, y: Floats) -> None:
    for i in range(len(y)):
        out[i] = math.exp(y[i])


POWER = Function(
    "power",
    power_prox,
    power_value,
    power_gradient,
    elementwise=True,
    on_half_line=True,
    data=("exponent",),
)
ABS_POWER = Function(
    "abs_power",
    abs_power_prox,
    abs_power_value,
    abs_power_gradient,
    elementwise=True,
    data=("exponent",),
)
POS_POWER = Function(
    "pos_power",
    pos_power_prox,
    pos_power_value,
    pos_power_gradient,
    elementwise=True,
    data=("exponent",),
)
EXP = Function("exp", exp_prox, exp_value, exp_value, elementwise=True)
