"""The warning for a tracker that stays far from the optimum, given once."""

import numpy as np

from tvopt.engine.control import skip_if_at_most
from tvopt.engine.program import View
from tvopt.engine.tape import Stage
from tvopt.errors import warn
from tvopt.jit.kernel import Floats, kernel
from tvopt.monitoring.statistics import LAGGING_FROM, OPTIMALITY, STATUS, TAKEN
from tvopt.packing import Array
from tvopt.status import LAGGING, TRACKING

# The entries of the warning's record.
(
    _IS_DUE,
    _IS_GIVEN,
    _HAS_STARTED,  # whether the tracker has finished catching up from its start
    _SHARE,  # the fading mean of whether a sample lags
    _MEAN,  # the same, weighted by its optimality
    _SUM,  # of the optimality, over the present block of the start
    _FORMER_SUM,  # over the block before
) = range(7)

_BLOCK = 16  # samples
_CATCHING_UP = 0.75  # a block's optimality beside that of the block before
_MEMORY = 32.0  # samples
_LEAST_SHARE = 0.3  # of recent samples

_MESSAGE = (
    "The tracker is lagging: at sample number {number} its decisions are about {percent:.0f}% off "
    "the optimum, as far as can be told with no reference (see `status` and `optimality`). {remedy}"
)
REMEDY = (
    'Use the method "exact", or more `iterations`, or `shift` if the model is a receding horizon '
    "or a sliding window."
)


class LagWarning:
    """Warns once many recent samples have lagged, unless the tracker is still catching up.

    Attributes:
        is_muted: Puts the warning off.
    """

    def __init__(self, stats: View, remedy: str) -> None:
        self.is_muted = False
        self._stats = stats
        self._remedy = remedy
        self._record = View.holding(np.zeros(_FORMER_SUM + 1))

    def give_if_due(self, stage: Stage) -> None:
        """Traces the warning, which belongs ahead of a commit since it may be made an error."""
        with stage.guarded(skip_if_at_most, self._record, 0.0):
            stage.emit(self._give, self._stats)

    def commit(self, stage: Stage) -> None:
        stage.emit(_follow, self._record, self._stats)

    def _give(self, stats: Array) -> None:
        record = self._record.array
        percent = 100 * record[_MEAN] / record[_SHARE]
        record[_IS_DUE] = record[_SHARE] = record[_MEAN] = 0.0
        if not self.is_muted:
            record[_IS_GIVEN] = 1.0
            message = _MESSAGE.format(
                number=int(stats[TAKEN]), percent=percent, remedy=self._remedy
            )
            warn(message)


@kernel
def _follow(record: Floats, stats: Floats) -> None:
    if record[_IS_GIVEN] or stats[STATUS] < TRACKING:
        return
    error = min(stats[OPTIMALITY], 1.0)
    if not record[_HAS_STARTED]:
        record[_SUM] += error
        if 0.0 < _CATCHING_UP * record[_FORMER_SUM] < record[_SUM]:
            record[_HAS_STARTED] = 1.0
        elif int(stats[TAKEN]) % _BLOCK == 0:
            record[_HAS_STARTED] = record[_SUM] < _BLOCK * LAGGING_FROM
            record[_FORMER_SUM], record[_SUM] = record[_SUM], 0.0
        return
    is_lagging = stats[STATUS] == LAGGING
    record[_SHARE] += (is_lagging - record[_SHARE]) / _MEMORY
    record[_MEAN] += (is_lagging * error - record[_MEAN]) / _MEMORY
    record[_IS_DUE] = record[_SHARE] > _LEAST_SHARE and record[_MEAN] > LAGGING_FROM
