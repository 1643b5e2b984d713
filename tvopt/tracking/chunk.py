"""The samples that one compiled loop goes over."""

import numpy as np

from tvopt.signals.inputs import Samples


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
