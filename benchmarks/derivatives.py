"""`python -m benchmarks.derivatives`: a solve and a gradient, beside diffcp and Moreau.

Each tool solves an application's samples in turn, and at each takes the gradient of a random linear
loss of the decision. tvopt is timed from the parameters' values to their gradients. The peers are
called directly on CVXPY's canonical data, which are made and mapped back off the clock. Each is
shown in the quickest of its settings. A time is the mean of the best pass, less its first sample.

The error is that of the loss's slope towards the next sample, over the root mean square of the true
slopes. These are central differences of the oracle's solutions, where those are unique and the two
sides agree.
"""

import argparse
import itertools
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import tvopt
from benchmarks import applications
from benchmarks.canonical import StandardForm, canonical_form, row
from benchmarks.oracle import Oracle
from benchmarks.replay import Recording, assign, record
from benchmarks.tables import micro, ratio, table

SAMPLES, CHECKED_EVERY = 100, 5
PASSES, SECONDS = 3, 1.0  # over the samples; a setting that takes longer is cut short
STEPS = 1e-3, 1e-4  # of a central difference; the shorter has more of the oracle's noise
BEND = 1e-3  # by how much its sides may disagree

# Takes a sample's number, and is timed. What it returns gives the slope, and is not.
Pass = Callable[[int], Callable[[], float]]


def ours(recording: Recording, loss: np.ndarray) -> Pass:
    tracker = tvopt.Problem.from_cvxpy(recording.problem).tracker("exact")
    samples, x = recording.samples, recording.x

    def take(k: int) -> Callable[[], float]:
        tracker.step(0.0, samples[k])
        tracker.value(x)
        found = tracker.backward({x: loss})
        return lambda: sum(np.vdot(found[p], samples[k + 1][p] - samples[k][p]) for p in found)

    return take


def moreau(form: StandardForm, gradient: np.ndarray, method: str, is_warm: bool) -> Pass:
    import moreau
    from cvxpy.reductions.solvers.conic_solvers.moreau_conif import dims_to_solver_cones

    (P, Ps), (A, As) = (_by_rows(each.pattern, each.entries) for each in (form.P, form.A))
    settings = moreau.Settings(solver=method, device="cpu", enable_grad=True)
    patterns = P.indptr, P.indices, A.indptr, A.indices
    cones = dims_to_solver_cones(form.cones)
    solver = moreau.CompiledSolver(*A.shape[::-1], *patterns, cones, settings)
    tables = {"dP_values": Ps, "dA_values": As, "dq": form.q, "db": form.upper}
    matrices_move, start = bool(form.moving & {"P", "A"}), None

    def take(k: int) -> Callable[[], float]:
        nonlocal start
        if matrices_move or k == 0:
            solver.setup(row(Ps, k), row(As, k))
        solution = solver.solve(row(form.q, k)[None], row(form.upper, k)[None], start)
        start = solution.to_warm_start() if is_warm else None
        found = solver.backward(gradient[None])
        return lambda: sum(np.vdot(found[name], _change(each, k)) for name, each in tables.items())

    return take


def diffcp(form: StandardForm, gradient: np.ndarray, solver: str, mode: str) -> Pass:
    import diffcp
    from cvxpy.reductions.solvers.conic_solvers.scs_conif import dims_to_solver_dict

    cones, zeros, start = dims_to_solver_dict(form.cones), np.zeros(form.upper.shape[1]), None
    matrices = [form.A.at(k) for k in range(SAMPLES + 1)]

    def take(k: int) -> Callable[[], float]:
        nonlocal start
        data = matrices[k].copy(), row(form.upper, k), row(form.q, k)
        *point, _, adjoint = diffcp.solve_and_derivative(*data, cones, start, mode, solver)
        start = point if solver == "SCS" else None
        dA, db, dc = adjoint(gradient, zeros, zeros)
        return lambda: (
            dA.multiply(matrices[k + 1] - matrices[k]).sum()
            + db @ _change(form.upper, k)
            + dc @ _change(form.q, k)
        )

    return take


def _by_rows(pattern: sp.csc_matrix, entries: np.ndarray) -> tuple[sp.csr_matrix, np.ndarray]:
    numbered = pattern.copy()
    numbered.data = np.arange(1.0, pattern.nnz + 1)
    numbered = numbered.tocsr()
    return numbered, np.ascontiguousarray(entries[:, numbered.data.astype(int) - 1])


def _change(numbers: np.ndarray, k: int) -> np.ndarray:
    return row(numbers, k + 1) - row(numbers, k)


def settings(recording: Recording, loss: np.ndarray) -> dict[str, dict[str, Callable[[], Pass]]]:
    """Each tool's, by name."""

    def given(solver: str) -> tuple[StandardForm, np.ndarray]:
        form = canonical_form(recording.problem, recording.tables, solver)
        gradient = np.zeros(form.q.shape[1])
        gradient[form.read(np.arange(len(gradient)), recording.x)] = loss
        return form, gradient

    quadratic, conic = given(cp.CLARABEL), given(cp.DIFFCP)
    methods = ["ipm", "active_set"] if recording.problem.is_qp() else ["ipm"]
    return {
        "tvopt": {"": partial(ours, recording, loss)},
        "Moreau": {
            method + ", warm" * is_warm: partial(moreau, *quadratic, method, is_warm)
            for method, is_warm in itertools.product(methods, (False, True))
        },
        "diffcp": {
            f"{solver}, {mode}": partial(diffcp, *conic, solver, mode)
            for solver, mode in [("SCS", "lsqr"), ("Clarabel", "lsqr"), ("Clarabel", "dense")]
        },
    }


def true_slopes(recording: Recording) -> dict[int, np.ndarray]:
    """Of the decision, at the checked samples that have one."""
    oracle, samples, found = Oracle(recording.problem), recording.samples, {}

    def solution(k: int, h: float) -> np.ndarray:
        assign({p: value + h * (samples[k + 1][p] - value) for p, value in samples[k].items()})
        oracle.solve()
        return recording.x.value.copy()

    def is_unique(k: int) -> bool:
        """Whether a linear program's solution stays when its costs are tilted to either side."""
        model, x, vertex = recording.problem, recording.x, solution(k, 0.0)
        size = BEND * abs(recording.costs[k]) / recording.size / np.sqrt(x.size)
        tilt = cp.vdot(size * np.random.default_rng(k).standard_normal(x.shape), x)
        for objective in model.objective.expr + tilt, model.objective.expr - tilt:
            Oracle(cp.Problem(type(model.objective)(objective), model.constraints)).solve()
            if np.linalg.norm(x.value - vertex) > 1e-6 * recording.size:
                return False
        return True

    for k in range(1, SAMPLES, CHECKED_EVERY):
        for h in STEPS if recording.is_unique or is_unique(k) else ():
            left, right = np.diff([solution(k, each) for each in (-h, 0, h)], axis=0) / h
            if np.linalg.norm(right - left) <= BEND * np.linalg.norm(right + left):
                found[k] = (left + right) / 2
                break
    return found


class Result(NamedTuple):
    seconds: float
    errors: list[float]
    setting: str

    def cells(self) -> list[str]:
        if self.seconds == np.inf:
            return ["fails", ""]
        errors = f"{np.median(self.errors):.0e}, {max(self.errors):.0e}" if self.errors else ""
        return [micro(self.seconds) + f" ({self.setting})" * bool(self.setting), errors]


def measure(name: str, make: Callable[[], Pass], truth: dict[int, float], size: float) -> Result:
    means, errors, spent = [], {}, 0.0
    try:
        take = make()
        while len(means) < PASSES and spent < SECONDS:
            times: list[float] = []
            take(0)
            while len(times) + 1 < SAMPLES and sum(times) < SECONDS:
                k, began = len(times) + 1, time.perf_counter()
                slope = take(k)
                times.append(time.perf_counter() - began)
                if k in truth:
                    errors[k] = abs(slope() - truth[k]) / size
            means.append(float(np.mean(times)))
            spent += sum(times)
    except Exception as error:
        if not name or isinstance(error, ImportError):
            raise
        print(f"The setting {name!r} is left out: {error}"[:100], flush=True)
        return Result(np.inf, [], name)
    return Result(min(means), list(errors.values()), name)


def compare(build: Any) -> tuple[list[str], float]:
    """A row of the table, and the gain over the quicker peer."""
    recording = record(build()._replace(samples=SAMPLES + 1))
    loss, slopes = (
        np.random.default_rng(0).standard_normal(recording.x.shape),
        true_slopes(recording),
    )
    truth = {k: float(np.vdot(loss, slope)) for k, slope in slopes.items()}
    size = float(np.sqrt(np.mean([np.vdot(each, each) for each in slopes.values()])))
    own, *peers = results = [
        min(measure(name, make, truth, size) for name, make in tool.items())
        for tool in settings(recording, loss).values()
    ]
    gain = min(peers).seconds / own.seconds
    cells = [cell for each in results for cell in each.cells()]
    return [build.__name__, str(len(truth)), *cells, ratio(gain)], gain


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.derivatives", description=__doc__)
    parser.add_argument("names", nargs="*", help="of applications; by default all")
    builds = [getattr(applications, name) for name in parser.parse_args().names]
    with warnings.catch_warnings(action="ignore"):
        rows, gains = zip(*map(compare, builds or applications.ALL), strict=True)
    heads = [
        head for tool in ("tvopt", "Moreau", "diffcp") for head in (tool, "Median, worst error")
    ]
    table(["Application", "Checked", *heads, "Gain"], list(rows))
    print(f"\nGeometric mean of the gains: {ratio(np.exp(np.log(gains).mean()))}")


if __name__ == "__main__":
    main()
