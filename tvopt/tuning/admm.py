"""Tunes ADMM."""

import numpy as np

from tvopt.engine.vector import Vector
from tvopt.methods.admm import ADMMRecursion, ADMMSplitting
from tvopt.methods.base import Recursion
from tvopt.methods.states import ADMMStateMap
from tvopt.model.values import Values
from tvopt.packing import Array
from tvopt.tuning.penalty import PenaltyTuner
from tvopt.tuning.scaling import row_stiffness, stiffness


class ADMMTuner(PenaltyTuner):
    splitting: ADMMSplitting
    states: ADMMStateMap
    penalty_exponent = 1

    def equilibrate(self, values: Values) -> Array:
        blocks = self.splitting.blocks
        coupling = self.splitting.blocks.coupling.argument
        if self.splitting.by_compiler:
            rows = blocks.A
            scales = stiffness(self.splitting.terms, self.model.size, values)
        else:
            rows = coupling
            scales = stiffness(blocks.terms, blocks.size, values, coupling)
        return self._evened(row_stiffness(rows, scales, values, self.ties), self.ties)

    def balance(self, z: Array, p: Array, metric: Array, values: Values) -> tuple[float, float]:
        scale = np.sqrt(metric)
        Bz = self.states.coupled(z, values)
        return float(np.linalg.norm(p / scale)), float(np.linalg.norm(Bz * scale))

    def dual_part(self, recursion: Recursion, y: Vector, z: Vector) -> Vector:
        assert isinstance(recursion, ADMMRecursion)
        return recursion.multiplier(y, z)
