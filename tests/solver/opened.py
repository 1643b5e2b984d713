"""Opens the solver after one sample, so that a part can be run on hand-made numbers."""

import math
from unittest import mock

import cvxpy as cp
import numpy as np

import tvopt
from tvopt.solver.ladder import Ladder
from tvopt.status import INACCURATE, OPTIMAL


class Opened:
    """The solver of a model in one vector of unknowns, with its scaling fitted."""

    def __init__(self, cost, rules=(), values=None):
        self.model = cp.Problem(cp.Minimize(cost), list(rules))
        self.tracker = tvopt.Problem.from_cvxpy(self.model).tracker("exact")
        with mock.patch.object(
            Ladder, "__init__", autospec=True, side_effect=Ladder.__init__
        ) as made:
            self.tracker.step(0, values or {})
        self.ladder, self.workspace = made.call_args.args[:2]
        self.form, self.units = self.workspace.form, self.workspace.scaling

    @property
    def A(self):
        return self.form.A.numbers().toarray()

    @property
    def point(self):
        iterate = self.workspace.iterate
        return iterate.x.array.copy(), iterate.y.array.copy()

    def multipliers(self, rows, y):
        """The form's, given those of the same `rows` in any order and with any factors."""
        A, found = self.A, np.zeros(self.form.height)
        for row, multiplier in zip(rows, y, strict=True):
            i = np.argmax(abs(A @ row) / np.linalg.norm(A, axis=1))
            found[i] += multiplier * (A[i] @ row) / (A[i] @ A[i])
        return found

    def start_from(self, x, y):
        """As if the sample had met no other point."""
        self.workspace.iterate.whole.array[:] = np.r_[x, y]
        progress = self.workspace.progress
        progress.status, progress.optimality, progress.is_settled = INACCURATE, math.inf, False
        progress.iterations = progress.factorizations = 0

    def passes(self, x, y):
        self.start_from(x, y)
        self.ladder.verdict.program.run()
        return self.workspace.progress.status == OPTIMAL
