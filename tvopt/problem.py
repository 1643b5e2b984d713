"""`Problem`: a CVXPY model whose parameters are functions of time."""

import copy
import weakref
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import cvxpy as cp

from tvopt.batch.batch import Batch
from tvopt.compiler.build import compile_model
from tvopt.compiler.changes import BoundsRecord
from tvopt.compiler.checks import check_model
from tvopt.compiler.keys import key_of
from tvopt.compiler.source import Source
from tvopt.conflicts.conflict import Conflict
from tvopt.conflicts.search import find_conflict
from tvopt.engine.control import Halt
from tvopt.errors import ModelError, SignalError, warn
from tvopt.explain.explanation import Explanation
from tvopt.limits import compiling_in_memory
from tvopt.methods.exact import Exact
from tvopt.methods.options import MethodOptions
from tvopt.model.model import Model
from tvopt.model.values import Values
from tvopt.reference.snapshots import solve_all
from tvopt.results.run import Run
from tvopt.signals.feed import as_signal
from tvopt.signals.inputs import Inputs
from tvopt.signals.times import Times
from tvopt.tracking.drivers import driver_for
from tvopt.tracking.split import Split, split_at
from tvopt.tracking.tracker import Tracker


class Problem:
    """A convex problem that moves in time.

    Args:
        objective: A `cp.Minimize` or a `cp.Maximize`.
        constraints: CVXPY constraints.
        signals: Maps parameters to functions of t, `Table`s, Series or DataFrames. An entry
            takes the place of the signal that a `tvopt.Parameter` carries.
    """

    def __init__(
        self,
        objective: Any,
        constraints: Iterable[Any] | None = (),
        *,
        signals: Mapping[Any, Any] | None = None,
    ) -> None:
        if isinstance(constraints, cp.Constraint):
            constraints = [constraints]
        self._source = Source(objective, tuple(constraints or ()))
        check_model(objective, self._source.constraints)
        self._source.stamp()
        self._signals = self._read_signals({} if signals is None else signals)

    @classmethod
    def from_cvxpy(cls, problem: Any, signals: Mapping[Any, Any] | None = None) -> "Problem":
        """An existing `cp.Problem`, which stays as it is."""
        if not isinstance(problem, cp.Problem):
            raise ModelError(f"Expected a cvxpy.Problem, not a {type(problem).__name__}.")
        made = cls(problem.objective, problem.constraints, signals=signals)
        made._source = replace(made._source, problem=weakref.ref(problem))
        return made

    @property
    def objective(self) -> Any:
        """The CVXPY objective."""
        return self._source.objective

    @property
    def constraints(self) -> list[Any]:
        """The CVXPY constraints."""
        return list(self._source.constraints)

    def explain(self, method: MethodOptions | str = "auto") -> Explanation:
        """The pieces, their constants, the step, the guarantee, and how the other methods fit.

        It calls no signal, so constants that depend on a function's values are left open.
        """
        return driver_for(self._source, self._inputs(), method, None).explainer()()

    def tracker(self, method: MethodOptions | str = "auto", *, start: Any = None) -> Tracker:
        """Compiles the problem for a method.

        `start` is None for zeros, `{variable: value}`, or "solve" for the exact primal and dual
        solution of the first sample.
        """
        return Tracker(driver_for(self._source, self._inputs(), method, start))

    def batch(
        self,
        size: int,
        method: MethodOptions | str = "exact",
        *,
        start: Any = None,
        threads: int | None = None,
    ) -> Batch:
        """`size` trackers that share one compilation, and step together on `threads` threads.

        `start` is as for `tracker`, and a value in it may have a row for each member. By default
        there is a thread for each core.
        """
        return Batch(driver_for(self._source, self._inputs(), method, None), size, start, threads)

    def track(
        self,
        times: Any,
        method: MethodOptions | str = "auto",
        *,
        start: Any = None,
        **run_options: Any,
    ) -> Run:
        """Short for `tracker(method, start=start).run(times, **run_options)`."""
        return self.tracker(method, start=start).run(times, **run_options)

    def reference(
        self, times: Any, *, solver: Any = None, progress: bool | None = None, **solver_options: Any
    ) -> Run:
        """The exact solution at each time: by Clarabel, or by SCS where that fails."""
        options = {"solver": solver, **solver_options}
        return solve_all(self._source, self._inputs(), Times.of(times), options, progress)

    def split(self, t: Any) -> Split:
        """The problem at time `t` as f + g, with a gradient and a prox on NumPy vectors.

        Each call compiles anew. For many samples, write a `Custom` method.
        """
        return split_at(self._inputs(), t)

    def __repr__(self) -> str:
        source = self._source
        return (
            f"<Problem with {len(source.variables)} variables, {len(source.constraints)} "
            f"constraints and {len(self._signals)} signals>"
        )

    def __deepcopy__(self, memo: dict[int, Any]) -> "Problem":
        """CVXPY's copies are new objects with new keys, which nothing that was compiled knows."""
        parameters = (each for each in self._source.parameters if key_of(each) in self._signals)
        signals = {each: self._signals[key_of(each)] for each in parameters}
        parts = copy.deepcopy((self.objective, self.constraints, signals), memo)
        return type(self)(*parts[:2], signals=parts[2])

    @cached_property
    def _model(self) -> Model:
        self._bounds = BoundsRecord(self._source.variables)
        with compiling_in_memory():
            return compile_model(self._source)

    def _inputs(self) -> Inputs:
        model = self._model
        if changed := self._bounds.changed():
            warn(
                f"The bounds of {changed[0].name()} have changed since this Problem was compiled, "
                "and its trackers keep the former ones. Make the Problem again, or write bounds "
                "that move with parameters."
            )
        return Inputs(model, self._source.parameters, self._signals)

    def _read_signals(self, given: Mapping[Any, Any]) -> dict[int, Any]:
        parameters = {key_of(each): each for each in self._source.parameters}
        if not isinstance(given, Mapping):
            raise ModelError("`signals` must be a dict from parameters to their signals.")
        signals = {key: getattr(each, "signal", None) for key, each in parameters.items()}
        for parameter, signal in given.items():
            if not isinstance(parameter, cp.Parameter) or key_of(parameter) not in parameters:
                names = ", ".join(each.name() for each in parameters.values()) or "none"
                raise ModelError(
                    f"`signals` has the key {parameter}, which is not a parameter of this problem. "
                    f"Its parameters are: {names}."
                )
            signals[key_of(parameter)] = signal
        return {
            key: as_signal(signal, parameters[key].name())
            for key, signal in signals.items()
            if signal is not None
        }


def conflict(model: Any) -> Conflict | None:
    """The constraints of a `cp.Problem` that contradict each other, or None if they can be met.

    Parameters count with their present `.value`. The model and its variables stay as they are.
    """
    problem = Problem.from_cvxpy(model)
    inputs = Inputs(problem._model, problem._source.parameters, {})
    if missing := sorted(inputs.feeds[key].field.name for key in inputs.unset):
        raise ModelError(f"The parameter {', '.join(missing)} has no value. Set its `.value`.")
    callbacks = inputs.sample(Times.one(0.0), inputs.theta)
    if callbacks.error is not None:
        raise callbacks.error
    theta = inputs.model.slots.complete(inputs.theta_at(callbacks, 0, None, inputs.theta))
    try:
        Values(inputs.model, theta).check_constants()
    except Halt as halt:
        raise SignalError(f"At the present values, {halt.message}") from None
    return find_conflict(inputs.model, theta, Exact.accuracy)
