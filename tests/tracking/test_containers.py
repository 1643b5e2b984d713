"""The short way into a tracker gives the numbers of the long one, and lets no fault through."""

import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import tvopt

MATRIX = np.array([[1.0, 0.0], [-3.0, 4.0]])
PATTERN = [1, 0, 1], [1, 0, 0]


def started(shape, **attributes):
    x, wish = cp.Variable(shape), cp.Parameter(shape, name="wish", **attributes)
    tracker = tvopt.Problem(cp.Minimize(cp.sum_squares(x - wish))).tracker("exact")
    tracker.step(0, {wish: np.zeros(shape)})
    return tracker, x, wish


def unpickled(array):
    return pickle.loads(pickle.dumps(array))


def test_any_container_is_read_by_rows():
    anything = [unpickled, np.float32, np.int8, np.ndarray.tolist, np.asfortranarray, tuple]
    for array, attributes, others in [
        (MATRIX[1], {}, [pd.Series, lambda each: pd.Series(each, dtype="Int64")]),
        (MATRIX, {}, [pd.DataFrame, sp.csr_array]),
        (MATRIX, {"sparsity": PATTERN}, [sp.coo_array, sp.csc_array, sp.csr_matrix]),
    ]:
        tracker, x, wish = started(array.shape, **attributes)
        for k, container in enumerate(anything + others, 1):
            tracker.step(k, {wish: container(k * array)})
            assert_allclose(tracker.value(x), k * array, atol=1e-9)


@pytest.mark.parametrize(
    ("attributes", "value", "words"),
    [
        ({}, [1.0, 2.0], "shape"),
        ({}, [["1", "2"], ["3", "4"]], "text"),
        ({}, [[1.0, None], [3.0, 4.0]], "None"),
        ({}, [np.ma.masked_equal([1.0, 2.0], 2.0), [3.0, 4.0]], "masked"),
        ({}, (MATRIX + 1j).tolist(), "real"),
        ({}, pd.DataFrame([[1, np.nan], [3, 4]]), "NaN"),
        ({"nonneg": True}, np.float32(MATRIX), "nonneg"),
        ({"sparsity": PATTERN}, MATRIX.T, "outside its sparsity"),
        ({"sparsity": PATTERN}, sp.coo_array(MATRIX.T), "outside its sparsity"),
        ({"sparsity": PATTERN, "nonneg": True}, sp.coo_array(MATRIX), "nonneg"),
    ],
)
def test_a_fault_is_named(attributes, value, words):
    tracker, _, wish = started((2, 2), **attributes)
    with pytest.raises(tvopt.SignalError, match=f"'wish'.*{words}"):
        tracker.step(1, {wish: value})
