"""Reading datetimes, in the many forms that they come in, as one `DatetimeIndex`."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from tvopt.errors import SignalError

_YEAR_FIRST = re.compile(r"\s*\d{4}([-/]\d|\d{4}T)")
_UTC_OFFSET = re.compile(r"\d[T ]\d[\d:.,]*\s*(Z|[+-]\d\d(?::?\d\d)?)\s*$")


def from_strings(strings: Sequence[str], what: str) -> Any:
    """Parse ISO 8601 strings. Any other order of day and month would be a guess."""
    import pandas as pd

    for row, text in enumerate(strings):
        if not _YEAR_FIRST.match(text):
            raise SignalError(
                f"Row {row} of {what} is the text {text!r}, which is ambiguous or not a date: only "
                "ISO 8601 dates such as '2024-03-01 12:00' are read. Convert the text first, "
                "with pd.to_datetime(..., format=...) or pd.to_numeric."
            )
    offsets = [match and match[1] for match in map(_UTC_OFFSET.search, strings)]
    _refuse_mixed_awareness(strings, offsets, what)
    index = pd.to_datetime(strings, format="ISO8601", utc=len(set(offsets)) > 1, errors="coerce")
    if index.hasnans:
        row = int(index.isna().argmax())
        raise SignalError(
            f"Row {row} of {what} is the text {strings[row]!r}, which is not a valid ISO 8601 "
            "date. Correct it, or convert the text with pd.to_datetime(..., format=...)."
        )
    return index


def from_objects(moments: Sequence[Any], what: str) -> Any:
    """Gather dates, datetimes and periods. Several time zones become UTC."""
    import pandas as pd

    moments = [m.start_time if isinstance(m, pd.Period) else m for m in moments]
    zones = [getattr(moment, "tzinfo", None) for moment in moments]
    _refuse_mixed_awareness(moments, zones, what)
    if zones[0] is None:
        return pd.DatetimeIndex([pd.Timestamp(moment) for moment in moments])
    index = pd.to_datetime(moments, utc=True)
    return index.tz_convert(zones[0]) if len(set(map(str, zones))) == 1 else index


def _refuse_mixed_awareness(moments: Sequence[Any], zones: Sequence[Any], what: str) -> None:
    is_naive = np.array([zone is None for zone in zones])
    if is_naive.any() and not is_naive.all():
        row = int(np.argmax(is_naive != is_naive[0]))
        raise SignalError(
            f"Naive and zone-aware datetimes are mixed in {what}: row 0 is {moments[0]} and "
            f"row {row} is {moments[row]}. Give all of them a time zone, or none."
        )
