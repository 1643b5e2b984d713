"""The arrays that a run fills, chunk by chunk."""

from collections.abc import Sequence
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


class FieldRecord:
    """Some fields of a vector, a row a sample."""

    def __init__(self, fields: Sequence[Field], kept: Sequence[Field] | None) -> None:
        self.width = max((field.span.stop for field in fields), default=0)
        self.fields, self.omitted, self._columns = list(fields), [], None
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


def records_for(model: Model, keep: Any) -> tuple[FieldRecord, FieldRecord]:
    """For the variables and for the multipliers. `keep` may list constraints too."""
    if keep is None:
        return FieldRecord(model.variables, None), FieldRecord(model.constraints, None)
    kept = [
        find_constraint(each, model.constraints)
        if isinstance(each, cp.Constraint)
        else find_variable(each, model.variables, (), by_name=False)
        for each in as_tuple(keep)
    ]
    return FieldRecord(model.variables, kept), FieldRecord(model.constraints, kept)
