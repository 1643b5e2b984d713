import datetime as dt

import numpy as np
import pandas as pd
import pytest

from tvopt.errors import SignalError
from tvopt.signals.times import Times, seconds

DAYS = pd.date_range("1970-01-02", periods=2)


@pytest.mark.parametrize(
    ("times", "first"),
    [
        ([2, 1, 1], 2),
        (range(3, 6), 3),
        ((k / 2 for k in (1, 2)), 0.5),
        (np.array([1.5, 2], dtype=np.float32), 1.5),
        (pd.Series([4, 5], dtype="Int64"), 4),
        (pd.Index([0.25]), 0.25),
    ],
)
def test_numbers_keep_their_kind(times, first):
    times = Times.of(times)
    assert times.at(0) == next(iter(times)) == times.seconds[0] == first
    assert type(times.at(0)) is type(first)
    assert times.seconds.dtype == np.float64
    assert times.index.name == "t"


@pytest.mark.parametrize(
    ("times", "kind"),
    [
        (DAYS, pd.Timestamp),
        (DAYS.as_unit("s"), pd.Timestamp),
        (pd.Series(DAYS.tz_localize("UTC").tz_convert("Asia/Tokyo")), pd.Timestamp),
        (DAYS.to_numpy().astype("M8[D]"), np.datetime64),
        (list(DAYS.to_pydatetime()), dt.datetime),
        (DAYS.date, dt.date),
        (DAYS.to_period("D"), pd.Period),
        (list(DAYS.to_period("D")), pd.Period),
        (["1970-01-02", "1970-01-03T00:00"], pd.Timestamp),
        (np.array(["1970/01/02 00:00", "1970/01/03 00:00"]), pd.Timestamp),
        (["1970-01-02T01:00+01:00", "1970-01-03T02:00+02:00"], pd.Timestamp),
    ],
)
def test_datetimes_of_every_form_agree(times, kind):
    times = Times.of(times)
    assert times.seconds.tolist() == [86400, 172800]
    assert isinstance(times.values, pd.DatetimeIndex)
    assert type(times[1:].at(0)) is kind
    assert seconds(times[np.array([1])].at(0)) == 172800


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([], "at least one time"),
        (5.0, "Expected a sequence"),
        ("2024-01-01", "Expected a sequence"),
        ({1, 2}, "Expected a sequence"),
        (np.ones((2, 2)), r"one dimension .* \(2, 2\)"),
        ([[1, 2]], r"row 0 is \[1, 2\]"),
        ([0, np.nan], "Row 1 .* nan"),
        ([0, 1, np.inf], "Row 2 .* inf"),
        ([0, None], "Row 1 .* None"),
        (np.ma.array([0, 1], mask=[0, 1]), "Row 1 .* masked"),
        (pd.to_datetime(["2024-01-01", None]), "Row 1 .* NaT"),
        ([DAYS[0], pd.NaT], "Row 1 .* NaT"),
        ([True, False], "type bool"),
        ([1j], "type complex"),
        (pd.to_timedelta([1], unit="s"), "total_seconds"),
        ([1.0, DAYS[0]], "mixed .* row 1"),
        ([DAYS[0], DAYS[1].tz_localize("UTC")], "Naive and zone-aware .* row 1"),
        (["2024-01-01 00:00Z", "2024-01-02 00:00"], "Naive and zone-aware .* row 1"),
        (["2024-01-01", "02/03/2024"], "Row 1 .* ambiguous .* format="),
        (["2024"], "ambiguous"),
        (["2024-01-01", "2024-13-01"], "Row 1 .* not a valid"),
    ],
)
def test_bad_times_are_refused(times, message):
    with pytest.raises(SignalError, match=message):
        Times.of(times)


@pytest.mark.parametrize("t", [np.nan, np.inf, None, pd.NaT, True, [1.0], np.ones(2), "noon"])
def test_one_bad_time_is_refused(t):
    with pytest.raises(SignalError):
        seconds(t)


def test_times_are_copied():
    source = np.arange(3.0)
    times = Times.of(source)
    source[0] = 9
    assert times.at(0) == 0


@pytest.mark.parametrize(
    ("texts", "moments"),
    [
        (["13 Jan 2024", "1-FEB-2024", "03Mar2024"], ["2024-01-13", "2024-02-01", "2024-03-03"]),
        (["January 2nd, 2024", "Sept 2024", "2024 Oct 5"], ["2024-01-02", "2024-09", "2024-10-05"]),
        (["Jan 2 2024 12:05 AM", "2 Jan 2024, 1:05 pm"], ["2024-01-02 00:05", "2024-01-02 13:05"]),
        (["Sat, 13 Jan 2024 10:00:30 +0100"], ["2024-01-13 09:00:30Z"]),
        (["13 Jan 2024 10:00 GMT"], ["2024-01-13 10:00Z"]),
        (["01/02/2024", "13/02/2024 8:00"], ["2024-02-01", "2024-02-13 08:00"]),
        (["01/02/2024", "1/13/2024"], ["2024-01-02", "2024-01-13"]),
        (["3.03.2024"], ["2024-03-03"]),
    ],
)
def test_dates_that_can_mean_only_one_thing_are_read(texts, moments):
    assert list(Times.of(texts)) == list(map(pd.Timestamp, moments))


@pytest.mark.parametrize(
    "texts",
    [
        ["13 Jan 24"],
        ["13 Jan"],
        ["01/01/2024", "01/02/2024"],
        ["13/01/2024", "01/13/2024"],
        ["13 Jan 2024 10:00 CST"],
        ["31 Feb 2024"],
    ],
)
def test_dates_that_take_a_guess_are_refused(texts):
    with pytest.raises(SignalError, match=r"ambiguous|not a valid date"):
        Times.of(texts)


@pytest.mark.parametrize("form", [np.array, list])
def test_a_unit_with_a_multiple(form):
    assert Times.of(form(np.arange(3).astype("M8[15m]"))).seconds.tolist() == [0, 900, 1800]
    assert seconds(np.datetime64(2, "15m")) == 1800
