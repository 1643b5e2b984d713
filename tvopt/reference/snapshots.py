"""Exact solutions of single samples, by CVXPY on a private copy of the model."""

import time
from collections import Counter
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from tvopt.compiler.source import Source
from tvopt.errors import MethodError, warn
from tvopt.guarantees.duality import SolutionBall
from tvopt.limits import check_memory
from tvopt.model.model import Model
from tvopt.model.values import check_derived
from tvopt.packing import Array
from tvopt.progress import chunks
from tvopt.reference.polishing import ACCURACY
from tvopt.reference.solver_data import POLISHED_SOLVERS
from tvopt.reference.solving import SOLUTION_PRESENT, ReferenceSolution, ReferenceSolver
from tvopt.results.run import Run
from tvopt.signals.inputs import Inputs
from tvopt.signals.times import Times

Attempt = tuple[str, dict[str, Any]]  # a solver and its options

# Aim far beyond the defaults, and accept the defaults where rounding stops progress earlier.
TOLERANCES = {
    "tol_gap_abs": 1e-15,
    "tol_gap_rel": 1e-13,
    "tol_feas": 1e-12,
    "reduced_tol_gap_abs": 1e-7,
    "reduced_tol_gap_rel": 1e-7,
    "reduced_tol_feas": 1e-7,
}
_DEFAULT_ATTEMPTS: list[Attempt] = [
    (cp.CLARABEL, TOLERANCES),
    (cp.CLARABEL, TOLERANCES | {"max_step_fraction": 0.8}),  # shorter steps cure most stalls
    (cp.CLARABEL, {}),
    (cp.SCS, {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 50_000}),
]


class Snapshots:
    """The reference solutions of a run, a row a sample. Rows that are not solved stay missing."""

    def __init__(
        self, source: Source, model: Model, count: int, options: Mapping[str, Any]
    ) -> None:
        self.model = model
        self.reference_solver = ReferenceSolver(source, model)
        self.attempts = _attempts(dict(options))
        self.x = np.full((count, model.user_size), np.nan)
        self.duals = np.full((count, model.dual_size), np.nan)
        self.objective = np.full(count, np.nan)
        self.status = np.full(count, None, dtype=object)
        self.balls: dict[
            int, SolutionBall
        ] = {}  # proven to hold x*, for the runs that share these rows
        self.seconds = 0.0

    def solve(self, theta: Array, row: int) -> None:
        started = time.perf_counter()
        answer = self._solve(theta)
        self.seconds += time.perf_counter() - started
        self.status[row], self.objective[row], self.x[row], self.duals[row] = answer

    def minimizer(self, theta: Array) -> Array:
        """A solution that is not recorded."""
        return self._solve(theta).x

    def as_run(self, times: Times) -> Run:
        rows = slice(len(times))
        return Run(
            times=times,
            variables=self.model.variables,
            primal=self.x[rows],
            constraints=self.model.constraints,
            duals=self.duals[rows],
            columns={"objective": self.objective[rows], "status": self.status[rows]},
            settings={"method": "reference", "solver": str(self.attempts[0][0])},
            seconds=self.seconds,
        )

    def warn_of_failures(self, times: Times) -> None:
        failed = [k for k, s in enumerate(self.status) if s not in (None, *SOLUTION_PRESENT)]
        if failed:
            counts = ", ".join(f"{n} {s}" for s, n in Counter(self.status[failed]).items())
            said = self.reference_solver.complaint if cp.SOLVER_ERROR in counts else ""
            warn(
                f"The reference has no solution at {len(failed)} of the samples ({counts}), first "
                f"at t = {times.at(failed[0])}. Those rows have a status and missing values."
                + (said and f" CVXPY said: {said}")
            )

    def _solve(self, theta: Array) -> ReferenceSolution:
        answer = _first_settled(self.reference_solver, self.attempts, theta)
        if answer.status != cp.OPTIMAL_INACCURATE or self._is_polished:
            return answer
        check = _first_settled(self._verifier, _DEFAULT_ATTEMPTS, theta)
        is_near = np.linalg.norm(answer.x - check.x) <= ACCURACY * np.linalg.norm(check.x)
        is_verified = is_near and check.status == cp.OPTIMAL
        return answer._replace(status=cp.OPTIMAL) if is_verified else answer

    @property
    def _is_polished(self) -> bool:
        return str(self.attempts[0][0]).upper() in POLISHED_SOLVERS

    @cached_property
    def _verifier(self) -> ReferenceSolver:
        """Checks other solvers' answers. CVXPY would compile again at each change of solver."""
        return ReferenceSolver(self.reference_solver.copy, self.model)


def _first_settled(
    reference_solver: ReferenceSolver, attempts: list[Attempt], theta: Array
) -> ReferenceSolution:
    """The first answer that is verified or says that there is none; else the first to have x."""
    answers: list[ReferenceSolution] = []
    for solver, options in attempts:
        has_point = any(each.status == cp.OPTIMAL_INACCURATE for each in answers)
        if has_point and solver == cp.SCS:
            break  # it would only take long to do no better
        answer = reference_solver(theta, solver, options)
        if answer.status in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED):
            return answer
        answers.append(answer)
    return next((each for each in answers if each.status != cp.SOLVER_ERROR), answers[0])


def solve_all(
    source: Source, inputs: Inputs, times: Times, options: Mapping[str, Any], progress: bool | None
) -> Run:
    model = inputs.model
    done = 0
    inputs.require_values()
    inputs.check_range(times)
    check_memory(len(times), model.user_size + model.dual_size + 2)
    snapshots = Snapshots(source, model, len(times), options)
    try:
        for rows in chunks(len(times), model.slots.count, 1.0, progress):
            samples = inputs.sample(times[rows], inputs.theta)
            for row in range(samples.length):
                theta = inputs.theta_at(samples, row, times.at(done), inputs.theta)
                # CVXPY would take a quotient by zero for zero, and call the answer optimal.
                check_derived(model, theta, times.at(done))
                snapshots.solve(theta, done)
                done += 1
            if samples.error is not None:
                raise samples.error
    except BaseException as error:
        error.partial = snapshots.as_run(times[:done])  # type: ignore[attr-defined]
        raise
    snapshots.warn_of_failures(times)
    return snapshots.as_run(times)


def _attempts(options: dict[str, Any]) -> list[Attempt]:
    solver = options.pop("solver", None)
    if solver is None:
        return [(cp.CLARABEL, options), _DEFAULT_ATTEMPTS[-1]] if options else _DEFAULT_ATTEMPTS
    if isinstance(solver, str) and solver.upper() not in cp.installed_solvers():
        installed = ", ".join(cp.installed_solvers())
        raise MethodError(f"The solver {solver!r} is not installed. These are: {installed}.")
    defaults = [each for each in _DEFAULT_ATTEMPTS if each[0] == str(solver).upper()]
    return defaults if defaults and not options else [(solver, options)]
