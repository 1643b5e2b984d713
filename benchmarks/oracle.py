"""Solutions to judge every tool by. They come from CVXPY's solvers, and owe nothing to tvopt.

Default tolerances do not serve: on `battery`, whose costs are about 1e-5 a watt, they leave HiGHS
1e-4 off in cost. On curved cones an interior-point method gets only half of the minimizer's
digits, so the oracle is SCS, which also solves QPs to ten digits.
"""

import warnings
from typing import Any

import cvxpy as cp

_STALLED = 1e-8


def options(solver: str, tolerance: float) -> dict[str, Any]:
    """Every tolerance of a solver at one value, under the solver's own names."""
    names = {
        cp.CLARABEL: ["tol_feas", "tol_gap_abs", "tol_gap_rel"],
        cp.DAQP: ["primal_tol"],
        cp.HIGHS: ["primal_feasibility_tolerance", "dual_feasibility_tolerance"],
        cp.OSQP: ["eps_abs", "eps_rel"],
        cp.PIQP: ["eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"],
        cp.SCS: ["eps_abs", "eps_rel"],
    }
    return dict.fromkeys(names[solver], tolerance)


class Oracle:
    """Solves a model at its parameters' present values, and leaves the solution in it."""

    def __init__(self, model: cp.Problem, solver: tuple[str, float] | None = None) -> None:
        """`solver` is a name and a tolerance, for a model that the usual ones do not suit."""
        self.model = cp.Problem(model.objective, model.constraints)  # with its own warm start
        self.solver, tolerance = solver or ((cp.HIGHS, 1e-10) if model.is_lp() else (cp.SCS, 1e-11))
        self.options = options(self.solver, tolerance)
        self.accepted = [cp.OPTIMAL]
        if self.solver == cp.CLARABEL:  # it goes on until it stalls, and may do so only this late
            self.options |= {f"reduced_{name}": _STALLED for name in self.options}
            self.accepted.append(cp.OPTIMAL_INACCURATE)

    def solve(self) -> float:
        with warnings.catch_warnings(action="ignore"):
            self.model.solve(solver=self.solver, **self.options)
        if self.model.status not in self.accepted:
            raise RuntimeError(f"The oracle, {self.solver}, ended as {self.model.status}.")
        return float(self.model.value)
