"""The three methods whose state is x: a gradient step on f, then the prox of g."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from tvopt.engine.vector import Vector
from tvopt.functions import LINEAR
from tvopt.methods.gradient_steps import SLACK, gradient_step
from tvopt.methods.options import Method
from tvopt.methods.rates import (
    Analysis,
    Contraction,
    gradient_rate,
    number,
    smooth_spectrum,
    spectrum,
)
from tvopt.methods.scaling import stiffness
from tvopt.methods.splitting import Misfit, Point, Recursion, Splitting, Tuning
from tvopt.model.model import Model
from tvopt.model.stages import Sources, find_sources
from tvopt.model.terms import Terms
from tvopt.model.values import Values
from tvopt.oracles.curvature import Curvature, curvature
from tvopt.oracles.exact.solver import solve_exactly
from tvopt.oracles.minimizer import Minimizer
from tvopt.oracles.smooth import Smooth, is_quadratic, is_smooth
from tvopt.oracles.solution import Solution
from tvopt.packing import Array

_PROXIMAL_STEP = 1e3  # relative to the curvature: longer steps cost no more, and lag less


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


class PrimalRecursion(Recursion):
    def __init__(self, splitting: "PrimalSplitting", values: Values, tuning: Tuning) -> None:
        self.splitting, self.values = splitting, values
        self.f = Smooth(splitting.f, splitting.state_size, values)
        self.curvature = splitting.curvature(self.f, tuning)
        self.step = gradient_step(self.curvature, splitting.method, tuning, splitting.step_limit)
        self.steps = (self.step * tuning.metric).stored()
        self.prox = splitting.g.trace_prox(values, self.steps)

    def advance(self, state: Vector, shadow: Vector) -> tuple[Vector, Solution]:
        solved = self.prox(state - self.steps * self.f.gradient(state))
        return solved.x[: len(state)], solved

    def decide(self, state: Vector, shadow: Solution, solved: Solution) -> Solution:
        return Solution(state, solved.duals)

    @property
    def stride(self) -> Vector:
        return self.step * self.curvature.greatest

    def analysis(self, tuning: Tuning) -> Analysis:
        return partial(self.splitting.contraction, self.values, tuning, self.step, self.curvature)


class PrimalSplitting(Splitting):
    state_name = "x"
    contracts_if = "the objective's quadratic terms are strongly convex in every variable"
    step_limit = "2/M"

    def __init__(
        self, method: Method, model: Model, f: Terms, g: Terms, names: tuple[str, str] = ("f", "g")
    ) -> None:
        super().__init__(method, model)
        self.state_size, self.f = model.user_size, f
        self.g = Minimizer.proximal(g, model.size, model.generic, model.user_size)
        self.minimizers = (self.g,)
        self.pieces = {name: terms for name, terms in zip(names, (f, g), strict=True) if name}

    @property
    def descends(self) -> bool:
        method = self.method
        moves_start = method.predict or method.shift
        return method.relaxation in (None, 1) and method.bound is None and not moves_start

    @property
    def is_curved(self) -> bool:
        return any(term.function != LINEAR for term in self.f)

    def evened(self, metric: Array) -> Array:
        """The nearest metric in which the prox of g keeps its closed form."""
        return self._metric(metric, self.g.ties())

    def curvature(self, f: Smooth, tuning: Tuning) -> Curvature:
        """m and M of f, in the metric."""
        slack, scale = SLACK if tuning.step is None else 0.0, np.sqrt(tuning.metric)
        above = curvature(f.ceiling.scaled(scale), slack)
        below = above if f.floor is f.ceiling else curvature(f.floor.scaled(scale), slack)
        return Curvature(below.least, above.greatest)

    def contraction(
        self, values: Values, tuning: Tuning, step: Vector, f: Curvature, thorough: bool
    ) -> Contraction:
        """`f` is the curvature that the recursion knows, which has slack if a tuned step moves."""
        size, scale = self.state_size, np.sqrt(tuning.metric)
        if thorough and tuning.step is None and not step.is_constant:
            f = smooth_spectrum(Smooth(self.f, size, values), scale, thorough)
        quadratics = self.g.terms.where(is_quadratic).split_on(self.model.auxiliary)[1]
        g_least = spectrum(Smooth(quadratics, size, values).floor.scaled(scale), thorough).least
        rate = gradient_rate(step, f, tuning.relaxation, g_least)
        return Contraction(rate, before=number(0.0), after=number(scale.max()))

    def check(self, values: Values) -> None:
        tuning = self.tune(values.theta)
        f = Smooth(self.f, self.state_size, values)
        gradient_step(self.curvature(f, tuning), self.method, tuning, self.step_limit)

    def longest_step(self, values: Values) -> float:
        greatest = curvature(Smooth(self.f, self.state_size, values).ceiling).greatest.array[0]
        return 2 / greatest if greatest > 0 else math.inf

    def _tune(self, values: Values) -> Tuning:
        scales = stiffness(self.terms, self.model.size, values)[: self.state_size]
        step = None if self.is_curved else _PROXIMAL_STEP
        return Tuning(self.evened(1 / scales), step, self.method.relaxation or 1.0)

    def trace(self, values: Values, tuning: Tuning) -> Recursion:
        return PrimalRecursion(self, values, tuning)

    def sources(self, earlier: Array) -> Sources:
        x = find_sources([], earlier, self.state_size).columns
        return Sources(columns=x[:0], rows=x)

    def point_at(self, x: Array, duals: Array, values: Values) -> Point:
        return Point(x, np.zeros(0))

    def solve(self, values: Values) -> tuple[Vector, Vector, Vector]:
        x = solve_exactly(self.terms, self.model.size, values).x[: self.state_size]
        return x, Vector.zeros(0), x

    def encode(self, point: Point, tuning: Tuning, values: Values) -> tuple[Array, Array]:
        return point.primal, np.zeros(0)

    def decode(self, state: Array, shadow: Array, tuning: Tuning, values: Values) -> Point:
        return Point(state, np.zeros(0))


def smooth_and_rest(model: Model) -> tuple[Terms, Terms]:
    smooth, rest = model.terms.with_unknowns().split(is_smooth)
    lowered, smooth = smooth.split_on(model.auxiliary)
    return smooth, rest + lowered
