"""Finds the rows of an affine array that are multiples of one another."""

from typing import NamedTuple

import numpy as np

from tvopt.model.affine import Affine
from tvopt.packing import Array


class Directions(NamedTuple):
    """Apart from its offset, row i is `factors[i]` times row `leaders[labels[i]]`."""

    leaders: Array
    labels: Array
    factors: Array


def directions(affine: Affine) -> Directions:
    """Every row must have an unknown. Leaders keep their order."""
    linear = affine.linear
    first = linear.rows.searchsorted(np.arange(affine.size))
    if not len(first):
        return Directions(first, first, np.zeros(0))
    leading = linear.values[first]
    ratios = linear.values / leading[linear.rows]
    digest = np.zeros(len(ratios), dtype=np.uint64)
    for word in (linear.columns.astype(np.uint64), linear.slots.astype(np.uint64), ratios):
        digest = mix(digest + word.view(np.uint64))
    _, seen, labels = np.unique(np.add.reduceat(digest, first), True, True)
    leaders = np.sort(seen)
    labels = leaders.searchsorted(seen)[labels]
    return Directions(leaders, labels, leading / leading[leaders][labels])


def mix(words: Array) -> Array:
    """Scrambles 64-bit words, one to one, so that sums of them do not collide."""
    words = words + np.uint64(0x9E3779B97F4A7C15)
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        words = (words ^ (words >> np.uint64(shift))) * np.uint64(multiplier)
    return words ^ (words >> np.uint64(31))
