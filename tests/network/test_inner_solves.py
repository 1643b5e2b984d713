"""The compiled inner solve, through an agent that has no neighbours and so solves exactly."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tvopt
from tests.support import assert_matches_cvxpy
from tvopt.solver.libraries.library import Library


@pytest.fixture
def fallbacks(monkeypatch):
    calls, ask = [], Library.run
    monkeypatch.setattr(Library, "run", lambda *given: calls.append(ask(*given)))
    return calls


def symmetric(x):
    return cp.bmat([[1 + x[0], x[1], x[2]], [x[1], 1 - x[3], x[0]], [x[2], x[0], 0.5]])


MODELS = {
    "polytope": lambda x, A: (0, [A @ x <= 1, cp.sum(x) == 0.5]),
    "lasso": lambda x, A: (cp.norm1(A @ x), []),
    "second order": lambda x, A: (cp.norm(x), [cp.norm(A @ x - 0.1) <= 1 + x[0]]),
    "semidefinite": lambda x, A: (cp.max(A @ x), [symmetric(x) >> 0]),
}


@pytest.mark.parametrize("name", MODELS)
def test_newton_steps_alone_agree_with_cvxpy(name, fallbacks):
    rng, x = np.random.default_rng(0), cp.Variable(4)
    target, A = cp.Parameter(4), cp.Parameter((5, 4))
    cost, constraints = MODELS[name](x, A)
    objective = cp.Minimize(cp.sum_squares(x - target) + cost)
    tracker = tvopt.Network({0: tvopt.Problem(objective, constraints)}).tracker()
    for t in range(4):
        target.value, A.value = 3 * rng.standard_normal(4), rng.standard_normal((5, 4))
        tracker.step(t, {target: target.value, A: A.value})
        assert_matches_cvxpy(tracker, objective, constraints, tol=1e-7, dual_tol=1e-6)
    assert not fallbacks


@pytest.mark.parametrize(("size", "weight"), [(1e-6, 1.0), (1e6, 1.0), (1.0, 1e-8), (1.0, 1e8)])
def test_units_do_not_matter(size, weight, fallbacks):
    units, y, target = size * np.array([1e-3, 1.0, 1e3]), cp.Variable(3), cp.Parameter(3)
    x = cp.multiply(1 / units, y)
    rules = [cp.norm(x) <= 1, 1e5 * (x[0] + x[1]) <= 1e5 * 3, x[0] - x[2] <= 3]
    problem = tvopt.Problem(cp.Minimize(weight * cp.sum_squares(x - target)), rules)
    tracker = tvopt.Network({0: problem}).tracker()
    tracker.step(0, {target: np.array([2.0, -1.0, 2.0])})
    assert_allclose(tracker.value(y) / units, np.array([2, -1, 2]) / 3, atol=1e-9)
    assert not fallbacks


def test_an_infinite_bound_is_no_constraint(fallbacks):
    x, target = cp.Variable(2), cp.Parameter(2)
    rules = [np.array([[1, 1], [1, -1]]) @ x <= np.array([1, np.inf]), cp.norm(x) <= 10]
    problem = tvopt.Problem(cp.Minimize(cp.sum_squares(x - target)), rules)
    tracker = tvopt.Network({0: problem}).tracker()
    tracker.step(0, {target: np.array([4.0, -1.0])})
    assert_allclose(tracker.value(x), [3, -2], atol=1e-10)
    assert_allclose(tracker.dual(rules[0]), [2, 0], atol=1e-10)
    assert not fallbacks


def test_a_linear_program_far_from_the_start():
    x, reach = cp.Variable(2), cp.Parameter()
    problem = tvopt.Problem(
        cp.Maximize(x[0] + x[1]), [x[0] + 2 * x[1] <= reach, 2 * x[0] + x[1] <= reach]
    )
    tracker = tvopt.Network({0: problem}).tracker()
    tracker.step(0, {reach: 3e6})
    assert_allclose(tracker.value(x), [1e6, 1e6], rtol=1e-7)


def test_an_unbounded_subproblem_is_an_error():
    x, top = cp.Variable(2), cp.Parameter()
    problem = tvopt.Problem(cp.Minimize(x[0]), [x[0] + x[1] <= top, x[0] - x[1] <= top])
    with pytest.raises(tvopt.DivergenceError, match="unbounded"):
        tvopt.Network({0: problem}).tracker().step(0, {top: 1.0})
