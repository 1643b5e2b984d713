"""The curvature of f's dual function: how far the minimizer of f moves with a multiplier."""

from typing import NamedTuple

import numpy as np

from tvopt.engine.program import Program
from tvopt.engine.vector import Vector
from tvopt.methods.minimizer import Minimizer
from tvopt.model.values import Values
from tvopt.packing import Array

LIGHT_PENALTY = 1e-7  # beside the equilibrated one; with less, a linear system may lose digits
_LIGHTER_PENALTIES = 1e-10, 1e-13
_POWER_STEPS = 3


class DualCurvature(NamedTuple):
    """The mean and the greatest eigenvalue of K H⁻¹ Kᵀ, with the rows of K equilibrated.

    Attributes:
        lightest_penalty: The least at which the minimizer of f is still computed well.
    """

    mean: float
    greatest: float
    lightest_penalty: float


class CurvatureEstimator:
    """Estimates the dual curvature by the power method.

    f is a quadratic with Hessian H on its equalities, and K is the matrix of its minimizer's
    penalty. If a slot of `values` moves, the estimator serves any sample with no new trace.
    """

    def __init__(self, f: Minimizer, values: Values) -> None:
        count = f.penalty.size
        sample = values.tape.sample
        self._theta = values.window(slice(0, len(values.theta))) if values.moving.any() else None
        self._multiplier = Vector.variable(np.zeros(count), values.tape.iteration)
        self._penalty = Vector.variable(np.ones(count), sample)
        K = values.matrix(f.penalty, f.size)
        self._response = (K @ f.trace(values, self._penalty)(-(K.T @ self._multiplier)).x).view
        self._program = Program(values.tape.cut())

    def measure(self, theta: Array, penalty: Array, rows: Array) -> DualCurvature | None:
        """In the marked rows, where `penalty` is the equilibrated one. None if f is flat there."""
        if not rows.any():
            return None
        if self._theta is not None:
            self._theta.array[:] = theta
        self._penalty.array[:] = LIGHT_PENALTY * penalty
        scale = rows * np.sqrt(penalty)
        at_rest = self._respond(np.zeros(len(scale)))

        # Random signs give the mean, and the power method then the greatest.
        multiplier = rows * np.random.default_rng(0).choice([-1.0, 1.0], len(rows))
        quotients = []
        for _ in range(_POWER_STEPS):
            multiplier /= np.linalg.norm(multiplier)
            response = scale * (self._respond(scale * multiplier) - at_rest)
            quotients.append(float(multiplier @ response))
            if not 0 < quotients[-1] < 0.5 / LIGHT_PENALTY:
                return None
            multiplier = response
        lightest = self._lightest_penalty(penalty, scale * multiplier, quotients[-1])
        return DualCurvature(quotients[0], quotients[-1], lightest)

    def _lightest_penalty(self, penalty: Array, multiplier: Array, greatest: float) -> float:
        """Dropping a penalty ρ changes the response by a share ρc. Any more is rounding."""
        scale = np.sqrt(penalty)
        lightest = LIGHT_PENALTY
        response = scale * self._respond(multiplier)
        for lighter in _LIGHTER_PENALTIES:
            self._penalty.array[:] = lighter * penalty
            former, response = response, scale * self._respond(multiplier)
            expected = lightest * greatest * np.linalg.norm(former)
            if not np.linalg.norm(response - former) <= 2 * expected:
                break
            lightest = lighter
        return lightest

    def _respond(self, multiplier: Array) -> Array:
        self._multiplier.array[:] = multiplier
        self._program.run()
        return self._response.array.copy()
