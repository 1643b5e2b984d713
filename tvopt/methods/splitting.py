"""What every method provides: a split of the model, and a recursion traced from it."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tvopt import functions as fn
from tvopt.engine.kernel import Floats, kernel
from tvopt.engine.tape import Stage
from tvopt.engine.vector import Vector
from tvopt.errors import MethodError
from tvopt.methods.options import Method
from tvopt.methods.rates import Analysis, compose, gradient_alpha, never_contracts, number
from tvopt.model.model import Model
from tvopt.model.stages import Sources
from tvopt.model.terms import Terms
from tvopt.model.values import Values
from tvopt.oracles.minimizer import Minimizer
from tvopt.oracles.smooth import is_quadratic, is_smooth
from tvopt.oracles.solution import Solution
from tvopt.oracles.structure import Route
from tvopt.packing import Array

# On a curved cone, an interior point is off by up to the square root of its duality gap.
_ROUNDING, _QP_ACCURACY, _CONE_ACCURACY = 1e-14, 1e-6, 3e-4
_MAKE_A_QP = fn.ABS, fn.BALL1, fn.HINGE, fn.HUBER, fn.MAX, fn.NONPOS, fn.NORM_INF, fn.TV, fn.ZERO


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

    @property
    def for_bounds(self) -> "Tuning":
        """The tuning whose rate turns what `Recursion.testify` traces into a bound."""
        return self


class Point(NamedTuple):
    """A state in terms that do not depend on the step, so that it survives retuning."""

    primal: Array
    dual: Array


class Outcome(NamedTuple):
    """A sample's last step went from `before` to `state`, by way of `image` before the bound."""

    before: Vector
    shadow_before: Vector
    image: Vector
    state: Vector
    shadow: Solution
    solved: Solution
    residual: Vector
    steps: Vector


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

    def shifted(self, state: Vector, shadow: Vector, sources: Sources) -> Vector:
        """The state one stage on, given the splitting's `sources`."""
        return state[sources.rows]

    def confine(self, state: Vector, method: Method) -> Vector:
        """The projection onto the bounding set."""
        assert not isinstance(method.bound, str)
        return state if method.bound is None else method.bound._project(state)

    def weights(self, tuning: Tuning) -> Vector:
        """Of the squared entries of a state, in the norm in which T is averaged."""
        return Vector(1 / tuning.metric)

    def relaxation(self, tuning: Tuning) -> Vector | float:
        return tuning.relaxation

    @property
    def stride(self) -> Vector:
        """λM of the gradient step, or 0 if there is none."""
        return number(0.0)

    def staleness(self, state: Vector, shadow: Vector) -> Vector:
        """Half the distance by which the state's own shadow would change its reflection."""
        return number(0.0)

    def analysis(self, tuning: Tuning) -> Analysis:
        """For a splitting with no `obstacle`. Unlike a recursion, it can be copied and pickled."""
        return never_contracts

    def testify(self, witness: Vector, outcome: Outcome, tuning: Tuning, stage: Stage) -> None:
        """Traces three numbers a, b, c that place the last step, wherever that started.

        It went from within a/(1 − L) + b of the fixed point to within a/(1 − L) + c.
        """
        views = (each.view for each in (witness, outcome.before, outcome.image, outcome.state))
        stage.emit(_testify, *views, self.weights(tuning).view)


class Splitting(ABC):
    """A model divided as one method needs it. Making one raises `Misfit` if it cannot be."""

    pieces: dict[str, Terms]  # by their names in the recursion
    minimizers: tuple[Minimizer, ...]
    state_name: str
    state_size: int
    by_compiler = True  # then bounds on variables hold exactly in the answer
    starts_from_own_shadow = True
    tunes_on_a_sample = False  # otherwise the coefficients are enough
    contracts_if: str  # what the numbers must be like, where there is no `obstacle`
    step_limit = ""  # the formula for `longest_step`, if that can be finite

    def __init__(self, method: Method, model: Model) -> None:
        self.method, self.model = method, model
        self.terms = model.terms.with_unknowns()

    @property
    def needs_inner_solve(self) -> bool:
        return any(each.needs_inner_solve for each in self.minimizers)

    @property
    def obstacle(self) -> str:
        """What keeps a step from being a contraction whatever the numbers, or nothing."""
        return ""

    @property
    def descends(self) -> bool:
        """Whether the state is x, and the descent lemma holds for every step."""
        return False

    @cached_property
    def accuracy(self) -> float:
        """The relative error with which a step is taken to be computed."""
        inner = [term for each in self.minimizers for term in each.routed(Route.INNER_SOLVE)]
        if all(is_quadratic(term) or term.function in _MAKE_A_QP for term in inner):
            return _QP_ACCURACY if self.needs_inner_solve else _ROUNDING
        return _CONE_ACCURACY

    def alpha(self, stride: Array, relaxation: float) -> Array:
        """α of whole steps, with their relaxation and their bound."""
        alpha = relaxation * gradient_alpha(stride)
        return alpha if self.method.bound is None else compose(alpha, 0.5)

    def tune(self, theta: Array) -> Tuning:
        """The user's step as it stands, or one that suits the problem at θ."""
        step, relaxation = self.method.step, self.method.relaxation
        if step is not None:
            return Tuning(np.ones(self.state_size), float(step), relaxation or 1.0)
        return self._tune(Values(self.model, theta))

    def check(self, values: Values) -> None:  # noqa: B027
        """Refuses an unsafe step early, given values that are right for every coefficient."""

    def longest_step(self, values: Values) -> float:
        """The end of the range of safe steps, in the user's own variables."""
        return math.inf

    def sources(self, earlier: Array) -> Sources:
        """For `shift`: its `rows` are the entries of the state, its `columns` those of the shadow.

        `earlier` has, for each of the user's unknowns, the one a stage before it.
        """
        raise NotImplementedError

    @abstractmethod
    def _tune(self, values: Values) -> Tuning: ...

    @abstractmethod
    def trace(self, values: Values, tuning: Tuning) -> Recursion: ...

    @abstractmethod
    def point_at(self, x: Array, duals: Array, values: Values) -> Point:
        """The start that these values of the user's variables and multipliers stand for."""

    @abstractmethod
    def solve(self, values: Values) -> tuple[Vector, Vector, Vector]:
        """Traces an exact solve: the two parts of a fixed `Point`, and its unknowns."""

    def fixed_point(self, values: Values) -> tuple[Point, Array]:
        """The same at fixed values."""
        primal, dual, unknowns = (each.array for each in self.solve(values))
        return Point(primal, dual), unknowns

    @abstractmethod
    def encode(self, point: Point, tuning: Tuning, values: Values) -> tuple[Array, Array]:
        """The state and its shadow."""

    @abstractmethod
    def decode(self, state: Array, shadow: Array, tuning: Tuning, values: Values) -> Point:
        """The inverse of `encode`."""

    def _roughness(self, terms: Terms) -> str:
        """Says why these terms are not a smooth function on the whole space, if they are not."""
        rough = terms.where(lambda term: not is_smooth(term))
        if not rough:
            return ""
        return f"holds {self.model.name(rough) or 'equalities that the compiler added'}"

    def _metric(self, metric: Array, ties: Array) -> Array:
        """Evens a metric out where a prox needs that, or everywhere under a bounding set."""
        if self.method.bound is not None:
            ties = np.zeros_like(ties)
        _, labels, counts = np.unique(ties, return_inverse=True, return_counts=True)
        return np.exp(np.bincount(labels, np.log(metric)) / counts)[labels]


@kernel
def _testify(out: Floats, before: Floats, image: Floats, state: Floats, weights: Floats) -> None:
    """Banach's bound for the step to `image`, which a bounding set then moved to `state`."""
    moved, clipped = 0.0, 0.0
    for i in range(len(state)):
        moved += weights[i] * (image[i] - before[i]) ** 2
        clipped += weights[i] * (state[i] - image[i]) ** 2
    out[0], out[1], out[2] = math.sqrt(moved), 0.0, math.sqrt(clipped) - math.sqrt(moved)
