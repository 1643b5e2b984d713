"""`Tracker`: a method with its state."""

import copy
import functools
import math
from collections.abc import Iterable, Mapping
from threading import get_ident
from typing import Any, Literal

from tvopt.compiler.expressions import Expressions, is_compound
from tvopt.compiler.source import Source
from tvopt.compiler.unpacking import Unpacker
from tvopt.conflicts.conflict import Conflict
from tvopt.conflicts.search import find_conflict
from tvopt.derivatives.questions import Derivatives, refuse_method, refuse_status
from tvopt.derivatives.sensitivity import Optimum
from tvopt.errors import Error
from tvopt.explain.explanation import Explanation
from tvopt.methods.exact import Exact
from tvopt.methods.options import MethodOptions
from tvopt.packing import Array, Field
from tvopt.results.lookup import find_variable
from tvopt.results.run import Run
from tvopt.signals.inputs import PARAMETER_LOCK
from tvopt.signals.times import Times, seconds
from tvopt.solver.progress import Stats
from tvopt.status import WAYS
from tvopt.tracking.driver import Driver, constraint_field, leaf_field
from tvopt.tracking.exact_driver import ExactDriver
from tvopt.tracking.guards import Assignments, in_one_thread, in_use
from tvopt.tracking.run_loop import RunLoop


class Tracker:
    """A method with its state, made by `Problem.tracker`.

    It can be deep-copied or pickled between samples, and the copy continues bit for bit. It serves
    one thread at a time.
    """

    _loop_type: type[RunLoop] = RunLoop

    def __init__(self, driver: Driver) -> None:
        self._driver = driver
        self._holder: int | None = None  # the thread that is using the tracker
        pairs = zip(driver.source.variables, driver.model.variables, strict=True)
        self._variables = {id(variable): field for variable, field in pairs}
        self._expressions = Expressions(functools.partial(leaf_field, driver))
        self._assignments = Assignments(driver)
        self._derivatives: Derivatives | None = None
        self._last_optimum: tuple[tuple[int, int], Optimum] | None = None

    @property
    def method(self) -> MethodOptions:
        """The method in use, also where "auto" chose it."""
        return self._driver.method

    @property
    @in_one_thread
    def status(self) -> str | None:
        """What the last sample's decision is worth, such as "optimal" or "lagging"."""
        return self._driver.status()

    @property
    @in_one_thread
    def optimality(self) -> float | None:
        """How far the optimality conditions are from holding, free of units; 0 at a solution."""
        return self._driver.optimality()

    @property
    @in_one_thread
    def stats(self) -> Stats | None:
        """Under `Exact`, the last sample's `way`, `iterations` and `factorizations`; else None."""
        way, *counts = map(self._driver.column, ("way", "iterations", "factorizations"))
        return None if way is None else Stats(WAYS[int(way)], *(int(each or 0) for each in counts))

    @property
    @in_one_thread
    def objective(self) -> float | None:
        """The objective of the decision at the last sample; None before the first."""
        return self._driver.measure()[0] if self._driver.has_started else None

    @property
    @in_one_thread
    def violation(self) -> float | None:
        """The decision's largest violation of a constraint; None before the first sample."""
        return self._driver.measure()[1] if self._driver.has_started else None

    @property
    @in_one_thread
    def residual(self) -> float | None:
        """‖T(s) − s‖ of the last step; None before the first."""
        return self._column("residual")

    @property
    @in_one_thread
    def error_bound(self) -> float | None:
        """A proven bound on ‖x − x*‖ at the last sample, or None where theory gives none."""
        bound = self._driver.error_bound()
        return None if math.isnan(bound) else bound

    def step(self, t: Any, values: Mapping[Any, Any] | None = None) -> None:
        """Takes the sample at time `t`. `values` maps parameters to values, ahead of their signals.

        A parameter without a signal keeps a value given here. If the step fails, the tracker is
        as it was before. After Ctrl-C it has taken the whole sample, or none of it.
        """
        driver, assignments = self._driver, self._assignments
        thread = get_ident()
        if self._holder is not None:
            raise in_use(self._holder)
        self._holder = thread  # as in `in_one_thread`, whose call would take too long here
        try:
            if driver.taken >= assignments.due or assignments.record.was_assigned():
                assignments.check(values)
            driver.step(t, values)
        finally:
            self._holder = None

    def run(
        self,
        times: Any,
        *,
        reference: bool | int = False,
        reference_options: Mapping[str, Any] | None = None,
        metrics: bool | Literal["all"] = True,
        keep: Any = None,
        progress: bool | None = None,
    ) -> Run:
        """Takes many samples, continuing from the present state.

        Args:
            times: Numbers or datetimes.
            reference: True to solve every sample exactly as well, or N for every Nth.
            reference_options: The `solver` and its options, as for `Problem.reference`.
            metrics: False skips the objective, the violation and the error bound. "all" also has
                the error bound at each sample where that takes a solve.
            keep: The variables, and the constraints' multipliers, to record; by default all.
            progress: Whether to show a bar; by default on long work in a terminal or notebook.

        An error or Ctrl-C carries the samples finished so far as its `partial` attribute.
        """
        options = {"reference_options": reference_options, "metrics": metrics, "keep": keep}
        thread = get_ident()
        if self._holder is not None:
            raise in_use(self._holder)
        self._holder = thread
        try:
            self._assignments.check()
            loop = self._loop_type(self._driver, Times.of(times), reference=reference, **options)
            return loop.run(progress)
        finally:
            self._holder = None

    @in_one_thread
    def restart(self, start: Any = None) -> None:
        """Forgets the state and the tuning, so that the next sample is a first one.

        `start` is as for `Problem.tracker`. Parameters keep the values that `step` gave them.
        """
        self._driver.restart(start)
        self._assignments.due = 0

    def value(self, variable: Any) -> Array:
        """A copy of the present decision for a variable, or for the one so named.

        Any CVXPY expression of the variables and the last sample's parameters works too.
        """
        if (field := self._variables.get(id(variable))) is not None:
            return field.read(self._held("x"))
        return self._evaluate(variable, self._held("x"))

    def dual(self, constraint: Any) -> Any:
        """A copy of a constraint's multiplier, in CVXPY's shape and sign."""
        return constraint_field(self._driver, constraint).read(self._held("duals"))

    @in_one_thread
    def forecast(self, variable: Any, t: Any = None) -> Array:
        """The decision anticipated for time `t`, by default the next sample at the last spacing.

        Without `predict` it is the present decision.
        """
        if not self._driver.has_started:
            return self.value(variable)
        return self._evaluate(variable, self._driver.forecast(None if t is None else seconds(t)))

    @in_one_thread
    def unpack(self) -> None:
        """Writes the last sample into the CVXPY variables, constraints and parameters.

        The model of `Problem.from_cvxpy` also gets its `value` and `status`. A decision that is not
        verified is "optimal_inaccurate" there.
        """
        self._unpacker.write_point(self._held("x"), self._held("duals"))
        if not self._driver.has_started:
            self._unpacker.erase_outcome()
            return
        with PARAMETER_LOCK:
            self._unpacker.write_parameters(self._driver.parameters())
        self._assignments.forget()
        self._unpacker.write_outcome(self.status, self._driver.measure()[0])

    @in_one_thread
    def explain(self) -> Explanation:
        """As `Problem.explain`, with the constants and the step at the last sample."""
        return self._driver.explainer()()

    @in_one_thread
    def conflict(self) -> Conflict | None:
        """The constraints that contradict each other, if the last sample is infeasible.

        It is worked out at each call, by exact solves that leave the tracker as it is.
        """
        if self.status != "infeasible":
            return None
        driver = self._driver
        asked = self.method.accuracy if isinstance(self.method, Exact) else math.inf
        accuracy = min(asked, Exact.accuracy)
        return find_conflict(driver.model, driver.parameters(), accuracy, is_infeasible=True)

    @in_one_thread
    def derivative(self, changes: Mapping[Any, Any]) -> dict[Any, Array]:
        """Each variable's change to first order, given `{parameter: change}`.

        Like `backward` and `jacobian`, it is of the last sample, and warns if that has a kink.
        """
        derivatives, optimum = self._differentiate()
        return derivatives.changes(optimum, changes)

    @in_one_thread
    def backward(
        self, gradients: Mapping[Any, Any], parameters: Iterable[Any] | None = None
    ) -> dict[Any, Array]:
        """A loss's gradient for each parameter, or each listed, given `{variable: gradient}`."""
        derivatives, optimum = self._differentiate()
        return derivatives.gradients(optimum, gradients, parameters)

    @in_one_thread
    def jacobian(self, variable: Any, parameter: Any) -> Array:
        """All their partial derivatives, in the shape `variable.shape + parameter.shape`."""
        derivatives, optimum = self._differentiate()
        return derivatives.jacobian(optimum, variable, parameter)

    @in_one_thread
    def is_differentiable(self) -> bool:
        """Whether the last sample's solution is unique, and has no kink in any parameter."""
        derivatives, optimum = self._differentiate()
        model = self._driver.model
        return derivatives.doubt(optimum, model.variables, model.parameters) is None

    def __repr__(self) -> str:
        return f"<Tracker by {self._driver.settings['method']}, after {self._driver.taken} samples>"

    @in_one_thread
    def __reduce__(self) -> tuple[Any, ...]:
        # The source goes first, since it orders its nodes so that pickling never recurses far.
        return _unpickled, (type(self), self._driver.source, self._driver)

    @in_one_thread
    def __deepcopy__(self, memo: dict[int, Any]) -> "Tracker":
        return type(self)(self._driver.copy())

    def __copy__(self) -> "Tracker":
        return copy.deepcopy(self)

    @functools.cached_property
    def _unpacker(self) -> Unpacker:
        return Unpacker(self._driver.source.objects, self._driver.model)

    def _differentiate(self) -> tuple[Derivatives, Optimum]:
        driver = self._driver
        if not isinstance(driver, ExactDriver):
            raise refuse_method(driver.settings["method"])
        refuse_status(driver.status())
        assert driver.compiled is not None
        if self._derivatives is None:
            self._derivatives = driver.new_derivatives()
        sample = driver.revision, driver.taken
        if self._last_optimum is None or self._last_optimum[0] != sample:
            self._last_optimum = sample, driver.compiled.optimum()
        return self._derivatives, self._last_optimum[1]

    def _evaluate(self, wanted: Any, x: Array) -> Array:
        if is_compound(wanted):
            return self._expressions.value(wanted, x, self._driver.parameters)
        return self._field(wanted).read(x)

    def _field(self, variable: Any) -> Field:
        return find_variable(variable, self._driver.model.variables, (), by_name=False)

    def _column(self, name: str) -> float | None:
        value = self._driver.column(name)
        return value if value is not None and math.isfinite(value) else None

    def _held(self, name: str) -> Array:
        driver, holder = self._driver, self._holder
        if holder is not None and holder != get_ident():
            raise in_use(holder)
        if driver.is_sampling:
            raise Error(
                "A signal cannot read the tracker during `run`, which samples signals ahead of "
                "the steps. For a closed loop, call `step`."
            )
        return driver.held(name)


def _unpickled(kind: type[Tracker], source: Source, driver: Driver) -> Tracker:
    """Kernels write to their arrays, and joblib, for one, hands out shared or read-only maps."""
    return kind(driver.copy())
