"""Bounds that are assigned after a variable or a parameter was made."""

import cvxpy as cp
import numpy as np
import pytest

import tvopt

TARGET = np.array([-2.0, 2.0])


def nearest(x):
    return cp.Problem(cp.Minimize(cp.sum_squares(x - TARGET)))


def assert_as_in_cvxpy(model, x):
    run = tvopt.Problem.from_cvxpy(model).track(range(3), reference=True)
    model.solve(cp.CLARABEL)
    for each in (run, run.reference):
        np.testing.assert_allclose(each.value(x)[-1], x.value, atol=1e-6)


@pytest.mark.parametrize("former", [[-np.inf, np.inf], [0.1, 0.2]])
@pytest.mark.parametrize("bounds", [[0, 0.5], (np.array([-1.0, 0]), np.inf), [-np.inf, 1]])
def test_assigned_bounds_replace_the_declared_ones(former, bounds):
    x = cp.Variable(2, bounds=former)
    x.bounds = bounds
    run = tvopt.Problem.from_cvxpy(nearest(x)).track(range(3), reference=True)
    for each in (run, run.reference):
        np.testing.assert_allclose(each.value(x)[-1], np.clip(TARGET, *bounds), atol=1e-6)
    x.bounds = [np.full(2, each, dtype=float) for each in bounds]  # as older CVXPY needs them
    assert_as_in_cvxpy(nearest(x), x)


def test_bounds_on_a_variable_made_without_any_get_a_warning():
    x = cp.Variable(2, name="x")
    x.bounds = [0, 0.5]
    with pytest.warns(tvopt.TrackingWarning, match="bounds assigned to x have no effect"):
        assert_as_in_cvxpy(nearest(x), x)


@pytest.mark.parametrize("name", ["nonneg", "nonpos", "symmetric", "PSD", "diag"])
def test_an_attribute_that_is_set_later(name):
    X, target = cp.Variable((2, 2)), np.array([[-2.0, 1], [4, 7]])
    X.attributes[name] = True
    model = cp.Problem(cp.Minimize(cp.sum_squares(X - target)))
    run = tvopt.Problem.from_cvxpy(model).track(range(50))
    value = model.solve(cp.CLARABEL)
    assert np.sum((run.value(X)[-1] - target) ** 2) == pytest.approx(value, rel=1e-6)


def test_crossed_bounds_are_refused():
    x = cp.Variable(2, name="x", bounds=[0, 1])
    x.bounds = [1, 0]
    with pytest.raises(tvopt.ModelError, match="bounds of x"):
        tvopt.Problem.from_cvxpy(nearest(x))


def test_bounds_that_change_after_compiling_get_a_warning():
    x = cp.Variable(2, name="x", bounds=[np.zeros(2), np.ones(2)])
    problem = tvopt.Problem.from_cvxpy(nearest(x))
    problem.tracker()
    x.bounds[1][0] = 0.5
    with pytest.warns(tvopt.TrackingWarning, match="bounds of x have changed"):
        problem.tracker()


def test_a_parameter_is_held_to_its_assigned_bounds():
    x, p = cp.Variable(), cp.Parameter(name="p", bounds=[0, 1])
    p.bounds = [0, 5]
    tracker = tvopt.Problem(cp.Minimize(cp.square(x - p))).tracker()
    tracker.step(0, {p: 3.0})
    assert tracker.value(x) == pytest.approx(3)
    with pytest.raises(tvopt.SignalError, match=r"within the bounds \[0.0, 5.0\]"):
        tracker.step(1, {p: 6.0})
