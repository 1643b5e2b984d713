"""Many samples at once: the compiled loop over them, their references, and the `Run`."""

import time
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from tvopt.engine.control import Halt, load_row, next_row, stop_if, store_row
from tvopt.engine.program import Instruction, Program, View
from tvopt.errors import MethodError
from tvopt.limits import check_memory
from tvopt.packing import Array
from tvopt.progress import chunks
from tvopt.reference.snapshots import Snapshots
from tvopt.results.run import Run
from tvopt.signals.inputs import Samples
from tvopt.signals.times import Times
from tvopt.tracking.comparison import Comparison
from tvopt.tracking.compiled_sample import CompiledSample
from tvopt.tracking.driver import Driver
from tvopt.tracking.record import Chunk, ColumnRecord, records_for


def check_reference(reference: Any) -> None:
    if not isinstance(reference, int | np.integer | np.bool_) or reference < 0:
        raise MethodError(f"`reference` must be True, False or a whole number, not {reference!r}.")


class RunLoop:
    """One call of `run`. It links the driver's compiled sample into a loop over each chunk."""

    def __init__(
        self,
        driver: Driver,
        times: Times,
        *,
        reference: bool | int = False,
        reference_options: Mapping[str, Any] | None = None,
        metrics: bool | Literal["all"] = True,
        keep: Any = None,
        samples: Samples | None = None,
        snapshots: Snapshots | None = None,
    ) -> None:
        """`samples` and `snapshots` let several runs share their signals and their reference."""
        check_reference(reference)
        if isinstance(metrics, str) and metrics != "all":
            raise MethodError(f'`metrics` must be True, False or "all", not {metrics!r}.')
        # Every so many samples get an error bound also where that takes a solve.
        self.bound_every = int(reference) if metrics else 0
        if metrics == "all":
            self.bound_every = 1
        self.driver = driver
        self.times = times
        self.metrics = metrics
        self.samples = samples
        model = driver.model
        self._inputs = inputs = driver.inputs
        driver.require_values()
        inputs.check_range(times)

        self.primal, self.duals = records_for(model, keep)
        self.input_width = sum(feed.field.size for feed in inputs.driven)
        width = self.primal.kept_width + self.duals.kept_width + 4
        if reference:
            width += model.user_size + model.dual_size + self.input_width + 6
            width += 3 * driver.state_size
        check_memory(len(times), width)
        self.primal.allocate(len(times))
        self.duals.allocate(len(times))
        self.columns = ColumnRecord(len(times))
        self.done = 0
        self.seconds = 0.0

        self.comparison = None
        if reference:
            options = reference_options or {}
            snapshots = snapshots or Snapshots(driver.source, model, len(times), options)
            self.comparison = Comparison(driver, snapshots, int(reference))

    def run(self, progress: bool | None) -> Run:
        driver = self.driver
        model = driver.model
        width = self.input_width + model.user_size + model.dual_size
        signals = len(self._inputs.driven)
        driver.expect_reference(self.comparison.every if self.comparison else 0)
        try:
            for rows in chunks(len(self.times), width, self._guess_cost(), progress, signals):
                if self.samples is None:
                    samples = driver.sample(self.times[rows])
                else:
                    samples = self.samples.rows(rows.start, rows.stop)
                self._take(samples, slice(rows.start, rows.start + samples.length))
                if samples.error is not None:
                    raise samples.error
        except BaseException as error:
            error.partial = self._result()  # type: ignore[attr-defined]
            raise
        finally:
            driver.expect_reference(0)
        if self.comparison and self.samples is None:
            self.comparison.snapshots.warn_of_failures(self.times)
        return self._result()

    def _guess_cost(self) -> float:
        is_slow = (
            self.comparison
            or self.bound_every
            or not all(feed.is_tabulated for feed in self._inputs.driven)
        )
        return 0.1 if is_slow else self.driver.seconds_per_sample

    def _take(self, samples: Samples, rows: slice) -> None:
        if not samples.length:
            return
        driver = self.driver
        if not driver.has_started:
            driver.start_from(samples, self.times.at(rows.start))
        needs_decisions = self.comparison or self.bound_every
        chunk = Chunk(samples, rows, self.primal.width if needs_decisions else 0)
        linked_revision = None
        try:
            while chunk.taken < samples.length:
                if linked_revision != driver.revision:
                    program = self._link(driver.started, chunk)
                    linked_revision = driver.revision
                taken = self._run_until_review(program, chunk)
                self._solve_for_bounds(chunk, taken)
                if driver.is_review_due:
                    driver.review()
        finally:
            self.done = chunk.position
            if self.comparison and chunk.taken:
                self.comparison.add(chunk)

    def _run_until_review(self, program: Program, chunk: Chunk) -> range:
        """Returns the rows of the chunk that it took."""
        driver = self.driver
        start = chunk.taken
        chunk.limit[0] = min(chunk.samples.length, start + driver.samples_before_review)
        began = time.perf_counter()
        try:
            program.run()
        except Halt as halt:
            raise driver.explain_halt(halt, self.times.at(chunk.position)) from halt.__cause__
        finally:
            spent = time.perf_counter() - began
            self.seconds += spent
            taken = range(start, chunk.taken)
            driver.count_rows(chunk.samples, taken)
            if chunk.taken < chunk.limit[0]:
                driver.abandon_sample(driver.started)
        driver.seconds_per_sample = spent / len(taken)
        return taken

    def _solve_for_bounds(self, chunk: Chunk, taken: range) -> None:
        """Fills in the error bounds that the steps left open, in these rows of a chunk."""
        bounds = self.columns.get("error_bound")
        if not self.bound_every or bounds is None:
            return
        standing = self.driver.parameters()
        balls = self.comparison.snapshots.balls if self.comparison else {}
        for row in taken:
            k = chunk.rows.start + row
            if k % self.bound_every == 0 and np.isnan(bounds[k]) and self.columns.has_solution(k):
                if k not in balls:
                    theta = self._inputs.theta_at(chunk.samples, row, None, standing)
                    balls[k] = self.driver.solution_ball(theta)
                bounds[k] = balls[k].farthest_from(chunk.x[row])

    def _link(self, compiled: CompiledSample, chunk: Chunk) -> Program:
        """The compiled sample's instructions, between loading a row and storing one, in a loop."""
        rows, cursor = chunk.rows, chunk.cursor
        loads = self._loads(compiled, chunk.samples)
        if compiled.clock is not None:
            loads.append((compiled.clock.view, self.times.seconds[rows, None]))
        body = [Instruction(load_row, view, block, cursor) for view, block in loads]

        body += compiled.work
        if self.metrics:
            body += compiled.measurement
        if self.comparison:
            body += compiled.anticipation
            body.append(Instruction(store_row, chunk.held, cursor, compiled.anticipated))
            body += self.comparison.follow(compiled, chunk)
        body += compiled.commit
        if self.metrics:
            body += compiled.bounding(thorough=bool(self.comparison))

        if chunk.x.size:
            body.append(Instruction(store_row, chunk.x, cursor, compiled.x.view))
        body += self.columns.recorder(rows, cursor, compiled.columns)
        if self.metrics:
            body += self.columns.recorder(rows, cursor, compiled.metrics)
        body += self._recorders(compiled, rows, cursor)
        if compiled.review_request is not None:
            body.append(Instruction(stop_if, chunk.limit, compiled.review_request.view))
        return Program([*body, Instruction(next_row, cursor, chunk.limit, -len(body) - 1)])

    def _loads(self, compiled: CompiledSample, samples: Samples) -> list[tuple[View, Array]]:
        return [
            (view, samples.blocks[feed.field.key])
            for feed, view in zip(compiled.feeds, compiled.inputs, strict=True)
            if feed.signal is not None
        ]

    def _recorders(self, compiled: CompiledSample, rows: slice, cursor: Array) -> list[Instruction]:
        primal = self.primal.recorder(rows, cursor, compiled.x.view)
        return primal + self.duals.recorder(rows, cursor, compiled.duals.view)

    def _result(self) -> Run:
        rows = slice(self.done)
        times = self.times if self.done == len(self.times) else self.times[rows]
        columns = self.columns.decoded(self.done)
        reference = None
        if self.comparison:
            reference = self.comparison.snapshots.as_run(times)
            columns |= self.comparison.columns(columns.get("objective"), self.done)
        return Run(
            times=times,
            variables=self.primal.fields,
            omitted=self.primal.omitted,
            primal=self.primal.rows[rows],
            constraints=self.duals.fields,
            duals=self.duals.rows[rows],
            columns=columns,
            settings=self.driver.settings,
            seconds=self.seconds,
            reference=reference,
            explanation=self.driver.explainer(),
            certify=self.comparison.certifier(times) if self.comparison else None,
        )
