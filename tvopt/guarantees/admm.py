"""How fast ADMM contracts: it is Douglas-Rachford on the dual functions of its two blocks."""

import math
from typing import NamedTuple

import numpy as np

from tvopt.engine.tape import Stage
from tvopt.engine.vector import Out, Vector, apply, number
from tvopt.guarantees.penalty import PenaltyAnalysis
from tvopt.guarantees.rates import SLOWEST, Contraction, reflection_rate, smooth_spectrum, spectrum
from tvopt.jit.kernel import Floats, kernel
from tvopt.methods.admm import ADMMSplitting, TextbookRecursion
from tvopt.methods.base import Recursion
from tvopt.methods.iteration import Operator, Outcome
from tvopt.methods.steps import Steps, Tuning
from tvopt.model.affine import Affine
from tvopt.model.terms import Terms
from tvopt.model.values import Values
from tvopt.oracles.curvature import Curvature
from tvopt.oracles.smooth import Hessian, Smooth, is_quadratic, row_gram
from tvopt.packing import Array


class Side(NamedTuple):
    """One block: its function, its matrix in the coupling, and which unknowns are reported."""

    name: str
    terms: Terms
    rows: Affine
    reported: Array

    @property
    def size(self) -> int:
        return len(self.reported)


class ADMMAnalysis(PenaltyAnalysis):
    splitting: ADMMSplitting
    contracts_if = "one block is smooth and strongly convex, and its matrix has full row rank"

    @property
    def sides(self) -> tuple[Side, Side]:
        blocks = self.splitting.blocks
        users = np.arange(self.model.user_size)
        reads_x = self.method.bound is not None and blocks.copied is not None
        reported = np.isin(np.arange(blocks.size), users if reads_x else blocks.source[users])
        in_x, in_z = np.split(reported, [blocks.x_size])
        return Side("f", blocks.f, blocks.A, in_x), Side("g", blocks.g, blocks.B, in_z)

    @property
    def smooth_sides(self) -> list[Side]:
        return [side for side in self.sides if not self._flaw(side)]

    @property
    def why_no_contraction(self) -> str:
        return "" if self.smooth_sides else self._flaw(self.sides[0])

    def _flaw(self, side: Side) -> str:
        if not side.terms or self._roughness(side.terms):
            return f"{side.name} {self._roughness(side.terms) or 'is empty'}"
        if (height := self.splitting.state_size) > side.size:
            return f"the coupling has {height} rows, and {side.name} {side.size} unknowns"
        return ""

    def contraction(
        self, values: Values, steps: Steps, tuning: Tuning, thorough: bool
    ) -> Contraction:
        assert tuning.step is not None
        duals = [_dual_curvature(side, values, tuning, thorough) for side in self.smooth_sides]
        rate = reflection_rate(number(tuning.step), duals, tuning.relaxation)
        if rate.is_constant and not rate.array[0] < SLOWEST:
            return Contraction(rate, number(math.inf), number(math.inf))
        x_gain, z_gain = (_squared_gain(side, values, tuning, thorough) for side in self.sides)
        if self.method.bound:  # both blocks are then computed from the state before the step
            return Contraction(rate, before=(x_gain + z_gain).sqrt(), after=number(0.0))
        return Contraction(rate, before=x_gain.sqrt(), after=z_gain.sqrt())

    def trace_last_step(
        self, out: Vector, operator: Operator, outcome: Outcome, stage: Stage
    ) -> None:
        """Banach's bound needs a step of T, and the textbook's z may come from an earlier g.

        But the step did reflect v in f to give w, and the new shadow reflects y⁺ in g to give v⁺.
        At the fixed point w = y⁺ and v = v⁺, and the two mismatches bound the distance to it.
        """
        recursion, steps = operator
        if not isinstance(recursion, TextbookRecursion):
            super().trace_last_step(out, operator, outcome, stage)
            return
        z_size = recursion.blocks.z_size
        held = outcome.shadow_before
        Bz = held[z_size:] if recursion.B.is_constant else recursion.B @ held[:z_size]
        path = outcome.before, outcome.state, Bz, outcome.shadow.x[z_size:]
        stage.emit(_mismatches, out, *path, steps.step, steps.relaxation)

    def staleness(self, recursion: Recursion, y: Vector, shadow: Vector) -> Vector:
        assert isinstance(recursion, TextbookRecursion)
        z_size = recursion.blocks.z_size
        held = recursion.B @ shadow[:z_size]
        own = recursion.shadow(y).x[z_size:]
        return (recursion.rho * held).distance(recursion.rho * own)


def _dual_curvature(side: Side, values: Values, tuning: Tuning, thorough: bool) -> Curvature:
    """σ²_min/M and σ²_max/m, which bound the curvature of one block's dual function.

    Any scaling of the block's unknowns gives valid bounds. The metric is tuned to this one.
    """
    scale = np.ones(side.size)
    if np.ptp(tuning.metric) > 0:
        fixed = Values(values.model, values.theta)
        diagonal = Smooth(side.terms, side.size, fixed).ceiling.main_diagonal.array
        scale = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
    m, M = smooth_spectrum(Smooth(side.terms, side.size, values), scale, thorough)
    gram = row_gram(values.matrix(side.rows, side.size), scale, tuning.metric)
    bounds = apply(_dual_bounds, Out(2), m, M, *spectrum(gram, thorough))
    return Curvature(bounds[:1], bounds[1:])


def _squared_gain(side: Side, values: Values, tuning: Tuning, thorough: bool) -> Vector:
    """A block moves with y by at most 1/√(λμ), for a subproblem with curvature μ."""
    if not side.reported.any():
        return number(0.0)
    assert tuning.step is not None
    step = number(tuning.step)
    matrix = values.matrix(side.rows, side.size)
    kept = side.reported.copy()
    kept[matrix.columns] = True
    quadratics = side.terms.where(is_quadratic).split_on(~kept)[1]
    penalty = Hessian.gram(matrix, step * tuning.metric)
    hessian = Smooth(quadratics, side.size, values).floor + penalty
    return 1 / (step * spectrum(hessian.restricted(kept), thorough).least)


@kernel
def _mismatches(
    out: Floats, y: Floats, next_y: Floats, Bz: Floats, next_Bz: Floats, step: float, gamma: float
) -> None:
    """With the relaxation γ, the two reflections together contract by 1 − 2(1 − L)/γ."""
    moved = in_v = 0.0
    for i in range(len(y)):
        moved += (next_y[i] - y[i]) ** 2
        in_v += (next_y[i] - y[i] + 2 * step * (next_Bz[i] - Bz[i])) ** 2
    in_y = (2 / gamma - 1) * math.sqrt(moved)
    in_v = math.sqrt(in_v)
    out[0], out[1], out[2] = (in_y + in_v) * gamma / 2, in_v, 0.0


@kernel
def _dual_bounds(out: Floats, m: float, M: float, least: float, greatest: float) -> None:
    out[0], out[1] = (least / M, greatest / m) if m > 0.0 and least > 0.0 else (0.0, math.inf)
