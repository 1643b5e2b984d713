import cvxpy as cp
import numpy as np
import pytest
from matplotlib import pyplot

import tvopt
from tvopt.reference.snapshots import Snapshots


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture
def solves(monkeypatch):
    """The parameters of each reference solve in this process."""
    seen, solve = [], Snapshots._solve

    def counted(self, theta):
        seen.append(theta.copy())
        return solve(self, theta)

    monkeypatch.setattr(Snapshots, "_solve", counted)
    return seen


@pytest.fixture
def ramp():
    """Builds min ½(x − 5 − speed · t)², which a gradient step follows at a known distance."""

    def build(step=0.5, speed=1.0, count=40):
        x = cp.Variable(name="x")
        target = tvopt.Parameter(signal=lambda t: 5 + speed * t)
        problem = tvopt.Problem(cp.Minimize(0.5 * cp.square(x - target)), [x <= 1000])
        return problem, np.arange(float(count)), tvopt.ForwardBackward(step=step)

    return build
