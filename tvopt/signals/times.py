"""Validated sample times: numbers or datetimes."""

import datetime
import itertools
import math
import numbers
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from tvopt.errors import SignalError
from tvopt.limits import BYTES_PER_SAMPLE, require_memory
from tvopt.packing import Array
from tvopt.signals import dates
from tvopt.signals.entries import describe_value, is_missing, is_pandas

NUMBERS, NAIVE, AWARE = "numbers", "naive datetimes", "zone-aware datetimes"

_TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_BATCH = 2**18  # times
_BYTES_PER_OBJECT = 2 * BYTES_PER_SAMPLE  # with the lists that hold it while it is read


class Times:
    """A sequence of times, in any order. `Times.of` makes one from what a user passed.

    `values` is an array of numbers or a `DatetimeIndex`. `given` holds the user's own objects
    where they are not of the type that `values` hands out.
    """

    def __init__(self, values: Any, given: Any = None) -> None:
        self.values = values
        self._given = given

    @classmethod
    def of(cls, times: Any, what: str = "the sample times") -> "Times":
        """Validate and copy `times`. Messages call them `what`."""
        if isinstance(times, Times):
            return times
        column = _as_column(times, what)
        result = cls(*_read_column(column, what))
        is_bad = ~np.isfinite(result.values) if result.kind == NUMBERS else result.values.isna()
        if is_bad.any():
            row = int(is_bad.argmax())
            raise _missing_time(result.values[row], row, what)
        return result

    @classmethod
    def one(cls, t: Any) -> "Times":
        """Validate a single time."""
        if type(t) is float and math.isfinite(t):
            return cls(np.array([t]))
        if isinstance(t, np.ndarray) and t.ndim == 0:
            t = t[()]
        if _kind_of(t) is None or _is_missing_time(t) or t in (math.inf, -math.inf):
            raise SignalError(
                f"A time must be a finite number or a datetime; got {describe_value(t)}."
            )
        return cls.of([t])

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: slice | Array) -> "Times":
        return Times(self.values[rows], None if self._given is None else self._given[rows])

    def __iter__(self) -> Iterator[Any]:
        if self._given is not None:
            return iter(self._given)
        return iter(self.values.tolist() if self.kind == NUMBERS else self.values)

    def at(self, k: int) -> Any:
        """Time `k` as signal functions receive it: as it was given, but text as a Timestamp."""
        if self._given is not None:
            return self._given[k]
        return self.values[k].item() if self.kind == NUMBERS else self.values[k]

    @property
    def kind(self) -> str:
        """`NUMBERS`, `NAIVE` or `AWARE`. Only times of one kind can be compared."""
        if isinstance(self.values, np.ndarray):
            return NUMBERS
        return NAIVE if self.values.tz is None else AWARE

    @cached_property
    def seconds(self) -> Array:
        """The numbers themselves, or seconds since the epoch, as contiguous float64."""
        return self.since(0)

    def since(self, origin: int) -> Array:
        """`seconds - origin`, without first losing the digits that a far epoch takes up."""
        if self.kind != NUMBERS:
            per_second = _TICKS_PER_SECOND[self.values.unit]
            ticks = self.values.asi8
            whole = ticks // per_second
            return (whole - origin) + (ticks - whole * per_second) / per_second
        if self.values.dtype.kind == "i" and abs(origin) < 2**62:
            return (self.values - origin).astype(float)
        return np.subtract(self.values, float(origin), dtype=float)

    @property
    def index(self) -> Any:
        """A new pandas index named "t"."""
        import pandas as pd

        return pd.Index(self.values, name="t", copy=True)


def seconds(t: Any) -> float:
    """One validated time as a number: itself, or seconds since the epoch."""
    if type(t) in (float, int, np.float64) and math.isfinite(t):
        return float(t)
    return float(Times.one(t).seconds[0])


def _as_column(times: Any, what: str) -> Any:
    """`times` as a non-empty 1-D array, `DatetimeIndex` or `PeriodIndex` of our own."""
    if isinstance(times, range):
        _check_count(max(0, -((times.start - times.stop) // times.step)), what)
        column = np.arange(times.start, times.stop, times.step)
    elif is_pandas(times, "Series", "Index"):
        import pandas as pd

        column = pd.Index(times, copy=True)
        if not isinstance(column, pd.DatetimeIndex | pd.PeriodIndex):
            column = column.to_numpy()
    elif np.ma.is_masked(times):
        raise _missing_time("masked", int(np.argmax(times.mask)), what)
    elif hasattr(times, "__array__"):
        column = np.array(times)
    elif isinstance(times, Iterable) and not isinstance(times, str | bytes | set | Mapping):
        column = _from_iterable(times, what)
    else:
        raise SignalError(
            f"Expected a sequence for {what}, such as a list or an array; "
            f"got {describe_value(times)}."
        )
    if column.ndim != 1:
        raise SignalError(f"Expected one dimension in {what}; got shape {column.shape}.")
    if len(column) == 0:
        raise SignalError(f"Expected at least one time in {what}; got none.")
    return column


def _check_count(count: int, what: str, size: int = BYTES_PER_SAMPLE) -> None:
    remedy = "Use fewer, or call `step` in a loop and store only what you need."
    require_memory(count * size, f"{count:,} of {what}", remedy)


def _from_iterable(times: Iterable[Any], what: str) -> Array:
    """In batches, since it may never end."""
    items: list[Any] = []
    iterator = iter(times)
    while batch := list(itertools.islice(iterator, _BATCH)):
        items += batch
        _check_count(len(items), what, _BYTES_PER_OBJECT)
    return np.fromiter(items, dtype=object, count=len(items))


def _read_column(column: Any, what: str) -> tuple[Any, Any]:
    """The `values` and `given` of `Times`."""
    if not isinstance(column, np.ndarray):
        is_periods = is_pandas(column, "PeriodIndex")
        return (column.to_timestamp(), column) if is_periods else (column, None)
    if column.dtype.kind in "iuf":
        return _as_numbers(column), None
    if column.dtype.kind == "M":
        import pandas as pd

        return pd.DatetimeIndex(dates.in_base_unit(column)), column
    items = list(column)
    if set(map(type, items)) <= {float, int, np.float64, np.int64}:
        return _as_numbers(np.array(items)), None
    kind = _common_kind(items, what)
    if kind == "number":
        return _as_numbers(np.array(items)), None
    if kind == "text":
        return dates.from_strings([str(item) for item in items], what), None
    return dates.from_objects(items, what), column


def _as_numbers(array: Array) -> Array:
    """Integers stay exact, and float32 is kept because it tells how coarse the rounding is."""
    if array.dtype.kind in "iu" and array.max() < 2**63:
        return array.astype(np.int64, copy=False)
    return array if array.dtype == np.float32 else array.astype(float, copy=False)


def _common_kind(items: list[Any], what: str) -> str | None:
    first = _kind_of(items[0])
    for row, item in enumerate(items):
        if _is_missing_time(item):
            raise _missing_time(item, row, what)
        kind = _kind_of(item)
        if kind is None:
            is_duration = isinstance(item, datetime.timedelta | np.timedelta64)
            remedy = " Add durations to a start, or take their total_seconds()." * is_duration
            raise SignalError(
                f"Expected one number or datetime in each row of {what}; row {row} is "
                f"{describe_value(item)}.{remedy}"
            )
        if kind != first:
            raise SignalError(
                f"Kinds of time are mixed in {what}: row 0 is {describe_value(items[0])} and "
                f"row {row} is {describe_value(item)}. Use numbers throughout, or datetimes "
                "throughout."
            )
    return first


def _kind_of(item: object) -> str | None:
    if isinstance(item, numbers.Real) and not isinstance(item, bool | np.timedelta64):
        return "number"
    if isinstance(item, datetime.date | np.datetime64) or is_pandas(item, "Period"):
        return "datetime"
    return "text" if isinstance(item, str) else None


def _is_missing_time(item: Any) -> bool:
    return is_missing(item) or (_kind_of(item) is not None and item != item)


def _missing_time(item: object, row: int, what: str) -> SignalError:
    return SignalError(f"Row {row} of {what} is {item}, which is no time. Drop or correct it.")
