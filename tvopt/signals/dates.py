"""Reading datetimes, in the many forms that they come in, as one `DatetimeIndex`."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from tvopt.errors import SignalError
from tvopt.signals.written_dates import in_iso_form

_UTC_OFFSET = re.compile(r"\d[T ]\d[\d:.,]*\s*(Z|[+-]\d\d(?::?\d\d)?)\s*$")


def from_strings(strings: Sequence[str], what: str) -> Any:
    """Parse dates that can mean only one thing."""
    import pandas as pd

    given = strings
    strings = in_iso_form(strings, what)
    offsets = [match and match[1] for match in map(_UTC_OFFSET.search, strings)]
    _refuse_mixed_awareness(given, offsets, what)
    index = pd.to_datetime(strings, format="ISO8601", utc=len(set(offsets)) > 1, errors="coerce")
    if index.hasnans:
        row = int(index.isna().argmax())
        raise SignalError(
            f"Row {row} of {what} is the text {given[row]!r}, which is not a valid date. "
            "Correct it, or convert the text with pd.to_datetime(..., format=...)."
        )
    return index


def from_objects(moments: Sequence[Any], what: str) -> Any:
    """Gather dates, datetimes and periods. Several time zones become UTC."""
    import pandas as pd

    moments = [m.start_time if isinstance(m, pd.Period) else in_base_unit(m) for m in moments]
    zones = [getattr(moment, "tzinfo", None) for moment in moments]
    _refuse_mixed_awareness(moments, zones, what)
    if zones[0] is None:
        return pd.DatetimeIndex([pd.Timestamp(moment) for moment in moments])
    index = pd.to_datetime(moments, utc=True)
    return index.tz_convert(zones[0]) if len(set(map(str, zones))) == 1 else index


def in_base_unit(time: Any) -> Any:
    """Counts NumPy's times in minutes, say, where their unit is 15 minutes: pandas misreads it."""
    if not isinstance(time, np.ndarray | np.datetime64 | np.timedelta64):
        return time
    unit, multiple = np.datetime_data(time.dtype)
    return time if multiple == 1 else time.astype(f"{time.dtype.kind}8[{unit}]")


def _refuse_mixed_awareness(moments: Sequence[Any], zones: Sequence[Any], what: str) -> None:
    is_naive = np.array([zone is None for zone in zones])
    if is_naive.any() and not is_naive.all():
        row = int(np.argmax(is_naive != is_naive[0]))
        raise SignalError(
            f"Naive and zone-aware datetimes are mixed in {what}: row 0 is {moments[0]} and "
            f"row {row} is {moments[row]}. Give all of them a time zone, or none."
        )
