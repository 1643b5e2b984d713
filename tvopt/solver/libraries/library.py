"""What the ways that call a library have in common."""

from abc import abstractmethod

import numpy as np

from tvopt.packing import Array
from tvopt.solver.progress import NOTHING
from tvopt.solver.way import Way, Workspace
from tvopt.status import WAYS


class Library(Way):
    """It is not started unless more than `least_seconds` are left."""

    least_seconds = 0.0

    def __init__(self, workspace: Workspace) -> None:
        self.workspace = workspace
        self.description = f"calls {self.name}"

    @abstractmethod
    def _solve(self) -> None: ...

    def run(self) -> None:
        workspace, progress = self.workspace, self.workspace.progress
        progress.finding = NOTHING
        if workspace.has_deadline and workspace.seconds_left <= self.least_seconds:
            return
        progress.present_way = WAYS.index(self.name)
        progress.slow_path = True
        self._solve()

    def _count(self, iterations: int, factorizations: int) -> None:
        self.workspace.progress.iterations += max(iterations, 0)
        self.workspace.progress.factorizations += factorizations

    def _propose(self, x: Array, y: Array, finding: int) -> None:
        if np.isfinite(x).all() and np.isfinite(y).all():
            self.workspace.iterate.whole.array[:] = np.r_[x, y]
            self.workspace.progress.finding = finding
