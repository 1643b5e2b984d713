"""`Exact` finds a shift that the user did not give."""

from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tvopt
from tests.solver import horizons
from tvopt.methods import sliding

MODELS = {
    "a forecast": lambda: horizons.dispatch(0.0),
    "three stages at a time": lambda: horizons.dispatch(0.0, lag=3),
    "as many plants as hours": lambda: horizons.dispatch(0.0, plants=36, is_transposed=True),
    "rows of a window": lambda: horizons.tail_risk(lag=4),
    "rows that are products": lambda: horizons.tail_risk(lag=2, is_weighted=True),
    "a variable for each stage": lambda: horizons.smoother(is_listed=True, stages=150),
}


def pivots(model, samples):
    """Of each sample after the first."""
    tracker, counts = tvopt.Problem.from_cvxpy(model).tracker("exact"), []
    for values in samples:
        tracker.step(0, values)
        assert tracker.status == "optimal"
        counts.append(tracker.stats.iterations)
    assert_allclose(tracker.objective, horizons.solve(model, samples[-1]), rtol=1e-6)
    return counts[1:]


@pytest.mark.filterwarnings("ignore:You are solving a parameterized")
@pytest.mark.parametrize("name", MODELS)
def test_the_shift_is_found_by_the_second_sample(name, monkeypatch):
    monkeypatch.setattr("tvopt.solver.ladder.Ladder._separable", lambda *given: [])  # no pivots
    model, _, samples = MODELS[name]()
    with mock.patch("tvopt.solver.settings.INTERIOR_STEPS", 1000):
        shifted = pivots(model, samples[:4])
        with mock.patch.object(sliding, "find_slides", return_value=[]):
            plain = pivots(model, samples[:4])
    assert shifted[0] < 0.6 * plain[0] and sum(shifted) < 0.6 * sum(plain)


def test_plans_show_the_stages_where_the_data_do_not():
    series = np.cumsum(np.random.default_rng(0).normal(size=(40, 50)), axis=0)
    array = np.arange(30 * 50).reshape(30, 50)
    [slide] = sliding.find_slides([array], series[:30].ravel(), series[2:32].ravel())
    earlier = sliding.earlier_by([array], [slide], series[2:32].ravel())
    assert (slide.axis, slide.lag) == (0, 2)
    assert (earlier[array[2:]] == array[:-2]).all() and (earlier[array[:2]] < 0).all()


@pytest.mark.parametrize("change", [0.0, 0.01, 10.0, np.inf])
def test_data_that_change_in_place_do_not_slide(change):
    rng = np.random.default_rng(1)
    old = rng.normal(size=600)
    new = old + change * rng.normal(size=600)
    assert not sliding.find_slides([np.arange(600).reshape(20, 30)], old, new)


def test_a_model_without_a_shift_is_looked_at_ever_more_rarely():
    model, _, samples = horizons.dispatch(0.0)
    tracker = tvopt.Problem.from_cvxpy(model).tracker("exact")
    with mock.patch.object(sliding, "find_slides", return_value=[]) as looks:
        for _ in range(300):
            tracker.step(0, samples[0])
    assert 2 <= looks.call_count <= 20
