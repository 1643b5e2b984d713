"""Kinds of model on which a verdict has been wrong, each with its right answer."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import brentq

import tvopt

pytestmark = pytest.mark.filterwarnings("ignore::tvopt.TrackingWarning")


def solved(model, variable):
    model.solve(method="tvopt")
    assert model.status == "optimal"
    return variable.value


def solved_by_scs(model, variable):
    model.solve(cp.SCS, eps_abs=1e-9, eps_rel=1e-9, max_iters=20_000, warm_start=False)
    return variable.value


def twin(model):
    """The same problem, with no history and no status in common."""
    return cp.Problem(model.objective, model.constraints)


@pytest.mark.parametrize("seed", [1, 2])
def test_bisecting_a_lyapunov_inequality_finds_the_decay_rate(seed):
    A = np.random.default_rng(seed).standard_normal((4, 4)) - 2.5 * np.eye(4)
    P, rate = cp.Variable((4, 4), symmetric=True), cp.Parameter()
    derivative = A.T @ P + P @ A + 2 * rate * P
    model = cp.Problem(cp.Minimize(0), [P >> np.eye(4), derivative << 0])
    true_rate = -np.linalg.eigvals(A).real.max()
    proven, refuted = 0.0, 5.0
    while refuted - proven > 5e-4:
        rate.value = (proven + refuted) / 2
        model.solve(method="tvopt")
        if abs(rate.value - true_rate) > 1e-4:
            assert model.status == ("optimal" if rate.value < true_rate else "infeasible")
        if model.status == "optimal":
            proven = rate.value
            assert np.linalg.eigvalsh(P.value)[0] > 1 - 1e-4
        else:
            refuted = rate.value
    assert proven == pytest.approx(true_rate, abs=1e-3)


@pytest.mark.parametrize("capacity", [1e-9, 1e2, 1e8, 1e9])
def test_log_utility_shares_any_budget_by_weight(capacity):
    weights, rates = np.array([1.0, 2.0, 5.0]), cp.Variable(3)
    link = cp.sum(rates) <= cp.Parameter(value=capacity)
    model = cp.Problem(cp.Maximize(weights @ cp.log(rates)), [link])
    np.testing.assert_allclose(solved(model, rates) / capacity, weights / 8, rtol=1e-4)
    assert link.dual_value * capacity == pytest.approx(8, rel=1e-4)


def test_a_price_spike_leaves_a_linear_program_at_the_right_vertices():
    rng = np.random.default_rng(0)
    A, x = rng.standard_normal((12, 5))[:8], cp.Variable(5)
    price, room = cp.Parameter(5), cp.Parameter(8)
    model = cp.Problem(cp.Minimize(price @ x), [A @ x <= room, x >= -1])
    check = twin(model)
    for k in range(40):
        price.value = 0.05 * rng.standard_normal(5) - 1e9 * (k == 3) * np.eye(5)[0]
        room.value = 2 + 0.3 * rng.standard_normal(8)
        solved(model, x)
        assert model.value == pytest.approx(check.solve(cp.HIGHS), rel=1e-6, abs=1e-7)


@pytest.mark.parametrize("angle", [1e-4, 1e-6, 1e-8])
def test_nearly_dependent_equations_are_not_infeasible(angle):
    A, x = np.array([[1, 1], [1, 1 + angle]]), cp.Variable(2)
    right = cp.Parameter(2, value=[1.0, 2.0])
    model = cp.Problem(cp.Minimize(cp.sum_squares(x)), [A @ x == right])
    model.solve(method="tvopt")
    assert model.status in ("optimal", "optimal_inaccurate")
    if model.status == "optimal":
        np.testing.assert_allclose(x.value, np.linalg.solve(A, right.value), rtol=1e-4)


@pytest.mark.parametrize("outlier", [1e7, 1e8, 1e12])
def test_an_outlier_in_the_first_sample_is_forgotten(outlier):
    x, gain = cp.Variable(3), cp.Parameter(3)
    model = cp.Problem(cp.Maximize(gain @ x), [cp.norm(x) <= 1])
    for gain.value in np.array([[outlier, 1, 1], [1, 2, 2], [2, 2, 1], [-2, 1, 2], [2, -1, 2]]):
        length = np.linalg.norm(gain.value)
        np.testing.assert_allclose(solved(model, x), gain.value / length, atol=1e-5)
        assert model.value == pytest.approx(length, rel=1e-6)


@pytest.mark.parametrize(("cheapest", "penalty"), [(0.1, 1e9), (1e-4, 1e6), (0.1, 1e12)])
def test_a_slack_with_a_large_penalty_takes_the_shortfall(cheapest, penalty):
    output, shortfall = cp.Variable(3), cp.Variable(nonneg=True)
    balance = cp.sum(output) + shortfall == cp.Parameter(value=60.0)
    cost = cheapest * np.arange(1, 4) @ output + penalty * shortfall
    model = cp.Problem(cp.Minimize(cost), [balance, output >= 0, output <= 10])
    np.testing.assert_allclose(solved(model, output), 10, rtol=1e-6)
    assert shortfall.value == pytest.approx(30, rel=1e-6)
    assert balance.dual_value == pytest.approx(-penalty, rel=1e-6)


@pytest.mark.parametrize(("p", "total"), [(3, 1e3), (3, 1e5), (3, 1e-5), (1.5, 1e7)])
def test_a_power_cost_gives_the_same_shares_of_any_total(p, total):
    rng, x, price = np.random.default_rng(1), cp.Variable(6, nonneg=True), cp.Parameter(6)
    cost = price @ x + total ** (1 - p) * cp.sum(cp.power(x, p))
    model = cp.Problem(cp.Minimize(cost), [cp.sum(x) == total])

    def shares(level):  # at which each marginal cost is `level`, or more
        return (np.maximum(level - price.value, 0) / p) ** (1 / (p - 1))

    for _ in range(15):
        price.value = rng.uniform(0, 1, 6)
        level = brentq(lambda level: shares(level).sum() - 1, 0, p + 1)
        np.testing.assert_allclose(solved(model, x) / total, shares(level), atol=1e-4)


@pytest.mark.parametrize(("norm_weight", "large"), [(1, 1e6), (0, 1e8), (1, 1e9)])
def test_a_small_balance_holds_beside_a_large_one(norm_weight, large):
    small, big = cp.Variable(3, nonneg=True), cp.Variable(2, nonneg=True)
    need, bulk = cp.Parameter(), cp.Parameter()
    cost = np.arange(1, 4) @ small + np.arange(1, 3) @ big
    cost = cost + cp.norm(small) + cp.norm(big) if norm_weight else cost
    rules = [cp.sum(small) == need, small <= 1, cp.sum(big) == bulk]
    model = cp.Problem(cp.Minimize(cost), [*rules, small[0] + big[0] <= 10 * large])
    for k, need.value in enumerate([1, 2, 2.5, 3.1, 0.3]):
        bulk.value = large * (1 + k / 10)
        model.solve(method="tvopt")
        assert model.status == ("optimal" if need.value <= 3 else "infeasible")
        if model.status == "optimal":
            assert small.value.sum() == pytest.approx(need.value, rel=1e-5)
            assert big.value.sum() == pytest.approx(bulk.value, rel=1e-5)
        if model.status == "optimal" and not norm_weight:
            cheapest_first = np.clip(need.value - np.arange(3), 0, 1)
            np.testing.assert_allclose(small.value, cheapest_first, atol=1e-5)


@pytest.mark.parametrize("dollars", [1e7, 1e8])
def test_a_fund_trades_alike_in_dollars_and_in_fractions(dollars):
    rng, returns = np.random.default_rng(0), cp.Parameter(10)
    exposures = 0.002 + 0.01 * rng.standard_normal((20, 10)) / np.sqrt(20)

    def fund(worth):
        trades = cp.Variable(10)
        holdings = worth / 10 + trades
        impact = 0.01 * worth**-0.5 * cp.sum(cp.power(cp.abs(trades), 1.5))
        risk = 5 / worth * cp.sum_squares(exposures @ holdings)
        gain = returns @ holdings - risk - impact - 5e-4 * cp.norm1(trades)
        rules = [cp.sum(trades) == 0, cp.norm1(holdings) <= 2 * worth]
        return cp.Problem(cp.Maximize(gain), rules), trades

    (model, trades), (in_fractions, fractions) = fund(dollars), fund(1)
    for _ in range(15):
        returns.value = 2e-3 * rng.standard_normal(10)
        gain = in_fractions.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-10)
        np.testing.assert_allclose(solved(model, trades) / dollars, fractions.value, atol=1e-4)
        assert model.value / dollars == pytest.approx(gain, abs=1e-8)


@pytest.mark.parametrize("outlier", [1e4, 1e6, 1e8])
def test_a_smoothed_minimax_fit_recovers_from_one_wild_reading(outlier):
    rng, x, readings = np.random.default_rng(0), cp.Variable(8), cp.Parameter(20)
    A = rng.standard_normal((20, 8))
    misfit = A @ x - readings
    model = cp.Problem(cp.Minimize(cp.log_sum_exp(cp.hstack([misfit, -misfit]))))
    for k in range(30):
        noise = 0.1 * rng.standard_normal(20) + outlier * (k == 3) * np.eye(20)[3]
        readings.value = A @ np.sin(np.arange(8) + k / 10) + noise
        model.solve(method="tvopt")
        if k != 3:
            assert model.status == "optimal"
            # The slope vanishes at the solution, and the curvature there is about 1.
            slope = A.T @ np.sinh(misfit.value) / np.cosh(misfit.value).sum()
            np.testing.assert_allclose(slope, 0, atol=1e-5)


@pytest.mark.parametrize("absurd", [1e3, 1e6, 1e7, 1e8])
def test_one_unbounded_sample_is_reported_and_does_no_harm(absurd):
    rng, x = np.random.default_rng(0), cp.Variable(5)
    A, price, target = rng.standard_normal((12, 5)), cp.Parameter(5), cp.Parameter(12)
    model = cp.Problem(cp.Minimize(cp.norm(A @ x - target) + price @ x), [cp.sum(x) == 1])
    check = twin(model)
    for k in range(15):
        price.value = 0.05 * rng.standard_normal(5) - absurd * (k == 3) * np.eye(5)[0]
        target.value = 0.3 * rng.standard_normal(12)
        if k == 3:
            model.solve(method="tvopt")
            assert model.status == "unbounded"
        else:
            np.testing.assert_allclose(solved(model, x), solved_by_scs(check, x), atol=1e-4)


@pytest.mark.parametrize(("excess", "status"), [(1e-11, "optimal"), (1e-4, "infeasible")])
@pytest.mark.filterwarnings("ignore::tvopt.TrackingWarning")
def test_the_active_set_takes_no_rounding_for_a_contradiction(excess, status):
    x, least = cp.Variable(2), cp.Parameter()
    problem = tvopt.Problem(cp.Minimize(cp.sum_squares(x - 3)), [x <= 1, cp.sum(x) >= least])
    tracker = problem.tracker("exact")
    tracker.step(0, {least: 2 + excess})
    assert (tracker.status, tracker.stats.way) == (status, "active set")
