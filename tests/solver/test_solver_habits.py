"""What Clarabel and SCS do of their own accord: refuse huge bounds, and catch Ctrl-C."""

import cvxpy as cp
import numpy as np
import pytest
import scs
from numpy.testing import assert_allclose, assert_array_equal

import tvopt
from tests.support import solve

COSTS = {
    "kinks": cp.norm1,
    "cone": cp.norm,
    "exponential": lambda x: cp.sum(cp.exp(x)),
    "exponential cones": lambda x: cp.max(cp.exp(x)),
    "semidefinite": lambda x: cp.lambda_max(cp.diag(x)),
}


@pytest.mark.parametrize("top", [np.inf, 1e20, 1e300])
@pytest.mark.parametrize("name", COSTS)
def test_a_bound_that_stands_for_none(name, top):
    x = cp.Variable(3)
    objective = cp.Minimize(cp.sum_squares(x - np.arange(3)) + COSTS[name](x))
    solve(objective, [x[0] <= 0.1, cp.sum(x) == 5])
    problem = tvopt.Problem(objective, [x <= np.array([0.1, top, top]), cp.sum(x) == 5])
    for run in (problem.track([0], "exact"), problem.track([0], start="solve")):
        assert_allclose(run.value(x)[0], x.value, atol=1e-4)


@pytest.mark.usefixtures("ctrl_c")
def test_ctrl_c_inside_scs_undoes_the_step(monkeypatch):
    X, C = cp.Variable((60, 60), symmetric=True), cp.Parameter((60, 60))
    problem = tvopt.Problem(cp.Minimize(cp.sum_squares(X - C)), [X >> 0, cp.diag(X) == 1])
    tracker = problem.tracker("exact")
    tracker.step(0, {C: np.eye(60)})
    before = tracker.value(X)

    def interrupted(*_, **__):
        return {"info": {"status": "interrupted", "status_val": scs.SIGINT}}

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(scs.SCS, "solve", interrupted)
        tracker.step(1, {C: np.full((60, 60), 2.0)})
    assert_array_equal(tracker.value(X), before)
    tracker.step(1, {C: np.full((60, 60), 2.0)})
    assert_allclose(tracker.value(X), 1, atol=1e-5)
