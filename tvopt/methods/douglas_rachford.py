"""Douglas-Rachford splitting: a prox of g, and a prox of f at the reflected point."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from tvopt.engine.vector import Vector
from tvopt.functions import ZERO
from tvopt.methods.choosing import chosen_terms, closed_split
from tvopt.methods.options import Method
from tvopt.methods.penalty import PenaltyRecursion, PenaltySplitting
from tvopt.methods.rates import Analysis, Contraction, number, reflection_rate, smooth_spectrum
from tvopt.methods.scaling import row_stiffness, stiffness
from tvopt.methods.splitting import Point, Splitting, Tuning
from tvopt.model.affine import Affine
from tvopt.model.model import Model
from tvopt.model.stages import Sources, find_sources
from tvopt.model.terms import Term, Terms
from tvopt.model.values import Values
from tvopt.oracles.exact.solver import solve_exactly
from tvopt.oracles.minimizer import Minimizer
from tvopt.oracles.smooth import Smooth
from tvopt.oracles.solution import Solution
from tvopt.packing import Array

_UNTOUCHED_BY_G = 100.0  # where g is absent, a longer step only brings f's minimizer nearer


@dataclass(frozen=True, kw_only=True)
class DouglasRachford(Method):
    """u = prox_{λg}(z), z⁺ = z + prox_{λf}(2u − z) − u, and x⁺ = prox_{λg}(z⁺).

    Attributes:
        g: The objective terms and constraints that go into g; the rest is f. By default the
            compiler makes a split in which both proxes have closed forms.
    """

    g: Sequence[Any] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._freeze("g")

    def _split(self, model: Model) -> Splitting:
        return ReflectionSplitting(self, model)


class ReflectionRecursion(PenaltyRecursion):
    def __init__(self, splitting: "ReflectionSplitting", values: Values, tuning: Tuning) -> None:
        super().__init__(splitting, values, tuning)
        steps = self.traced.steps
        self.prox_f = splitting.f.trace_prox(values, steps)
        self.prox_g = splitting.g.trace_prox(values, steps)
        self.shadow_moves = values.moves(splitting.g.terms.arrays)

    def shadow(self, z: Vector) -> Solution:
        return self.prox_g(z)

    def advance(self, z: Vector, u: Vector) -> tuple[Vector, Solution]:
        solved = self.prox_f((2 * u - z).stored())
        return z + solved.x - u, solved

    def shifted(self, z: Vector, u: Vector, sources: Sources) -> Vector:
        steps = self.traced.steps
        return u[sources.columns] + steps * (self.dual_part(z, u) / steps)[sources.rows]

    def decide(self, z: Vector, shadow: Solution, solved: Solution) -> Solution:
        return Solution(shadow.x, lambda size: shadow.duals(size) + solved.duals(size))

    def dual_part(self, z: Vector, u: Vector) -> Vector:
        return z - u


class ReflectionSplitting(PenaltySplitting):
    """The state has the model's unknowns, then those of terms that had to be lifted."""

    state_name = "z"
    penalty_exponent = -1
    contracts_if = "f or g is both smooth and strongly convex in every variable"

    def __init__(self, method: DouglasRachford, model: Model) -> None:
        super().__init__(method, model)
        self.by_compiler, self.rows = method.g is None, Affine.zeros(0)
        if method.g is not None:
            g, f = chosen_terms(model, method.g, "g")
        else:
            split = closed_split(model)
            own = model.size + np.arange(split.rows.size)
            definitions = Term.of(ZERO, split.rows - Affine.unknowns(own))
            f, g = split.f + Terms([definitions]), split.direct + split.lifted.renumbered(own)
            self.rows = split.rows
        self.state_size = model.size + self.rows.size
        self.f, self.g = (
            Minimizer.proximal(each, self.state_size, model.generic) for each in (f, g)
        )
        self.minimizers = self.f, self.g
        self.pieces = {"f": f, "g": g}

    @property
    def smooth_pieces(self) -> list[Terms]:
        return [each for each in self.pieces.values() if each and not self._roughness(each)]

    @property
    def obstacle(self) -> str:
        if self.smooth_pieces:
            return ""
        return f"f {self._roughness(self.pieces['f']) or 'is empty'}"

    @property
    def priced(self) -> Array:
        return self.g.terms.columns(self.state_size)

    def analysis(self, values: Values, tuning: Tuning) -> Analysis:
        return partial(self.contraction, values, tuning)

    def contraction(self, values: Values, tuning: Tuning, thorough: bool) -> Contraction:
        assert tuning.step is not None
        scale = np.sqrt(tuning.metric)
        pieces = [Smooth(each, self.state_size, values) for each in self.smooth_pieces]
        curvatures = [smooth_spectrum(each, scale, thorough) for each in pieces]
        rate = reflection_rate(number(tuning.step), curvatures, tuning.relaxation)
        # x is the prox of g at z, and a prox is nonexpansive.
        after = number(scale[: self.model.user_size].max())
        return Contraction(rate, before=number(0.0), after=after)

    def trace(self, values: Values, tuning: Tuning) -> PenaltyRecursion:
        return ReflectionRecursion(self, values, tuning)

    def equilibrate(self, values: Values) -> Array:
        columns = stiffness(self.terms, self.model.size, values)
        rows = row_stiffness(self.rows, columns, values, self.ties[self.model.size :])
        metric = 1 / np.r_[columns, rows]
        metric[~self.priced] *= _UNTOUCHED_BY_G
        return self._metric(metric, self.ties)

    def sources(self, earlier: Array) -> Sources:
        unknowns = find_sources([*self.f.terms, *self.g.terms], earlier, self.state_size).columns
        return Sources(columns=unknowns, rows=unknowns)

    def point_at(self, x: Array, duals: Array, values: Values) -> Point:
        x = np.r_[x, np.zeros(self.model.size - len(x))]
        z = np.r_[x, values.evaluate(self.rows, Vector(x)).array]
        return Point(z, np.zeros(len(z)))

    def solve(self, values: Values) -> tuple[Vector, Vector, Vector]:
        size, own = self.state_size, np.arange(self.state_size)
        agreement = Term.of(ZERO, Affine.unknowns(own) - Affine.unknowns(size + own), targets=own)
        terms = (self.f.terms + self.g.terms.renumbered(size + own)).unreported()
        solved = solve_exactly(terms + Terms([agreement]), 2 * size, values)
        return solved.x[size:], solved.duals(size), solved.x[size:]

    def balance(
        self, primal: Array, dual: Array, metric: Array, values: Values
    ) -> tuple[float, float]:
        scale = np.sqrt(metric)
        return float(np.linalg.norm(primal / scale)), float(np.linalg.norm(dual * scale))

    def encode(self, point: Point, tuning: Tuning, values: Values) -> tuple[Array, Array]:
        return point.primal + tuning.steps * point.dual, point.primal

    def decode(self, z: Array, u: Array, tuning: Tuning, values: Values) -> Point:
        return Point(u, (z - u) / tuning.steps)
