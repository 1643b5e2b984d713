"""The theorems' right-hand sides, from given constants.

`samples` is how many to evaluate, `distance` is ‖s₁ − s*₁‖, and `drift` is δ, the farthest that
the fixed point moves in a sample.
"""

import math
from typing import Any

import numpy as np

from tvopt import checks
from tvopt.packing import Array


def tracking_bound(samples: int, *, distance: float, drift: float, rate: Any) -> Array:
    """Bounds ‖s_k − s*_k‖ for k = 1, 2, …, under contractions (Theorem 3.1b).

    `rate` is L: one number, or one for each sample.
    """
    checks.nonnegative(distance=distance)
    elapsed = _counts(samples) - 1
    checks.require(np.shape(rate) in ((), (samples,)), "rate", f"1 or {samples} numbers", rate)
    for extreme in (np.min, np.max) if np.ndim(rate) else ():
        checks.contracting(float(extreme(rate)))
    slowest = np.max(rate) if np.ndim(rate) else rate
    floor = tracking_floor(drift=drift, rate=slowest)
    products = np.r_[1.0, np.cumprod(np.broadcast_to(rate, samples)[:-1])]
    return products * distance + (1 - slowest**elapsed) * floor


def tracking_floor(*, drift: float, rate: float) -> float:
    """δ/(1 − L), the limit of `tracking_bound`."""
    checks.nonnegative(drift=drift)
    checks.contracting(rate)
    return float(drift / (1 - rate))


def mean_residual_bound(samples: int, *, distance: float, drift: float, radius: float) -> Array:
    """Bounds the mean of (1 − α)/α · ‖T_k(s_k) − s_k‖² over 1, 2, … samples (Theorem 3.1a).

    `radius` is X, which the norm of no state and no fixed point exceeds.
    """
    checks.nonnegative(drift=drift, radius=radius)
    variation = math.sqrt(drift * (4 * radius + drift))
    return practical_bound(samples, distance=distance, variation=variation)


def practical_bound(samples: int, *, distance: float, variation: float) -> Array:
    """Bounds the same mean as `mean_residual_bound`, with no bounded set (Theorem 4.1).

    `variation` is a d with ‖s_{k+1} − s*_{k+1}‖² ≤ ‖s_{k+1} − s*_k‖² + d².
    """
    checks.nonnegative(distance=distance, variation=variation)
    return distance**2 / _counts(samples) + variation**2


def objective_bound(
    samples: int,
    *,
    distance: float,
    drift: float,
    radius: float,
    change: float,
    step: float,
    M: float = 0.0,
) -> Array:
    """Bounds the mean of F_{k+1}(x_{k+1}) − F*_{k+1} over 1, 2, … samples (Proposition 3).

    It is for the three primal methods on one fixed set within norm `radius`. `change` is σ, the
    most that F − F* changes at a point in one sample. Proximal point has M = 0.
    """
    checks.nonnegative(change=change, M=M)
    checks.positive(step=step)
    checks.require(step * M < 2, "step", "below 2/M", step)
    descent = mean_residual_bound(samples, distance=distance, drift=drift, radius=radius)
    return cost_per_descent(step, step * M) * descent + change


def cost_per_descent(step: Any, relative_step: Any) -> Any:
    """C/2λ, given λ and λM: the most cost that a unit fall in squared distance can leave."""
    return (1 + np.maximum(relative_step - 1, 0) / (1 - relative_step / 2)) / (2 * step)


def _counts(samples: int) -> Array:
    checks.require(checks.whole(samples, 1), "samples", "a whole number from 1", samples)
    return np.arange(1.0, samples + 1)
