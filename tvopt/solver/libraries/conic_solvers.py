"""Clarabel and SCS, which take any model as a conic problem and can show that it has no solution.

Clarabel is the interior-point method of Goulart and Chen (2024), "Clarabel: an interior-point
solver for conic programs with quadratic objectives". SCS is the splitting method of O'Donoghue
(2021), "Operator splitting for a homogeneous embedding of the linear complementarity problem".
"""

import copy
import math
import signal
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import clarabel
import numpy as np
import scipy.sparse as sp

from tvopt import functions as fn
from tvopt.model.terms import Term
from tvopt.packing import Array
from tvopt.solver import settings
from tvopt.solver.libraries import conic_proofs
from tvopt.solver.libraries.conic_problem import ConicProblem
from tvopt.solver.libraries.library import Library
from tvopt.solver.progress import NEAR
from tvopt.solver.way import Workspace
from tvopt.status import INFEASIBLE, UNBOUNDED


class _Result(NamedTuple):
    """A solution, or a certificate that there is none. Neither is to be taken on trust."""

    w: Array
    slack: Array
    z: Array
    claim: int | None  # INFEASIBLE or UNBOUNDED, for a certificate
    has_stalled: bool = False


class _ConicSolver(Library):
    """Unless the problem `is_whole`, far limits and dear costs are left to the verdict."""

    def __init__(self, workspace: Workspace, is_whole: bool = False) -> None:
        super().__init__(workspace)
        self._is_whole = is_whole
        conic_proofs.compile_projections(workspace.form)

    @abstractmethod
    def _call(self, problem: ConicProblem) -> _Result: ...

    def _solve(self) -> None:
        form, scaling = self.workspace.form, self.workspace.scaling
        problem = ConicProblem(form, scaling, self._is_whole)
        result = self._call(problem)
        if result.claim == UNBOUNDED:
            whole = ConicProblem(form, scaling, is_whole=True)
            if whole.A.shape == problem.A.shape and not scaling.splits_cost:
                self._prove_unbounded(whole, result)
        elif result.claim == INFEASIBLE:
            self._prove_infeasible(problem, result)
        else:
            if result.has_stalled:  # as it does on the way to a ray of low rank
                self._prove_infeasible(problem, result)
            if not self.workspace.progress.is_settled:
                self._propose(*problem.point(result.w, result.z), NEAR)

    def _prove_infeasible(self, problem: ConicProblem, result: _Result) -> None:
        if conic_proofs.proves_infeasible(problem, result.z):
            self.workspace.conclude(INFEASIBLE)

    def _prove_unbounded(self, problem: ConicProblem, result: _Result) -> None:
        """A ray of descent also needs a point to leave from."""
        nearest = copy.copy(problem)
        nearest.P = sp.csc_array(problem.P.shape)
        nearest.q = np.zeros_like(problem.q)
        found = self._call(nearest)
        if found.claim == INFEASIBLE:
            self._prove_infeasible(nearest, found)
        elif conic_proofs.is_feasible(
            problem, found.w, found.slack
        ) and conic_proofs.proves_unbounded(problem, result.w, result.slack):
            self.workspace.conclude(UNBOUNDED)


class Clarabel(_ConicSolver):
    name = "Clarabel"

    def __init__(
        self, workspace: Workspace, is_whole: bool = False, is_cautious: bool = False
    ) -> None:
        super().__init__(workspace, is_whole)
        self._options = settings.CLARABEL | (settings.CAUTIOUS if is_cautious else {})
        fixed, each = settings.CLARABEL_SECONDS
        self.least_seconds = fixed + each * (
            len(workspace.form.A.rows) + workspace.form.hessian.entries
        )

    def _call(self, problem: ConicProblem) -> _Result:
        order = _triangles_by_column(problem)
        A = sp.csc_array(sp.csr_array(problem.A)[order])
        cones = [cone for term in problem.cones for cone in _clarabel_cones(term)]
        P = sp.csc_array(sp.triu(problem.P))
        options = clarabel.DefaultSettings()
        for name, value in self._options.items():
            setattr(options, name, value)
        options.verbose, options.time_limit = self.workspace.verbose, self.workspace.seconds_left
        try:
            solver = clarabel.DefaultSolver(P, problem.q, A, problem.b[order], cones, options)
            solution = solver.solve()
        except BaseException as error:
            # Where its iterates overflow, it may panic. That class cannot be imported.
            if type(error).__name__ != "PanicException":
                raise
            return _Result(problem.q * np.nan, problem.b * np.nan, problem.b * np.nan, None)

        self._count(solution.iterations, solution.iterations + 1)
        claims = {"PrimalInfeasible": INFEASIBLE, "DualInfeasible": UNBOUNDED}
        status, back = str(solution.status).removeprefix("Almost"), np.argsort(order)
        vectors = np.array(solution.x), np.array(solution.s)[back], np.array(solution.z)[back]
        return _Result(*vectors, claims.get(status), status not in ("Solved", "MaxTime"))


class SCS(_ConicSolver):
    """It starts from its last solution."""

    name = "SCS"
    _start: _Result | None = None

    def _call(self, problem: ConicProblem) -> _Result:
        import scs  # only large cones need it

        cones: dict[str, Any] = {"z": 0, "l": 0, "q": [], "s": [], "ep": 0, "p": []}
        for term in problem.cones:
            key, listed = _scs_cones(term)
            cones[key] += listed
        P, A = sp.csc_matrix(sp.triu(problem.P)), sp.csc_matrix(problem.A)
        start, given = self._start, {}
        if start is not None and (len(start.z), len(start.w)) == A.shape:
            given = {"x": start.w, "y": start.z, "s": start.slack}
        while True:
            # To SCS, a limit of 0 is none.
            seconds = max(self.workspace.seconds_left, settings.EPSILON)
            options = settings.SCS | {"time_limit_secs": seconds if seconds < math.inf else 0.0}
            data = {"P": P, "A": A, "b": problem.b, "c": problem.q}
            with _sigint_deferred():
                solver = scs.SCS(data, cones, verbose=self.workspace.verbose, **options)
            solution = solver.solve(**given)
            status = solution["info"]["status"].split()[0]
            if status != "interrupted":
                break
            signal.raise_signal(signal.SIGINT)  # SCS took it from the program's own handler

        self._count(solution["info"]["iter"], 1 + solution["info"]["scale_updates"])
        claim = {"infeasible": INFEASIBLE, "unbounded": UNBOUNDED}.get(status)
        result = _Result(solution["x"], solution["s"], solution["y"], claim)
        self._start = result if claim is None and np.isfinite(result.w).all() else None
        return result


@contextmanager
def _sigint_deferred() -> Iterator[None]:
    """While SCS sets a problem up, it catches the signal and does not say so."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    former = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, former)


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
