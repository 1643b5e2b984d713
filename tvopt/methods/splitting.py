"""What every method provides: a split of the model, and a recursion traced from it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tvopt.engine.vector import Vector
from tvopt.errors import MethodError
from tvopt.methods.options import Method
from tvopt.model.model import Model
from tvopt.model.terms import Terms
from tvopt.model.values import Values
from tvopt.oracles.conic import Conic
from tvopt.oracles.minimizer import Minimizer
from tvopt.oracles.smooth import Hessian
from tvopt.oracles.solution import Solution
from tvopt.packing import Array


class Misfit(MethodError):
    """The model is outside the method's class. The message is the reason alone."""


@dataclass(frozen=True, eq=False)
class Tuning:
    """Entry i of the state takes the step `step * metric[i]`.

    A `step` of None follows the curvature from sample to sample. The operator is averaged in
    the norm whose square is Σ s_i² / metric[i].
    """

    metric: Array
    step: float | None
    relaxation: float = 1.0

    @property
    def steps(self) -> Array:
        assert self.step is not None
        return self.step * self.metric


class Point(NamedTuple):
    """A state in terms that do not depend on the step, so that it survives retuning."""

    primal: Array
    dual: Array


class Recursion(ABC):
    """The operator T of one sample, over traced vectors.

    Douglas-Rachford and ADMM read their answer from the prox of g at the state. That is the
    state's shadow, and the next step starts from it too.
    """

    step: Vector
    shadow_moves = False  # whether a shadow must be computed again at a new sample

    def shadow(self, state: Vector) -> Solution:
        return Solution(Vector.zeros(0))

    @abstractmethod
    def advance(self, state: Vector, shadow: Vector) -> tuple[Vector, Solution]:
        """T(state), and the solution of the subproblem on the way."""

    @abstractmethod
    def decide(self, state: Vector, shadow: Solution, solved: Solution) -> Solution:
        """The model's unknowns and multipliers, given the new state and its shadow."""

    def resume(self, state: Vector, shadow: Vector) -> tuple[Vector, Vector]:
        """Where a sample starts, given where the last one ended."""
        return state, self.shadow(state).x if self.shadow_moves else shadow

    def confine(self, state: Vector, method: Method) -> Vector:
        """The projection onto the bounding set."""
        assert not isinstance(method.bound, str)
        return state if method.bound is None else method.bound._project(state)


class Splitting(ABC):
    """A model divided as one method needs it. Making one raises `Misfit` if it cannot be."""

    pieces: dict[str, Terms]  # by their names in the recursion
    minimizers: tuple[Minimizer, ...]
    state_name: str
    state_size: int
    by_compiler = True  # then bounds on variables hold exactly in the answer
    starts_from_own_shadow = True
    tunes_on_a_sample = False  # otherwise the coefficients are enough

    def __init__(self, method: Method, model: Model) -> None:
        self.method, self.model = method, model
        self.terms = model.terms.with_unknowns()

    @property
    def needs_inner_solve(self) -> bool:
        return any(each.needs_inner_solve for each in self.minimizers)

    def tune(self, theta: Array) -> Tuning:
        """The user's step as it stands, or one that suits the problem at θ."""
        step, relaxation = self.method.step, self.method.relaxation
        if step is not None:
            return Tuning(np.ones(self.state_size), float(step), relaxation or 1.0)
        return self._tune(Values(self.model, theta))

    def check(self, values: Values) -> None:  # noqa: B027
        """Refuses an unsafe step early, given values that are right for every coefficient."""

    def review(self, tuning: Tuning, then: Point, now: Point, values: Values) -> Tuning:
        """A better tuning in view of how the state has moved, or the same one."""
        return tuning

    @abstractmethod
    def _tune(self, values: Values) -> Tuning: ...

    @abstractmethod
    def trace(self, values: Values, tuning: Tuning) -> Recursion: ...

    @abstractmethod
    def point_at(self, x: Array, duals: Array, values: Values) -> Point:
        """The start that these values of the user's variables and multipliers stand for."""

    @abstractmethod
    def fixed_point(self, values: Values) -> tuple[Point, Array]:
        """A fixed point of the recursion, by an exact solve, and its unknowns."""

    @abstractmethod
    def encode(self, point: Point, tuning: Tuning, values: Values) -> tuple[Array, Array]:
        """The state and its shadow."""

    @abstractmethod
    def decode(self, state: Array, shadow: Array, tuning: Tuning, values: Values) -> Point:
        """The inverse of `encode`."""

    def _metric(self, metric: Array, ties: Array) -> Array:
        """Evens a metric out where a prox needs that, or everywhere under a bounding set."""
        if self.method.bound is not None:
            ties = np.zeros_like(ties)
        _, labels, counts = np.unique(ties, return_inverse=True, return_counts=True)
        return np.exp(np.bincount(labels, np.log(metric)) / counts)[labels]


def solve_exactly(terms: Terms, size: int, values: Values) -> Solution:
    """The minimizer at fixed values, as constants."""
    return Conic(terms, Hessian.zero(size), values)(Vector.zeros(size))
