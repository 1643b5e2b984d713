"""What a running method provides: its options, a split of the model, and a recursion.

A `Method` makes a `Splitting`, which makes a `Recursion`. Nothing else is required. Tuning,
guarantees and other forms of the state are optional, and have modules of their own.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass

from tvopt.engine.vector import Vector
from tvopt.errors import MethodError
from tvopt.methods.minimizer import Minimizer
from tvopt.methods.options import StepOptions
from tvopt.methods.steps import Steps
from tvopt.model.model import Model
from tvopt.model.terms import Terms
from tvopt.model.values import Values
from tvopt.oracles.solution import Solution


class Misfit(MethodError):
    """The model is outside the method's class. The message is the reason alone."""


class Recursion(ABC):
    """The operator T of one sample, as a formula over traced vectors.

    Douglas-Rachford and ADMM read their answer from the prox of g at the state. That is the
    state's *shadow*, and the next step starts from it too. For other methods it is empty.
    """

    shadow_moves = False  # whether a shadow must be computed again at a new sample

    @abstractmethod
    def advance(self, state: Vector, shadow: Vector) -> tuple[Vector, Solution]:
        """T(state), and the solution of the subproblem on the way."""

    def decide(self, state: Vector, shadow: Solution, solved: Solution) -> Solution:
        """The model's unknowns and multipliers, given the new state and its shadow."""
        return solved

    def shadow(self, state: Vector) -> Solution:
        """The prox of g at the state, for a method that has one."""
        return Solution(Vector.zeros(0))

    def resume(self, state: Vector, shadow: Vector) -> tuple[Vector, Vector]:
        """Where a sample starts, given where the last one ended."""
        if self.shadow_moves:
            shadow = self.shadow(state).x
        return state, shadow

    def confine(self, state: Vector, method: StepOptions) -> Vector:
        """The projection onto the bounding set."""
        assert not isinstance(method.bound, str)
        return state if method.bound is None else method.bound._project(state)


class Splitting(ABC):
    """A model divided as one method needs it. Making one raises `Misfit` if it cannot be.

    Attributes:
        state_size: The length of the state. A subclass must set it.
        state_name, pieces: The state's letter, and the terms by their letters, for `explain`.
        minimizers: The subproblems of a step.
        by_compiler: False if the user made the split. Otherwise decisions are clipped to bounds.
        starts_from_own_shadow: False if a sample starts from the shadow that the last one left.
    """

    state_size: int
    state_name = "s"
    pieces: Mapping[str, Terms] = {}
    minimizers: tuple[Minimizer, ...] = ()
    by_compiler = True
    starts_from_own_shadow = True

    def __init__(self, method: StepOptions, model: Model) -> None:
        self.method = method
        self.model = model
        self.terms = model.terms.with_unknowns()

    @abstractmethod
    def recursion(self, values: Values, steps: Steps) -> Recursion:
        """Traces what a sample needs before its first step."""

    @property
    def needs_inner_solve(self) -> bool:
        return any(each.needs_inner_solve for each in self.minimizers)


@dataclass(frozen=True, kw_only=True)
class Method(StepOptions):
    """The base of the running methods."""

    def _split(self, model: Model) -> Splitting:
        raise MethodError("`Method` is only a base class. Use one of the six methods.")
