"""The arrays that a run fills, and the chunks of samples in which it fills them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from tvopt.engine.control import store_entries, store_row
from tvopt.engine.program import Instruction, View
from tvopt.jit.kernel import indices
from tvopt.methods.options import as_tuple
from tvopt.model.model import Model
from tvopt.packing import Array, Field
from tvopt.results.lookup import find_constraint, find_variable
from tvopt.signals.inputs import Samples
from tvopt.status import NO_SOLUTION, STATUSES, WAYS


class Chunk:
    """Some consecutive samples of a run, and the memory through which a loop is steered over them.

    Attributes:
        rows: Where they lie in the run.
        cursor, limit: The row that the loop takes next, and the one before which it stops.
        x, held: Each sample's decision, and the one that was held as it arrived. They have `width`
            columns, which is 0 if nobody reads them.
    """

    def __init__(self, samples: Samples, rows: slice, width: int) -> None:
        self.samples = samples
        self.rows = rows
        self.cursor = np.zeros(1)
        self.limit = np.zeros(1)
        self.x, self.held = np.empty((2, samples.length, width))

    @property
    def taken(self) -> int:
        return int(self.cursor[0])

    @property
    def position(self) -> int:
        """The number, in the run, of the sample that comes next."""
        return self.rows.start + self.taken


class FieldRecord:
    """The `kept` fields of a vector, or all of them, with a row a sample."""

    def __init__(self, fields: Sequence[Field], kept: Sequence[Field] | None) -> None:
        self.width = max((field.span.stop for field in fields), default=0)
        self.fields = list(fields)
        self.omitted = []
        self._columns = None
        if kept is not None:
            self.omitted = [field for field in fields if field not in kept]
            kept = [field for field in fields if field in kept]
            starts = np.cumsum([0, *(field.size for field in kept)])
            self.fields = [
                replace(f, start=int(start)) for f, start in zip(kept, starts, strict=False)
            ]
            self._columns = np.r_[np.zeros(0, dtype=int), *(field.span for field in kept)]
        self.kept_width = self.width if self._columns is None else len(self._columns)

    def allocate(self, count: int) -> None:
        self.rows = np.empty((count, self.kept_width))

    def recorder(self, rows: slice, cursor: Array, vector: View) -> list[Instruction]:
        """Stores what was asked for of the vector, at the cursor among these rows."""
        if not self.kept_width:
            return []
        if self._columns is None:
            return [Instruction(store_row, self.rows[rows], cursor, vector)]
        return [Instruction(store_entries, self.rows[rows], cursor, vector, indices(self._columns))]


class ColumnRecord(dict[str, Array]):
    """A run's columns by name, with a number for each of `count` samples."""

    def __init__(self, count: int) -> None:
        super().__init__()
        self._count = count

    def recorder(self, rows: slice, cursor: Array, views: Mapping[str, View]) -> list[Instruction]:
        """Stores each view in the column of its name, at the cursor among these rows."""
        instructions = []
        for name, view in views.items():
            if name not in self:
                self[name] = np.full(self._count, np.nan)
            instructions.append(Instruction(store_row, self[name][rows, None], cursor, view))
        return instructions

    def has_solution(self, k: int) -> bool:
        """False only if sample k is known to be infeasible or unbounded."""
        return "step_status" not in self or STATUSES[int(self["step_status"][k])] not in NO_SOLUTION

    def decoded(self, count: int) -> dict[str, Array]:
        """The first rows, with statuses as text and flags as booleans."""
        columns = {name: column[:count] for name, column in self.items()}
        if "step_status" in columns:
            codes = columns["step_status"].astype(int)
            columns["step_status"] = np.array(STATUSES, dtype=object)[codes]
        if "slow_path" in columns:
            columns["slow_path"] = columns["slow_path"] > 0
        if "way" in columns:
            columns["way"] = np.array(WAYS, dtype=object)[columns["way"].astype(int)]
            columns |= {
                name: columns[name].astype(int) for name in ("iterations", "factorizations")
            }
        return columns


def records_for(model: Model, keep: Any) -> tuple[FieldRecord, FieldRecord]:
    """The records of the variables and of the multipliers. `keep` may list constraints too."""
    if keep is None:
        return FieldRecord(model.variables, None), FieldRecord(model.constraints, None)
    kept = [
        find_constraint(each, model.constraints)
        if isinstance(each, cp.Constraint)
        else find_variable(each, model.variables, (), by_name=False)
        for each in as_tuple(keep)
    ]
    return FieldRecord(model.variables, kept), FieldRecord(model.constraints, kept)
