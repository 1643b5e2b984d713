"""Exact solutions of single samples, by CVXPY on a private copy of the model."""

import time
import warnings
from collections import Counter
from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from tvopt.compiler.leaves import load
from tvopt.compiler.source import Source, assign
from tvopt.errors import MethodError, TrackingWarning
from tvopt.model.model import Model
from tvopt.oracles.conic import TOLERANCES
from tvopt.packing import Array
from tvopt.results.run import Run
from tvopt.signals.times import Times
from tvopt.tracking.inputs import Inputs
from tvopt.tracking.pacing import check_memory, chunks

# CVXPY's compiled form is a tensor over all entries of the parameters.
_LARGEST_COMPILED = 20_000

_DEFAULT_ATTEMPTS: list[tuple[str, dict[str, Any]]] = [
    (cp.CLARABEL, TOLERANCES),
    (cp.CLARABEL, {}),
    (cp.SCS, {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 50_000}),
]


class Snapshots:
    """Fills a row for each sample that it is asked to solve. The others stay missing."""

    def __init__(
        self, source: Source, model: Model, count: int, options: Mapping[str, Any]
    ) -> None:
        self.model, self.copy = model, source.copy()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            self.problem = cp.Problem(self.copy.objective, list(self.copy.constraints))
        self.attempts = _attempts(dict(options))
        self.recompiles = not self._compiles_once()
        self.x = np.full((count, model.user_size), np.nan)
        self.duals = np.full((count, model.dual_size), np.nan)
        self.objective = np.full(count, np.nan)
        self.status = np.full(count, None, dtype=object)
        self.seconds = 0.0

    def solve(self, theta: Array, row: int) -> None:
        started = time.perf_counter()
        status = self._solve(theta)
        self.seconds += time.perf_counter() - started
        if status in cp.settings.SOLUTION_PRESENT:
            self.x[row], self.objective[row] = self._primal(), self.problem.solution.opt_val
            for constraint, field in zip(
                self.copy.constraints, self.model.constraints, strict=True
            ):
                if all(each.value is not None for each in constraint.dual_variables):
                    self.duals[row, field.span] = field.pack(constraint.dual_value)
        self.status[row] = status

    def minimizer(self, theta: Array) -> Array:
        """A solution that is not recorded."""
        solved = self._solve(theta) in cp.settings.SOLUTION_PRESENT
        return self._primal() if solved else np.full(self.model.user_size, np.nan)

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
        failed = [
            k for k, s in enumerate(self.status) if s not in (None, *cp.settings.SOLUTION_PRESENT)
        ]
        if failed:
            counts = ", ".join(f"{n} {s}" for s, n in Counter(self.status[failed]).items())
            warnings.warn(
                f"The reference has no solution at {len(failed)} of the samples ({counts}), first "
                f"at t = {times.at(failed[0])}. Those rows have a status and missing values.",
                TrackingWarning,
                stacklevel=2,
            )

    def _compiles_once(self) -> bool:
        entries = sum(field.size for field in self.model.coefficients)
        return entries <= _LARGEST_COMPILED and self.problem.is_dpp()

    def _solve(self, theta: Array) -> str:
        assign(self.copy.parameters, self.model.parameters, theta)
        status, refusals = cp.SOLVER_ERROR, []
        for solver, options in self.attempts:
            try:
                with warnings.catch_warnings(), np.errstate(all="ignore"):
                    warnings.simplefilter("ignore")
                    fresh = {"warm_start": False, "ignore_dpp": self.recompiles}
                    self.problem.solve(solver=solver, **fresh | options)
            except (cp.SolverError, ValueError) as refusal:
                refusals.append(refusal)
                continue
            status = self.problem.status
            if status == cp.OPTIMAL_INACCURATE and options is TOLERANCES:
                return cp.OPTIMAL  # short of our tolerances, but as good as Clarabel's own
            if status in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED):
                break
        if len(refusals) == len(self.attempts) and "cannot solve" in str(refusals[0]):
            raise MethodError(f"The reference solver does not fit: {refusals[0]}")
        return cp.SOLVER_ERROR if status == cp.USER_LIMIT else status

    def _primal(self) -> Array:
        pairs = zip(self.copy.variables, self.model.variables, strict=True)
        return np.concatenate([load(variable, field.parts[0]) for variable, field in pairs])


def solve_all(
    source: Source, inputs: Inputs, times: Times, options: Mapping[str, Any], progress: bool | None
) -> Run:
    model, done = inputs.model, 0
    inputs.require_values()
    inputs.check_range(times)
    check_memory(len(times), model.user_size + model.dual_size + 2)
    snapshots = Snapshots(source, model, len(times), options)
    try:
        for rows in chunks(len(times), model.slots.count, 1.0, progress):
            samples = inputs.sample(times[rows], inputs.theta)
            for row in range(samples.length):
                snapshots.solve(inputs.theta_at(samples, row, times.at(done), inputs.theta), done)
                done += 1
            if samples.error is not None:
                raise samples.error
    except BaseException as error:
        error.partial = snapshots.as_run(times[:done])  # type: ignore[attr-defined]
        raise
    snapshots.warn_of_failures(times)
    return snapshots.as_run(times)


def _attempts(options: dict[str, Any]) -> list[tuple[str, dict[str, Any]]]:
    solver = options.pop("solver", None)
    if solver is None:
        return [(cp.CLARABEL, options), _DEFAULT_ATTEMPTS[-1]] if options else _DEFAULT_ATTEMPTS
    if isinstance(solver, str) and solver.upper() not in cp.installed_solvers():
        installed = ", ".join(cp.installed_solvers())
        raise MethodError(f"The solver {solver!r} is not installed. These are: {installed}.")
    defaults = [each for each in _DEFAULT_ATTEMPTS if each[0] == str(solver).upper()]
    return defaults if defaults and not options else [(solver, options)]
