"""At rest, the agents reach the solution of the centralized problem."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tvopt
from tests.network.builders import copies, fit, path, ring
from tests.support import assert_matches_cvxpy, solve


@pytest.mark.parametrize("graph", [ring, path, None])
@pytest.mark.parametrize("method", ["auto", "dual_ascent", tvopt.ADMM(bound=tvopt.Ball(100))])
def test_every_copy_reaches_the_least_squares_solution(graph, method):
    case = fit(graph=graph)
    run = case.network.track(np.zeros(3000), method)
    assert_allclose(copies(run, case.x, 5)[-1], np.tile(case.solution(0), (5, 1)), atol=1e-9)


@pytest.mark.parametrize("method", ["admm", "dual_ascent"])
def test_tuning_does_not_depend_on_units(method):
    first, second = (
        case.network.track(np.arange(20), method).value(case.x) for case in (fit(), fit(scale=1e4))
    )
    assert_allclose(first, second, atol=1e-9)


def test_tuning_allows_for_a_long_ring():
    case = fit(40)
    tuned = case.network.track(np.zeros(300)).value(case.x, agent=0)[-1]
    assert_allclose(tuned, case.solution(0), atol=1e-7)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("method", ["auto", tvopt.ADMM(step=2.0, bound=tvopt.Ball(100))])
def test_it_converges_with_30_percent_of_messages_lost(seed, method):
    case = fit(rows=2)  # no agent could solve its problem alone
    run = case.network.track(np.zeros(2000), method, loss=0.3, seed=seed)
    assert_allclose(copies(run, case.x, 5)[-1], np.tile(case.solution(0), (5, 1)), atol=1e-9)
    frame = run.to_frame()
    assert frame["messages_lost"].sum() / frame["messages"].sum() == pytest.approx(0.3, abs=0.015)


def test_a_round_that_loses_everything_still_has_a_residual():
    frame = fit(2).network.track(np.zeros(12), loss=0.8, seed=0).to_frame()
    silent = frame[frame["messages_lost"] == 2]
    assert len(silent)
    assert (silent["residual"] > 1e-3).all()


def test_the_seed_fixes_the_losses_and_a_drawn_one_is_recorded():
    case, times = fit(), np.arange(20)
    drawn = case.network.track(times, loss=0.3)
    seed = drawn.settings["seed"]
    again, other = (case.network.track(times, loss=0.3, seed=s) for s in (seed, seed + 1))
    assert_array_equal(again.value(case.x), drawn.value(case.x))
    assert not np.array_equal(other.value(case.x), drawn.value(case.x))


def mixed_agents():
    """Private and partly shared variables, each kind of subproblem, and a constraint held twice."""
    rng = np.random.default_rng(1)
    x, u, own = cp.Variable(3, name="x"), cp.Variable(2, name="u"), cp.Variable(name="own")
    S, alone = cp.Variable((2, 2), symmetric=True, name="S"), cp.Variable(name="alone")
    target, weight = cp.Parameter(3, value=[2.0, -1.0, 1.0]), cp.Parameter(nonneg=True, value=2.0)
    budget = cp.sum(x) <= 0.3
    pieces = {
        "fit": (cp.sum_squares(rng.standard_normal((3, 3)) @ x - target), [budget]),
        "box": (weight * cp.sum_squares(x - target) + cp.sum_squares(u - 1), [x[1] >= -0.2]),
        "cone": (cp.square(own - 1) + cp.sum_squares(S - np.eye(2)[::-1]), [cp.norm(u) <= own]),
        ("a", 1): (cp.trace(S) + cp.logistic(u[0]), [S >> 0, S[0, 1] == x[2], budget]),
        7: (cp.square(alone - 3), [alone <= 2]),
    }
    agents = {name: tvopt.Problem(cp.Minimize(f), rules) for name, (f, rules) in pieces.items()}
    constraints = list({id(c): c for _, rules in pieces.values() for c in rules}.values())
    return tvopt.Network(agents), cp.Minimize(sum(f for f, _ in pieces.values())), constraints


@pytest.mark.parametrize(
    ("start", "samples", "loss"), [(None, 250, 0.0), (None, 400, 0.3), ("solve", 2, 0.0)]
)
def test_mixed_agents_agree_with_cvxpy(start, samples, loss):
    network, objective, constraints = mixed_agents()
    tracker = network.tracker(start=start, loss=loss, seed=0)
    tracker.run(np.zeros(samples - 1), metrics=False)
    last = tracker.run([0.0], reference=True).to_frame().iloc[0]
    optimum = assert_matches_cvxpy(tracker, objective, constraints, tol=1e-5)
    assert last["objective"] == pytest.approx(optimum, abs=1e-4)
    assert max(last["error"], last["violation"], last["disagreement"]) < 1e-4


def test_metrics_are_those_of_the_agreed_estimate():
    network, objective, constraints = mixed_agents()
    tracker = network.tracker()
    last = tracker.run(np.zeros(3)).to_frame().iloc[-1]
    tracker.unpack()
    assert last["objective"] == pytest.approx(objective.value)
    assert last["violation"] == pytest.approx(max(np.max(c.violation()) for c in constraints))


def test_bounds_hold_exactly_in_the_agreed_estimate():
    x = cp.Variable(name="x")
    agents = {
        0: tvopt.Problem(cp.Minimize(cp.square(x - 5))),
        1: tvopt.Problem(cp.Minimize(0), [x <= 1]),
    }
    run = tvopt.Network(agents).track(np.zeros(5))
    assert run.value(x, agent=0).max() > 1.5
    assert run.value(x).max() <= 1


@pytest.mark.parametrize("second", [cp.Maximize, cp.Minimize])
def test_agents_may_maximize(second):
    x, sign = cp.Variable(), 1 if second is cp.Minimize else -1
    limit = x <= 1.5
    agents = {
        0: tvopt.Problem(cp.Maximize(-cp.square(x - 1))),
        1: tvopt.Problem(second(sign * cp.square(x - 3)), [limit]),
    }
    run = tvopt.Network(agents).track(np.zeros(200), reference=200)
    assert run.value(x)[-1] == pytest.approx(1.5)
    assert run.to_frame()["objective"].iloc[-1] == pytest.approx(sign * 2.5)
    assert run.dual(limit)[-1] == pytest.approx(2.0)
    assert run.reference.dual(limit)[0] == pytest.approx(2.0)


@pytest.mark.parametrize("method", ["admm", "dual_ascent"])
def test_matrices_and_weights_may_move(method):
    x, rng = cp.Variable(2), np.random.default_rng(0)
    matrices, b = rng.standard_normal((2, 3, 4, 2)), rng.standard_normal((3, 4))
    weight = tvopt.Parameter(nonneg=True, signal=lambda t: 1.0 + t)
    agents = {}
    for i in range(3):
        A = tvopt.Parameter((4, 2), signal=lambda t, i=i: matrices[int(t), i])
        agents[i] = tvopt.Problem(cp.Minimize(cp.sum_squares(A @ x - weight**2 * b[i])))
    run = tvopt.Network(agents).track(np.repeat([0, 1], 1500), method)
    for t, row in ((0, 1499), (1, -1)):
        expected = np.linalg.lstsq(np.vstack(matrices[t]), (1 + t) ** 2 * b.ravel())[0]
        assert_allclose(run.value(x)[row], expected, atol=1e-8)


@pytest.mark.parametrize("method", ["admm", "dual_ascent"])
def test_start_solve_is_a_fixed_point(method):
    case = fit()
    run = case.network.track([0.5, 0.5], method, start="solve")
    assert_allclose(copies(run, case.x, 5), np.tile(case.solution(0.5), (2, 5, 1)), atol=1e-8)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"loss": 0.3},
        {"method": "dual_ascent"},
        {"method": tvopt.ADMM(bound=tvopt.Ball(1), iterations=2)},
    ],
)
def test_agents_without_neighbours_solve_alone(options):
    case = fit(1)
    run = case.network.track([0.0, 1.0], **options)
    assert_allclose(run.value(case.x), [case.solution(0), case.solution(1)], atol=1e-12)
    assert not run.to_frame()["messages"].any()


def test_agents_that_cannot_agree_get_a_warning():
    x = cp.Variable()
    agents = {
        k: tvopt.Problem(cp.Minimize(cp.square(x)), [rule])
        for k, rule in enumerate([2 * x >= 2, cp.abs(x) <= 0.5])
    }
    with pytest.warns(tvopt.TrackingWarning, match="infeasible"):
        tvopt.Network(agents).track(np.zeros(300))


@pytest.mark.parametrize("method", ["admm", "dual_ascent"])
def test_large_and_small_agents_with_derived_and_infinite_parameters(method):
    rng, x, y = np.random.default_rng(0), cp.Variable(20), cp.Variable(2)
    p, top = cp.Parameter(pos=True, value=2.0), cp.Parameter(2, value=[np.inf, 0.2])
    fixed, b = cp.Parameter(value=0.5), cp.Parameter(60, value=rng.standard_normal(60))
    pieces = [
        (cp.sum_squares(rng.standard_normal((60, 20)) @ x - b), []),
        (cp.sum_squares(y - cp.exp(p)) / p + cp.sum_squares(x - fixed), [p * cp.sum(y) <= 3]),
        (cp.sum_squares(y - p * p), [y <= top]),
    ]
    agents = {k: tvopt.Problem(cp.Minimize(cost), rules) for k, (cost, rules) in enumerate(pieces)}
    tracker = tvopt.Network(agents).tracker(method)
    tracker.step(0, {p: 1.0, top: np.ones(2), b: np.zeros(60)})
    tracker.step(0, {each: each.value for each in (p, top, b)})
    tracker.run(np.zeros(3000), metrics=False)
    solve(cp.Minimize(sum(cost for cost, _ in pieces)), [*pieces[1][1], y[1] <= 0.2])
    for variable in (x, y):
        assert_allclose(tracker.value(variable, agent=1), variable.value, atol=1e-7)
