"""Sparse models stay sparse, and long or deep ones compile."""

import pickle
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import tvopt
from tests.compiler.agreement import cases, noise, signalled

N = 5000
STEPS = sp.diags_array([1.0, -0.5], offsets=[0, 1], shape=(N, N), format="csr")
TARGET = noise(N)


def moving_steps():
    return signalled((N, N), lambda t: (1 + t) * STEPS, sparsity=STEPS.nonzero())


def moving_diagonal(**attributes):
    return signalled((N, N), lambda t: (1 + t) * sp.eye_array(N), diag=True, **attributes)


@cases(
    least_squares=lambda x: (cp.sum_squares(STEPS @ x), []),
    quad_form=lambda x: (cp.quad_form(x, STEPS.T @ STEPS, assume_PSD=True), []),
    ellipsoid=lambda x: (0, [cp.quad_form(x, STEPS.T @ STEPS, assume_PSD=True) <= 1]),
    quad_form_of_a_product=lambda x: (cp.quad_form(STEPS @ x, STEPS.T @ STEPS, True), []),
    scaled_matrix=lambda x: (cp.norm1(signalled((), np.cos) * cp.Constant(STEPS) @ x), []),
    sparse_variable=lambda x: (cp.norm1(cp.Variable((N, N), sparsity=STEPS.nonzero()) - STEPS), []),
    rows=lambda x: (cp.norm1(x), [STEPS @ x <= 1, cp.sum(x) == 1]),
    running_sums=lambda x: (0, [cp.cumsum(x) <= 1]),
    diagonal_matrix=lambda x: (cp.sum_squares(STEPS.T @ cp.diag(x) @ STEPS @ TARGET), []),
    sparse_parameter=lambda x: (cp.norm1(moving_steps() @ x), []),
    diagonal_parameter=lambda x: (cp.norm1(moving_diagonal() @ x), []),
    cones=lambda x: (cp.sum(cp.exp(STEPS @ x)), []),
)
def test_sparse_stays_sparse(form):
    x = cp.Variable(N)
    cost, constraints = form(x)
    objective = cp.Minimize(cost + cp.sum_squares(x - TARGET))
    tracemalloc.start()
    try:
        tvopt.Problem(objective, constraints).track([0.0, 1.0], tvopt.ADMM(step=1.0))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * N * N / 4


@pytest.mark.filterwarnings("ignore:.*too many subexpressions")
def test_a_sum_of_ten_thousand_terms():
    x, data, cost = cp.Variable(), noise(10_001), 0
    for datum in data:
        cost += cp.abs(x + datum)
    run = tvopt.Problem(cp.Minimize(cost)).track([0.0], tvopt.ProximalPoint(step=1e6))
    np.testing.assert_allclose(run.value(x)[0], -np.median(data))
    np.testing.assert_allclose(run.to_frame()["objective"], abs(data - np.median(data)).sum())


def test_a_state_rolled_out_over_a_hundred_stages():
    u, start = cp.Variable(100), signalled((), np.cos)
    state = start
    for k in range(100):
        state = 0.9 * state + u[k]
    problem = tvopt.Problem(cp.Minimize(cp.square(state - 1) + cp.sum_squares(u)))
    tracker = pickle.loads(pickle.dumps(problem.tracker(tvopt.ProximalPoint(step=1e9))))
    run, gains = tracker.run([0.0], reference=True), 0.9 ** np.arange(100)[::-1]
    for each in (run, run.reference):
        expected = gains * (1 - 0.9**100) / (1 + gains @ gains)
        np.testing.assert_allclose(each.value(u)[0], expected, atol=1e-7)


def test_a_large_matrix_parameter_under_a_product():
    """Its products are formed in pieces."""
    A, x, b = noise(700, 400), cp.Variable(400), noise(700, seed=1)
    cost = cp.sum_squares(signalled(A.shape, lambda t: (1 + t) * A) @ (2 * x - 1) - b)
    run = tvopt.Problem(cp.Minimize(cost)).track([0.0, 1.0], tvopt.ProximalPoint(step=1e9))
    np.testing.assert_allclose(2 * run.value(x)[1] - 1, np.linalg.lstsq(2 * A, b)[0], atol=1e-8)
