"""`model.solve(method="tvopt")`: exact tracking behind CVXPY's own interface."""

import dataclasses
import time
from typing import Any

import cvxpy as cp

from tvopt.compiler.changes import BoundsRecord, contents_of
from tvopt.compiler.leaves import value_of
from tvopt.errors import MethodError, ModelError, warn
from tvopt.methods.exact import Exact
from tvopt.problem import Problem
from tvopt.tracking.drivers import driver_for
from tvopt.tracking.solving_tracker import SolvingTracker

_OPTIONS = [field.name for field in dataclasses.fields(Exact)]
# They say how CVXPY would get to an answer, and so cannot change one that is verified.
_WITHOUT_EFFECT = {"warm_start", "ignore_dpp", "canon_backend", "solver_verbose", "bibtex"}
_OTHER_KINDS = {"gp", "qcp", "nlp", "requires_grad"}
_MOST_SOLVERS = 4  # of one model, each with its own options


class _NotDCP(ModelError, cp.error.DCPError):
    """A `ModelError` that code written for CVXPY's `DCPError` also catches."""


class _NoValue(ModelError, cp.error.ParameterError):
    """A `ModelError` that code written for CVXPY's `ParameterError` also catches."""


def solve(
    model: Any,
    solver: Any = None,
    *,
    verbose: bool = False,
    enforce_dpp: bool = False,
    **options: Any,
) -> float:
    """Solves a `cp.Problem` at its parameters' present values, starting from its last solution.

    `options` are those of `Exact`. CVXPY's `solver` and `warm_start` are accepted, and not used.
    """
    options = _exact_options(options) if options else options
    if enforce_dpp and not model.is_dpp():
        raise cp.error.DPPError("The problem is not DPP, which enforce_dpp=True demands.")
    if not model.variables():
        return model.solve()
    cache = getattr(model, "_tvopt_cache", None)
    if cache is None or cache.bounds.changed():
        cache = model._tvopt_cache = _ModelCache(model)
    cache.with_options(options).solve()
    if verbose:
        milliseconds = 1e3 * model.solver_stats.solve_time
        print(f"tvopt: {model.status}, with the value {model.value:.6g}, in {milliseconds:.3g} ms")
    return model.value


def _exact_options(given: dict[str, Any]) -> dict[str, Any]:
    accepted = {
        *_OPTIONS,
        *_WITHOUT_EFFECT,
        *(name for name in _OTHER_KINDS if not given.get(name)),
    }
    if refused := [name for name in given if name not in accepted]:
        raise MethodError(
            f'solve(method="tvopt") does not take {", ".join(f"`{name}`" for name in refused)}. '
            f"It solves DCP problems, with the options {', '.join(_OPTIONS)}. Remove the argument, "
            "or else `method`."
        )
    return {name: value for name, value in given.items() if name in _OPTIONS}


class _ModelCache:
    """What is compiled for a model. The model holds it, and its copies and pickles get None."""

    def __init__(self, model: Any) -> None:
        try:
            self._problem = Problem.from_cvxpy(model)
        except ModelError as refusal:
            raise refusal if model.is_dcp() else _NotDCP(*refusal.args) from None
        self._problem._signals = {}  # CVXPY reads `.value` alone
        self.bounds = BoundsRecord(self._problem._source.variables)
        self._solvers: list[tuple[dict[str, Any], _ModelSolver]] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()

    def with_options(self, options: dict[str, Any]) -> "_ModelSolver":
        for known, solver in self._solvers:
            if known == options:
                return solver
        solver = _ModelSolver(self._problem, Exact(**options))
        self._solvers = [(options, solver), *self._solvers[: _MOST_SOLVERS - 1]]
        return solver


class _ModelSolver:
    """Solves a model again and again, with a tracker that is given the parameters' values.

    Coefficients count as constants for as long as they keep their first values, since constant
    matrices make quicker programs.
    """

    def __init__(self, problem: Problem, method: Exact) -> None:
        parameters = problem._source.parameters
        model = problem._model
        _require_values(parameters)
        self._method = method
        self._tracker = SolvingTracker(driver_for(problem._source, problem._inputs(), method, None))
        self._moving: list[Any] = []
        self._constant: list[tuple[Any, Any]] = []  # each with its first value
        for parameter, field in zip(parameters, model.parameters, strict=True):
            if field in model.coefficients and not isinstance(parameter, cp.CallbackParam):
                self._constant.append((parameter, contents_of(value_of(parameter))))
            else:
                self._moving.append(parameter)
        self._has_recompiled = False

    def solve(self) -> None:
        began = time.perf_counter()
        if self._constant:
            self._let_changed_ones_move()
        values = {each: value_of(each) for each in self._moving}
        if any(value is None for value in values.values()):
            _require_values(self._moving)
        status = self._tracker.solve(values, began)
        if status == "inaccurate" and self._method.deadline is None:
            warn(
                "Solution may be inaccurate: no solver reached the accuracy. Loosen `accuracy`, or "
                "rescale the model."
            )

    def _let_changed_ones_move(self) -> None:
        """Stops treating as constant the coefficients whose values have changed.

        Each change compiles the program again, so at the second one all of them start to move.
        """
        changed = [first != contents_of(value_of(each)) for each, first in self._constant]
        if not any(changed):
            return
        constant = self._constant
        self._constant = []
        for (parameter, first), has_changed in zip(constant, changed, strict=True):
            if has_changed or self._has_recompiled:
                self._moving.append(parameter)
            else:
                self._constant.append((parameter, first))
        self._has_recompiled = True


def _require_values(parameters: list[Any]) -> None:
    if missing := [each.name() for each in parameters if value_of(each) is None]:
        raise _NoValue(f"The parameter {', '.join(missing)} has no value. Set its `.value`.")


cp.Problem.register_solve("tvopt", solve)
