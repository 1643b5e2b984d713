"""The compiled work of one sample of `Exact`: solve, verify, and keep or hold the decision."""

import math
from collections.abc import Sequence

import numpy as np

from tvopt.derivatives.sensitivity import Optimum
from tvopt.engine.program import View
from tvopt.engine.vector import Vector
from tvopt.errors import Error
from tvopt.jit.kernel import Floats, kernel
from tvopt.jit.record import Record
from tvopt.methods.exact import Exact
from tvopt.model.model import Model
from tvopt.monitoring.spells import warn_of_spell
from tvopt.oracles.metrics import measure
from tvopt.oracles.smooth import Hessian
from tvopt.packing import Array
from tvopt.signals.feed import Feed
from tvopt.solver.progress import REPORT, STATUS
from tvopt.solver.solve import Solver
from tvopt.status import INACCURATE, INFEASIBLE, OPTIMAL, UNBOUNDED
from tvopt.tracking.compiled_sample import CompiledSample
from tvopt.tracking.exact_shift import ExactShift


class _Summary(Record):
    residual: float
    taken: int


_REMEDIES = {
    INFEASIBLE: "The last decision is held until a sample has a solution. `conflict()` names the "
    "constraints that cannot be met together: relax or soften one.",
    UNBOUNDED: "The last decision is held until a sample has a solution. Add the missing cost or "
    "constraint.",
    INACCURATE: "No solver reached the accuracy, and the decision is the best point found. See "
    "`optimality`, and loosen `accuracy` if that is near enough.",
}


class ExactSample(CompiledSample):
    """One sample of `Exact`. `steps_in_words` is the solver's account of itself, for `explain`."""

    def __init__(
        self,
        model: Model,
        method: Exact,
        theta: Array,
        feeds: Sequence[Feed],
        start: tuple[Array, Array],
    ) -> None:
        super().__init__(model, theta, feeds)
        values = self._read_inputs()
        stage = values.tape.iteration
        self.x, self.duals = (Vector.variable(each, stage) for each in start)
        self._summary = summary = _Summary()
        self._report = report = Vector.variable(np.zeros(len(REPORT)), stage)

        solver = Solver(
            model.terms, Hessian.zero(model.size), values, method.accuracy, method.verbose
        )
        solver.start[: model.user_size] = start[0]
        top = len(stage.instructions)
        answer = solver.trace(Vector.zeros(model.size), stage, method.deadline)
        self._point = solver.point
        shift = ExactShift(self, solver, method)
        stage.instructions[top:top] = shift.search
        self.steps_in_words = solver.describe()
        self.form, scaling = solver.workspace.form, solver.workspace.scaling
        best, tilt = solver.ladder.verdict.best, self.form.tilt
        tilts = tilt[1].values if tilt else Vector.variable(np.ones(1), stage)
        point = best.x, best.y, scaling.columns, scaling.gradients, tilts
        self.optimum_views = [each.view for each in point]
        x = answer.x[: model.user_size]
        duals = answer.duals(model.dual_size) * values.vector(model.dual_scale)
        found = x.stored(), duals.stored(), answer.verdict
        has_deadline = method.deadline is not None
        with stage.when(_begins_spell, answer.verdict, report, has_deadline):
            stage.emit(_warn, answer.verdict, summary)
        self.work = values.tape.cut()

        decision = Vector.variable(np.zeros(model.user_size), stage)
        stage.emit(_decide, decision, self.x, x, answer.verdict)
        objective, violation = measure(values, decision)
        self.metrics = {"objective": objective.view, "violation": violation.view}
        self.metrics["error_bound"] = Vector(np.full(1, np.nan)).view
        self.columns = {"residual": View.field(summary, "residual")}
        self.columns |= {name: report[k : k + 1].view for k, name in enumerate(REPORT)}
        self.measurement = values.tape.cut()

        self.anticipated = self.x.view
        self.anticipation = []
        stage.emit(_commit, self.x, self.duals, report, summary, *found)
        shift.trace_commit(stage)
        self.commit = values.tape.cut()

    def begin_at(self, x: Array, duals: Array) -> None:
        """Takes another start, before the first sample."""
        self.x.array[:], self.duals.array[:] = x, duals
        self._point.array[: len(x)] = x

    def optimum(self) -> Optimum:
        """A copy of what derivatives need, if the last sample is optimal."""
        x, y, units, gradients, tilts = [view.array.copy() for view in self.optimum_views]
        if not x.tobytes().startswith(self.x.array.tobytes()):
            raise Error("The last step was interrupted. Take it again before any derivative.")
        error = float(self.columns["optimality"].array[0])
        return Optimum(self.parameters(), x, y, units, gradients, tilts, error)

    def inherit(self, former: CompiledSample) -> None:
        assert isinstance(former, ExactSample)
        self._summary.array[:] = former._summary.array
        self._report.array[:] = former._report.array


def _warn(verdict: Array, summary: _Summary) -> None:
    status = int(verdict[STATUS])
    warn_of_spell(summary.taken + 1, status, _REMEDIES[status])


@kernel
def _begins_spell(verdict: Floats, former_verdict: Floats, has_deadline: int) -> bool:
    status, former = verdict[STATUS], former_verdict[STATUS]
    if status == INACCURATE:
        return not has_deadline and former != INACCURATE
    return status != OPTIMAL and former < INFEASIBLE


@kernel
def _decide(out: Floats, held: Floats, found: Floats, verdict: Floats) -> None:
    for j in range(len(out)):
        out[j] = found[j] if verdict[STATUS] < INFEASIBLE else held[j]


@kernel
def _commit(
    x: Floats,
    duals: Floats,
    report: Floats,
    summary: _Summary,
    new_x: Floats,
    new_duals: Floats,
    verdict: Floats,
) -> None:
    moved = 0.0
    if verdict[STATUS] < INFEASIBLE:
        for j in range(len(x)):
            moved += (new_x[j] - x[j]) ** 2
        for j in range(len(x)):
            x[j] = new_x[j]
        for i in range(len(duals)):
            duals[i] = new_duals[i]
    for k in range(len(report)):
        report[k] = verdict[k]
    summary.residual = math.sqrt(moved)
    summary.taken += 1
