"""The `optimality` and the status of a running method.

The length of a sample's last step, beside the size of the state, is zero at a solution and costs
next to nothing. The error is that times a *gain*, which depends on how fast the method converges.
Now and then a lookahead measures the gain. If the steps do not shorten during it, the sample is in
*doubt*: it may have no solution.
"""

import math

import numpy as np

from tvopt.engine.control import jump
from tvopt.engine.program import View
from tvopt.engine.tape import Stage
from tvopt.engine.vector import Out, Vector, apply
from tvopt.functions.arithmetic import clip, fill, squared_distance
from tvopt.jit.kernel import Floats, Indices, kernel, routine
from tvopt.monitoring.lookahead import FIRST_LENGTH, KEPT_SHARE, PASSES, Lookahead
from tvopt.monitoring.schedule import is_due, note_lookahead, note_sample, patience_for
from tvopt.monitoring.sizes import Sizes, relative_distance, remember_sizes
from tvopt.monitoring.statistics import (
    AGE,
    CONSTRAINTS_NEED_CHECKS,
    DOUBT,
    GAIN,
    HARMLESS_LENGTH,
    HAS_LOOKED,
    LAGGING_FROM,
    LEDGER_SIZE,
    LENGTH,
    MAY_FAIL,
    MEAN_SQUARE,
    OPTIMALITY,
    SQUARE,
    STALLED_LENGTH,
    STATUS,
    TAKEN,
    UNCHECKED_FOR,
    VERDICT,
    has_no_solution,
    is_at_rest,
    state_size,
)
from tvopt.status import LAGGING, TRACKING

_MEMORY = 256.0  # samples, of sizes
_SIZING = 8  # samples between two updates of the variables' sizes
_STATE_SHARE = 0.25  # the decision may rest on its bounds while the multipliers have far to go
_STALLED = 0.85
_LONGEST_UNCHECKED = 24.0  # steps that lag, and so could hide a spell
_START = 64.0  # samples
_LEAST_GAIN = 1e-9


class Monitor:
    """`resolution` is the relative step below which a method is taken to have converged."""

    def __init__(self, sizes: Sizes, iterations: int, resolution: float) -> None:
        self.sizes, self._iterations, self._resolution = sizes, iterations, resolution
        self._patience = patience_for(iterations)
        self.ledger = View.holding(np.zeros(LEDGER_SIZE))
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
            state, x = lookahead.follow(*ends, self._entry(LENGTH), weights)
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
        self.ledger.array[MEAN_SQUARE : GAIN + 1] = 0.0

    def dismiss_doubt(self) -> None:
        ledger = self.ledger.array
        ledger[HARMLESS_LENGTH] = max(ledger[HARMLESS_LENGTH], ledger[STALLED_LENGTH])
        ledger[STALLED_LENGTH] = 0.0

    def abandon_sample(self) -> None:
        self.ledger.array[VERDICT : HAS_LOOKED + 1] = 0.0

    def _entry(self, index: int) -> View:
        return View(self.ledger.memory, index, (1,))


@kernel
def void_without_solution(out: Floats, bound: float, ledger: Floats) -> None:
    out[0] = math.nan if has_no_solution(ledger[STATUS]) else bound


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
    ledger[LENGTH] = math.sqrt(moved)
    if progress[PASSES]:
        return 0
    ledger[SQUARE] = square
    if ledger[DOUBT] and not ledger[VERDICT]:
        return 0
    if ledger[HAS_LOOKED] or has_no_solution(ledger[VERDICT]):
        return length
    if is_at_rest(ledger) or not square < math.inf:
        return length
    return 0 if is_due(ledger, patience) else length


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
    size, first = state_size(ledger), progress[FIRST_LENGTH]
    ledger[HAS_LOOKED] = 1.0
    way = math.sqrt(squared_distance(origin, limit, weights))
    distance = max(decision_distance, _STATE_SHARE * way / max(size, way))
    gain = max(distance * size / first, _LEAST_GAIN)
    if not gain < math.inf:
        return
    # A lookahead misses slow parts of the error more often than it invents them.
    ledger[GAIN] = math.sqrt(gain * clip(ledger[GAIN], gain, 4.0 * gain))
    note_lookahead(ledger, first, patience)

    least = max(resolution * size, 2.0 * ledger[HARMLESS_LENGTH])
    has_stalled = progress[KEPT_SHARE] > _STALLED and ledger[LENGTH] > least
    if has_stalled and ledger[MAY_FAIL] and ledger[TAKEN]:
        ledger[DOUBT], ledger[STALLED_LENGTH] = 1.0, ledger[LENGTH]


@kernel
def _commit(
    ledger: Floats, squares: Floats, starts: Indices, x: Floats, is_mistuned: float, iterations: int
) -> None:
    if has_no_solution(ledger[VERDICT]):
        ledger[STATUS], ledger[OPTIMALITY] = ledger[VERDICT], math.inf
    else:
        length = ledger[LENGTH]
        gain = max(ledger[GAIN], 1.0) if is_mistuned or not ledger[GAIN] else ledger[GAIN]
        ledger[OPTIMALITY] = gain * length / state_size(ledger) if length else 0.0
        ledger[STATUS] = TRACKING if ledger[OPTIMALITY] < LAGGING_FROM else LAGGING
        _remember(ledger, squares, starts, x)
        note_sample(ledger)
    ledger[TAKEN] += 1.0
    ledger[UNCHECKED_FOR] = ledger[UNCHECKED_FOR] + iterations if _may_hide_spell(ledger) else 0.0
    fill(ledger[VERDICT : HAS_LOOKED + 1], 0.0)
    ledger[DOUBT] = ledger[CONSTRAINTS_NEED_CHECKS] and ledger[UNCHECKED_FOR] >= _LONGEST_UNCHECKED


@routine
def _remember(ledger: Floats, squares: Floats, starts: Indices, x: Floats) -> None:
    if int(ledger[AGE]) % _SIZING == 0:
        remember_sizes(squares, starts, x, _SIZING / min(ledger[AGE] + _SIZING, _MEMORY))
    ledger[AGE] += 1.0
    ledger[MEAN_SQUARE] += (ledger[SQUARE] - ledger[MEAN_SQUARE]) / min(ledger[AGE], _MEMORY)
    ledger[HARMLESS_LENGTH] *= 1.0 - 1.0 / _MEMORY


@routine
def _may_hide_spell(ledger: Floats) -> bool:
    """Past the start, a lag that noise takes just below the threshold has not ended."""
    has_lagged = ledger[UNCHECKED_FOR] > 0.0 and ledger[TAKEN] > _START
    least = 0.5 * LAGGING_FROM if has_lagged else LAGGING_FROM
    return ledger[OPTIMALITY] >= least and not ledger[VERDICT]
