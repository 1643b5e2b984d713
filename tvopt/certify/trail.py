"""The states of a run, recorded while it is compared with a reference."""

from typing import NamedTuple

import numpy as np

from tvopt.engine.control import store_row
from tvopt.engine.program import Instruction
from tvopt.methods.splitting import Tuning
from tvopt.packing import Array
from tvopt.tracking.running_stepper import RunningStepper


class Stretch(NamedTuple):
    """The samples from `first` on, for as long as the tuning, and so the norm, stays the same."""

    first: int
    tuning: Tuning
    theta: Array  # as it was compiled in
    spans: list[slice]  # the slots that are read at each sample
    step_moves: bool


class Trail:
    """`tables` has a row a sample for each entry of `RunningStepper.trail`."""

    def __init__(self, count: int) -> None:
        self.count = count
        self.tables: dict[str, Array] = {}
        self.stretches: list[Stretch] = []

    def follow(self, stepper: RunningStepper, rows: slice, cursor: Array) -> list[Instruction]:
        """What records a stepper's samples from the cursor on, between its work and its commit."""
        first = rows.start + int(cursor[0])
        if not self.stretches or self.stretches[-1].tuning is not stepper.tuning:
            spans = [feed.field.span for feed in stepper.feeds]
            moves = not stepper.trail["step"].is_constant
            self.stretches.append(Stretch(first, stepper.tuning, stepper.compiled, spans, moves))

        instructions, owners = [], dict[int, str]()
        for name, vector in stepper.trail.items():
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
