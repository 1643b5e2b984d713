"""Solvers called directly, each warm where it can be, and told only of the data that move."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import clarabel
import cvxpy as cp
import daqp
import highspy
import numpy as np
import osqp
import piqp
import scipy.sparse as sp
import scs
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones
from cvxpy.reductions.solvers.conic_solvers.scs_conif import dims_to_solver_dict

from benchmarks import oracle
from benchmarks.canonical import StandardForm, row
from benchmarks.tools import Tool

_EVERYTHING = {"P", "q", "A", "limits"}
_INFINITY = 1e30  # to DAQP and OSQP
_MOST_ITERATIONS = 100_000
_MOST_SECONDS = 2.0  # a sample, for the solvers that may not end otherwise


class Solver(Tool):
    """Set up on the first sample."""

    def __init__(self, form: StandardForm, tolerance: float) -> None:
        self.form = form
        self.moving = form.moving
        if "A" in self.moving:
            self.moving.add("limits")  # a variable's bounds come from its rows
        self._set_up(tolerance)

    def prepare(self, k: int) -> Any:
        return self._data(k, self.moving)

    def value(self, variable: cp.Variable) -> np.ndarray:
        return self.form.read(np.array(self._solution()), variable)

    @abstractmethod
    def _set_up(self, tolerance: float) -> None: ...

    @abstractmethod
    def _data(self, k: int, parts: set[str]) -> Any:
        """These parts of sample `k`, in the solver's own form."""

    @abstractmethod
    def _solution(self) -> Any: ...


class _Rows(NamedTuple):
    A: sp.csr_matrix
    lower: np.ndarray
    upper: np.ndarray


class _Constraints(NamedTuple):
    lower: np.ndarray  # bounds on x
    upper: np.ndarray
    rows: _Rows  # the others
    is_equality: np.ndarray  # of each of those


def _constraints(form: StandardForm, k: int) -> _Constraints:
    """Makes a bound of each inequality that has a single entry."""
    A, lower, upper = form.A.at(k).tocsr(), row(form.lower, k), row(form.upper, k)
    is_equality = form.lower[0] == form.upper[0]
    is_bound = (np.diff(A.indptr) == 1) & ~is_equality
    singles = A[is_bound]
    ends = np.array([lower[is_bound], upper[is_bound]]) / singles.data
    least, most = np.full(A.shape[1], -np.inf), np.full(A.shape[1], np.inf)
    np.maximum.at(least, singles.indices, ends.min(axis=0))
    np.minimum.at(most, singles.indices, ends.max(axis=0))
    rows = _Rows(A[~is_bound], lower[~is_bound], upper[~is_bound])
    return _Constraints(least, most, rows, is_equality[~is_bound])


def _finite(limits: np.ndarray) -> np.ndarray:
    return np.clip(limits, -_INFINITY, _INFINITY)


def _upper_triangle(form: StandardForm, k: int) -> sp.csc_matrix:
    return sp.triu(form.P.at(k), format="csc")


class DAQP(Solver):
    """A dense dual active-set method, which keeps its working set and its factors."""

    _EQUALITY = 5  # active and immutable
    _ELIMINATION = 0  # of equalities: left to DAQP
    _PROXIMAL_BELOW = 1e-8  # its own end of the loop for a singular Hessian is quicker, but rough

    def _set_up(self, tolerance: float) -> None:
        first = _constraints(self.form, 0)
        is_bounded = np.isfinite(first.lower) | np.isfinite(first.upper)
        self.bounded = len(np.trim_zeros(is_bounded, "b"))  # it bounds leading variables only
        sense = np.r_[np.zeros(self.bounded), self._EQUALITY * first.is_equality].astype(np.intc)
        self.solver = daqp.Model()
        self.solver.settings = oracle.options(cp.DAQP, tolerance) | {
            "iter_limit": _MOST_ITERATIONS,
            "time_limit": _MOST_SECONDS,
            "eq_reduction": self._ELIMINATION,
        }
        if tolerance < self._PROXIMAL_BELOW:
            self.solver.settings = {"eta_prox": tolerance}
        flag, _ = self.solver.setup(**self._data(0, _EVERYTHING), sense=sense)
        if flag < 0:
            raise cp.SolverError(f"DAQP's setup ended with {flag}.")

    def _data(self, k: int, parts: set[str]) -> dict[str, np.ndarray]:
        given, data = _constraints(self.form, k), {}
        if "P" in parts:
            data["H"] = self.form.P.at(k).toarray(order="C")
        if "q" in parts:
            data["f"] = row(self.form.q, k)
        if "A" in parts:
            data["A"] = given.rows.A.toarray(order="C")
        if "limits" in parts:
            data["blower"] = _finite(np.r_[given.lower[: self.bounded], given.rows.lower])
            data["bupper"] = _finite(np.r_[given.upper[: self.bounded], given.rows.upper])
        return data

    def step(self, prepared: dict[str, np.ndarray]) -> None:
        self.solver.update(**prepared)
        self.result = self.solver.solve()

    def _solution(self) -> np.ndarray:
        return self.result[0]

    def is_solved(self) -> bool:
        return self.result[2] > 0

    def own_clock(self) -> float:
        """The seconds of the last solve by DAQP's count, without the update and without Python."""
        return self.result[3]["solve_time"]


class EliminatingDAQP(DAQP):
    """Told to eliminate the equalities, which can be several times quicker, or slower."""

    _ELIMINATION = 1


class PIQP(Solver):
    """A sparse proximal interior-point method. It keeps its ordering, and has no warm start."""

    _Solver = piqp.SparseSolver

    def _set_up(self, tolerance: float) -> None:
        self.solver = self._Solver()
        for name, value in oracle.options(cp.PIQP, tolerance).items():
            setattr(self.solver.settings, name, value)
        self.solver.setup(**self._data(0, _EVERYTHING))

    def _data(self, k: int, parts: set[str]) -> dict[str, Any]:
        given, data = _constraints(self.form, k), {}
        rows, equal = given.rows, given.is_equality
        if "P" in parts:
            data["P"] = self._matrix(self.form.P.at(k))
        if "q" in parts:
            data["c"] = row(self.form.q, k)
        if "A" in parts:
            data |= {"A": self._matrix(rows.A[equal]), "G": self._matrix(rows.A[~equal])}
        if "limits" in parts:
            data |= {"b": rows.upper[equal], "h_l": rows.lower[~equal], "h_u": rows.upper[~equal]}
            data |= {"x_l": given.lower, "x_u": given.upper}
        return data

    def _matrix(self, matrix: Any) -> Any:
        return matrix.tocsc()

    def step(self, prepared: dict[str, Any]) -> None:
        self.solver.update(**prepared)
        self.status = self.solver.solve()

    def _solution(self) -> np.ndarray:
        return self.solver.result.x

    def is_solved(self) -> bool:
        return self.status == piqp.PIQP_SOLVED


class DensePIQP(PIQP):
    _Solver = piqp.DenseSolver

    def _matrix(self, matrix: Any) -> np.ndarray:
        return matrix.toarray(order="F")


class HiGHS(Solver):
    """The simplex method from the last basis, or for a QP an active-set method."""

    _Calls = list[tuple[Callable[..., Any], tuple[Any, ...]]]

    def _set_up(self, tolerance: float) -> None:
        self.solver = highspy.Highs()
        options = oracle.options(cp.HIGHS, max(tolerance, 1e-10))  # it takes no less
        # No "threads": HiGHS refuses a number other than that of its first solve in the process.
        options |= {"output_flag": False, "presolve": "off"}
        options |= {"qp_regularization_value": 1e-12, "qp_iteration_limit": 5000}
        for name, value in options.items():
            self.solver.setOptionValue(name, value)
        self.solver.passModel(self._model(0))

    def _data(self, k: int, parts: set[str]) -> _Calls:
        if parts & {"P", "A"}:
            return [(self._replace, (self._model(k),))]
        given, solver, calls = _constraints(self.form, k), self.solver, []
        last = _constraints(self.form, max(k - 1, 0))

        def add(call: Callable[..., Any], *arrays: np.ndarray) -> None:
            count = len(arrays[0])
            calls.append((call, (count, np.arange(count, dtype=np.int32), *arrays)))

        if "q" in parts:
            add(solver.changeColsCost, row(self.form.q, k))
        if not np.array_equal(given[:2], last[:2]):
            add(solver.changeColsBounds, given.lower, given.upper)
        if "limits" in parts:
            add(solver.changeRowsBounds, given.rows.lower, given.rows.upper)
        return calls

    def _model(self, k: int) -> Any:
        given, model = _constraints(self.form, k), highspy.HighsModel()
        lp, A, P = model.lp_, given.rows.A.tocsc(), sp.tril(self.form.P.at(k), format="csc")
        lp.num_row_, lp.num_col_ = A.shape
        lp.col_cost_ = row(self.form.q, k)
        lp.col_lower_, lp.col_upper_ = given.lower, given.upper
        lp.row_lower_, lp.row_upper_ = given.rows.lower, given.rows.upper
        targets = [(lp.a_matrix_, A)]
        if P.nnz:
            model.hessian_.dim_ = P.shape[0]
            targets.append((model.hessian_, P))
        for target, matrix in targets:
            target.start_, target.index_, target.value_ = matrix.indptr, matrix.indices, matrix.data
        return model

    def _replace(self, model: Any) -> None:
        basis = self.solver.getBasis()
        self.solver.passModel(model)
        if basis.valid:
            self.solver.setBasis(basis)

    def step(self, prepared: _Calls) -> None:
        for call, arguments in prepared:
            call(*arguments)
        self.solver.run()

    def _solution(self) -> list[float]:
        return self.solver.getSolution().col_value

    def is_solved(self) -> bool:
        return self.solver.getModelStatus() == highspy.HighsModelStatus.kOptimal


class OSQP(Solver):
    """ADMM, through the extension module: the Python class would add tens of µs a call."""

    def _set_up(self, tolerance: float) -> None:
        form, self.wrapper = self.form, osqp.OSQP()
        settings = oracle.options(cp.OSQP, tolerance) | {"verbose": False, "polishing": False}
        settings |= {"check_termination": 5, "max_iter": _MOST_ITERATIONS}
        P, A = _upper_triangle(form, 0), form.A.at(0)
        self.wrapper.setup(P, form.q[0], A, form.lower[0], form.upper[0], **settings)
        self.solver = self.wrapper._solver

    def cap(self, iterations: int) -> None:
        """From now on, takes just so many iterations a sample."""
        self.wrapper.update_settings(max_iter=iterations, check_termination=0)

    def _data(self, k: int, parts: set[str]) -> tuple[dict[str, Any], dict[str, Any] | None]:
        form, vectors = self.form, dict.fromkeys(["q", "l", "u"])
        if "q" in parts:
            vectors["q"] = row(form.q, k)
        if "limits" in parts:
            vectors |= {"l": _finite(row(form.lower, k)), "u": _finite(row(form.upper, k))}
        if not parts & {"P", "A"}:
            return vectors, None
        matrices = dict.fromkeys(["P_x", "P_i", "A_x", "A_i"])
        if "P" in parts:
            matrices["P_x"] = _upper_triangle(form, k).data
        if "A" in parts:
            matrices["A_x"] = row(form.A.entries, k)
        return vectors, matrices

    def step(self, prepared: tuple[dict[str, Any], dict[str, Any] | None]) -> None:
        vectors, matrices = prepared
        self.solver.update_data_vec(**vectors)
        if matrices:
            self.solver.update_data_mat(**matrices)
        self.solver.solve()

    def _solution(self) -> np.ndarray:
        return self.solver.solution.x

    def is_solved(self) -> bool:
        return self.solver.info.status_val == osqp.SolverStatus.OSQP_SOLVED


class Clarabel(Solver):
    """A conic interior-point method. It keeps its ordering, and has no warm start."""

    def _set_up(self, tolerance: float) -> None:
        form, settings = self.form, clarabel.DefaultSettings()
        options = oracle.options(cp.CLARABEL, tolerance) | {"verbose": False}
        options |= {"presolve_enable": False, "input_sparse_dropzeros": False}  # or no update
        options |= {"chordal_decomposition_enable": False}
        for name, value in options.items():
            setattr(settings, name, value)
        data = _upper_triangle(form, 0), form.q[0], form.A.at(0), form.upper[0]
        self.solver = clarabel.DefaultSolver(*data, dims_to_solver_cones(form.cones), settings)

    def _data(self, k: int, parts: set[str]) -> dict[str, list[float]]:
        form = self.form
        data = {"P": _upper_triangle(form, k).data, "q": row(form.q, k)}
        data |= {"A": row(form.A.entries, k), "limits": row(form.upper, k)}
        # It reads lists more quickly than arrays.
        return {"b" if name == "limits" else name: data[name].tolist() for name in parts}

    def step(self, prepared: dict[str, list[float]]) -> None:
        self.solver.update(**prepared)
        self.result = self.solver.solve()

    def _solution(self) -> list[float]:
        return self.result.x

    def is_solved(self) -> bool:
        return self.result.status == clarabel.SolverStatus.Solved


class SCS(Solver):
    """Conic ADMM. It cannot update a matrix, so one that moves means a new solver."""

    def _set_up(self, tolerance: float) -> None:
        self.cones = dims_to_solver_dict(self.form.cones)
        self.settings = oracle.options(cp.SCS, tolerance) | {"verbose": False}
        self.solver = self._new(self._data(0, _EVERYTHING))
        self.start: dict[str, np.ndarray] = {}

    def cap(self, iterations: int) -> None:
        """From now on, takes just so many iterations a sample, at the scale that it has found."""
        self.settings |= oracle.options(cp.SCS, 0.0) | {"acceleration_lookback": 0}
        self.settings |= {"max_iters": iterations, "scale": self.info["scale"]}
        self.solver = self._new(self._data(0, _EVERYTHING))

    def _new(self, data: dict[str, Any]) -> Any:
        return scs.SCS(data, self.cones, **self.settings)

    def _data(self, k: int, parts: set[str]) -> dict[str, Any]:
        data = {"c": row(self.form.q, k), "b": row(self.form.upper, k)}
        if parts & {"P", "A"}:
            data |= {"P": _upper_triangle(self.form, k), "A": self.form.A.at(k)}
        return data

    def step(self, prepared: dict[str, Any]) -> None:
        if "A" in prepared:
            self.solver = self._new(prepared)
        else:
            self.solver.update(**prepared)
        self.start = self.solver.solve(**self.start)
        self.info = self.start.pop("info")

    def _solution(self) -> np.ndarray:
        return self.start["x"]

    def is_solved(self) -> bool:
        return self.info["status_val"] == scs.SOLVED


class RenewedSCS(SCS):
    """Set up again at each sample, as CVXPY does. Scaling anew can save more than it costs."""

    def prepare(self, k: int) -> dict[str, Any]:
        return self._data(k, _EVERYTHING)
