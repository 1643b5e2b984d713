"""Moves the exact solver's start along the horizon, by the user's `shift` or one that it finds."""

import numpy as np

from tvopt.engine.program import Instruction
from tvopt.engine.tape import Stage
from tvopt.functions import NONPOS, ZERO
from tvopt.jit.kernel import indices, kernel
from tvopt.jit.record import Record
from tvopt.methods import sliding
from tvopt.methods.exact import Exact
from tvopt.methods.horizon import earlier_unknowns
from tvopt.methods.shifting import ShiftSwitch
from tvopt.model.stages import find_sources
from tvopt.model.terms import Term
from tvopt.packing import Array
from tvopt.solver import settings
from tvopt.solver.progress import Progress
from tvopt.solver.solve import WITH_OWN_START, Solver
from tvopt.tracking.compiled_sample import CompiledSample


class _Schedule(Record):
    wait: int  # samples until the next look
    pause: int  # after the next comparison
    has_shift: bool
    has_former: bool  # whether the last sample was the first of a pair


class ExactShift:
    """A large model's samples are compared in pairs, ever more rarely, while no shift is in use.

    That takes a few milliseconds in Python, and so is never done under a deadline.

    Attributes:
        search: Runs ahead of the solver.
    """

    def __init__(self, sample: CompiledSample, solver: Solver, method: Exact) -> None:
        self._sample, self._solver, self._point = sample, solver, solver.point
        self._switch, self._schedule = ShiftSwitch(), _Schedule()
        self._sources = indices(np.arange(len(solver.point)))
        self._former: tuple[Array, Array] | None = None  # θ and the decision, a sample ago
        self._found: tuple[int, bytes] | None = None
        stage = Stage(0)
        if method.shift:
            self._adopt(earlier_unknowns(sample.model, method.shift))
        elif len(solver.point) >= settings.LARGE and not method.deadline:
            with stage.when(_is_due, self._schedule, solver.workspace.progress):
                stage.emit(self._look)
        self.search: list[Instruction] = stage.instructions

    def trace_commit(self, stage: Stage) -> None:
        if self.search or self._schedule.has_shift:
            with stage.when(_has_shift, self._schedule):
                self._switch.shift_solution(self._point, self._sources, stage)

    def _look(self) -> None:
        schedule, former = self._schedule, self._former
        present = self._sample.parameters(), self._sample.x.array.copy()
        if former is None and not self._switch.is_on:
            self._former, schedule.has_former = present, True
            return
        self._former, schedule.has_former = None, False
        schedule.wait, schedule.pause = schedule.pause, 2 * schedule.pause + 1
        if former is not None and not self._switch.is_on and self._solver.uses_start:
            self._compare(former, present)

    def _compare(self, former: tuple[Array, Array], present: tuple[Array, Array]) -> None:
        """Data that slide show the stages at once. Plans show them where only a state is fed in."""
        model, (theta, x) = self._sample.model, present
        variables = sliding.arrays_of(model.variables)
        parameters = sliding.arrays_of(feed.field for feed in self._sample.feeds)
        data = sliding.find_slides(parameters, former[0], theta)
        slides = data + (sliding.find_slides(variables, former[1], x) if former[1].any() else [])
        if not slides:
            return
        lag = min(data or slides, key=lambda slide: slide.distance).lag
        earlier = sliding.earlier_by(variables, [each for each in slides if each.lag == lag], x)
        if self._found == (found := (lag, earlier.tobytes())):
            return
        self._found = found
        before = sliding.slid_back(theta, (each for each in data if each.lag == lag))
        self._adopt(earlier, (model.slots.complete(before), model.slots.complete(theta)))
        self._switch.trust()
        self._point.array[:] = self._point.array[self._sources]

    def _adopt(self, earlier: Array, thetas: tuple[Array, Array] | None = None) -> None:
        """Works out where each entry of the point comes from: unknowns, then multipliers."""
        form = self._solver.form
        equalities, intervals = np.split(np.arange(form.intervals), [form.equalities.stop])
        terms = [Term.of(ZERO, form.rows[equalities]), Term.of(NONPOS, form.rows[intervals])]
        terms += [part.term for part in form.curved]
        columns, rows = find_sources(terms, earlier, form.size, thetas)
        self._sources[:] = np.r_[columns, form.size + rows]
        self._schedule.has_shift = True


@kernel
def _is_due(schedule: _Schedule, progress: Progress) -> bool:
    schedule.wait -= 1
    return schedule.wait < 0 and (schedule.has_former or progress.way not in WITH_OWN_START)


@kernel
def _has_shift(schedule: _Schedule) -> bool:
    return schedule.has_shift
