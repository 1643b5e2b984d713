"""What chooses the steps of a running method."""

import math

import numpy as np

from tvopt.engine.tape import Stage
from tvopt.engine.vector import Vector
from tvopt.errors import MethodError
from tvopt.methods.base import Splitting
from tvopt.methods.iteration import Operator, Outcome
from tvopt.methods.states import state_map
from tvopt.methods.steps import Steps, Tuning
from tvopt.model.values import Values
from tvopt.packing import Array


class Tuner:
    """Chooses a method's steps. The base class takes the user's, and a subclass may tune.

    Attributes:
        needs_a_sample: Whether tuning takes a whole sample, and not only the coefficients.
        may_spiral: Whether the iterates may circle the fixed point, which prediction makes worse.
        step_limit: The formula for `longest_step`, if that can be finite.
    """

    needs_a_sample = False
    may_spiral = False
    step_limit = ""

    def __init__(self, splitting: Splitting) -> None:
        self.splitting = splitting
        self.method = splitting.method
        self.model = splitting.model
        self.states = state_map(splitting)

    def tune(self, theta: Array) -> Tuning:
        """The user's step as it stands, or one that suits the problem at θ."""
        step = self.method.step
        relaxation = self.method.relaxation
        if step is not None:
            return Tuning(np.ones(self.splitting.state_size), float(step), relaxation or 1.0)
        return self._tune(Values(self.model, theta))

    def trace_operator(self, values: Values, tuning: Tuning) -> Operator:
        """Traces the steps of a tuning, and the recursion with those."""
        steps = self.trace_steps(values, tuning)
        return Operator(self.splitting.recursion(values, steps), steps)

    def trace_steps(self, values: Values, tuning: Tuning) -> Steps:
        """Traces the steps alone. A subclass checks them here, or lets them follow the data."""
        return Steps(tuning)

    def trace_review_request(
        self, operator: Operator, outcome: Outcome, stage: Stage
    ) -> Vector | None:
        """A flag that a sample sets when the tuning has stopped fitting, if it can tell."""
        return None

    def check(self, values: Values) -> None:
        """Refuses an unsafe step early, given values that are right for every coefficient."""

    def longest_step(self, values: Values) -> float:
        """The end of the range of safe steps, in the user's own variables."""
        return math.inf

    def _tune(self, values: Values) -> Tuning:
        raise MethodError(f"{type(self.method).__name__} cannot tune itself. Give it a `step`.")

    def _evened(self, metric: Array, ties: Array) -> Array:
        """Evens a metric out where a prox needs that, or everywhere under a bounding set."""
        if self.method.bound is not None:
            ties = np.zeros_like(ties)
        _, labels, counts = np.unique(ties, return_inverse=True, return_counts=True)
        return np.exp(np.bincount(labels, np.log(metric)) / counts)[labels]
