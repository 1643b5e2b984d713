"""The residual of each optimality condition, over the size of its own terms.

Three things amend those sizes:

- Terms that cancel must not hide the condition's constant, so the residual must be small beside
  that too, and beside the costs that a penalty dwarfs. A point that is far larger than all of
  its constants may be a ray, and not a solution.
- Terms that vanish at the solution still have the rounding of the unknowns that are coupled to
  them, so that much is allowed (Arioli, Demmel and Duff, 1989, "Solving sparse linear systems with
  sparse backward error").
- A cone is judged as a whole, which says little about the lesser of two unlike heights. So its
  error grows with their ratio.
"""

import math
from typing import NamedTuple

from tvopt.functions.arithmetic import bits_of, fill, from_bits, larger, peak
from tvopt.functions.views import group
from tvopt.jit.kernel import Floats, Indices, kernel, routine
from tvopt.jit.record import Record
from tvopt.solver.coupling import Coupling
from tvopt.solver.scaling import Units
from tvopt.solver.settings import (
    CANCELLATION,
    EPSILON,
    HIDDEN,
    ROUNDING,
    RUN_OFF,
    TINY,
)
from tvopt.solver.standard_form import Breakpoints
from tvopt.solver.sums import Sums
from tvopt.solver.trust import Trust
from tvopt.solver.way import Point


class Judgement(Record):
    accuracy: float
    error: float  # of the candidate
    usual_cost: float  # the scaled slope of the costs that act on it
    hides_constant: bool  # whether some condition's constant is small beside its terms
    cleanings: int  # of the noise levels, those that the candidate has been cleared of


class Judge(NamedTuple):
    judgement: Judgement
    candidate: Point
    sums: Sums
    coupling: Coupling
    units: Units
    trust: Trust
    # For each block: its largest constant and its largest residual, each beside its terms.
    shares: Floats
    errors: Floats


class Groups(NamedTuple):
    """For each group of rows."""

    constants: Floats
    terms: Floats
    residuals: Floats
    lopsidedness: Floats


@routine
def _size(terms: float, constant: float, coupled: float, accuracy: float) -> float:
    """What a residual is set against, given the size of the unknowns that are `coupled` to it."""
    own = min(terms, CANCELLATION / accuracy * constant) if constant else terms
    return max(own, min(ROUNDING / accuracy, 1.0) * max(terms, coupled)) + TINY


@routine
def _miss(limits: Breakpoints, i: int, s: float, y: float) -> tuple[float, float]:
    """How far s is from the values at which h has the slope y, and the nearest of those."""
    lower, upper = limits.lower[i], limits.upper[i]
    least = max(lower, upper) if y > 0.0 else lower if y > limits.below[i] else -math.inf
    most = min(lower, upper) if y < 0.0 else upper if y < limits.above[i] else math.inf
    nearest = least if least - s > s - most else most
    return max(least - s, s - most, 0.0), abs(nearest)


@kernel
def find_usual_cost(
    judge: Judge, q: Floats, limits: Breakpoints, first_kink: int, cost_rows: Indices
) -> None:
    """The geometric mean. A curved cost may have no slope here, so each counts as the largest."""
    sums, units, y = judge.sums, judge.units, judge.candidate.y
    exponents = count = largest = curved = 0
    for j in range(len(q)):
        is_curved = sums.quadratic_terms[j] != 0.0
        acts = (q[j] != 0.0) & (sums.is_held[j] == 0.0) & (not is_curved)
        slope = bits_of((sums.quadratic_terms[j] if is_curved else q[j]) / units.gradients[j])
        largest, curved = max(largest, slope * is_curved), curved + is_curved
        exponents, count = exponents + (slope >> 52) * acts, count + acts
    for i in range(first_kink, len(limits.above)):
        slope = bits_of(limits.above[i] / units.multipliers[i])
        exponents, count = exponents + (slope >> 52) * (y[i] != 0.0), count + (y[i] != 0.0)
    for i in cost_rows:
        largest, curved = max(largest, bits_of(y[i] / units.multipliers[i])), curved + (y[i] != 0.0)
    if count and from_bits(largest) < EPSILON * from_bits((exponents // count) << 52):
        curved = 0  # as in a loop at rest, where they are below the rounding of the others
    exponents, count = exponents + (largest >> 52) * curved, count + curved
    judge.judgement.usual_cost = from_bits((exponents // count) << 52) if count else math.inf


@routine
def _beside_costs(size: float, terms: float, cost: float, accuracy: float) -> float:
    """The multipliers of a penalty cancel, and must not hide the other costs either."""
    return min(size, max(RUN_OFF * cost, 4.0 * EPSILON * terms) / accuracy + TINY)


@kernel
def judge_columns_and_intervals(judge: Judge, q: Floats, limits: Breakpoints) -> None:
    sums, coupling, units, y = judge.sums, judge.coupling, judge.units, judge.candidate.y
    accuracy, usual_cost, trust = judge.judgement.accuracy, judge.judgement.usual_cost, judge.trust
    error, hides_constant, is_called_for = 0, False, False
    for j in range(len(q)):
        residual, constant = abs(sums.gradient[j]), abs(q[j])
        terms, unit = sums.column_terms[j], units.gradients[j] * trust.gradients[j]
        coupled = coupling.dual[coupling.of_column[j]] * unit
        cost = max(usual_cost * unit, constant + sums.quadratic_terms[j])
        size = _beside_costs(
            _size(terms, constant, coupled, accuracy), max(terms, coupled), cost, accuracy
        )
        error = max(error, bits_of(residual / size))
        hides_constant |= (constant > 0.0) & (constant < HIDDEN * sums.column_terms[j])
        is_called_for |= constant * RUN_OFF > accuracy * sums.column_terms[j]
    for i in range(len(limits.lower)):
        residual, constant = _miss(limits, i, sums.s[i], y[i])
        coupled = coupling.primal[coupling.of_row[i]] * units.rows[i] * trust.rows[i]
        size = _size(sums.row_terms[i] + constant, constant, coupled, accuracy)
        error = max(error, bits_of(residual / size if residual else 0.0 * sums.s[i]))
        hides_constant |= (constant > 0.0) & (constant < HIDDEN * sums.row_terms[i])
        is_called_for |= (y[i] != 0.0) & (constant * RUN_OFF > accuracy * sums.row_terms[i])
    judge.judgement.error = from_bits(error)
    judge.judgement.hides_constant = hides_constant and not (
        is_called_for and len(judge.shares) == 1
    )


@kernel
def measure_groups(
    groups: Groups, judge: Judge, b: Floats, starts: Indices, intervals: int
) -> None:
    for g in range(intervals, len(starts) - 1):
        groups.constants[g] = peak(group(b, starts, g), True)
        groups.terms[g] = peak(group(judge.sums.row_terms, starts, g), True)


@kernel
def prox_operands(
    v: Floats,
    step: Floats,
    weights: Floats,
    lengths: Floats,
    judge: Judge,
    groups: Groups,
    starts: Indices,
    first: int,
) -> None:
    """Leaves in `groups.terms` the size that each group's residual is set against."""
    coupling, units, y = judge.coupling, judge.units, judge.candidate.y
    judgement = judge.judgement
    for k in range(len(step)):
        g, top = first + k, starts[k]
        terms, constant = groups.terms[g], groups.constants[g]
        if 0.0 < lengths[k] < (constant or math.inf):
            constant = lengths[k]
        judgement.hides_constant |= 0.0 < constant < HIDDEN * terms
        block = coupling.of_row[top]
        coupled = coupling.primal[block] * units.rows[top] * judge.trust.rows[top]
        size = _size(terms, constant, coupled, judgement.accuracy)
        coupled = coupling.dual[block] * units.multipliers[top] * judge.trust.multipliers[top]
        force, usual = (
            peak(group(y, starts, k), True),
            judgement.usual_cost * units.multipliers[top],
        )
        force_size = _size(force, 0.0, coupled, judgement.accuracy)
        sigma = (
            _beside_costs(force_size, max(force, coupled), max(usual, force), judgement.accuracy)
            / size
        )
        for i in range(top, starts[k + 1]):
            v[i - starts[0]] = judge.sums.s[i] + y[i] / sigma
        step[k] = max(weights[k], 0.0) / sigma
        groups.constants[g], groups.terms[g] = constant, size


@kernel
def judge_prox(u: Floats, judge: Judge, groups: Groups, starts: Indices, first: int) -> None:
    error = judge.judgement.error
    for k in range(len(starts) - 1):
        residual = 0.0
        for i in range(starts[k], starts[k + 1]):
            residual = larger(residual, abs(judge.sums.s[i] - u[i - starts[0]]))
        groups.residuals[first + k] = residual
        lopsidedness = groups.lopsidedness[first + k]
        unresolved = EPSILON * (lopsidedness - 1.0)
        error = larger(error, residual / groups.terms[first + k] * lopsidedness + unresolved)
    judge.judgement.error = error


@routine
def error_beside_constants(
    judge: Judge, q: Floats, limits: Breakpoints, starts: Indices, groups: Groups
) -> float:
    """Coupled unknowns may be far larger than all of their constants, as on a ray.

    Then every residual among them must be small beside the share of its terms that those make up.
    """
    coupling, sums, y, units = judge.coupling, judge.sums, judge.candidate.y, judge.units
    leaders, shares, errors = coupling.leaders, judge.shares, judge.errors
    fill(shares, 0.0)
    fill(errors, EPSILON)
    for j in range(len(q)):
        block, terms = leaders[coupling.of_column[j]], sums.column_terms[j] + TINY
        shares[block] = max(shares[block], abs(q[j]) / terms)
        size = max(terms, coupling.dual[block] * units.gradients[j])
        errors[block] = max(errors[block], abs(sums.gradient[j]) / size)
    for g in range(len(starts) - 1):
        i, residual, constant = starts[g], groups.residuals[g], groups.constants[g]
        block, terms = (
            leaders[coupling.of_row[i]],
            peak(group(sums.row_terms, starts, g), True) + TINY,
        )
        if g < len(limits.lower):
            residual, constant = _miss(limits, i, sums.s[i], y[i])
            if not abs(abs(sums.s[i]) - constant) <= ROUNDING * terms + CANCELLATION * constant:
                constant = 0.0  # a limit that is not reached calls for nothing
        shares[block] = max(shares[block], constant / terms)
        size = max(terms, coupling.primal[block] * units.rows[i])
        errors[block] = max(errors[block], residual / size)
    error = 0.0
    for block in range(len(shares)):
        error = max(error, errors[block] / shares[block] if shares[block] else 0.0)
    return error * judge.judgement.accuracy / RUN_OFF
