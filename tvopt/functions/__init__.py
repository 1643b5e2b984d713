"""The catalogue: value, gradient, prox or projection of each function and set."""

from tvopt.functions.balls import BALL1, BALL2, SQUARED_BALL
from tvopt.functions.base import Function
from tvopt.functions.elementwise import ABS, HINGE, HUBER, NEG_ENTR, NEG_LOG, NONPOS, SQUARE, ZERO
from tvopt.functions.exponential_cone import EXP_CONE
from tvopt.functions.logistic import LOG_SUM_EXP, LOGISTIC
from tvopt.functions.norms import MAX, NORM2, NORM_INF
from tvopt.functions.power_cone import POWER_CONE
from tvopt.functions.powers import ABS_POWER, EXP, POS_POWER, POWER
from tvopt.functions.quadratic import LINEAR, PRODUCT
from tvopt.functions.second_order_cone import NORM_CONE, SOC
from tvopt.functions.spectral import NEG_LOG_DET, NUCLEAR, PSD
from tvopt.functions.total_variation import TV

__all__ = [
    "ABS",
    "ABS_POWER",
    "BALL1",
    "BALL2",
    "EXP",
    "EXP_CONE",
    "HINGE",
    "HUBER",
    "LINEAR",
    "LOGISTIC",
    "LOG_SUM_EXP",
    "MAX",
    "NEG_ENTR",
    "NEG_LOG",
    "NEG_LOG_DET",
    "NONPOS",
    "NORM2",
    "NORM_CONE",
    "NORM_INF",
    "NUCLEAR",
    "POS_POWER",
    "POWER",
    "POWER_CONE",
    "PRODUCT",
    "PSD",
    "SOC",
    "SQUARE",
    "SQUARED_BALL",
    "TV",
    "ZERO",
    "Function",
]
