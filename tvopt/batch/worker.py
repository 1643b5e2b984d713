"""One thread's share of a batch: a driver, and the members that take turns on it."""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from tvopt.batch.memory import Rows
from tvopt.batch.objects import Contents, Versions
from tvopt.batch.starts import Starts
from tvopt.engine.control import Halt, jump, next_row
from tvopt.engine.program import Instruction, Program, View
from tvopt.errors import Error, diverted_warnings
from tvopt.jit.kernel import Floats, Kernel, kernel
from tvopt.model.values import MovingValues, Values, ignore
from tvopt.packing import Array
from tvopt.signals.feed import Feed
from tvopt.signals.times import seconds
from tvopt.tracking.compiled_sample import CompiledSample
from tvopt.tracking.driver import Driver
from tvopt.tracking.running_driver import RunningDriver
from tvopt.tracking.running_sample import RunningSample


class Worker:
    """Takes a sample for each of its `members`, in one compiled loop.

    A member that reaches a Python instruction is loaded into the driver, and ends its sample there.
    One that has to be traced again, for a tuning of its own, goes on with a copy of the driver.

    Attributes:
        taken: Each member's number of samples.
        failures, warnings, seconds: Those of the last step, the first two with their members.
    """

    def __init__(self, driver: Driver, members: range, starts: Starts) -> None:
        self.members = members
        self.compiled = compiled = driver.started
        self.taken = np.zeros(len(members), dtype=int)
        self.failures: dict[int, Exception] = {}
        self.warnings: list[tuple[int, str, type[Warning]]] = []
        self.driver, self._starts = driver, starts
        self._review_due = np.zeros(len(members), dtype=int)
        self._own: dict[int, Driver] = {}
        self._needs_python = np.ones(len(members))
        self._position, self._limit = np.zeros((2, 1))
        self._t: Any = None
        self.seconds = 0.0

        # These copies have their own tables of operands, which the rows can change.
        copies = [
            Instruction(each.action, *each.operands) for each in compiled.program.instructions
        ]
        views = _given(compiled) + _results(compiled) + list(getattr(compiled, "optimum_views", ()))
        contents = Contents(driver, driver.shared())
        self._rows = rows = Rows(contents.arrays, copies, views, len(members))
        self._versions = Versions(contents.containers, len(members))
        self._columns: dict[View, Array] = {}
        body = [
            each
            if isinstance(each.action, Kernel)
            else Instruction(_leave, self._position, k, len(copies) - k)
            for k, each in enumerate(copies)
        ]
        head = [
            Instruction(_enter, self._position, self._needs_python, rows.cursor, len(body) + 2),
            rows.relocation(),
        ]
        loop = [*head, *body, Instruction(jump, 1), Instruction(self._finish_in_python)]
        closing = Instruction(next_row, rows.cursor, self._limit, -len(loop) - 1)
        self._loop = Program([*loop, closing])

    def column(self, view: View) -> Array:
        """A row for each member, of what it has in this memory of the compiled sample."""
        if view not in self._columns:
            self._columns[view] = self._rows.column(view)
        return self._columns[view]

    def step(self, t: Any, blocks: Mapping[Feed, Array]) -> None:
        """A block has a row for each member of the whole batch."""
        compiled = self.compiled
        self._t, self.failures, self.warnings = t, {}, []
        for feed, view in zip(compiled.feeds, compiled.inputs, strict=True):
            if feed in blocks:
                self.column(view)[:] = blocks[feed][self.members.start : self.members.stop]
        if compiled.clock is not None:
            self.column(compiled.clock.view)[:] = seconds(t)
        began = time.perf_counter()
        with diverted_warnings(self._note_warning):
            self._step()
        self.seconds = time.perf_counter() - began

    def stop(self) -> None:
        """Makes the present member the last of this step."""
        self._limit[0] = 0.0

    def _step(self) -> None:
        self._rows.cursor[0], self._limit[0] = 0.0, len(self.members)
        try:
            self._loop.run()
        finally:
            has_stepped = np.arange(len(self.members)) < self._rows.cursor[0]
            has_stepped[[member - self.members.start for member in self.failures]] = False
            self.taken += has_stepped
        is_due = self.taken >= self._review_due
        if (request := self.compiled.review_request) is not None:
            is_due |= self.column(request.view)[:, 0] != 0
        for k in np.flatnonzero(is_due & has_stepped).tolist():
            if self._limit[0]:
                with self._driver_of(k) as driver:
                    driver.taken = int(self.taken[k])
                    driver.review()
                    self._review_due[k] = driver.review_due

    def _finish_in_python(self) -> None:
        k = int(self._rows.cursor[0])
        with self._driver_of(k) as driver:
            try:
                if not self.taken[k]:
                    self._begin(k, driver)
                driver.started.program.run_from(int(self._position[0]))
                self._needs_python[k] = k in self._own
            except Halt as halt:
                self._abandon(k, driver, driver.explain_halt(halt, self._t))
            except Error as error:
                self._abandon(k, driver, error)

    def _begin(self, k: int, driver: Driver) -> None:
        former = driver.started
        x, duals, driver.solves_first = self._starts
        driver.x, driver.duals = x[self.members[k]], duals[self.members[k]]
        driver.begin_at(Values(driver.model, former.theta()))
        _transfer(_given(former), _given(driver.started))
        self._review_due[k] = driver.review_due

    def _abandon(self, k: int, driver: Driver, error: Exception) -> None:
        """The member is as it was, except that it keeps the values given, as the others do."""
        self.failures[self.members[k]] = error
        compiled = driver.started
        given = [view.array.copy() for view in compiled.inputs]
        driver.abandon_sample(compiled)
        driver.compiled = compiled
        for view, values in zip(compiled.inputs, given, strict=True):
            view.array[:] = values

    @contextmanager
    def _driver_of(self, k: int) -> Iterator[Driver]:
        """After an interrupt the worker is of no more use, so only a normal end tidies up."""
        if (driver := self._own.get(k)) is None:
            driver = self.driver
            self._rows.load(k)
            self._versions.load(k)
            yield driver
            if driver.compiled is not self.compiled:
                self._own[k], self._needs_python[k] = copy_of(driver), True
            self._versions.store(k)
            self._rows.store(k)
        else:
            self._rows.cursor[0] = k  # for its warnings
            for view, own in zip(_given(self.compiled), _given(driver.started), strict=True):
                own.array[:] = self.column(view)[k]
            yield driver
        if k in self._own:
            pairs = zip(_results(self.compiled), _results(self._own[k].started), strict=True)
            for view, own in pairs:
                self.column(view)[k] = own.array

    def _note_warning(self, message: str, category: type[Warning]) -> None:
        self.warnings.append((self.members[int(self._rows.cursor[0])], message, category))


class _SharedSample(RunningSample):
    """Reads its tuning from variables where the method can, so that each member has its own."""

    def _new_values(self, warn_once: Any = ignore) -> MovingValues:
        values = super()._new_values(warn_once)
        values.tuning_moves = True
        return values

    def prepare_for_loop(self) -> None:
        if self._spells.may_come:  # or else each member would trace a checker for itself
            self._checker.prepare()


def compile_shared(driver: Driver, theta: Array, feeds: list[Feed], t: Any) -> Driver:
    """A copy of the driver that is compiled for the sample θ, and has yet to take one."""
    shared = driver.copy()
    if isinstance(shared, RunningDriver):
        shared.sample_type = _SharedSample
    shared.prepare(theta, feeds, t)
    shared.started.prepare_for_loop()
    return shared


def copy_of(driver: Driver) -> Driver:
    """It shares the fixed matrices too."""
    return driver.copy(Contents(driver, driver.shared()).constants)


def _given(compiled: CompiledSample) -> list[View]:
    return compiled.inputs + ([] if compiled.clock is None else [compiled.clock.view])


def _results(compiled: CompiledSample) -> list[View]:
    request = [] if compiled.review_request is None else [compiled.review_request.view]
    return [*compiled.held.values(), *compiled.columns.values(), *compiled.accepted, *request]


def _transfer(sources: list[View], targets: list[View]) -> None:
    for source, target in zip(sources, targets, strict=True):
        target.array[:] = source.array


@kernel
def _enter(position: Floats, needs_python: Floats, member: float, length: int) -> int:
    position[0] = 0.0
    return length if needs_python[int(member)] else 0


@kernel
def _leave(position: Floats, at: int, length: int) -> int:
    position[0] = at
    return length
