"""Spells of samples that have no solution, under a running method.

A *spell* is a row of samples that are infeasible or unbounded. The method's steps can only suggest
that a sample is one of them. The exact solver then checks it, and goes on checking each sample
until one has a solution again.
"""

from collections.abc import Callable

from tvopt import functions as fn
from tvopt.errors import warn
from tvopt.jit.kernel import kernel
from tvopt.methods.states import Point
from tvopt.model.model import Model
from tvopt.model.values import Values, WarnOnce
from tvopt.monitoring.statistics import Statistics, has_no_solution
from tvopt.status import INFEASIBLE, STATUSES, TRACKING, UNBOUNDED

# A sum of these alone is finite everywhere and bounded below.
_ALWAYS_SOLVABLE = (
    *(fn.SQUARE, fn.HUBER, fn.LOGISTIC, fn.ABS_POWER, fn.POS_POWER),
    *(fn.ABS, fn.HINGE, fn.NORM2, fn.NORM_INF, fn.NUCLEAR, fn.TV),
)
_LARGEST_CHEAP = 20_000  # nonzero coefficients
_ADVICE = {
    INFEASIBLE: "The decisions violate the constraints until a sample has a solution. "
    "The tracker's `conflict()` names those that cannot be met: relax or soften one.",
    UNBOUNDED: "The decisions mean nothing until a sample has a solution. Add the missing cost or "
    "constraint.",
}
_WINDING_UP = " The state is left to grow meanwhile, so call `restart` afterwards."


class Spells:
    """Reports each spell, and says where its samples start.

    Attributes:
        intervenes: Whether the state is kept from winding up, and solved for at a spell's end.
        is_muted: Whether the warnings are left to a reference.
    """

    def __init__(
        self, stats: Statistics, model: Model, warn_once: WarnOnce, intervenes: bool
    ) -> None:
        self.intervenes = intervenes
        self.is_muted = False
        self._stats = stats
        self._warn_once = warn_once
        self._terms = model.terms.where(lambda term: term.function not in _ALWAYS_SOLVABLE)
        stats.is_small = sum(len(term.argument.values) for term in model.terms) <= _LARGEST_CHEAP
        stats.may_fail = bool(self._terms)
        self._symptom = ""
        self._held: Point | None = None

    @property
    def is_under_way(self) -> bool:
        return int(self._stats.status) in _ADVICE

    @property
    def may_come(self) -> bool:
        return bool(self._terms)

    @property
    def are_cheap_to_check(self) -> bool:
        """Whether the model can have spells, and is small."""
        return self.may_come and self._stats.is_small

    def suspect(self, symptom: str) -> None:
        """Asks for a check, after a step has met an empty set or a system with no solution."""
        if symptom not in self._warn_once.given:
            self._symptom = symptom
            self._stats.needs_check = True

    def trace_check(self, check: Callable[[], None], values: Values) -> None:
        """Traces a call of `check` for the samples that need one. It is to call `decide`."""
        stage = values.tape.iteration
        constraints = self._terms.where(lambda t: t.function.is_set)
        need_checks = self._stats.is_small and values.moves(constraints.arrays)
        self._stats.constraints_need_checks = need_checks
        with stage.guarded(_skip_unless_check_is_due, self._stats):
            stage.emit(check)

    def decide(self, solve: Callable[[], int]) -> int:
        """Records the status that `solve` gives the present sample, and returns it."""
        stats = self._stats
        symptom, self._symptom = self._symptom, ""
        status = solve()
        if status not in _ADVICE:
            stats.harmless_length = max(stats.harmless_length, stats.stalled_length)
            stats.stalled_length = 0.0
            if symptom:  # too slight for the solver, or it could not tell
                self._warn_once(symptom)
        elif not self.is_under_way:
            self._held = None
            self._warn(status, stats.taken + 1)
        stats.solver_status = status if status in _ADVICE else TRACKING
        return status

    def hold(self, status: int, now: Point) -> Point:
        """The point without the growth since the spell began."""
        self._held = self._held or now
        return self._held if status == UNBOUNDED else Point(now.primal, self._held.dual)

    def _warn(self, status: int, number: int) -> None:
        if not self.is_muted:
            warn_of_spell(
                number, status, _ADVICE[status] + ("" if self.intervenes else _WINDING_UP)
            )


def warn_of_spell(number: int, status: int, advice: str) -> None:
    # Python shows the same words only once, so each spell names its first sample.
    message = f"Sample number {number} is {STATUSES[status]}. {advice}"
    warn(message)


@kernel
def _skip_unless_check_is_due(stats: Statistics, length: int) -> int:
    is_due = stats.needs_check or has_no_solution(stats.status)
    return 0 if is_due and not stats.solver_status else length
