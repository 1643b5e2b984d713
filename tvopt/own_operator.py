"""The running Mann-Krasnosel'skii iteration, for an operator of the user's own."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from tvopt import checks
from tvopt.engine.vector import Vector
from tvopt.errors import DivergenceError, MethodError
from tvopt.methods.bounds import Ball, Box, count_activity
from tvopt.model.values import WarnOnce
from tvopt.packing import Array, Field, Packing
from tvopt.results.lookup import FOREIGN
from tvopt.results.run import Run
from tvopt.signals.entries import NotNumeric, describe_value, to_numbers
from tvopt.signals.times import Times


def iterate(
    operator: Callable[[Any, Any], Any],
    times: Any,
    start: Any,
    *,
    relaxation: float | None = None,
    bound: Ball | Box | None = None,
) -> Run:
    """Takes the step s ← Π(s + relaxation · (operator(s, t) − s)) at each time.

    Args:
        operator: Maps a real array and a time to an array of the same shape.
        times: Numbers or datetimes.
        start: The first state.
        relaxation: Between 0 and 2. Below 1, it makes any nonexpansive operator averaged.
        bound: The set that Π projects onto; by default there is none.

    Returns:
        A `Run` whose `value()` is the state after each step, with the column `residual`. An
        error or Ctrl-C carries the samples finished so far as its `partial` attribute.
    """
    checks.require(callable(operator), "operator", "a function of (s, t)", operator)
    relaxation = 1.0 if relaxation is None else relaxation
    checks.require(checks.within(relaxation, 0, 2), "relaxation", "between 0 and 2", relaxation)
    is_set = isinstance(bound, Ball | Box | None)
    checks.require(is_set, "bound", "None, a tvopt.Ball or a tvopt.Box", bound)
    times = Times.of(times)
    first = _real_array(start, "`start` is")
    checks.require(first.size and np.isfinite(first).all(), "start", "finite numbers", start)
    states = np.empty((len(times), first.size))
    residuals = np.empty(len(times))
    done = 0
    began = time.perf_counter()

    def result() -> Run:
        return Run(
            times=times[:done],
            variables=[Field(FOREIGN, "s", 0, (Packing.plain(first.shape),))],
            primal=states[:done],
            constraints=[],
            duals=np.empty((done, 0)),
            columns={"residual": residuals[:done]},
            settings={"method": "iterate", "relaxation": relaxation, "bound": bound and str(bound)},
            seconds=time.perf_counter() - began,
        )

    state = first.ravel()
    streak = Vector.zeros(1)
    warn_once = WarnOnce()
    try:
        for t in times:
            image = _image(operator, state.reshape(first.shape), t)
            following = state + relaxation * (image - state)
            if bound is not None:
                projected = bound._project(Vector(following))
                streak = count_activity(streak, Vector(following), projected, "s", warn_once)
                following = projected.array
            residuals[done] = np.linalg.norm(following - state) / relaxation
            state = states[done] = following
            done += 1
    except BaseException as error:
        error.partial = result()  # type: ignore[attr-defined]
        raise
    return result()


def _image(operator: Callable[[Any, Any], Any], state: Array, t: Any) -> Array:
    # A copy, since an operator may work in place.
    image = _real_array(operator(state.copy(), t), f"At t = {t}, the operator returned")
    if image.shape != state.shape:
        raise MethodError(
            f"At t = {t}, the operator returned shape {image.shape} for a state of shape "
            f"{state.shape}. It must keep the shape."
        )
    if not np.isfinite(image).all():
        raise DivergenceError(
            f"At t = {t}, the operator's value is not finite. If it is not nonexpansive, shorten "
            "its step; `bound=` keeps the state from running off."
        )
    return image.ravel()


def _real_array(value: Any, subject: str) -> Array:
    try:
        array = to_numbers(value)
        if np.isrealobj(array):
            return np.array(array, dtype=float)
    except NotNumeric:
        pass
    raise MethodError(f"{subject} {describe_value(value)}, and real numbers are needed.")
