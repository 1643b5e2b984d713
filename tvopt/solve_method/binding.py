"""Joins a `cp.Problem` to a solver: one lent by the models like it, or else one of its own."""

import contextlib
import time
import weakref
from typing import Any, NamedTuple

import cvxpy as cp

from tvopt.compiler.changes import BoundsRecord, contents_of
from tvopt.compiler.leaves import given_value
from tvopt.compiler.outline import Outline, outline_of
from tvopt.compiler.source import Objects
from tvopt.compiler.unpacking import Unpacker
from tvopt.errors import ModelError, SignalError
from tvopt.methods.exact import Exact
from tvopt.problem import Problem
from tvopt.solve_method.model_solver import ModelSolver
from tvopt.solve_method.one_off import solve_one_off
from tvopt.solve_method.structures import STRUCTURES, Loan

_MOST_BINDINGS = 4  # of one model, each with its own options
_PATIENCE = 4  # a second compilation waits until the samples have cost so many times the first
_NOT_SOLVED = 'The last solve of the model was not by tvopt. Call `solve(method="tvopt")` first.'


class _NotDCP(ModelError, cp.error.DCPError):
    """A `ModelError` that code written for CVXPY's `DCPError` also catches."""


class _NoValue(ModelError, cp.error.ParameterError):
    """A `ModelError` that code written for CVXPY's `ParameterError` also catches."""


class Solved(NamedTuple):
    """The solver that took a model's last solve, and the unpacker that got the answer.

    Each list pairs the model's own objects with the solver's. A solver that serves rebuilt models
    has further parameters, which stand for constants.
    """

    solver: ModelSolver
    unpacker: Unpacker
    variables: list[tuple[Any, Any]]
    parameters: list[tuple[Any, Any]]


class Binding:
    """Solves one model again and again, with one set of options.

    At first every parameter may move, so that none makes it compile twice. But constant matrices
    make quicker programs, so a loop that goes on for long without changing them is compiled again.
    """

    def __init__(self, model: Any, options: dict[str, Any]) -> None:
        self.options = options
        self._model = weakref.ref(model)
        self._method = Exact(**options)
        self._solver: ModelSolver | None = None
        self._problem: Problem | None = None  # the model itself, once that has been compiled
        self._was_one_off = False

    def solve(self, began: float) -> str | None:
        if self._solver is None or self._bounds.changed():
            return self._solve_first(began)
        if self._is_shared():
            self._compile()
        elif self._steady or self._steady_constants:
            self._review_coefficients()
        status = self._solve_attached(began)
        self._seconds += time.perf_counter() - began
        return status

    def solved(self) -> Solved:
        if self._solver is None:
            if not self._was_one_off:
                raise ModelError(_NOT_SOLVED)
            self._compile().tracker.step(0.0)  # a one-off has no parameter that could have moved
        assert self._solver is not None
        variables = list(zip(self._objects.variables, self._solver.source.variables, strict=True))
        return Solved(self._solver, self._unpacker, variables, self._parameters)

    def _solve_first(self, began: float) -> str | None:
        self._solver = self._problem = None
        model = self._model()
        outline = None if self._was_one_off else outline_of(model)
        if outline is not None and (loan := STRUCTURES.lend(outline, self._method)):
            self._borrow(loan, outline)
            return self._solve_attached(began)
        if outline is not None and not self.options and solve_one_off(model, outline, began):
            self._was_one_off = True
            STRUCTURES.note(outline, self._method, None)
            return "optimal"
        solver = self._compile()
        status = self._take_sample(began)
        if outline is not None:
            STRUCTURES.note(outline, self._method, solver.point())
        return status

    def _solve_attached(self, began: float) -> str | None:
        if self._problem is None:
            # What a lent solver refuses is refused again by the model's own, in the user's terms.
            with contextlib.suppress(SignalError):
                return self._take_sample(began)
            self._compile()
        return self._take_sample(began)

    def _take_sample(self, began: float) -> str | None:
        assert self._solver is not None
        values = {key: given_value(parameter) for parameter, key in self._moving}
        if any(value is None for value in values.values()):
            _require_values(self._objects.parameters)
        return self._solver.solve(values | self._constants, self._unpacker, began)

    def _is_shared(self) -> bool:
        """Whether another model has used the solver since. Each then needs its own warm start."""
        return self._solver is not None and self._solver.last not in (None, self._unpacker.token)

    def _borrow(self, loan: Loan, outline: Outline) -> None:
        source = loan.solver.source
        parameters = [each for each in source.parameters if each not in loan.values]
        groups = source.variables, parameters, source.constraints
        own = [loan.template.counterparts(group, outline) for group in groups]
        self._attach(loan.solver, Objects(own[0], own[1], own[2], self._model), loan.values)

    def _compile(self) -> ModelSolver:
        """Gets a solver of its own."""
        self._problem = problem = self._problem or _own_problem(self._model())
        _require_values(problem._source.parameters)
        start = None if self._solver is None or self._is_shared() else self._solver.point()
        solver = ModelSolver(problem, self._method, start)
        self._attach(solver, problem._source.objects, {})
        return solver

    def _attach(self, solver: ModelSolver, objects: Objects, constants: dict[Any, Any]) -> None:
        self._solver, self._objects, self._constants = solver, objects, constants
        self._unpacker = Unpacker(objects, solver.model)
        self._bounds = BoundsRecord(objects.variables)
        keys = [each for each in solver.source.parameters if each not in constants]
        self._moving = self._parameters = list(zip(objects.parameters, keys, strict=True))
        self._seconds = 0.0
        # The coefficients that have not changed, each parameter with its value.
        sizes = solver.coefficient_sizes if self._method.deadline is None else {}
        self._steady_constants = sum(sizes.get(each, 0) for each in constants)
        self._steady = [
            (parameter, sizes[key], contents_of(given_value(parameter)))
            for parameter, key in self._parameters
            if key in sizes and not isinstance(parameter, cp.CallbackParam)
        ]

    def _review_coefficients(self) -> None:
        """Makes constants of those that have long been steady, until one of them changes."""
        assert self._solver is not None
        steady = [each for each in self._steady if each[2] == contents_of(given_value(each[0]))]
        if self._moving is not self._parameters:
            if len(steady) < len(self._steady):
                self._compile()
                self._steady = []
            return
        self._steady = steady
        entries = self._steady_constants + sum(size for _, size, _ in steady)
        if 2 * entries <= sum(self._solver.coefficient_sizes.values()):
            self._steady, self._steady_constants = [], 0
        elif self._seconds > _PATIENCE * self._solver.setup_seconds:
            self._compile()
            self._steady = steady
            fixed = {parameter for parameter, *_ in steady}
            self._moving = [pair for pair in self._parameters if pair[0] not in fixed]


class _Bindings(list[Binding]):
    """A model holds these, the last used first. Its copies and pickles get None."""

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return type(None), ()


def binding_for(model: Any, options: dict[str, Any]) -> Binding:
    bindings = getattr(model, "_tvopt_bindings", None)
    if bindings is None:
        bindings = model._tvopt_bindings = _Bindings()
    elif bindings and bindings[0].options == options:
        return bindings[0]
    found = next((each for each in bindings if each.options == options), None)
    found = found or Binding(model, options)
    bindings[:] = [found, *(each for each in bindings if each is not found)][:_MOST_BINDINGS]
    return found


def solved(model: Any) -> Solved:
    """What is behind the model's last solve. It changes nothing that the user can see."""
    bindings = getattr(model, "_tvopt_bindings", None)
    if not bindings or getattr(model.solver_stats, "solver_name", None) != "tvopt":
        raise ModelError(_NOT_SOLVED)
    return bindings[0].solved()


def _own_problem(model: Any) -> Problem:
    try:
        problem = Problem.from_cvxpy(model)
    except ModelError as refusal:
        raise refusal if model.is_dcp() else _NotDCP(*refusal.args) from None
    problem._signals = {}  # CVXPY reads `.value` alone
    return problem


def _require_values(parameters: list[Any]) -> None:
    if missing := [each.name() for each in parameters if given_value(each) is None]:
        raise _NoValue(f"The parameter {', '.join(missing)} has no value. Set its `.value`.")
