"""Starts a sample one stage further along its horizon, for as long as that is the better start.

A plan that is carried out moves through its horizon, but one that holds a steady state stays where
it is. So now and then a sample is first tried from the start that is not in use. The start from
which the steps have less far to go wins.
"""

import math

import numpy as np

from tvopt.engine.program import View
from tvopt.engine.tape import Stage
from tvopt.engine.vector import Out, Vector, apply
from tvopt.functions.arithmetic import clip, scale, squared_distance
from tvopt.jit.kernel import Floats, Indices, indices, kernel, routine
from tvopt.packing import Array

# The entries of a switch's record.
(
    _IS_ON,
    _IS_WARM,  # whether the state is that of the sample before
    _DUE,  # samples until the next trial
    _IS_TRIED,  # whether this sample has had its trial
    _TRIAL_DISTANCE,  # how far the steps went in it
    _EVIDENCE,  # the fading mean of a shift's relative advantage
) = range(6)

_RATE_FOR = 1 / 6  # at which evidence for a shift counts
_RATE_AGAINST = 1 / 3
_LARGEST_ADVANTAGE = 0.5  # of one comparison
_MARGIN = 0.02  # the evidence from which a shift is used
_CLEAR = 0.1  # the evidence from which comparisons become rare
_SHORT_WAIT = 2.0  # samples
_LONG_WAIT = 8.0  # samples


class ShiftSwitch:
    """Turns shifting on and off, by which start has lately been better. It outlives a trace."""

    def __init__(self) -> None:
        self._record = View.holding(np.zeros(_EVIDENCE + 1))

    def pause(self) -> None:
        """The next sample starts from the state as it is, since that was made for it."""
        self._record.array[_IS_WARM] = 0.0

    def abandon_sample(self) -> None:
        self._record.array[_IS_TRIED] = 0.0

    def choose(self, state: Vector, shifted: Vector, stage: Stage) -> Vector:
        """Traces the start of a sample's steps."""
        state.stored()
        shifted.stored()
        self._mark = stage.mark()
        return apply(_choose, Out(len(state)), state, shifted, self._record)

    def try_other(self, start: Vector, end: Vector, weights: Vector, stage: Stage) -> None:
        """Traces, right after the steps, going back to `choose` if they were only a trial."""
        stage.loop(self._mark, _repeat_if_trial, self._record, start, end, weights)

    def commit(self, start: Vector, end: Vector, weights: Vector, stage: Stage) -> None:
        stage.emit(_compare, self._record, start, end, weights)

    def shift_solution(self, point: Vector, sources: Array, stage: Stage) -> None:
        """Traces moving a solver's solution in place, to be its next start.

        That takes no trials, since a solution shows which of the last two starts was nearer.
        """
        starts = np.zeros(len(point)), np.zeros(len(point))
        stage.emit(_shift_solution, self._record, point, *starts, indices(sources))


@routine
def _is_trial(record: Floats) -> bool:
    return record[_IS_WARM] != 0.0 and record[_DUE] <= 0.0 and record[_IS_TRIED] == 0.0


@routine
def _weigh(record: Floats, unshifted: float, shifted: float) -> None:
    if 0.0 < unshifted + shifted < math.inf:
        advantage = (unshifted - shifted) / (unshifted + shifted)
        surprise = clip(advantage, -_LARGEST_ADVANTAGE, _LARGEST_ADVANTAGE) - record[_EVIDENCE]
        record[_EVIDENCE] += surprise * (_RATE_AGAINST if advantage < 0.0 else _RATE_FOR)
        record[_IS_ON] = record[_EVIDENCE] > _MARGIN


@kernel
def _choose(out: Floats, state: Floats, shifted: Floats, record: Floats) -> None:
    shifts = record[_IS_WARM] != 0.0 and (record[_IS_ON] != 0.0) != _is_trial(record)
    scale(out, shifted if shifts else state, 1.0)


@kernel
def _repeat_if_trial(record: Floats, start: Floats, end: Floats, weights: Floats, jump: int) -> int:
    if not _is_trial(record):
        return 0
    record[_IS_TRIED] = 1.0
    record[_TRIAL_DISTANCE] = math.sqrt(squared_distance(start, end, weights))
    return jump


@kernel
def _compare(record: Floats, start: Floats, end: Floats, weights: Floats) -> None:
    if record[_IS_TRIED]:
        own = math.sqrt(squared_distance(start, end, weights))
        tried = record[_TRIAL_DISTANCE]
        if record[_IS_ON]:
            _weigh(record, tried, own)
        else:
            _weigh(record, own, tried)
        record[_DUE] = _LONG_WAIT if abs(record[_EVIDENCE]) > _CLEAR else _SHORT_WAIT
    record[_DUE] -= 1.0
    record[_IS_WARM] = 1.0
    record[_IS_TRIED] = 0.0


@kernel
def _shift_solution(
    record: Floats, point: Floats, unshifted: Floats, shifted: Floats, sources: Indices
) -> None:
    if record[_IS_WARM]:
        _weigh(record, _mismatch(point, unshifted), _mismatch(point, shifted))
    record[_IS_WARM] = 1.0
    for i in range(len(point)):
        unshifted[i] = point[i]
        shifted[i] = point[sources[i]]
    if record[_IS_ON]:
        scale(point, shifted, 1.0)


@routine
def _mismatch(a: Floats, b: Floats) -> float:
    """The Canberra distance: it has no units, and each change of the active set counts as 1."""
    total = 0.0
    for i in range(len(a)):
        total += abs(a[i] - b[i]) / (abs(a[i]) + abs(b[i]) + 1e-300)
    return total
