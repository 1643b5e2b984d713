"""Small, well-scaled models with one solution each, and those solutions.

Each is written for any size, with its atoms on the amounts themselves where they are homogeneous.
Its solution is then the size times the plain one.
"""

import functools
import warnings

import cvxpy as cp
import numpy as np

from tests.solver.writing import Units, Writer

KINDS = {}


def kind(write):
    KINDS[write.__name__] = write
    return write


@kind
def polytope_lp(w):
    x, A = w.amount(5), w.matrix(8, 5)
    w.minimize(w.moving(np.zeros(5), 1, degree=0) @ x)
    w.at_most(A @ x, w.moving(np.ones(8), 0.3, infeasible=-20 * np.ones(8)))
    w.at_most(-w.size(), x)
    w.at_most(cp.sum(x), 3 * w.size())


@kind
def transport_lp(w):
    flow = w.amount((2, 3), nonneg=True)
    w.minimize(cp.sum(cp.multiply(w.moving(np.ones((2, 3)), 0.8, degree=0), flow)))
    w.equal(cp.sum(flow, axis=0), w.moving(np.ones(3), 0.3, infeasible=np.full(3, 1.4)))
    w.at_most(cp.sum(flow, axis=1), 2 * w.size())


@kind
def moving_matrix_lp(w):
    x, A = w.amount(4, nonneg=True), w.moving(w.rng.uniform(0.5, 1.5, (5, 4)), 0.4, degree=0)
    w.minimize(w.moving(np.ones(4), 0.3, degree=0, unbounded=np.array([-0.1, 1, 1, 1])) @ x)
    w.at_most(w.moving(np.ones(5), 0.3), A @ x)


@kind
def absolute_fit(w):
    x, A = w.amount(3), w.matrix(9, 3)
    w.minimize(cp.norm1(A @ x - w.moving(np.zeros(9), 1)))


@kind
def minimax_fit(w):
    x, A, B = w.amount(3), w.matrix(8, 3), w.matrix(3, 3)
    w.minimize(cp.norm_inf(A @ x - w.moving(np.zeros(8), 1)) + 0.2 * cp.max(B @ x))
    w.at_most(cp.sum(x), w.size())


@kind
def strictly_convex_qp(w):
    x, A, C = w.amount(5), w.matrix(10, 5), w.matrix(3, 5)
    w.minimize(cp.sum_squares(A @ x - w.moving(np.zeros(10), 2)))
    w.at_most(C @ x, w.moving(np.full(3, 0.6), 0.2, risky=True))
    w.equal(cp.sum(x), w.moving(0, 0.3, infeasible=5.5))
    w.at_most(cp.abs(x), w.size())


@kind
def semidefinite_qp(w):
    x, F = w.amount(6, nonneg=True), w.matrix(2, 6)
    w.minimize(w.size(-1) * cp.sum_squares(F @ x) - w.moving(np.zeros(6), 1, degree=0) @ x)
    w.equal(cp.sum(x), w.moving(2, 0.5, infeasible=-0.1))


@kind
def moving_matrix_qp(w):
    x, A = w.amount(3), w.moving(w.matrix(6, 3) + np.eye(6, 3), 0.2, degree=0)
    w.minimize(cp.sum_squares(A @ x - w.moving(np.zeros(6), 2)))
    w.at_most(w.moving(np.ones(3), 0.5, degree=0) @ x, 0.2 * w.size())


@kind
def quadratic_form(w):
    x, F = w.amount(4), w.matrix(4, 4)
    w.minimize(cp.quad_form(x, F.T @ F + 0.5 * np.eye(4)) + w.moving(np.zeros(4), 2) @ x)
    w.at_most(cp.norm1(x), w.moving(1, 0.3, infeasible=-0.1))


@kind
def moving_quadratic_form(w):
    x, F, G = w.amount(3), w.matrix(3, 3), w.matrix(3, 3)

    def covariance(k):
        root = F + np.sin(0.3 * k) * G
        return root.T @ root + 0.5 * np.eye(3)

    risk = cp.quad_form(x, w.given(covariance, {"PSD": True}, degree=0))
    w.minimize(risk - w.moving(np.ones(3), 2) @ x)
    w.at_most(cp.sum(x), w.size())


@kind
def resting_mpc(w):
    force, state = w.amount(4), w.amount((2, 5))
    A, B = np.array([[1, 0.5], [0, 1]]), np.array([0.125, 0.5])

    def dying_out(k):
        return np.array([np.cos(k), np.sin(k)]) * 2 * 0.3 ** (k**1.5) * (k < 40)

    w.minimize(cp.sum_squares(state) + 0.3 * cp.sum_squares(force))
    w.equal(state[:, 0], w.given(dying_out, infeasible=np.array([0, 3.0])))
    for stage in range(4):
        w.equal(state[:, stage + 1], A @ state[:, stage] + B * force[stage])
    w.at_most(cp.abs(force), w.size())
    w.at_most(cp.abs(state[1, 1:]), 2 * w.size())


@kind
def lasso(w):
    x, A = w.amount(5), w.matrix(10, 5)
    w.minimize(cp.sum_squares(A @ x - w.moving(np.zeros(10), 2)) + w.moving(1, 0.5) * cp.norm1(x))


@kind
def hinge_classifier(w):
    x, A = w.amount(3), w.moving(w.matrix(8, 3), 0.3, degree=0)
    w.minimize(cp.sum(cp.pos(w.size() - A @ x)) + 0.5 * w.size(-1) * cp.sum_squares(x))


@kind
def huber_fit(w):
    x, A = w.share(3), w.matrix(9, 3)
    misfit = A @ x - w.moving(np.zeros(9), 2, degree=0)
    w.minimize(cp.sum(cp.huber(misfit, 0.7)) + 0.1 * cp.sum_squares(x))


@kind
def denoising(w):
    x = w.amount(7)
    w.minimize(cp.sum_squares(x - w.moving(np.zeros(7), 1)) + 0.5 * w.size() * cp.tv(x))


@kind
def linear_on_a_ball(w):
    x, gain, radius = w.amount(3), w.moving([1, 0, -1], 0.8, degree=0), w.moving(1, 0.5)
    w.minimize(-gain @ x)
    w.at_most(cp.norm(x), radius)
    w.closed_form = lambda gain, radius: radius * gain / np.linalg.norm(gain)


@kind
def linear_on_an_ellipsoid(w):
    x, A = w.amount(3), w.matrix(6, 3) + np.eye(6, 3)
    w.minimize(w.moving([1, 0, -1], 0.8, degree=0) @ x)
    w.at_most(cp.sum_squares(A @ x), w.moving(2, 0.5, degree=2, infeasible=-0.1))


@kind
def norm_fit(w):
    x, A = w.amount(4), w.matrix(12, 4)
    price = w.moving(np.zeros(4), 0.1, degree=0, unbounded=np.array([-20.0, 0, 0, 0]))
    w.minimize(cp.norm(A @ x - w.moving(np.zeros(12), 1)) + price @ x)
    w.equal(cp.sum(x), w.size())


@kind
def friction_cones(w):
    x, A = w.amount(4), w.matrix(2, 4)
    w.minimize(cp.sum_squares(x - w.moving(np.zeros(4), 2)))
    w.at_most(cp.norm(x[:2]), 0.7 * x[2] + 0.5 * w.size())
    w.in_cone(cp.SOC, x[3] + w.size(), A @ x)
    w.at_most(x[2], w.moving(1, 0.3, infeasible=-0.8))


@kind
def quadratic_over_linear(w):
    x, time = w.amount(3), w.amount()
    w.minimize(cp.quad_over_lin(x - w.moving([2, 0, -2], 0.8), time) + time + 0.5 * cp.norm1(x))
    w.at_most(cp.norm_inf(x), 0.5 * w.size())
    w.at_most(time, w.moving(2, 0.8, infeasible=-0.1))


@kind
def nearest_correlation(w):
    X = w.amount((3, 3), PSD=True)
    w.minimize(cp.sum_squares(X - w.moving(np.zeros((3, 3)), 2)))
    w.equal(cp.diag(X), w.moving(np.ones(3), 0.2, infeasible=np.array([1, -0.1, 1])))


@kind
def matrix_inequality(w):
    x, mixes = w.amount(2), [each + each.T for each in (w.matrix(3, 3), w.matrix(3, 3))]
    mixes = [each - np.trace(each) / 3 * np.eye(3) for each in mixes]  # so that the set is bounded
    w.minimize(w.moving([1, 0], 0.8, degree=0) @ x)
    w.semidefinite(
        w.moving(1, 0.3, infeasible=-0.1) * np.eye(3) + x[0] * mixes[0] + x[1] * mixes[1]
    )


@kind
def low_rank(w):
    X = w.amount((3, 2))
    w.minimize(cp.sum_squares(X - w.moving(np.zeros((3, 2)), 2)) + 2 * w.size() * cp.normNuc(X))


@kind
def precision_matrix(w):
    X, S = w.amount((3, 3), symmetric=True), w.moving(np.eye(3), 0.2, degree=-1, risky=True)
    w.minimize(cp.sum(cp.multiply(S, X)) - cp.log_det(X) + 0.05 * w.size(-1) * cp.sum(cp.abs(X)))


@kind
def log_utility(w):
    rate, weight, budget = w.amount(3), w.moving([1, 2, 3], 0.5, degree=0), w.moving(3, 1)
    w.minimize(-weight @ cp.log(rate))
    w.at_most(cp.sum(rate), budget)
    w.closed_form = lambda weight, budget: budget * weight / weight.sum()


@kind
def entropy(w):
    x = w.amount(4)
    w.minimize(w.moving(np.zeros(4), 1, degree=0) @ x - cp.sum(cp.entr(x)))
    w.equal(cp.sum(x), w.moving(2, 0.5, infeasible=-0.1))


@kind
def divergence(w):
    x = w.amount(4)
    w.minimize(cp.sum(cp.kl_div(x, w.moving(np.ones(4), 0.6))))
    w.equal(np.arange(1, 5) @ x, w.moving(7, 2, infeasible=-0.1))


@kind
def logistic_regression(w):
    x, A = w.share(3), w.moving(w.matrix(8, 3) + 0.3, 0.3, degree=0)
    w.minimize(cp.sum(cp.logistic(A @ x)) + 0.2 * cp.sum_squares(x))


@kind
def smoothed_minimax(w):
    x, A = w.share(3), w.matrix(8, 3)
    misfit = A @ x - w.moving(np.zeros(8), 1.5, degree=0)
    w.minimize(cp.log_sum_exp(cp.hstack([misfit, -misfit])))


@kind
def exponential_cost(w):
    x = w.share(3)
    price = w.moving(np.full(3, 2), 1.5, degree=0, unbounded=np.array([2, -0.1, 2]))
    w.minimize(cp.sum(cp.exp(x)) - price @ x)
    w.at_most(cp.sum(x), 1.5)


@kind
def exponential_cone(w):
    x = w.amount(3)
    w.minimize(cp.sum_squares(x - w.moving([1, 1, 1], 0.7)))
    w.in_cone(cp.ExpCone, x[0], x[1], x[2])


@kind
def power_cone(w):
    x = w.amount(3)
    w.minimize(cp.sum_squares(x - w.moving([1, 0.5, 1.5], 0.9)))
    w.in_cone(cp.PowCone3D, x[0], x[1], x[2], alpha=0.3)


@kind
def trading_cost(w):
    trade, F = w.amount(5), w.matrix(2, 5)
    held = w.size() / 5 + trade
    fees = 0.1 * cp.norm1(trade) + w.size(-0.5) * cp.sum(cp.power(cp.abs(trade), 1.5))
    risk = w.size(-1) * cp.sum_squares(F @ held)
    w.minimize(risk + fees - w.moving(np.zeros(5), 1.5, degree=0) @ held)
    w.equal(cp.sum(trade), 0)
    w.at_most(cp.norm1(held), 2 * w.size())


@kind
def factor_book(w):
    book, F = w.amount(18), w.moving(w.matrix(2, 18), 0.1, degree=0)
    trade = book - w.moving(np.full(18, 1 / 18), 0.1)
    risk = w.size(-1) * (cp.sum_squares(F @ book) + 0.3 * cp.sum_squares(book))
    w.minimize(risk + 0.1 * cp.norm1(trade) - w.moving(np.zeros(18), 0.6, degree=0) @ book)
    w.equal(cp.sum(book), w.moving(1, 0.2, infeasible=2.5))
    w.at_most(cp.norm1(book), 2 * w.size())
    w.at_most(book, 0.4 * w.size())


@kind
def tracking_error(w):
    book, F = w.amount(18, nonneg=True), w.matrix(2, 18)
    tilt = book - w.size() / 18
    impact = w.size(-0.5) * cp.sum(cp.power(cp.abs(tilt), 1.5))
    w.minimize(0.2 * impact + 0.1 * cp.norm1(tilt) - w.moving(np.zeros(18), 1, degree=0) @ book)
    w.equal(cp.sum(book), w.size())
    w.at_most(cp.norm(cp.hstack([F @ tilt, 0.5 * tilt])), w.moving(0.2, 0.1, infeasible=-0.1))


@kind
def many_hinges(w):
    x, A = w.amount(5), w.moving(w.matrix(120, 5) + 0.1, 0.3, degree=0)
    w.minimize(cp.sum(cp.pos(w.size() - A @ x)) / 20 + 0.1 * w.size(-1) * cp.sum_squares(x))
    w.at_most(cp.abs(x), 1.5 * w.size())


@kind
def cubic_cost(w):
    x = w.amount(4, nonneg=True)
    w.minimize(w.moving(np.ones(4), 0.9, degree=0) @ x + w.size(-2) * cp.sum(cp.power(x, 3)))
    w.equal(cp.sum(x), w.moving(2, 0.5, infeasible=-0.1))


@kind
def square_root_utility(w):
    x, weight, budget = w.amount(3), w.moving([1, 1.5, 2], 0.4, degree=0), w.moving(3, 1)
    w.minimize(-weight @ cp.sqrt(x))
    w.at_most(cp.sum(x), budget)
    w.closed_form = lambda weight, budget: budget * weight**2 / (weight @ weight)


@kind
def queue_delay(w):
    x, load = w.amount(3), w.moving(np.ones(3), 0.4, risky=True)
    w.minimize(cp.sum(cp.inv_pos(x - load)) + w.moving(np.ones(3), 0.5, degree=-2) @ x)
    w.at_most(cp.sum(x), w.moving(6, 0.5, infeasible=-0.1))


@kind
def geometric_mean(w):
    x, price, budget = w.amount(3), w.moving(np.ones(3), 0.5, degree=0), w.moving(3, 1)
    w.minimize(-cp.geo_mean(x))
    w.at_most(price @ x, budget)
    w.closed_form = lambda price, budget: budget / (3 * price)


@kind
def powers_in_constraints(w):
    x = w.amount(3)
    w.minimize(w.moving([1, -1, 0], 0.7, degree=0) @ x)
    w.at_most(cp.sum(cp.power(cp.abs(x), 1.5)), w.moving(4, 0.5, degree=1.5, infeasible=-0.1))
    w.at_most(cp.inv_pos(x[0]), 2 * w.size(-1))
    w.at_most(0.5 * w.size(0.5), cp.sqrt(x[2]))


@kind
def logarithms_in_constraints(w):
    x = w.share(3)
    w.minimize(w.moving([1, -1, 1], 0.7, degree=0) @ x)
    w.at_most(w.moving(-1, 0.5, degree=0, infeasible=2.0), cp.sum(cp.log(x)))
    w.at_most(cp.log_sum_exp(x), 2)


def written(name, variant, units):
    """The model of that kind. Each variant has other numbers."""
    writer = Writer([variant, *name.encode()], units)
    KINDS[name](writer)
    return writer


@functools.cache
def plain(name, variant):
    writer = written(name, variant, Units())
    return writer, cp.Problem(cp.Minimize(writer.cost), writer.constraints)


# SCS comes first because an interior point is only as near as the root of its gap, on a cone.
ACCURATE_SOLVERS = [
    ("SCS", {"eps_abs": 1e-11, "eps_rel": 1e-11, "max_iters": 5_000}),
    ("CLARABEL", {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}),
    ("CLARABEL", {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}),
]


@functools.cache
def solution(name, variant, k):
    """All unknowns of the plain model at sample `k`, as one vector."""
    writer, model = plain(name, variant)
    if writer.closed_form:
        return writer.closed_form(*(each.plain(k) for each in writer.inputs))
    for parameter, value in writer.values(k).items():
        parameter.value = value
    points = []
    for solver, options in ACCURATE_SOLVERS:
        with warnings.catch_warnings(action="ignore"):
            model.solve(solver, warm_start=False, **options)
        points.append(writer.plain_point(k, lambda variable: variable.value))
        if model.status == "optimal":
            return points[-1]
        if len(points) > 1 and np.abs(points[-1] - points[0]).max() < 1e-6:  # both stalled, alike
            return points[0]
    raise AssertionError(f"{name}, variant {variant}, has no accurate solution at sample {k}")
