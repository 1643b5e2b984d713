"""Pairs (v, w) that lie on rising staircases, as a value and its multiplier do.

A staircase has three segments: -1, 0 and 1. Along each, one member of the pair is *basic* and the
other is fixed. On the outer segments, the basic one runs up to and from `middle`, while the other
is `left` and `right`. On the inner one, that other is basic and runs from `left` to `right`.

A pair is *stuck* if it is held halfway along a segment, to keep the basis regular. Then the member
that the segment fixes is the basic one, and its range is a single number.
"""

import math
from typing import NamedTuple

import numpy as np

from tvopt.jit.inlining import inlined
from tvopt.jit.kernel import Floats, Indices, indices


class Stairs(NamedTuple):
    left: Floats
    middle: Floats
    right: Floats
    segments: Floats
    fixed: Floats  # the member that is not basic
    lower: Floats  # of the basic one
    upper: Floats
    is_v_outer: Indices  # whether it is the basic one on the outer segments
    is_v_basic: Indices

    @classmethod
    def empty(cls, size: int) -> "Stairs":
        numbers = (np.zeros(size) for _ in range(7))
        return cls._make([*numbers, indices(np.zeros(size)), indices(np.zeros(size))])


@inlined
def level(stairs: Stairs, k: int, segment: float) -> float:
    """What the segment fixes."""
    return stairs.left[k] if segment < 0.0 else stairs.right[k] if segment else stairs.middle[k]


@inlined
def span(stairs: Stairs, k: int, segment: float) -> tuple[float, float]:
    """Outer segments with no step between them are one line."""
    if not segment:
        return stairs.left[k], stairs.right[k]
    if stairs.left[k] == stairs.right[k]:
        return -math.inf, math.inf
    return (-math.inf, stairs.middle[k]) if segment < 0.0 else (stairs.middle[k], math.inf)


@inlined
def runs_along_v(stairs: Stairs, k: int, segment: float) -> bool:
    return (segment != 0.0) == (stairs.is_v_outer[k] != 0)


@inlined
def is_stuck(stairs: Stairs, k: int) -> bool:
    return runs_along_v(stairs, k, stairs.segments[k]) != (stairs.is_v_basic[k] != 0)


@inlined
def next_segment(stairs: Stairs, k: int, direction: float) -> float:
    """The one that the pair enters when its basic member leaves its range in that direction."""
    return stairs.segments[k] + (0.0 if is_stuck(stairs, k) else direction)


@inlined
def put(stairs: Stairs, k: int, segment: float) -> None:
    stairs.segments[k], stairs.fixed[k] = segment, level(stairs, k, segment)
    stairs.lower[k], stairs.upper[k] = span(stairs, k, segment)
    stairs.is_v_basic[k] = runs_along_v(stairs, k, segment)


@inlined
def stick(stairs: Stairs, k: int, near: float) -> None:
    """Holds the basic member of a pair that is not stuck. At a corner, it just goes round."""
    lower, upper = stairs.lower[k], stairs.upper[k]
    if near <= lower or near >= upper:
        put(stairs, k, stairs.segments[k] + (-1.0 if near <= lower else 1.0))
    else:
        stairs.lower[k] = stairs.upper[k] = stairs.fixed[k]
        stairs.fixed[k], stairs.is_v_basic[k] = near, not stairs.is_v_basic[k]
