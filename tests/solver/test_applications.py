"""`Exact` on short stretches of the benchmarks' models, against CVXPY's solvers."""

from collections import Counter

import numpy as np
import pytest

import tvopt
from benchmarks import applications, solvers, workloads
from benchmarks.canonical import canonical_form
from benchmarks.exact import trials
from benchmarks.exact.contest import outcomes
from benchmarks.large import models
from benchmarks.replay import closed_loop, record
from benchmarks.tools import Tracking

# Long enough for the drone's second waypoint, the lander's second descent and an obstacle.
STRETCHES = {"drone": 65, "lander": 53, "safety_filter": 150}
SMALLER = {
    "lasso_large": lambda: workloads.lasso(120, 30),
    "denoise": lambda: workloads.denoise(400),
}


# The ways that solve each application's samples, the most frequent first.
WAYS = {
    "drone": ["active set"],
    "battery": ["homotopy"],
    "power_flow": ["active set"],
    "backtest": ["separable"],
    "safety_filter": ["active set"],
    "estimator": ["Newton", "multipliers"],
    "lander": ["Newton", "multipliers"],
    "rolling_fit": ["Newton", "multipliers"],
    "factor_portfolio": ["separable"],
    "market_impact": ["separable"],
    "spring_chain": ["active set"],
    "day_ahead": ["homotopy", "PIQP"],
    "charging_park": ["separable"],
    "lasso_path": ["separable"],
    "classifier": ["separable"],
    "precision": ["splitting"],
}


@pytest.mark.parametrize("build", [*applications.ALL, *models.ORACLES])
def test_an_application_is_solved_by_the_way_that_suits_it(build):
    application, ways = build(), Counter()
    tracker = tvopt.Problem.from_cvxpy(application.problem).tracker("exact")

    def decide(values):
        tracker.step(0, values)
        ways[tracker.stats.way if tracker.status == "optimal" else tracker.status] += 1
        return tracker.value(application.x)

    assert len(list(closed_loop(application, decide))) == application.samples
    usual, *others = WAYS[build.__name__]
    assert ways.most_common(1)[0][0] == usual and set(ways) <= {usual, *others}


def assert_exact(recording):
    taken = list(outcomes(Tracking(recording.problem, recording.tables), recording))
    assert [k for k, each in enumerate(taken) if not each.is_solved] == []
    assert max(each.error for each in taken) <= recording.tolerance


@pytest.mark.parametrize(
    "build", [each for each in applications.ALL if each is not applications.battery]
)
def test_a_closed_loop_follows_the_loop_with_cvxpy(build):
    application = build()._replace(samples=STRETCHES.get(build.__name__, 15))
    recording, loop = record(application), trials.in_closed_loop(application)
    assert loop.statuses == ["optimal"] * application.samples
    assert loop.distance(recording) <= recording.tolerance


def test_the_battery_has_the_least_bill():
    assert_exact(record(applications.battery()._replace(samples=20)))


def test_the_rival_on_the_battery_still_solves_after_the_oracle_has_used_it():
    recording = record(applications.battery()._replace(samples=3))
    rival = solvers.HiGHS(canonical_form(recording.problem, recording.tables), 1e-10)
    for each in outcomes(rival, recording):
        assert each.is_solved and each.error <= recording.tolerance


def test_the_battery_reaches_its_limits_and_keeps_them():
    loop = trials.in_closed_loop(applications.battery())
    stored = loop.tables["stored"]
    assert set(loop.statuses) == {"optimal"}
    assert [stored.min(), stored.max()] == pytest.approx([1000, 10_000], abs=1e-3)
    assert [loop.decisions.min(), loop.decisions.max()] == pytest.approx([0, 5000], abs=1e-3)


@pytest.mark.parametrize("build", workloads.ALL)
def test_a_workload_is_solved_over_small_steps_and_a_jump(build):
    workload = SMALLER.get(build.__name__, build)()
    assert_exact(record(workload._replace(times=workload.times[np.r_[:4, 400:404]])))
