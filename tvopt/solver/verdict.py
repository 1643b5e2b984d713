"""Whether a point solves a sample. Nothing else can make a sample "optimal".

(x, y) is a solution if Px + q + Aᵀy = 0, and y is a subgradient of h at s = Ax + b. The *error* is
the componentwise backward error of Oettli and Prager (1964, "Compatibility of approximate solution
of linear equations with given error bounds"): the largest residual of one of these conditions,
over the size of that condition's own terms. No unit changes it, and it has no memory.
`conditions.py` measures it.
"""

import math
from types import SimpleNamespace

import numpy as np

from tvopt.engine.program import Program
from tvopt.engine.tape import Stage
from tvopt.engine.vector import Vector
from tvopt.functions.arithmetic import all_finite, scale
from tvopt.jit.kernel import Floats, Indices, indices, kernel, routine
from tvopt.solver.conditions import (
    Groups,
    Judge,
    Judgement,
    error_beside_constants,
    find_usual_cost,
    judge_columns_and_intervals,
    judge_prox,
    measure_groups,
    prox_operands,
)
from tvopt.solver.coupling import Coupling, find_sizes
from tvopt.solver.lopsidedness import Cones, measure_cones
from tvopt.solver.progress import Progress
from tvopt.solver.settings import (
    NOISE_LEVELS,
)
from tvopt.solver.standard_form import Breakpoints, Curved, Pins
from tvopt.solver.sums import Sums, add_up, data_of
from tvopt.solver.way import Point, TracedPoint, Workspace
from tvopt.status import INACCURATE, OPTIMAL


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
        self.candidate = TracedPoint(form, stage, is_scratch=True)
        sums = (Vector.scratch(size, stage) for size in [form.height] * 2 + [form.size] * 5)
        self.sums = SimpleNamespace(**dict(zip(Sums._fields, sums, strict=True)))
        self.coupling = Coupling.of(form)
        self.units, self.trust = workspace.scaling, workspace.scaling.trust
        self.shares, self.errors = np.zeros((2, len(self.coupling.leaders)))
        count = len(form.starts) - 1
        self._groups = Groups._make([*np.zeros((3, count)), np.ones(count)])
        costs = [part.rows for part in form.curved if not part.term.function.is_set]
        cost_rows = indices(np.r_[np.zeros(0), *costs])

        with workspace.block() as self.instructions:
            stage.emit(_propose, self, workspace.iterate, form.bounds, form)
            with stage.repeat():
                stage.emit(add_up, self.sums, self.candidate, data_of(form), form, self.units)
                stage.emit(
                    find_sizes, self.coupling, self.candidate, self.sums, self.units, self.trust
                )
                stage.emit(find_usual_cost, self, form.slope, form, form.limits.stop, cost_rows)
                stage.emit(judge_columns_and_intervals, self, form.slope, form)
                self._trace_curved(stage)
                data = form.slope, form.bounds, form, form.starts, self._groups
                stage.leave_if(_is_decided, self, self.best, workspace.progress, *data)

        self.program = Program(self.instructions)

    def _trace_curved(self, stage: Stage) -> None:
        form, tilting = self._workspace.form, self._workspace.tilting
        if not form.curved:
            return
        stage.emit(measure_groups, self._groups, self, form.b, form.starts, form.intervals)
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
        stage.emit(prox_operands, v, step, part.weight, lengths, self, *layout)
        stage.emit(function.prox, u, v, *([] if function.is_set else [step]), *part.tail)
        stage.emit(judge_prox, u, self, *layout)


@kernel
def settle_within(progress: Progress, error: float) -> None:
    """Ends the sample if its best point is optimal, with at most that error."""
    progress.is_settled = progress.status == OPTIMAL and progress.optimality <= error


@kernel
def _propose(judge: Judge, iterate: Point, bounds: Pins, limits: Breakpoints) -> None:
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


@kernel
def _is_decided(
    judge: Judge,
    best: Point,
    progress: Progress,
    q: Floats,
    bounds: Pins,
    limits: Breakpoints,
    starts: Indices,
    groups: Groups,
) -> bool:
    """Keeps the candidate if it is the best. False if it has changed, and is to be judged again."""
    judgement = judge.judgement
    if judgement.error <= judgement.accuracy and judgement.hides_constant:
        hidden = error_beside_constants(judge, q, limits, starts, groups)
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
def _remove_noise(judge: Judge, level: float) -> bool:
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
