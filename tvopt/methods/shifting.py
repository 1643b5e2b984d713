"""Starts a sample one stage further along its horizon, for as long as that is the better start.

A plan that is carried out moves through its horizon, but one that holds a steady state stays where
it is. So now and then a sample is first tried from the start that is not in use. The start from
which the steps have less far to go wins.

On a linear program the steps keep about one speed however far the solution is, and so say little.
Data that slide along the stages therefore count for the shift as well.
"""

import math

import numpy as np

from tvopt.engine.program import View
from tvopt.engine.tape import Stage
from tvopt.engine.vector import Out, Vector, apply
from tvopt.functions.arithmetic import clip, scale, squared_distance
from tvopt.jit.kernel import Floats, Grid, Indices, indices, kernel, routine
from tvopt.jit.record import Record
from tvopt.methods.sliding import NEARER
from tvopt.packing import Array

_RATE_FOR = 1 / 6  # at which evidence for a shift counts
_RATE_AGAINST = 1 / 3
_LARGEST_ADVANTAGE = 0.5  # of one comparison
_MARGIN = 0.02  # the evidence from which a shift is used
_CLEAR = 0.1  # the evidence from which comparisons become rare
_SLIDING = 0.3  # the advantage that they add: as if the plain start had twice as far to go
_SHORT_WAIT = 2  # samples
_LONG_WAIT = 8  # samples


class _Switch(Record):
    is_on: bool
    is_warm: bool  # whether the state is that of the sample before
    due: int  # samples until the next trial
    is_tried: bool  # whether this sample has had its trial
    trial_distance: float  # how far the steps went in it
    data_slide: bool  # whether some did in this sample
    evidence: float  # the fading mean of a shift's relative advantage


class ShiftSwitch:
    """Turns shifting on and off, by which start has lately been better. It outlives a trace."""

    def __init__(self) -> None:
        self._switch = _Switch()

    def pause(self) -> None:
        """The next sample starts from the state as it is, since that was made for it."""
        self._switch.is_warm = False

    def abandon_sample(self) -> None:
        self._switch.is_tried = False

    def choose(self, state: Vector, shifted: Vector, stage: Stage) -> Vector:
        """Traces the start of a sample's steps."""
        state.stored()
        shifted.stored()
        self._mark = stage.mark()
        return apply(_choose, Out(len(state)), state, shifted, self._switch)

    def try_other(self, start: Vector, end: Vector, weights: Vector, stage: Stage) -> None:
        """Traces, right after the steps, going back to `choose` if they were only a trial."""
        stage.loop(self._mark, _repeat_if_trial, self._switch, start, end, weights)

    def watch(self, data: View, stages: Array, stage: Stage) -> None:
        """Traces, before `commit`, whether the entries `stages[0]` took the places `stages[1]`."""
        stage.emit(_watch, self._switch, data, *map(indices, stages), np.zeros(stages.shape))

    def commit(self, start: Vector, end: Vector, weights: Vector, stage: Stage) -> None:
        stage.emit(_compare, self._switch, start, end, weights)

    @property
    def is_on(self) -> bool:
        return self._switch.is_on

    def trust(self) -> None:
        """A new shift is on, until the solutions speak against it."""
        self._switch.is_on, self._switch.evidence, self._switch.is_warm = True, _CLEAR, False

    def shift_solution(self, point: Vector, sources: Indices, stage: Stage) -> None:
        """Traces moving a solver's solution in place, to be its next start.

        That takes no trials, since a solution shows which of the last two starts was nearer.
        """
        starts = np.zeros(len(point)), np.zeros(len(point))
        stage.emit(_shift_solution, self._switch, point, *starts, sources)


@routine
def _is_trial(switch: _Switch) -> bool:
    return switch.is_warm and switch.due <= 0 and not switch.is_tried


@routine
def _weigh(switch: _Switch, unshifted: float, shifted: float) -> None:
    if 0.0 < unshifted + shifted < math.inf:
        advantage = (unshifted - shifted) / (unshifted + shifted) + _SLIDING * switch.data_slide
        surprise = clip(advantage, -_LARGEST_ADVANTAGE, _LARGEST_ADVANTAGE) - switch.evidence
        switch.evidence += surprise * (_RATE_AGAINST if advantage < 0.0 else _RATE_FOR)
        switch.is_on = switch.evidence > _MARGIN


@kernel
def _choose(out: Floats, state: Floats, shifted: Floats, switch: _Switch) -> None:
    shifts = switch.is_warm and switch.is_on != _is_trial(switch)
    scale(out, shifted if shifts else state, 1.0)


@kernel
def _repeat_if_trial(
    switch: _Switch, start: Floats, end: Floats, weights: Floats, jump: int
) -> int:
    if not _is_trial(switch):
        return 0
    switch.is_tried = True
    switch.trial_distance = math.sqrt(squared_distance(start, end, weights))
    return jump


@kernel
def _watch(switch: _Switch, data: Floats, later: Indices, earlier: Indices, former: Grid) -> None:
    in_place = moved = 0.0
    for k in range(len(later)):
        moved += abs(data[earlier[k]] - former[0, k])
        in_place += abs(data[earlier[k]] - former[1, k])
        former[0, k], former[1, k] = data[later[k]], data[earlier[k]]
    switch.data_slide |= moved < NEARER * in_place


@kernel
def _compare(switch: _Switch, start: Floats, end: Floats, weights: Floats) -> None:
    if switch.is_tried:
        own = math.sqrt(squared_distance(start, end, weights))
        tried = switch.trial_distance
        if switch.is_on:
            _weigh(switch, tried, own)
        else:
            _weigh(switch, own, tried)
        switch.due = _LONG_WAIT if abs(switch.evidence) > _CLEAR else _SHORT_WAIT
    switch.due -= 1
    switch.is_warm = True
    switch.is_tried = switch.data_slide = False


@kernel
def _shift_solution(
    switch: _Switch, point: Floats, unshifted: Floats, shifted: Floats, sources: Indices
) -> None:
    if switch.is_warm:
        _weigh(switch, _mismatch(point, unshifted), _mismatch(point, shifted))
    switch.is_warm = True
    for i in range(len(point)):
        unshifted[i] = point[i]
        shifted[i] = point[sources[i]]
    if switch.is_on:
        scale(point, shifted, 1.0)


@routine
def _mismatch(a: Floats, b: Floats) -> float:
    """The Canberra distance: it has no units, and each change of the active set counts as 1."""
    total = 0.0
    for i in range(len(a)):
        total += abs(a[i] - b[i]) / (abs(a[i]) + abs(b[i]) + 1e-300)
    return total
