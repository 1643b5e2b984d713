"""Tunes λ for Douglas-Rachford and ADMM, where every step is safe but few are good."""

from abc import abstractmethod

import numpy as np

from tvopt.engine.vector import Vector
from tvopt.methods.splitting import Recursion, Splitting, Tuning
from tvopt.model.values import Values
from tvopt.packing import Array


class PenaltySplitting(Splitting):
    tunes_on_a_sample = True

    @abstractmethod
    def recursion(self, values: Values, step: Vector, metric: Array) -> Recursion: ...

    @abstractmethod
    def equilibrate(self, values: Values) -> Array:
        """A metric in which λ = 1 is a fair guess."""

    @abstractmethod
    def balance(
        self, primal: Array, dual: Array, metric: Array, values: Values
    ) -> tuple[float, float]:
        """The sizes a and b of the two parts of a state a + λb."""

    def trace(self, values: Values, tuning: Tuning) -> Recursion:
        return self.recursion(values, Vector(np.array([tuning.step])), tuning.metric)

    def _tune(self, values: Values) -> Tuning:
        return Tuning(self.equilibrate(values), 1.0, self.method.relaxation or 1.5)
