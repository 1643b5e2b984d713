"""ADMM on semidefinite cones and `log_det`, with no other way behind it."""

import pickle
from unittest import mock

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tvopt
from tests.solver.alone import Alone
from tests.solver.changes import CHANGES, Case
from tests.solver.judging import judge

ORDER = 16


def covariances(order, count=4):
    rng = np.random.default_rng(0)
    returns = rng.normal(size=(200, 3)) @ rng.normal(size=(3, order)) + rng.normal(
        size=(200, order)
    )
    return [np.corrcoef(returns[k : k + 100].T) for k in range(count)]


def sparse_inverse(X, S, unit):
    fit = cp.sum(cp.multiply(S, X)) - cp.log_det(X)
    return cp.Problem(cp.Minimize(fit / unit + 0.05 * cp.sum(cp.abs(X)) / unit))


def nearest_correlation(X, S, unit):
    cost = cp.sum_squares(X - unit * (2 * S - np.eye(X.shape[0])))
    return cp.Problem(cp.Minimize(cost), [X >> 0, cp.diag(X) == unit])


def largest_cut(X, S, unit):
    return cp.Problem(cp.Minimize(cp.sum(cp.multiply(S, X))), [X >> 0, cp.diag(X) == unit])


def written(write, unit=1.0, order=ORDER):
    X = cp.Variable((order, order), symmetric=True, name="X")
    S = cp.Parameter((order, order), name="S")
    return write(X, S, unit), X, S


@pytest.mark.parametrize("unit", [1e-5, 1.0, 1e5])
@pytest.mark.parametrize(
    ("write", "most_cold", "most_warm"),
    [(sparse_inverse, 150, 70), (nearest_correlation, 150, 50), (largest_cut, 1500, 500)],
)
def test_it_agrees_with_cvxpy_in_few_iterations(write, most_cold, most_warm, unit):
    model, X, S = written(write, unit)
    alone, counts = Alone("splitting", model), []
    with mock.patch("tvopt.solver.settings.INTERIOR_STEPS", 1000):
        for value in covariances(ORDER):
            counts.append(alone.step({S: value}).iterations)
            assert alone.tracker.status == "optimal"
    assert counts[0] <= most_cold and np.mean(counts[1:]) <= most_warm
    plain, plain_X, plain_S = written(write)
    plain_S.value = S.value
    plain.solve(solver="SCS", eps=1e-9)
    size = 1.0 if write is sparse_inverse else unit
    assert_allclose(alone.tracker.value(X) / size, plain_X.value, atol=1e-4)


def test_a_large_order_calls_no_library_and_a_copy_goes_on_bit_for_bit():
    model, _, _ = written(sparse_inverse, order=50)
    tracker, (first, *rest) = tvopt.Problem.from_cvxpy(model).tracker("exact"), covariances(50)
    tracker.step(0, {"S": first})
    copy = pickle.loads(pickle.dumps(tracker))
    for value in rest:
        tracker.step(0, {"S": value})
        copy.step(0, {"S": value})
        assert (tracker.status, tracker.stats.way) == ("optimal", "splitting")
        assert_array_equal(copy.value("X"), tracker.value("X"))


def test_a_deadline_stops_it_and_the_next_sample_goes_on():
    model, _, S = written(sparse_inverse)
    tracker = tvopt.Problem.from_cvxpy(model).tracker(tvopt.Exact(deadline=1e-9))
    first, second = covariances(ORDER, 2)
    tracker.step(0, {S: first})
    tracker.step(0, {S: second})
    assert (tracker.status, tracker.stats.iterations) == ("inaccurate", 1)
    for _ in range(600):
        tracker.step(0, {S: second})
    assert tracker.status == "optimal"


@pytest.mark.parametrize("kind", ["precision_matrix", "nearest_correlation"])
def test_no_change_of_a_model_makes_a_verdict_wrong(kind):
    with mock.patch("tvopt.solver.settings.LEAST_ORDER", 1):
        tallies = [judge(Case(kind, change, 1, 4), "tracker") for change in CHANGES]
    assert not any(tally.wrong for tally in tallies)
