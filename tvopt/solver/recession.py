"""Samples whose infimum is not attained, such as a logistic fit to data that a plane separates.

Some exponential tails then fall for ever along a *direction of recession*, which leaves every other
term as it is. Newton's steps gain a constant factor each along it, and no library does better. So
the point goes out along it at once, until those tails are below what the verdict resolves. See
Geyer (2009), "Likelihood inference in exponential families and directions of recession".
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsmr

from tvopt import functions as fn
from tvopt.engine.program import Program
from tvopt.packing import Array
from tvopt.solver import settings
from tvopt.solver.standard_form import StandardForm
from tvopt.solver.way import Way, Workspace
from tvopt.status import WAYS


class Recession(Way):
    """`newton` takes full steps from the iterate, and has their point judged.

    If it `restarts`, a sample that has failed from far out begins again at 0.
    """

    name = "recession"
    description = "goes out along a direction in which exponential tails vanish, if there is one"

    def __init__(self, workspace: Workspace, newton: Program, restarts: bool) -> None:
        self._workspace, self._newton, self._restarts = workspace, newton, restarts
        self._tails = tails(workspace.form)

    def run(self) -> None:
        workspace, progress = self._workspace, self._workspace.progress
        A, whole = workspace.form.A.numbers(), workspace.iterate.whole.array
        is_far_out = self._arguments(A).min() < settings.VANISHED / 2
        if self._restarts and is_far_out and progress.optimality > settings.USABLE:
            whole[:] = 0.0  # no curvature would show the way back
            progress.present_way = WAYS.index("Newton")
            self._newton.run()
        former = whole.copy()
        if not (progress.is_settled or progress.is_late) and self._recede(A):
            progress.present_way = WAYS.index(self.name)
            self._newton.run()
            if not progress.is_settled:
                whole[:] = former

    def _arguments(self, A: sp.sparray) -> Array:
        workspace = self._workspace
        return np.where(self._tails, A @ workspace.iterate.x.array + workspace.form.b.array, 0.0)

    def _recede(self, A: sp.sparray) -> bool:
        """The direction is the part of x that only the faded tails and the slack limits see."""
        workspace, form = self._workspace, self._workspace.form
        x, y = workspace.iterate.x.array, workspace.iterate.y.array
        s = self._arguments(A)
        is_faded = s < (0.0 if (s[self._tails] < 0.0).all() else settings.FADED)
        if not is_faded.any():
            return False
        is_held = ~is_faded
        is_held[form.limits] = y[form.limits] != 0.0
        units, hessian = workspace.scaling.columns.array, form.hessian
        own = sp.diags_array(hessian.diagonal.array) + hessian.explicit.numbers()
        held = [sp.csr_array(A)[is_held], own, hessian.root.numbers(), form.slope.array[None]]
        B = sp.csr_array(sp.vstack([sp.csr_array(each) for each in held]))
        B.data *= units[B.indices]
        rows = np.repeat(np.arange(B.shape[0]), np.diff(B.indptr))
        B.data /= np.sqrt(np.bincount(rows, B.data**2))[rows] + settings.TINY
        seen = lsmr(B, B @ (x / units), atol=0, btol=0, conlim=0, maxiter=settings.PROJECTING)[0]

        direction = x - units * seen
        falls = -(A @ direction)
        is_falling = is_faded & (falls > settings.CANCELLATION * -s)
        if not is_falling.any():
            return False
        x += max(((s - settings.VANISHED) / falls)[is_falling].max(), 0.0) * direction
        y[is_falling] = 0.0
        return True


def tails(form: StandardForm) -> Array:
    """The rows whose cost falls exponentially to 0, as they go to −∞."""
    found = np.zeros(form.height, dtype=bool)
    for part in form.curved:
        found[part.rows] = part.term.function in (fn.LOGISTIC, fn.EXP)
    return found
