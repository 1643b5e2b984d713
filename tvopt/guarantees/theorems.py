"""The theorems applied to the data of one segment.

Each holds around any points ŝ_k in place of the fixed points, if ‖T_k(ŝ_k) − ŝ_k‖ is counted as
an error made in every step. That is how the accuracy of the exact solves enters.
"""

from typing import NamedTuple

import numpy as np

from tvopt.guarantees import bounds
from tvopt.guarantees.fixed_points import Measurements
from tvopt.packing import Array


class Claim(NamedTuple):
    measured: Array
    bound: Array
    floor: float


def contraction_drift(data: Measurements) -> Array:
    """δ_k, with what the sample before and a stale shadow may add. The first is 0."""
    carried = data.defect * _geometric_sum(data.rate, data.steps)
    return np.r_[0.0, (data.drift + data.shadow_error)[1:] + carried[:-1]]


def tracking(data: Measurements) -> Claim:
    """Theorem 3.1b, for the operator that all the steps of a sample make together."""
    rates = data.rate**data.steps
    drift = contraction_drift(data).max()
    distance = data.distance_before[0] + data.shadow_error[0] + data.defect[0]
    bound = bounds.tracking_bound(len(rates), distance=distance, drift=drift, rate=rates)
    return Claim(data.distance_before, bound, bounds.tracking_floor(drift=drift, rate=rates.max()))


def decision(data: Measurements, state: Claim, error: Array) -> Claim:
    """The tracking bound carried through a sample's steps, and then from the state to x."""
    rate = data.rate
    earlier = data.steps - 1
    share = data.gain * rate**earlier
    defects = data.gain * data.defect * (1 + _geometric_sum(rate, earlier))
    noise = defects + np.nan_to_num(data.disagreement)
    return Claim(error, share * state.bound + noise, float(share.max() * state.floor + noise.max()))


class Averaged:
    """The results for operators that are α-averaged, each with its own α."""

    def __init__(self, data: Measurements, alpha: Array) -> None:
        self.data = data
        self.count = len(alpha)
        self.weight = (1 - alpha) / alpha
        self.distance = data.distance_before[0]
        self.drift = data.drift.max()
        self.radius = data.size.max()
        self._mean_residual = _running_mean(self.weight * data.residual**2)

        # What the defect and a stale shadow can add to the fall in squared distance.
        steps = data.steps
        defect = data.defect
        furthest = data.distance_before + steps * defect
        by_defect = 2 * steps * defect * (3 * furthest + self.weight * defect)
        extent = data.distance_after + 2 * steps * self.weight * data.residual
        self._allowance = _running_mean(by_defect + 2 * data.shadow_error * extent)

    def mean_residual(self) -> Claim:
        """Theorem 3.1a. Within a sample the residuals fall, so n steps divide the bound by n."""
        bound = bounds.mean_residual_bound(
            self.count, distance=self.distance, drift=self.drift, radius=self.radius
        )
        return self._of_residual(bound)

    def practical(self) -> Claim:
        """Theorem 4.1."""
        rises = self.data.distance_before[1:] ** 2 - self.data.distance_after[:-1] ** 2
        variation = np.sqrt(rises.max(initial=0.0))
        bound = bounds.practical_bound(self.count, distance=self.distance, variation=variation)
        return self._of_residual(bound)

    def objective(self) -> Claim:
        """Proposition 3: the cost falls with the squared distance, in every step of a sample."""
        data = self.data
        descent = self.mean_residual()
        factor = bounds.cost_per_descent(data.step, data.relative_step).max()
        change = (data.gap_before[1:] - data.gap[:-1]).max(initial=0.0)
        measured = np.r_[np.nan, _running_mean(data.gap_before[1:])]
        bound = np.r_[np.nan, factor * descent.bound[:-1] + change]
        return Claim(measured, bound, float(factor * descent.floor + change))

    def _of_residual(self, exact: Array) -> Claim:
        bound = (exact + self._allowance) / self.data.steps.min()
        transient = self.distance**2 / self.count / self.data.steps.min()
        return Claim(self._mean_residual, bound, max(float(bound[-1] - transient), 0.0))


def _running_mean(samples: Array) -> Array:
    return samples.cumsum() / np.arange(1, len(samples) + 1)


def _geometric_sum(ratio: Array, count: Array) -> Array:
    return (1 - ratio**count) / (1 - ratio)
