"""Solves a private copy of the model with CVXPY, for one θ after another."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from tvopt.compiler.interception import InterceptedProblem
from tvopt.compiler.leaves import packed_value
from tvopt.compiler.notation import describe
from tvopt.compiler.source import Source, store_all
from tvopt.errors import MethodError
from tvopt.model.model import Model
from tvopt.muting import muted
from tvopt.packing import Array, Field
from tvopt.reference.solver_data import SolverData

SOLUTION_PRESENT = tuple(cp.settings.SOLUTION_PRESENT)  # the statuses that come with a point

# CVXPY's compiled form is a tensor over all entries of the parameters.
_LARGEST_COMPILED = 20_000
# The way through CVXPY that has the fewest gaps, and is the slowest.
_SAFEST_ROUTE = {"ignore_dpp": True, "use_quad_obj": False}
# How releases of CVXPY say that a solver lacks a cone.
_MISSING_CONE_PHRASES = "cannot solve", "could not be reduced", "do not support"


class ReferenceSolution(NamedTuple):
    """A solver's answer at one θ. What it did not give is NaN, and "optimal" means verified."""

    status: str
    objective: float
    x: Array
    duals: Array


class ReferenceSolver:
    """Solves a copy of the user's model at a given θ, with one of CVXPY's solvers."""

    def __init__(self, source: Source, model: Model) -> None:
        self.model = model
        self.copy = source.copy()
        with muted():
            # A constraint that is listed twice would report half of its multiplier.
            distinct = {id(each): each for each in self.copy.constraints}
            self.problem = InterceptedProblem(
                self.copy.objective, list(distinct.values()), SolverData
            )
        self.complaint = ""  # CVXPY's words at the last failure
        entries = sum(field.size for field in model.coefficients)
        # Compiled, an odd power would keep its base from being negative.
        is_cheap = entries <= _LARGEST_COMPILED and not source.signed_powers
        self._route = {"ignore_dpp": not (is_cheap and self.problem.is_dpp())}

    def __call__(self, theta: Array, solver: Any, options: Mapping[str, Any]) -> ReferenceSolution:
        store_all(self.copy.parameters, self.model.parameters, theta)
        for variable in self.copy.variables:
            variable.value = None  # some atoms would compute with the last solution, and fail
        status = self._status(solver, options)
        model = self.model
        duals = np.full(self.model.dual_size, np.nan)
        if status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            return ReferenceSolution(status, np.nan, np.full(model.user_size, np.nan), duals)
        for constraint, field in zip(self.copy.constraints, model.constraints, strict=True):
            if all(each.value is not None for each in constraint.dual_variables):
                duals[field.span] = _multiplier(constraint, field)
        pairs = zip(self.copy.variables, model.variables, strict=True)
        x = np.concatenate([packed_value(variable, field.parts[0]) for variable, field in pairs])
        return ReferenceSolution(status, self.problem.solution.opt_val, x, duals)

    def _status(self, solver: Any, options: Mapping[str, Any]) -> str:
        try:
            with muted(), np.errstate(all="ignore"):
                self.problem.solve(solver, **{"warm_start": False, **self._route, **options})
        except (AssertionError, AttributeError, LookupError, NotImplementedError) as fault:
            if self._route is _SAFEST_ROUTE:
                raise MethodError(
                    f"CVXPY fails on this model ({fault!r}), so there is no reference. "
                    "It can still be tracked without one."
                ) from fault
            self._route = _SAFEST_ROUTE  # some atoms trip CVXPY's shortcuts
            return self._status(solver, options)
        except TypeError as refusal:
            raise MethodError(f"The reference solver refuses its options: {refusal}") from None
        except (cp.SolverError, ValueError) as refusal:
            if any(words in str(refusal) for words in _MISSING_CONE_PHRASES):
                raise MethodError(f"The reference solver does not fit: {refusal}") from None
            self.complaint = str(refusal)
            return cp.SOLVER_ERROR
        status = self.problem.status
        if status == cp.OPTIMAL and not self.problem.is_verified:
            return cp.OPTIMAL_INACCURATE
        return cp.SOLVER_ERROR if status == cp.USER_LIMIT else status


def _multiplier(constraint: Any, field: Field) -> Array:
    try:
        return field.pack(constraint.dual_value)
    except ValueError:
        raise MethodError(
            f"CVXPY changed the shape of `{describe(constraint)}` while it solved, so its answer "
            "is no reference. Write the constraint with no broadcasting."
        ) from None
