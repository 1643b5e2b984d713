"""The warning for a tracker that stays far from the optimum, given once."""

from tvopt.engine.tape import Stage
from tvopt.errors import warn
from tvopt.jit.kernel import kernel
from tvopt.jit.record import Record
from tvopt.monitoring.statistics import LAGGING_FROM, Statistics
from tvopt.status import LAGGING, TRACKING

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


class _Lag(Record):
    is_due: bool  # the warning
    is_given: bool
    has_started: bool  # whether the tracker has finished catching up from its start
    share: float  # the fading mean of whether a sample lags
    mean: float  # the same, weighted by its optimality
    sum: float  # of the optimality, over the present block of the start
    former_sum: float  # over the block before


class LagWarning:
    """Warns once many recent samples have lagged, unless the tracker is still catching up.

    Attributes:
        is_muted: Puts the warning off.
    """

    def __init__(self, stats: Statistics, remedy: str) -> None:
        self.is_muted = False
        self._stats = stats
        self._remedy = remedy
        self._lag = _Lag()

    def give_if_due(self, stage: Stage) -> None:
        """Traces the warning, which belongs ahead of a commit since it may be made an error."""
        with stage.when(_is_due, self._lag):
            stage.emit(self._give)

    def commit(self, stage: Stage) -> None:
        stage.emit(_follow, self._lag, self._stats)

    def _give(self) -> None:
        lag, stats = self._lag, self._stats
        percent = 100 * lag.mean / lag.share
        lag.is_due, lag.share, lag.mean = False, 0.0, 0.0
        if not self.is_muted:
            lag.is_given = True
            message = _MESSAGE.format(number=stats.taken, percent=percent, remedy=self._remedy)
            warn(message)


@kernel
def _is_due(lag: _Lag) -> bool:
    return lag.is_due


@kernel
def _follow(lag: _Lag, stats: Statistics) -> None:
    if lag.is_given or stats.status < TRACKING:
        return
    error = min(stats.optimality, 1.0)
    if not lag.has_started:
        lag.sum += error
        if 0.0 < _CATCHING_UP * lag.former_sum < lag.sum:
            lag.has_started = True
        elif stats.taken % _BLOCK == 0:
            lag.has_started = lag.sum < _BLOCK * LAGGING_FROM
            lag.former_sum, lag.sum = lag.sum, 0.0
        return
    is_lagging = stats.status == LAGGING
    lag.share += (is_lagging - lag.share) / _MEMORY
    lag.mean += (is_lagging * error - lag.mean) / _MEMORY
    lag.is_due = lag.share > _LEAST_SHARE and lag.mean > LAGGING_FROM
