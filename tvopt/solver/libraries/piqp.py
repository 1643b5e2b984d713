"""PIQP's interior-point method on a quadratic program, for samples where a warm start is no help.

It takes one or two dozen factorizations however far the solution has moved. See Schwan, Jiang, Kuhn
and Jones (2023), "PIQP: a proximal interior-point quadratic programming solver".
"""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from tvopt.solver import settings
from tvopt.solver.libraries.library import Library
from tvopt.solver.libraries.linear_rows import LinearRows
from tvopt.solver.progress import NEAR
from tvopt.solver.way import Workspace


class Piqp(Library):
    """The root R of the Hessian gets unknowns of its own, r = Rx, so that it stays sparse."""

    name = "PIQP"
    least_seconds = math.inf  # it has no time limit

    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        form = workspace.form
        self._layout = layout = LinearRows(form, workspace.scaling)
        self._is_limit = (form.limits.start <= layout.rows) & (layout.rows < form.limits.stop)
        self._revision = 0

    def _solve(self) -> None:
        import piqp  # few samples need it

        layout, is_limit = self._layout, self._is_limit
        if self._revision != self.workspace.progress.revision:
            self._revision, self._matrices = self.workspace.progress.revision, self._read_matrices()
        P, A, G = self._matrices
        lifted = np.zeros(P.shape[0] - layout.width)
        columns, rows = layout.limits()
        columns = np.c_[columns, [lifted - np.inf, lifted + np.inf]]
        levels, limits = np.r_[rows[0, ~is_limit], lifted], _without_far(rows[:, is_limit])
        is_used = np.isfinite(limits).any(axis=0)

        solver = piqp.SparseSolver()
        for name, value in ({"verbose": self.workspace.verbose} | settings.PIQP).items():
            setattr(solver.settings, name, value)
        G = sp.csc_matrix(G if is_used.all() else G[is_used])
        costs = np.r_[layout.costs().clip(-settings.DEAR, settings.DEAR), lifted]
        solver.setup(P, costs, A, levels, G, *limits[:, is_used], *_without_far(columns))
        status, result = solver.solve(), solver.result
        self._count(result.info.iter, result.info.iter + 1)
        if status in (piqp.PIQP_SOLVED, piqp.PIQP_MAX_ITER_REACHED):
            of_rows = np.zeros(len(is_limit))
            of_rows[~is_limit] = result.y[: len(levels) - len(lifted)]
            of_rows[np.flatnonzero(is_limit)[is_used]] = result.z_u - result.z_l
            self._propose(*layout.point(result.x, of_rows, result.z_bu - result.z_bl), NEAR)

    def _read_matrices(self) -> tuple[Any, Any, Any]:
        """The Hessian, the equalities and the inequalities."""
        hessian, units = self.workspace.form.hessian, self.workspace.scaling
        D = sp.diags_array(np.sqrt(units.columns.array / units.gradients.array))
        own = D @ (sp.diags_array(hessian.diagonal.array) + hessian.explicit.numbers()) @ D
        root, rows = hessian.root.numbers() @ D, self._layout.matrix()
        kinks = self._layout.width - hessian.size
        identity = sp.eye_array(root.shape[0])
        P = sp.block_diag([sp.triu(own), sp.csr_array((kinks, kinks)), identity])
        lifting = sp.hstack([root, sp.csr_array((root.shape[0], kinks)), -identity])
        rows.resize(rows.shape[0], P.shape[0])
        A = sp.vstack([rows[~self._is_limit], lifting])
        return sp.csc_matrix(P), sp.csc_matrix(A), sp.csc_matrix(rows[self._is_limit])


def _without_far(limits: Any) -> Any:
    signs = np.array([[-1.0], [1.0]])
    return np.where(signs * limits > settings.FAR, signs * np.inf, limits)
