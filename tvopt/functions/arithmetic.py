"""Small routines that the catalogue shares. Unlike `min` and `max`, they never drop a NaN."""

import math

import numpy as np

from tvopt.jit.kernel import Floats, routine


@routine
def larger(a: float, b: float) -> float:
    return a if (a > b) | (a != a) else b


@routine
def smaller(a: float, b: float) -> float:
    return a if (a < b) | (a != a) else b


@routine
def clip(x: float, lower: float, upper: float) -> float:
    return smaller(larger(x, lower), upper)


@routine
def fill(out: Floats, value: float) -> None:
    for i in range(len(out)):
        out[i] = value


@routine
def scale(out: Floats, y: Floats, factor: float) -> None:
    for i in range(len(y)):
        out[i] = factor * y[i]


@routine
def add_multiple(out: Floats, factor: float, y: Floats) -> None:
    """`out` may be longer than y."""
    for i in range(len(y)):
        out[i] += factor * y[i]


@routine
def inner(y: Floats, other: Floats) -> float:
    """`other` may be longer than y."""
    total = 0.0
    for i in range(len(y)):
        total += y[i] * other[i]
    return total


@routine
def squared_distance(a: Floats, b: Floats, weights: Floats) -> float:
    total = 0.0
    for i in range(len(a)):
        total += weights[i] * (a[i] - b[i]) ** 2
    return total


@routine
def all_finite(y: Floats) -> bool:
    zero = 0.0
    for i in range(len(y)):
        zero += 0.0 * y[i]
    return zero == 0.0


@routine
def norm1(y: Floats) -> float:
    total = 0.0
    for i in range(len(y)):
        total += abs(y[i])
    return total


@routine
def norm2(y: Floats) -> float:
    total = 0.0
    for i in range(len(y)):
        total += y[i] * y[i]
    return math.sqrt(total)


@routine
def peak(y: Floats, absolute: bool) -> float:
    """The largest entry, or the largest absolute value."""
    top, invalid = 0.0 if absolute else -math.inf, False
    for i in range(len(y)):
        height = abs(y[i]) if absolute else y[i]
        top = height if height > top else top
        invalid |= height != height
    return math.nan if invalid else top


@routine
def bits_of(value: float) -> int:
    """Magnitudes compare as their bits do. That vectorizes, and ranks NaN above all numbers."""
    return int(np.float64(value).view(np.int64)) & 0x7FFFFFFFFFFFFFFF


@routine
def from_bits(bits: int) -> float:
    return np.int64(bits).view(np.float64)
