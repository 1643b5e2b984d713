"""Newton's method on the optimality conditions, with whole steps:

    (x, y) ← (x + dx, y⁺ + λ),

for the step (dx, λ) of `step.py`. Each solves the problem for the active set that the last point
suggests, so a good guess ends the work in one or two. Nothing makes it converge from afar. See
Hintermüller, Ito and Kunisch (2002), "The primal-dual active set strategy as a semismooth Newton
method".
"""

import math
from typing import NamedTuple

from tvopt.engine.tape import Stage
from tvopt.engine.vector import assign
from tvopt.functions.arithmetic import add_multiple, scale
from tvopt.jit.kernel import Floats, kernel
from tvopt.jit.record import Record
from tvopt.solver import settings
from tvopt.solver.newton.corners import Corners, choose_corners
from tvopt.solver.newton.residuals import Residuals, relative
from tvopt.solver.newton.step import Mode, NewtonStep, Step
from tvopt.solver.newton.systems import DenseSystem
from tvopt.solver.progress import Meter, Progress, count_iteration, is_late, is_settled
from tvopt.solver.scaling import Units
from tvopt.solver.standard_form import Pins
from tvopt.solver.verdict import Verdict, settle_within
from tvopt.solver.way import CompiledWay, Point, TracedPoint, Workspace


class _History(Record):
    patience: int
    steps: int
    idle_steps: int  # since the last progress
    length: float  # of the last step, scaled
    first_merit: float
    last_merit: float
    least_merit: float
    least_relative: float  # the residuals beside the point that has the least merit


class _Iteration(NamedTuple):
    history: _History
    iterate: Point
    best: Point  # by merit
    residuals: Residuals
    mode: Mode


class FullSteps(CompiledWay):
    name = "Newton"

    def __init__(self, workspace: Workspace, verdict: Verdict, step: NewtonStep) -> None:
        super().__init__(workspace)
        self._verdict, self._step = verdict, step
        self.history, self.best = _History(), TracedPoint(workspace.form, workspace.stage)
        self.iterate, self.residuals, self.mode = workspace.iterate, step.residuals, step.mode
        [self._former_end] = workspace.vectors(workspace.form.size)
        self._corners = Corners.of(workspace.form)
        kind = "dense" if isinstance(step.system, DenseSystem) else "sparse"
        self.description = (
            f"takes Newton steps from the last point, with {kind} factors that last while the "
            "active set does"
        )

    def trace(self, stage: Stage, patience: int = settings.PATIENCE) -> None:
        """Unless it is late, it ends at the best point that it met."""
        workspace, step, verdict = self.workspace, self._step, self._verdict
        form, units, accuracy = workspace.form, workspace.scaling, workspace.accuracy
        stage.emit(_begin, self, step.sigma, units.penalties, step.least_damping, patience)
        with stage.repeat():
            workspace.include(self.residuals.instructions)
            if len(self._corners.rows):
                stage.emit(choose_corners, self.residuals, self._corners, form, form.b)
            with stage.when(_has_converged, self, accuracy):
                assign(self.iterate.y, self.residuals.subgradient, stage)
                workspace.include(verdict.instructions)
                stage.emit(settle_within, workspace.progress, accuracy)
            stage.leave_if(_is_over, self, workspace)
            workspace.include(step.instructions)
            stage.emit(_move, self, step, form.b, form.all_pins, units)
        with (
            stage.unless(is_settled, workspace.progress),
            stage.when(_go_back, self, workspace.progress, accuracy),
        ):
            workspace.include(verdict.instructions)
            with stage.when(_has_stayed, self.iterate.x, self._former_end, units.columns, accuracy):
                stage.emit(settle_within, workspace.progress, settings.SAFELY * accuracy)


@kernel
def _begin(
    run: _Iteration, sigma: Floats, penalties: Floats, damping: float, patience: int
) -> None:
    history = run.history
    history.patience, history.steps, history.idle_steps = patience, 0, 0
    history.least_merit = history.least_relative = math.inf
    run.mode.is_full, run.mode.damping = True, damping
    scale(sigma, penalties, 1.0)


@kernel
def _has_converged(run: _Iteration, accuracy: float) -> bool:
    """Small residuals alone do not do: with a condition of 1e9, they leave x far off."""
    history, norms = run.history, run.residuals.norms
    if norms.primal + norms.dual <= settings.CONVERGED * min(norms.x, norms.y):
        return True
    is_slow = norms.primal + norms.dual >= settings.STALLED * history.last_merit
    has_stalled = is_slow and not run.mode.has_refactored
    return history.steps > 0 and (
        history.length <= accuracy * norms.x
        or relative(norms) <= (settings.SAFELY * accuracy if has_stalled else settings.CONVERGED)
    )


@kernel
def _is_over(run: _Iteration, meter: Meter) -> bool:
    """Otherwise it counts the step to come."""
    history, norms = run.history, run.residuals.norms
    if meter.progress.is_settled:
        return True
    history.last_merit = norms.primal + norms.dual
    merit = history.last_merit + settings.SIZE_WEIGHT * norms.x * min(
        history.last_merit / (min(norms.x, norms.y) + settings.TINY), 1.0
    )
    if not history.steps:
        history.first_merit = max(merit, 1.0)
    history.idle_steps += 1
    if merit < settings.PROGRESS * history.least_merit or not history.steps:
        history.least_merit, history.least_relative, history.idle_steps = merit, relative(norms), 0
        scale(run.best.x, run.iterate.x, 1.0)
        scale(run.best.y, run.residuals.subgradient, 1.0)
    is_wild = not merit < settings.WILD * history.first_merit
    if is_wild or history.idle_steps >= history.patience or is_late(meter):
        return True
    history.steps += 1
    count_iteration(meter, norms.primal, norms.dual)
    return False


@kernel
def _move(run: _Iteration, step: Step, b: Floats, pins: Pins, units: Units) -> None:
    (x, y), at = run.iterate, run.residuals
    length = 0.0
    for j in range(len(x)):
        length = max(length, abs(step.dx[j]) / units.columns[j])
    run.history.length = length
    # Where multipliers take up a vast gradient, x has only moved because no row is truly rigid.
    if at.norms.dual > settings.WILD * max(length, at.norms.x, 1.0):
        run.history.length = math.inf
    else:
        add_multiple(x, 1.0, step.dx)
    for k in range(len(pins.rows)):
        i = pins.rows[k]
        if step.stiffness[i] > settings.RIGID * units.penalties[i]:
            x[pins.columns[k]] = (at.u[i] - b[i]) * pins.factors[k]

    # Active rows that contradict each other ask for vast multipliers. Less tells which to drop.
    size, change = max(at.norms.dual, 1.0), 0.0
    for i in range(len(y)):
        size = max(size, abs(at.subgradient[i]) / units.multipliers[i])
        change = max(change, abs(step.multipliers[i]) / units.multipliers[i])
    share = size / change if change > settings.WILD * size else 1.0
    for i in range(len(y)):
        y[i] = at.subgradient[i] + share * step.multipliers[i]


@kernel
def _go_back(run: _Iteration, progress: Progress, accuracy: float) -> bool:
    """Returns whether the iterate is then worth a verdict."""
    if progress.is_late:
        scale(run.iterate.y, run.residuals.subgradient, 1.0)
        return True
    scale(run.iterate.x, run.best.x, 1.0)
    scale(run.iterate.y, run.best.y, 1.0)
    return run.history.least_relative <= settings.NEARLY * accuracy


@kernel
def _has_stayed(x: Floats, former: Floats, columns: Floats, accuracy: float) -> bool:
    """Where no step confirms a point, ending there for the second time does."""
    moved = size = 0.0
    for j in range(len(x)):
        moved = max(moved, abs(x[j] - former[j]) / columns[j])
        size = max(size, abs(x[j]) / columns[j])
        former[j] = x[j]
    return moved <= accuracy * size
