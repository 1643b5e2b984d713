"""Finds where a sample's steps are heading, by taking some more of them on the same data.

A *pass* is the steps of one sample. It starts from a scratch copy of the state, so the program can
run further passes and then repeat the first, which alone is committed.
"""

import math
from typing import NamedTuple

import numpy as np

from tvopt.engine.program import View
from tvopt.engine.tape import Stage
from tvopt.engine.vector import Vector
from tvopt.functions.arithmetic import scale, squared_distance
from tvopt.jit.kernel import Floats, Grid, kernel
from tvopt.jit.record import Record

# The rows of a path: where the first pass ended, and where the last two blocks began.
_ORIGIN, _EARLY, _LATE = range(3)

STEPS = 12  # that a lookahead takes
_ARRIVED = 0.01  # a step that counts as none, beside the first pass's last one
_LONGEST_TAIL = 250.0  # blocks


class Progress(Record):
    passes: int  # the further ones so far
    first_length: float  # of the first pass's last step
    late_length: float  # the same, as the last block began
    kept_share: float  # of its length, by a step over that block


class Extrapolation(NamedTuple):
    """A vector after the first pass, and the limit that further ones approach."""

    origin: Vector
    limit: Vector


class Lookahead:
    """Repeats a pass in three blocks, and extrapolates from them to the limit.

    Make it just before the pass is traced, and start that from its `state` and `shadow`.
    """

    def __init__(self, state: Vector, shadow: Vector, iterations: int, stage: Stage) -> None:
        self._stage = stage
        self._block = max(1, STEPS // (3 * iterations))
        self._passes = 2 if iterations >= STEPS else 3 * self._block
        self.state, self.shadow = (self._scratch(len(each)) for each in (state, shadow))
        self.progress = Progress()
        stage.emit(_enter, self.progress, self.state, self.shadow, state, shadow)
        self._mark = stage.mark()

    def follow(
        self, state: Vector, shadow: Vector, x: Vector, length: View, weights: Vector
    ) -> tuple[Extrapolation, Extrapolation]:
        """Traces the further passes, inside one guard, from the results of a pass.

        `length` is that of its last step, in the norm with these `weights`. Returns where the
        state and the decision are heading.
        """
        stage = self._stage
        vectors = (state, x)
        paths = [self._scratch(3 * len(each)) for each in vectors]
        grids = [path.grid(3, len(each)) for path, each in zip(paths, vectors, strict=True)]
        starts = (self.state, self.shadow)
        schedule = (self._block, self._passes)
        ends = state, shadow, x, length
        stage.loop(self._mark - 1, _repeat, self.progress, *starts, *grids, *ends, *schedule)
        limits = [self._scratch(len(each)) for each in vectors]
        stage.emit(_extrapolate, *limits, *grids, *vectors, weights, self.progress)
        of_state, of_x = (
            Extrapolation(path[: len(limit)], limit)
            for path, limit in zip(paths, limits, strict=True)
        )
        return of_state, of_x

    def _scratch(self, size: int) -> Vector:
        return Vector.variable(np.zeros(size), self._stage)


@kernel
def _enter(
    progress: Progress, start: Floats, start_shadow: Floats, state: Floats, shadow: Floats
) -> None:
    progress.passes = 0
    scale(start, state, 1.0)
    scale(start_shadow, shadow, 1.0)


@kernel
def _repeat(
    progress: Progress,
    start: Floats,
    start_shadow: Floats,
    states: Grid,
    decisions: Grid,
    state: Floats,
    shadow: Floats,
    x: Floats,
    length: float,
    block: int,
    passes: int,
    jump: int,
) -> int:
    left = passes - progress.passes
    if left == passes:
        progress.first_length = length
        scale(states[_ORIGIN], state, 1.0)
        scale(decisions[_ORIGIN], x, 1.0)
    if left == 2 * block:
        scale(states[_EARLY], state, 1.0)
    if left == block:
        progress.late_length = length
        scale(states[_LATE], state, 1.0)
        scale(decisions[_LATE], x, 1.0)
    is_moving = _ARRIVED * progress.first_length < length < math.inf
    if not (left and is_moving):
        progress.kept_share = length / progress.late_length if is_moving else 0.0
        return 0
    progress.passes += 1
    scale(start, state, 1.0)
    scale(start_shadow, shadow, 1.0)
    return jump


@kernel
def _extrapolate(
    state_limit: Floats,
    x_limit: Floats,
    states: Grid,
    decisions: Grid,
    state: Floats,
    x: Floats,
    weights: Floats,
    progress: Progress,
) -> None:
    """Aitken's rule: blocks that shrink by q have q/(1 − q) times the last one still to go."""
    tail = 0.0
    if progress.kept_share:
        second_difference = 0.0
        for i in range(len(state)):
            second_difference += (
                weights[i] * (state[i] - 2.0 * states[_LATE, i] + states[_EARLY, i]) ** 2
            )
        last = squared_distance(state, states[_LATE], weights)
        tail = (
            math.sqrt(last / second_difference)
            if last < _LONGEST_TAIL**2 * second_difference
            else _LONGEST_TAIL
        )
    for i in range(len(state)):
        state_limit[i] = state[i] + tail * (state[i] - states[_LATE, i])
    for j in range(len(x)):
        x_limit[j] = x[j] + tail * (x[j] - decisions[_LATE, j])
