"""Steps in between CVXPY and its solver."""

import signal
from collections.abc import Callable
from typing import Any

import cvxpy as cp


class InterceptedProblem(cp.Problem):
    """A CVXPY problem that polishes its solver's answer, while that is still a cone program's.

    `polisher(data, solver)` may mend the solver's data in place. Its `polished(solution)` returns
    a verified result, or None.
    """

    def __init__(
        self, objective: Any, constraints: list[Any], polisher: Callable[[dict[str, Any], str], Any]
    ) -> None:
        super().__init__(objective, constraints)
        self._polisher = polisher

    def get_problem_data(self, *arguments: Any, **options: Any) -> Any:
        data, chain, inverse = super().get_problem_data(*arguments, **options)
        self._solver_data = self._polisher(data, chain.solver.name())
        return data, chain, inverse

    def unpack_results(self, solution: Any, chain: Any, inverse_data: Any) -> None:
        if _was_interrupted(solution):
            signal.raise_signal(signal.SIGINT)
        polished = self._solver_data.polished(solution)
        self.is_verified = polished is not None
        super().unpack_results(polished or solution, chain, inverse_data)

    def unpack(self, solution: Any) -> None:
        """Does not evaluate the objective, which can fail at the edge of its domain."""
        self.variables()  # cached from here on
        objective, self._objective = self._objective, cp.Minimize(0)  # type: ignore[has-type]
        try:
            super().unpack(solution)
        finally:
            self._objective = objective


def _was_interrupted(solution: Any) -> bool:
    """SCS and OSQP catch Ctrl-C themselves, and only report it."""
    if isinstance(solution, dict) and isinstance(solution.get("info"), dict):
        return solution["info"].get("status") == "interrupted"
    return getattr(getattr(solution, "info", None), "status", None) == "interrupted"
