"""Each form of the catalogue is found to be what it is: smooth, a prox or a simple set."""

import cvxpy as cp
import numpy as np
import pytest

import tvopt
from tests.compiler.agreement import REST, cases, definite, moving, near, noise, positive, solve_at

A = noise(7, 6)
ONE_EACH = np.r_[np.diag(np.arange(1.0, 7)), -np.eye(6)]


def matrix(x):
    return cp.reshape(x, (2, 3), order="F")


def assert_exact(problem, method):
    """With no auxiliary unknown and no inner solve, the method arrives at CVXPY's answer."""
    tracker = problem.tracker(method)
    assert problem._model.size == problem._model.user_size
    assert not tracker._driver.splitting.needs_inner_solve
    tracker.step(REST)
    for variable in solve_at(problem, REST).variables():
        np.testing.assert_allclose(tracker.value(variable), variable.value, atol=2e-6)


def assert_one_prox_solves(x, cost, constraints=()):
    """From anywhere, a gradient step of ½ on ‖x − a‖² lands on a."""
    problem = tvopt.Problem(cp.Minimize(near(x) + cost), constraints)
    assert_exact(problem, tvopt.ForwardBackward(step=0.5))


@cases(
    linear=lambda y: moving(7) @ y,
    sum_squares=lambda y: positive() * cp.sum_squares(y),
    square=lambda y: positive(7) @ cp.square(y),
    squared_norm=lambda y: cp.norm(y) ** 2,
    squared_modulus=lambda y: cp.sum_squares(cp.abs(y)) + cp.sum(cp.abs((1 + 2j) * y) ** 2),
    squared_norms=lambda y: positive(2) @ cp.square(cp.norm(matrix(y[1:]), axis=1)),
    quad_form=lambda y: cp.quad_form(y, A @ A.T),
    moving_quad_form=lambda y: cp.quad_form(y, definite(7)) / 10,
    quad_over_lin=lambda y: cp.quad_over_lin(y, positive()),
    huber=lambda y: cp.sum(cp.huber(y, 0.5)),
    logistic=lambda y: cp.mean(cp.logistic(y)),
    log_sum_exp=cp.log_sum_exp,
    log_sum_exp_by_rows=lambda y: cp.sum(cp.log_sum_exp(matrix(y[1:]), axis=1)),
)
def test_smooth_terms_under_a_moving_map(form):
    x = cp.Variable(6)
    problem = tvopt.Problem(cp.Minimize(near(x) + form(moving(7, 6, seed=3) @ x - moving(7))))
    assert_exact(problem, tvopt.ProjectedGradient(iterations=5000, tol=1e-12))


@cases(
    norm1=lambda x: positive() * cp.norm1(x - moving(6)),
    weights_inside=lambda x: cp.norm(cp.multiply(moving(6), x - 0.2), 1),
    weights_outside=lambda x: positive(6) @ cp.abs(x),
    pos=lambda x: cp.sum(cp.pos(x - moving(6))),
    neg=lambda x: positive(6) @ cp.neg(2 * x + 1),
    dead_zone=lambda x: cp.sum(cp.pos(x - 0.3) + 3 * cp.neg(x + 0.3)),
    norm2=lambda x: positive() * cp.norm(x - moving(6)),
    columns=lambda x: cp.sum(cp.norm(matrix(x), axis=0)),
    weighted_rows=lambda x: positive(2) @ cp.norm(matrix(x) - 0.3, 2, axis=1),
    mixed_norm=lambda x: cp.mixed_norm(matrix(x), 2, 1),
    norm_inf=lambda x: positive() * cp.norm_inf(x - moving(6)),
    largest_modulus=lambda x: cp.max(cp.abs(x)),
    largest_modulus_by_rows=lambda x: positive(2) @ cp.max(cp.abs(matrix(x)), axis=1),
    max=lambda x: 2 * cp.max(x - moving(6)),
    nuclear=lambda x: positive() * cp.normNuc(matrix(x) - moving(2, 3)),
    tv=lambda x: positive() * cp.tv(x),
    tv_by_differences=lambda x: cp.norm1(cp.diff(x)),
    log=lambda x: -positive(6) @ cp.log(x + 0.5),
    entr=lambda x: -positive() * cp.sum(cp.entr(2 * x + 0.1)),
    slices=lambda x: cp.norm(x[:3]) + cp.norm1(x[3:5]) - cp.log(x[5]),
)
def test_terms_with_a_prox(form):
    x = cp.Variable(6)
    assert_one_prox_solves(x, form(x))


@cases(
    box=lambda x: [x >= -positive(), x <= positive(6) / 2],
    modulus=lambda x: [cp.abs(x - 0.1) <= positive(6) / 2],
    rows_with_one_nonzero=lambda x: [ONE_EACH @ x <= positive(12)],
    simplex=lambda x: [x >= 0, cp.sum(x) == positive()],
    simplices=lambda x: [x >= 0, cp.sum(matrix(x), axis=1) == 1],
    cut_box=lambda x: [x >= -0.5, x <= 0.8, moving(6) @ x == 0.2],
    ball1=lambda x: [cp.norm1(x - moving(6)) <= positive()],
    ball1_as_a_sum=lambda x: [cp.sum(cp.abs(x)) <= 1],
    ball2=lambda x: [cp.norm(x - moving(6)) <= positive()],
    ball2_squared=lambda x: [cp.sum_squares(x) <= positive()],
    ball2_as_a_power=lambda x: [cp.norm(x) ** 2 <= positive()],
    balls=lambda x: [cp.norm(matrix(x), axis=0) <= positive(3)],
    ball_inf=lambda x: [cp.norm_inf(x - moving(6)) <= positive()],
    half_space=lambda x: [moving(6) @ x <= -8],
    affine=lambda x: [A[:3] @ x == moving(3)],
    moving_affine=lambda x: [moving(3, 6) @ x == 1],
    second_order=lambda x: [cp.norm(x[1:]) <= x[0]],
    second_order_class=lambda x: [cp.SOC(x[0] + positive(), x[1:])],
)
def test_sets_with_a_projection(form):
    x = cp.Variable(6)
    assert_one_prox_solves(x, 0, form(x))


@cases(
    nonneg=lambda: (cp.Variable(6, nonneg=True), []),
    bounds=lambda: (cp.Variable(6, bounds=[-0.5, 0.3]), []),
    psd=lambda: (cp.Variable((3, 3), PSD=True), []),
    psd_constraint=lambda: (X := cp.Variable((3, 3), symmetric=True), [X >> np.eye(3)]),
)
def test_attributes_with_a_projection(form):
    x, constraints = form()
    assert_one_prox_solves(x, 0, constraints)


@cases(
    norm1=lambda x: cp.norm1(x - 0.2),
    kinks=lambda x: cp.norm1(x) + cp.sum(cp.pos(x - moving(6))),
    log=lambda x: -cp.sum(cp.log(x + 1)),
    entr_and_norm1=lambda x: cp.norm1(x - 0.2) - cp.sum(cp.entr(x + 0.6)),
)
def test_separable_terms_with_a_box(form):
    x = cp.Variable(6)
    assert_one_prox_solves(x, form(x), [x >= -0.5, x <= positive(6) / 2])


def test_terms_and_sets_on_disjoint_slices():
    x = cp.Variable(9)
    constraints = [x[3:6] >= 0, cp.sum(x[3:6]) == positive(), cp.norm(x[6:]) <= 0.5]
    assert_one_prox_solves(x, cp.tv(x[:3]), constraints)


@pytest.mark.parametrize("make", [lambda: A, lambda: moving(7, 6)], ids=["fixed", "moving"])
def test_the_prox_of_a_quadratic(make):
    x = cp.Variable(6)
    problem = tvopt.Problem(cp.Minimize(cp.sum_squares(make() @ x - 1) + near(x)))
    assert_exact(problem, tvopt.ProximalPoint(step=1e9))
