"""The ways that suit a model, in the order in which they are tried."""

from tvopt.engine.program import Instruction, Program
from tvopt.model.values import Values
from tvopt.solver import settings
from tvopt.solver.active_set.method import ActiveSet
from tvopt.solver.homotopy.method import Homotopy, SecondHomotopy
from tvopt.solver.libraries.conic_solvers import SCS, Clarabel
from tvopt.solver.libraries.highs import Highs
from tvopt.solver.libraries.piqp import Piqp
from tvopt.solver.newton.full_steps import FullSteps
from tvopt.solver.newton.multipliers import Multipliers
from tvopt.solver.newton.step import NewtonStep
from tvopt.solver.recession import Recession, tails
from tvopt.solver.separable.method import Separable
from tvopt.solver.simplex.method import Simplex
from tvopt.solver.splitting import Splitting, orders
from tvopt.solver.verdict import Verdict, settle_within
from tvopt.solver.way import CompiledWay, Way, Workspace


class Ladder:
    """The ways of one model, traced and ready to run.

    Attributes:
        ways: The quickest first, and the libraries last.
        preparation: Runs before any of them.
        first: Runs the first of them in the sample's own program, if it is a compiled one.
        polishing: Takes a library's point to full accuracy.
    """

    def __init__(self, workspace: Workspace, values: Values, is_repeated: bool) -> None:
        self.workspace = workspace
        self.verdict = Verdict(workspace)
        self.polishing: list[Program] = []
        self.preparation: list[Instruction] = []
        self.ways = self._choose_ways(values, is_repeated)
        self.last_resorts = (
            Clarabel(workspace, is_whole=True),
            Clarabel(workspace, is_cautious=True),
        )
        self.compiled = [way for way in self.ways if isinstance(way, CompiledWay)]
        for way in self.compiled:
            way.link()
        self.first = self.compiled[0] if self.ways[0] in self.compiled else None

    def _choose_ways(self, values: Values, is_repeated: bool) -> list[Way]:
        workspace, form = self.workspace, self.workspace.form
        if not NewtonStep.is_affordable(form):
            return [Splitting(workspace, self.verdict), SCS(workspace), Clarabel(workspace)]
        step = NewtonStep(workspace)
        step.trace()
        newton = FullSteps(workspace, self.verdict, step)
        for way in (newton, Multipliers(workspace, step, newton, settings.POLISHING_STEPS)):
            with workspace.block() as instructions:
                way.trace(workspace.stage)
            self.polishing.append(Program(instructions))
        if form.curved:
            return self._for_cones(step, newton)
        if form.is_linear:
            return self._for_linear_costs(step, is_kept=is_repeated and not form.matrices_move)
        return self._for_quadratic_costs(step, newton, values, is_repeated)

    def _for_cones(self, step: NewtonStep, newton: FullSteps) -> list[Way]:
        """And for smooth terms."""
        workspace, form = self.workspace, self.workspace.form
        first = self._separable(step.work / settings.SEPARABLE_GAIN)
        second = [] if first else self._separable(step.work * settings.SEPARABLE_GAIN)
        if orders(form).max(initial=0) >= settings.LEAST_ORDER:
            first.append(Splitting(workspace, self.verdict, _cold_work(step) / 2))
        later: list[Way] = [Multipliers(workspace, step, newton, settings.MOST_STEPS)]
        if tails(form).any():
            early, late = (Recession(workspace, self.polishing[0], each) for each in (True, False))
            later = [early, *later, late]
        return [*first, newton, *second, *later, Clarabel(workspace)]

    def _for_linear_costs(self, step: NewtonStep, is_kept: bool) -> list[Way]:
        workspace = self.workspace
        highs, piqp, clarabel = Highs(workspace), Piqp(workspace), Clarabel(workspace)
        first = [] if is_kept else self._separable(step.work / settings.SEPARABLE_GAIN)
        simplex = Simplex(workspace, 2 * _cold_work(step))
        if not Homotopy.beats_tableau(workspace.form, simplex.work(is_kept)):
            return [*first, simplex, highs, piqp, clarabel]
        homotopy = Homotopy(workspace, _cold_work(step))
        self.polishing.insert(0, self._crossover(homotopy))
        return [*first, homotopy, piqp, highs, clarabel]

    def _for_quadratic_costs(
        self, step: NewtonStep, newton: FullSteps, values: Values, is_repeated: bool
    ) -> list[Way]:
        workspace, form = self.workspace, self.workspace.form
        most_steps = int(min(_cold_work(step) / step.work, settings.MOST_STEPS))
        multipliers = Multipliers(workspace, step, newton, most_steps)
        last = [multipliers, Piqp(workspace), Clarabel(workspace)]
        active_set = ActiveSet.where_it_pays(workspace, values, step.system.work, is_repeated)
        if not active_set and (separable := self._separable(step.work / settings.SEPARABLE_GAIN)):
            return [*separable, newton, *last]
        first = [active_set] if active_set else []
        is_small = form.size + form.height < settings.LARGE
        if is_small or not is_repeated or (active_set and active_set.has_room):
            return [*first, newton, *last]
        homotopy = SecondHomotopy(workspace, _cold_work(step))
        self.preparation = homotopy.preparation
        return [*first, newton, homotopy, *last]

    def _separable(self, most_work: float) -> list[Way]:
        way = Separable.where_it_pays(self.workspace, self.verdict, most_work)
        return [way] if way else []

    def _crossover(self, homotopy: Homotopy) -> Program:
        """Goes from an interior point to a vertex, whose basis the next sample starts from."""
        workspace, stage = self.workspace, self.workspace.stage
        with workspace.block() as instructions:
            homotopy.trace(stage)
            workspace.include(self.verdict.instructions)
            stage.emit(settle_within, workspace.progress, workspace.accuracy)
        return Program(instructions)


def _cold_work(step: NewtonStep) -> float:
    """Of an interior-point method from a cold start, which a warm way should not much exceed."""
    return settings.CALL_WORK + settings.INTERIOR_STEPS * step.work
