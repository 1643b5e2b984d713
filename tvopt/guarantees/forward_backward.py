"""The guarantees of the three methods whose state is x."""

import numpy as np

from tvopt.engine.vector import number
from tvopt.guarantees.analysis import Analysis
from tvopt.guarantees.rates import Contraction, gradient_rate, smooth_spectrum, spectrum
from tvopt.methods.forward_backward import PrimalSplitting
from tvopt.methods.steps import Steps, Tuning
from tvopt.model.values import Values
from tvopt.oracles.smooth import Smooth, is_quadratic
from tvopt.tuning.gradient_steps import GradientSteps


class PrimalAnalysis(Analysis):
    splitting: PrimalSplitting
    is_averaged = True
    contracts_if = "the objective's quadratic terms are strongly convex in every variable"

    @property
    def why_no_contraction(self) -> str:
        return ""

    @property
    def descends(self) -> bool:
        method = self.method
        moves_start = method.predict or method.shift
        return method.relaxation in (None, 1) and method.bound is None and not moves_start

    def contraction(
        self, values: Values, steps: Steps, tuning: Tuning, thorough: bool
    ) -> Contraction:
        assert isinstance(steps, GradientSteps)
        step = steps.step
        f = steps.curvature  # which has slack if a tuned step moves
        size = self.splitting.state_size
        scale = np.sqrt(tuning.metric)
        if thorough and tuning.step is None and not step.is_constant:
            f = smooth_spectrum(Smooth(self.splitting.f, size, values), scale, thorough)
        quadratics = self.splitting.g.terms.where(is_quadratic).split_on(self.model.auxiliary)[1]
        g_least = spectrum(Smooth(quadratics, size, values).floor.scaled(scale), thorough).least
        rate = gradient_rate(step, f, tuning.relaxation, g_least)
        return Contraction(rate, before=number(0.0), after=number(scale.max()))
