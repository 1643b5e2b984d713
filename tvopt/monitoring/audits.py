"""Measures a decision's error against an exact solution, where lookaheads cannot be trusted.

On an ill-conditioned problem, most of the error takes thousands of steps to decay, and a lookahead
does not see it. An *audit* does. What it finds stands as a floor under the `optimality`, and sinks
only once the steps are too short for such an error, by the largest gain of recent audits.

Each check for a solution is an audit for free, and the first one makes the tracker suspect. Further
audits run up a debt, which the steps pay off. Steps are counted, not timed, so runs repeat.
"""

import numpy as np

from tvopt.engine.tape import Stage
from tvopt.engine.vector import Out, Vector, apply
from tvopt.jit.kernel import kernel, routine
from tvopt.monitoring.checker import Checker
from tvopt.monitoring.sizes import Sizes, relative_distance
from tvopt.monitoring.statistics import (
    LAGGING_FROM,
    Statistics,
    has_no_solution,
    is_at_rest,
    relative_length,
    seen_optimality,
)
from tvopt.packing import Array
from tvopt.status import LAGGING, OPTIMAL

# A warm solve of a small model takes as long as 10 to 20 steps, so this is about 5% of the time.
_PRICE = 256.0  # steps
_MOST_DEBT = 4 * _PRICE  # which is also the price on a large model
_MOST_NEEDLESS = 4  # audits in a row, each of which halves the rate of payment
_MEMORY = 1024.0  # samples, of the gain
_HIDDEN = 3.0  # an error beside the one that the lookaheads saw


def trace_audit(stats: Statistics, checker: Checker, x: Vector, sizes: Sizes, stage: Stage) -> None:
    """Traces the audit of the decision x, for the samples that are due one."""
    solution = Vector.variable(np.zeros(len(x)), stage)
    with stage.when(_is_due, stats):
        stage.emit(_solve, solution, x, stats, checker)
        error = apply(relative_distance, Out(1), x, solution, *sizes.operands)
        stage.emit(_note_error, stats, error)


def _solve(out: Array, x: Array, stats: Statistics, checker: Checker) -> None:
    stats.is_solved = checker.status() == OPTIMAL
    out[:] = np.where(checker.is_unique, checker.x, x)


@kernel
def _note_error(stats: Statistics, error: float) -> None:
    stats.is_audited, stats.found_error = True, error


@kernel
def _is_due(stats: Statistics) -> bool:
    if stats.solver_status:
        return not has_no_solution(stats.solver_status)
    if not stats.is_suspect or stats.debt + _price(stats) > _MOST_DEBT:
        return False
    if is_at_rest(stats) or not seen_optimality(stats) < LAGGING_FROM:
        return False
    seems_to_recover = stats.status == LAGGING and error_floor(stats) < LAGGING_FROM
    return seems_to_recover or stats.debt == 0.0


@routine
def commit_audit(stats: Statistics, iterations: int) -> None:
    """Takes over what the present sample's audit found, if it had one."""
    stats.debt = max(stats.debt - iterations / (1 << stats.needless_audits), 0.0)
    if stats.is_audited and stats.is_solved:
        stats.audited_error = stats.found_error
        if stats.found_error > max(LAGGING_FROM, _HIDDEN * seen_optimality(stats)):
            stats.needless_audits = 0
        elif not stats.solver_status:
            stats.needless_audits = min(stats.needless_audits + 1, _MOST_NEEDLESS)
    if stats.is_audited:
        stats.is_suspect = True
        stats.debt = max(stats.debt, _PRICE) if stats.solver_status else stats.debt + _price(stats)
    stats.audited_gain *= 1.0 - 1.0 / _MEMORY
    is_new = stats.is_audited or not stats.audited_gain  # a change of norm clears the gain
    if is_new and stats.audited_error >= LAGGING_FROM and not is_at_rest(stats):
        stats.audited_gain = max(stats.audited_gain, stats.audited_error / relative_length(stats))


@routine
def error_floor(stats: Statistics) -> float:
    if not stats.audited_error:
        return 0.0
    return min(stats.audited_error, stats.audited_gain * relative_length(stats))


@routine
def _price(stats: Statistics) -> float:
    return _PRICE if stats.is_small else _MOST_DEBT
