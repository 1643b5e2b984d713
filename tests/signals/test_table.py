import io

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from tvopt.errors import SignalError
from tvopt.signals.table import Table
from tvopt.signals.times import Times

HOURS = pd.date_range("2024-03-31", periods=4, freq="h")
CLEAN = pd.Series([10.0, 20.0, 40.0, 30.0], HOURS)
HALF_HOURS = pd.date_range(HOURS[0], HOURS[-1], freq="30min")


def sampled(table, times):
    block, error = table._sample(Times.of(times))
    assert error is None
    return block


@pytest.mark.parametrize(
    "data",
    [
        CLEAN,
        CLEAN[::-1],
        CLEAN.iloc[[2, 0, 3, 1]],
        CLEAN.astype("Int64"),
        CLEAN.astype("Float32").to_frame(),
        CLEAN.astype(np.uint8),
        CLEAN.astype(object),
        CLEAN.set_axis(HOURS.as_unit("s")),
        CLEAN.set_axis(HOURS.as_unit("ns")),
        CLEAN.to_period("h"),
        CLEAN.set_axis(HOURS.strftime("%Y-%m-%dT%H:%M")),
    ],
)
def test_untidy_tables_give_the_values_of_the_clean_one(data):
    assert_array_equal(sampled(Table(data), HALF_HOURS).ravel(), [10, 10, 20, 20, 40, 40, 30])
    linear = sampled(Table(data, between="linear"), HALF_HOURS)
    assert_array_equal(linear.ravel(), [10, 15, 20, 30, 40, 35, 30])


@pytest.mark.parametrize("start", ["2024-03-31", "2024-10-27"])
@pytest.mark.parametrize("form", [lambda i: i, list, lambda i: [t.isoformat() for t in i]])
def test_daylight_saving_changes_are_elapsed_time(start, form):
    utc = pd.date_range(start, periods=4, freq="h", tz="UTC")
    table = Table(CLEAN.to_numpy(), form(utc.tz_convert("Europe/Paris")), between="linear")
    samples = (utc[:-1] + pd.Timedelta("30min")).tz_convert("Asia/Tokyo")
    assert_array_equal(sampled(table, samples), [15, 30, 35])


def test_irregular_rows_match_numpy_in_any_order_of_samples():
    rng = np.random.default_rng(0)
    times, values = np.cumsum(rng.exponential(size=50)), rng.standard_normal(50)
    samples = rng.uniform(times[0], times[-1], 200)
    linear = sampled(Table(values, times, between="linear"), samples)
    assert_allclose(linear, np.interp(samples, times, values), atol=1e-12)
    held = [values[times <= t][-1] for t in samples]
    assert_array_equal(sampled(Table(values, times), samples), held)


@pytest.mark.parametrize("between", ["hold", "linear"])
@pytest.mark.parametrize("stride", [1, 3])
@pytest.mark.parametrize(
    "samples",
    [np.cumsum(np.full(1000, 0.1)), np.arange(1, 1001) / 10, np.float32(np.arange(1, 1001) / 10)],
)
def test_rounded_times_hit_their_rows(samples, stride, between):
    table = Table(np.arange(1000), 0.1 * np.arange(1, 1001), between=between)
    assert_array_equal(sampled(table, samples[::stride]), np.arange(1000)[::stride])


def test_a_time_just_before_a_row_does_not_see_it():
    assert Table([1, 2], [0, 3600])(3599.999) == 1
    assert Table(CLEAN)(HOURS[1] - pd.Timedelta("1us")) == 10


@pytest.mark.parametrize("dtype", ["int64", "M8[ns]"])
def test_nanoseconds_far_from_the_epoch_stay_distinct(dtype):
    times = (1_700_000_000 * 10**9 + np.arange(5)).astype(dtype)
    assert_array_equal(sampled(Table(np.arange(5), times), times[[3, 0, 4]]), [3, 0, 4])


def test_consecutive_rows_are_a_view_and_nearly_consecutive_ones_are_right():
    table = Table(np.arange(10.0), range(10))
    assert np.shares_memory(sampled(table, [2, 3, 4]), sampled(table, [4, 5]))
    assert_array_equal(sampled(table, [2, 2.5, 4]), [2, 2, 4])


def test_neither_the_input_nor_a_result_can_change_the_table():
    values, times = np.ones((2, 2)), np.array([0.0, 1.0])
    table = Table(values, times)
    values[:], times[:], table(0)[:] = 5, 7, 9
    assert_array_equal(table(0), [1, 1])


def test_complex_matrices_sparse_rows_and_cells_of_arrays():
    assert_array_equal(
        Table([np.eye(2), 1j * np.eye(2)], [0, 1], between="linear")(0.5), np.eye(2) * (0.5 + 0.5j)
    )
    assert_array_equal(Table([sp.eye_array(2), 2 * sp.eye_array(2)], [0, 1])(1), 2 * np.eye(2))
    assert_array_equal(Table(pd.Series([np.zeros(2), np.ones(2)]))(1), [1, 1])


def test_interpolation_makes_no_nan_of_infinities():
    table = Table([1, np.inf, np.inf, -np.inf, 2], range(5), between="linear")
    expected = [1, *[np.inf] * 5, -np.inf, -np.inf, 2]
    assert_array_equal(sampled(table, np.arange(9) / 2), expected)


@pytest.mark.parametrize(
    ("missing", "expected"), [("hold", [[0, 5], [0, 6], [8, 6]]), ("linear", [[0, 5], [2, 6]])]
)
def test_gaps_are_filled_column_by_column(missing, expected):
    frame = pd.DataFrame({"a": [None, 0, None, 8], "b": [4, 5, 6, None]}, [-1, 0, 1, 4])
    table = Table(frame.astype("Int64"), missing=missing)
    block, _ = table._sample(Times.of([0, 1, 4]))
    assert_array_equal(block, expected)
    with pytest.raises(SignalError, match=r"outside .* cannot be filled"):
        table(-1)


def test_offsets_stack_a_horizon_on_the_first_axis():
    table = Table(np.arange(10).reshape(5, 2), range(5), offsets=[-1, 0, 1.5], between="linear")
    assert_array_equal(table(2), [[2, 3], [4, 5], [7, 8]])
    with pytest.raises(SignalError, match=r"offsets from -1 to 1.5, the time 3 reaches outside"):
        table(3)
    ahead = Table(CLEAN, offsets=pd.to_timedelta(range(3), unit="h"))
    assert_array_equal(sampled(ahead, HOURS[:2]), [[10, 20, 40], [20, 40, 30]])


def csv(text):
    return pd.read_csv(io.StringIO(text), index_col=0)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (([1, 2],), {}, "needs times"),
        ((np.ones((2, 3)), range(3)), {}, r"3 times, .* \(2, 3\). Put time on the first axis"),
        (([1, 2, 3, 4], [5, 1, 5, 1]), {}, "duplicate times: rows 0 and 2 are both at 5"),
        (([1, 2], HOURS[[1, 1]]), {}, "duplicate .* ambiguous='infer'"),
        ((csv("t,a,b\n0,1,2\n5,3,bad\n"),), {}, r"'bad' in row 1 \(t = 5\), column 'b'.*na_values"),
        ((["1", "2"], [0, 1]), {}, "text '1' in row 0"),
        ((CLEAN.reset_index(),), {}, "Timestamp in row 0 .* times as the index"),
        (([[1, 2], [3]], [0, 1]), {}, "unequal length"),
        ((csv("t,a\n9,1\n8,\n7,\n"),), {}, r"NaN\) in row 1 \(t = 8\), column 'a'.*missing="),
        ((np.ma.array([1, 2], mask=[0, 1]), [0, 1]), {}, r"NaN\) in row 1"),
        (([np.nan, np.nan], [0, 1]), {"missing": "hold"}, "No row .* complete"),
        ((csv("t,a\n01/02/2024,1\n"),), {}, "Row 0 of the table's times .* ambiguous"),
        ((CLEAN,), {"between": "cubic"}, "between= must be one of"),
        ((CLEAN,), {"missing": "drop"}, "missing= must be one of"),
        ((CLEAN,), {"offsets": 3}, "non-empty sequence"),
        ((CLEAN,), {"offsets": range(3)}, "must be timedeltas"),
        (([1], [0]), {"offsets": [pd.Timedelta("1h")]}, "must be numbers"),
        (([1], [0]), {"offsets": [0, np.nan]}, "Row 1 of the table's offsets"),
    ],
)
def test_bad_tables_are_refused(arguments, options, message):
    with pytest.raises(SignalError, match=message):
        Table(*arguments, **options)


@pytest.mark.parametrize(
    ("data", "t", "message"),
    [
        (CLEAN, "2024-03-31 03:01", "03:01:00 is outside .* to 2024-03-31 03:00:00"),
        (CLEAN, "2024-03-30", "outside the table"),
        (CLEAN, 1.0, "naive datetimes .* are numbers"),
        (CLEAN, HOURS[0].tz_localize("UTC"), "Give the table a time zone"),
        (CLEAN.tz_localize("UTC"), HOURS[0], "Give the sample times a time zone"),
        (CLEAN.reset_index(drop=True), HOURS[0], "index_col"),
    ],
)
def test_times_that_the_table_does_not_cover_are_refused(data, t, message):
    with pytest.raises(SignalError, match=message):
        Table(data)(t)


def test_a_table_of_periods_says_that_it_ends_at_the_start_of_the_last():
    monthly = pd.Series([1.0, 2.0], pd.period_range("2024-01", periods=2, freq="M"))
    with pytest.raises(SignalError, match="to 2024-02-01 00:00:00"):
        Table(monthly)("2024-02-15")


def test_offsets_in_a_unit_with_a_multiple():
    ahead = Table(CLEAN, offsets=np.arange(2).astype("m8[120m]"))
    assert_array_equal(ahead(HOURS[0]), [10, 40])
    with pytest.raises(SignalError, match="fixed length"):
        Table(CLEAN, offsets=np.arange(2).astype("m8[M]"))


@pytest.mark.parametrize("stamp", ["{}", "{} Jan 2024", "2024-01-{}"])
def test_a_spreadsheets_blank_rows_and_columns_are_dropped(stamp):
    first, second = stamp.format(13), stamp.format(14)
    data = csv(f"t,a,,b,\n{first},1,,2,\n,,,,\n{second},3,,4,\n,,,,\n")
    times = data.index.dropna()
    for table in (Table(data), Table(data[["a", "b"]].to_numpy(), data.index.to_numpy())):
        assert_array_equal(sampled(table, times), [[1, 2], [3, 4]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,a\n0,1\n,\n,2\n", "Row 2 of the table's times is nan"),
        ("t,a\n0,1\n,\n1,\n", r"NaN\) in row 2 \(t = 1.0\)"),
        ("t,a\n,\n0,1\n0,2\n", "rows 1 and 2"),
        ("t,a,b\n0,1,\n", "column 'b'"),
        ("t,a,\n0,1,2\n1,1,\n", "column 'Unnamed: 2'"),
        ("t,a\n,\n", "Row 0 of the table's times"),
    ],
)
def test_what_is_only_partly_blank_is_refused_by_the_users_own_row(text, message):
    with pytest.raises(SignalError, match=message):
        Table(csv(text))
