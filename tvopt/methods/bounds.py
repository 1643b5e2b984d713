"""Bounding sets, onto which a method's state is projected after each step."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from tvopt.engine import arithmetic
from tvopt.engine.control import skip_if_at_most
from tvopt.engine.vector import Out, Vector, apply, unless
from tvopt.errors import MethodError
from tvopt.functions import BALL2
from tvopt.jit.kernel import Floats, indices, kernel
from tvopt.model.values import WarnOnce
from tvopt.packing import Array

_PATIENCE = 20  # samples


@dataclass(frozen=True)
class Ball:
    """The states of Euclidean norm at most `radius`."""

    radius: float

    def __post_init__(self) -> None:
        if not (isinstance(self.radius, numbers.Real) and 0 < self.radius < math.inf):
            raise MethodError(f"A Ball's radius must be a positive number, not {self.radius!r}.")

    def _project(self, state: Vector) -> Vector:
        return project_on_ball(state, Vector(np.array([self.radius])))


@dataclass(frozen=True, eq=False)
class Box:
    """The states between `lower` and `upper`: numbers, or one for each entry of the state."""

    lower: Any
    upper: Any

    def __post_init__(self) -> None:
        try:
            ordered = np.all(np.asarray(self.lower, float) <= np.asarray(self.upper, float))
        except (TypeError, ValueError):
            ordered = np.False_
        if not ordered:
            raise MethodError(
                "A Box needs numbers, or arrays of one shape, with lower <= upper and no NaN."
            )

    def _limits(self, size: int) -> list[Array]:
        limits = [np.ravel(each).astype(float) for each in (self.lower, self.upper)]
        if any(len(each) not in (1, size) for each in limits):
            raise MethodError(
                f"The Box has {max(map(len, limits))} entries and the method's state has {size}. "
                "Give one number for all of them, or one for each."
            )
        return [np.full(size, each) for each in limits]

    def _project(self, state: Vector) -> Vector:
        return apply(arithmetic.clip, Out(len(state)), state, *self._limits(len(state)))


def project_on_ball(state: Vector, radius: Vector) -> Vector:
    assert BALL2.prox is not None
    return apply(BALL2.prox, Out(len(state)), state, indices(np.array([0, len(state)])), radius)


def count_activity(
    streak: Vector, image: Vector, state: Vector, name: str, warn_once: WarnOnce
) -> Vector:
    """Traces the number of samples in a row whose last step was cut short, and warns of many."""
    streak = apply(_extend_streak, Out(1), streak, image, state)
    message = (
        f"The bounding set has been active for {_PATIENCE} samples in a row. If it excludes the "
        f"fixed point {name}*, the method settles on a wrong answer. Enlarge `bound`: it limits "
        f"the state {name}."
    )
    unless(skip_if_at_most, (streak, _PATIENCE - 1.0), warn_once, message)
    return streak


@kernel
def _extend_streak(out: Floats, streak: float, image: Floats, state: Floats) -> None:
    cut = size = 0.0
    for i in range(len(state)):
        cut = max(cut, abs(image[i] - state[i]))
        size = max(size, abs(state[i]))
    out[0] = streak + 1 if cut > 1e-9 * size else 0.0
