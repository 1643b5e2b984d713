"""How fast ADMM contracts: it is Douglas-Rachford on the dual functions of its two blocks."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tvopt.engine.kernel import Floats, kernel
from tvopt.engine.vector import Out, Vector, apply
from tvopt.methods.rates import (
    SLOWEST,
    Contraction,
    number,
    reflection_rate,
    row_gram,
    smooth_spectrum,
    spectrum,
)
from tvopt.methods.splitting import Tuning
from tvopt.model.affine import Affine
from tvopt.model.terms import Terms
from tvopt.model.values import Values
from tvopt.oracles.curvature import Curvature
from tvopt.oracles.smooth import Hessian, Smooth, is_quadratic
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


@dataclass(frozen=True, eq=False)
class BlockAnalysis:
    """With `z_first`, both blocks are computed from the state before the step."""

    sides: tuple[Side, Side]
    smooth_sides: list[Side]
    values: Values
    tuning: Tuning
    step: Vector
    z_first: bool

    def __call__(self, thorough: bool) -> Contraction:
        duals = [self._dual(side, thorough) for side in self.smooth_sides]
        rate = reflection_rate(self.step, duals, self.tuning.relaxation)
        if rate.is_constant and not rate.array[0] < SLOWEST:
            return Contraction(rate, number(math.inf), number(math.inf))
        x_gain, z_gain = (self._squared_gain(side, thorough) for side in self.sides)
        if self.z_first:
            return Contraction(rate, before=(x_gain + z_gain).sqrt(), after=number(0.0))
        return Contraction(rate, before=x_gain.sqrt(), after=z_gain.sqrt())

    def _dual(self, side: Side, thorough: bool) -> Curvature:
        """σ²_min/M and σ²_max/m, which bound the curvature of one block's dual function.

        Any scaling of the block's unknowns gives valid bounds. The metric is tuned to this one.
        """
        values, scale = self.values, np.ones(side.size)
        if np.ptp(self.tuning.metric) > 0:
            fixed = Values(values.model, values.theta)
            diagonal = Smooth(side.terms, side.size, fixed).ceiling.main_diagonal.array
            scale = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
        m, M = smooth_spectrum(Smooth(side.terms, side.size, values), scale, thorough)
        gram = row_gram(values.matrix(side.rows, side.size), scale, self.tuning.metric)
        bounds = apply(_dual_curvature, Out(2), m, M, *spectrum(gram, thorough))
        return Curvature(bounds[:1], bounds[1:])

    def _squared_gain(self, side: Side, thorough: bool) -> Vector:
        """A block moves with y by at most 1/√(λμ), for a subproblem with curvature μ."""
        if not side.reported.any():
            return number(0.0)
        matrix = self.values.matrix(side.rows, side.size)
        kept = side.reported.copy()
        kept[matrix.columns] = True
        quadratics = side.terms.where(is_quadratic).split_on(~kept)[1]
        penalty = Hessian.gram(matrix, self.step * self.tuning.metric)
        hessian = Smooth(quadratics, side.size, self.values).floor + penalty
        return 1 / (self.step * spectrum(hessian.restricted(kept), thorough).least)


@kernel
def _dual_curvature(out: Floats, m: float, M: float, least: float, greatest: float) -> None:
    out[0], out[1] = (least / M, greatest / m) if m > 0.0 and least > 0.0 else (0.0, math.inf)
