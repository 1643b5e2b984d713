"""The data that a user hands to a table, checked, and with a spreadsheet's blanks left out."""

import re
from typing import Any

import numpy as np

from tvopt.errors import SignalError
from tvopt.packing import Array
from tvopt.signals.entries import NotNumeric, first_index, in_entry, is_pandas, to_numbers
from tvopt.signals.times import NAIVE, NUMBERS, Times

_TIMES = "the table's times"
_UNNAMED = re.compile(r"\s*|nan|None|Unnamed: \d+")  # the last is pandas' own for no header


class Recording:
    """A table's times and values in the user's order, so that messages name the user's rows."""

    def __init__(self, values: Any, times: Any) -> None:
        if times is None and not is_pandas(values, "Series", "DataFrame"):
            raise SignalError(
                "A Table needs times: pass Table(values, times), or a pandas Series or DataFrame "
                "that is indexed by time."
            )
        self.columns = None
        if is_pandas(values, "DataFrame"):
            values = _without_blank_columns(values)
            self.columns = values.columns
        times = values.index if times is None else times
        try:
            self.times = Times.of(times, _TIMES)
            self._rows = np.arange(len(self.times))
        except SignalError:
            if (is_blank := _blank_rows(values, times)) is None:
                raise
            values, self.times = _without_blank_rows(values, times, is_blank)
            self._rows = np.flatnonzero(~is_blank)
        try:
            self.values = to_numbers(values, allow_missing=True)
        except NotNumeric as fault:
            raise SignalError(
                f"The table holds {fault.found}{self._place(fault.index)} where numbers are "
                "expected. Keep only numeric columns, with the times as the index; pd.read_csv "
                "reads decimal commas with decimal=, separated thousands with thousands=, and "
                "markers of missing values with na_values=."
            ) from None
        if self.values.shape[:1] != (len(self.times),):
            raise SignalError(
                f"The table has {len(self.times)} times, but its values have shape "
                f"{self.values.shape}. Put time on the first axis, one row for each time."
            )

    def order(self) -> Array:
        """The rows from oldest to newest."""
        ticks = self.times.values if self.times.kind == NUMBERS else self.times.values.asi8
        order = np.argsort(ticks, kind="stable")
        repeats = np.flatnonzero(np.diff(ticks[order]) == 0)
        if len(repeats):
            first = repeats[order[repeats + 1].argmin()]
            remedy = "Keep one row for each time, as with data.groupby(level=0).mean()."
            if self.times.kind == NAIVE:
                remedy += " If clocks went back then, use tz_localize(zone, ambiguous='infer')."
            earlier, later = self._rows[order[first : first + 2]]
            raise SignalError(
                f"The table has duplicate times: rows {earlier} and {later} are "
                f"both at {self.times.at(order[first])}. {remedy}"
            )
        return order

    def refuse_missing(self) -> None:
        is_missing = np.isnan(self.values)
        if is_missing.any():
            raise SignalError(
                f"The table has a missing value (NaN){self._place(first_index(is_missing))}. "
                "Fill the gaps with Table(..., missing='hold') or missing='linear'."
            )

    def _place(self, index: tuple[int, ...]) -> str:
        if not index or index[0] >= len(self.times):
            return in_entry(index)
        row = f" in row {self._rows[index[0]]} (t = {self.times.at(index[0])})"
        if self.columns is not None:
            return f"{row}, column {self.columns.tolist()[index[1]]!r}"
        return row + in_entry(index[1:])


def _without_blank_columns(frame: Any) -> Any:
    is_unnamed = np.array([bool(_UNNAMED.fullmatch(str(each))) for each in frame.columns], bool)
    if not is_unnamed.any():
        return frame
    return frame.loc[:, ~(is_unnamed & _is_blank(frame).all(axis=0))]


def _blank_rows(values: Any, times: Any) -> Array | None:
    """A mask of the rows that have neither a time nor a value, if some are so and others not."""
    try:
        lacks_time, lacks_value = _is_blank(times), _is_blank(values)
    except ValueError:  # ragged
        return None
    if lacks_time.ndim != 1 or lacks_value.shape[:1] != lacks_time.shape:
        return None
    is_blank = lacks_time & lacks_value.all(axis=tuple(range(1, lacks_value.ndim)))
    return is_blank if is_blank.any() and not is_blank.all() else None


def _is_blank(cells: Any) -> Array:
    import pandas as pd

    array = np.asarray(cells)
    if array.dtype.kind not in "OU":
        return np.asarray(pd.isna(array))
    is_space = np.vectorize(lambda cell: isinstance(cell, str) and not cell.strip(), [bool])
    return pd.isna(array) | is_space(array)


def _without_blank_rows(values: Any, times: Any, is_blank: Array) -> tuple[Any, Times]:
    import pandas as pd

    # While the times are read, a blank repeats the first, so that messages count the user's rows.
    rows = np.where(is_blank, is_blank.argmin(), np.arange(len(is_blank)))
    read = Times.of(pd.Index(times)[rows], _TIMES)
    is_labelled = is_pandas(values, "Series", "DataFrame")
    kept = values.iloc[~is_blank].infer_objects() if is_labelled else np.asarray(values)[~is_blank]
    return kept, read[~is_blank]
