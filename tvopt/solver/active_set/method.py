"""The dual active-set method, from the last sample's working set.

With x eliminated, the multipliers minimize ½yᵀGy − rᵀy + h*(y). Each pivot does one of two things:

    y ← y + τ(y_W − y),  where y_W puts the working set W at its limits,

and drops the member whose multiplier stops τ short of 1; or, once τ = 1, adds the row that is most
violated. See Goldfarb and Idnani (1983), "A numerically stable dual method for solving strictly
convex quadratic programs", and for the recursive factors Arnström, Bemporad and Axehill (2022),
"A dual active-set solver for embedded quadratic programming using recursive LDLᵀ updates".
"""

from types import SimpleNamespace

import numpy as np

from tvopt.engine.tape import Stage
from tvopt.engine.vector import assign, concatenate
from tvopt.jit.kernel import indices
from tvopt.model.values import Values
from tvopt.solver import settings
from tvopt.solver.active_set import pivoting
from tvopt.solver.active_set.tables import Tables, fixed_tables, moving_tables
from tvopt.solver.standard_form import Breakpoints
from tvopt.solver.way import CompiledWay, Workspace


class ActiveSet(CompiledWay):
    """With at most `capacity` rows in the working set.

    Attributes:
        has_room: Whether that is as many as can be independent.
    """

    name = "active set"

    def __init__(self, workspace: Workspace, tables: Tables, capacity: int) -> None:
        super().__init__(workspace)
        form = workspace.form
        self._tables = tables
        self.working_set = pivoting.WorkingSet.empty(form.height - tables.first, capacity)
        self.has_room = capacity >= min(form.height, form.size) - tables.first
        factored = "at each sample" if form.matrices_move else "once"
        self.description = (
            "keeps the last sample's active set, and adds or drops one constraint at a time until "
            f"it fits; the matrices are factored {factored}"
        )

    @classmethod
    def where_it_pays(
        cls, workspace: Workspace, values: Values, newton_work: float, is_repeated: bool
    ) -> "ActiveSet | None":
        form = workspace.form
        size, height, first = form.size, form.height, form.equalities.stop
        if form.curved or height == first:
            return None
        is_small = (height - first) * (height + size) <= settings.LARGEST_TABLES
        is_kept = is_repeated and not form.matrices_move
        if is_kept and is_small and (tables := fixed_tables(form, values)):
            affordable = settings.PIVOTING_SPEED * newton_work / (height + size)
            capacity = min(height - first, size + 1, max(settings.LEAST_CAPACITY, affordable))
            return cls(workspace, tables, int(capacity))
        work = size**3 + (size + height) * len(form.A.rows) + height**2 * size / 4
        if work > settings.MOST_TABLE_WORK * (1 if is_repeated else settings.ONE_OFF_FACTOR):
            return None
        tables = moving_tables(form)
        return tables and cls(workspace, tables, min(height, size + 1))

    def trace(self, stage: Stage) -> None:
        workspace, working = self.workspace, self.working_set
        form, scaling = workspace.form, workspace.scaling
        first, G, Z, solve, is_definite = self._tables
        del self._tables  # they hold closures, which a tracker's pickle cannot
        own, height, width = slice(first, form.height), form.height - first, form.size + first
        A = form.rows_of(own)
        free = solve(concatenate([-workspace.unstored_slope, form.levels[:first]]))
        rows = SimpleNamespace(
            G=G.grid(height, height),
            r=(A @ free[: form.size]).stored(),
            units=scaling.rows[own],
            penalties=scaling.penalties[own],
            **{name: getattr(form, name)[own] for name in Breakpoints._fields},
        )
        z, y = workspace.iterate.whole[:width], workspace.iterate.whole[width:]
        pins = form.pins.where(form.pins.rows >= first)

        with stage.when(pivoting.pivot, y, working, rows, is_definite, workspace):
            if Z is None:
                forces = (A.T @ y).scattered(np.arange(form.size), width)
                assign(z, free.stored() - solve(forces), stage)
            else:
                stage.emit(pivoting.recover, z, working, free, Z.grid(height, width), y)
            renumbered = pins._replace(rows=indices(pins.rows - first))
            stage.emit(pivoting.snap_to_limits, z, working, rows, renumbered)
