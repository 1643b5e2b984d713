"""Each way alone, with no other behind it: answers against CVXPY, factors, and counts."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.solver.alone import Alone
from tests.support import assert_matches_cvxpy, solve

SIZE, HEIGHT = 10, 24
COSTS = {
    "LP": lambda x, R: 0.1 * cp.norm1(x - 0.1),
    "QP": lambda x, R: cp.sum_squares(R @ x) + 0.3 * cp.norm1(x - 0.1) + cp.pos(x[0] + x[1]),
    "cone": lambda x, R: cp.norm(R @ x - 1) + cp.sum_squares(x),
    "smooth": lambda x, R: cp.sum(cp.logistic(R @ x)) + cp.sum(cp.huber(x, 0.2)),
}
SUITS = {
    "active set": ["QP"],
    "simplex": ["LP"],
    "multipliers": ["QP", "cone", "smooth"],
    "HiGHS": ["LP"],
    "PIQP": ["LP", "QP"],
    "Clarabel": list(COSTS),
}
each_pair = pytest.mark.parametrize(
    ("way", "kind"), [(way, kind) for way, kinds in SUITS.items() for kind in kinds]
)


class Polytope:
    """A cost with a moving price, over a moving polytope with bounds and an equality."""

    def __init__(self, kind, moves=False, copies=1):
        self.rng = rng = np.random.default_rng(0)
        self.x, self.price = cp.Variable(SIZE * copies), cp.Parameter(SIZE * copies)
        self.room, self.moves = cp.Parameter(HEIGHT * copies), moves
        A = np.kron(np.eye(copies), rng.standard_normal((HEIGHT, SIZE)))
        R = np.kron(np.eye(copies), np.eye(SIZE) + 0.2 * rng.standard_normal((SIZE, SIZE)))
        self.first_A, self.A = A, cp.Parameter(A.shape) if moves else A
        self.rules = [self.A @ self.x <= self.room, cp.abs(self.x) <= 0.5, cp.sum(self.x) == 0.3]
        self.objective = cp.Minimize(self.price @ self.x + COSTS[kind](self.x, R))
        self.model = cp.Problem(self.objective, self.rules)

    def jump(self):
        self.values = {
            self.price: 2 * self.rng.standard_normal(self.price.shape),
            self.room: self.rng.uniform(0.5, 1.5, self.room.shape),
        } | ({self.A: self.first_A} if self.moves else {})
        return self.nudge(0.1)

    def nudge(self, size):
        noise = self.rng.standard_normal
        self.values = {p: v * (1 + size * noise(v.shape)) for p, v in self.values.items()}
        return self.values

    def assert_solved(self, alone):
        assert (alone.tracker.status, alone.tracker.stats.way) == ("optimal", alone.name)
        assert_matches_cvxpy(alone.tracker, self.objective, self.rules, tol=1e-5, dual_tol=1e-4)


@each_pair
@pytest.mark.parametrize("moves", [False, True], ids=["fixed", "moving"])
def test_a_way_agrees_with_cvxpy_after_jumps_and_small_steps(way, kind, moves):
    case = Polytope(kind, moves)
    alone = Alone(way, case.model)
    for _ in range(3):
        for values in (case.jump(), case.nudge(0.05)):
            alone.step(values)
            case.assert_solved(alone)


@pytest.mark.parametrize("copies", [1, 12], ids=["dense", "sparse"])
@pytest.mark.parametrize("kind", ["QP", "cone", "smooth"])
def test_newton_needs_few_steps_from_near_the_solution(kind, copies):
    case = Polytope(kind, copies=copies)
    alone = Alone("Newton", case.model, behind=True)
    alone.step(case.jump())
    for _ in range(4):
        stats = alone.step(case.nudge(1e-5))
        case.assert_solved(alone)
        assert stats.iterations <= 3 and stats.factorizations <= 1
    assert ("dense" if copies == 1 else "sparse") in alone.way.description
    assert stats.factorizations == 0  # they last while the active set does


@pytest.mark.parametrize(
    ("way", "kind", "most_cold"),
    [
        ("active set", "QP", 3 * SIZE),
        ("simplex", "LP", 3 * SIZE),
        ("HiGHS", "LP", 5 * SIZE),
        ("multipliers", "QP", 35),
        ("multipliers", "cone", 35),
        ("PIQP", "QP", 20),
        ("Clarabel", "cone", 25),
    ],
)
def test_the_iterations_of_a_jump_are_bounded(way, kind, most_cold):
    case = Polytope(kind)
    alone = Alone(way, case.model)
    counts = [alone.step(case.jump()).iterations for _ in range(20)]
    assert 0 < np.mean(counts) <= most_cold and max(counts) <= 2 * most_cold
    case.assert_solved(alone)


@pytest.mark.parametrize("moves", [False, True], ids=["fixed", "moving"])
@pytest.mark.parametrize(
    ("way", "kind"), [("active set", "QP"), ("simplex", "LP"), ("HiGHS", "LP")]
)
def test_a_warm_start_needs_no_pivot_while_the_active_set_stays(way, kind, moves):
    case = Polytope(kind, moves)
    alone = Alone(way, case.model)
    for _ in range(5):
        alone.step(case.jump())
        stats = alone.step(case.nudge(1e-7))
        assert (stats.way, stats.iterations) == (way, 0)
        assert way == "HiGHS" or stats.factorizations == moves


def test_the_updated_cholesky_factor_is_that_of_the_working_set():
    x, price = cp.Variable(SIZE), cp.Parameter(SIZE)
    rng = np.random.default_rng(1)
    A = rng.standard_normal((HEIGHT, SIZE))
    alone = Alone(
        "active set", cp.Problem(cp.Minimize(cp.sum_squares(x) / 2 + price @ x), [A @ x <= 1])
    )
    for _ in range(12):
        alone.step({price: 4 * rng.standard_normal(SIZE)})
        working = alone.way.working_set
        count = working.factor.size
        rows = alone.way.workspace.form.A.numbers().toarray()[working.members[:count]]
        L = np.tril(working.L[:count, :count])
        np.fill_diagonal(L, 1 / L.diagonal())
        assert_allclose(L, np.linalg.cholesky(rows @ rows.T), atol=1e-10)
    assert working.factor.updates > 30


def test_the_updated_tableau_is_that_of_the_basis():
    case = Polytope("LP")
    alone = Alone("simplex", case.model)
    alone.step(case.jump())
    tableau = alone.way.tableau
    size = tableau.T.shape[1]

    def every_variable():
        """As a map of the nonbasic ones."""
        return np.vstack([np.eye(size), tableau.T])[np.argsort(tableau.order)]

    first = every_variable()
    assert sum(alone.step(case.jump()).factorizations for _ in range(20)) == 0
    assert_allclose(every_variable(), first @ np.linalg.inv(first[tableau.order[:size]]), atol=1e-9)


@pytest.mark.filterwarnings("ignore::tvopt.TrackingWarning")
@pytest.mark.parametrize(
    ("way", "kind"),
    [("active set", "QP"), ("simplex", "LP"), ("HiGHS", "LP"), ("Clarabel", "cone")],
)
def test_a_way_proves_infeasibility_and_goes_on(way, kind):
    case = Polytope(kind)
    alone = Alone(way, case.model)
    alone.step(case.jump())
    stats = alone.step(case.values | {case.room: np.full(HEIGHT, -0.2)})
    case.model.solve(cp.CLARABEL)
    assert (alone.tracker.status, stats.way) == (case.model.status, way) == ("infeasible", way)
    alone.step(case.jump())
    case.assert_solved(alone)


def test_the_simplex_method_starts_cold_where_the_last_basis_is_worse_than_none(monkeypatch):
    monkeypatch.setattr("tvopt.solver.ladder.Homotopy.beats_tableau", lambda *given: False)
    rng, x, level = np.random.default_rng(0), cp.Variable(15), cp.Variable()
    losses, excess = cp.Parameter((120, 15)), cp.Variable(120)
    rules = [excess >= losses @ x - level, excess >= 0, x >= 0, cp.sum(x) == 1]
    model = cp.Problem(cp.Minimize(level + cp.sum(excess) / 6), rules)
    alone, starts = Alone("simplex", model), []
    for _ in range(20):
        alone.step({losses: rng.standard_normal((120, 15))})
        assert alone.tracker.objective == pytest.approx(model.solve(cp.HIGHS))
        starts.append(alone.way.tableau.basis.is_cold)
    assert 12 <= sum(starts) <= 18


@pytest.mark.parametrize("dust", [1e-14, 1e-12, 1e-10, 1e-8])
@pytest.mark.parametrize("shorts", ["cost", "limit"])
def test_newton_tells_apart_kinks_that_lie_side_by_side(dust, shorts):
    rng, w, held, mean = (
        np.random.default_rng(0),
        cp.Variable(20),
        cp.Parameter(20),
        cp.Parameter(20),
    )
    returns = rng.standard_normal((60, 20)) + rng.standard_normal((60, 1))
    cost = cp.quad_form(w, np.cov(returns.T)) - mean @ w + 0.1 * cp.norm1(w - held)
    rules = [cp.sum(w) == 1] + [cp.norm1(w) <= 1.2] * (shorts == "limit")
    objective = cp.Minimize(cost + 0.6 * cp.sum(cp.neg(w)) * (shorts == "cost"))
    alone, now = Alone("multipliers", cp.Problem(objective, rules)), np.full(20, 0.05)
    forecast = 0.3 * rng.standard_normal(20)
    for _ in range(8):
        alone.step({mean: forecast + 0.1 * rng.standard_normal(20), held: now})
        solve(objective, rules)
        assert alone.tracker.status == "optimal"
        assert_allclose(alone.tracker.value(w), w.value, atol=1e-6)
        now = alone.tracker.value(w) + dust * rng.standard_normal(20)
    assert (abs(now) < 1e-6).sum() >= 3
