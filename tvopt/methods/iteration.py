"""The one driver of all methods: relax, bound, and repeat within a sample."""

import numpy as np

from tvopt.engine.control import jump, skip_if_done
from tvopt.engine.tape import Stage
from tvopt.engine.vector import Vector, assign
from tvopt.methods.options import Method
from tvopt.methods.splitting import Outcome, Recursion, Tuning


def iterate(
    recursion: Recursion,
    state: Vector,
    shadow: Vector,
    method: Method,
    tuning: Tuning,
    stage: Stage,
) -> Outcome:
    """Traces s ← Π(s + relaxation · (T(s) − s)), `method.iterations` times or until `tol`."""
    count, relaxation = Vector(np.ones(1)), recursion.relaxation(tuning)
    if method.iterations > 1:
        state, shadow, count = (_copy(each, stage) for each in (state, shadow, Vector.zeros(1)))
    state, mark = state.stored(), stage.mark()

    image, solved = recursion.advance(state, shadow)
    image = state + relaxation * (image - state)
    following = recursion.confine(image, method).stored()
    next_shadow = recursion.shadow(following)
    next_shadow.x.stored()
    residual = following.distance(state) / relaxation

    if method.iterations > 1:
        # The tolerance is in the method's own norm, where no entry hides another.
        weights = 1.0 if method.tol is None else recursion.weights(tuning).sqrt()
        size = following * weights
        change = residual if method.tol is None else size.distance(state * weights) / relaxation
        tol = -1.0 if method.tol is None else float(method.tol)
        with stage.guarded(
            skip_if_done, count.view, method.iterations, change.view, size.view, tol
        ):
            assign(state, following, stage)
            assign(shadow, next_shadow.x, stage)
            stage.loop(mark - 1, jump)
    return Outcome(state, shadow, image, following, next_shadow, solved, residual, count)


def _copy(source: Vector, stage: Stage) -> Vector:
    variable = Vector.variable(np.zeros(len(source)), stage)
    assign(variable, source, stage)
    return variable
