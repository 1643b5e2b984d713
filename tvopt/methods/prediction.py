"""Predicts the next sample's state and decision by extrapolating from past samples.

Each followed vector has a slope and an acceleration, which are updated from the correction that
the method's steps make to the extrapolation, as in an α-β-γ filter. Two safeguards keep that loop
stable. Its gain falls as the path turns from sample to sample, which noise, jumps and ringing all
make it do. And an order is given up for a while when the correction outgrows what it was at the
order below.

Where a cost is nearly piecewise linear, ADMM and Douglas-Rachford spiral towards the fixed point,
and any extrapolation widens the spiral. For them prediction starts with a trial: once the
correction has settled, it has a few samples to shrink it, and ends as soon as it grows.
"""

import math
from typing import NamedTuple

import numpy as np

from tvopt.engine.tape import Stage
from tvopt.engine.vector import Out, Vector, apply
from tvopt.jit.kernel import Floats, kernel, routine
from tvopt.jit.record import Record
from tvopt.packing import Array

# The share of a correction that goes into the slope. From ½, a step relaxed by 1.6 would ring.
_LARGEST_GAIN = 0.47
_HALVING_ROUGHNESS = 0.1
_LEAK = 0.5  # of the slope, a sample, on the roughest path
_JITTER = 3.0
_MEMORY = 32.0  # samples
_LEAST_PATIENCE = 4.0
_TOLERATED_GROWTH = 2.0
_LONGEST_WEAK = 64.0  # samples
_CLEAR_GAIN = 1 / 6  # an order that cuts the correction to this share needs no further proof

_SETTLED = 0.9  # of the past rate of correction; a rate below that is still falling by itself
_TRIAL_LENGTH = 6.0  # samples
_WAIT_FOR_TRIAL = 16.0  # samples
_PASSED = 0.7  # of the rate at which the trial began


class _Control(Record):
    time: float  # of the last sample
    spacing: float  # of the last two samples
    usual_spacing: float
    order: int  # the one in use
    since_switch: int  # samples at that order
    roughness: float  # the fading mean of how sharply the path turns, from 0 to 1
    usual_rate: float  # of correction, over the last few samples
    past_rate: float  # the same, over many
    rate_to_beat: float  # in a trial
    slope_gain: float
    acceleration_gain: float
    kept: float  # the share of a trend that outlasts a sample


class _Orders(NamedTuple):
    """Each has an entry for order 1, and one for order 2."""

    weak_for: Floats  # samples in which the order has gained little
    patience: Floats  # samples to wait before it is tried again
    limits: Floats  # the rate of correction at which it is given up


class Predictor:
    """Extrapolates some vectors in time, up to the given `order`.

    The first one to be followed must be the state. Its entries count `weights` times in distances.
    """

    def __init__(self, order: int, weights: Array, stage: Stage, may_spiral: bool) -> None:
        self.order = order
        self.weights = weights
        self.stage = stage
        self.may_spiral = may_spiral
        self.now = Vector.variable(np.zeros(1), stage)
        self.control = _Control()
        self._orders = _Orders(np.zeros(2), np.zeros(2), np.zeros(2))
        self._trends: list[tuple[Vector, Vector, Vector]] = []
        self.restart(weights)

    def restart(self, weights: Array) -> None:
        """Forgets the past, for a state that has been given new scales."""
        self.weights[:] = weights
        self.control.array[:] = 0.0
        self.control.time = np.nan
        weak_for, patience, limits = self._orders
        weak_for[:], patience[:], limits[:] = 0.0, _LEAST_PATIENCE, np.inf
        if self.may_spiral:
            patience[0] = _WAIT_FOR_TRIAL
        for _, slope, acceleration in self._trends:
            slope.array[:] = acceleration.array[:] = 0.0

    def follow(self, held: Vector) -> Vector:
        """Traces where `held` is expected to be now."""
        slope, acceleration = (Vector.variable(np.zeros(len(held)), self.stage) for _ in range(2))
        self._trends.append((held, slope, acceleration))
        return apply(
            _extrapolate, Out(len(held)), held, slope, acceleration, self.control, self.now
        )

    def learn(self, expected: Vector, *arrived: Vector) -> None:
        """Traces the update, given the expected state and the new value of each followed vector."""
        control = self.control
        now = self.now.view
        slope = self._trends[0][1].view
        velocity = Vector.variable(np.zeros(len(expected)), self.stage).view
        observed = velocity, slope, expected.view, arrived[0].view, self.weights
        self.stage.emit(
            _set_gains, control, self._orders, now, *observed, self.order, self.may_spiral
        )
        for trend, new in zip(self._trends, arrived, strict=True):
            self.stage.emit(_update_trend, *(each.view for each in (*trend, new)), control, now)
        self.stage.emit(_advance_time, control, now)

    def expect(self, index: int, t: float | None) -> Array:
        """Followed vector `index` at time `t`; by default one more of the last spacing ahead."""
        control = self.control
        out = np.zeros(len(self._trends[index][0]))
        t = control.time + control.spacing if t is None else t
        _extrapolate(out, *(each.array for each in self._trends[index]), control, t)
        return out


@kernel
def _extrapolate(
    out: Floats, held: Floats, slope: Floats, acceleration: Floats, control: _Control, now: float
) -> None:
    h = now - control.time if now > control.time else 0.0
    for i in range(len(out)):
        out[i] = held[i] + h * (slope[i] + 0.5 * h * acceleration[i])


@kernel
def _update_trend(
    held: Floats, slope: Floats, acceleration: Floats, new: Floats, control: _Control, now: float
) -> None:
    h = now - control.time if now > control.time else 0.0
    to_slope = control.slope_gain
    to_acceleration = control.acceleration_gain
    kept = control.kept
    acceleration_kept = kept if to_acceleration else 0.0
    for i in range(len(new)):
        correction = new[i] - held[i] - h * (slope[i] + 0.5 * h * acceleration[i])
        slope[i] = kept * (slope[i] + h * acceleration[i] + to_slope * correction)
        acceleration[i] = acceleration_kept * (acceleration[i] + to_acceleration * correction)


@kernel
def _set_gains(
    control: _Control,
    orders: _Orders,
    now: float,
    velocity: Floats,
    slope: Floats,
    expected: Floats,
    arrived: Floats,
    weights: Floats,
    top: int,
    may_spiral: int,
) -> None:
    """Sets the gains for this sample's update. `velocity` is as the last sample showed it."""
    if not now > control.time:
        control.order, control.since_switch, control.kept = 0, 0, 0.0
        return
    # A correction over an unusually short interval says little about the slope.
    span = max(now - control.time, control.usual_spacing)
    # Uneven intervals make the velocity of a method that lags look uneven too.
    by_jitter = (_JITTER * (now - control.time - control.spacing) / span) ** 2
    rate = speed = turn = 0.0
    for i in range(len(velocity)):
        correction = (arrived[i] - expected[i]) / span * weights[i]
        observed = slope[i] * weights[i] + correction
        rate += correction**2
        speed += observed**2
        turn += (observed - velocity[i]) ** 2 - by_jitter * velocity[i] ** 2
        velocity[i] = observed
    turn = max(turn, 0.0) / speed if speed > max(turn, 0.0) else 1.0
    control.roughness += (turn - control.roughness) / _MEMORY
    order = _choose_order(control, orders, math.sqrt(rate), math.sqrt(speed), top, may_spiral)

    gain = _LARGEST_GAIN / (1.0 + control.roughness / _HALVING_ROUGHNESS)
    control.slope_gain = gain / span
    # Order 2 is stable only with a gain below the method's rate, so each failure lowers the gain.
    control.acceleration_gain = (gain / span) ** 2 / orders.patience[1] if order == 2 else 0.0
    control.kept = (1.0 - _LEAK * control.roughness) * (1.0 - turn**4) if order else 0.0


@routine
def _choose_order(
    control: _Control, orders: _Orders, latest: float, speed: float, top: int, may_spiral: int
) -> int:
    """Order k + 1 runs while the rate of correction is under limit k, and else waits its turn."""
    order = control.order
    control.since_switch += 1
    control.usual_rate += (latest - control.usual_rate) / 4
    control.past_rate += (latest - control.past_rate) / _MEMORY
    rate = control.usual_rate
    weak_for, patience, limits = orders
    if order and _fails_trial(control, latest):
        control.order = control.since_switch = 0
        limits[0] = np.inf
        patience[0] = 2 * patience[0]
        return 0
    for k in range(order):
        # Ringing can last below the limit, so an order that gains little is checked by a pause.
        gains_little = rate > speed * _CLEAR_GAIN ** (k + 1)
        weak_for[k] = max(weak_for[k] + (1 if gains_little else -1), 0)
        if rate > limits[k] or weak_for[k] > _LONGEST_WEAK:
            control.order = k
            control.since_switch = 0
            weak_for[k] = 0.0
            limits[k] = _TOLERATED_GROWTH * rate
            patience[k] = 2 * patience[k]
            return k
    if order < top:
        was_helping = rate > limits[order]
        is_due = control.since_switch >= patience[order] + order * _MEMORY
        is_on_trial = may_spiral and not order and not was_helping
        if is_on_trial and rate < _SETTLED * control.past_rate:
            is_due = False
        if was_helping or is_due:
            control.order = order + 1
            control.since_switch = 0
            control.rate_to_beat = latest if is_on_trial else 0.0
            limits[order] = _TOLERATED_GROWTH * rate
        if was_helping:
            patience[order] = max(patience[order] / 4, _LEAST_PATIENCE)
    return control.order


@routine
def _fails_trial(control: _Control, latest: float) -> bool:
    """`rate_to_beat` is 0 outside a trial, and passing sets it so."""
    if control.usual_rate < _PASSED * control.rate_to_beat:
        control.rate_to_beat = 0.0
    to_beat = control.rate_to_beat
    return bool(to_beat > 0.0 and (latest > to_beat or control.since_switch > _TRIAL_LENGTH))


@kernel
def _advance_time(control: _Control, now: float) -> None:
    h = now - control.time
    usual = control.usual_spacing
    control.time = now
    if h > 0.0:
        control.spacing = h
        control.usual_spacing = usual + (h - usual) / 8 if usual else h
