"""Takes a sample down the ladder, when the first way has not settled it."""

import math
from collections.abc import Sequence

import numpy as np

from tvopt.solver import settings
from tvopt.solver.certificates import contradicts_limits, limits_cross
from tvopt.solver.homotopy.method import Homotopy, SecondHomotopy
from tvopt.solver.ladder import Ladder
from tvopt.solver.progress import NEAR, NOTHING, RAY, VERTEX
from tvopt.solver.separable.method import Separable
from tvopt.solver.way import CompiledWay, Way
from tvopt.status import INACCURATE, INFEASIBLE, OPTIMAL, WAYS


class Descent:
    """Each way starts from where the last one ended. The first to be verified ends the sample."""

    def __init__(self, ladder: Ladder) -> None:
        self._ladder, self._workspace = ladder, ladder.workspace
        self._ways, self._compiled, self._verdict = ladder.ways, ladder.compiled, ladder.verdict

    def run(self) -> None:
        workspace, progress = self._workspace, self._workspace.progress
        if not np.isfinite(workspace.form.slope.array).all():
            return
        with np.errstate(all="ignore"):
            self._try_all()
            if progress.status == INFEASIBLE and workspace.form.drop_dust():
                # As where a budget of 0 has come out as −1e-17.
                progress.status, progress.is_settled = INACCURATE, False
                self._rescale("some limits were only rounding, and are taken as 0")
                if not self._try(self._compiled[:1]):
                    self._try_all()
        if progress.optimality == math.inf and progress.status < INFEASIBLE:
            self._verdict.program.run()
        if progress.status < INFEASIBLE and not progress.is_late:
            for way in self._outdone():
                way.back_off()

    def _outdone(self) -> list[CompiledWay]:
        """The ways whose work was lost. Newton's is not, if the multipliers go on from it."""
        progress, names = self._workspace.progress, [way.name for way in self._compiled]
        if progress.slow_path:
            return self._compiled
        if (last := WAYS[progress.present_way]) in (Homotopy.name, Separable.name):
            return self._compiled[: names.index(last)]
        return [way for way in self._compiled if way.has_given_up]

    def _try_all(self) -> None:
        workspace, ways = self._workspace, self._ways
        if limits_cross(workspace.form):
            workspace.conclude(INFEASIBLE)
            return
        if self._ladder.first is not None:
            if self._ends_sample(self._ladder.first):
                return
            ways = ways[1:]
        if self._has_time() and workspace.scaling.is_stale:
            self._rescale("the data have changed their size")
            ways = self._ways
        if not self._try(ways) and self._has_time():
            self._solve_again()

    def _has_time(self) -> bool:
        return self._workspace.seconds_left > self._ladder.last_resorts[0].least_seconds

    def _solve_again(self) -> None:
        """Cold in this sample's units, and then in those of its best point."""
        workspace = self._workspace
        if workspace.fitted_at != workspace.progress.samples:
            self._rescale("no way has succeeded")
            if self._try(self._ways):
                return
        workspace.scaling.trusts_forcing ^= True
        self._rescale("that has not helped")
        if self._try(self._ways):
            return
        workspace.scaling.trusts_forcing ^= True
        for _ in range(settings.RESCALINGS):
            if self._try(self._ladder.last_resorts):
                return
            self._rescale("no point has passed", to_point=True)
            if self._try(self._ways):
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
        if finding == VERTEX or (finding == NEAR and not self._ladder.polishing):
            self._verdict.program.run()
            progress.is_settled = progress.status == OPTIMAL
        if finding in (NEAR, VERTEX) and way not in self._compiled:
            for program in self._ladder.polishing:
                if not progress.is_settled:
                    program.run()
                if not progress.is_settled:
                    self._verdict.program.run()
        if progress.iterations and not (progress.is_settled or workspace.seconds_left):
            progress.is_late = True
            for earlier in self._compiled[: [*self._ways, way].index(way)]:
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
            self._verdict.program.run()
        workspace.rescale(self._verdict.best, to_point)
        for way in self._compiled:
            way.rest.samples = 0
