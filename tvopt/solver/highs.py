"""HiGHS's simplex method on a linear program, from the last sample's basis."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from tvopt.packing import Array
from tvopt.solver.standard_form import StandardForm
from tvopt.solver.units import Units

# Its tolerances are absolute, so it gets the problem in its own units.
_OPTIONS = {
    "output_flag": False,
    "presolve": "off",
    "solver": "simplex",
    "simplex_dual_edge_weight_strategy": 1,
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-10,
    "small_matrix_value": 1e-12,
}
LOADING = 1_000_000  # the further `work` where the matrix is new


def work(form: StandardForm) -> float:
    """Of a warm solve, in the multiplications of a sparse factorization that take as long."""
    return 150_000 + 400 * (form.size + form.height + len(form.A.rows))


class Highs:
    """A bound is a column's. A kink's row gets two more columns, its rise and its fall."""

    def __init__(self, form: StandardForm, units: Units) -> None:
        self.form = form
        self.units = units
        pins = form.pins
        is_bound = (form.limits.start <= pins.rows) & (pins.rows < form.limits.stop)
        self._bounds, self._bounded = (each[is_bound].astype(int) for each in pins[:2])
        self._rows = np.delete(np.arange(form.height), self._bounds)
        self._kinks = slice(form.limits.stop, form.height)
        self._highs: Any = None
        self._basis: tuple[list[int], list[int]] | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Both sides of a copy go on from the bare basis, so that they pivot alike."""
        if self._highs is not None:
            self._basis = self._last_basis()
            self._highs = None
        return self.__dict__

    def solve(self, slope: Array, seconds: float) -> tuple[Array, Array] | None:
        """x and y, unless it finds no optimum. At the time limit, they are the last vertex's."""
        form, units, size = self.form, self.units, self.form.size
        if self._highs is None or form.matrices_move or self._version != units.version:
            self._load()
        highs, rows, columns = self._highs, units.rows.array, units.columns.array
        cost = units.cost.array[0]
        kinks = self._kinks
        lower, upper = form.lower.array / rows, form.upper.array / rows
        slopes = form.above.array[kinks] * rows[kinks], -form.below.array[kinks] * rows[kinks]
        costs = np.concatenate([slope * columns, *slopes]) / cost
        self._floor[self._bounded] = lower[self._bounds]
        self._ceiling[self._bounded] = upper[self._bounds]
        highs.changeColsCost(len(costs), self._index, costs)
        self._change(highs.changeColsBounds, self._floor, self._ceiling, self._column_limits)
        self._change(highs.changeRowsBounds, lower[self._rows], upper[self._rows], self._row_limits)
        if seconds < math.inf:  # its clock runs on from solve to solve
            highs.setOptionValue("time_limit", highs.getRunTime() + seconds)
        highs.run()
        if highs.getModelStatus().name not in ("kOptimal", "kTimeLimit"):
            return None

        solution = highs.getSolution()
        y = np.zeros(form.height)
        y[self._rows] = solution.row_dual
        y[self._bounds] = np.array(solution.col_dual[:size])[self._bounded]
        return np.array(solution.col_value[:size]) * columns, y * (-cost / rows)

    def _change(self, setter: Any, lower: Array, upper: Array, known: Array) -> None:
        changed = np.flatnonzero((lower != known[0]) | (upper != known[1])).astype(np.int32)
        if len(changed):
            setter(len(changed), changed, lower[changed], upper[changed])
            known[0] = lower
            known[1] = upper

    def _load(self) -> None:
        import highspy  # only linear programs need it

        form, units = self.form, self.units
        A = sp.diags_array(1 / units.rows.array) @ form.A.numbers()
        A = A @ sp.diags_array(units.columns.array)
        kinks = sp.eye_array(form.height, format="csc")[:, self._kinks]
        A = sp.csc_array(sp.hstack([A, -kinks, kinks], format="csr")[self._rows])
        height, width = A.shape
        self._floor = np.where(np.arange(width) < form.size, -np.inf, 0.0)
        self._ceiling = np.full(width, np.inf)
        self._column_limits = np.zeros((2, width))
        self._row_limits = np.zeros((2, height))
        self._index = np.arange(width, dtype=np.int32)
        self._version = units.version

        lp = highspy.HighsLp()
        lp.num_row_ = height
        lp.num_col_ = width
        lp.col_cost_ = np.zeros(width)
        lp.col_lower_, lp.col_upper_ = self._column_limits
        lp.row_lower_, lp.row_upper_ = self._row_limits
        lp.a_matrix_.start_ = A.indptr
        lp.a_matrix_.index_ = A.indices
        lp.a_matrix_.value_ = A.data
        if self._highs is None:
            self._highs = highspy.Highs()
            for name, value in _OPTIONS.items():
                self._highs.setOptionValue(name, value)
        else:
            self._basis = self._last_basis()
        self._highs.passModel(lp)
        if self._basis is not None:
            basis = highspy.HighsBasis()
            statuses = [list(map(highspy.HighsBasisStatus, each)) for each in self._basis]
            basis.col_status, basis.row_status = statuses
            self._highs.setBasis(basis)

    def _last_basis(self) -> tuple[list[int], list[int]] | None:
        basis = self._highs.getBasis()
        if not basis.valid:
            return None
        return list(map(int, basis.col_status)), list(map(int, basis.row_status))
