"""A model for each way in which the prox is computed."""

import cvxpy as cp

import tvopt
from tests.compiler.agreement import moving, noise, positive
from tests.support import wave

A = noise(8, 5)


def lasso():
    x = cp.Variable(5, name="x")
    return cp.sum_squares(A @ x - tvopt.Parameter(8, signal=wave(8))), cp.norm1(x), []


def moving_matrix():
    x = cp.Variable(5, name="x")
    fit = cp.sum_squares(moving(8, 5, around=A, size=0.2) @ x - 1)
    return fit + cp.sum(cp.logistic(x)), positive() * cp.norm(x), []


def simplex():
    x = cp.Variable(5, name="x")
    return cp.quad_form(x, A.T @ A) - moving(5) @ x + 3, 0, [x >= 0, cp.sum(x) == 1]


def equalities():
    x, u = cp.Variable((2, 3), name="x"), cp.Variable(2, name="u")
    cost = cp.sum_squares(x - moving(2, 3)) + cp.sum(cp.huber(u))
    return cost, 0, [x[:, 1:] - 0.5 * x[:, :-1] == cp.vstack([u, u]), x[:, 0] == moving(2, seed=3)]


def polytope():
    x = cp.Variable(5, name="x")
    return cp.sum_squares(A @ x - moving(8, size=3.0)), cp.norm1(A[:2] @ x), [A @ x <= positive(8)]


def semidefinite():
    x = cp.Variable((3, 3), symmetric=True, name="x")
    return cp.sum_squares(x - moving(3, 3)), 0, [x >> 0]


def cones():
    x = cp.Variable(5, name="x")
    return cp.sum_squares(A @ x - moving(8)), -cp.geo_mean(x + 2), [cp.norm(A[:3] @ x) <= 0.5]


MODELS = lasso, moving_matrix, simplex, equalities, polytope, semidefinite, cones


def problem_of(model):
    f, g, constraints = model()
    return tvopt.Problem(cp.Minimize(f + g), constraints)
