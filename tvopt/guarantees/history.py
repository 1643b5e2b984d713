"""The states of a run, recorded while it is compared with a reference."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from tvopt.engine.control import store_row
from tvopt.engine.program import Instruction
from tvopt.engine.vector import Vector
from tvopt.methods.steps import Tuning
from tvopt.packing import Array


class Segment(NamedTuple):
    """The samples from `first` on, for as long as the tuning, and so the norm, stays the same."""

    first: int
    tuning: Tuning
    theta: Array  # as it was compiled in
    spans: list[slice]  # the slots that are read at each sample
    step_moves: bool


class StateHistory:
    """The recorded states of a run. `tables` has a row a sample for each followed vector."""

    def __init__(self, count: int) -> None:
        self.count = count
        self.tables: dict[str, Array] = {}
        self.segments: list[Segment] = []

    def follow(
        self, segment: Segment, vectors: Mapping[str, Vector], rows: slice, cursor: Array
    ) -> list[Instruction]:
        """What records the vectors from the segment's first sample on, before each commit."""
        first = segment.first
        if not self.segments or self.segments[-1].tuning is not segment.tuning:
            self.segments.append(segment)

        instructions = []
        owners = dict[int, str]()
        for name, vector in vectors.items():
            owner = owners.setdefault(id(vector), name)
            if owner != name:
                self.tables[name] = self.tables[owner]
                continue
            if name not in self.tables:
                self.tables[name] = np.empty((self.count, len(vector)))
            if vector.is_constant:
                self.tables[name][first : rows.stop] = vector.array
            else:
                table = self.tables[name][rows]
                instructions.append(Instruction(store_row, table, cursor, vector.view))
        return instructions
