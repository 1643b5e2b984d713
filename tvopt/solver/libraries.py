"""The slow path: asks other solvers in turn for a point, or for proof that none exists."""

import copy
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from tvopt.packing import Array
from tvopt.solver import conic_solvers, strategy
from tvopt.solver.cones import ConicProblem
from tvopt.solver.conic_solvers import CAUTIOUS, TIGHT, Result
from tvopt.solver.highs import Highs
from tvopt.solver.standard_form import StandardForm
from tvopt.solver.state import (
    ATTEMPTS,
    BUDGET,
    DUE,
    GIVEN_UP,
    GUESSED,
    NEEDS_FACTORS,
    OPTIMALITY,
    PEAK,
    PHASE,
    PIVOTED,
    SLOW_PATH,
    STATUS,
    WAIT,
)
from tvopt.solver.units import Units
from tvopt.status import INFEASIBLE, OPTIMAL, UNBOUNDED

_FAR = 1e8  # limits beyond it, in the problem's units, only spoil an interior-point method
_SET_UP, _SET_UP_ENTRY = 1e-2, 1e-6  # rough seconds before Clarabel starts, which nothing can stop

# A point with the phase that it starts, or the status of a sample that has no solution.
Finding = tuple[Array, Array, int] | int


class Libraries:
    """Each call writes the next finding, for the compiled loop to verify and to polish."""

    def __init__(self, form: StandardForm, units: Units, has_newton: bool) -> None:
        self.form = form
        self.units = units
        self.has_newton = has_newton
        self._highs = Highs(form, units) if form.is_linear else None
        self._last_by_scs: Result | None = None
        self._was_fitted = False
        self._set_up_seconds = _SET_UP + _SET_UP_ENTRY * (len(form.A.rows) + form.hessian.entries)
        self._findings: Iterator[Finding] = iter(())

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_findings": iter(())}

    @property
    def names(self) -> list[str]:
        if self._highs is not None:
            return ["HiGHS", "Clarabel"]
        return ["Clarabel"] if self.has_newton else ["SCS", "Clarabel"]

    def __call__(self, x: Array, y: Array, state: Array, slope: Array) -> None:
        self._due = state[DUE]
        if not state[ATTEMPTS]:
            self._findings = self._find(slope)
        state[ATTEMPTS] += 1
        finding = None
        if self._has_time():
            state[SLOW_PATH] = 1
            version = self.units.version
            columns = self.units.columns.array.copy()
            with np.errstate(all="ignore"):
                finding = next(self._findings, None)
            if self.units.version != version:
                state[NEEDS_FACTORS] = 1
                state[PEAK] *= np.median(columns / self.units.columns.array)
        else:
            state[WAIT] = 0.0
        if isinstance(finding, tuple):
            x[:], y[:], state[PHASE] = finding
            state[BUDGET] = strategy.POLISHING_BUDGET * self.has_newton
            return
        state[PHASE] = GIVEN_UP
        if finding is not None and state[STATUS] != OPTIMAL:
            state[STATUS] = finding
            state[OPTIMALITY] = np.inf

    def _find(self, slope: Array) -> Iterator[Finding]:
        """It is resumed only if the last point could not be verified."""
        if self._highs is not None and (found := self._by_simplex(slope)):
            yield *found, PIVOTED
        if not np.isfinite(slope).all():
            return
        if not self.has_newton:
            yield from self._by_cones(slope, None, _FAR)
        if self._seconds_left() < self._set_up_seconds:
            return
        if self._was_fitted:  # fitting the units again takes as long as the rest, and seldom helps
            yield from self._by_cones(slope, TIGHT, _FAR)
        self.units.fit(slope)
        self._was_fitted = True
        for options, farthest in ((TIGHT, _FAR), (TIGHT, np.inf), (CAUTIOUS, _FAR)):
            yield from self._by_cones(slope, options, farthest)

    def _by_simplex(self, slope: Array) -> tuple[Array, Array] | None:
        assert self._highs is not None
        return self._highs.solve(slope, self._seconds_left())

    def _by_cones(self, slope: Array, options: Any, farthest: float) -> Iterator[Finding]:
        """By Clarabel with these options, or without any by SCS."""
        problem = ConicProblem(self.form, self.units, slope, farthest)
        if farthest > _FAR and (size := np.abs(problem.b).max(initial=0.0)) > _FAR:
            with self.units.enlarged(size):  # for a solution that lies on a far limit
                problem = ConicProblem(self.form, self.units, slope, farthest)
        if options is None:
            result = conic_solvers.by_scs(problem, self._last_by_scs, self._seconds_left())
            self._last_by_scs = None if result.is_certificate else result
        else:
            result = conic_solvers.by_clarabel(problem, options, self._seconds_left())
        if result.is_certificate:
            status = self._prove(problem, result)
            if status == INFEASIBLE or (status == UNBOUNDED and self._is_whole(problem, slope)):
                yield status
        elif np.isfinite(result.w).all() and np.isfinite(result.z).all():
            x, y = problem.point(result.w, result.z)
            yield x, y, GUESSED
            if result.claim == "solved" and self.units.balance(x, y, slope):
                yield x, y, GUESSED
                if self._highs is not None and (found := self._by_simplex(slope)):
                    yield *found, PIVOTED

    def _prove(self, problem: ConicProblem, result: Result) -> int | None:
        """The status, if the certificate holds. A ray of descent also needs a point to leave."""
        if result.claim == "infeasible":
            return INFEASIBLE if problem.proves_infeasible(result.z) else None
        if not problem.proves_unbounded(result.w, result.slack):
            return None
        nearest = copy.copy(problem)
        nearest.P = sp.csc_array(problem.P.shape)
        nearest.q = np.zeros_like(problem.q)
        found = conic_solvers.by_clarabel(nearest, TIGHT, self._seconds_left())
        if found.claim == "infeasible":
            return self._prove(nearest, found)
        return UNBOUNDED if nearest.is_feasible(found.w, found.slack) else None

    def _is_whole(self, problem: ConicProblem, slope: Array) -> bool:
        """Whether no far limit was left out."""
        return len(problem.b) == len(ConicProblem(self.form, self.units, slope, np.inf).b)

    def _has_time(self) -> bool:
        """HiGHS and SCS go on from where they were stopped. Clarabel is no use unless it ends."""
        resumes = self._highs is not None or not self.has_newton
        return self._seconds_left() > (0.0 if resumes else self._set_up_seconds)

    def _seconds_left(self) -> float:
        return max(self._due - time.perf_counter(), 0.0)
