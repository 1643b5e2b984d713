import copy
import pickle
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

from tvopt.errors import SignalError
from tvopt.signals.parameter import Parameter


@pytest.mark.parametrize(
    ("attributes", "values"),
    [
        ({}, ([1, 2], [3, -4])),
        ({"nonneg": True}, ([1, 2], [3, 4])),
        ({"complex": True}, ([1 + 2j, 3], [-1j, 2 - 1j])),
    ],
)
def test_solves_in_plain_cvxpy_and_follows_a_new_value(attributes, values):
    target = Parameter(2, signal=np.cos, **attributes)
    x = cp.Variable(2, complex=target.is_complex())
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)))
    for value in values:
        target.value = np.array(value)
        problem.solve()
        np.testing.assert_allclose(x.value, value, atol=1e-5)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda p: pickle.loads(pickle.dumps(p))])
def test_a_copy_keeps_its_signal_name_and_attributes(clone):
    twin = clone(Parameter(signal=pd.Series([5.0, 7.0]), name="price", nonneg=True))
    assert (twin.signal(1), twin.name(), twin.is_nonneg()) == (7.0, "price", True)
    assert isinstance(twin, Parameter)


def test_is_told_from_a_plain_parameter():
    assert Parameter().signal is None
    assert isinstance(Parameter(), cp.Parameter)
    assert not isinstance(cp.Parameter(), Parameter)


@pytest.mark.parametrize(
    ("signal", "message"),
    [(np.ones(3), "'b' must be a function of t"), (pd.Series([1, None]), "'b': .* row 1")],
)
def test_a_bad_signal_is_refused_by_name(signal, message):
    with pytest.raises(SignalError, match=message):
        Parameter(signal=signal, name="b")


def test_numeric_times_need_neither_pandas_nor_matplotlib():
    script = (
        "import sys, tvopt.results.storage\n"
        "from tvopt.signals.parameter import Parameter\n"
        "from tvopt.signals.table import Table\n"
        "assert Parameter(signal=Table([1, 2], [0, 1])).signal(1) == 2\n"
        "assert not {'pandas', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
