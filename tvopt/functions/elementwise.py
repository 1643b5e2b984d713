"""Functions and sets of one number, applied to every entry."""

import math

from tvopt.functions.arithmetic import clip, larger, smaller
from tvopt.functions.base import Function
from tvopt.functions.roots import positive_root, wright_omega
from tvopt.jit.kernel import Floats, kernel


@kernel
def square_prox(out: Floats, v: Floats, step: Floats) -> None:
    for i in range(len(v)):
        out[i] = v[i] / (1.0 + 2.0 * step[i])


@kernel
def square_value(out: Floats, y: Floats) -> None:
    for i in range(len(y)):
        out[i] = y[i] * y[i]


@kernel
def square_gradient(out: Floats, y: Floats) -> None:
    for i in range(len(y)):
        out[i] = 2.0 * y[i]


@kernel
def huber_prox(out: Floats, v: Floats, step: Floats, threshold: Floats) -> None:
    for i in range(len(v)):
        inside = v[i] / (1.0 + 2.0 * step[i])
        outside = larger(abs(v[i]) - 2.0 * step[i] * threshold[i], threshold[i])
        out[i] = inside if abs(inside) <= threshold[i] else math.copysign(outside, v[i])


@kernel
def huber_value(out: Floats, y: Floats, threshold: Floats) -> None:
    for i in range(len(y)):
        inside = smaller(abs(y[i]), threshold[i])
        out[i] = inside * (2.0 * abs(y[i]) - inside)


@kernel
def huber_gradient(out: Floats, y: Floats, threshold: Floats) -> None:
    for i in range(len(y)):
        out[i] = 2.0 * clip(y[i], -threshold[i], threshold[i])


@kernel
def neg_log_prox(out: Floats, v: Floats, step: Floats) -> None:
    for i in range(len(v)):
        out[i] = positive_root(v[i], step[i])


@kernel
def neg_log_value(out: Floats, y: Floats) -> None:
    for i in range(len(y)):
        out[i] = math.inf if y[i] <= 0.0 else -math.log(y[i])


@kernel
def neg_log_gradient(out: Floats, y: Floats) -> None:
    for i in range(len(y)):
        out[i] = math.nan if y[i] < 0.0 else -1.0 / abs(y[i])


@kernel
def neg_entr_prox(out: Floats, v: Floats, step: Floats) -> None:
    for i in range(len(v)):
        if step[i] <= 1e-300 * abs(v[i]):
            out[i] = larger(v[i], 0.0)
        else:
            level = v[i] / step[i] - 1.0
            ratio = wright_omega(level - math.log(step[i]))  # u / step, which may underflow
            out[i] = step[i] * ratio if ratio > 1.0 else math.exp(level - ratio)


@kernel
def neg_entr_value(out: Floats, y: Floats) -> None:
    for i in range(len(y)):
        if y[i] <= 0.0:
            out[i] = math.inf if y[i] < 0.0 else 0.0
        else:
            out[i] = y[i] * math.log(y[i])


@kernel
def neg_entr_gradient(out: Floats, y: Floats) -> None:
    for i in range(len(y)):
        out[i] = 1.0 + math.log(y[i])


@kernel
def hinge_prox(out: Floats, v: Floats, step: Floats) -> None:
    for i in range(len(v)):
        out[i] = v[i] - clip(v[i], 0.0, step[i])


@kernel
def positive_part(out: Floats, y: Floats) -> None:
    for i in range(len(y)):
        out[i] = larger(y[i], 0.0)


@kernel
def nonpos_projection(out: Floats, v: Floats) -> None:
    for i in range(len(v)):
        out[i] = smaller(v[i], 0.0)


@kernel
def zero_projection(out: Floats, v: Floats) -> None:
    for i in range(len(v)):
        out[i] = v[i] if math.isnan(v[i]) else 0.0


@kernel
def magnitude(out: Floats, y: Floats) -> None:
    for i in range(len(y)):
        out[i] = abs(y[i])


SQUARE = Function(
    "square", square_prox, square_value, square_gradient, smoothness=2.0, elementwise=True, degree=2
)
HUBER = Function(
    "huber",
    huber_prox,
    huber_value,
    huber_gradient,
    smoothness=2.0,
    elementwise=True,
    data=("threshold",),
    degree=2,
)
NEG_LOG = Function(
    "neg_log",
    neg_log_prox,
    neg_log_value,
    neg_log_gradient,
    elementwise=True,
    on_half_line=True,
    degree=0,
)
NEG_ENTR = Function(
    "neg_entr",
    neg_entr_prox,
    neg_entr_value,
    neg_entr_gradient,
    elementwise=True,
    on_half_line=True,
)
ABS = Function("abs", None, magnitude, elementwise=True, degree=1)
HINGE = Function("hinge", hinge_prox, positive_part, elementwise=True, degree=1)
NONPOS = Function("nonpos", nonpos_projection, positive_part, elementwise=True, is_set=True)
ZERO = Function("zero", zero_projection, magnitude, elementwise=True, is_set=True)
