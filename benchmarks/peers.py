"""The tools that a user would otherwise reach for, each given its best chance."""

import math
import time
import warnings
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numba
import numpy as np
import osqp
import scipy.linalg
import scipy.sparse as sp
import scs
from cvxpy.reductions.solvers.conic_solvers.scs_conif import dims_to_solver_dict

from benchmarks.cases import Case, Result, fastest

_LOOP_SECONDS, _STRETCH = 2.0, 10


def cvxpy_loop(case: Case) -> Result:
    """A warm loop over consecutive samples, with whichever solver is fastest."""
    problem, results = case.workload.problem, []
    for solver in [cp.OSQP] * problem.is_qp() + [cp.CLARABEL, cp.SCS]:

        def solve(k: int, solver: str = solver) -> float:
            began = time.perf_counter()
            for parameter, table in case.tables.items():
                parameter.value = table[k]
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                problem.solve(solver=solver, warm_start=True)
            return time.perf_counter() - began

        first, spent = case.checked[0], []
        solve(first - 1)
        spent.append(solve(first))
        error = np.linalg.norm(case.workload.x.value - case.exact[0]) / np.linalg.norm(
            case.exact[0]
        )
        while sum(spent) < _LOOP_SECONDS and len(spent) < 200:
            spent.append(solve(first + len(spent)))
        # Its quickest stretch, since every other tool is credited with its quickest run.
        seconds = min(map(np.mean, np.array_split(spent, math.ceil(len(spent) / _STRETCH))))
        results.append(Result(solver, float(seconds), float(error)))
    return min(results, key=lambda result: result.seconds)


class Direct:
    """OSQP on a QP, SCS otherwise, with every sample's data prepared outside the timing."""

    def __init__(self, case: Case) -> None:
        self.case = case
        self.name = cp.OSQP if case.workload.problem.is_qp() else cp.SCS
        self.first = self._data(0)
        self.moves_matrix = (
            any(p.ndim == 2 for p in case.tables)
            and self.name == cp.SCS
            and ((self._data(1)["A"] != self.first["A"]).nnz > 0)
        )
        self.vectors = self._tabulate()

    def track(self, iterations: int) -> Result:
        """Converged on the first sample, so that its penalty adapts, and then capped."""
        case, count = self.case, len(self.case.workload.times)

        def once() -> tuple[float, list[np.ndarray]]:
            step = (self._osqp if self.name == cp.OSQP else self._scs)(iterations)
            began = time.perf_counter()
            found = [step(*(table[k] for table in self.vectors)) for k in range(1, count)]
            return time.perf_counter() - began, found

        seconds, found = fastest(once)
        error = case.error(np.array([self._decision(found[k - 1]) for k in case.checked]))
        return Result(f"{self.name} ×{iterations}", seconds / (count - 1), error)

    def _osqp(self, iterations: int) -> Callable[..., np.ndarray]:
        data, solver = self.first, osqp.OSQP()
        A = sp.csc_matrix(sp.vstack([data["A"], data["F"]]))
        q, lower, upper = (table[0] for table in self.vectors)
        exact = {"eps_abs": 1e-6, "eps_rel": 1e-6, "max_iter": 20_000}
        solver.setup(sp.csc_matrix(data["P"]), q, A, lower, upper, verbose=False, **exact)
        solver.solve(raise_error=False)
        solver.update_settings(max_iter=iterations, check_termination=0)
        moving = [
            np.ptp(table, axis=0).max() > 1e-12 * abs(table).max()
            for table in (self.vectors[0], self.vectors[2])
        ]

        def step(q: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
            solver.update(
                **({"q": q} if moving[0] else {}), **({"l": lower, "u": upper} if moving[1] else {})
            )
            return solver.solve(raise_error=False).x

        return step

    def _scs(self, iterations: int) -> Callable[..., np.ndarray]:
        data, cones = self.first, dims_to_solver_dict(self.first["dims"])
        problem = {name: data[name] for name in ("P", "A", "b", "c") if name in data}
        last = scs.SCS(problem, cones, verbose=False, eps_abs=1e-6, eps_rel=1e-6).solve()
        capped = {"max_iters": iterations, "scale": last["info"]["scale"], "verbose": False}
        capped |= {"eps_abs": 0.0, "eps_rel": 0.0, "acceleration_lookback": 0}
        solver = scs.SCS(problem, cones, **capped)

        def step(c: np.ndarray, b: np.ndarray, entries: np.ndarray | None = None) -> np.ndarray:
            nonlocal last, solver
            if entries is None:
                solver.update(b=b, c=c)
            else:  # SCS cannot update a matrix
                problem["A"].data[:] = entries
                solver = scs.SCS(problem | {"b": b, "c": c}, cones, **capped)
            last = solver.solve(x=last["x"], y=last["y"], s=last["s"])
            return last["x"]

        return step

    def _data(self, k: int) -> dict[str, Any]:
        for parameter, table in self.case.tables.items():
            parameter.value = table[k]
        return self.case.workload.problem.get_problem_data(self.name)[0]

    def _tabulate(self) -> list[np.ndarray]:
        """The data are affine in the parameters, so a basis of samples gives all the others."""
        count = len(self.case.workload.times)
        theta = np.hstack(
            [np.ones((count, 1)), *(t.reshape(count, -1) for t in self.case.tables.values())]
        )
        R, order = scipy.linalg.qr(theta.T, mode="r", pivoting=True)
        basis = order[: np.count_nonzero(abs(R.diagonal()) > 1e-11 * abs(R[0, 0]))]
        weights = np.linalg.lstsq(theta[basis].T, theta.T)[0].T
        rows = [self._vectors(self._data(k)) for k in basis]
        tables = [weights @ np.array(column) for column in zip(*rows, strict=True)]
        if self.name == cp.OSQP:
            lower = tables[1].copy()
            lower[:, len(self.first["b"]) :] = -np.inf
            tables.insert(1, lower)
        return tables

    def _vectors(self, data: dict[str, Any]) -> list[np.ndarray]:
        if self.name == cp.OSQP:
            return [data["q"], np.r_[data["b"], data["G"]]]
        return [data["c"], data["b"], *[data["A"].data] * self.moves_matrix]

    def _decision(self, solution: np.ndarray) -> np.ndarray:
        x, program = self.case.workload.x, self.first[cp.settings.PARAM_PROB]
        own = next(v for v in program.variables if v.id == x.id or v.name() == x.name())
        flat = solution[program.var_id_to_col[own.id] :][: own.size]
        if own.size == x.size:
            return flat.reshape(x.shape, order="F")
        upper = np.zeros(x.shape)
        upper[np.triu_indices(len(upper))] = flat
        return upper + np.triu(upper, 1).T


def numpy_step(case: Case) -> Callable[[np.ndarray], np.ndarray]:
    """Forward-backward on `lasso`, as one would write it."""
    A, step, threshold = _lasso_constants(case)
    x = np.zeros(A.shape[1])

    def take(b: np.ndarray) -> np.ndarray:
        nonlocal x
        v = x - step * (A.T @ (A @ x - b))
        x = np.sign(v) * np.maximum(np.abs(v) - threshold, 0)
        return x

    return take


def lasso_by_hand(case: Case) -> tuple[Result, Result]:
    """One forward-backward step a sample: in NumPy, and in a fused Numba loop."""
    [table] = case.tables.values()
    A, step, threshold = _lasso_constants(case)
    keep, take = np.eye(A.shape[1]) - step * A.T @ A, step * A

    def in_numpy() -> tuple[float, np.ndarray]:
        advance, began = numpy_step(case), time.perf_counter()
        out = list(map(advance, table))
        return time.perf_counter() - began, np.array(out)

    def fused() -> tuple[float, np.ndarray]:
        began = time.perf_counter()
        out = _fused_loop(keep, np.ascontiguousarray(take.T), table, threshold)
        return time.perf_counter() - began, out

    fused()
    timed = {"NumPy by hand": fastest(in_numpy), "Numba by hand": fastest(fused)}
    first, second = (
        Result(label, seconds / len(table), case.error(out[case.checked]))
        for label, (seconds, out) in timed.items()
    )
    return first, second


def _lasso_constants(case: Case) -> tuple[np.ndarray, float, float]:
    """The matrix, the step 2/(m + M) and the threshold."""
    A = next(each.value for each in case.workload.problem.constants() if each.ndim == 2)
    low, high = np.linalg.eigvalsh(A.T @ A)[[0, -1]]
    return A, 2 / (low + high), 0.05 * 2 / (low + high)


@numba.njit(fastmath=True)
def _fused_loop(
    keep: np.ndarray, take: np.ndarray, table: np.ndarray, threshold: float
) -> np.ndarray:
    out, x = np.empty((len(table), len(keep))), np.zeros(len(keep))
    for k in range(len(table)):
        for i in range(len(x)):
            v = 0.0
            for j in range(len(x)):
                v += keep[i, j] * x[j]
            for j in range(table.shape[1]):
                v += take[i, j] * table[k, j]
            out[k, i] = v - min(max(v, -threshold), threshold)
        for i in range(len(x)):
            x[i] = out[k, i]
    return out
