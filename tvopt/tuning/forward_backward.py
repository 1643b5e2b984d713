"""Tunes the three methods whose state is x."""

import math

import numpy as np

from tvopt.functions import LINEAR
from tvopt.methods.forward_backward import PrimalSplitting
from tvopt.methods.steps import Tuning
from tvopt.model.values import Values
from tvopt.oracles.curvature import Curvature, curvature, smooth_curvature
from tvopt.oracles.smooth import Smooth
from tvopt.packing import Array
from tvopt.tuning.gradient_steps import SLACK, GradientSteps
from tvopt.tuning.scaling import stiffness
from tvopt.tuning.tuner import Tuner

_PROXIMAL_STEP = 1e3  # relative to the curvature: longer steps cost no more, and lag less


class PrimalTuner(Tuner):
    splitting: PrimalSplitting
    step_limit = "2/M"

    @property
    def is_curved(self) -> bool:
        return any(term.function != LINEAR for term in self.splitting.f)

    def evened(self, metric: Array) -> Array:
        """The nearest metric in which the prox of g keeps its closed form."""
        return self._evened(metric, self.splitting.g.ties())

    def _curvature(self, f: Smooth, tuning: Tuning) -> Curvature:
        """m and M of f, in the metric."""
        slack = SLACK if tuning.step is None else 0.0
        scale = np.sqrt(tuning.metric)
        return smooth_curvature(f, lambda hessian: curvature(hessian.scaled(scale), slack))

    def trace_steps(self, values: Values, tuning: Tuning) -> GradientSteps:
        f = Smooth(self.splitting.f, self.splitting.state_size, values)
        return GradientSteps(self._curvature(f, tuning), self.method, tuning, self.step_limit)

    def check(self, values: Values) -> None:
        self.trace_steps(values, self.tune(values.theta))

    def longest_step(self, values: Values) -> float:
        f = Smooth(self.splitting.f, self.splitting.state_size, values)
        greatest = curvature(f.ceiling).greatest.array[0]
        return 2 / greatest if greatest > 0 else math.inf

    def _tune(self, values: Values) -> Tuning:
        scales = stiffness(self.splitting.terms, self.model.size, values)
        metric = self.evened(1 / scales[: self.splitting.state_size])
        step = None if self.is_curved else _PROXIMAL_STEP
        return Tuning(metric, step, self.method.relaxation or 1.0)
