"""The guarantees of Douglas-Rachford."""

import numpy as np

from tvopt.engine.vector import number
from tvopt.guarantees.penalty import PenaltyAnalysis
from tvopt.guarantees.rates import Contraction, reflection_rate, smooth_spectrum
from tvopt.methods.steps import Steps, Tuning
from tvopt.model.terms import Terms
from tvopt.model.values import Values
from tvopt.oracles.smooth import Smooth


class ReflectionAnalysis(PenaltyAnalysis):
    contracts_if = "f or g is both smooth and strongly convex in every variable"

    @property
    def smooth_pieces(self) -> list[Terms]:
        return [
            each for each in self.splitting.pieces.values() if each and not self._roughness(each)
        ]

    @property
    def why_no_contraction(self) -> str:
        if self.smooth_pieces:
            return ""
        return f"f {self._roughness(self.splitting.pieces['f']) or 'is empty'}"

    def contraction(
        self, values: Values, steps: Steps, tuning: Tuning, thorough: bool
    ) -> Contraction:
        assert tuning.step is not None
        scale = np.sqrt(tuning.metric)
        pieces = [Smooth(each, self.splitting.state_size, values) for each in self.smooth_pieces]
        curvatures = [smooth_spectrum(each, scale, thorough) for each in pieces]
        rate = reflection_rate(number(tuning.step), curvatures, tuning.relaxation)
        # x is the prox of g at z, and a prox is nonexpansive.
        after = number(scale[: self.model.user_size].max())
        return Contraction(rate, before=number(0.0), after=after)
