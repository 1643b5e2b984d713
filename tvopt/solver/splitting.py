"""ADMM on the rows, for cones whose Hessian is too large to form. With s = Ax + b, an iteration is

    u = prox_{h/σ}(s + y/σ),    y ← y + σ(s − u),    x ← argmin ½xᵀPx + qᵀx + yᵀs + ½σ|s − u|².

It takes one eigendecomposition for each matrix, and its linear system stays factored. σ is set so
that u and y move equally far, as by Applegate and others (2021), "Practical large-scale linear
programming using primal-dual hybrid gradient". The iterates are mixed by the method of Anderson
(1965), "Iterative procedures for nonlinear integral equations".
"""

import math
from typing import NamedTuple

import numpy as np

from tvopt import functions as fn
from tvopt.engine.tape import Stage
from tvopt.engine.vector import Out, Vector, apply
from tvopt.functions.arithmetic import add_multiple, fill, inner, scale
from tvopt.functions.views import matrix
from tvopt.jit.kernel import Floats, Grid, Indices, indices, kernel, routine
from tvopt.jit.record import Record
from tvopt.linalg.lapack import sytrf, sytrs
from tvopt.solver import settings
from tvopt.solver.newton.residuals import Residuals, TracedResiduals, relative
from tvopt.solver.newton.systems import choose_system
from tvopt.solver.progress import Meter, Progress, count_iteration, is_late
from tvopt.solver.scaling import Units
from tvopt.solver.standard_form import Breakpoints, Pins, StandardForm
from tvopt.solver.verdict import Verdict, settle_within
from tvopt.solver.way import CompiledWay, Point, TracedPoint, Workspace
from tvopt.status import WAYS


class _Course(Record):
    penalty: float  # σ, scaled; it outlasts the sample
    factored_penalty: float
    factored_revision: int
    iterations: int
    wanted: float  # the relative residuals that are worth a verdict
    least: float  # so far
    idle: int  # iterations since those were halved
    remembered: int  # iterations since the memory was cleared
    last_length: float  # of the last iteration's move, squared


class _Memory(NamedTuple):
    """Of the last iterations: the point that each gave, and its move in the metric of σ."""

    points: Grid
    moves: Grid
    products: Grid  # of the moves
    system: Floats
    weights: Floats
    pivots: Indices
    work: Floats

    @classmethod
    def of(cls, form: StandardForm) -> "_Memory":
        most = settings.MEMORY
        grids = (np.zeros((most, n)) for n in (form.size + form.height, form.height, most))
        rest = np.zeros(most**2), np.zeros(most), indices(np.zeros(most)), np.zeros(64 * most)
        return cls._make([*grids, *rest])


class _Entries(NamedTuple):
    rows: Indices
    columns: Indices
    values: Floats


class _Iteration(NamedTuple):
    course: _Course
    iterate: Point
    kept: Point  # while the verdict has the iterate
    residuals: Residuals
    sigma: Floats
    anchor: Grid  # u and y, when σ was last reviewed


class Splitting(CompiledWay):
    """It leaves a sample to the other ways once that has taken `most_work`."""

    name = "splitting"
    description = "iterates ADMM from the last point, with an eigendecomposition for each matrix"

    def __init__(self, workspace: Workspace, verdict: Verdict, most_work: float = math.inf) -> None:
        super().__init__(workspace)
        form = workspace.form
        self._verdict = verdict
        self._system = choose_system(form.hessian, form.A.rows, form.A.columns, form.height)
        self._most = int(min(most_work / self.work(form), settings.MOST_ITERATIONS))
        self.course, self.iterate = _Course(penalty=1.0), workspace.iterate
        self.kept, [self.sigma] = TracedPoint(form, workspace.stage), workspace.vectors(form.height)
        self.anchor = np.zeros((2, form.height))
        self.residuals = TracedResiduals(workspace, self.sigma)

    @property
    def has_given_up(self) -> bool:
        return WAYS[self.workspace.progress.present_way] != self.name

    @staticmethod
    def work(form: StandardForm) -> float:
        """Of an iteration."""
        passes = settings.PASSES * (form.size + form.height + len(form.A.rows))
        return passes + settings.EIGEN_WORK * float((orders(form) ** 3).sum())

    def trace(self, stage: Stage) -> None:
        workspace, at, iterate = self.workspace, self.residuals, self.iterate
        form, units, progress = workspace.form, workspace.scaling, workspace.progress
        enough = settings.FIRST_ORDER * workspace.accuracy
        A = _Entries._make([indices(form.A.rows), indices(form.A.columns), form.A.values])
        layout = form.equalities.stop, form.intervals
        stage.emit(_begin, self.course, enough)
        with stage.repeat():
            with stage.when(_needs_factors, self.course, progress):
                stage.emit(_penalize, self, A, np.zeros(form.size), units, *layout)
                damping = apply(_damping, Out(form.size), units.columns, units.gradients)
                self._system.factor(form.A, damping, self.sigma, units.penalties, units)
            workspace.include(at.instructions)
            with stage.when(_proposes, self, workspace, self._most, form.pins, form):
                workspace.include(self._verdict.instructions)
                stage.emit(settle_within, progress, enough)
                stage.leave_if(_is_over, self, progress, self._most)
            dx, pull = self._system.solve(at.gradient, Vector.zeros(form.size), at.s - at.u)
            stage.emit(_advance, self, iterate.whole, dx, pull, _Memory.of(form), units)


def orders(form: StandardForm) -> np.ndarray:
    """Of the matrices in semidefinite cones and under `log_det`."""
    spectral = [part.term for part in form.curved if part.term.function in (fn.PSD, fn.NEG_LOG_DET)]
    return np.floor(np.sqrt(2.0 * np.concatenate([[], *(term.sizes for term in spectral)])))


@kernel
def _begin(course: _Course, enough: float) -> None:
    course.iterations = course.idle = course.remembered = 0
    course.wanted, course.least = enough, math.inf


@kernel
def _needs_factors(course: _Course, progress: Progress) -> bool:
    if course.factored_penalty == course.penalty and course.factored_revision == progress.revision:
        return False
    course.factored_penalty, course.factored_revision = course.penalty, progress.revision
    course.remembered = 0
    progress.factorizations += 1
    return True


@kernel
def _penalize(
    run: _Iteration, A: _Entries, stiffness: Floats, units: Units, equalities: int, intervals: int
) -> None:
    """A cone has one σ for all its rows. An interval is as stiff as the cones make its unknowns."""
    sigma = run.sigma
    scale(sigma, units.penalties, run.course.penalty)
    fill(sigma[:intervals], 0.0)
    fill(stiffness, 0.0)
    for k in range(len(A.rows)):
        stiffness[A.columns[k]] += sigma[A.rows[k]] * A.values[k] ** 2
    for k in range(len(A.rows)):
        j = A.columns[k]
        own = run.course.penalty * units.gradients[j] / units.columns[j]
        if A.rows[k] < intervals:
            sigma[A.rows[k]] += A.values[k] ** 2 / (stiffness[j] or own)
    for i in range(intervals):
        sigma[i] = 1.0 / sigma[i] if sigma[i] else units.penalties[i]
        sigma[i] *= settings.EQUALITY_PENALTY if i < equalities else 1.0


@kernel
def _damping(out: Floats, columns: Floats, gradients: Floats) -> None:
    for j in range(len(out)):
        out[j] = settings.PROXIMITY * gradients[j] / columns[j]


@routine
def _is_spent(course: _Course, progress: Progress, most: int) -> bool:
    return progress.is_late or course.iterations > most or course.idle > settings.IDLE_ITERATIONS


@kernel
def _proposes(run: _Iteration, meter: Meter, most: int, pins: Pins, limits: Breakpoints) -> bool:
    """If so, the iterate is made fit for a verdict: what a corner holds is put exactly there."""
    course, at, (x, y) = run.course, run.residuals, run.iterate
    residual = relative(at.norms)
    course.idle = 0 if residual < 0.5 * course.least else course.idle + 1
    course.least = residual if course.idle == 0 else course.least
    is_late(meter)
    if not (residual <= course.wanted or _is_spent(course, meter.progress, most)):
        count_iteration(meter, at.norms.primal, at.norms.dual)
        return False
    course.wanted = settings.NEXT_VERDICT * residual
    scale(run.kept.x, x, 1.0)
    scale(y, at.subgradient, 1.0)
    for k in range(len(pins.rows)):
        i = pins.rows[k]
        if at.u[i] == limits.lower[i] or at.u[i] == limits.upper[i]:
            x[pins.columns[k]] = at.u[i] * pins.factors[k]
    return True


@kernel
def _is_over(run: _Iteration, progress: Progress, most: int) -> bool:
    if progress.is_settled or _is_spent(run.course, progress, most):
        if not (progress.is_settled or progress.is_late):
            run.course.penalty = 1.0  # a sample with no solution drives it anywhere
        return True
    progress.iterations += 1
    scale(run.iterate.x, run.kept.x, 1.0)
    return False


@kernel
def _advance(
    run: _Iteration, point: Floats, dx: Floats, pull: Floats, memory: _Memory, units: Units
) -> None:
    """`pull` is σ(s − u) at the new x, which is σ times the move of s + y/σ."""
    course, most = run.course, len(memory.points)
    course.iterations += 1
    row = course.remembered % most
    move = memory.moves[row]
    for i in range(len(move)):
        move[i] = pull[i] / math.sqrt(run.sigma[i] * units.rows[i] * units.multipliers[i])
    length = inner(move, move)
    if course.remembered > 1 and not length <= settings.SETBACK * course.last_length:
        scale(point, memory.points[(course.remembered - 1) % most], 1.0)
        course.remembered = 0
        return
    add_multiple(run.iterate.x, 1.0, dx)
    scale(run.iterate.y, run.residuals.subgradient, 1.0)
    scale(memory.points[row], point, 1.0)
    course.remembered, course.last_length = course.remembered + 1, length
    _mix(point, memory, row, min(course.remembered, most))
    if course.iterations % settings.BALANCING == 1:
        _balance(run)


@routine
def _mix(point: Floats, memory: _Memory, row: int, count: int) -> None:
    """The affine combination of the points, whose combination of the moves is the shortest."""
    products, system, weights = memory.products, matrix(memory.system, count, count), memory.weights
    for k in range(count):
        products[row, k] = products[k, row] = inner(memory.moves[k], memory.moves[row])
    for k in range(count):
        scale(system[k], products[k, :count], 1.0)
        system[k, k] *= 1.0 + settings.MIXING_RIDGE
        weights[k] = 1.0
    if sytrf(system, memory.pivots, memory.work):
        return
    sytrs(system, memory.pivots, weights[:count])
    total = 0.0
    for k in range(count):
        total += weights[k]
    if 0.0 < total < math.inf:
        scale(point, memory.points[0], weights[0] / total)
        for k in range(1, count):
            add_multiple(point, weights[k] / total, memory.points[k])


@routine
def _balance(run: _Iteration) -> None:
    course, u, y = run.course, run.residuals.u, run.residuals.subgradient
    primal = dual = 0.0
    for i in range(len(u)):
        primal += (u[i] - run.anchor[0, i]) ** 2 * run.sigma[i]
        dual += (y[i] - run.anchor[1, i]) ** 2 / run.sigma[i]
        run.anchor[0, i], run.anchor[1, i] = u[i], y[i]
    factor = math.sqrt(dual / primal)
    if course.iterations > 1 and settings.IMBALANCE < max(factor, 1.0 / factor) < math.inf:
        widest = settings.LAST_PENALTY
        course.penalty = min(max(course.penalty * math.sqrt(factor), 1.0 / widest), widest)
