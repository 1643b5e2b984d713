"""Values are taken by position. Their labels appear in errors, and a new order gets a warning."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import tvopt

pytestmark = pytest.mark.filterwarnings("error::tvopt.TrackingWarning")

PRICES = pd.Series({"AAA": 1.0, "BBB": 2.0, "CCC": 3.0})
GRID = pd.DataFrame([[1.0, 2.0], [3.0, 4.0]], ["north", "south"], ["day", "night"])


def follower(shape, signal=None):
    x, p = cp.Variable(shape, name="x"), tvopt.Parameter(shape, signal=signal, name="p", pos=True)
    return tvopt.Problem(cp.Minimize(cp.sum_squares(x - p))).tracker()


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (PRICES, PRICES[::-1]),
        (GRID, GRID[::-1]),
        (GRID, GRID[["night", "day"]]),
        (GRID.stack(), GRID.stack()[::-1]),
    ],
)
def test_text_labels_in_another_order_get_one_warning(first, second):
    tracker = follower(first.shape)
    tracker.step(0, {"p": first})
    tracker.step(1, {"p": first.copy()})
    with pytest.warns(tvopt.TrackingWarning, match="labels of parameter 'p' .* by position"):
        tracker.step(2, {"p": second})
    np.testing.assert_allclose(tracker.value("x"), second)
    tracker.step(3, {"p": first})


def test_the_order_is_that_of_the_signal_too():
    with pytest.warns(tvopt.TrackingWarning, match="'CCC' stands where 'AAA' stood"):
        follower(3, lambda t: PRICES[::-1] if t else PRICES).run([0, 1])
    with pytest.warns(tvopt.TrackingWarning, match="'CCC' stands where 'AAA' stood"):
        follower(3, pd.DataFrame([PRICES])).step(0, {"p": PRICES[::-1]})


@pytest.mark.parametrize("labels", [[[0, 1], [1, 0]], [["Mon", "Tue"], ["Tue", "Wed"]]])
def test_numbers_and_moving_windows_get_none(labels):
    follower(2, lambda t: pd.Series([1.0, 2.0], labels[t])).run([0, 1])


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (PRICES.replace(2.0, np.nan), r"NaN in entry \[1\], labelled 'BBB'\."),
        (PRICES.astype(object).replace(3.0, "n/a"), r"'n/a' in entry \[2\], labelled 'CCC'\."),
        (GRID.replace(2.0, -2.0), r"-2.0 in entry \[0, 1\], labelled 'north', 'night'\."),
        (pd.Series([1.0, -1.0]), r"-1.0 in entry \[1\]\."),
    ],
)
def test_a_bad_entry_is_named_by_its_label(value, message):
    with pytest.raises(tvopt.SignalError, match=message):
        follower(value.shape).step(0, {"p": value})
    with pytest.raises(tvopt.SignalError, match=message):
        follower(value.shape, lambda t: value).run([0])


def test_a_bad_entry_of_a_table_is_named_by_its_column():
    with pytest.raises(tvopt.SignalError, match=r"t = 1.*labelled 'BBB'"):
        follower(3, pd.DataFrame([PRICES, PRICES.replace(2.0, -2.0)])).run([0, 1])


def test_a_nested_list_is_read_by_rows_and_in_cvxpy_by_columns():
    rows, tracker = [[1.0, 2.0], [3.0, 4.0]], follower((2, 2))
    tracker.step(0, {"p": rows})
    np.testing.assert_allclose(tracker.value("x"), rows)
    np.testing.assert_allclose(cp.Parameter((2, 2), value=rows).value.T, rows)
