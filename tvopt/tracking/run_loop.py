"""Many samples at once: the compiled loop over them, their references, and the `Run`."""

import time
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from tvopt.engine.control import Halt, load_row, next_row, stop_if, store_row
from tvopt.engine.program import Instruction, Program, View
from tvopt.errors import MethodError
from tvopt.packing import Array
from tvopt.results.run import Run
from tvopt.signals.inputs import Samples
from tvopt.signals.times import Times
from tvopt.status import NO_SOLUTION, STATUSES
from tvopt.tracking.comparison import Comparison
from tvopt.tracking.compiled_sample import CompiledSample
from tvopt.tracking.driver import Driver
from tvopt.tracking.pacing import check_memory, chunks
from tvopt.tracking.record import records_for
from tvopt.tracking.reference import Snapshots


def check_reference(reference: Any) -> None:
    if not isinstance(reference, int | np.integer | np.bool_) or reference < 0:
        raise MethodError(f"`reference` must be True, False or a whole number, not {reference!r}.")


class RunLoop:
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
        self.driver, self.times, self.metrics, self.samples = driver, times, metrics, samples
        model, inputs = driver.model, driver.inputs
        driver.require_values()
        inputs.check_range(times)

        self.primal, self.duals = records_for(model, keep)
        self.input_width = sum(feed.field.size for feed in inputs.driven)
        width = self.primal.kept_width + self.duals.kept_width + 4
        width += (model.user_size + model.dual_size + self.input_width + 6) * bool(reference)
        width += 3 * driver.state_size * bool(reference)
        check_memory(len(times), width)
        self.primal.allocate(len(times))
        self.duals.allocate(len(times))
        self.columns: dict[str, Array] = {}
        self.done, self.seconds = 0, 0.0

        self.comparison = None
        if reference:
            options = reference_options or {}
            snapshots = snapshots or Snapshots(driver.source, model, len(times), options)
            self.comparison = Comparison(driver, snapshots, int(reference))

    def run(self, progress: bool | None) -> Run:
        model, driver = self.driver.model, self.driver
        width = self.input_width + model.user_size + model.dual_size
        signals = len(driver.inputs.driven)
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
            or not all(feed.is_tabulated for feed in self.driver.inputs.driven)
        )
        return 0.1 if is_slow else self.driver.seconds_per_sample

    def _take(self, samples: Samples, rows: slice) -> None:
        if not samples.length:
            return
        driver, first = self.driver, rows.start
        if not driver.has_started:
            driver.start_from(samples, self.times.at(first))
        # For a comparison or a bound: each decision, and what was held when its sample arrived.
        width = self.primal.width if self.comparison or self.bound_every else 0
        x, held = np.empty((2, samples.length, width))
        cursor, limit = np.zeros(1), np.zeros(1)
        taken = driver.taken
        compiled, revision, program = None, 0, None
        try:
            while cursor[0] < samples.length:
                if (
                    program is None
                    or compiled is not driver.compiled
                    or revision != driver.started.revision
                ):
                    compiled = driver.started
                    revision = compiled.revision
                    program = self._link(compiled, samples, rows, (x, held), cursor, limit)
                start = int(cursor[0])
                limit[0] = min(samples.length, start + driver.samples_before_review)
                began = time.perf_counter()
                try:
                    program.run()
                except Halt as halt:
                    t = self.times.at(first + int(cursor[0]))
                    raise driver.explain_halt(halt, t) from halt.__cause__
                finally:
                    spent = time.perf_counter() - began
                    self.seconds += spent
                    driver.taken = taken + int(cursor[0])
                    if cursor[0] > start:
                        driver.started.accept_row(samples.blocks, int(cursor[0]) - 1)
                    if cursor[0] < limit[0]:
                        driver.abandon_sample(compiled)
                self._solve_for_bounds(samples, first, range(start, int(cursor[0])), x)
                driver.seconds_per_sample = spent / (cursor[0] - start)
                if driver.is_review_due:
                    driver.review()
        finally:
            self.done = first + int(cursor[0])
            if self.comparison and cursor[0]:
                self.comparison.add(samples.rows(0, int(cursor[0])), first, x, held)

    def _solve_for_bounds(self, samples: Samples, first: int, taken: range, x: Array) -> None:
        """Fills in the error bounds that the steps left open, in these rows of a chunk."""
        driver, bounds = self.driver, self.columns.get("error_bound")
        if not self.bound_every or bounds is None:
            return
        standing, codes = driver.parameters(), self.columns.get("step_status")
        shared = self.comparison.snapshots.balls if self.comparison else {}
        for row in taken:
            k = first + row
            is_solvable = codes is None or STATUSES[int(codes[k])] not in NO_SOLUTION
            if k % self.bound_every == 0 and np.isnan(bounds[k]) and is_solvable:
                if k not in shared:
                    theta = driver.inputs.theta_at(samples, row, None, standing)
                    shared[k] = driver.duality_bound.ball(theta)
                bounds[k] = shared[k].farthest_from(x[row])

    def _link(
        self,
        compiled: CompiledSample,
        samples: Samples,
        rows: slice,
        blocks: tuple[Array, Array],
        cursor: Array,
        limit: Array,
    ) -> Program:
        """The compiled sample's instructions, between loading a row and storing one, in a loop."""
        loads = self._loads(compiled, samples)
        if compiled.clock is not None:
            loads.append((compiled.clock.view, self.times.seconds[rows, None]))
        x, held = blocks
        stores = [(x, compiled.x.view)]
        for name, view in (compiled.columns | (compiled.metrics if self.metrics else {})).items():
            if name not in self.columns:
                self.columns[name] = np.full(len(self.times), np.nan)
            stores.append((self.columns[name][rows, None], view))

        body = [Instruction(load_row, view, block, cursor) for view, block in loads]
        body += compiled.work + (compiled.measurement if self.metrics else [])
        if self.comparison:
            body += compiled.anticipation
            body.append(Instruction(store_row, held, cursor, compiled.anticipated))
            body += self.comparison.follow(compiled, rows, cursor)
        body += compiled.commit
        body += compiled.bounding(thorough=bool(self.comparison)) if self.metrics else []
        body += [
            Instruction(store_row, block, cursor, view) for block, view in stores if block.size
        ]
        body += self._recorders(compiled, rows, cursor)
        if compiled.review_request is not None:
            body.append(Instruction(stop_if, limit, compiled.review_request.view))
        return Program([*body, Instruction(next_row, cursor, limit, -len(body) - 1)])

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
        columns = {name: column[rows] for name, column in self.columns.items()}
        if "step_status" in columns:
            codes = columns["step_status"].astype(int)
            columns["step_status"] = np.array(STATUSES, dtype=object)[codes]
        if "slow_path" in columns:
            columns["slow_path"] = columns["slow_path"] > 0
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
