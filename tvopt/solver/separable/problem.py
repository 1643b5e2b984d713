"""What the method solves: minimize Σ fⱼ(zⱼ) subject to Cᵀz = 0 and to budgets.

This is Rockafellar's monotropic program (1984, "Network Flows and Monotropic Optimization"), whose
dual has the same form. `primal.py` and `dual.py` write a sample as one.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from tvopt.engine.matrix import Matrix
from tvopt.engine.tape import Stage
from tvopt.jit.kernel import Floats, Indices, indices
from tvopt.packing import Array
from tvopt.solver.separable.scalars import Charges, Kinks, Scalars, Smooth
from tvopt.solver.way import Workspace


class Rows(NamedTuple):
    """The coupling rows, in the order of elimination."""

    multipliers: Floats
    units: Floats  # of a residual
    multiplier_units: Floats
    budgets: Indices
    allowances: Floats  # of each budget


class SeparableProblem(ABC):
    """Only `pattern` and `shape` are known before `lay_out`.

    Attributes:
        pattern: For each entry of C, its scalar and its coupling row.
        shape: The numbers of scalars and of coupling rows.
        C: With sorted entries, and with the coupling rows at their positions.
    """

    pattern: tuple[Array, Array]
    shape: tuple[int, int]
    C: Matrix

    def __init__(self, workspace: Workspace) -> None:
        self.workspace = workspace
        self.smooth: list[Smooth] = []

    @abstractmethod
    def lay_out(self, position: Array) -> None:
        """Makes C, and room for the other data. Coupling row i is to be at `position[i]`."""

    @abstractmethod
    def trace_reading(self, stage: Stage, C: Any, response: Any) -> None:
        """Fills in the data, and takes the multipliers and the centre from the iterate."""

    @abstractmethod
    def trace_writing(self, stage: Stage, response: Any) -> None:
        """Puts the response and the multipliers into the iterate."""

    def _make_room(self, kink_owners: Array, budgets: Array) -> None:
        count, height = self.shape
        self.scalars = Scalars(*np.zeros((6, count)))
        order = np.argsort(kink_owners, kind="stable")
        self.kinks = Kinks(indices(kink_owners), indices(order), *np.zeros((3, len(order))))
        self.rows = Rows._make([*np.zeros((3, height)), indices(budgets), np.zeros(len(budgets))])
        none, empty = indices(np.zeros(0)), np.zeros(0)
        self.magnitudes = self.squares = Charges(none, none, none, empty, empty)
