"""Tunes Douglas-Rachford."""

import numpy as np

from tvopt.engine.vector import Vector
from tvopt.methods.base import Recursion
from tvopt.methods.douglas_rachford import ReflectionSplitting
from tvopt.model.values import Values
from tvopt.packing import Array
from tvopt.tuning.penalty import PenaltyTuner
from tvopt.tuning.scaling import row_stiffness, stiffness

_UNTOUCHED_BY_G = 100.0  # where g is absent, a longer step only brings f's minimizer nearer


class ReflectionTuner(PenaltyTuner):
    splitting: ReflectionSplitting
    penalty_exponent = -1

    @property
    def with_multiplier(self) -> Array:
        return self.splitting.g.terms.columns(self.splitting.state_size)

    def equilibrate(self, values: Values) -> Array:
        columns = stiffness(self.splitting.terms, self.model.size, values)
        rows = row_stiffness(self.splitting.rows, columns, values, self.ties[self.model.size :])
        metric = 1 / np.r_[columns, rows]
        metric[~self.with_multiplier] *= _UNTOUCHED_BY_G
        return self._evened(metric, self.ties)

    def balance(
        self, primal: Array, dual: Array, metric: Array, values: Values
    ) -> tuple[float, float]:
        scale = np.sqrt(metric)
        return float(np.linalg.norm(primal / scale)), float(np.linalg.norm(dual * scale))

    def dual_part(self, recursion: Recursion, z: Vector, u: Vector) -> Vector:
        return z - u
