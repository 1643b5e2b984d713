"""The three methods whose state is x: a gradient step on f, then the prox of g."""

from dataclasses import dataclass

import numpy as np

from tvopt.engine.vector import Vector
from tvopt.methods.base import Method, Misfit, Recursion, Splitting
from tvopt.methods.minimizer import Minimizer
from tvopt.methods.options import StepOptions
from tvopt.methods.steps import Steps
from tvopt.model.model import Model
from tvopt.model.terms import Terms
from tvopt.model.values import Values
from tvopt.oracles.smooth import Smooth, is_smooth
from tvopt.oracles.solution import Solution


@dataclass(frozen=True, kw_only=True)
class ForwardBackward(Method):
    """x⁺ = prox_{λg}(x − λ∇f(x)), for a smooth f; g holds the other terms and the constraints."""

    def _split(self, model: Model) -> Splitting:
        return PrimalSplitting(self, model, *smooth_and_rest(model))


@dataclass(frozen=True, kw_only=True)
class ProjectedGradient(Method):
    """x⁺ = Π_X(x − λ∇f(x)), for a smooth objective f over the feasible set X."""

    def _split(self, model: Model) -> Splitting:
        smooth, rest = smooth_and_rest(model)
        is_cost = np.array([not origin.is_constraint for origin in model.origins])
        if rough := rest.where(lambda term: is_cost[term.origins]):
            raise Misfit(f"the objective term {model.name(rough)} has no Lipschitz gradient")
        return PrimalSplitting(self, model, smooth, rest, ("f", "X"))


@dataclass(frozen=True, kw_only=True)
class ProximalPoint(Method):
    """x⁺ = prox_{λ(f + ι_X)}(x): the whole problem, regularized about the last answer."""

    def _split(self, model: Model) -> Splitting:
        return PrimalSplitting(self, model, Terms(), model.terms.with_unknowns(), ("", "f and X"))


class PrimalSplitting(Splitting):
    state_name = "x"

    def __init__(
        self,
        method: StepOptions,
        model: Model,
        f: Terms,
        g: Terms,
        names: tuple[str, str] = ("f", "g"),
    ) -> None:
        super().__init__(method, model)
        self.state_size = model.user_size
        self.f = f
        self.g = Minimizer.proximal(g, model.size, model.generic, model.user_size)
        self.minimizers = (self.g,)
        self.pieces = {name: terms for name, terms in zip(names, (f, g), strict=True) if name}

    def recursion(self, values: Values, steps: Steps) -> Recursion:
        return PrimalRecursion(self, values, steps)


class PrimalRecursion(Recursion):
    def __init__(self, splitting: PrimalSplitting, values: Values, steps: Steps) -> None:
        self.steps = steps.each
        self.f = Smooth(splitting.f, splitting.state_size, values)
        self.prox = splitting.g.trace_prox(values, self.steps)

    def advance(self, x: Vector, shadow: Vector) -> tuple[Vector, Solution]:
        solved = self.prox(x - self.steps * self.f.gradient(x))
        return solved.x[: len(x)], solved

    def decide(self, x: Vector, shadow: Solution, solved: Solution) -> Solution:
        return Solution(x, solved.duals)


def smooth_and_rest(model: Model) -> tuple[Terms, Terms]:
    smooth, rest = model.terms.with_unknowns().split(is_smooth)
    lowered, smooth = smooth.split_on(model.auxiliary)
    return smooth, rest + lowered
