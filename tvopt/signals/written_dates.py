"""Rewrites dates as ISO 8601, where that takes no guess at the order of day and month."""

import re
from collections.abc import Sequence

from tvopt.errors import SignalError

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {"sept": 9} | {
    spelling: number
    for number, name in enumerate(_MONTHS.split(), 1)
    for spelling in (name, name[:3])
}

_YEAR_FIRST = re.compile(r"\s*\d{4}([-/]\d|\d{4}T)")
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,\s]+)?"
_DAY, _YEAR = r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"(?P<year>\d{4})"
_NAME = rf"(?P<month>{'|'.join(_MONTH_NUMBERS)})"
_GAP = r"[-/.,\s]+"
_CLOCK = (
    r"(?:[,\s]+(?P<hour>\d\d?)(?P<rest>:\d\d(?::\d\d(?:\.\d+)?)?)\s*(?P<half>[ap]m)?"
    r"\s*(?P<zone>z|utc|gmt|[-+]\d\d(?::?\d\d)?)?)?"
)
_LAYOUTS = [
    re.compile(rf"\s*{_WEEKDAY}{date}{_CLOCK}\s*", re.IGNORECASE)
    for date in (
        rf"(?:{_DAY}(?:{_GAP})?)?{_NAME}(?:{_GAP})?{_YEAR}",
        rf"{_NAME}{_GAP}{_DAY}{_GAP}{_YEAR}",
        rf"{_YEAR}{_GAP}{_NAME}(?:{_GAP}{_DAY})?",
        rf"(?P<first>\d\d?)[-/.](?P<second>\d\d?)[-/.]{_YEAR}",
    )
]

Fields = dict[str, str | None]


def in_iso_form(strings: Sequence[str], what: str) -> list[str]:
    """Dates such as 01/02/2024 are read if another among them, such as 13/02/2024, shows how."""
    rewritten = list(strings)
    others = {row: _fields(text) for row, text in enumerate(strings) if not _YEAR_FIRST.match(text)}
    day = _place_of_day([each for each in others.values() if each and "first" in each])
    for row, fields in others.items():
        if fields and "first" in fields:
            fields = _with_day_and_month(fields, day)
        if fields is None:
            raise SignalError(
                f"Row {row} of {what} is the text {strings[row]!r}, which is ambiguous or not a "
                "date: dates such as '2024-03-01 12:00' and '1 Mar 2024' are read. Convert the "
                "text first, with pd.to_datetime(..., format=...) or pd.to_numeric."
            )
        rewritten[row] = _date(fields) + _clock(fields)
    return rewritten


def _fields(text: str) -> Fields | None:
    return next((match.groupdict() for each in _LAYOUTS if (match := each.fullmatch(text))), None)


def _place_of_day(dates: list[Fields]) -> str | None:
    places = [p for p in ("first", "second") if any(int(each[p] or 0) > 12 for each in dates)]
    return places[0] if len(places) == 1 else None


def _with_day_and_month(fields: Fields, day: str | None) -> Fields | None:
    if day is None and int(fields["first"] or 0) != int(fields["second"] or 0):
        return None
    day, month = ("second", "first") if day == "second" else ("first", "second")
    return fields | {"day": fields[day], "month": fields[month]}


def _date(fields: Fields) -> str:
    month = (fields["month"] or "").lower()
    return f"{fields['year']}-{_MONTH_NUMBERS.get(month) or int(month):02}-{fields['day'] or 1:0>2}"


def _clock(fields: Fields) -> str:
    if fields["hour"] is None:
        return ""
    hour = int(fields["hour"])
    half = (fields["half"] or "").lower()
    zone = fields["zone"] or ""
    if half and hour <= 12:
        hour = hour % 12 + 12 * (half == "pm")
    return f" {hour:02}{fields['rest']}{'Z' if zone.isalpha() else zone}"
