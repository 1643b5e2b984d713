"""The separable way alone, on each structure that it knows."""

import pickle
import warnings

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tvopt
from benchmarks import workloads
from tests.solver.alone import Alone
from tvopt.solver.separable.system import Plan

SIZE = 40
CASES = {}


def case(write):
    CASES[write.__name__] = write
    return write


class Market:
    """One of the cases, with a moving price, holding and matrix. Amounts are in `unit`."""

    def __init__(self, name, unit=1.0, **options):
        self.rng, self.unit = np.random.default_rng(0), unit
        self.variable = cp.Variable(SIZE)
        self.x = self.variable / unit
        self.price, self.held = cp.Parameter(SIZE), cp.Parameter(SIZE)
        self.F = cp.Parameter((4, SIZE))
        self.risk = cp.sum_squares(self.F @ self.x)
        cost, self.rules = CASES[name](self)
        self.has_unique_multipliers = name not in ("risk_cone", "powers_of_differences")
        self.objective = cp.Minimize(cost)
        self.model = cp.Problem(self.objective, self.rules)
        self.alone = Alone("separable", self.model, **options)

    def jump(self):
        draw = self.rng.standard_normal
        self.values = {each: draw(each.shape) for each in self.model.parameters()}
        if self.held in self.values:
            self.values[self.held] *= 0.05 * (draw(SIZE) > 0)
        return self.nudge(0.0)

    def nudge(self, size):
        noise = self.rng.standard_normal
        self.values = {p: v * (1 + size * noise(v.shape)) for p, v in self.values.items()}
        return self.values

    def assert_solved(self):
        tracker = self.alone.tracker
        assert (tracker.status, tracker.stats.way) == ("optimal", "separable")
        # An interior point is only as near as the root of its gap, so the cost is compared too.
        reference = cp.Problem(self.objective, self.rules)
        with warnings.catch_warnings(action="ignore"):
            least = reference.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
        for variable in reference.variables():
            assert_allclose(tracker.value(variable), variable.value, atol=2e-4)
            variable.value = tracker.value(variable)
        assert self.objective.value == pytest.approx(least, rel=1e-6)
        assert max(np.max(rule.violation()) for rule in self.rules) < 1e-10
        if self.has_unique_multipliers:
            for rule in self.rules:
                assert_allclose(tracker.dual(rule), rule.dual_value, atol=1e-3)


@case
def kinks_and_budgets(m):
    x, trade = m.x, m.x - m.held
    cost = m.price @ x + m.risk + cp.sum_squares(x) + 0.2 * cp.norm1(trade) + cp.sum(cp.neg(x))
    return cost, [cp.sum(x) == 1, cp.norm1(x) <= 2.5, cp.norm1(2 * trade) <= 5, cp.abs(x) <= 0.3]


@case
def no_curvature_of_their_own(m):
    return m.price @ m.x + m.risk + 1.2 * cp.norm1(m.x), [cp.abs(m.x) <= 1]


@case
def risk_cone(m):
    tilt = m.x - 1 / SIZE
    rules = [cp.norm(cp.hstack([m.F @ tilt, -2 * tilt])) <= 0.5, cp.sum(m.x) == 1, m.x >= 0]
    return m.price @ m.x + 0.2 * cp.norm1(m.x - m.held), rules


@case
def powers_of_differences(m):
    later = cp.Variable(SIZE)
    trades = cp.abs(cp.hstack([m.x - m.held, later - m.x]))
    cost = m.price @ (m.x + 0.5 * later) + m.risk + cp.sum_squares(m.F @ later)
    cost += 0.2 * cp.sum(trades) + 2 * cp.sum(trades**1.5)
    return cost, [cp.sum(m.x) == 1, cp.sum(later) == 1, m.x >= 0, later >= 0]


@case
def copies(m):
    trade, tilt = cp.Variable(SIZE), cp.Variable(SIZE)
    cost = m.price @ m.x + cp.sum_squares(m.F @ tilt) + 0.3 * cp.norm1(trade)
    cost += 3 * cp.sum(cp.abs(trade) ** 1.5)
    return cost, [m.x == m.held + trade, tilt == m.x, cp.norm1(m.x) <= 2]


@case
def two_smooth_terms_and_kinks_outside_their_domain(m):
    cost = m.price @ m.x + m.risk - 0.1 * cp.sum(cp.log(1 - 2 * m.x)) + cp.sum(cp.huber(m.x, 0.1))
    return cost + 0.3 * cp.norm1(m.x - 20 * m.held), [m.x >= -1, cp.sum(m.x) <= -3]


@case
def limits_and_hinges_on_sums(m):
    rate = cp.reshape(cp.hstack([m.x, *(cp.Variable(SIZE) for _ in range(17))]), (18, SIZE), "C")
    total, need = cp.sum(rate, axis=0), 1 + m.F[0, :18] ** 2
    cost = cp.sum_squares(total + m.price) + m.risk + 0.1 * cp.sum_squares(rate)
    cost += 3 * cp.sum(cp.pos(need - cp.sum(rate, axis=1)))
    return cost, [rate >= 0, rate <= 0.2, total <= 1.2]


@case
def hinges_on_few_unknowns(m):
    w, offset, rows = m.x[:6], m.x[6], cp.Parameter((200, 6))
    cost = cp.sum(cp.pos(1 - (rows + 0.3) @ w - offset * np.resize([1, -1], 200))) / 200
    cost += 0.02 * cp.sum_squares(w) + cp.sum_squares(m.x[7:] - 1) + 0.05 * cp.norm1(w)
    return cost + 0.01 * cp.square(cp.sum(w)), [w <= 0.5, w >= -0.1, cp.sum(w[:3]) == 1]


@case
def scenarios(m):
    w, level, losses = cp.Variable(8), cp.Variable(), cp.Parameter((200, 8))
    return level + cp.sum(cp.pos(losses @ w - level)) / 20.5, [w >= 0, cp.sum(w) == 1]


@pytest.mark.parametrize("name", CASES)
def test_it_agrees_with_cvxpy_in_few_steps(name):
    market = Market(name)
    for _ in range(2):
        assert market.alone.step(market.jump()).iterations <= 70
        market.assert_solved()
        assert market.alone.step(market.nudge(1e-6)).iterations <= 15
        market.assert_solved()
    assert ("dual" in market.alone.way.description) == name.startswith(("hinges", "scenarios"))


@pytest.mark.parametrize("unit", [1e-6, 1e9])
@pytest.mark.parametrize("name", ["kinks_and_budgets", "risk_cone", "hinges_on_few_unknowns"])
def test_units_do_not_matter(name, unit):
    plain, other = Market(name), Market(name, unit)
    for _ in range(3):
        steps = [each.alone.step(each.jump()).iterations for each in (plain, other)]
        points = [each.alone.tracker.value(each.variable) for each in (plain, other)]
        assert other.alone.tracker.status == "optimal" and steps[1] <= 2 * steps[0]
        assert_allclose(points[1] / unit, points[0], atol=1e-9)


@pytest.mark.parametrize("dust", [1e-14, 1e-10, 1e-7])
@pytest.mark.parametrize("name", ["kinks_and_budgets", "powers_of_differences"])
def test_kinks_may_lie_side_by_side(name, dust):
    market = Market(name)
    for _ in range(3):
        values = market.jump()
        values[market.held] += dust * market.rng.lognormal(0, 2, SIZE)
        assert market.alone.step(values).iterations <= 70
        market.assert_solved()


def test_a_lasso_with_nearly_as_many_features_in_use_as_rows():
    workload = workloads.lasso(1200, 300)
    alone, [(b, signal)] = Alone("separable", workload.problem), workload.signals.items()
    for t in workload.times[:12]:
        assert alone.step({b: signal(t)}).iterations <= (30 if t else 150)
        assert alone.tracker.status == "optimal"
    assert np.count_nonzero(alone.tracker.value(workload.x)) > 0.8 * b.size


def test_a_pickled_tracker_goes_on_with_the_same_bits():
    market = Market("powers_of_differences")
    tracker = tvopt.Problem.from_cvxpy(market.model).tracker("exact")
    tracker.step(0, market.jump())
    both = tracker, market.variable, market.jump()
    points = []
    for tracker, variable, values in (pickle.loads(pickle.dumps(both)), both):
        tracker.step(1, values)
        points.append(tracker.value(variable))
        assert tracker.stats.way == "separable"
    assert_array_equal(*points)


@pytest.mark.filterwarnings("ignore::tvopt.TrackingWarning")
def test_a_deadline_stops_it_within_the_bounds():
    market = Market("kinks_and_budgets", deadline=1e-9)
    market.alone.step(market.jump())
    stats, tracker = market.alone.step(market.jump()), market.alone.tracker
    assert (tracker.status, stats.iterations) == ("inaccurate", 1)
    assert 0 < np.abs(tracker.value(market.variable)).max() <= 0.3


def test_it_rests_while_it_keeps_giving_up(monkeypatch):
    market, tried = Market("kinks_and_budgets"), []
    tracker = tvopt.Problem.from_cvxpy(market.model).tracker("exact")
    monkeypatch.setattr("tvopt.solver.separable.method.find_pieces", lambda *operands: None)
    for k in range(20):
        tracker.step(k, market.nudge(1e-6) if k else market.jump())
        assert tracker.status == "optimal" and tracker.stats.way != "separable"
        tried.append(tracker.stats.iterations > 100)
    assert 0 < sum(tried) <= 6


@pytest.mark.parametrize(("cars", "slots"), [(800, 48), (80, 480)])
def test_the_more_numerous_rows_of_a_grid_are_eliminated_first(cars, slots):
    cells = np.arange(cars * slots)
    rows = np.r_[cells // slots, cars + cells % slots]
    plan = Plan.cheapest(np.r_[cells, cells], rows, cars + slots, np.inf)
    assert (plan.dense, plan.local) == (min(cars, slots), max(cars, slots))
