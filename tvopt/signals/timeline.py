"""Finding the rows of a table that belong to given times."""

import math

import numpy as np

from tvopt.errors import SignalError
from tvopt.packing import Array
from tvopt.signals.times import NAIVE, NUMBERS, Times

# Twice the rounding of a datetime that was made from float seconds since the epoch.
_DATETIME_ROUNDING = 5e-7
# The relative error left by adding up a step a few million times.
_SUMMED_ROUNDING = 1e-10


class Timeline:
    """Strictly increasing times. Their `positions` count from an origin near the first."""

    def __init__(self, times: Times) -> None:
        self.times = times
        self._origin = math.floor(times.seconds[0])
        self.positions = times.since(self._origin)
        self._spacing = float(np.diff(self.positions).min(initial=np.inf))
        self._magnitude = float(np.abs(times.seconds).max())

    def place(self, times: Times) -> tuple[Array, float]:
        """The positions of `times`, and how far rounding may have moved one off its row."""
        if times.kind != self.times.kind:
            raise self._other_kind(times)
        if times.kind == NUMBERS:
            summed = min(_SUMMED_ROUNDING * self._magnitude, 1e-4 * self._spacing)
            stored = 2 * max(_epsilon(times), _epsilon(self.times)) * self._magnitude
            rounding = max(summed, stored)
        else:
            rounding = _DATETIME_ROUNDING
        return times.since(self._origin), min(rounding, self._spacing / 4)

    def consecutive_rows(self, positions: Array, rounding: float) -> slice | None:
        """The rows, if `positions` hit them one after another."""
        first = int(self.positions.searchsorted(positions[0] - rounding))
        rows = slice(first, first + len(positions))
        own = self.positions[rows]
        if len(own) < len(positions) or abs(own[-1] - positions[-1]) > rounding:
            return None
        return rows if np.abs(own - positions).max() <= rounding else None

    def rows_in_force(self, positions: Array, rounding: float) -> Array:
        """The last row at or before each position."""
        shifted = positions + rounding
        # Searching only the stretch that is asked for keeps a long table as quick as a short one.
        first, last = self.positions.searchsorted((shifted.min(), shifted.max()), "right")
        rows = self.positions[first:last].searchsorted(shifted, "right") + (first - 1)
        return np.maximum(rows, 0, out=rows)

    def fractions(self, positions: Array, rows: Array, rounding: float) -> Array:
        """How far each position is from its row to the next: exactly 0 on the row."""
        start = self.positions[rows]
        past, width = positions - start, self.positions.take(rows + 1, mode="clip") - start
        is_between = (past > rounding) & (width > 0)
        return np.divide(past, width, out=np.zeros_like(past), where=is_between)

    def _other_kind(self, times: Times) -> SignalError:
        if NUMBERS in (times.kind, self.times.kind):
            remedy = "Use one kind for both; pd.read_csv(..., index_col=...) picks a table's times."
        else:
            naive = "table" if self.times.kind == NAIVE else "sample times"
            remedy = f"Give the {naive} a time zone with tz_localize."
        return SignalError(
            f"The table's times are {self.times.kind} (from {self.times.at(0)}), but the sample "
            f"times are {times.kind} (from {times.at(0)}). {remedy}"
        )


def _epsilon(times: Times) -> float:
    dtype = times.values.dtype
    return float(np.finfo(dtype).eps) if dtype.kind == "f" else 0.0
