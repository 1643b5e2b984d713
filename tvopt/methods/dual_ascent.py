"""Dual ascent: gradient steps on the multipliers of affine constraints."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from tvopt.engine import arithmetic
from tvopt.engine.matrix import Matrix
from tvopt.engine.vector import Out, Vector, apply
from tvopt.functions import NONPOS, ZERO
from tvopt.methods.bounds import project_on_ball
from tvopt.methods.choosing import chosen_terms
from tvopt.methods.gradient_steps import SLACK, gradient_step
from tvopt.methods.options import Method
from tvopt.methods.rates import (
    SLOWEST,
    Analysis,
    Contraction,
    gradient_alpha,
    gradient_rate,
    image_of,
    number,
    row_gram,
    smooth_spectrum,
)
from tvopt.methods.scaling import row_stiffness, stiffness
from tvopt.methods.slater import slater_radius
from tvopt.methods.splitting import Misfit, Point, Recursion, Splitting, Tuning
from tvopt.methods.strong_convexity import check_variables, quadratic_hessian, strong_curvature
from tvopt.model.affine import Affine
from tvopt.model.model import Model
from tvopt.model.stages import Sources, find_sources
from tvopt.model.terms import Term, Terms
from tvopt.model.values import Values
from tvopt.oracles.curvature import Curvature, curvature
from tvopt.oracles.exact.solver import solve_exactly
from tvopt.oracles.intervals import report
from tvopt.oracles.minimizer import Minimizer
from tvopt.oracles.smooth import Smooth, is_quadratic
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


class Moduli(NamedTuple):
    """The extreme eigenvalues of f's quadratic part and of AAᵀ, for the unknowns x / scale."""

    f: Curvature
    gram: Curvature
    scale: Array

    @property
    def dual(self) -> Curvature:
        """σ²_min/M and σ²_max/m. The first holds only for a quadratic f on the whole space."""
        return Curvature(self.gram.least / self.f.greatest, self.gram.greatest / self.f.least)


class DualRecursion(Recursion):
    def __init__(self, splitting: "DualSplitting", values: Values, tuning: Tuning) -> None:
        self.splitting, self.values = splitting, values
        self.A = values.matrix(splitting.rows.argument, splitting.model.size)
        self.b = -values.vector(splitting.rows.argument)
        self.moduli = splitting.moduli(self.A, values, tuning)
        self.curvature = self.moduli.dual
        self.step = gradient_step(self.curvature, splitting.method, tuning, splitting.step_limit)
        self.steps = (self.step * tuning.metric).stored()
        self.minimize = splitting.f.trace(values, Vector.zeros(1))

    def advance(self, p: Vector, shadow: Vector) -> tuple[Vector, Solution]:
        solved = self.minimize(self.A.T @ p)
        # Stored apart, because a bound may be infinite and must meet no zero factor.
        excess = (self.A @ solved.x - self.b).stored()
        ascended = apply(arithmetic.add_scaled, Out(len(p)), p, self.steps, excess)
        floor, ceiling = np.where(self.splitting.is_inequality, 0, -np.inf), np.full(len(p), np.inf)
        return apply(arithmetic.clip, Out(len(p)), ascended, floor, ceiling), solved

    def decide(self, p: Vector, shadow: Solution, solved: Solution) -> Solution:
        targets = self.splitting.rows.targets
        return Solution(solved.x, lambda size: solved.duals(size) + report(p, targets, size))

    def confine(self, p: Vector, method: Method) -> Vector:
        if method.bound != "slater":
            return super().confine(p, method)
        splitting = self.splitting
        free = self.minimize(Vector.zeros(splitting.model.size)).x
        return project_on_ball(
            p, slater_radius(splitting.rows, splitting.f.terms, free, self.values)
        )

    @property
    def stride(self) -> Vector:
        return self.step * self.curvature.greatest

    def analysis(self, tuning: Tuning) -> Analysis:
        return partial(self.splitting.contraction, self.values, tuning, self.step, self.moduli)


class DualSplitting(Splitting):
    state_name = "p"
    step_limit = "2m/σ²_max"
    contracts_if = (
        "the objective is smooth, every constraint is dualized, and their rows are independent "
        "(equalities need not be, if there is no `bound`)"
    )

    def __init__(self, method: DualAscent, model: Model) -> None:
        super().__init__(method, model)
        self.by_compiler = method.dualize is None
        self.dualized, rest = self._default() if method.dualize is None else self._chosen(method)
        self._check_convexity(Values(model, model.generic), structural=True)

        # The state lists the multipliers in the order of the user's constraints.
        joined = Term.join([replace(term, function=ZERO) for term in self.dualized])
        order = np.argsort(joined.origins, kind="stable")
        kinds = [np.full(term.count, term.function == NONPOS) for term in self.dualized]
        self.rows, self.is_inequality = joined[order], np.concatenate(kinds)[order]
        self.state_size = self.rows.count
        self.f = Minimizer(rest, model.size, Affine.zeros(0), model.generic)
        self.minimizers = (self.f,)
        self.pieces = {"f and X": rest, "dualized": self.dualized}

    @property
    def obstacle(self) -> str:
        roughness = self._roughness(self.f.terms)
        return roughness and f"the subproblem {roughness}"

    def alpha(self, stride: Array, relaxation: float) -> Array:
        # With no relaxation between them, the clip and the bound are one projection.
        return gradient_alpha(stride) if relaxation == 1 else super().alpha(stride, relaxation)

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
        fits = (
            term.function == NONPOS if self.method.bound == "slater" else term.is_affine_constraint
        )
        plain = np.array(
            [each.is_constraint and not each.is_lowered for each in self.model.origins]
        )
        return fits & plain[term.origins] & ~term.touches(self.model.auxiliary)

    def _check_convexity(self, values: Values, structural: bool = False) -> None:
        check_variables(quadratic_hessian(self.terms, values), self.model, structural)

    def moduli(self, A: Matrix, values: Values, tuning: Tuning) -> Moduli:
        hessian, size = quadratic_hessian(self.terms, values), self.model.user_size
        slack, scale = SLACK if tuning.step is None else 0.0, np.ones(size)
        if self.method.step is None:
            fixed = Values(self.model, values.theta)
            scale = stiffness(self.terms, self.model.size, fixed)[:size] ** -0.5
        f = strong_curvature(hessian.scaled(scale), slack / 10)
        return Moduli(f, curvature(row_gram(A, scale, tuning.metric), slack), scale)

    def contraction(
        self, values: Values, tuning: Tuning, step: Vector, moduli: Moduli, thorough: bool
    ) -> Contraction:
        """`moduli` are those that the recursion knows, which have slack if a tuned step moves."""
        (f, gram, scale), A = moduli, values.matrix(self.rows.argument, self.model.size)
        has_slack = tuning.step is None and not step.is_constant
        if (thorough and has_slack) or not all(map(is_quadratic, self.f.terms)):
            smooth = smooth_spectrum(Smooth(self.f.terms, len(scale), values), scale, thorough)
            f = smooth if thorough else Curvature(f.least, smooth.greatest)
        if thorough and has_slack:
            gram = curvature(row_gram(A, scale, tuning.metric))

        reach, only_equalities = None, not self.is_inequality.any() and self.method.bound is None
        if only_equalities and gram.least.is_constant:
            # p moves only within the image of A, so the least nonzero σ is the one that counts.
            is_singular = gram.least.array[0] <= (1 - SLOWEST) * gram.greatest.array[0]
            if is_singular and (found := image_of(A, scale, tuning.metric, thorough)):
                reach, gram = found[0], Curvature(number(found[1]), gram.greatest)

        rate = gradient_rate(step, Moduli(f, gram, scale).dual, tuning.relaxation, number(0.0))
        gain = scale.max() * gram.greatest.sqrt() / f.least  # σ_max/m
        return Contraction(rate, before=gain, after=number(0.0), reach=reach)

    def check(self, values: Values) -> None:
        self._check_convexity(values)
        tuning, A = self.tune(values.theta), values.matrix(self.rows.argument, self.model.size)
        gradient_step(self.moduli(A, values, tuning).dual, self.method, tuning, self.step_limit)

    def longest_step(self, values: Values) -> float:
        A, size = values.matrix(self.rows.argument, self.model.size), self.model.user_size
        greatest = curvature(row_gram(A, np.ones(size), np.ones(self.state_size))).greatest.array[0]
        m = curvature(quadratic_hessian(self.terms, values)).least.array[0]
        return 2 * m / greatest if greatest > 0 else math.inf

    def _tune(self, values: Values) -> Tuning:
        columns = stiffness(self.terms, self.model.size, values)
        rows = row_stiffness(self.rows.argument, columns, values)
        metric = self._metric(rows, np.arange(len(rows)))
        return Tuning(metric, None, self.method.relaxation or 1.0)

    def trace(self, values: Values, tuning: Tuning) -> Recursion:
        return DualRecursion(self, values, tuning)

    def sources(self, earlier: Array) -> Sources:
        kinds = [self.rows[~self.is_inequality], self.rows[self.is_inequality]]
        order = np.argsort(self.is_inequality, kind="stable")
        rows = order[find_sources(kinds, earlier, self.model.size).rows][np.argsort(order)]
        return Sources(columns=rows[:0], rows=rows)

    def point_at(self, x: Array, duals: Array, values: Values) -> Point:
        return Point(np.zeros(0), np.append(duals, 0.0)[self.rows.targets])

    def solve(self, values: Values) -> tuple[Vector, Vector, Vector]:
        numbered = replace(self.rows, targets=np.arange(self.state_size))
        rows = [
            replace(numbered[self.is_inequality], function=NONPOS),
            numbered[~self.is_inequality],
        ]
        solved = solve_exactly(self.f.terms.unreported() + rows, self.model.size, values)
        return Vector.zeros(0), solved.duals(self.state_size), solved.x

    def encode(self, point: Point, tuning: Tuning, values: Values) -> tuple[Array, Array]:
        return point.dual, np.zeros(0)

    def decode(self, state: Array, shadow: Array, tuning: Tuning, values: Values) -> Point:
        return Point(np.zeros(0), state)
