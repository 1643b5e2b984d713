"""ADMM for f(x) + g(z) with Ax + Bz = c, written in its state y = p − λBz."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from tvopt.engine.vector import Vector, concatenate
from tvopt.errors import MethodError
from tvopt.methods.base import Method, Recursion, Splitting
from tvopt.methods.blocks import Blocks, compiler_blocks, user_blocks
from tvopt.methods.minimizer import Minimizer
from tvopt.methods.options import as_tuple
from tvopt.methods.steps import Steps
from tvopt.model.model import Model
from tvopt.model.terms import Terms
from tvopt.model.values import Values
from tvopt.oracles.intervals import report
from tvopt.oracles.solution import Solution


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


class ADMMSplitting(Splitting):
    state_name = "y"

    def __init__(self, method: Method, model: Model, blocks: Blocks, by_compiler: bool) -> None:
        super().__init__(method, model)
        self.blocks = blocks
        self.by_compiler = by_compiler
        self.state_size = blocks.A.size
        self.f = Minimizer(blocks.f, blocks.x_size, blocks.A, model.generic)
        self.g = Minimizer(blocks.g, blocks.z_size, blocks.B, model.generic)
        self.minimizers = self.f, self.g
        self.pieces = {"f": blocks.f, "g": blocks.g, "Ax + Bz = c": Terms([blocks.coupling])}
        moves_start = method.predict or method.shift
        self.is_textbook = method.step is not None and method.bound is None and not moves_start
        self.starts_from_own_shadow = not self.is_textbook

    def recursion(self, values: Values, steps: Steps) -> Recursion:
        if self.method.bound:
            return BoundedRecursion(ADMMRecursion(self, values, steps))
        if self.is_textbook:
            return TextbookRecursion(self, values, steps)
        return ADMMRecursion(self, values, steps)


class ADMMRecursion(Recursion):
    """The shadow of y is z. Then p = y + λBz, and a step is Douglas-Rachford's on the dual."""

    def __init__(self, splitting: ADMMSplitting, values: Values, steps: Steps) -> None:
        self.blocks = blocks = splitting.blocks
        self.rho = steps.each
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

    def decide(self, y: Vector, z: Solution, x: Solution) -> Solution:
        def duals(size: int) -> Vector:
            p = self.multiplier(y, z.x)
            return x.duals(size) + z.duals(size) + report(p, self.blocks.coupling.targets, size)

        return Solution(self.blocks.unknowns(x.x, z.x), duals)

    def multiplier(self, y: Vector, z: Vector) -> Vector:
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


class BoundedRecursion(Recursion):
    """The order z, x, y, after which y is projected. The multiplier is ν = y + λBz⁺.

    z is computed within the step, so the state has no shadow.
    """

    def __init__(self, plain: ADMMRecursion) -> None:
        self.plain = plain

    def advance(self, y: Vector, shadow: Vector) -> tuple[Vector, Solution]:
        z = self.plain.shadow(y)
        image, x = self.plain.advance(y, z.x.stored())
        decision = self.plain.decide(y, z, x)
        if self.plain.blocks.copied is None:
            return image, decision
        return image, decision._replace(x=x.x)  # z is a sample behind
