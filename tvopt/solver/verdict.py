"""Whether a point solves a sample. Nothing else can make a sample "optimal".

(x, y) is a solution if Px + q + Aᵀy = 0, and y is a subgradient of h at s = Ax + b. The *error* is
the componentwise backward error of Oettli and Prager (1964, "Compatibility of approximate solution
of linear equations with given error bounds"): the largest residual of one of these conditions,
over the size of that condition's own terms. No unit changes it, and it has no memory.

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
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from tvopt.engine.program import Program
from tvopt.engine.tape import Stage
from tvopt.engine.vector import Vector
from tvopt.functions.arithmetic import all_finite, bits_of, fill, from_bits, larger, peak, scale
from tvopt.functions.views import group
from tvopt.jit.kernel import Floats, Indices, indices, kernel, routine
from tvopt.jit.record import Record
from tvopt.solver.coupling import Coupling, find_sizes
from tvopt.solver.lopsidedness import Cones, measure_cones
from tvopt.solver.progress import Progress
from tvopt.solver.scaling import Units
from tvopt.solver.settings import (
    CANCELLATION,
    EPSILON,
    HIDDEN,
    NOISE_LEVELS,
    ROUNDING,
    RUN_OFF,
    TINY,
)
from tvopt.solver.standard_form import Breakpoints, Curved, Pins
from tvopt.solver.sums import Sums, add_up, data_of
from tvopt.solver.trust import Trust
from tvopt.solver.way import Point, TracedPoint, Workspace
from tvopt.status import INACCURATE, OPTIMAL


class Judgement(Record):
    accuracy: float
    error: float  # of the candidate
    usual_cost: float  # the scaled slope of the costs that act on it
    hides_constant: bool  # whether some condition's constant is small beside its terms
    cleanings: int  # of the noise levels, those that the candidate has been cleared of


class _Judge(NamedTuple):
    judgement: Judgement
    candidate: Point
    sums: Sums
    coupling: Coupling
    units: Units
    trust: Trust
    # For each block: its largest constant and its largest residual, each beside its terms.
    shares: Floats
    errors: Floats


class _Groups(NamedTuple):
    """For each group of rows."""

    constants: Floats
    terms: Floats
    residuals: Floats
    lopsidedness: Floats


class Verdict:
    """Judges the workspace's iterate, and keeps the best point of the sample with its status.

    Attributes:
        instructions, program: Do that.
        best: The point. It is the iterate, within its bounds and less its noise.
    """

    def __init__(self, workspace: Workspace) -> None:
        form, stage = workspace.form, workspace.stage
        self._workspace = workspace
        self.judgement = Judgement(accuracy=workspace.accuracy)
        self.best = TracedPoint(form, stage)
        sizes = form.size, form.height, form.height, form.height, *[form.size] * 5
        x, y, *sums = (Vector.scratch(size, stage) for size in sizes)
        self.candidate = SimpleNamespace(x=x, y=y)
        self.sums = SimpleNamespace(**dict(zip(Sums._fields, sums, strict=True)))
        self.coupling = Coupling.of(form)
        self.units, self.trust = workspace.scaling, workspace.scaling.trust
        self.shares, self.errors = np.zeros((2, len(self.coupling.leaders)))
        count = len(form.starts) - 1
        self._groups = _Groups._make([*np.zeros((3, count)), np.ones(count)])
        costs = [part.rows for part in form.curved if not part.term.function.is_set]
        cost_rows = indices(np.r_[np.zeros(0), *costs])

        with workspace.block() as self.instructions:
            stage.emit(_propose, self, workspace.iterate, form.bounds, form)
            with stage.repeat():
                stage.emit(add_up, self.sums, self.candidate, data_of(form), form, self.units)
                stage.emit(
                    find_sizes, self.coupling, self.candidate, self.sums, self.units, self.trust
                )
                stage.emit(_find_usual_cost, self, form.slope, form, form.limits.stop, cost_rows)
                stage.emit(_judge_columns_and_intervals, self, form.slope, form)
                self._trace_curved(stage)
                data = form.slope, form.bounds, form, form.starts, self._groups
                stage.leave_if(_is_decided, self, self.best, workspace.progress, *data)

        self.program = Program(self.instructions)

    def _trace_curved(self, stage: Stage) -> None:
        form, tilting = self._workspace.form, self._workspace.tilting
        if not form.curved:
            return
        stage.emit(_measure_groups, self._groups, self, form.b, form.starts, form.intervals)
        if len(tilting.heights):
            cones = Cones.of(tilting, form), self.sums, self.candidate.y, self.judgement.accuracy
            stage.emit(measure_cones, self._groups.lopsidedness, self._groups.terms, *cones)
        for part in form.curved:
            self._trace_prox_test(part, stage)

    def _trace_prox_test(self, part: Curved, stage: Stage) -> None:
        """y ∈ ∂φ(s) exactly if s = prox(s + y/σ), here with σ the ratio of their own sizes."""
        term, form = part.term, self._workspace.form
        function = term.function
        assert function.prox is not None
        u, v, step = self._workspace.vectors(term.argument.size, term.argument.size, term.count)
        has_length = function.data in (("radius",), ("threshold",))
        lengths = part.data[0] if has_length else Vector.zeros(term.count)
        first = form.groups[part.rows.start]
        layout = self._groups, form.starts[first : first + term.count + 1].copy(), first
        stage.emit(_prox_operands, v, step, part.weight, lengths, self, *layout)
        stage.emit(function.prox, u, v, *([] if function.is_set else [step]), *part.tail)
        stage.emit(_judge_prox, u, self, *layout)


@kernel
def settle_within(progress: Progress, error: float) -> None:
    """Ends the sample if its best point is optimal, with at most that error."""
    progress.is_settled = progress.status == OPTIMAL and progress.optimality <= error


@kernel
def _propose(judge: _Judge, iterate: Point, bounds: Pins, limits: Breakpoints) -> None:
    x, y = judge.candidate
    scale(x, iterate.x, 1.0)
    scale(y, iterate.y, 1.0)
    _clip(x, bounds, limits)
    judge.judgement.cleanings = 0


@routine
def _clip(x: Floats, bounds: Pins, limits: Breakpoints) -> None:
    """Bounds on single unknowns hold exactly, also in a point that a deadline cut short."""
    for k in range(len(bounds.rows)):
        i, j = bounds.rows[k], bounds.columns[k]
        x[j] = min(max(x[j], limits.lower[i]), limits.upper[i])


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
def _find_usual_cost(
    judge: _Judge, q: Floats, limits: Breakpoints, first_kink: int, cost_rows: Indices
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
def _judge_columns_and_intervals(judge: _Judge, q: Floats, limits: Breakpoints) -> None:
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
def _measure_groups(
    groups: _Groups, judge: _Judge, b: Floats, starts: Indices, intervals: int
) -> None:
    for g in range(intervals, len(starts) - 1):
        groups.constants[g] = peak(group(b, starts, g), True)
        groups.terms[g] = peak(group(judge.sums.row_terms, starts, g), True)


@kernel
def _prox_operands(
    v: Floats,
    step: Floats,
    weights: Floats,
    lengths: Floats,
    judge: _Judge,
    groups: _Groups,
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
def _judge_prox(u: Floats, judge: _Judge, groups: _Groups, starts: Indices, first: int) -> None:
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


@kernel
def _is_decided(
    judge: _Judge,
    best: Point,
    progress: Progress,
    q: Floats,
    bounds: Pins,
    limits: Breakpoints,
    starts: Indices,
    groups: _Groups,
) -> bool:
    """Keeps the candidate if it is the best. False if it has changed, and is to be judged again."""
    judgement = judge.judgement
    if judgement.error <= judgement.accuracy and judgement.hides_constant:
        hidden = _error_beside_constants(judge, q, limits, starts, groups)
        judgement.error = max(judgement.error, hidden)
    passes = judgement.error <= judgement.accuracy
    is_first = progress.optimality == math.inf and all_finite(judge.candidate.x)
    if judgement.error < progress.optimality or is_first:
        scale(best.x, judge.candidate.x, 1.0)
        scale(best.y, judge.candidate.y, 1.0)
        progress.optimality = judgement.error if judgement.error < math.inf else math.inf
        progress.status = OPTIMAL if passes else INACCURATE
        progress.way = progress.present_way
    while not passes and judgement.cleanings < len(NOISE_LEVELS):
        judgement.cleanings += 1
        if _remove_noise(judge, NOISE_LEVELS[judgement.cleanings - 1]):
            _clip(judge.candidate.x, bounds, limits)
            return False
    return True


@routine
def _error_beside_constants(
    judge: _Judge, q: Floats, limits: Breakpoints, starts: Indices, groups: _Groups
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


@routine
def _remove_noise(judge: _Judge, level: float) -> bool:
    """Sets to zero what is that small beside the point. Returns whether there was any."""
    (x, y), units = judge.candidate, judge.units
    size = 0.0
    for j in range(len(x)):
        gradient = judge.sums.shared_terms[j] / units.gradients[j]
        size = max(size, abs(x[j]) / units.columns[j], gradient)
    size = max(size, 1.0)
    count = 0
    for j in range(len(x)):
        if 0.0 < abs(x[j]) < level * size * units.columns[j]:
            x[j] = 0.0
            count += 1
    for i in range(len(y)):
        if 0.0 < abs(y[i]) < level * size * units.multipliers[i]:
            y[i] = 0.0
            count += 1
    return count > 0
