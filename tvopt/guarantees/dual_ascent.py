"""The guarantees of dual ascent."""

from tvopt.engine.vector import number
from tvopt.guarantees.analysis import Analysis
from tvopt.guarantees.rates import (
    SLOWEST,
    Contraction,
    gradient_alpha,
    gradient_rate,
    image_of,
    smooth_spectrum,
)
from tvopt.methods.dual_ascent import DualSplitting
from tvopt.methods.steps import Steps, Tuning
from tvopt.model.values import Values
from tvopt.oracles.curvature import Curvature, curvature
from tvopt.oracles.smooth import Smooth, is_quadratic, row_gram
from tvopt.packing import Array
from tvopt.tuning.dual_ascent import DualSteps, Moduli


class DualAnalysis(Analysis):
    splitting: DualSplitting
    is_averaged = True
    contracts_if = (
        "the objective is smooth, every constraint is dualized, and their rows are independent "
        "(equalities need not be, if there is no `bound`)"
    )

    @property
    def why_no_contraction(self) -> str:
        roughness = self._roughness(self.splitting.f.terms)
        return roughness and f"the subproblem {roughness}"

    def alpha(self, relative_step: Array, relaxation: float) -> Array:
        # With no relaxation between them, the clip and the bound are one projection.
        if relaxation == 1:
            return gradient_alpha(relative_step)
        return super().alpha(relative_step, relaxation)

    def contraction(
        self, values: Values, steps: Steps, tuning: Tuning, thorough: bool
    ) -> Contraction:
        assert isinstance(steps, DualSteps)
        step = steps.step
        f, gram, scale = steps.moduli  # which have slack if a tuned step moves
        A = values.matrix(self.splitting.rows.argument, self.model.size)
        has_slack = tuning.step is None and not step.is_constant
        if (thorough and has_slack) or not all(map(is_quadratic, self.splitting.f.terms)):
            smooth = smooth_spectrum(
                Smooth(self.splitting.f.terms, len(scale), values), scale, thorough
            )
            f = smooth if thorough else Curvature(f.least, smooth.greatest)
        if thorough and has_slack:
            gram = curvature(row_gram(A, scale, tuning.metric))

        range_basis = None
        only_equalities = not self.splitting.is_inequality.any() and self.method.bound is None
        if only_equalities and gram.least.is_constant:
            # p moves only within the image of A, so the least nonzero σ is the one that counts.
            is_singular = gram.least.array[0] <= (1 - SLOWEST) * gram.greatest.array[0]
            if is_singular and (found := image_of(A, scale, tuning.metric, thorough)):
                range_basis, least = found
                gram = Curvature(number(least), gram.greatest)

        rate = gradient_rate(step, Moduli(f, gram, scale).dual, tuning.relaxation, number(0.0))
        gain = scale.max() * gram.greatest.sqrt() / f.least  # σ_max/m
        return Contraction(rate, before=gain, after=number(0.0), range_basis=range_basis)
