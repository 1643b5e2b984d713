"""A small model that may never come again is not worth compiling.

CVXPY and Clarabel solve it, and Newton's method refines their answer. Unless that is then exact to
nearly the last digit, the model is left to the exact solver after all.
"""

import time
from typing import Any

import cvxpy as cp
import numpy as np

from tvopt.compiler.definiteness import settle_quadratic_forms
from tvopt.compiler.interception import InterceptedProblem
from tvopt.compiler.outline import Outline
from tvopt.compiler.simplicity import is_small_and_simple
from tvopt.compiler.unpacking import write_effort
from tvopt.muting import muted
from tvopt.reference.backward_error import exact_point
from tvopt.reference.solver_data import SolverData
from tvopt.solver.progress import Stats


class _Doubt(Exception):
    """It is raised before CVXPY has written anything into the user's objects."""


class _CheckedData(SolverData):
    def __init__(self, data: dict[str, Any], solver: str) -> None:
        self._rows = {"A": data["A"], "b": data["b"]}  # before any is taken for infinite
        super().__init__(data, solver)

    def polished(self, solution: Any) -> Any:
        found = super().polished(solution) if str(solution.status) == "Solved" else None
        if found is None or self._program is None:
            raise _Doubt
        if not (point := exact_point(self._program._replace(**self._rows), found.x, found.z)):
            raise _Doubt
        found.x, found.z = point
        return found


def solve_one_off(model: Any, outline: Outline, began: float) -> bool:
    """Whether it has left a verified optimum in the model."""
    if not is_small_and_simple(outline):
        return False
    settle_quadratic_forms(outline.nodes)
    with muted(), np.errstate(all="ignore"):
        try:
            problem = InterceptedProblem(model.objective, model.constraints, _CheckedData)
            # In steps, since a program that times or logs `solve` should see one call.
            data, chain, inverse = problem.get_problem_data(cp.CLARABEL, solver_opts={})
            problem.unpack_results(chain.solve_via_data(problem, data), chain, inverse)
        except Exception:  # whatever is wrong with the model, the compiler tells it better
            return False
        model.unpack(problem.solution)
    compiling = problem.compilation_time
    iterations = problem.solver_stats.num_iters
    stats = Stats("Clarabel", iterations, factorizations=iterations)
    write_effort(model, compiling, time.perf_counter() - began - compiling, stats)
    return True
