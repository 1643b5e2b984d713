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

import numpy as np

from tvopt.engine.tape import Stage
from tvopt.engine.vector import Out, Vector, apply
from tvopt.jit.kernel import Floats, kernel, routine
from tvopt.packing import Array

# The entries of a predictor's `control`.
(
    _TIME,  # of the last sample
    _SPACING,  # of the last two samples
    _USUAL_SPACING,
    _ORDER,  # the one in use
    _SINCE_SWITCH,  # samples at that order
    _ROUGHNESS,  # the fading mean of how sharply the path turns, from 0 to 1
    _USUAL_RATE,  # of correction, over the last few samples
    _SLOPE_GAIN,
    _ACCELERATION_GAIN,
    _KEPT,  # the share of a trend that outlasts a sample
    _PAST_RATE,  # of correction, over many samples
    _RATE_TO_BEAT,  # in a trial
) = range(12)
# These start pairs of entries, for the orders 1 and 2.
_WEAK_FOR = 12  # samples in which the order has gained little
_PATIENCE = 14  # samples to wait before it is tried again
_LIMIT = 16  # the rate of correction at which it is given up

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
        self.control = Vector.variable(np.zeros(_LIMIT + 2), stage)
        self._trends: list[tuple[Vector, Vector, Vector]] = []
        self.restart(weights)

    def restart(self, weights: Array) -> None:
        """Forgets the past, for a state that has been given new scales."""
        self.weights[:] = weights
        control = self.control.array
        control[:] = 0.0
        control[_TIME] = np.nan
        control[_PATIENCE:_LIMIT] = _LEAST_PATIENCE
        if self.may_spiral:
            control[_PATIENCE] = _WAIT_FOR_TRIAL
        control[_LIMIT:] = np.inf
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
        control = self.control.view
        now = self.now.view
        slope = self._trends[0][1].view
        velocity = Vector.variable(np.zeros(len(expected)), self.stage).view
        observed = velocity, slope, expected.view, arrived[0].view, self.weights
        self.stage.emit(_set_gains, control, now, *observed, self.order, self.may_spiral)
        for trend, new in zip(self._trends, arrived, strict=True):
            self.stage.emit(_update_trend, *(each.view for each in (*trend, new)), control, now)
        self.stage.emit(_advance_time, control, now)

    def expect(self, index: int, t: float | None) -> Array:
        """Followed vector `index` at time `t`; by default one more of the last spacing ahead."""
        control = self.control.array
        out = np.zeros(len(self._trends[index][0]))
        t = control[_TIME] + control[_SPACING] if t is None else t
        _extrapolate(out, *(each.array for each in self._trends[index]), control, t)
        return out


@kernel
def _extrapolate(
    out: Floats, held: Floats, slope: Floats, acceleration: Floats, control: Floats, now: float
) -> None:
    h = now - control[_TIME] if now > control[_TIME] else 0.0
    for i in range(len(out)):
        out[i] = held[i] + h * (slope[i] + 0.5 * h * acceleration[i])


@kernel
def _update_trend(
    held: Floats, slope: Floats, acceleration: Floats, new: Floats, control: Floats, now: float
) -> None:
    h = now - control[_TIME] if now > control[_TIME] else 0.0
    to_slope = control[_SLOPE_GAIN]
    to_acceleration = control[_ACCELERATION_GAIN]
    kept = control[_KEPT]
    acceleration_kept = kept if to_acceleration else 0.0
    for i in range(len(new)):
        correction = new[i] - held[i] - h * (slope[i] + 0.5 * h * acceleration[i])
        slope[i] = kept * (slope[i] + h * acceleration[i] + to_slope * correction)
        acceleration[i] = acceleration_kept * (acceleration[i] + to_acceleration * correction)


@kernel
def _set_gains(
    control: Floats,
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
    if not now > control[_TIME]:
        control[_ORDER] = control[_SINCE_SWITCH] = control[_KEPT] = 0.0
        return
    # A correction over an unusually short interval says little about the slope.
    span = max(now - control[_TIME], control[_USUAL_SPACING])
    # Uneven intervals make the velocity of a method that lags look uneven too.
    by_jitter = (_JITTER * (now - control[_TIME] - control[_SPACING]) / span) ** 2
    rate = speed = turn = 0.0
    for i in range(len(velocity)):
        correction = (arrived[i] - expected[i]) / span * weights[i]
        observed = slope[i] * weights[i] + correction
        rate += correction**2
        speed += observed**2
        turn += (observed - velocity[i]) ** 2 - by_jitter * velocity[i] ** 2
        velocity[i] = observed
    turn = max(turn, 0.0) / speed if speed > max(turn, 0.0) else 1.0
    control[_ROUGHNESS] += (turn - control[_ROUGHNESS]) / _MEMORY
    order = _choose_order(control, math.sqrt(rate), math.sqrt(speed), top, may_spiral)

    gain = _LARGEST_GAIN / (1.0 + control[_ROUGHNESS] / _HALVING_ROUGHNESS)
    control[_SLOPE_GAIN] = gain / span
    # Order 2 is stable only with a gain below the method's rate, so each failure lowers the gain.
    control[_ACCELERATION_GAIN] = (gain / span) ** 2 / control[_PATIENCE + 1] if order == 2 else 0.0
    control[_KEPT] = (1.0 - _LEAK * control[_ROUGHNESS]) * (1.0 - turn**4) if order else 0.0


@routine
def _choose_order(control: Floats, latest: float, speed: float, top: int, may_spiral: int) -> int:
    """Order k + 1 runs while the rate of correction is under limit k, and else waits its turn."""
    order = int(control[_ORDER])
    control[_SINCE_SWITCH] += 1
    control[_USUAL_RATE] += (latest - control[_USUAL_RATE]) / 4
    control[_PAST_RATE] += (latest - control[_PAST_RATE]) / _MEMORY
    rate = control[_USUAL_RATE]
    limits = control[_LIMIT:]
    patience = control[_PATIENCE:]
    weak_for = control[_WEAK_FOR:]
    if order and _fails_trial(control, latest):
        control[_ORDER] = control[_SINCE_SWITCH] = 0.0
        limits[0] = np.inf
        patience[0] = 2 * patience[0]
        return 0
    for k in range(order):
        # Ringing can last below the limit, so an order that gains little is checked by a pause.
        gains_little = rate > speed * _CLEAR_GAIN ** (k + 1)
        weak_for[k] = max(weak_for[k] + (1 if gains_little else -1), 0)
        if rate > limits[k] or weak_for[k] > _LONGEST_WEAK:
            control[_ORDER] = k
            control[_SINCE_SWITCH] = 0.0
            weak_for[k] = 0.0
            limits[k] = _TOLERATED_GROWTH * rate
            patience[k] = 2 * patience[k]
            return k
    if order < top:
        was_helping = rate > limits[order]
        is_due = control[_SINCE_SWITCH] >= patience[order] + order * _MEMORY
        is_on_trial = may_spiral and not order and not was_helping
        if is_on_trial and rate < _SETTLED * control[_PAST_RATE]:
            is_due = False
        if was_helping or is_due:
            control[_ORDER] = order + 1
            control[_SINCE_SWITCH] = 0.0
            control[_RATE_TO_BEAT] = latest if is_on_trial else 0.0
            limits[order] = _TOLERATED_GROWTH * rate
        if was_helping:
            patience[order] = max(patience[order] / 4, _LEAST_PATIENCE)
    return int(control[_ORDER])


@routine
def _fails_trial(control: Floats, latest: float) -> bool:
    """`_RATE_TO_BEAT` is 0 outside a trial, and passing sets it so."""
    if control[_USUAL_RATE] < _PASSED * control[_RATE_TO_BEAT]:
        control[_RATE_TO_BEAT] = 0.0
    to_beat = control[_RATE_TO_BEAT]
    return bool(to_beat > 0.0 and (latest > to_beat or control[_SINCE_SWITCH] > _TRIAL_LENGTH))


@kernel
def _advance_time(control: Floats, now: float) -> None:
    h = now - control[_TIME]
    usual = control[_USUAL_SPACING]
    control[_TIME] = now
    if h > 0.0:
        control[_SPACING] = h
        control[_USUAL_SPACING] = usual + (h - usual) / 8 if usual else h
