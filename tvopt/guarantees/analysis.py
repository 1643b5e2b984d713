"""What theory knows of a running method on a given split."""

import math
from functools import cached_property

from tvopt import functions as fn
from tvopt.engine.tape import Stage
from tvopt.engine.vector import Vector, number
from tvopt.guarantees.rates import Contraction, compose, gradient_alpha, no_contraction
from tvopt.jit.kernel import Floats, kernel
from tvopt.methods.base import Recursion
from tvopt.methods.iteration import Operator, Outcome
from tvopt.methods.steps import Steps, Tuning
from tvopt.model.terms import Terms
from tvopt.model.values import Values
from tvopt.oracles.smooth import is_quadratic, is_smooth
from tvopt.oracles.structure import Route
from tvopt.packing import Array
from tvopt.tuning.gradient_steps import GradientSteps
from tvopt.tuning.tuner import Tuner

# The relative error of a step: in closed form, with an inner QP, and with an inner cone program.
_ROUNDING = 1e-14
_QP_ACCURACY = 1e-6
_CONE_ACCURACY = 3e-4  # an interior point is off by up to the square root of its duality gap

_MAKE_A_QP = fn.ABS, fn.BALL1, fn.HINGE, fn.HUBER, fn.MAX, fn.NONPOS, fn.NORM_INF, fn.TV, fn.ZERO


class Analysis:
    """The guarantees of a method. This base class has none; an analysed method has a subclass.

    Attributes:
        is_averaged: Whether T is an averaged operator, which all the theorems need.
        contracts_if: What the numbers must be like for a contraction, if the split allows one.
    """

    is_averaged = False
    contracts_if = "the method has been analysed"

    def __init__(self, tuner: Tuner) -> None:
        self.tuner = tuner
        self.splitting = tuner.splitting
        self.method = tuner.method
        self.model = tuner.model

    @property
    def why_no_contraction(self) -> str:
        """What keeps a step from being a contraction whatever the numbers, or nothing."""
        return "it has not"

    @property
    def descends(self) -> bool:
        """Whether the state is x, and the descent lemma holds for every step."""
        return False

    @cached_property
    def accuracy(self) -> float:
        """The relative error with which a step is taken to be computed."""
        inner = [
            term for each in self.splitting.minimizers for term in each.routed(Route.INNER_SOLVE)
        ]
        if all(is_quadratic(term) or term.function in _MAKE_A_QP for term in inner):
            return _QP_ACCURACY if self.splitting.needs_inner_solve else _ROUNDING
        return _CONE_ACCURACY

    def alpha(self, relative_step: Array, relaxation: float) -> Array:
        """α of whole steps, with their relaxation and their bound."""
        alpha = relaxation * gradient_alpha(relative_step)
        return alpha if self.method.bound is None else compose(alpha, 0.5)

    def relative_step(self, steps: Steps) -> Vector:
        """λM of the gradient step, or 0 if there is none."""
        return steps.relative if isinstance(steps, GradientSteps) else number(0.0)

    def contraction(
        self, values: Values, steps: Steps, tuning: Tuning, thorough: bool
    ) -> Contraction:
        """Traces the rate. Unless `thorough`, that adds little to a sample or to the start."""
        return no_contraction()

    def trace_last_step(
        self, out: Vector, operator: Operator, outcome: Outcome, stage: Stage
    ) -> None:
        """Traces three lengths a, b, c that place the last step, wherever that started.

        It went from within a/(1 − L) + b of the fixed point to within a/(1 − L) + c.
        """
        path = outcome.before, outcome.image, outcome.state
        stage.emit(_step_lengths, out, *path, operator.steps.weights)

    def staleness(self, recursion: Recursion, state: Vector, shadow: Vector) -> Vector:
        """Half the distance by which the state's own shadow would change its reflection."""
        return number(0.0)

    def _roughness(self, terms: Terms) -> str:
        """Says why these terms are not a smooth function on the whole space, if they are not."""
        rough = terms.where(lambda term: not is_smooth(term))
        if not rough:
            return ""
        return f"holds {self.model.name(rough) or 'equalities that the compiler added'}"


@kernel
def _step_lengths(
    out: Floats, before: Floats, image: Floats, state: Floats, weights: Floats
) -> None:
    """Banach's bound for the step to `image`, which a bounding set then moved to `state`."""
    moved = clipped = 0.0
    for i in range(len(state)):
        moved += weights[i] * (image[i] - before[i]) ** 2
        clipped += weights[i] * (state[i] - image[i]) ** 2
    out[0], out[1], out[2] = math.sqrt(moved), 0.0, math.sqrt(clipped) - math.sqrt(moved)


def why_not_contracting(analysis: Analysis) -> str:
    needed = f"A step is known to contract only if {analysis.contracts_if}"
    if analysis.why_no_contraction:
        return f"{needed}. Here, {analysis.why_no_contraction}."
    return f"{needed}."
