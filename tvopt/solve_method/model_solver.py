"""A compiled problem that answers in CVXPY's objects, which may be those of another model."""

import contextlib
import threading
import time
import weakref
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from tvopt.compiler.unpacking import Unpacker, write_effort
from tvopt.derivatives.questions import Derivatives, refuse_status
from tvopt.derivatives.sensitivity import Optimum
from tvopt.engine.program import Program
from tvopt.methods.exact import Exact
from tvopt.muting import muted
from tvopt.packing import Array
from tvopt.problem import Problem
from tvopt.status import NO_SOLUTION
from tvopt.tracking.exact_driver import ExactDriver
from tvopt.tracking.input_writer import InputWriter
from tvopt.tracking.tracker import Tracker

_Sample = tuple[str | None, Optimum | None]


class _SolvingDriver(ExactDriver):
    """Counts the seconds in which it prepares a sample the slow way, as it does the first."""

    preparing = 0.0

    def fresh_objective(self) -> float:
        """Right after a sample its own instructions can tell, where `measure` would trace anew."""
        self._measurement.run()
        return float(self.started.metrics["objective"].array[0])

    def _write_whole(self, t: Any, values: Mapping[Any, Any] | None) -> InputWriter:
        began = time.perf_counter()
        writer = super()._write_whole(t, values)
        self._measurement = Program(writer.compiled.measurement)
        self.preparing += time.perf_counter() - began
        return writer


class ModelSolver:
    """Takes a sample for each call of `solve`, from any thread.

    Attributes:
        coefficient_sizes: Of the parameters on which factorizations depend.
        last: The unpacker that got the last answer, by its token.
        setup_seconds: What its first sample cost in all.
    """

    def __init__(self, problem: Problem, method: Exact, start: Array | None = None) -> None:
        self.source, self.model = problem._source, problem._model
        self._driver = _SolvingDriver(self.source, self.model, problem._inputs(), method, None)
        if start is not None:
            self._driver.x[:] = start
        self.tracker = Tracker(self._driver)
        self.tracker._assignments.stop()
        fields = set(self.model.coefficients)
        pairs = zip(self.source.parameters, self.model.parameters, strict=True)
        self.coefficient_sizes = {each: field.size for each, field in pairs if field in fields}
        self.last: object = None
        self.setup_seconds = 0.0
        self._lock = threading.Lock()
        self._last_unpacker: Callable[[], Unpacker | None] = lambda: None
        # The status and the optimum of each model that another has followed, while it lives.
        self._former: weakref.WeakKeyDictionary[Unpacker, _Sample] = weakref.WeakKeyDictionary()
        self._derivatives: Derivatives | None = None

    def point(self) -> Array:
        with self._lock:
            return self._driver.held("x").copy()

    def solve(self, values: Mapping[Any, Any], unpacker: Unpacker, began: float) -> str | None:
        """Takes one sample, and returns its status. The call from CVXPY came at `began`."""
        driver = self._driver
        with self._lock, muted():  # CVXPY tells of an infeasible sample by its status alone
            if self.last is not unpacker.token:
                if (former := self._last_unpacker()) is not None and former not in self._former:
                    self._former[former] = self._sample()
                self._last_unpacker = weakref.ref(unpacker)
            driver.preparing = 0.0
            ready = time.perf_counter()
            driver.step(float(driver.taken), values)
            if self.last is not unpacker.token:
                self.last = unpacker.token
                self._former.pop(unpacker, None)
            status, objective = self.tracker.status, driver.fresh_objective()
            if status in NO_SOLUTION:
                unpacker.erase_point()
            else:
                unpacker.write_point(driver.held("x"), driver.held("duals"))
                unpacker.project()
            seconds = time.perf_counter() - began
            self.setup_seconds = self.setup_seconds or seconds
            unpacker.write_outcome(status, objective)
            compiling = ready - began + driver.preparing
            write_effort(unpacker.problem(), compiling, seconds - compiling, self.tracker.stats)
        return status

    @contextlib.contextmanager
    def differentiating(self, unpacker: Unpacker) -> Iterator[tuple[Derivatives, Optimum]]:
        """At the last sample that this unpacker got."""
        with self._lock:
            status, optimum = self._former.get(unpacker) or self._sample()
            refuse_status(status, "the last solve")
            assert optimum is not None
            if self._derivatives is None:
                self._derivatives = self._driver.new_derivatives()
            yield self._derivatives, optimum

    def _sample(self) -> _Sample:
        status, compiled = self._driver.status(), self._driver.compiled
        return status, compiled.optimum() if compiled and status == "optimal" else None
