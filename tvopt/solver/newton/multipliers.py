"""The method of multipliers, which converges from anywhere. Each round is

    x ← argmin L_σ(x, y),    y ← y⁺,    σ ← 5σ,

for the augmented Lagrangian L_σ, which damped Newton steps with a line search minimize. After each
round, full steps try to finish. See Li, Sun and Toh (2018), "A highly efficient semismooth Newton
augmented Lagrangian method for solving Lasso problems".
"""

import math
from typing import NamedTuple

from tvopt.engine.tape import Stage
from tvopt.functions.arithmetic import scale
from tvopt.jit.kernel import Floats, kernel
from tvopt.jit.record import Record
from tvopt.solver import settings
from tvopt.solver.newton import line_search
from tvopt.solver.newton.full_steps import FullSteps
from tvopt.solver.newton.residuals import Residuals
from tvopt.solver.newton.step import Mode, NewtonStep
from tvopt.solver.progress import Meter, Progress, count_iteration, is_late
from tvopt.solver.way import CompiledWay, Point, TracedPoint, Workspace
from tvopt.status import OPTIMAL


class _Rounds(Record):
    penalty: float  # σ, scaled
    steps_left: int
    stopped_at: int  # the sample whose deadline stopped it, from where the next goes on


class _Iteration(NamedTuple):
    rounds: _Rounds
    iterate: Point
    kept: Point  # while the full steps try
    residuals: Residuals
    mode: Mode


class Multipliers(CompiledWay):
    """It takes at most `most_steps` on the augmented Lagrangian."""

    name = "multipliers"
    description = "steadies those steps with the method of multipliers, as after a jump"

    def __init__(
        self, workspace: Workspace, step: NewtonStep, full_steps: FullSteps, most_steps: int
    ) -> None:
        super().__init__(workspace)
        self._step, self._full_steps, self._most_steps = step, full_steps, most_steps
        self.rounds, self.kept = _Rounds(), TracedPoint(workspace.form, workspace.stage)
        self.iterate, self.residuals, self.mode = workspace.iterate, step.residuals, step.mode

    def trace(self, stage: Stage) -> None:
        workspace, step, at = self.workspace, self._step, self.residuals
        units, equalities = workspace.scaling, workspace.form.equalities.stop
        search = line_search.Search(), self.iterate.x, step.dx, at.gradient, units
        stage.emit(_begin, self.rounds, workspace.progress, self._most_steps)
        with stage.repeat():
            stage.emit(_penalize, step.sigma, self.rounds, units.penalties, equalities)
            workspace.include(at.instructions)
            with stage.repeat():
                stage.leave_if(_is_minimized, self, workspace, step.least_damping)
                workspace.include(step.instructions)
                stage.emit(line_search.begin, *search)
                with stage.repeat():
                    workspace.include(at.instructions)
                    stage.leave_if(line_search.is_over, *search)
            stage.leave_if(_is_spent, self, workspace.progress)
            self._full_steps.trace(stage, settings.LATER_PATIENCE)
            stage.leave_if(_is_over, self, workspace.progress)


@kernel
def _begin(rounds: _Rounds, progress: Progress, most_steps: int) -> None:
    """It starts a round short of the penalty that last succeeded, or else from 1."""
    if not 0 < rounds.stopped_at == progress.samples - 1:
        has_succeeded = rounds.steps_left > 0 and rounds.penalty < settings.LAST_PENALTY
        rounds.penalty = max(has_succeeded * rounds.penalty / settings.PENALTY_GROWTH, 1.0)
        # Under a deadline no interior-point method may be there to take over.
        rounds.steps_left = most_steps if progress.due == math.inf else settings.MOST_STEPS


@kernel
def _penalize(sigma: Floats, rounds: _Rounds, penalties: Floats, equalities: int) -> None:
    scale(sigma, penalties, rounds.penalty)
    for i in range(equalities):
        sigma[i] *= settings.EQUALITY_PENALTY


@kernel
def _is_minimized(run: _Iteration, meter: Meter, least_damping: float) -> bool:
    """More exactly than the constraints are met. Otherwise it prepares the next step."""
    rounds, norms = run.rounds, run.residuals.norms
    if is_late(meter):
        return True
    rounds.steps_left = rounds.steps_left - 1 if norms.primal + norms.dual < math.inf else -1
    enough = max(math.sqrt(rounds.penalty) * norms.primal, settings.INNER_ACCURACY * norms.y)
    if rounds.steps_left < 0 or norms.dual <= enough:
        return True
    run.mode.is_full = False
    run.mode.damping = max(settings.DAMPING * min(norms.dual, 1.0), least_damping)
    count_iteration(meter, norms.primal, norms.dual)
    return False


@kernel
def _is_spent(run: _Iteration, progress: Progress) -> bool:
    """Otherwise it updates the multipliers."""
    if progress.is_late:
        run.rounds.stopped_at = progress.samples
    if progress.is_late or run.rounds.steps_left < 0:
        return True
    scale(run.iterate.y, run.residuals.subgradient, 1.0)
    scale(run.kept.x, run.iterate.x, 1.0)
    scale(run.kept.y, run.iterate.y, 1.0)
    return False


@kernel
def _is_over(run: _Iteration, progress: Progress) -> bool:
    """Unless the sample is solved, it prepares the next round."""
    rounds = run.rounds
    if progress.is_settled or (
        progress.status == OPTIMAL and rounds.penalty == settings.LAST_PENALTY
    ):
        return True
    scale(run.iterate.x, run.kept.x, 1.0)
    scale(run.iterate.y, run.kept.y, 1.0)
    rounds.penalty = min(settings.PENALTY_GROWTH * rounds.penalty, settings.LAST_PENALTY)
    return False
