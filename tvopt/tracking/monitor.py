"""The `optimality` and the status of a running method, and when to have a closer look.

The length of a sample's last step, beside the size of the state, is zero at a solution and costs
next to nothing. The error is that times a *gain*, which depends on how fast the method converges.
A lookahead measures the gain: at growing intervals, and whenever the steps grow longer than usual.
If they do not shorten during it, the sample is in *doubt*: it may have no solution.
"""

import math

import numpy as np

from tvopt.engine.control import jump
from tvopt.engine.kernel import Floats, Indices, kernel, routine
from tvopt.engine.program import View
from tvopt.engine.tape import Stage
from tvopt.engine.vector import Out, Vector, apply
from tvopt.functions.arithmetic import clip, fill, squared_distance
from tvopt.status import INFEASIBLE, LAGGING, TRACKING, UNBOUNDED
from tvopt.tracking.lookahead import FIRST_LENGTH, KEPT_SHARE, PASSES, Lookahead
from tvopt.tracking.sizes import Sizes, relative_distance, remember_sizes

# The entries of a monitor's ledger.
(
    STATUS,  # this and the next two are of the last sample
    OPTIMALITY,
    TAKEN,
    VERDICT,  # of the exact solver on the present sample, or 0 if it has not been asked
    DOUBT,
    _HAS_LOOKED,
    _LENGTH,  # of the last step of the last pass
    _SQUARE,  # of the state after it
    _MEAN_SQUARE,
    _AGE,  # the samples in that mean
    _USUAL_LENGTH,
    _LOOKED_AGE,  # this and the next are as of the last lookahead
    _LOOKED_LENGTH,
    _STALLED_LENGTH,  # at its end
    _HARMLESS_LENGTH,  # of stalled steps on a sample that had a solution
    _GAIN,
    _CREDIT,  # how many lookaheads may still come ahead of their time
    _GROWN_FOR,  # these two count samples in a row
    _LAGGED_FOR,
    _LOST_FOR,  # steps
    MAY_FAIL,  # whether a sample can have no solution
    IS_CHEAP_TO_CHECK,  # whether that can change, and is quickly found out
) = range(22)
_SIZE = IS_CHEAP_TO_CHECK + 1

LAGGING_FROM = 0.03

_MEMORY = 256.0  # samples, of sizes
_SIZING = 8  # samples between two updates of the variables' sizes, and of the usual length
_ROUNDING = 1e-13
_FIRST_WAIT, _CLOSE_WAIT, _LONGEST_WAIT = 8.0, 16.0, 512.0  # samples
_GROWN, _LEAPT = 2.0, 30.0  # a step beside the usual one, and beside that of the last lookahead
_PATIENCE = 4.0  # steps
_MORE_PATIENCE, _MOST_PATIENCE = 3, 7  # times that
_SLOWLY, _QUICKLY = 1 / 128, 1 / 16  # the rates at which the usual length follows
_YOUTH = 128.0  # samples
_INCOME, _RESERVE, _MOST_CREDIT = 1 / 256, 2.0, 7.0
_STATE_SHARE = 0.25  # the decision may rest on its bounds while the multipliers have far to go
_STALLED = 0.85
# Steps that are this far off would hide a spell, so after so many a sample is checked anyway.
_LOST, _LONGEST_LOST = 0.1, 24.0
_LEAST_GAIN = 1e-9


class Monitor:
    """`resolution` is the relative step below which a method is taken to have converged."""

    def __init__(self, sizes: Sizes, iterations: int, resolution: float) -> None:
        self.sizes, self._iterations, self._resolution = sizes, iterations, resolution
        self._patience = math.ceil(_PATIENCE / iterations)  # in samples
        self.ledger = View.holding(np.zeros(_SIZE))
        self.ledger.array[_CREDIT] = _MOST_CREDIT
        self.columns = {"step_status": self._entry(STATUS), "optimality": self._entry(OPTIMALITY)}

    def assess(
        self,
        lookahead: Lookahead,
        step: tuple[Vector, Vector],
        ends: tuple[Vector, Vector, Vector],
        weights: Vector,
        stage: Stage,
    ) -> None:
        """Traces what follows a pass: its last `step`, and its state, shadow and decision.

        After a lookahead, the stage runs again from its start.
        """
        ledger, sizes, progress = self.ledger, self.sizes, lookahead.progress
        for each in ends:
            each.stored()
        with stage.guarded(_skip_unless_due, ledger, progress, *step, weights, self._patience):
            state, x = lookahead.follow(*ends, self._entry(_LENGTH), weights)
            distance = apply(relative_distance, Out(1), *x, *sizes.operands)
            limits = self._resolution, self._patience
            stage.emit(_calibrate, ledger, progress, distance, *state, weights, *limits)
            stage.loop(-1, jump)

    def commit(self, x: Vector, is_mistuned: Vector | None, stage: Stage) -> None:
        """`is_mistuned` says that the tuning, and so the gain, has just stopped fitting."""
        flag = 0.0 if is_mistuned is None else is_mistuned
        squares, starts, _ = self.sizes.operands
        stage.emit(_commit, self.ledger, squares, starts, x, flag, self._iterations)

    def forget_scale(self) -> None:
        """For a state in another norm, or in another place."""
        self.ledger.array[_MEAN_SQUARE : _GAIN + 1] = 0.0

    def dismiss_doubt(self) -> None:
        ledger = self.ledger.array
        ledger[_HARMLESS_LENGTH] = max(ledger[_HARMLESS_LENGTH], ledger[_STALLED_LENGTH])
        ledger[_STALLED_LENGTH] = 0.0

    def abandon_sample(self) -> None:
        self.ledger.array[VERDICT : _HAS_LOOKED + 1] = 0.0

    def _entry(self, index: int) -> View:
        return View(self.ledger.memory, index, (1,))


@routine
def has_no_solution(status: float) -> bool:
    return INFEASIBLE <= status <= UNBOUNDED


@kernel
def void_without_solution(out: Floats, bound: float, ledger: Floats) -> None:
    out[0] = math.nan if has_no_solution(ledger[STATUS]) else bound


@routine
def _size(ledger: Floats) -> float:
    return math.sqrt(max(ledger[_SQUARE], ledger[_MEAN_SQUARE]))


@routine
def _has_grown(ledger: Floats) -> bool:
    return ledger[_LENGTH] > _GROWN * ledger[_USUAL_LENGTH] and not _is_at_rest(ledger)


@routine
def _is_at_rest(ledger: Floats) -> bool:
    return ledger[_LENGTH] <= _ROUNDING * _size(ledger)


@kernel
def _skip_unless_due(
    ledger: Floats,
    progress: Floats,
    before: Floats,
    after: Floats,
    weights: Floats,
    patience: int,
    length: int,
) -> int:
    """Measures the step, and says whether to look ahead."""
    moved, square = 0.0, 0.0
    for i in range(len(after)):
        moved += weights[i] * (after[i] - before[i]) ** 2
        square += weights[i] * after[i] ** 2
    ledger[_LENGTH] = math.sqrt(moved)
    if progress[PASSES]:
        return 0
    ledger[_SQUARE] = square
    if ledger[DOUBT] and not ledger[VERDICT]:
        return 0
    if ledger[_HAS_LOOKED] or has_no_solution(ledger[VERDICT]):
        return length
    if _is_at_rest(ledger) or not square < math.inf:
        return length
    if _is_urgent(ledger, patience):
        ledger[_CREDIT] = max(ledger[_CREDIT] - 1.0, 0.0)
        return 0
    due = ledger[_LOOKED_AGE] + _wait(ledger[_LOOKED_AGE], ledger[OPTIMALITY])
    return length if ledger[_AGE] < due else 0


@routine
def _is_urgent(ledger: Floats, patience: int) -> bool:
    """Whether something has changed. Noise can look so too, and must not cost too much."""
    grown_for = ledger[_GROWN_FOR] + 1.0 if _has_grown(ledger) else 0.0
    if not ledger[MAY_FAIL] and ledger[STATUS] == TRACKING:
        grown_for = 0.0
    if grown_for == _MORE_PATIENCE * patience or grown_for == _MOST_PATIENCE * patience:
        return True
    if ledger[_LENGTH] > _LEAPT * ledger[_LOOKED_LENGTH]:
        return True
    if grown_for == patience:
        return ledger[_CREDIT] >= 1.0
    return ledger[_LAGGED_FOR] == patience and ledger[_CREDIT] > _RESERVE


@kernel
def _calibrate(
    ledger: Floats,
    progress: Floats,
    decision_distance: float,
    origin: Floats,
    limit: Floats,
    weights: Floats,
    resolution: float,
    patience: int,
) -> None:
    size, first = _size(ledger), progress[FIRST_LENGTH]
    ledger[_HAS_LOOKED] = 1.0
    way = math.sqrt(squared_distance(origin, limit, weights))
    distance = max(decision_distance, _STATE_SHARE * way / max(size, way))
    gain = max(distance * size / first, _LEAST_GAIN)
    if not gain < math.inf:
        return
    # A lookahead misses slow parts of the error more often than it invents them.
    ledger[_GAIN] = math.sqrt(gain * clip(ledger[_GAIN], gain, 4.0 * gain))
    ledger[_LOOKED_LENGTH], ledger[_LOOKED_AGE] = first, ledger[_AGE]
    if ledger[_GROWN_FOR] + 1.0 >= _MOST_PATIENCE * patience:  # so that further growth stands out
        ledger[_USUAL_LENGTH] = first

    least = max(resolution * size, 2.0 * ledger[_HARMLESS_LENGTH])
    has_stalled = progress[KEPT_SHARE] > _STALLED and ledger[_LENGTH] > least
    if has_stalled and ledger[MAY_FAIL] and ledger[TAKEN]:
        ledger[DOUBT], ledger[_STALLED_LENGTH] = 1.0, ledger[_LENGTH]


@routine
def _wait(age: float, optimality: float) -> float:
    """The samples from one lookahead to the next, which comes sooner where the status may hinge on it."""
    if optimality < 0.5 * LAGGING_FROM:
        return clip(3.0 * age, _FIRST_WAIT, _LONGEST_WAIT)
    is_close_call = optimality < 2.0 * LAGGING_FROM and age < _YOUTH
    return clip(age, _FIRST_WAIT, _CLOSE_WAIT if is_close_call else _LONGEST_WAIT / 2)


@kernel
def _commit(
    ledger: Floats, squares: Floats, starts: Indices, x: Floats, is_mistuned: float, iterations: int
) -> None:
    if has_no_solution(ledger[VERDICT]):
        ledger[STATUS], ledger[OPTIMALITY] = ledger[VERDICT], math.inf
    else:
        length = ledger[_LENGTH]
        gain = max(ledger[_GAIN], 1.0) if is_mistuned or not ledger[_GAIN] else ledger[_GAIN]
        ledger[OPTIMALITY] = gain * length / _size(ledger) if length else 0.0
        ledger[STATUS] = TRACKING if ledger[OPTIMALITY] < LAGGING_FROM else LAGGING
        if int(ledger[_AGE]) % _SIZING == 0:
            remember_sizes(squares, starts, x, _SIZING / min(ledger[_AGE] + _SIZING, _MEMORY))
        _learn(ledger)
    ledger[TAKEN] += 1.0
    is_lost = ledger[STATUS] == LAGGING and ledger[OPTIMALITY] > _LOST and not ledger[VERDICT]
    ledger[_LOST_FOR] = ledger[_LOST_FOR] + iterations if is_lost else 0.0
    fill(ledger[VERDICT : _HAS_LOOKED + 1], 0.0)
    ledger[DOUBT] = ledger[IS_CHEAP_TO_CHECK] and ledger[_LOST_FOR] >= _LONGEST_LOST


@routine
def _learn(ledger: Floats) -> None:
    ledger[_AGE] += 1.0
    ledger[_MEAN_SQUARE] += (ledger[_SQUARE] - ledger[_MEAN_SQUARE]) / min(ledger[_AGE], _MEMORY)
    length, usual = max(ledger[_LENGTH], _ROUNDING * _size(ledger)), ledger[_USUAL_LENGTH]
    ledger[_GROWN_FOR] = ledger[_GROWN_FOR] + 1.0 if usual and _has_grown(ledger) else 0.0
    ledger[_LAGGED_FOR] = ledger[_LAGGED_FOR] + 1.0 if ledger[STATUS] == LAGGING else 0.0
    # A geometric mean, since lengths range over many orders of magnitude.
    is_settling = length < (usual if ledger[_AGE] < _YOUTH else usual / 100)
    rate = _QUICKLY if is_settling else _SLOWLY
    if not usual:
        ledger[_USUAL_LENGTH] = length
    elif int(ledger[_AGE]) % _SIZING == 0:
        ledger[_USUAL_LENGTH] *= (length / usual) ** (_SIZING * rate)
    ledger[_HARMLESS_LENGTH] *= 1.0 - 1.0 / _MEMORY
    ledger[_CREDIT] = min(ledger[_CREDIT] + _INCOME, _MOST_CREDIT)
