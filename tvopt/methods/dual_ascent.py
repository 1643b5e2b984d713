"""Dual ascent: gradient steps on the multipliers of affine constraints."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from tvopt.engine import arithmetic
from tvopt.engine.vector import Out, Vector, apply
from tvopt.functions import NONPOS, ZERO
from tvopt.methods.base import Method, Misfit, Recursion, Splitting
from tvopt.methods.bounds import project_on_ball
from tvopt.methods.choosing import chosen_terms
from tvopt.methods.minimizer import Minimizer
from tvopt.methods.options import StepOptions
from tvopt.methods.slater import slater_radius
from tvopt.methods.steps import Steps
from tvopt.methods.strong_convexity import check_variables, quadratic_hessian
from tvopt.model.affine import Affine
from tvopt.model.model import Model
from tvopt.model.terms import Term, Terms
from tvopt.model.values import Values
from tvopt.oracles.intervals import report
from tvopt.oracles.solution import Solution
from tvopt.packing import Array


@dataclass(frozen=True, kw_only=True)
class DualAscent(Method):
    """x⁺ = argmin_X f(x) + pᵀ(Ax − b), then p⁺ = Π(p + λ(Ax⁺ − b)), for a strongly convex f.

    Attributes:
        dualize: The affine constraints that get multipliers; the rest form X. By default all
            that are not bounds on single entries, or the bounds if there is nothing else.
        bound: May also be "slater", for the ball that a strictly feasible point implies. Only
            inequalities are then dualized, and tvopt finds the point.
    """

    dualize: Sequence[Any] | None = None

    _named_bounds: ClassVar[tuple[str, ...]] = ("slater",)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._freeze("dualize")

    def _split(self, model: Model) -> Splitting:
        return DualSplitting(self, model)


class DualSplitting(Splitting):
    state_name = "p"

    def __init__(self, method: DualAscent, model: Model) -> None:
        super().__init__(method, model)
        self.by_compiler = method.dualize is None
        self.dualized, rest = self._default() if method.dualize is None else self._chosen(method)
        hessian = quadratic_hessian(self.terms, Values(model, model.generic))
        check_variables(hessian, model, structural=True)

        # The state lists the multipliers in the order of the user's constraints.
        joined = Term.join([replace(term, function=ZERO) for term in self.dualized])
        order = np.argsort(joined.origins, kind="stable")
        kinds = [np.full(term.count, term.function == NONPOS) for term in self.dualized]
        self.rows = joined[order]
        self.is_inequality = np.concatenate(kinds)[order]
        self.state_size = self.rows.count
        self.f = Minimizer(rest, model.size, Affine.zeros(0), model.generic)
        self.minimizers = (self.f,)
        self.pieces = {"f and X": rest, "dualized": self.dualized}

    def recursion(self, values: Values, steps: Steps) -> Recursion:
        return DualRecursion(self, values, steps)

    def _default(self) -> tuple[Terms, Terms]:
        for least_width in (2, 1):
            dualized, rest = self.terms.split(
                lambda term, least=least_width: (
                    self._can_dualize(term)  # type: ignore[misc]
                    & (term.is_affine_constraint and term.argument.widths >= least)
                )
            )
            if dualized:
                return dualized, rest
        raise Misfit(f"the problem has no {self._dualizable} to give a multiplier")

    def _chosen(self, method: DualAscent) -> tuple[Terms, Terms]:
        dualized, rest = chosen_terms(self.model, method.dualize or (), "dualize")
        if wrong := dualized.where(lambda term: ~self._can_dualize(term)):
            raise Misfit(
                f"{self.model.name(wrong)} is not an {self._dualizable}, as `dualize` needs"
            )
        if not dualized:
            raise Misfit("`dualize` names no constraint that a variable enters")
        return dualized, rest

    @property
    def _dualizable(self) -> str:
        slater = self.method.bound == "slater"
        return 'affine inequality (for bound="slater")' if slater else "affine constraint"

    def _can_dualize(self, term: Term) -> Array:
        is_slater = self.method.bound == "slater"
        fits = term.function == NONPOS if is_slater else term.is_affine_constraint
        plain = np.array(
            [each.is_constraint and not each.is_lowered for each in self.model.origins]
        )
        return fits & plain[term.origins] & ~term.touches(self.model.auxiliary)


class DualRecursion(Recursion):
    def __init__(self, splitting: DualSplitting, values: Values, steps: Steps) -> None:
        self.splitting = splitting
        self.values = values
        self.steps = steps.each
        self.A = values.matrix(splitting.rows.argument, splitting.model.size)
        self.b = -values.vector(splitting.rows.argument)
        self.minimize = splitting.f.trace(values, Vector.zeros(1))

    def advance(self, p: Vector, shadow: Vector) -> tuple[Vector, Solution]:
        solved = self.minimize(self.A.T @ p)
        # Stored apart, because a bound may be infinite and must meet no zero factor.
        excess = (self.A @ solved.x - self.b).stored()
        ascended = apply(arithmetic.add_scaled, Out(len(p)), p, self.steps, excess)
        floor = np.where(self.splitting.is_inequality, 0, -np.inf)
        ceiling = np.full(len(p), np.inf)
        return apply(arithmetic.clip, Out(len(p)), ascended, floor, ceiling), solved

    def decide(self, p: Vector, shadow: Solution, solved: Solution) -> Solution:
        targets = self.splitting.rows.targets
        return Solution(solved.x, lambda size: solved.duals(size) + report(p, targets, size))

    def confine(self, p: Vector, method: StepOptions) -> Vector:
        if method.bound != "slater":
            return super().confine(p, method)
        splitting = self.splitting
        free = self.minimize(Vector.zeros(splitting.model.size)).x
        radius = slater_radius(splitting.rows, splitting.f.terms, free, self.values)
        return project_on_ball(p, radius)
