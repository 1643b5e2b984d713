"""Random DCP models reach CVXPY's objective, feasibility and multipliers."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, reject, settings
from hypothesis import strategies as st

import tvopt
from tests.compiler.agreement import MOVING, REST, settle, solve_at
from tests.compiler.composing import Composer
from tests.support import solve


def assert_solves(objective, constraints):
    problem = tvopt.Problem(objective, constraints)
    tracker = problem.tracker()
    tracker.run(MOVING, metrics=False)
    last = settle(tracker)
    try:
        solved = solve_at(problem, REST, ignore_dpp=True)
    except (ValueError, NotImplementedError):  # CVXPY fails on about one model in a hundred
        reject()

    np.testing.assert_allclose(last["objective"], solved.solution.opt_val, rtol=1e-5, atol=1e-5)
    assert 0 <= last["violation"] < 1e-5
    assert_is_the_minimizer(tracker, solved)
    pairs = [(flat(tracker.dual(each)), flat(each.dual_value)) for each in constraints]
    if not all(np.allclose(ours, theirs, atol=1e-4) for ours, theirs in pairs):
        # Multipliers need not be unique. Any are right with which the constraints can be dropped.
        cost = objective.expr if isinstance(objective, cp.Minimize) else -objective.expr
        prices = sum(priced(each, tracker.dual(each)) for each in constraints)
        relaxed = solve(cp.Minimize(cost + prices), ignore_dpp=True)
        assert_is_the_minimizer(tracker, relaxed)
        np.testing.assert_allclose(prices.value, 0, atol=1e-3)


def assert_is_the_minimizer(tracker, solved):
    for variable in solved.variables():
        np.testing.assert_allclose(tracker.value(variable), variable.value, atol=1e-3)


def priced(constraint, dual):
    if isinstance(constraint, cp.SOC):
        assert np.linalg.norm(dual[1]) <= dual[0].item() + 1e-6
        return -flat(dual) @ cp.hstack(constraint.args)
    if not isinstance(constraint, cp.constraints.Equality):
        assert np.min(dual) > -1e-6
        dual = np.maximum(dual, 0.0)
    return cp.sum(cp.multiply(dual, constraint.expr))


def flat(dual):
    return np.concatenate([np.ravel(each) for each in (dual if isinstance(dual, list) else [dual])])


@pytest.mark.filterwarnings("ignore:.*infeasible")  # equalities may agree only at rest
@settings(max_examples=25)
@given(st.randoms(use_true_random=False))
def test_a_random_model_agrees_with_cvxpy(random):
    assert_solves(*Composer(random).model())
