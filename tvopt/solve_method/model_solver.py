"""A compiled problem that answers in CVXPY's objects, which may be those of another model."""

import threading
import time
from collections.abc import Mapping
from typing import Any

from tvopt.compiler.unpacking import Unpacker, write_effort
from tvopt.engine.program import Program
from tvopt.methods.exact import Exact
from tvopt.muting import muted
from tvopt.packing import Array
from tvopt.problem import Problem
from tvopt.status import NO_SOLUTION
from tvopt.tracking.exact_driver import ExactDriver
from tvopt.tracking.input_writer import InputWriter
from tvopt.tracking.tracker import Tracker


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

    def point(self) -> Array:
        with self._lock:
            return self._driver.held("x").copy()

    def solve(self, values: Mapping[Any, Any], unpacker: Unpacker, began: float) -> str | None:
        """Takes one sample, and returns its status. The call from CVXPY came at `began`."""
        driver = self._driver
        with self._lock, muted():  # CVXPY tells of an infeasible sample by its status alone
            driver.preparing = 0.0
            ready = time.perf_counter()
            driver.step(float(driver.taken), values)
            self.last = unpacker.token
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
