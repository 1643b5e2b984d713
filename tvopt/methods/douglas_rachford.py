"""Douglas-Rachford splitting: a prox of g, and a prox of f at the reflected point."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tvopt.engine.vector import Vector
from tvopt.functions import ZERO
from tvopt.methods.base import Method, Recursion, Splitting
from tvopt.methods.choosing import chosen_terms, closed_split
from tvopt.methods.minimizer import Minimizer
from tvopt.methods.steps import Steps
from tvopt.model.affine import Affine
from tvopt.model.model import Model
from tvopt.model.terms import Term, Terms
from tvopt.model.values import Values
from tvopt.oracles.solution import Solution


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


class ReflectionSplitting(Splitting):
    """The state has the model's unknowns, then those of terms that had to be lifted."""

    state_name = "z"

    def __init__(self, method: DouglasRachford, model: Model) -> None:
        super().__init__(method, model)
        self.by_compiler = method.g is None
        self.rows = Affine.zeros(0)
        if method.g is not None:
            g, f = chosen_terms(model, method.g, "g")
        else:
            split = closed_split(model)
            own = model.size + np.arange(split.rows.size)
            definitions = Term.of(ZERO, split.rows - Affine.unknowns(own))
            f = split.f + Terms([definitions])
            g = split.direct + split.lifted.renumbered(own)
            self.rows = split.rows
        self.state_size = model.size + self.rows.size
        self.f, self.g = (
            Minimizer.proximal(each, self.state_size, model.generic) for each in (f, g)
        )
        self.minimizers = self.f, self.g
        self.pieces = {"f": f, "g": g}

    def recursion(self, values: Values, steps: Steps) -> Recursion:
        return ReflectionRecursion(self, values, steps)


class ReflectionRecursion(Recursion):
    def __init__(self, splitting: ReflectionSplitting, values: Values, steps: Steps) -> None:
        self.steps = steps.each
        self.prox_f = splitting.f.trace_prox(values, self.steps)
        self.prox_g = splitting.g.trace_prox(values, self.steps)
        self.shadow_moves = values.moves(splitting.g.terms.arrays)

    def shadow(self, z: Vector) -> Solution:
        return self.prox_g(z)

    def advance(self, z: Vector, u: Vector) -> tuple[Vector, Solution]:
        solved = self.prox_f((2 * u - z).stored())
        return z + solved.x - u, solved

    def decide(self, z: Vector, shadow: Solution, solved: Solution) -> Solution:
        return Solution(shadow.x, lambda size: shadow.duals(size) + solved.duals(size))
