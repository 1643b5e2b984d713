import copy
import pickle
import warnings

import cvxpy as cp
import numpy as np
import pytest

import tvopt
from tests.support import METHODS, wave

strict = pytest.mark.filterwarnings("error::tvopt.TrackingWarning")
lags = pytest.mark.filterwarnings("ignore:The tracker is lagging")


class Fit:
    """Least squares under one equality, which has a closed form."""

    def __init__(self, condition=3.0, unit=1.0, cost=1.0):
        rng = np.random.default_rng(0)
        left, right = (np.linalg.qr(rng.standard_normal((8, 8)))[0] for _ in range(2))
        self.A, self.target = left * np.geomspace(1, condition, 8) @ right, wave(8)
        self.x, self.b = cp.Variable(8), cp.Parameter(8)
        x = self.x / unit
        objective = cp.Minimize(cost * cp.sum_squares(self.A @ (x - self.b)))
        rules = [cp.sum(x) == 1, x <= 50]
        self.problem = tvopt.Problem(objective, rules, signals={self.b: self.target})

    def errors(self, run):
        pull = np.linalg.solve(self.A.T @ self.A, np.ones(8))
        free = np.array([self.target(t) for t in run.times])
        exact = free + np.outer(1 - free.sum(axis=1), pull / pull.sum())
        size = np.sqrt(np.mean(np.sum(exact**2, axis=1)))
        return np.linalg.norm(run.value(self.x) - exact, axis=1) / size


SLOW = tvopt.ProjectedGradient(step=2e-3)


@lags
@pytest.mark.parametrize("period", [1e-3, 0.3])
@pytest.mark.parametrize(
    "method",
    [
        *("projected_gradient", "dual_ascent", "douglas_rachford", "admm"),
        *(SLOW, tvopt.ProximalPoint(step=0.01), tvopt.ADMM(step=300.0)),
        *(tvopt.ForwardBackward(iterations=3), tvopt.ADMM(step=300.0, iterations=20)),
    ],
    ids=str,
)
def test_optimality_follows_the_error(method, period):
    fit = Fit()
    run = fit.problem.track(period * np.arange(600), method, start="solve")
    frame, errors = run.to_frame().iloc[100:], fit.errors(run)[100:]
    if np.median(errors) > 1e-6:
        assert 1 / 4 < np.median(errors / frame.optimality) < 4
    assert (frame.step_status[errors > 0.2] == "lagging").all()
    assert (frame.step_status[errors < 0.005] == "tracking").all()


@pytest.mark.parametrize("method", METHODS)
def test_optimality_is_zero_at_a_solution(method):
    tracker = Fit().problem.tracker(method)
    assert tracker.status is tracker.optimality is None
    tracker.run(np.zeros(1000))
    assert tracker.status == "tracking" and tracker.optimality < 1e-9


@strict
def test_a_long_step_that_lands_on_the_solution_is_tracking():
    x, jumps = cp.Variable(5), tvopt.Parameter(5, signal=wave(5, size=3))
    problem = tvopt.Problem(cp.Minimize(cp.sum_squares(x - jumps) + cp.norm1(x)))
    frame = problem.track(np.arange(200.0), "forward_backward").to_frame()
    assert frame.residual.median() > 1 and frame.optimality.max() < 1e-6


@lags
@pytest.mark.parametrize(("unit", "cost"), [(1e4, 1.0), (1e-4, 1e3)])
def test_optimality_has_no_units(unit, cost):
    plain, other = (
        fit.problem.track(0.1 * np.arange(100), "projected_gradient").to_frame().optimality
        for fit in (Fit(), Fit(unit=unit, cost=cost))
    )
    np.testing.assert_allclose(other, plain, rtol=1e-6)


@strict
def test_a_slack_that_is_zero_is_not_taken_for_lag():
    x, slack, b = cp.Variable(4), cp.Variable(4), tvopt.Parameter(4, signal=wave(4))
    cost = cp.sum_squares(np.tri(4) @ (x - b)) + 100 * cp.sum_squares(slack)
    problem = tvopt.Problem(cp.Minimize(cost), [cp.abs(x) <= 5 + slack, x[0] + x[1] <= 0.2])
    frame = problem.track(0.002 * np.arange(1500), "admm").to_frame()
    assert (frame.step_status.iloc[50:] == "tracking").all()


@strict
def test_a_lagging_tracker_warns_once_and_says_how_far_off_it_is():
    fit = Fit()
    tracker = fit.problem.tracker(SLOW)
    with pytest.warns(tvopt.TrackingWarning, match="lagging.*exact.*iterations.*shift") as caught:
        run = tracker.run(0.02 * np.arange(100), metrics=False)
    percent = float(str(caught[0].message).split("about ")[1].split("%")[0])
    assert len(caught) == 1 and 1 / 3 < percent / (100 * fit.errors(run)[30:50].mean()) < 3
    assert caught[0].filename == __file__
    tracker.run(0.02 * np.arange(100, 500))
    assert tracker.status == "lagging"


@strict
def test_catching_up_from_a_cold_start_does_not_warn():
    frame = Fit(condition=8).problem.track(np.zeros(400), "projected_gradient").to_frame()
    assert list(frame.step_status.iloc[[0, 35, -1]]) == ["lagging", "lagging", "tracking"]


@strict
def test_a_reference_puts_the_warning_off():
    tracker = Fit().problem.tracker(SLOW)
    tracker.run(0.02 * np.arange(200), reference=50)
    with pytest.warns(tvopt.TrackingWarning, match="lagging"):
        tracker.run(0.02 * np.arange(200, 300))


@strict
def test_the_warning_as_an_error_costs_no_sample():
    tracker, twin = (Fit().problem.tracker(SLOW) for _ in range(2))
    with pytest.raises(tvopt.TrackingWarning) as caught:
        tracker.run(0.02 * np.arange(100))
    rest = tracker.run(0.02 * np.arange(len(caught.value.partial), 100))
    with pytest.warns(tvopt.TrackingWarning):
        whole = twin.run(0.02 * np.arange(100))
    assert np.array_equal(rest.value()[-1], whole.value()[-1])


@lags
def test_steps_runs_and_copies_agree():
    fit, times = Fit(), 0.1 * np.arange(80)
    frame = fit.problem.track(times, "admm", metrics=False).to_frame()
    tracker = tvopt.Problem(fit.problem.objective, fit.problem.constraints).tracker("admm")
    for k, t in enumerate(times):
        tracker.step(t, {fit.b.name(): fit.target(t)})
        assert tracker.optimality == frame.optimality.iloc[k]
        assert tracker.status == frame.step_status.iloc[k]
        if k in (5, 20):
            tracker = copy.deepcopy(tracker) if k == 5 else pickle.loads(pickle.dumps(tracker))


@pytest.mark.parametrize("loss", [0.0, 0.3])
def test_a_network_knows_its_error(loss):
    x, signals = cp.Variable(2), [wave(2, seed=k) for k in range(12)]
    agents = {
        k: tvopt.Problem(cp.Minimize(cp.sum_squares(x - tvopt.Parameter(2, signal=signal))))
        for k, signal in enumerate(signals)
    }
    network = tvopt.Network(agents, graph=[(k, (k + 1) % 12) for k in range(12)])
    for period, word in ((1e-4, "tracking"), (0.2, "lagging")):
        times = period * np.arange(400)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            run = network.track(times, loss=loss, seed=0)
        exact = np.array([np.mean([signal(t) for signal in signals], axis=0) for t in times])
        error = np.linalg.norm((run.value(x, agent=0) - exact)[200:]) / np.linalg.norm(exact[200:])
        assert error < 0.005 if word == "tracking" else error > 0.2
        assert (run.to_frame().step_status.iloc[200:] == word).mean() > 0.9
        assert len(caught) == (word == "lagging")
