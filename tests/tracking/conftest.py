from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest

import tvopt
from tests.support import wave


@pytest.fixture
def model():
    """A small regression with a bound and a budget. `weight` has a value and no signal."""
    A = np.random.default_rng(0).standard_normal((8, 4))
    x, b = cp.Variable(4, name="x"), cp.Parameter(8, name="b")
    weight = cp.Parameter(nonneg=True, value=0.3, name="weight")
    constraints = [x <= 0.4, cp.sum(x) >= -0.2]
    plain = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) + weight * cp.norm1(x)), constraints)

    def problem(signal=wave(8)):  # noqa: B008
        return tvopt.Problem.from_cvxpy(plain, {} if signal is None else {b: signal})

    return SimpleNamespace(**locals(), times=0.01 * np.arange(150))
