"""The tools that a user would otherwise reach for, each given its best chance."""

import math
import time
from collections.abc import Callable

import cvxpy as cp
import numba
import numpy as np

from benchmarks import solvers
from benchmarks.canonical import canonical_form
from benchmarks.cases import Case, Result, fastest
from benchmarks.tools import Loop

_LOOP_SECONDS, _STRETCH = 2.0, 10


def cvxpy_loop(case: Case) -> Result:
    """A warm loop over consecutive samples, with whichever solver is fastest."""
    problem, results = case.workload.problem, []
    for solver in [cp.OSQP] * problem.is_qp() + [cp.CLARABEL, cp.SCS]:
        loop = Loop(problem, case.tables, solver)

        def solve(k: int, loop: Loop = loop) -> float:
            values, began = loop.prepare(k), time.perf_counter()
            loop.step(values)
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
        self.form = canonical_form(case.workload.problem, case.tables, cp.SCS)

    def track(self, iterations: int) -> Result:
        """Converged on the first sample, so that its penalty adapts, and then capped."""
        case, count = self.case, len(self.case.workload.times)

        def capped() -> solvers.Solver:
            solver = (solvers.OSQP if self.name == cp.OSQP else solvers.SCS)(self.form, 1e-6)
            solver.step(solver.prepare(0))
            solver.cap(iterations)
            return solver

        def once() -> tuple[float, list[np.ndarray]]:
            solver, seconds, found = capped(), 0.0, []
            for stretch in np.split(np.arange(count), case.checked + 1):
                samples = [solver.prepare(k) for k in stretch if k]
                began = time.perf_counter()
                for prepared in samples:
                    solver.step(prepared)
                seconds += time.perf_counter() - began
                found.append(solver.value(case.workload.x))
            return seconds, found[: len(case.checked)]

        seconds, found = fastest(once)
        error = case.error(np.array(found))
        return Result(f"{self.name} ×{iterations}", seconds / (count - 1), error)


def numpy_step(case: Case) -> Callable[[np.ndarray], np.ndarray]:
    """Forward-backward on `lasso`, as one would write it."""
    A, step, threshold = lasso_constants(case)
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
    A, step, threshold = lasso_constants(case)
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


def lasso_constants(case: Case) -> tuple[np.ndarray, float, float]:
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
