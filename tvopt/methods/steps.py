"""The step lengths of a running method, as numbers and as traced vectors."""

import math
from dataclasses import dataclass

import numpy as np

from tvopt.engine.vector import Vector, number
from tvopt.packing import Array


@dataclass(frozen=True, eq=False)
class Tuning:
    """Entry i of the state takes the step `step * metric[i]`.

    A `step` of None follows the curvature from sample to sample. The operator is averaged in
    the norm whose square is Σ s_i² / metric[i].
    """

    metric: Array
    step: float | None
    relaxation: float = 1.0

    @property
    def steps(self) -> Array:
        assert self.step is not None
        return self.step * self.metric

    @property
    def for_bounds(self) -> "Tuning":
        """The tuning whose rate turns the length of a step into a bound."""
        return self

    def equals(self, other: "Tuning") -> bool:
        mine, theirs = vars(self), vars(other)
        return type(self) is type(other) and all(np.array_equal(mine[k], theirs[k]) for k in mine)


class Steps:
    """A tuning, traced. `step` stands in for the tuning's own, where that moves.

    Attributes:
        step: λ.
        each: The step of each entry of the state.
        weights: Of the squared entries of a state, in the norm in which T is averaged.
    """

    def __init__(self, tuning: Tuning, step: Vector | None = None) -> None:
        self.tuning = tuning
        self.step = number(tuning.step or math.nan) if step is None else step
        self.each = (self.step * tuning.metric).stored()
        self.weights = Vector(1 / tuning.metric)
        self.relaxation: Vector | float = tuning.relaxation

    def change_to(self, tuning: Tuning) -> bool:
        """Takes another tuning with no new trace. False if the present one is compiled in."""
        return False
