"""What a tracker writes into the user's CVXPY objects, and what it notices of them."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tvopt

pytestmark = pytest.mark.filterwarnings("error::tvopt.TrackingWarning")


@pytest.fixture
def nearest():
    x, c = cp.Variable(2, name="x"), cp.Parameter(2, name="c", value=np.ones(2))
    return cp.Problem(cp.Minimize(cp.sum_squares(x - c)), [x <= 2, x >= c - 4]), x, c


@pytest.mark.parametrize(
    ("method", "status"), [("exact", "optimal"), ("auto", "optimal_inaccurate")]
)
def test_unpack_leaves_one_sample_throughout(nearest, method, status):
    model, x, c = nearest
    model.solve(cp.CLARABEL)
    tracker = tvopt.Problem.from_cvxpy(model).tracker(method)
    tracker.unpack()
    assert model.value is model.status is None
    tracker.step(0, {c: [5, 5]})
    tracker.unpack()
    assert_allclose([x.value, c.value, model.constraints[0].dual_value], [[2, 2], [5, 5], [6, 6]])
    assert_allclose([model.value, model.objective.value], 18)
    assert model.status == status
    tracker.step(1, {c: [4, 4]})
    tracker.step(2)


def test_unpack_tells_of_an_infeasible_sample(nearest):
    model, _, c = nearest
    tracker = tvopt.Problem.from_cvxpy(model).tracker("exact")
    with pytest.warns(tvopt.TrackingWarning, match="infeasible"):
        tracker.step(0, {c: [7, 7]})
    tracker.unpack()
    assert (model.status, model.value) == ("infeasible", np.inf)


@pytest.mark.parametrize("samples_before", [0, 5])
@pytest.mark.parametrize("advance", ["step", "run"])
def test_a_value_that_the_tracker_does_not_see_gets_one_warning(nearest, advance, samples_before):
    model, x, c = nearest
    tracker = tvopt.Problem.from_cvxpy(model).tracker()
    for t in range(samples_before):
        tracker.step(t)
    c.value = np.zeros(2)
    with pytest.warns(tvopt.TrackingWarning, match=r"`.value` of parameter 'c'") as given:
        tracker.step(9) if advance == "step" else tracker.run([9])
    assert given[0].filename == __file__
    assert_allclose(tracker.value(x), 1)
    c.value = -np.ones(2)
    tracker.step(10)


def test_a_change_in_place_is_noticed_later(nearest):
    model, _, c = nearest
    tracker = tvopt.Problem.from_cvxpy(model).tracker()
    tracker.step(0)
    c.value[0] = 0.0
    with pytest.warns(tvopt.TrackingWarning, match="parameter 'c'"):
        tracker.step(1)


def test_values_that_lose_nothing_get_no_warning(nearest):
    model, _, c = nearest
    tracker = tvopt.Problem.from_cvxpy(model).tracker()
    signalled = tvopt.Problem.from_cvxpy(model, {c: lambda t: [t, t]}).tracker()
    for t in range(5):
        c.value = np.full(2, t / 7)
        tracker.step(t, {"c": np.full(2, t / 3)})
        c.value = np.full(2, t / 3)
        tracker.step(t)
        signalled.step(t)
