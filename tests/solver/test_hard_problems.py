"""Each way of solving a sample, on the data that is hardest for it."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import tvopt
from benchmarks.applications import discretize
from tests.support import solve, wave


def exact(objective, constraints=()):
    return tvopt.Problem(objective, constraints).tracker("exact")


@pytest.mark.parametrize("moves", [False, True], ids=["fixed", "moving"])
@pytest.mark.parametrize("size", [6, 60])
def test_a_condition_number_of_1e9(size, moves):
    rng, x = np.random.default_rng(size), cp.Variable(size)
    root = np.logspace(0, -4.5, size)[:, None] * np.linalg.qr(rng.standard_normal((size, size)))[0]
    R, b = cp.Parameter((size, size)) if moves else root, cp.Parameter(size)
    tracker = exact(cp.Minimize(cp.sum_squares(R @ x - b)), [cp.abs(x) <= 1])
    for t in range(5):
        target = root @ (0.7 * rng.standard_normal(size))
        tracker.step(t, {b: target} | ({R: root} if moves else {}))
        expected = scipy.optimize.lsq_linear(root, target, (-1, 1), "bvls", tol=1e-15).x
        assert tracker.status == "optimal"
        assert np.linalg.norm(tracker.value(x) - expected) <= 1e-5 * np.linalg.norm(expected)


@pytest.mark.parametrize("huge", [1e9, 1e20, 1e300, np.inf])
@pytest.mark.parametrize("cost", [cp.sum_squares, cp.norm1, cp.norm], ids=lambda f: f.__name__)
def test_a_huge_bound_is_no_constraint(cost, huge):
    A, x = np.random.default_rng(0).standard_normal((10, 5)), cp.Variable(5)
    b = tvopt.Parameter(10, signal=wave(10))
    objective, level = cp.Minimize(cost(A @ x - b)), cp.sum(x) == 1
    tracker = exact(objective, [x <= np.r_[0.01, [huge] * 4], A[0] @ x >= -huge, level])
    for t in range(3):
        tracker.step(t)
        b.value = b.signal(t)
        solve(objective, [x[0] <= 0.01, level])
        assert tracker.status == "optimal"
        assert_allclose(tracker.value(x), x.value, atol=1e-6)


@pytest.mark.parametrize("huge", [1e9, 1e18, 1e20])
def test_many_huge_bounds_do_not_hide_a_contradiction(huge):
    x, least = cp.Variable(200), cp.Parameter()
    rules = [cp.abs(x) <= huge, cp.norm(x[:3]) <= 1, cp.diff(x) == 0, x[7] >= least]
    tracker = exact(cp.Minimize(cp.sum(x)), rules)
    tracker.step(0, {least: -1.0})
    assert_allclose(tracker.value(x), -(3**-0.5), rtol=1e-6)
    with pytest.warns(tvopt.TrackingWarning):
        tracker.step(1, {least: 0.6})
    assert tracker.status == "infeasible"


@pytest.mark.parametrize("gap", [0, 1e-15, 1e-13, 1e-10])
def test_a_kink_just_beside_a_limit(gap):
    x, wish = cp.Variable(5), tvopt.Parameter(4, signal=wave(4))
    cost = cp.sum_squares(x[:4] - wish) + 0.3 * cp.norm1(x - gap)
    run = exact(cp.Minimize(cost), [cp.sum(x) == 0, x[:3] >= 0]).run([0, 0.3, 2], reference=True)
    assert run.summary()["optimal_samples"] == 3 and run.summary()["worst_error"] < 1e-7


@pytest.mark.parametrize("size", [1e-9, 1e7, 1e10])
def test_bounds_alone_may_set_the_size_of_the_solution(size):
    x, price = cp.Variable(6), cp.Parameter(6)
    tracker = exact(cp.Minimize(price @ x), [cp.norm(x[:3]) <= size, x[3:] == 0.3 * x[:3]])
    tracker.step(0, {price: np.array([2.0, -1, 2, 0, 0, 0])})
    assert tracker.status == "optimal"
    assert_allclose(tracker.value(x)[:3], size * np.array([-2, 1, -2]) / 3, rtol=1e-6)


@pytest.mark.parametrize("curvature", [0, 1], ids=["LP", "QP"])
def test_the_data_may_start_at_zero_and_change_their_size(curvature):
    x, reach, price = cp.Variable(2), cp.Parameter(), cp.Parameter(2)
    cost = curvature * cp.sum_squares(x) - price @ x
    tracker = exact(cp.Minimize(cost), [x[0] + 2 * x[1] <= reach, 2 * x[0] + x[1] <= reach])
    for t, size in enumerate([0.0, 1e-6, 1e9, 1.0, 1e-12]):
        tracker.step(t, {reach: 3 * size, price: np.full(2, 9 * size)})
        assert tracker.status == "optimal"
        assert_allclose(tracker.value(x), [size, size], rtol=1e-6)


def regulator(cost, horizon=12):
    """Three masses on springs, pushed at both ends."""
    springs = np.eye(3, k=1) + np.eye(3, k=-1) - 2 * np.eye(3)
    flow = np.block([[np.zeros((3, 3)), np.eye(3)], [springs, 0.05 * springs]])
    A, B = discretize(flow, np.eye(6)[:, [3, 5]], 0.4)
    x, u, state = cp.Variable((6, horizon + 1)), cp.Variable((2, horizon)), cp.Parameter(6)
    rules = [x[:, 0] == state, x[:, 1:] == A @ x[:, :-1] + B @ u, cp.abs(u) <= 0.6]
    return cp.Problem(cp.Minimize(cost(x) + 0.1 * cost(u)), rules), state, u, A, B


@pytest.mark.parametrize(
    "cost",
    [
        lambda x: cp.sum(cp.abs(x)),
        lambda x: cp.sum(cp.max(cp.abs(x), axis=0)) + 0.01 * cp.sum_squares(x[:, 0]),
        lambda x: cp.sum(cp.norm(x, axis=0)),
    ],
    ids=["1-norm", "largest", "2-norm"],
)
def test_a_nonsmooth_regulator_stays_optimal_while_it_comes_to_rest(cost):
    model, state, u, A, B = regulator(cost)
    tracker, now = tvopt.Problem.from_cvxpy(model).tracker("exact"), np.cos(np.arange(6.0))
    for t in range(70):
        tracker.step(t, {state: now})
        assert tracker.status == "optimal"
        if t < 4:
            state.value = now
            assert tracker.objective == pytest.approx(model.solve(cp.CLARABEL), rel=1e-6)
        now = A @ now + B @ tracker.value(u)[:, 0]
    assert abs(now).max() < 1e-8


def test_jumps_of_a_degenerate_program():
    """Newton's steps are lost there, and the interior-point method takes over."""
    model, state, *_ = regulator(lambda x: cp.sum(cp.max(cp.abs(x), axis=0)) + cp.square(x[0, 0]))
    states = np.random.default_rng(0).standard_normal((8, 6))
    problem = tvopt.Problem.from_cvxpy(model, {state: tvopt.Table(states, np.arange(8.0))})
    run = problem.track(np.arange(8.0), "exact", reference=True)
    summary = run.summary()
    assert summary["optimal_samples"] == 8 and "Clarabel" not in set(run.to_frame()["way"])
    assert summary["worst_gap"] < 1e-6 and summary["worst_violation"] < 1e-8


def test_a_long_linear_program_goes_to_highs():
    count = 1500
    level, price = cp.Variable(count), tvopt.Parameter(count - 1, signal=wave(count - 1))
    objective = cp.Minimize(price @ cp.diff(level) + 0.2 * cp.norm1(cp.diff(level)))
    rules = [level >= 0, level <= 4, cp.abs(cp.diff(level)) <= 1, level[0] == 2]
    tracker = exact(objective, rules)
    run = tracker.run([0.0, 0.1, 2.0])
    price.value = price.signal(2.0)
    assert run.summary()["optimal_samples"] == 3 and run.summary()["slow_samples"] >= 2
    assert tracker.objective == pytest.approx(cp.Problem(objective, rules).solve("HIGHS"), 1e-8)


def test_a_large_semidefinite_program_has_scs_behind_it():
    X, C = cp.Variable((45, 45), PSD=True), tvopt.Parameter((45, 45), signal=wave(45, 45))
    tracker = exact(cp.Minimize(cp.sum_squares(X - C)))
    for t in (0.0, 0.1):
        tracker.step(t)
        values, vectors = np.linalg.eigh((C.signal(t) + C.signal(t).T) / 2)
        assert tracker.status == "optimal"
        assert_allclose(tracker.value(X), vectors * np.maximum(values, 0) @ vectors.T, atol=1e-6)
    assert "SCS" in tracker.explain()


def test_a_wide_lasso_from_a_cold_start():
    rng, x = np.random.default_rng(0), cp.Variable(120)
    A = rng.standard_normal((30, 120))
    objective = cp.Minimize(cp.sum_squares(A @ x - A[:, :8].sum(axis=1)) + 3 * cp.norm1(x))
    run = exact(objective).run([0.0])
    solve(objective)
    assert run.to_frame()["way"].item() == "separable"
    assert_allclose(run.value(x)[0], x.value, atol=1e-6)


@pytest.mark.parametrize("curvature", [0, 1], ids=["LP", "QP"])
def test_updated_factors_do_not_drift(curvature):
    rng, x = np.random.default_rng(1), cp.Variable(8)
    A, prices = rng.standard_normal((30, 8)), 5 * rng.standard_normal((20_000, 8))
    price = tvopt.Parameter(8, signal=tvopt.Table(prices, np.arange(20_000.0)))
    objective, rules = cp.Minimize(curvature * cp.sum_squares(x) + price @ x), [A @ x <= 1]
    tracker = exact(objective, rules)
    frame = tracker.run(np.arange(20_000.0), metrics=False, keep=[]).to_frame()
    price.value = prices[-1]
    solve(objective, rules)
    assert frame["optimality"].max() < 1e-7 and not frame["slow_path"].any()
    assert_allclose(tracker.value(x), x.value, atol=1e-8)


def test_start_solve_is_right_where_the_solution_is_tiny():
    """An interior-point method's absolute tolerances leave this many times the solution off."""
    x, wish = cp.Variable(3), cp.Parameter(3, value=1e-9 * np.array([3.0, 1.0, -2.0]))
    problem = tvopt.Problem(cp.Minimize(cp.sum_squares(x - wish)), [x >= 0, cp.sum(x) <= 100])
    tracker = problem.tracker(tvopt.ADMM(step=1e6), start="solve")
    tracker.step(0)
    assert_allclose(tracker.value(x), [3e-9, 1e-9, 0], rtol=1e-9, atol=1e-20)


@pytest.mark.filterwarnings("ignore::tvopt.TrackingWarning")
@pytest.mark.parametrize("unit", [1.0, 3e9])
def test_a_constraint_on_parameters_alone_may_miss_by_their_rounding(unit):
    x, parts = cp.Variable(), cp.Parameter(3)
    for rule in (parts[0] + parts[1] == parts[2], parts[0] + parts[1] <= parts[2]):
        tracker = exact(cp.Minimize(cp.square(x - 1)), [rule])
        for total, status in [(0.3 - 1e-16, "optimal"), (0.3 - 1e-8, "infeasible")]:
            tracker.step(0, {parts: unit * np.array([0.1, 0.2, total])})
            assert tracker.status == status


@pytest.mark.filterwarnings("ignore::tvopt.TrackingWarning")
def test_a_budget_of_zero_may_come_out_just_below_it():
    bought, budget = cp.Variable(3), cp.Parameter()
    rules = [bought >= 0, bought <= 1, bought[0] + bought[1] <= budget]
    tracker = exact(cp.Maximize(cp.sum(bought)), rules)
    for left, status in [(-1e-17, "optimal"), (-1e-9, "infeasible"), (-3e-16, "optimal")]:
        tracker.step(0, {budget: left})
        assert tracker.status == status
        assert_allclose(tracker.value(bought), [0, 0, 1])


@pytest.mark.parametrize(
    "cone",
    [
        lambda t, x: cp.square(x) <= t,
        lambda t, x: cp.bmat([[t, x], [x, 1]]) >> 0,
        lambda t, x: cp.PowCone3D(t, 1, x, 0.5),
    ],
    ids=["rotated", "semidefinite", "power"],
)
def test_a_cone_whose_heights_move_far_apart(cone):
    t, x, least = cp.Variable(), cp.Variable(), cp.Parameter()
    tracker = exact(cp.Minimize(t), [cone(t, x), x >= least])
    for size in (1.0, 1e4, 1e9, 1e-6, 1.0, 1e-9):
        tracker.step(0, {least: size})
        assert tracker.status == "optimal"
        assert tracker.value(t) == pytest.approx(size**2, rel=1e-5, abs=0)


@pytest.mark.filterwarnings("ignore::tvopt.TrackingWarning")
@pytest.mark.parametrize("least", [20, 40, 100])
def test_a_vast_cost_is_not_taken_for_infeasibility(least):
    t, x = cp.Variable(), cp.Variable()
    for cost, rules in [(cp.exp(x), []), (t, [cp.exp(x) <= t])]:
        tracker = exact(cp.Minimize(cost), [*rules, x >= least])
        tracker.step(0)
        assert tracker.status == "optimal" or (tracker.status == "inaccurate" and least > 20)
        assert tracker.value(x) == pytest.approx(least)


@pytest.mark.parametrize("penalty", [1e6, 1e9, 1e12])
@pytest.mark.parametrize("cost", [cp.sum_squares, lambda x: cp.sum(cp.norm(x, axis=0))])
def test_a_soft_limit_that_cannot_be_kept_does_not_hide_the_other_costs(cost, penalty):
    """A cart that starts too far out. The penalty is exact from 1e4 on, so more changes nothing."""
    A, B = discretize(np.array([[0, 1, 0], [0, 0, 1], [0, 0, -2.0]]), np.eye(3)[:, 2:], 0.3)
    x, u, state = cp.Variable((3, 13)), cp.Variable((1, 12)), cp.Parameter(3)
    slack = cp.Variable(x.shape, nonneg=True)
    rules = [x[:, 0] == state, x[:, 1:] == A @ x[:, :-1] + B @ u, cp.abs(u) <= 6]
    rules += [x <= 2 + slack, x >= -2 - slack]
    comfort = cost(x) + 0.01 * cp.sum_squares(u)
    tracker = exact(cp.Minimize(comfort + penalty * cp.sum(slack)), rules)
    for t in range(3):
        state.value = np.array([2.5 + 0.05 * t, 0.1, 0])
        tracker.step(t, {state: state.value})
        solve(cp.Minimize(comfort + 1e4 * cp.sum(slack)), rules)
        assert tracker.status == "optimal" and slack.value[:, 1:].max() > 0.1
        assert_allclose(tracker.value(u), u.value, atol=1e-3)
