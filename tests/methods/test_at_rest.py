"""On a problem that stands still, every method reaches CVXPY's primal and dual values."""

import cvxpy as cp
import numpy as np
import pytest

import tvopt
from tests.support import METHODS, assert_matches_cvxpy, at_rest

RNG = np.random.default_rng(1)
A, C, Y = RNG.standard_normal((12, 6)), RNG.standard_normal((3, 6)), RNG.standard_normal((4, 4))
B, V, W = 3 * RNG.standard_normal(12), 2 * RNG.standard_normal(6), RNG.uniform(0.5, 2, 6)
x, X = cp.Variable(6, name="x"), cp.Variable((4, 4), name="X")
S = cp.Variable((4, 4), symmetric=True, name="S")
fit, near = cp.sum_squares(A @ x - B), cp.sum_squares(x - V)

EVERY_METHOD = {
    "polytope": (cp.Minimize(fit), [C[:2] @ x <= -0.5, cp.sum(x) == 1, x >= -0.6, x <= 0.9]),
    "maximized": (cp.Maximize(V @ x - W @ cp.square(x)), [cp.sum(x) == 1, x >= 0]),
    "equalities": (cp.Minimize(fit), [C @ x == 1]),
    "ball and row": (cp.Minimize(near), [cp.norm(x) <= 1, C[0] @ x >= 0.5]),
}

CLOSED_FORM = {
    "weighted shifted l1": (fit + cp.norm1(cp.multiply(W, x - 0.2)), []),
    "two kinks and a box": (fit + cp.norm1(x) + 3 * cp.sum(cp.pos(x - 0.1)), [cp.abs(x) <= 0.4]),
    "neg": (fit + 4 * cp.sum(cp.neg(2 * x + 0.1)), []),
    "norm2": (fit + 5 * cp.norm(x - 0.1), []),
    "norm_inf": (fit + 5 * cp.norm_inf(x), []),
    "max": (fit + 5 * cp.max(x), []),
    "tv": (fit + 3 * cp.tv(x), []),
    "log and a box": (fit - cp.sum(cp.log(x + 1)), [x <= 0.3]),
    "entropy and a kink": (fit - cp.sum(cp.entr(x)) + cp.norm1(x - 0.2), [x <= 0.4]),
    "huber": (cp.sum(cp.huber(A @ x - B, 0.7)) + near, [x >= 0]),
    "logistic": (cp.sum(cp.logistic(A @ x)) + near / 4, [x >= -0.3]),
    "log_sum_exp": (cp.log_sum_exp(A @ x) + cp.quad_over_lin(x - V, 2), []),
    "quad_form": (cp.quad_form(x - V, A.T @ A) + cp.quad_form(C @ x, C @ C.T / 9), [x <= 1]),
    "disjoint slices": (fit + cp.norm(x[:3]) + cp.norm1(x[3:5]), [x[5] >= 0.5]),
    "rows with one entry": (fit, [np.r_[np.diag(W), -np.eye(6)] @ x <= 0.3]),
    "simplex": (fit, [x >= 0, cp.sum(x) == 1]),
    "budget": (fit, [x >= -1, x <= 0.5, W @ x <= -2]),
    "slab": (fit, [C[0] @ x <= -5, 2 * C[0] @ x >= -12]),
    "1-ball": (fit, [cp.norm1(x - 0.1) <= 1]),
    "2-ball": (fit, [2 * cp.norm(x) <= 1]),
    "squared ball": (fit, [cp.sum_squares(x - 0.1) <= 0.25]),
    "inf-ball": (fit, [cp.norm_inf(x) <= 0.3]),
    "affine set": (fit + cp.sum(cp.logistic(x)), [C @ x == 1]),
    "norm cone": (fit, [cp.norm(x[1:]) <= x[0]]),
    "explicit cone": (fit, [cp.SOC(x[0], x[1:])]),
    "group norms": (cp.sum_squares(X - Y) + 2 * cp.sum(cp.norm(X, axis=0)), []),
    "nuclear norm": (cp.sum_squares(X - Y) + 2 * cp.normNuc(X), []),
    "semidefinite": (cp.sum_squares(S - Y), [S >> 0]),
}


@pytest.mark.parametrize("method", [*METHODS, "auto"])
@pytest.mark.parametrize("name", EVERY_METHOD)
def test_every_method_reaches_the_solution(name, method):
    objective, constraints = EVERY_METHOD[name]
    problem = tvopt.Problem(objective, constraints)
    tracker, last = at_rest(problem, method, 1500)
    value = assert_matches_cvxpy(tracker, objective, constraints)
    assert last.objective == pytest.approx(value, abs=1e-5)
    assert last.violation < 1e-7


@pytest.mark.parametrize("method", ["forward_backward", "douglas_rachford", "admm"])
@pytest.mark.parametrize("name", CLOSED_FORM)
def test_the_catalogue_needs_no_inner_solve(name, method):
    cost, constraints = CLOSED_FORM[name]
    problem = tvopt.Problem(cp.Minimize(cost), constraints)
    assert "inner solve" not in problem.explain(method).split("Other methods")[0]
    tracker, last = at_rest(problem, method)
    value = assert_matches_cvxpy(tracker, problem.objective, constraints)
    assert last.objective == pytest.approx(value, abs=1e-6)


@pytest.mark.parametrize("name", CLOSED_FORM)
def test_the_catalogue_through_the_inner_solve(name):
    cost, constraints = CLOSED_FORM[name]
    problem = tvopt.Problem(cp.Minimize(cost), constraints)
    tracker, _ = at_rest(problem, "proximal_point", 6)
    assert_matches_cvxpy(tracker, problem.objective, constraints, 1e-4, 1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_a_solved_start_is_already_at_rest(method):
    objective, constraints = EVERY_METHOD["polytope"]
    tracker = tvopt.Problem(objective, constraints).tracker(method, start="solve")
    tracker.step(0.0)
    assert_matches_cvxpy(tracker, objective, constraints)
    assert tracker.residual < 1e-6
