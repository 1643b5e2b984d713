"""The cone program that CVXPY hands to Clarabel or SCS, and what those hand back."""

from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from tvopt import functions as fn
from tvopt.packing import Array
from tvopt.reference.polishing import ConeProgram, Cones, polish

POLISHED_SOLVERS = cp.CLARABEL, cp.SCS

_WORTH_POLISHING = "Solved", "AlmostSolved", "InsufficientProgress", "NumericalError"
_NO_BOUND = 1e20  # from here on, as in Clarabel and HiGHS


class SolverData:
    """Mends `data` in place for the solver. It leaves the data of other solvers alone."""

    def __init__(self, data: dict[str, Any], solver: str) -> None:
        self._solver = solver
        self._program: ConeProgram | None = None
        if solver not in POLISHED_SOLVERS:
            return
        _clear_infinite_bounds(data)
        dims, q = data["dims"], data["c"]
        if not getattr(dims, "pnd", None):  # the catalogue has no power cone of more entries
            P = data.get("P", sp.csc_array((len(q), len(q))))
            curved = _curved_cones(dims, by_column=solver == cp.CLARABEL)
            self._program = ConeProgram(P, q, data["A"], data["b"], dims.zero, curved)

    def polished(self, solution: Any) -> Any:
        """The solver's result with a verified solution in it, or None."""
        if self._program is None:
            return None
        if self._solver == cp.SCS:
            return self._polished_scs(self._program, solution)
        return self._polished_clarabel(self._program, solution)

    def _polished_clarabel(self, program: ConeProgram, solution: Any) -> Any:
        if str(solution.status) not in _WORTH_POLISHING:
            return None
        if (found := polish(program, np.array(solution.x), np.array(solution.z))) is None:
            return None
        x, z = found
        effort = {"solve_time": solution.solve_time, "iterations": solution.iterations}
        return SimpleNamespace(status="Solved", x=x, z=z, obj_val=_cost(program, x), **effort)

    def _polished_scs(self, program: ConeProgram, solution: dict[str, Any]) -> Any:
        if not solution["info"]["status"].startswith("solved"):
            return None
        if (found := polish(program, solution["x"], solution["y"])) is None:
            return None
        x, z = found
        info = solution["info"] | {"status_val": 1, "pobj": _cost(program, x)}
        return solution | {"x": x, "y": z, "info": info}


def _cost(program: ConeProgram, x: Array) -> float:
    return float(x @ (program.P @ x / 2 + program.q))


def _clear_infinite_bounds(data: dict[str, Any]) -> None:
    """Writes them as 0 ≤ 1, or 0 ≤ −1 on the wrong side: SCS refuses infinity."""
    dims, b = data["dims"], data["b"]
    is_infinite = np.zeros(len(b), dtype=bool)
    rows = slice(dims.zero, dims.zero + dims.nonneg)
    is_infinite[rows] = (b[rows] >= _NO_BOUND) | (b[rows] == -np.inf)
    if is_infinite.any():
        data["A"] = sp.csc_array(sp.diags_array(1.0 - is_infinite) @ data["A"])
        data["b"] = np.where(is_infinite, np.sign(b), b)


def _curved_cones(dims: Any, by_column: bool) -> list[Cones]:
    """The catalogue lists a triangle row by row, as SCS does, and Clarabel column by column."""
    layouts = [(fn.SOC, np.arange(size)) for size in dims.soc]
    for order in dims.psd:
        i, j = np.triu_indices(order)
        layouts.append((fn.PSD, j * (j + 1) // 2 + i if by_column else np.arange(len(i))))
    layouts += [(fn.EXP_CONE, np.arange(3))] * dims.exp
    layouts += [(fn.POWER_CONE, np.arange(3))] * len(dims.p3d)

    batches: dict[tuple[fn.Function, int], list[Array]] = {}
    top = dims.zero + dims.nonneg
    for function, layout in layouts:
        batches.setdefault((function, len(layout)), []).append(top + layout)
        top += len(layout)
    exponents = np.array(dims.p3d, dtype=float)
    return [
        Cones(function, np.array(rows), (exponents,) if function.data else ())
        for (function, _), rows in batches.items()
    ]
