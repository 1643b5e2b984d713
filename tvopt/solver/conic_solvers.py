"""Clarabel and SCS, called directly on a conic problem."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import clarabel
import numpy as np
import scipy.sparse as sp

from tvopt import functions as fn
from tvopt.model.terms import Term
from tvopt.packing import Array
from tvopt.solver.cones import ConicProblem

_CLARABEL = {
    "verbose": False,
    "max_threads": 1,
    "presolve_enable": False,
    "chordal_decomposition_enable": False,
}
# It stops earlier where rounding ends its progress, and the point is judged by its residuals.
TIGHT = {"tol_gap_abs": 1e-13, "tol_gap_rel": 1e-13, "tol_feas": 1e-12, "tol_infeas_rel": 1e-11}
CAUTIOUS = TIGHT | {"max_step_fraction": 0.8, "static_regularization_constant": 1e-7}

_SCS = {"verbose": False, "eps_abs": 1e-11, "eps_rel": 1e-11, "eps_infeas": 1e-9, "max_iters": 5000}


class Result(NamedTuple):
    """A solution, or a certificate that there is none. Neither is to be taken on trust."""

    w: Array
    slack: Array
    z: Array
    claim: str  # "solved", "infeasible", "unbounded", or nothing

    @property
    def is_certificate(self) -> bool:
        return self.claim in ("infeasible", "unbounded")


def by_clarabel(problem: ConicProblem, options: Mapping[str, float], seconds: float) -> Result:
    settings = clarabel.DefaultSettings()
    for name, value in (_CLARABEL | dict(options) | {"time_limit": seconds}).items():
        setattr(settings, name, value)
    order = _triangles_by_column(problem)
    A = sp.csc_array(sp.csr_array(problem.A)[order])
    cones = [cone for term in problem.cones for cone in _clarabel_cones(term)]
    P = sp.csc_array(sp.triu(problem.P))
    solution = clarabel.DefaultSolver(P, problem.q, A, problem.b[order], cones, settings).solve()

    status = str(solution.status)
    back = np.argsort(order)
    claim = {"Solved": "solved", "PrimalInfeasible": "infeasible", "DualInfeasible": "unbounded"}
    slack, z = np.array(solution.s)[back], np.array(solution.z)[back]
    return Result(np.array(solution.x), slack, z, claim.get(status.removeprefix("Almost"), ""))


def by_scs(problem: ConicProblem, start: Result | None, seconds: float) -> Result:
    import scs  # only large semidefinite programs need it

    cones: dict[str, Any] = {"z": 0, "l": 0, "q": [], "s": [], "ep": 0, "p": []}
    for term in problem.cones:
        key, listed = _scs_cones(term)
        cones[key] += listed
    P, A = sp.csc_matrix(sp.triu(problem.P)), sp.csc_matrix(problem.A)
    limit = {"time_limit_secs": seconds} if seconds < math.inf else {}
    solver = scs.SCS({"P": P, "A": A, "b": problem.b, "c": problem.q}, cones, **_SCS, **limit)
    if start is not None and (len(start.z), len(start.w)) == A.shape:
        solution = solver.solve(x=start.w, y=start.z, s=start.slack)
    else:
        solution = solver.solve()
    status = solution["info"]["status"].split()[0]
    if status == "interrupted":  # SCS takes the signal for itself
        raise KeyboardInterrupt
    claim = status if status in ("solved", "infeasible", "unbounded") else ""
    return Result(solution["x"], solution["s"], solution["y"], claim)


def _triangles_by_column(problem: ConicProblem) -> Array:
    """The order of the rows in which Clarabel reads symmetric matrices."""
    order = np.arange(len(problem.b))
    top = 0
    for term in problem.cones:
        if term.function == fn.PSD:
            for start, size in zip(top + term.starts, term.sizes, strict=False):
                columns = np.triu_indices(_side(size))[1]
                order[start : start + size] = start + np.argsort(columns, kind="stable")
        top += term.argument.size
    return order


def _clarabel_cones(term: Term) -> list[Any]:
    match term.function:
        case fn.ZERO:
            return [clarabel.ZeroConeT(term.count)]
        case fn.NONPOS:
            return [clarabel.NonnegativeConeT(term.count)]
        case fn.PSD:
            return [clarabel.PSDTriangleConeT(_side(size)) for size in term.sizes]
        case fn.EXP_CONE:
            return [clarabel.ExponentialConeT() for _ in range(term.count)]
        case fn.POWER_CONE:
            return [clarabel.PowerConeT(alpha) for alpha in term.data[0].at(np.ones(1))]
    return [clarabel.SecondOrderConeT(int(size)) for size in term.sizes]


def _scs_cones(term: Term) -> tuple[str, Any]:
    match term.function:
        case fn.ZERO:
            return "z", term.count
        case fn.NONPOS:
            return "l", term.count
        case fn.PSD:
            return "s", [_side(size) for size in term.sizes]
        case fn.EXP_CONE:
            return "ep", term.count
        case fn.POWER_CONE:
            return "p", term.data[0].at(np.ones(1)).tolist()
    return "q", term.sizes.tolist()


def _side(size: int) -> int:
    """Of the symmetric matrix whose triangle has that many entries."""
    return math.isqrt(2 * size)
