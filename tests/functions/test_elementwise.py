"""The functions of one number, and log-sum-exp, over sixteen orders of magnitude."""

import numpy as np
import pytest
from hypothesis import given
from scipy import special

from tests.functions.calls import assert_within, generators, gradient, prox, value, wide
from tvopt.functions import HUBER, LOG_SUM_EXP, LOGISTIC, NEG_ENTR, NEG_LOG, NONPOS, SQUARE


@pytest.mark.parametrize("function", [SQUARE, HUBER, LOGISTIC, NEG_LOG, NEG_ENTR])
@given(generators)
def test_the_optimality_condition_changes_sign_at_the_prox(function, rng):
    v, step = wide(rng, 300), abs(wide(rng, 300))
    u = prox(function, v, step, 1.5)
    positive = function in (NEG_LOG, NEG_ENTR)
    margin = 2e-13 * abs(u) + 1e-300 if positive else 4e-15 * (abs(u) + abs(v) + 1e-1)
    for sign in (-1, 1):
        near = np.maximum(u + sign * margin, 0) if positive else u + sign * margin
        assert (sign * (near - v + step * gradient(function, near, 1.5)) >= 0).all()


def test_logistic_keeps_its_relative_accuracy_in_the_tails():
    y = np.concatenate([np.linspace(-40, 40, 4001), np.linspace(-700, 700, 1001)])
    tolerance = 4e-16 * (2 + abs(y))
    assert_within(value(LOGISTIC, y) / np.logaddexp(0, y) - 1, tolerance)
    assert_within(gradient(LOGISTIC, y) / special.expit(y) - 1, tolerance)


def test_logistic_saturates():
    y = [-np.inf, -1e300, -800, 800, 1e300, np.inf]
    assert list(value(LOGISTIC, y)) == [0, 0, 0, 800, 1e300, np.inf]
    assert list(gradient(LOGISTIC, y)) == [0, 0, 0, 1, 1, 1]


def test_the_edge_of_the_domain():
    assert list(value(NEG_LOG, [-1, 0])) == [np.inf, np.inf]
    assert list(value(NEG_ENTR, [-1, 0])) == [np.inf, 0]
    for function in (NEG_LOG, NEG_ENTR):
        np.testing.assert_array_equal(gradient(function, [-1, 0]), [np.nan, -np.inf])


def test_an_absent_bound_is_never_violated():
    assert prox(NONPOS, [-np.inf]) == -np.inf
    assert value(NONPOS, [-np.inf]) == 0


@given(generators)
def test_log_sum_exp_prox_moves_by_the_softmax(rng):
    groups = [wide(rng, 1) * rng.standard_normal(size) for size in rng.integers(1, 60, 20)]
    steps = abs(wide(rng, 20))
    for v, u, step in zip(groups, prox(LOG_SUM_EXP, groups, steps), steps, strict=True):
        rounding = 1e-14 * (1 + abs(v).max() + step)
        assert_within((v - u).sum() - step, len(v) * rounding)
        assert_within(v - u - step * special.softmax(u), (1 + step) * rounding)


def test_log_sum_exp_does_not_overflow():
    groups = [[1e4, 1e4], [-1e4, -np.inf], [-np.inf, -np.inf]]
    np.testing.assert_allclose(value(LOG_SUM_EXP, groups), [1e4 + np.log(2), -1e4, -np.inf])
    np.testing.assert_array_equal(gradient(LOG_SUM_EXP, groups[:2]), [[0.5, 0.5], [1, 0]])
