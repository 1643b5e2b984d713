"""ADMM for f(x) + g(z) with Ax + Bz = c, written in its state y = p − λBz."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tvopt.engine.kernel import Floats, kernel
from tvopt.engine.tape import Stage
from tvopt.engine.vector import Vector, concatenate
from tvopt.errors import MethodError
from tvopt.functions import ZERO
from tvopt.methods.admm_rates import BlockAnalysis, Side
from tvopt.methods.blocks import Blocks, compiler_blocks, user_blocks
from tvopt.methods.options import Method, as_tuple
from tvopt.methods.penalty import PenaltyRecursion, PenaltySplitting
from tvopt.methods.rates import Analysis, number
from tvopt.methods.scaling import row_stiffness, stiffness
from tvopt.methods.splitting import Outcome, Point, Splitting, Tuning
from tvopt.model.model import Model
from tvopt.model.stages import Sources
from tvopt.model.terms import Terms
from tvopt.model.values import Values
from tvopt.oracles.exact.solver import solve_exactly
from tvopt.oracles.intervals import report
from tvopt.oracles.minimizer import Minimizer
from tvopt.oracles.solution import Solution
from tvopt.packing import Array


@dataclass(frozen=True, kw_only=True)
class ADMM(Method):
    """Minimizes the augmented Lagrangian of f(x) + g(z), Ax + Bz = c over x, then z; updates p.

    Attributes:
        blocks: Two lists of variables, x and z. The equalities that join them are Ax + Bz = c.
            By default the compiler makes blocks whose subproblems have closed forms.
    """

    blocks: tuple[Sequence[Any], Sequence[Any]] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.blocks is not None:
            if not isinstance(self.blocks, list | tuple) or len(self.blocks) != 2:
                raise MethodError("ADMM: `blocks` must be two lists of variables, ([x], [z]).")
            object.__setattr__(self, "blocks", tuple(map(as_tuple, self.blocks)))

    def _split(self, model: Model) -> Splitting:
        blocks = compiler_blocks(model) if self.blocks is None else user_blocks(model, self.blocks)
        return ADMMSplitting(self, model, blocks, by_compiler=self.blocks is None)


class ADMMRecursion(PenaltyRecursion):
    """The shadow of y is z. Then p = y + λBz, and a step is Douglas-Rachford's on the dual."""

    def __init__(self, splitting: "ADMMSplitting", values: Values, tuning: Tuning) -> None:
        super().__init__(splitting, values, tuning)
        self.blocks = blocks = splitting.blocks
        self.rho = self.traced.steps
        self.A = values.matrix(blocks.A, blocks.x_size)
        self.B = values.matrix(blocks.B, blocks.z_size)
        self.c = -values.vector(blocks.coupling.argument)
        self.x_step = splitting.f.trace(values, self.rho)
        self.z_step = splitting.g.trace(values, self.rho)
        self.shadow_moves = values.moves([*blocks.g.arrays, blocks.B])

    def shadow(self, y: Vector) -> Solution:
        return self.z_step(self.B.T @ y)

    def advance(self, y: Vector, z: Vector) -> tuple[Vector, Solution]:
        A, B, c, rho = self.A, self.B, self.c, self.rho
        pull = rho * (B @ z)
        solved = self.x_step(A.T @ (y + 2 * pull - rho * c).stored())
        return y + pull + rho * (A @ solved.x - c), solved

    def shifted(self, y: Vector, z: Vector, sources: Sources) -> Vector:
        p = self.dual_part(y, z)
        return p[sources.rows] - self.rho * (self.B @ z[sources.columns])

    def decide(self, y: Vector, z: Solution, x: Solution) -> Solution:
        def duals(size: int) -> Vector:
            p = self.dual_part(y, z.x)
            return x.duals(size) + z.duals(size) + report(p, self.blocks.coupling.targets, size)

        return Solution(self.blocks.unknowns(x.x, z.x), duals)

    def dual_part(self, y: Vector, z: Vector) -> Vector:
        return y + self.rho * (self.B @ z)


class TextbookRecursion(ADMMRecursion):
    """The usual order x, z, p: a sample starts from the z and the p of the one before.

    The shadow also holds Bz as it was, from which p follows even if B has moved.
    """

    def shadow(self, y: Vector) -> Solution:
        z = super().shadow(y)
        return Solution(concatenate([z.x, self.B @ z.x]), z.duals)

    def resume(self, y: Vector, shadow: Vector) -> tuple[Vector, Vector]:
        if self.B.is_constant:
            return y, shadow
        z, former = shadow[: self.blocks.z_size], shadow[self.blocks.z_size :]
        return y + self.rho * (former - self.B @ z), shadow

    def advance(self, y: Vector, shadow: Vector) -> tuple[Vector, Solution]:
        return super().advance(y, shadow[: self.blocks.z_size])

    def decide(self, y: Vector, z: Solution, x: Solution) -> Solution:
        return super().decide(y, Solution(z.x[: self.blocks.z_size], z.duals), x)

    def staleness(self, y: Vector, shadow: Vector) -> Vector:
        z_size = self.blocks.z_size
        held, own = self.B @ shadow[:z_size], self.shadow(y).x[z_size:]
        return (self.rho * held).distance(self.rho * own)

    def testify(self, witness: Vector, outcome: Outcome, tuning: Tuning, stage: Stage) -> None:
        """Banach's bound needs a step of T, and here z may come from an earlier g or from `start`.

        But the step did reflect v in f to give w, and the new shadow reflects y⁺ in g to give v⁺.
        At the fixed point w = y⁺ and v = v⁺, and the two mismatches bound the distance to it.
        """
        z_size, held = self.blocks.z_size, outcome.shadow_before
        Bz = held[z_size:] if self.B.is_constant else self.B @ held[:z_size]
        operands = witness, outcome.before, outcome.state, Bz, outcome.shadow.x[z_size:], self.step
        stage.emit(_mismatches, *(each.view for each in operands), tuning.relaxation)


class BoundedRecursion(ADMMRecursion):
    """The order z, x, y, after which y is projected. The multiplier is ν = y + λBz⁺."""

    def shadow(self, y: Vector) -> Solution:
        return Solution(Vector.zeros(0))

    def advance(self, y: Vector, shadow: Vector) -> tuple[Vector, Solution]:
        z = super().shadow(y)
        image, x = super().advance(y, z.x.stored())
        if self.blocks.copied is None:
            return image, super().decide(y, z, x)
        return image, super().decide(y, z, x)._replace(x=x.x)  # z is a sample behind

    def shifted(self, y: Vector, shadow: Vector, sources: Sources) -> Vector:
        return y[sources.rows]

    def decide(self, y: Vector, shadow: Solution, decided: Solution) -> Solution:
        return decided


class ADMMSplitting(PenaltySplitting):
    state_name = "y"
    penalty_exponent = 1
    contracts_if = "one block is smooth and strongly convex, and its matrix has full row rank"

    def __init__(self, method: Method, model: Model, blocks: Blocks, by_compiler: bool) -> None:
        super().__init__(method, model)
        self.blocks, self.by_compiler, self.state_size = blocks, by_compiler, blocks.A.size
        self.f = Minimizer(blocks.f, blocks.x_size, blocks.A, model.generic)
        self.g = Minimizer(blocks.g, blocks.z_size, blocks.B, model.generic)
        self.minimizers = self.f, self.g
        self.pieces = {"f": blocks.f, "g": blocks.g, "Ax + Bz = c": Terms([blocks.coupling])}
        moves_start = method.predict or method.shift
        self.is_textbook = method.step is not None and method.bound is None and not moves_start
        self.starts_from_own_shadow = not self.is_textbook

    @property
    def sides(self) -> tuple[Side, Side]:
        blocks, users = self.blocks, np.arange(self.model.user_size)
        reads_x = self.method.bound is not None and blocks.copied is not None
        reported = np.isin(np.arange(blocks.size), users if reads_x else blocks.source[users])
        in_x, in_z = np.split(reported, [blocks.x_size])
        return Side("f", blocks.f, blocks.A, in_x), Side("g", blocks.g, blocks.B, in_z)

    @property
    def smooth_sides(self) -> list[Side]:
        return [side for side in self.sides if not self._flaw(side)]

    @property
    def obstacle(self) -> str:
        return "" if self.smooth_sides else self._flaw(self.sides[0])

    def _flaw(self, side: Side) -> str:
        if not side.terms or self._roughness(side.terms):
            return f"{side.name} {self._roughness(side.terms) or 'is empty'}"
        if self.state_size > side.size:
            return f"the coupling has {self.state_size} rows, and {side.name} {side.size} unknowns"
        return ""

    def trace(self, values: Values, tuning: Tuning) -> PenaltyRecursion:
        kind = TextbookRecursion if self.is_textbook else ADMMRecursion
        return (BoundedRecursion if self.method.bound else kind)(self, values, tuning)

    def analysis(self, values: Values, tuning: Tuning) -> Analysis:
        assert tuning.step is not None
        sides, z_first = (self.sides, self.smooth_sides), bool(self.method.bound)
        return BlockAnalysis(*sides, values, tuning, number(tuning.step), z_first)

    def equilibrate(self, values: Values) -> Array:
        blocks, coupling = self.blocks, self.blocks.coupling.argument
        if self.by_compiler:
            rows, scales = blocks.A, stiffness(self.terms, self.model.size, values)
        else:
            rows, scales = coupling, stiffness(blocks.terms, blocks.size, values, coupling)
        return self._metric(row_stiffness(rows, scales, values, self.ties), self.ties)

    def sources(self, earlier: Array) -> Sources:
        return self.blocks.sources(earlier)

    def point_at(self, x: Array, duals: Array, values: Values) -> Point:
        z = self.blocks.z_at(np.r_[x, np.zeros(self.model.size - len(x))], values)
        return Point(z, np.append(duals, 0.0)[self.blocks.coupling.targets])

    def solve(self, values: Values) -> tuple[Vector, Vector, Vector]:
        blocks = self.blocks
        coupling = replace(blocks.coupling, function=ZERO, targets=np.arange(self.state_size))
        solved = solve_exactly(blocks.terms.unreported() + Terms([coupling]), blocks.size, values)
        x, z = solved.x[: blocks.x_size], solved.x[blocks.x_size :]
        return z, solved.duals(self.state_size), blocks.unknowns(x, z)

    def reach(self, z: Array, values: Values) -> Array:
        """Bz."""
        rows, columns, entries = self.blocks.B.pattern
        return np.bincount(rows, entries.at(values.theta) * z[columns], self.state_size) + 0.0

    def balance(
        self, primal: Array, dual: Array, metric: Array, values: Values
    ) -> tuple[float, float]:
        scale = np.sqrt(metric)
        return float(np.linalg.norm(dual / scale)), float(
            np.linalg.norm(self.reach(primal, values) * scale)
        )

    def encode(self, point: Point, tuning: Tuning, values: Values) -> tuple[Array, Array]:
        z, Bz = point.primal, self.reach(point.primal, values)
        shadow = np.zeros(0) if self.method.bound else np.r_[z, Bz] if self.is_textbook else z
        return point.dual - tuning.steps * Bz, shadow

    def decode(self, y: Array, shadow: Array, tuning: Tuning, values: Values) -> Point:
        z = shadow[: self.blocks.z_size]
        if self.method.bound:
            B = values.matrix(self.blocks.B, self.blocks.z_size)
            z = self.g.trace(values, Vector(tuning.steps))(B.T @ Vector(y)).x.array
        return Point(z, y + tuning.steps * self.reach(z, values))


@kernel
def _mismatches(
    out: Floats, y: Floats, next_y: Floats, Bz: Floats, next_Bz: Floats, step: float, gamma: float
) -> None:
    """With the relaxation γ, the two reflections together contract by 1 − 2(1 − L)/γ."""
    moved, in_v = 0.0, 0.0
    for i in range(len(y)):
        moved += (next_y[i] - y[i]) ** 2
        in_v += (next_y[i] - y[i] + 2 * step * (next_Bz[i] - Bz[i])) ** 2
    in_y, in_v = (2 / gamma - 1) * math.sqrt(moved), math.sqrt(in_v)
    out[0], out[1], out[2] = (in_y + in_v) * gamma / 2, in_v, 0.0
