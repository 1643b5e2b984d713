"""The ways of solving a sample, in the order in which they are tried."""

import math
from collections.abc import Sequence

import numpy as np

from tvopt.engine.program import Instruction, Program
from tvopt.model.values import Values
from tvopt.solver import settings
from tvopt.solver.active_set.method import ActiveSet
from tvopt.solver.certificates import contradicts_limits, limits_cross
from tvopt.solver.homotopy.method import Homotopy, SecondHomotopy
from tvopt.solver.libraries.conic_solvers import SCS, Clarabel
from tvopt.solver.libraries.highs import Highs
from tvopt.solver.libraries.piqp import Piqp
from tvopt.solver.newton.full_steps import FullSteps
from tvopt.solver.newton.multipliers import Multipliers
from tvopt.solver.newton.step import NewtonStep
from tvopt.solver.progress import NEAR, NOTHING, RAY, VERTEX
from tvopt.solver.recession import Recession, tails
from tvopt.solver.separable.method import Separable
from tvopt.solver.simplex.method import Simplex
from tvopt.solver.splitting import Splitting, orders
from tvopt.solver.verdict import Verdict, settle_within
from tvopt.solver.way import CompiledWay, Way, Workspace
from tvopt.status import INACCURATE, INFEASIBLE, OPTIMAL, WAYS


class Ladder:
    """Each way starts from where the last one ended. The first to be verified ends the sample.

    Attributes:
        ways: Those that suit the model, the quickest first.
        preparation: Runs before any of them.
        first: Runs the first of them in the sample's own program, if it is a compiled one.
    """

    def __init__(self, workspace: Workspace, values: Values, is_repeated: bool) -> None:
        self._workspace = workspace
        self.verdict = Verdict(workspace)
        self._polishing: list[Program] = []
        self.preparation: list[Instruction] = []
        self.ways = self._choose_ways(values, is_repeated)
        self._last_resorts = (
            Clarabel(workspace, is_whole=True),
            Clarabel(workspace, is_cautious=True),
        )
        self._compiled = [way for way in self.ways if isinstance(way, CompiledWay)]
        for way in self._compiled:
            way.link()
        self.first = self._compiled[0] if self.ways[0] in self._compiled else None

    def _choose_ways(self, values: Values, is_repeated: bool) -> list[Way]:
        workspace, form = self._workspace, self._workspace.form
        if not NewtonStep.is_affordable(form):
            return [Splitting(workspace, self.verdict), SCS(workspace), Clarabel(workspace)]
        step = NewtonStep(workspace)
        step.trace()
        newton = FullSteps(workspace, self.verdict, step)
        for way in (newton, Multipliers(workspace, step, newton, settings.POLISHING_STEPS)):
            with workspace.block() as instructions:
                way.trace(workspace.stage)
            self._polishing.append(Program(instructions))
        # No way may take much longer than an interior-point method would from a cold start.
        cold_work = settings.CALL_WORK + settings.INTERIOR_STEPS * step.work
        if form.curved:
            multipliers = Multipliers(workspace, step, newton, settings.MOST_STEPS)
            ways: list[Way] = [newton, multipliers, Clarabel(workspace)]
            if tails(form).any():
                early, late = (
                    Recession(workspace, self._polishing[0], is_early) for is_early in (True, False)
                )
                ways[1:2] = early, multipliers, late
            if orders(form).max(initial=0) >= settings.LEAST_ORDER:
                ways.insert(0, Splitting(workspace, self.verdict, cold_work / 2))
            return [*self._separable(step), *ways]

        cold: list[Way] = [Piqp(workspace), Clarabel(workspace)]
        if form.is_linear:
            simplex = Simplex(workspace, 2 * cold_work)
            is_kept = is_repeated and not form.matrices_move
            first = [] if is_kept else self._separable(step)
            if not Homotopy.beats_tableau(form, simplex.work(is_kept)):
                return [*first, simplex, Highs(workspace), *cold]
            homotopy = Homotopy(workspace, cold_work)
            self._polishing.insert(0, self._crossover(homotopy))
            return [*first, homotopy, cold[0], Highs(workspace), cold[1]]
        active_set = ActiveSet.where_it_pays(workspace, values, step.system.work, is_repeated)
        most_steps = int(min(cold_work / step.work, settings.MOST_STEPS))
        warm: list[Way] = [newton, Multipliers(workspace, step, newton, most_steps)]
        is_large = form.size + form.height >= settings.LARGE
        if is_large and is_repeated:
            second = SecondHomotopy(workspace, cold_work)
            self.preparation = second.preparation
            warm.insert(1, second)
        return [active_set, *warm, *cold] if active_set else [*self._separable(step), *warm, *cold]

    def _separable(self, step: NewtonStep) -> list[Way]:
        way = Separable.where_it_pays(self._workspace, step.work)
        return [way] if way else []

    def _crossover(self, homotopy: Homotopy) -> Program:
        """Goes from an interior point to a vertex, whose basis the next sample starts from."""
        workspace, stage = self._workspace, self._workspace.stage
        with workspace.block() as instructions:
            homotopy.trace(stage)
            workspace.include(self.verdict.instructions)
            stage.emit(settle_within, workspace.progress, workspace.accuracy)
        return Program(instructions)

    def descend(self) -> None:
        """Goes on with a sample that the `first` way has not settled."""
        workspace, progress = self._workspace, self._workspace.progress
        if not np.isfinite(workspace.form.slope.array).all():
            return
        with np.errstate(all="ignore"):
            self._descend()
            if progress.status == INFEASIBLE and workspace.form.drop_dust():
                # As where a budget of 0 has come out as −1e-17.
                progress.status, progress.is_settled = INACCURATE, False
                self._rescale("some limits were only rounding, and are taken as 0")
                if not self._try(self._compiled[:1]):
                    self._descend()
        if progress.optimality == math.inf and progress.status < INFEASIBLE:
            self.verdict.program.run()
        if progress.status < INFEASIBLE and not progress.is_late:
            for way in self._outdone():
                way.back_off()

    def _outdone(self) -> list[CompiledWay]:
        """The ways whose work was lost. Newton's is not, if the multipliers go on from it."""
        progress, names = self._workspace.progress, [way.name for way in self._compiled]
        if progress.slow_path:
            return self._compiled
        if WAYS[progress.present_way] == Homotopy.name:
            return self._compiled[: names.index(Homotopy.name)]
        return [way for way in self._compiled if way.has_given_up]

    def _descend(self) -> None:
        workspace, ways = self._workspace, self.ways
        if limits_cross(workspace.form):
            workspace.conclude(INFEASIBLE)
            return
        if self.first is not None:
            if self._ends_sample(self.first):
                return
            ways = ways[1:]
        has_time = workspace.seconds_left > self._last_resorts[0].least_seconds
        if has_time and workspace.scaling.is_stale:
            self._rescale("the data have changed their size")
            ways = self.ways
        if not self._try(ways) and workspace.seconds_left > self._last_resorts[0].least_seconds:
            self._solve_again()

    def _solve_again(self) -> None:
        """Cold in this sample's units, and then in those of its best point."""
        workspace = self._workspace
        if workspace.fitted_at != workspace.progress.samples:
            self._rescale("no way has succeeded")
            if self._try(self.ways):
                return
        workspace.scaling.trusts_forcing ^= True
        self._rescale("that has not helped")
        if self._try(self.ways):
            return
        workspace.scaling.trusts_forcing ^= True
        for _ in range(settings.RESCALINGS):
            if self._try(self._last_resorts):
                return
            self._rescale("no point has passed", to_point=True)
            if self._try(self.ways):
                return

    def _try(self, ways: Sequence[Way]) -> bool:
        """Whether one of them has ended the sample, or at least found an optimal point."""
        for way in ways:
            way.run()
            if self._ends_sample(way):
                return True
        return self._workspace.progress.status == OPTIMAL

    def _ends_sample(self, way: Way) -> bool:
        """Follows up what the way has found."""
        workspace, progress = self._workspace, self._workspace.progress
        finding, progress.finding = progress.finding, NOTHING
        if finding == RAY:
            if contradicts_limits(workspace.form, workspace.scaling, workspace.iterate.y.array):
                workspace.conclude(INFEASIBLE)
            workspace.iterate.whole.array[:] = 0.0
        if finding == VERTEX or (finding == NEAR and not self._polishing):
            self.verdict.program.run()
            progress.is_settled = progress.status == OPTIMAL
        if finding in (NEAR, VERTEX) and way not in self._compiled:
            for program in self._polishing:
                if not progress.is_settled:
                    program.run()
                if not progress.is_settled:
                    self.verdict.program.run()
        if progress.iterations and not (progress.is_settled or workspace.seconds_left):
            progress.is_late = True
            for earlier in self._compiled[: [*self.ways, way].index(way)]:
                earlier.rest.samples = max(earlier.rest.samples, 1)  # the next goes on from here
        elif isinstance(way, SecondHomotopy) and way.has_failed and not workspace.has_deadline:
            for later in self._compiled[self._compiled.index(way) + 1 :]:
                later.rest.samples += 1  # it has spent the work that they share
        workspace.say_why_left(way.name)
        return progress.is_settled or progress.is_late

    def _rescale(self, reason: str, to_point: bool = False) -> None:
        workspace = self._workspace
        workspace.say(f"scaling anew, since {reason}")
        if to_point and workspace.progress.optimality == math.inf:
            self.verdict.program.run()
        workspace.rescale(self.verdict.best, to_point)
        for way in self._compiled:
            way.rest.samples = 0
