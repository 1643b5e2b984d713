"""Exact solves now and then find the error that lookaheads miss, and invent none."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest

import tvopt
from benchmarks import ill_conditioned, running
from tests.support import wave
from tvopt.monitoring.checker import Checker

pytestmark = pytest.mark.filterwarnings("ignore:The tracker is lagging")


@pytest.mark.parametrize("name", ["twin_actuators", "furnace"])
def test_a_controller_that_is_far_off_is_lagging(name):
    trace = running.follow(
        ill_conditioned.record(getattr(ill_conditioned, name)()._replace(samples=250))
    )
    is_far = trace.errors > 0.3
    assert is_far.sum() > 50 and np.mean(trace.statuses[is_far] == "lagging") >= 0.95


def valley(target):
    """Least squares that one direction hardly changes, with bounds that never move."""
    x, b = cp.Variable(6), tvopt.Parameter(6, signal=target)
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((6, 6)))[0]
    A = np.array([1, 1, 0.9, 0.8, 0.7, 0.01])[:, None] * turn
    return x, tvopt.Problem(cp.Minimize(cp.sum_squares(A @ (x - b))), [cp.abs(x) <= 10]), turn[-1]


def test_lagging_lasts_as_long_as_the_error_does():
    x, problem, flat = valley(lambda t: 1 + 3 * flat)
    run = problem.track(np.zeros(60_000), "projected_gradient")
    errors = np.linalg.norm(run.value(x) - 1 - 3 * flat, axis=1) / np.linalg.norm(1 + 3 * flat)
    statuses = run.to_frame().step_status
    assert (statuses[errors > 0.3] == "lagging").mean() >= 0.95
    assert (errors < 0.01).sum() > 1000 and (statuses[errors < 0.01] == "tracking").all()


def test_steps_runs_and_copies_agree_on_audits():
    recording = ill_conditioned.record(ill_conditioned.twin_actuators()._replace(samples=150))
    times = np.arange(len(recording))
    tables = {p: tvopt.Table(table, times) for p, table in recording.tables.items()}
    problem = tvopt.Problem.from_cvxpy(recording.problem, tables)
    expected, tracker = problem.track(times).to_frame().optimality, problem.tracker()
    for t in times:
        tracker.step(t)
        assert tracker.optimality == expected.iloc[t]
        if t in (40, 90):
            tracker = copy.deepcopy(tracker) if t == 40 else pickle.loads(pickle.dumps(tracker))


@pytest.mark.parametrize("unit", [1.0, 1e5])
def test_another_solution_than_the_solvers_is_no_error(unit):
    x, demand = cp.Variable(3), tvopt.Parameter(signal=lambda t: 5 + np.sin(t))
    cost = cp.square(x[0] + x[1] / unit - demand) + cp.square(x[0] + x[1] / unit - x[2])
    problem = tvopt.Problem(cp.Minimize(cost), [x >= 0, x[2] <= demand + 1])
    tracker = problem.tracker("admm", start={x: [1, 4 * unit, 5]})
    tracker._driver.diagnostics.monitor._stats.is_suspect = True
    frame = tracker.run(1e-3 * np.arange(3000)).to_frame()
    assert (frame.step_status.iloc[100:] == "tracking").all()


def test_audits_that_find_nothing_become_rare(monkeypatch):
    solves, status = [], Checker.status
    monkeypatch.setattr(Checker, "status", lambda self: solves.append(1) or status(self))
    x, b = cp.Variable(4), tvopt.Parameter(4, signal=wave(4))
    problem = tvopt.Problem(cp.Minimize(cp.sum_squares(np.tri(4) @ (x - b))), [x <= 0.5])
    tracker = problem.tracker("projected_gradient")
    tracker._driver.diagnostics.monitor._stats.is_suspect = True
    tracker.run(1e-4 * np.arange(20_000))
    assert 3 < len(solves) < 20
