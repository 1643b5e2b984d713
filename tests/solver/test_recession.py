"""Fits whose infimum is not attained, among others that have a minimizer."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tvopt

LOSSES = {"logistic": cp.logistic, "exponential": cp.exp}


def windows(unit):
    """Signed rows, with the infimum of each loss: separated, separated but for ties, and mixed."""
    rng = np.random.default_rng(0)
    rows = np.c_[np.ones(30), rng.choice([-3, -2, -1, 1, 2, 3], 30), rng.normal(size=30)]
    separated = rows * np.sign(rows[:, 1:2])
    tied = np.r_[separated[:26], [[1, 0, 0], [-1, 0, 0], [0, 0, 1], [0, 0, -1]]]
    mixed = separated * np.where(np.arange(30) % 4, 1, -1)[:, None]
    return (each * [1, unit, 1] for each in (separated, tied, mixed))


@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e4])
@pytest.mark.parametrize("name", LOSSES)
def test_the_infimum_is_reached_to_rounding_and_the_next_sample_is_quick(name, unit):
    w, window = cp.Variable(3), cp.Parameter((30, 3))
    model = cp.Problem(cp.Minimize(cp.sum(LOSSES[name](-window @ w))))
    tracker = tvopt.Problem.from_cvxpy(model).tracker("exact")
    separated, tied, mixed = windows(unit)
    window.value = list(windows(1.0))[2]
    least = model.solve(solver="CLARABEL")
    at_zero = LOSSES[name](0.0).value
    for rows, infimum in [(mixed, least), (separated, 0), (mixed, least), (tied, 4 * at_zero)] * 2:
        tracker.step(0, {window: rows})
        assert tracker.status == "optimal" and tracker.stats.way != "Clarabel"
        assert tracker.stats.iterations < (30 if rows is mixed else 300)
        assert_allclose(tracker.objective, infimum, rtol=1e-7, atol=1e-50)


def test_a_limit_that_ends_the_ray_is_kept():
    w, window = cp.Variable(3), cp.Parameter((30, 3))
    model = cp.Problem(cp.Minimize(cp.sum(cp.logistic(-window @ w))), [cp.abs(w) <= 18])
    tracker = tvopt.Problem.from_cvxpy(model).tracker("exact")
    tracker.step(0, {window: next(windows(1.0))})
    assert tracker.status == "optimal" and tracker.value(w)[1] == pytest.approx(18)
