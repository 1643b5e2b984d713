"""`Batch`: trackers of one model that step together."""

import functools
import itertools
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any, NoReturn

import joblib
import numpy as np

from tvopt.batch.members import of_members, warn_of_members
from tvopt.batch.optima import Optima
from tvopt.batch.parameters import Blocks, Formulas, read_given, sample_signals, theta_of
from tvopt.batch.starts import Starts, read_starts
from tvopt.batch.worker import Worker, compile_shared, copy_of
from tvopt.checks import require, whole
from tvopt.compiler.expressions import Expressions, is_compound
from tvopt.derivatives.questions import Derivatives, refuse_method, refuse_status
from tvopt.engine.program import View
from tvopt.errors import Error, MethodError, ModelError
from tvopt.methods.custom import Custom
from tvopt.methods.exact import Exact
from tvopt.methods.options import MethodOptions
from tvopt.packing import Array
from tvopt.results.lookup import find_variable
from tvopt.signals.times import seconds
from tvopt.status import STATUSES
from tvopt.tracking.driver import Driver, constraint_field, leaf_field
from tvopt.tracking.guards import Assignments, in_one_thread

_WORTH_THREADS = 1e-3  # seconds of a step; starting a thread takes a tenth of that
_STATUSES = np.array([*STATUSES, None], dtype=object)


class Batch:
    """Trackers of one model that step together, made by `Problem.batch`.

    Each *member* has its own parameters, warm start and status. Results have the members along
    their first axis, and do not depend on the number of threads.
    """

    def __init__(self, driver: Driver, size: int, start: Any, threads: int | None) -> None:
        require(whole(size, 1), "size", "a whole number, at least 1", size)
        require(threads is None or whole(threads, 1), "threads", "None or at least 1", threads)
        if isinstance(driver.method, Custom):
            raise MethodError(
                "A batch runs in compiled code, and the update of a `Custom` method is Python's. "
                "Make a tracker for each member."
            )
        self._driver = driver  # it takes no sample itself
        self._size = int(size)
        self._threads = min(self._size, threads or joblib.cpu_count())
        self._holder: int | None = None
        self._assignments = Assignments(driver)
        self._expressions = Expressions(self._leaf_field)
        self._derivatives: Callable[[], Derivatives] | None = None  # made when first called
        self._workers: list[Worker] = []
        self._kept: Blocks = {}  # the parameters' values, while there is no worker to hold them
        self._seconds = 0.0  # that the last step's work took
        self._was_interrupted = False
        self.restart(start)

    @property
    def method(self) -> MethodOptions:
        """The method in use, also where "auto" chose it."""
        return self._driver.method

    @property
    @in_one_thread
    def status(self) -> Array | None:
        """Each member's status as text; None before the first sample."""
        if not self._workers:
            return None
        codes = np.where(self._has_started, self._column("step_status"), len(STATUSES))
        return _STATUSES[codes.astype(int)]

    @property
    @in_one_thread
    def optimality(self) -> Array | None:
        """How far each member's optimality conditions are from holding; 0 at a solution."""
        return self._if_started(lambda: self._column("optimality"))

    @property
    @in_one_thread
    def objective(self) -> Array | None:
        """The objective of each member's decision; None before the first sample."""
        return self._if_started(lambda: self._measure()[0])

    @property
    @in_one_thread
    def violation(self) -> Array | None:
        """The largest violation of a constraint by each member's decision."""
        return self._if_started(lambda: self._measure()[1])

    @in_one_thread
    def step(self, t: Any, values: Mapping[Any, Any] | None = None) -> None:
        """Takes the sample at time `t` in every member.

        A value with one more, leading, axis has a row for each member. One of the parameter's own
        shape is for all, and so is a signal. If a value is refused, all members are as they were.
        """
        seconds(t)
        if self._assignments.record.was_assigned():
            self._assignments.check(values)
        inputs, size = self._driver.inputs, self._size
        blocks = read_given(inputs, values, t, size)
        if not self._workers:
            inputs.require_values([feed.field.key for feed in blocks | self._kept])
        standing = self._inputs() if inputs.callbacks else {}
        blocks |= sample_signals(inputs, t, blocks, standing, size)
        feeds = self._workers[0].compiled.feeds if self._workers else None
        if feeds is None or self._was_interrupted or any(feed not in feeds for feed in blocks):
            blocks = self._inputs() | blocks
            self._compile(blocks, t)
        elif self._formulas.can_fail:
            self._formulas.check(self._inputs() | blocks, t)

        self._was_interrupted = True
        self._run(t, blocks)
        self._was_interrupted = False
        warn_of_members(each for worker in self._workers for each in worker.warnings)
        failures = {k: error for worker in self._workers for k, error in worker.failures.items()}
        for error in failures.values():
            members = [k for k, other in failures.items() if type(other) is type(error)]
            named = of_members(members, error)
            named.add_note("The members that have not failed have taken the sample.")
            raise named from error.__cause__

    @in_one_thread
    def restart(self, start: Any = None) -> None:
        """Forgets every member's state. Parameters keep the values that `step` gave them."""
        self._starts = read_starts(self._driver.model, start, self._size)
        self._kept, self._workers = self._inputs(), []

    @in_one_thread
    def value(self, variable: Any) -> Array:
        """Each member's decision for a variable, for the one so named, or for an expression."""
        if is_compound(variable):
            theta, blocks = self._driver.inputs.theta, self._parameters()
            thetas = (functools.partial(theta_of, k, theta, blocks) for k in range(self._size))
            value = functools.partial(self._expressions.value, variable)
            return np.array(list(map(value, self._held("x"), thetas)))
        field = find_variable(variable, self._driver.model.variables, (), by_name=False)
        return field.parts[0].unpack(self._held("x", field.span))

    @in_one_thread
    def dual(self, constraint: Any) -> Any:
        """Each member's multiplier of a constraint. A cone has a list of such arrays."""
        field = constraint_field(self._driver, constraint)
        return replace(field, start=0).read(self._held("duals", field.span))

    @in_one_thread
    def derivative(self, changes: Mapping[Any, Any]) -> dict[Any, Array]:
        """As a tracker's. A change is for all members, or has a row for each."""
        return optima_of(self).derivative(changes)

    @in_one_thread
    def backward(
        self, gradients: Mapping[Any, Any], parameters: Iterable[Any] | None = None
    ) -> dict[Any, Array]:
        """As a tracker's. For a value that the members share, add up their gradients."""
        return optima_of(self).backward(gradients, parameters)

    def __len__(self) -> int:
        return self._size

    def __repr__(self) -> str:
        return f"<Batch of {self._size} trackers by {self._driver.settings['method']}>"

    def __reduce__(self) -> NoReturn:
        raise Error(
            "A batch cannot be copied or pickled. Make another, with this one's decisions as its "
            "`start`."
        )

    def _compile(self, blocks: Blocks, t: Any) -> None:
        """For these parameters to move. Members that have started go on from their decisions."""
        model, size = self._driver.model, self._size
        theta = theta_of(0, self._driver.inputs.theta, blocks)
        formulas = Formulas(model, theta, list(blocks), size)
        formulas.check(blocks, t)
        shared = compile_shared(self._driver, theta, list(blocks), t)
        starts = self._starts
        if self._workers and self._has_started.any():
            x, duals = (
                np.where(self._has_started[:, None], self._held(name), getattr(starts, name))
                for name in ("x", "duals")
            )
            starts = Starts(x, duals)
        edges = [size * k // self._threads for k in range(self._threads + 1)]
        shares = itertools.starmap(range, itertools.pairwise(edges))
        self._workers = [Worker(copy_of(shared), members, starts) for members in shares]
        self._formulas, self._starts, self._kept = formulas, starts, {}
        self._seconds = 0.0  # a first step is Python's, and threads would only contend for it

    def _run(self, t: Any, blocks: Blocks) -> None:
        first, *others = self._workers
        if not others or self._seconds < _WORTH_THREADS:
            for worker in self._workers:
                worker.step(t, blocks)
        else:
            with ThreadPoolExecutor(len(others), "tvopt") as pool:
                try:
                    running = [pool.submit(worker.step, t, blocks) for worker in others]
                    first.step(t, blocks)
                    for each in running:
                        each.result()
                except BaseException:
                    for worker in others:
                        worker.stop()
                    raise
        self._seconds = sum(worker.seconds for worker in self._workers)

    @property
    def _has_started(self) -> Array:
        return np.concatenate([worker.taken for worker in self._workers]) > 0

    def _if_started(self, read: Callable[[], Array]) -> Array | None:
        return np.where(self._has_started, read(), np.nan) if self._workers else None

    def _gather(self, find: Callable[[Any], View], span: slice = slice(None)) -> Array:
        """A copy of what each member has in a view of the compiled sample."""
        return np.concatenate([each.column(find(each.compiled))[:, span] for each in self._workers])

    def _gather_all(self, name: str) -> list[Array]:
        """The same for each view in the compiled sample's list of this name."""
        shares = (map(each.column, getattr(each.compiled, name)) for each in self._workers)
        return list(map(np.concatenate, zip(*shares, strict=True)))

    def _column(self, name: str) -> Array:
        return self._gather(lambda compiled: compiled.columns[name])[:, 0]

    def _held(self, name: str, span: slice = slice(None)) -> Array:
        start = getattr(self._starts, name)[:, span]
        if not self._workers:
            return start
        held = self._gather(lambda compiled: compiled.held[name], span)
        waiting = ~self._has_started
        held[waiting] = start[waiting]
        return held

    def _inputs(self) -> Blocks:
        """The values that the next sample has, unless it is given others."""
        return self._blocks("inputs")

    def _parameters(self) -> Blocks:
        """The values of each member's last sample."""
        return self._blocks("accepted")

    def _blocks(self, name: str) -> Blocks:
        if not self._workers:
            return self._kept
        return dict(zip(self._workers[0].compiled.feeds, self._gather_all(name), strict=True))

    def _measure(self) -> list[Array]:
        return self._formulas.measure(self._parameters(), self._held("x"))

    def _leaf_field(self, leaf: Any) -> Any:
        return leaf_field(self._workers[0].driver if self._workers else self._driver, leaf)


def optima_of(batch: Batch) -> Optima:
    """What the derivatives of its last step need."""
    driver = batch._driver
    if not isinstance(batch.method, Exact):
        raise refuse_method(driver.settings["method"])
    if not batch._workers:
        refuse_status(None)
    if batch._was_interrupted:
        raise ModelError("The last step was interrupted. Take it again before any derivative.")
    sample: Any = batch._workers[0].compiled
    if batch._derivatives is None:
        parts = driver.inputs, driver.source.variables, sample.form
        batch._derivatives = functools.cache(functools.partial(Derivatives, *parts))
    columns = [*batch._gather_all("optimum_views"), batch._column("optimality")]
    return Optima(
        batch._derivatives, driver.inputs.theta, batch._parameters(), columns, batch.status
    )
