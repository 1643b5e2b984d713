"""The exact solver of the whole library: l ↦ argmin terms(x) + ½xᵀ(extra)x + lᵀx.

A sample starts from the last solution, by the first way of `ladder.py`. As a rule `verdict.py`
then verifies the point, and no Python runs. Otherwise `descent.py` tries the other ways.
"""

import math
from collections.abc import Callable
from itertools import chain, repeat
from typing import NamedTuple

import numpy as np

from tvopt.engine.control import Halt
from tvopt.engine.program import Program, View
from tvopt.engine.tape import Stage, Tape
from tvopt.engine.vector import Cell, Vector, stage_of
from tvopt.errors import DivergenceError
from tvopt.functions.arithmetic import fill, scale
from tvopt.jit.kernel import Floats, kernel
from tvopt.model.terms import Terms
from tvopt.model.values import Values
from tvopt.oracles.smooth import Hessian
from tvopt.oracles.solution import Solution
from tvopt.packing import Array
from tvopt.solver import settings
from tvopt.solver.active_set.method import ActiveSet
from tvopt.solver.descent import Descent
from tvopt.solver.ladder import Ladder
from tvopt.solver.libraries.library import Library
from tvopt.solver.progress import (
    NOTHING,
    OPTIMALITY,
    REPORT,
    STATUS,
    VERTEX,
    Meter,
    Progress,
    has_found,
    is_settled,
    now,
)
from tvopt.solver.simplex.method import Simplex
from tvopt.solver.standard_form import StandardForm
from tvopt.solver.verdict import settle_within
from tvopt.solver.way import CompiledWay, Workspace
from tvopt.status import INACCURATE, INFEASIBLE, STATUSES, WAYS

WITH_OWN_START = WAYS.index(ActiveSet.name), WAYS.index(Simplex.name)


class Unsolved(Halt):
    """`status` is "infeasible", "unbounded" or "unsolved"."""

    def __init__(self, status: str) -> None:
        advice = "Check that the problem has a solution there, for example with `reference`."
        super().__init__(DivergenceError, f"an exact solve found its problem {status}. {advice}")
        self.status = status


class Answer(NamedTuple):
    """Without a solution, x and y mean nothing.

    Attributes:
        x: The unknowns of the terms.
        y: A multiplier for each row of the standard form.
        duals: Traces the multipliers of the terms at their targets, in a vector of that size.
        verdict: The numbers that `REPORT` names, the status and the optimality first.
    """

    x: Vector
    y: Vector
    duals: Callable[[int], Vector]
    verdict: Vector


class Solver:
    """Its attributes but `form` and `start` are those of the last trace.

    Attributes:
        start: The x from which the first sample starts.
        point: x and then y, from which the next sample starts.
    """

    def __init__(
        self,
        terms: Terms,
        extra: Hessian,
        values: Values,
        accuracy: float = settings.ACCURACY,
        verbose: bool = False,
    ) -> None:
        self.size = extra.size
        self.accuracy = accuracy
        self.verbose = verbose
        self._values = values
        self.form = StandardForm(terms, extra, values)
        self.start = np.zeros(self.form.size)

    def __call__(self, linear: Vector) -> Solution:
        """Halts where there is no solution. For data that cannot move, it solves on the spot."""
        is_constant = stage_of(linear, self.form.slope, *self.form.vectors) is None
        tape = Tape() if is_constant else self._values.tape
        answer = self.trace(linear, tape.iteration, is_repeated=not is_constant)
        with tape.iteration.unless(_is_usable, answer.verdict):
            tape.iteration.emit(_refuse, answer.verdict)
        if not is_constant:
            return Solution(answer.x, answer.duals)
        x, y = answer.x.view, answer.y.view
        Program(tape.cut()).run()
        return Solution(Vector(x.array), lambda size: self.form.duals(Vector(y.array), size))

    def trace(
        self, linear: Vector, stage: Stage, deadline: float | None = None, is_repeated: bool = True
    ) -> Answer:
        """Each trace has its own warm start. It neither raises nor warns."""
        form = self.form
        slope = form.slope + linear.scattered(np.arange(self.size), form.size)
        self.workspace = workspace = Workspace(form, slope, stage.rank, self.accuracy, self.verbose)
        workspace.iterate.x.array[:] = self.start
        self.ladder = Ladder(workspace, self._values, is_repeated)
        x, y = self._trace_sample(deadline or math.inf)
        stage.instructions += workspace.tilting.stage.instructions + workspace.stage.instructions

        views = (
            x.view,
            y.view,
            workspace.iterate.whole.view,
            View(workspace.progress, 0, (len(REPORT),)),
        )
        x, y, self.point, verdict = (Vector.of(Cell(view, stage)) for view in views)
        return Answer(x[: self.size], y, lambda size: form.duals(y, size), verdict)

    @property
    def uses_start(self) -> bool:
        """Whether the last sample's way starts from `point`, and not from tables of its own."""
        return self.workspace.progress.way not in WITH_OWN_START

    def describe(self) -> list[tuple[str, str]]:
        """How the last trace solves a sample, for `explain`."""
        ways = self.ladder.ways
        compiled = dict.fromkeys(way.description for way in ways if isinstance(way, CompiledWay))
        names = ", then ".join(way.name for way in ways if isinstance(way, Library))
        lines = zip(chain(["first", "if that fails"], repeat("then")), compiled, strict=False)
        return [*lines, ("slow path", f"calls {names}, directly on these matrices")]

    def _trace_sample(self, deadline: float) -> tuple[Vector, Vector]:
        workspace, ladder, verdict = self.workspace, self.ladder, self.ladder.verdict
        stage, progress = workspace.stage, workspace.progress
        with stage.unless(_begin, workspace, deadline, self.form.matrices_move):
            stage.emit(workspace.fit_first_sample)
        if not self.form.A.is_constant:
            stage.instructions.append(workspace.scaling.follow_rows)

        workspace.include(ladder.preparation)
        if ladder.first is not None:
            workspace.include(ladder.first.instructions)
            with stage.when(has_found, VERTEX, progress):
                workspace.include(verdict.instructions)
                stage.emit(settle_within, progress, self.accuracy)
        with stage.unless(is_settled, progress):
            stage.emit(Descent(ladder).run)
            stage.emit(_restart, workspace.iterate.whole, verdict.best.whole, progress)
        if self.verbose:
            stage.emit(workspace.say_outcome)
        return verdict.best.x, workspace.tilting.restored(verdict.best.y).stored()


def solve_exactly(terms: Terms, size: int, values: Values) -> Solution:
    """Traces the minimizer, which is a constant at fixed values."""
    return Solver(terms, Hessian.zero(size), values)(Vector.zeros(size))


def _refuse(verdict: Array) -> None:
    status = int(verdict[STATUS])
    raise Unsolved("unsolved" if status == INACCURATE else STATUSES[status])


@kernel
def _begin(meter: Meter, deadline: float, matrices_move: int) -> bool:
    """False at the first sample, which has no scaling yet, and no deadline."""
    progress = meter.progress
    is_scaled = progress.revision > 0
    progress.due = now(meter) + deadline if is_scaled and deadline < math.inf else math.inf
    progress.revision += matrices_move and is_scaled
    progress.samples += 1
    is_rough = progress.optimality > settings.DRIFT and not progress.is_late
    progress.has_drifted = is_rough or progress.slow_path != 0.0
    progress.status, progress.optimality = INACCURATE, math.inf
    progress.slow_path = progress.way = progress.iterations = progress.factorizations = 0.0
    progress.present_way, progress.finding = 0, NOTHING
    progress.is_settled = progress.is_late = False
    return is_scaled


@kernel
def _restart(iterate: Floats, best: Floats, progress: Progress) -> None:
    """The next sample starts from the best point, or afresh, or from where this one was stopped."""
    if progress.status >= INFEASIBLE or progress.optimality == math.inf:
        fill(iterate, 0.0)
    elif not progress.is_late:
        scale(iterate, best, 1.0)


@kernel
def _is_usable(verdict: Floats) -> bool:
    return verdict[STATUS] < INFEASIBLE and verdict[OPTIMALITY] <= settings.USABLE
