"""Looks at a tracker now and then, to see whether it is still well tuned."""

from tvopt.methods.states import Point
from tvopt.methods.steps import Tuning
from tvopt.model.values import Values
from tvopt.packing import Array
from tvopt.tuning.penalty_steps import IdleTuning
from tvopt.tuning.retuning import retuner_for
from tvopt.tuning.tuner import Tuner

_FIRST_LOOK = 32  # iterations
_LONGEST_WAIT = 8192  # samples
_LONGEST_WAIT_IF_MATRICES_MOVE = 64  # samples


class Review:
    """Asks the retuner at growing intervals. `due` is the number of samples at the next review.

    The schedule counts samples, not seconds, so `step` and `run` give the same numbers.
    """

    def __init__(self, tuner: Tuner, theta: Array) -> None:
        self._retuner = retuner_for(tuner, theta)
        self._first_wait = max(1, _FIRST_LOOK // tuner.method.iterations)
        self._wait = self.due = self._first_wait

    def next_tuning(
        self, taken: int, tuning: Tuning, now: Point, values: Values, moving: bool
    ) -> Tuning:
        """The tuning to go on with."""
        following = tuning
        if self._retuner is not None:
            following = self._retuner.review(tuning, now, taken, values, moving)
        longest = _LONGEST_WAIT_IF_MATRICES_MOVE if moving else _LONGEST_WAIT
        self._wait = min(2 * self._wait, longest)
        if isinstance(tuning, IdleTuning) and not isinstance(following, IdleTuning):
            self._wait = self._first_wait  # the fallback is only a guess
        self.due = taken + self._wait
        return following
