"""A recorded signal."""

import datetime
from typing import Any, Literal

import numpy as np

from tvopt.errors import SignalError
from tvopt.packing import Array
from tvopt.signals.dates import in_base_unit
from tvopt.signals.filling import blend, fill_gaps
from tvopt.signals.recording import Recording
from tvopt.signals.timeline import Timeline
from tvopt.signals.times import NUMBERS, Times


class Table:
    """A recorded signal, callable as `table(t)`.

    Args:
        values: An array with time on its first axis, or a pandas Series or DataFrame. It is
            copied, and its rows may come in any order.
        times: A number or datetime for each row. By default, the index of `values`.
        between: Between two rows, `"hold"` the earlier one or go `"linear"` to the later.
        missing: On NaN, `"raise"`, `"hold"` the last known value or fill in `"linear"`.
        offsets: Stack the values at `t + offset` on a new first axis, for a forecast horizon or
            a rolling window. Numbers for numeric times, timedeltas for datetimes.

    A time before the first row or after the last is a `SignalError`.
    """

    def __init__(
        self,
        values: Any,
        times: Any = None,
        *,
        between: Literal["hold", "linear"] = "hold",
        missing: Literal["raise", "hold", "linear"] = "raise",
        offsets: Any = None,
    ) -> None:
        _check_choice("between", between, ("hold", "linear"))
        _check_choice("missing", missing, ("raise", "hold", "linear"))
        source = Recording(values, times)
        order = source.order()
        self._between = between
        self._axes = () if source.columns is None else (source.columns,)
        self._values = np.ascontiguousarray(source.values[order])
        self._timeline = Timeline(source.times[order])
        self._is_trimmed = False
        if missing == "raise":
            source.refuse_missing()
        else:
            self._fill_gaps(linear=missing == "linear")
        self._offsets = None if offsets is None else _read_offsets(offsets, source.times.kind)
        self._shape: tuple[int, ...] = self._values.shape[1:]
        # The positions of the first and last time that can be sampled.
        self._earliest, self._latest = self._timeline.positions[[0, -1]].tolist()
        if self._offsets is not None:
            self._shape = (len(self._offsets), *self._shape)
            self._earliest -= self._offsets.min()
            self._latest -= self._offsets.max()

    def __call__(self, t: Any) -> Any:
        """The value at time `t`: a new array, or a number."""
        block, error = self._sample(Times.one(t))
        if error is not None:
            raise error
        return block[0].copy()

    def __repr__(self) -> str:
        times = self._timeline.times
        return (
            f"<Table of {len(times)} rows from {times.at(0)} to {times.at(-1)}, "
            f"giving shape {self._shape}, between={self._between!r}>"
        )

    def _sample(self, times: Times) -> tuple[Array, SignalError | None]:
        """The values at the leading times that are covered, and the error for the next.

        The values may be a view of the table's own.
        """
        positions, rounding, error = self._covered_positions(times)
        return self._look_up(positions, rounding), error

    def _first_value(self) -> Array:
        return self._look_up(np.array([self._earliest]), 0.0)[0].copy()

    def _covered_positions(self, times: Times) -> tuple[Array, float, SignalError | None]:
        """The positions of the leading times that are covered, their rounding, and the error."""
        try:
            positions, rounding = self._timeline.place(times)
        except SignalError as error:
            return np.empty(0), 0.0, error
        is_outside = (positions < self._earliest - rounding) | (positions > self._latest + rounding)
        if not is_outside.any():
            return positions, rounding, None
        count = int(is_outside.argmax())
        return positions[:count], rounding, self._outside(times.at(count))

    def _look_up(self, positions: Array, rounding: float) -> Array:
        if len(positions) == 0:
            return np.empty((0, *self._shape))
        if self._offsets is not None:
            positions = positions[:, None] + self._offsets
        elif consecutive := self._timeline.consecutive_rows(positions, rounding):
            return self._values[consecutive]
        rows = self._timeline.rows_in_force(positions, rounding)
        held = self._values.take(rows, axis=0)
        if self._between == "hold":
            return held
        following = self._values.take(rows + 1, axis=0, mode="clip")
        return blend(held, following, self._timeline.fractions(positions, rows, rounding))

    def _fill_gaps(self, *, linear: bool) -> None:
        """Fill what can be filled, and drop the rows at either end that stay incomplete."""
        flat = self._values.reshape(len(self._values), -1)
        fill_gaps(flat, self._timeline.positions, linear=linear)
        complete = np.flatnonzero(~np.isnan(flat).any(axis=1))
        if len(complete) == 0:
            raise SignalError(
                "No row of the table is complete, even with its gaps filled. "
                "Drop the columns that have no values, as with data.dropna(axis=1, how='all')."
            )
        if len(complete) < len(flat):
            self._is_trimmed = True
            self._values = self._values[complete]
            self._timeline = Timeline(self._timeline.times[complete])

    def _outside(self, t: Any) -> SignalError:
        times = self._timeline.times
        subject = f"The time {t} is"
        trimmed = ""
        if self._offsets is not None:
            unit = "" if times.kind == NUMBERS else " seconds"
            reach = f"{self._offsets.min():g} to {self._offsets.max():g}{unit}"
            subject = f"With offsets from {reach}, the time {t} reaches"
        if self._is_trimmed:
            trimmed = " without the rows at its ends whose missing values cannot be filled"
        first, last = times.values[[0, -1]]  # a period shows as its start, where the table ends
        return SignalError(
            f"{subject} outside the table, which runs from {first} to {last}"
            f"{trimmed}. Sample within that range, or extend the table."
        )


def _check_choice(option: str, choice: object, choices: tuple[str, ...]) -> None:
    if choice not in choices:
        raise SignalError(f"A Table's {option}= must be one of {choices}; got {choice!r}.")


def _read_offsets(offsets: Any, kind: str) -> Array:
    """The offsets as numbers: seconds, where the times are datetimes."""
    items = list(offsets) if np.iterable(offsets) and not isinstance(offsets, str) else []
    if not items:
        raise SignalError(f"A Table's offsets= must be a non-empty sequence; got {offsets!r}.")
    is_duration = [isinstance(item, datetime.timedelta | np.timedelta64) for item in items]
    if kind == NUMBERS:
        if any(is_duration):
            raise SignalError("The table's times are numbers, so its offsets must be numbers too.")
        return Times.of(items, "the table's offsets").seconds
    if not all(is_duration):
        # A bare 1 could mean a second, an hour or a row.
        raise SignalError(
            "The table's times are datetimes, so its offsets must be timedeltas, such as "
            f"pd.to_timedelta(range(24), unit='h'); got {items[is_duration.index(False)]!r}."
        )
    if any(np.datetime_data(each.dtype)[0] in "YM" for each in items if hasattr(each, "dtype")):
        raise SignalError(
            "A Table's offsets must have a fixed length, which months and years lack. Use days."
        )
    import pandas as pd

    in_seconds = pd.to_timedelta([in_base_unit(each) for each in items]) / pd.Timedelta(seconds=1)
    return Times.of(in_seconds, "the table's offsets").seconds
