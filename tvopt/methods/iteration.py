"""What all running methods do with their operator: relax, bound, and repeat within a sample."""

from typing import NamedTuple

import numpy as np

from tvopt.engine.control import jump, skip_if_done
from tvopt.engine.tape import Stage
from tvopt.engine.vector import Vector, assign, number
from tvopt.methods.base import Recursion
from tvopt.methods.options import StepOptions
from tvopt.methods.steps import Steps
from tvopt.oracles.solution import Solution


class Operator(NamedTuple):
    """A recursion, and the steps that it was traced with."""

    recursion: Recursion
    steps: Steps


class Outcome(NamedTuple):
    """A sample's last step. It went from `before` to `image`, which the bound moved to `state`."""

    before: Vector
    shadow_before: Vector
    image: Vector
    state: Vector
    shadow: Solution
    solved: Solution
    residual: Vector
    taken: Vector  # the number of steps


def iterate(
    operator: Operator, state: Vector, shadow: Vector, method: StepOptions, stage: Stage
) -> Outcome:
    """Traces s ← Π(s + relaxation · (T(s) − s)), `method.iterations` times or until `tol`."""
    recursion, steps = operator
    relaxation = steps.relaxation
    count = number(1.0)
    if method.iterations > 1:
        state, shadow, count = (_copy(each, stage) for each in (state, shadow, Vector.zeros(1)))
    state.stored()
    mark = stage.mark()

    image, solved = recursion.advance(state, shadow)
    image = state + relaxation * (image - state)
    following = recursion.confine(image, method).stored()
    next_shadow = recursion.shadow(following)
    next_shadow.x.stored()
    residual = following.distance(state) / relaxation

    if method.iterations > 1:
        if method.tol is None:
            size = following
            change = residual
            tol = -1.0  # never met
        else:
            # The tolerance is in the method's own norm, where no entry hides another.
            weights = steps.weights.sqrt()
            size = following * weights
            change = size.distance(state * weights) / relaxation
            tol = float(method.tol)
        with stage.guarded(skip_if_done, count, method.iterations, change, size, tol):
            assign(state, following, stage)
            assign(shadow, next_shadow.x, stage)
            stage.loop(mark - 1, jump)
    return Outcome(state, shadow, image, following, next_shadow, solved, residual, count)


def _copy(source: Vector, stage: Stage) -> Vector:
    variable = Vector.variable(np.zeros(len(source)), stage)
    assign(variable, source, stage)
    return variable
