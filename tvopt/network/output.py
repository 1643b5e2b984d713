"""One vector to which each agent of a group contributes its own rows."""

from collections.abc import Callable

import numpy as np

from tvopt.engine import arithmetic
from tvopt.engine.program import Instruction, View
from tvopt.engine.tape import Stage
from tvopt.engine.vector import Cell, Vector, assign
from tvopt.jit.kernel import indices
from tvopt.network.layout import concatenated
from tvopt.packing import Array

# Beyond both, an agent's own dense product is faster than its rows of a sparse one.
_MOST_ENTRIES, _MOST_PER_ROW = 256, 4


class Output:
    """A vector that is stacked from the rows of many agents.

    Rows that are small linear maps of the group's memory are all computed by one sparse product.
    They still read only their own agent's numbers, and that agent needs no instructions for them.
    """

    def __init__(self, view: View) -> None:
        self.view = view
        self._base = View.holding(np.zeros(view.shape))
        self._entries: list[tuple[Array, Array, Array]] = []

    def write(
        self, first: int, vector: Vector, stage: Stage, place: Callable[[View], int | None]
    ) -> None:
        """Makes `vector` the rows from `first` on.

        `place` tells where in the group's memory a view's numbers are, if they are there.
        """
        target = View(self._base.memory, first, (len(vector),))
        places = [place(cell.view) for cell in vector.maps]
        count = sum(linear.count for linear in vector.maps.values())
        if None in places or count > max(_MOST_ENTRIES, _MOST_PER_ROW * len(vector)):
            assign(Vector.of(Cell(target, stage)), vector, stage)
            return
        target.array[:] = vector.offset
        for start, linear in zip(places, vector.maps.values(), strict=True):
            rows, columns, values = linear.triplets()
            self._entries.append((first + rows.astype(int), start + columns.astype(int), values))

    def instruction(self) -> Instruction:
        """The sparse product that fills the vector."""
        rows, columns, values = (concatenated(each[k] for each in self._entries) for k in range(3))
        order = np.argsort(rows, kind="stable")
        memory = self.view.memory
        starts = rows[order].searchsorted(np.arange(self.view.shape[0] + 1))
        matrix = indices(starts), indices(columns[order]), values[order].astype(float)
        whole = View(memory, 0, memory.array.shape)
        return Instruction(arithmetic.add_sparse, self.view, self._base, *matrix, whole)
