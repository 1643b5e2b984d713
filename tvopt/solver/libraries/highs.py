"""HiGHS's sparse simplex method on a linear program, from the last sample's basis.

See Huangfu and Hall (2018), "Parallelizing the dual revised simplex method".
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from tvopt.packing import Array
from tvopt.solver import settings
from tvopt.solver.libraries.library import Library
from tvopt.solver.libraries.linear_rows import LinearRows
from tvopt.solver.progress import RAY, VERTEX
from tvopt.solver.way import Workspace


class Highs(Library):
    name = "HiGHS"

    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        self._layout = LinearRows(workspace.form, workspace.scaling)
        self._highs: Any = None
        self._basis: tuple[list[int], list[int]] | None = None
        self._revision = 0

    def __getstate__(self) -> dict[str, Any]:
        """Both sides of a copy go on from the bare basis, so that they pivot alike."""
        if self._highs is not None:
            self._basis = self._last_basis()
            self._highs = None
        return self.__dict__

    def _solve(self) -> None:
        """At the deadline, it leaves the last vertex."""
        workspace, layout = self.workspace, self._layout
        if self._highs is None or self._revision != workspace.progress.revision:
            self._load()
        highs = self._highs
        highs.changeColsCost(layout.width, np.arange(layout.width, dtype=np.int32), layout.costs())
        setters = highs.changeColsBounds, highs.changeRowsBounds
        for setter, limits, known in zip(setters, layout.limits(), self._limits, strict=True):
            _change(setter, limits, known)
        # Its clock runs on from solve to solve.
        highs.setOptionValue("time_limit", highs.getRunTime() + workspace.seconds_left)
        highs.run()

        self._count(highs.getInfo().simplex_iteration_count, 1)
        status = highs.getModelStatus().name
        if status in ("kOptimal", "kTimeLimit"):
            found = highs.getSolution()
            duals = -np.array(found.row_dual), -np.array(found.col_dual)
            self._propose(*layout.point(np.array(found.col_value), *duals), VERTEX)
        elif status == "kInfeasible" and (ray := highs.getDualRay())[1]:
            duals = -np.array(ray[2]), self._A.T @ ray[2]
            self._propose(*layout.point(np.zeros(layout.width), *duals), RAY)

    def _load(self) -> None:
        import highspy  # only linear programs need it

        self._A = A = sp.csc_array(self._layout.matrix())
        self._limits = np.zeros((2, A.shape[1])), np.zeros((2, A.shape[0]))
        self._revision = self.workspace.progress.revision
        lp = highspy.HighsLp()
        lp.num_row_, lp.num_col_ = A.shape
        lp.col_cost_ = np.zeros(A.shape[1])
        (lp.col_lower_, lp.col_upper_), (lp.row_lower_, lp.row_upper_) = self._limits
        lp.a_matrix_.start_ = A.indptr
        lp.a_matrix_.index_ = A.indices
        lp.a_matrix_.value_ = A.data
        if self._highs is None:
            self._highs = highspy.Highs()
            for name, value in ({"output_flag": self.workspace.verbose} | settings.HIGHS).items():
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


def _change(setter: Any, limits: Array, known: Array) -> None:
    changed = np.flatnonzero((limits != known).any(axis=0)).astype(np.int32)
    if len(changed):
        setter(len(changed), changed, limits[0, changed], limits[1, changed])
        known[:] = limits
