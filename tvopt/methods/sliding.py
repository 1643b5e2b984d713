"""Sees from two samples that a horizon recedes or a window slides, along which axes and how far.

An array *slides* by a lag if it is much nearer to its former self that many stages on, than in
place. The variables have their stages along the axes that are about as long as one that slides.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tvopt.model.stages import FIRST, STILL
from tvopt.packing import Array, Field

_FEWEST_STAGES = 6  # fewer would seem to slide by chance
_MOST_LINES = 8  # along the axis, and
_MOST_STAGES = 32  # of each, are compared
NEARER = 0.5  # the distance after a slide, beside that in place
_AS_NEAR = 1.3  # a lesser lag within this of the least distance wins, since data may be periodic
_EXTRA_STAGES = 2  # states have one more than inputs, and second differences two fewer


class Slide(NamedTuple):
    array: Array  # of places in a flat vector
    axis: int
    lag: int
    distance: float  # beside that in place


def arrays_of(fields: Iterable[Field]) -> list[Array]:
    """The places of each field. Many of one shape are also stacked, as stages written singly."""
    alike = defaultdict(list)
    for field in fields:
        packing = field.parts[0]
        if packing.is_plain and field.size:
            alike[packing.shape].append(np.arange(field.size).reshape(packing.shape) + field.start)
    stacks = [np.stack(each) for each in alike.values() if len(each) >= _FEWEST_STAGES]
    singles = [each for group in alike.values() for each in group[: 4 * _FEWEST_STAGES]]
    return stacks + singles


def find_slides(arrays: Sequence[Array], old: Array, new: Array) -> list[Slide]:
    """Of each array that slides from `old` to `new`, along the axis where that is clearest."""
    slides = []
    for array in arrays:
        found = [Slide(array, k, *_best_lag(_lines(array, k), old, new)) for k in _long_axes(array)]
        best = min(found, key=lambda slide: slide.distance, default=None)
        if best and best.distance < NEARER:
            slides.append(best)
    return slides


def earlier_by(arrays: Sequence[Array], slides: Sequence[Slide], x: Array) -> Array:
    """For each unknown of x, the one a lag before it, or `FIRST`, or `STILL`."""
    earlier, lag = np.full(len(x), STILL), slides[0].lag
    for array in arrays:
        doubts = [(_doubt(array, axis, slides, x), axis) for axis in _long_axes(array)]
        doubt, axis = min(doubts, default=((np.inf,), 0))
        if doubt[0] <= _EXTRA_STAGES and (earlier[array] == STILL).all():
            stages = _lines(array, axis)
            earlier[stages[:lag]], earlier[stages[lag:]] = FIRST, stages[:-lag]
    return earlier


def _doubt(array: Array, axis: int, slides: Sequence[Slide], x: Array) -> tuple[float, ...]:
    """That the stages lie along this axis: by its length, its position and x's roughness."""
    if any(slide.array is array and slide.axis == axis for slide in slides):
        return (0.0,)
    gap = min(abs(array.shape[axis] - slide.array.shape[slide.axis]) for slide in slides)
    has_model = any((slide.array.ndim, slide.axis) == (array.ndim, axis) for slide in slides)
    return max(gap, 1), not has_model, np.abs(np.diff(x[array], axis=axis)).mean()


def slid_back(theta: Array, slides: Iterable[Slide]) -> Array:
    """What θ was before, had those arrays slid exactly. The stages that left are NaN."""
    before = theta.copy()
    for array, axis, lag, _ in slides:
        stages = _lines(array, axis)
        before[stages[:lag]], before[stages[lag:]] = np.nan, theta[stages[:-lag]]
    return before


def neighbours(field: Field, lengths: Sequence[int]) -> list[Array]:
    """For each axis about as long as one of these: some entries, above those a stage before."""
    found = []
    for array in arrays_of([field]):
        for axis in _long_axes(array):
            if any(abs(array.shape[axis] - length) <= _EXTRA_STAGES for length in lengths):
                lines = _lines(array - field.start, axis)
                pairs = np.c_[lines[1:].ravel(), lines[:-1].ravel()]
                found.append(_spread(pairs, _MOST_LINES * _MOST_STAGES).T)
    return found


def _long_axes(array: Array) -> list[int]:
    return [axis for axis, length in enumerate(array.shape) if length >= _FEWEST_STAGES]


def _lines(array: Array, axis: int) -> Array:
    """With a row for each stage."""
    return np.moveaxis(array, axis, 0).reshape(array.shape[axis], -1)


def _best_lag(places: Array, old: Array, new: Array) -> tuple[int, float]:
    """Up to half the length, and its distance. Each line counts alike, whatever its units."""
    half = (len(places) + 1) // 2
    moved = np.flatnonzero((old[places[:half]] != new[places[:half]]).any(axis=0))
    lines, stages = places[:, _spread(moved, _MOST_LINES)], _spread(np.arange(half), _MOST_STAGES)
    with np.errstate(all="ignore"):
        gaps = sliding_window_view(old[lines], half, axis=0)[..., stages] - new[lines[stages]].T
        distances = np.where(np.isnan(gaps), 0.0, np.abs(gaps)).sum(
            axis=2
        )  # limits may be infinite
        distances = distances[:, (distances[0] > 0) & np.isfinite(distances).all(axis=0)]
        if not distances.size:
            return 0, np.inf
        distances = (distances / distances.mean(axis=0)).sum(axis=1)
    lag = int(np.argmax(distances <= _AS_NEAR * distances.min()))
    return lag, distances[lag] / distances[0]


def _spread(items: Array, most: int) -> Array:
    return items[:: -(-len(items) // most) or 1]
