"""`Split`: the compiled pieces of one sample, as functions on NumPy vectors."""

import math
import reprlib
from typing import Any

import numpy as np

from tvopt.errors import MethodError
from tvopt.model.values import WarnOnce, check_derived
from tvopt.packing import Array
from tvopt.results.lookup import find_variable
from tvopt.signals.inputs import Inputs
from tvopt.signals.times import Times, seconds
from tvopt.tracking.split_programs import SplitPrograms, as_vector

_NUMBERS = float, int, np.floating, np.integer
_FEASIBILITY = 1e-6  # the accuracy of the exact solver, whose prox must count as feasible


class Split:
    """The problem at one time as f(x) + g(x), over one flat vector of all variables.

    f is the smooth part of the objective. g holds the other terms and the constraints. A
    maximization is negated. A split keeps its own sample, whatever later ones bring.
    """

    __slots__ = ("_parameters", "_programs", "_t")

    def __init__(self, programs: SplitPrograms, parameters: Array, t: float) -> None:
        self._programs = programs
        self._parameters = parameters
        self._t = t

    @property
    def t(self) -> float:
        """The time as a number. For a datetime, that is the seconds since 1970."""
        return self._t

    @property
    def size(self) -> int:
        """The length of x."""
        return self._programs.model.user_size

    @property
    def m(self) -> float:
        """The strong convexity of f: the least eigenvalue of its quadratic terms' Hessian."""
        return max(0.0, self._curvature()[0])

    @property
    def M(self) -> float:
        """A Lipschitz constant of ∇f, which is the least one if f is quadratic."""
        return self._curvature()[1]

    def f(self, x: Any) -> float:
        """The smooth part of the objective."""
        return float(self._programs.f.evaluate(self._parameters, x)[0])

    def gradient(self, x: Any) -> Array:
        """∇f(x)."""
        return self._programs.gradient.evaluate(self._parameters, x)

    def g(self, x: Any) -> float:
        """The rest of the objective. Infinite if x violates a constraint by 1e-6·max(1, ‖x‖∞)."""
        cost, violation = self._programs.g.evaluate(self._parameters, x)
        is_feasible = violation <= _FEASIBILITY * np.abs(x).max(initial=1.0)
        return float(cost) if is_feasible else math.inf

    def prox(self, v: Any, step: float) -> Array:
        """The minimizer of g(x) + ‖x − v‖²/(2·step): in closed form, or by the exact solver."""
        programs = self._programs
        if not (isinstance(step, _NUMBERS) and 0.0 < step < math.inf):
            raise MethodError(f"`step` must be a positive number, not {reprlib.repr(step)}.")
        if programs.first_step is None:
            programs.compile_prox(step)
        prox = programs.prox_at_first_step if step == programs.first_step else programs.prox
        return prox.evaluate(self._parameters, v, step)

    def value(self, variable: Any, x: Any) -> Array:
        """The part of x that is this variable, or the one so named, in CVXPY's shape."""
        field = find_variable(variable, self._programs.model.variables, (), by_name=False)
        return field.read(as_vector(x, self.size))

    def __repr__(self) -> str:
        return f"<Split of {self.size} unknowns at t = {self._t:g}>"

    def _curvature(self) -> list[float]:
        return self._programs.curvature.evaluate(self._parameters, np.zeros(self.size)).tolist()


def split_at(inputs: Inputs, t: Any) -> Split:
    """Calls each signal once, and compiles the sample in as constants."""
    inputs.require_values()
    samples = inputs.sample(Times.one(t), inputs.theta)
    if samples.error is not None:
        raise samples.error
    model = inputs.model
    theta = model.slots.complete(inputs.theta_at(samples, 0, t, inputs.theta))
    check_derived(model, theta, t)
    return Split(SplitPrograms(model, theta, warn_once=WarnOnce()), np.zeros(0), seconds(t))
