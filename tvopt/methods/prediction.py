"""Extrapolates from past samples, and falls back to a lower order when that stops helping."""

import math

import numpy as np

from tvopt.engine.kernel import Floats, kernel
from tvopt.engine.tape import Stage
from tvopt.engine.vector import Out, Vector, apply
from tvopt.packing import Array

# The predictor's few numbers. The last two are pairs: one for the first order, one for the second.
_TIME, _SPACING, _USUAL_SPACING, _ORDER, _CALM, _GAIN, _PATIENCE, _BASELINE = 0, 1, 2, 3, 4, 5, 6, 8

_LEAST_PATIENCE, _MOST_PATIENCE = 2.0, 512.0
_TOLERATED_GROWTH = 2.0


class Predictor:
    """Keeps a slope and a bend, as in Newton's divided differences, for each followed vector.

    An order is tried after `patience` calm samples. It is given up, and its patience doubled,
    when the correction outgrows what it was at the order below.
    """

    def __init__(self, order: int, stage: Stage) -> None:
        self.order, self.stage = order, stage
        self.now = Vector.variable(np.zeros(1), stage)
        control = np.zeros(_BASELINE + 2)
        control[_TIME], control[_GAIN], control[_PATIENCE:_BASELINE] = (
            np.nan,
            order - 1,
            _LEAST_PATIENCE,
        )
        self.control = Vector.variable(control, stage)
        self._trends: list[tuple[Vector, Vector, Vector]] = []

    def follow(self, held: Vector) -> Vector:
        """Traces where `held` is expected to be now."""
        slope, bend = (Vector.variable(np.zeros(len(held)), self.stage) for _ in range(2))
        self._trends.append((held, slope, bend))
        return apply(_extrapolate, Out(len(held)), held, slope, bend, self.control, self.now)

    def learn(self, expected: Vector, *arrived: Vector) -> None:
        """Traces the update, given the new value of each followed vector; the state is first."""
        correction, movement = (
            arrived[0].distance(expected),
            arrived[0].distance(self._trends[0][0]),
        )
        for trend, new in zip(self._trends, arrived, strict=True):
            operands = (*trend, new, self.control, self.now)
            self.stage.emit(_update_trend, *(each.view for each in operands))
        views = (each.view for each in (self.control, self.now, correction, movement))
        self.stage.emit(_choose_order, *views, self.order)

    def expect(self, index: int, t: float | None) -> Array:
        """Followed vector `index` at time `t`; by default one more of the last spacing ahead."""
        control, out = self.control.array, np.zeros(len(self._trends[index][0]))
        t = control[_TIME] + control[_SPACING] if t is None else t
        _extrapolate(out, *(each.array for each in self._trends[index]), control, t)
        return out


@kernel
def _extrapolate(
    out: Floats, held: Floats, slope: Floats, bend: Floats, control: Floats, now: float
) -> None:
    h = now - control[_TIME]
    first = h if h > 0.0 and control[_ORDER] >= 1 else 0.0
    second = h * (h + control[_SPACING]) if h > 0.0 and control[_ORDER] >= 2 else 0.0
    for i in range(len(out)):
        out[i] = held[i] + first * slope[i] + second * bend[i]


@kernel
def _update_trend(
    held: Floats, slope: Floats, bend: Floats, new: Floats, control: Floats, now: float
) -> None:
    h = now - control[_TIME]
    if not h > 0.0:
        for i in range(len(new)):
            slope[i] = bend[i] = 0.0
        return
    # A surprise over an unusually short interval says little about the slope.
    span = max(h, control[_USUAL_SPACING])
    to_slope, to_bend = 1.0 / span, control[_GAIN] / (span * (span + control[_SPACING]))
    bending = h + control[_SPACING] if control[_ORDER] >= 1 else 0.0
    for i in range(len(new)):
        expected = slope[i] + bending * bend[i]
        surprise = new[i] - held[i] - h * expected
        slope[i] = expected + to_slope * surprise
        bend[i] = bend[i] + to_bend * surprise if bending else 0.0


@kernel
def _choose_order(
    control: Floats, now: float, correction: float, movement: float, top: int
) -> None:
    h, order = now - control[_TIME], int(control[_ORDER])
    control[_TIME] = now
    if not h > 0.0:
        control[_ORDER] = control[_CALM] = 0.0
        return
    usual = control[_USUAL_SPACING]
    control[_SPACING], control[_USUAL_SPACING] = h, usual + (h - usual) / 8 if usual else h
    rate = correction / max(h, usual)
    control[_CALM] += 1

    if order and (
        correction > movement or rate > _TOLERATED_GROWTH * control[_BASELINE + order - 1]
    ):
        patience = control[_PATIENCE + order - 1]
        lasted = control[_CALM] > 4 * patience + 16
        patience = (
            max(patience / 2, _LEAST_PATIENCE) if lasted else min(2 * patience, _MOST_PATIENCE)
        )
        control[_PATIENCE + order - 1] = patience
        if order == 2:
            control[_GAIN] = min(control[_GAIN], 1 / math.sqrt(patience))
        control[_ORDER], control[_CALM] = 0 if correction > movement else order - 1, 0.0
    elif order < top and control[_CALM] >= control[_PATIENCE + order]:
        control[_ORDER], control[_CALM], control[_BASELINE + order] = order + 1, 0.0, rate
