"""The numbers that a monitor keeps of a running method. Lengths are in the method's own norm."""

import math

from tvopt.jit.kernel import routine
from tvopt.jit.record import Record
from tvopt.status import INFEASIBLE, UNBOUNDED

LAGGING_FROM = 0.03  # of the optimality
ROUNDING = 1e-13


class Statistics(Record):
    # Of the last sample.
    status: float
    optimality: float
    seen: float  # its `seen_optimality`
    taken: int
    # Of the present one.
    solver_status: int  # from the exact solver, or 0 if that has not been asked
    needs_check: bool  # by the exact solver
    has_looked: bool
    is_audited: bool
    is_solved: bool  # for that audit
    found_error: float  # by it
    length: float  # of the last step of the last pass
    square: float  # the squared norm of the state
    # Since the norm last changed.
    mean_square: float
    age: int  # in samples
    usual_length: float
    looked_age: int  # at the last lookahead
    looked_length: float
    looked_square: float
    stalled_length: float  # at the end of a lookahead whose steps did not shorten
    harmless_length: float  # the same, where the sample had a solution
    gain: float  # the optimality over the relative length of a step
    # For the schedule.
    extra_looks: float  # lookaheads that came ahead of their time, and are not yet made up for
    grown_for: int  # samples in a row
    lagged_for: int
    unchecked_for: int  # lagging steps in a row
    # Of the audits.
    audited_error: float
    audited_gain: float  # the fading maximum of that, over the relative length of a step
    is_suspect: bool  # whether the steps have ever stalled, or lagged for long
    debt: float  # in steps
    needless_audits: int  # in a row, which found what the lookaheads had
    # Of the model.
    is_small: bool  # so that an exact solve is cheap
    may_fail: bool  # whether a sample can have no solution
    constraints_need_checks: bool  # whether they move, and the model is small enough to check often

    def forget_norm(self) -> None:
        self.age = self.looked_age = 0
        self.mean_square = self.looked_square = self.gain = self.audited_gain = 0.0
        self.usual_length = self.looked_length = self.stalled_length = self.harmless_length = 0.0

    def forget_sample(self) -> None:
        self.solver_status = 0
        self.needs_check = self.has_looked = self.is_audited = False


@routine
def has_no_solution(status: float) -> bool:
    return INFEASIBLE <= status <= UNBOUNDED


@routine
def state_size(stats: Statistics) -> float:
    return math.sqrt(max(stats.square, stats.mean_square))


@routine
def is_at_rest(stats: Statistics) -> bool:
    return stats.length**2 <= ROUNDING**2 * max(stats.square, stats.mean_square)


@routine
def relative_length(stats: Statistics) -> float:
    return stats.length / state_size(stats) if stats.length else 0.0


@routine
def seen_optimality(stats: Statistics) -> float:
    """The optimality, as far as lookaheads can tell."""
    return (stats.gain if stats.gain else 1.0) * relative_length(stats)
