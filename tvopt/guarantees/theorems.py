"""The theorems applied to the readings of one stretch.

Each holds around any points ŝ_k in place of the fixed points, if ‖T_k(ŝ_k) − ŝ_k‖ is counted as
an error made in every step. That is how the accuracy of the exact solves enters.
"""

from typing import NamedTuple

import numpy as np

from tvopt.guarantees import bounds
from tvopt.guarantees.fixed_points import Reading
from tvopt.packing import Array


class Claim(NamedTuple):
    measured: Array
    bound: Array
    floor: float


def contraction_drift(readings: Reading) -> Array:
    """δ_k, with what the sample before and a stale shadow may add. The first is 0."""
    carried = readings.defect * _geometric_sum(readings.rate, readings.steps)
    return np.r_[0.0, (readings.drift + readings.slip)[1:] + carried[:-1]]


def tracking(readings: Reading) -> Claim:
    """Theorem 3.1b, for the operator that all the steps of a sample make together."""
    rates, drift = readings.rate**readings.steps, contraction_drift(readings).max()
    distance = readings.arrival[0] + readings.slip[0] + readings.defect[0]
    bound = bounds.tracking_bound(len(rates), distance=distance, drift=drift, rate=rates)
    return Claim(readings.arrival, bound, bounds.tracking_floor(drift=drift, rate=rates.max()))


def decision(readings: Reading, state: Claim, error: Array) -> Claim:
    """The tracking bound carried through a sample's steps, and then from the state to x."""
    rate, earlier = readings.rate, readings.steps - 1
    share = readings.gain * rate**earlier
    defects = readings.gain * readings.defect * (1 + _geometric_sum(rate, earlier))
    noise = defects + np.nan_to_num(readings.disagreement)
    return Claim(error, share * state.bound + noise, float(share.max() * state.floor + noise.max()))


class Averaged:
    """The results for operators that are α-averaged, each with its own α."""

    def __init__(self, readings: Reading, alpha: Array) -> None:
        self.readings, self.count, self.weight = readings, len(alpha), (1 - alpha) / alpha
        self.distance, self.drift = readings.arrival[0], readings.drift.max()
        self.radius = readings.size.max()
        self._mean_residual = _running_mean(self.weight * readings.residual**2)

        # What the defect and a stale shadow can add to the fall in squared distance.
        steps, defect = readings.steps, readings.defect
        furthest = readings.arrival + steps * defect
        by_defect = 2 * steps * defect * (3 * furthest + self.weight * defect)
        reach = readings.departure + 2 * steps * self.weight * readings.residual
        self._allowance = _running_mean(by_defect + 2 * readings.slip * reach)

    def mean_residual(self) -> Claim:
        """Theorem 3.1a. Within a sample the residuals fall, so n steps divide the bound by n."""
        bound = bounds.mean_residual_bound(
            self.count, distance=self.distance, drift=self.drift, radius=self.radius
        )
        return self._of_residual(bound)

    def practical(self) -> Claim:
        """Theorem 4.1."""
        rises = self.readings.arrival[1:] ** 2 - self.readings.departure[:-1] ** 2
        variation = np.sqrt(rises.max(initial=0.0))
        bound = bounds.practical_bound(self.count, distance=self.distance, variation=variation)
        return self._of_residual(bound)

    def objective(self) -> Claim:
        """Proposition 3: the cost falls with the squared distance, in every step of a sample."""
        readings, descent = self.readings, self.mean_residual()
        factor = bounds.cost_per_descent(readings.step, readings.stride).max()
        change = (readings.gap_before[1:] - readings.gap[:-1]).max(initial=0.0)
        measured = np.r_[np.nan, _running_mean(readings.gap_before[1:])]
        bound = np.r_[np.nan, factor * descent.bound[:-1] + change]
        return Claim(measured, bound, float(factor * descent.floor + change))

    def _of_residual(self, exact: Array) -> Claim:
        bound = (exact + self._allowance) / self.readings.steps.min()
        transient = self.distance**2 / self.count / self.readings.steps.min()
        return Claim(self._mean_residual, bound, max(float(bound[-1] - transient), 0.0))


def _running_mean(samples: Array) -> Array:
    return samples.cumsum() / np.arange(1, len(samples) + 1)


def _geometric_sum(ratio: Array, count: Array) -> Array:
    return (1 - ratio**count) / (1 - ratio)
