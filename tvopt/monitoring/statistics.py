"""The numbers that a monitor keeps of a running method. Lengths are in the method's own norm."""

import math

from tvopt.jit.kernel import Floats, routine
from tvopt.status import INFEASIBLE, UNBOUNDED

(
    # Of the last sample.
    STATUS,
    OPTIMALITY,
    TAKEN,
    # Of the present one.
    SOLVER_STATUS,  # from the exact solver, or 0 if that has not been asked
    NEEDS_CHECK,  # by the exact solver
    HAS_LOOKED,
    LENGTH,  # of the last step of the last pass
    SQUARE,  # the squared norm of the state
    # Since the norm last changed.
    MEAN_SQUARE,
    AGE,  # in samples
    USUAL_LENGTH,
    LOOKED_AGE,  # at the last lookahead
    LOOKED_LENGTH,
    LOOKED_SQUARE,
    STALLED_LENGTH,  # at the end of a lookahead whose steps did not shorten
    HARMLESS_LENGTH,  # the same, where the sample had a solution
    GAIN,  # the optimality over the relative length of a step
    # For the schedule.
    EXTRA_LOOKS,  # lookaheads that came ahead of their time, and are not yet made up for
    GROWN_FOR,  # samples in a row
    LAGGED_FOR,
    UNCHECKED_FOR,  # lagging steps in a row
    # Of the model.
    MAY_FAIL,  # whether a sample can have no solution
    CONSTRAINTS_NEED_CHECKS,  # whether they move, and the model is small enough to check often
) = range(23)
STATS_SIZE = CONSTRAINTS_NEED_CHECKS + 1

LAGGING_FROM = 0.03  # of the optimality
ROUNDING = 1e-13


@routine
def has_no_solution(status: float) -> bool:
    return INFEASIBLE <= status <= UNBOUNDED


@routine
def state_size(stats: Floats) -> float:
    return math.sqrt(max(stats[SQUARE], stats[MEAN_SQUARE]))


@routine
def is_at_rest(stats: Floats) -> bool:
    return stats[LENGTH] ** 2 <= ROUNDING**2 * max(stats[SQUARE], stats[MEAN_SQUARE])
