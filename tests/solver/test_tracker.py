"""`Exact` as a user meets it: statuses, deadlines, and the rest of the library."""

import copy
import pickle
import warnings

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tvopt
from tests.support import assert_matches_cvxpy, solve

TIMES = np.arange(12.0)
COSTS = {
    "LP": lambda x: np.arange(1.0, 6.0) @ x,
    "QP": lambda x: np.arange(1.0, 6.0) @ cp.square(x),
    "SOCP": lambda x: cp.norm(cp.multiply(np.arange(1.0, 6.0), x) + 1),
}
each_kind = pytest.mark.parametrize("kind", COSTS)


def dispatch(kind, demands=2.6 + 2 * np.sin(TIMES)):  # noqa: B008
    """Five units of capacity 1."""
    x = cp.Variable(5, name="x")
    demand = tvopt.Parameter(signal=tvopt.Table(demands, np.arange(len(demands))), name="demand")
    rules = [cp.sum(x) == demand, x >= 0, x <= 1]
    return tvopt.Problem(cp.Minimize(COSTS[kind](x)), rules), x, demand


@each_kind
def test_values_multipliers_and_objective_are_cvxpys(kind):
    problem, _, demand = dispatch(kind)
    tracker = problem.tracker("exact")
    assert [tracker.status, tracker.optimality, tracker.objective, tracker.violation] == [None] * 4
    for t in TIMES[:5]:
        tracker.step(t)
        demand.value = demand.signal(t)
        optimum = assert_matches_cvxpy(tracker, problem.objective, problem.constraints)
        assert tracker.status == "optimal" and tracker.optimality <= 1e-6
        assert tracker.objective == pytest.approx(optimum) and tracker.violation < 1e-8


@each_kind
def test_each_spell_with_no_solution_holds_the_decision_and_warns_once(kind):
    demands = np.array([2.5, 7, 8, 6, 3.5, -1, -2, 1.5])
    problem, x, _ = dispatch(kind, demands)
    with pytest.warns(tvopt.TrackingWarning, match="infeasible.*held") as caught:
        run = problem.track(np.arange(8), "exact")
    is_feasible = (demands >= 0) & (demands <= 5)
    expected = problem.reference(np.flatnonzero(is_feasible)).value(x)
    assert len(caught) == 2
    assert_array_equal(
        run.to_frame()["step_status"], np.where(is_feasible, "optimal", "infeasible")
    )
    assert_allclose(run.value(x), expected[is_feasible.cumsum() - 1], atol=1e-6)
    assert_allclose(run.to_frame()["violation"][1:4], [4.5, 5.5, 3.5])


@pytest.mark.filterwarnings("ignore::tvopt.TrackingWarning")
@pytest.mark.parametrize("kind", ["LP", "QP"])
def test_pivots_prove_infeasibility_with_no_library(kind):
    summary = dispatch(kind, np.array([7, 2.5, 5.001, 5]))[0].track(range(4), "exact").summary()
    assert (summary["optimal_samples"], summary["slow_samples"]) == (2, 0)


@each_kind
@pytest.mark.parametrize("floor", [2.0, np.inf])
def test_limits_that_cross(kind, floor):
    x, lowest = cp.Variable(5), cp.Parameter()
    tracker = tvopt.Problem(cp.Minimize(COSTS[kind](x)), [x >= lowest, x <= 1]).tracker("exact")
    with pytest.warns(tvopt.TrackingWarning, match="infeasible"):
        tracker.step(0, {lowest: floor})
    assert tracker.status == "infeasible" and tracker.error_bound is None
    tracker.step(1, {lowest: 0.5})
    assert_allclose(tracker.value(x), 0.5)


def test_an_unbounded_sample():
    x, price = cp.Variable(2), cp.Parameter()
    problem = tvopt.Problem(cp.Minimize(price * x[0] + cp.square(x[1] - 1)), [x[0] >= x[1]])
    tracker = problem.tracker("exact")
    tracker.step(0, {price: 1.0})
    with pytest.warns(tvopt.TrackingWarning, match="unbounded"):
        tracker.step(1, {price: -1e-3})
    assert tracker.status == "unbounded"
    assert_allclose(tracker.value(x), 0.5)


@each_kind
def test_a_deadline_cuts_a_sample_short_and_the_next_goes_on(kind):
    problem, x, demand = dispatch(kind)
    problem = tvopt.Problem(problem.objective, [*problem.constraints, cp.diff(x) >= -0.3])
    tracker, statuses = problem.tracker(tvopt.Exact(deadline=1e-9)), []
    tracker.step(0, {demand: 0.1})
    assert tracker.status == "optimal"  # the first sample has no deadline
    with warnings.catch_warnings(action="error"):
        while "optimal" not in statuses and len(statuses) < 100:
            tracker.step(0, {demand: 4.9})
            statuses.append(tracker.status)
            assert (tracker.value(x) >= 0).all() and (tracker.value(x) <= 1).all()
    assert statuses[0] == "inaccurate" and statuses[-1] == "optimal"
    demand.value = 4.9
    solve(problem.objective, problem.constraints)
    assert_allclose(tracker.value(x), x.value, atol=1e-6)


@each_kind
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))])
def test_steps_runs_and_copies_give_the_same_bits(kind, clone):
    problem, x, _ = dispatch(kind)
    whole, tracker = problem.track(TIMES, "exact"), problem.tracker("exact")
    for t in TIMES[:5]:
        tracker.step(t)
    for each in (clone(tracker), tracker):
        assert_array_equal(each.run(TIMES[5:]).value("x"), whole.value(x)[5:])


def test_a_refused_sample_changes_nothing():
    problem, x, demand = dispatch("QP")
    tracker = problem.tracker("exact")
    tracker.step(0)
    before = tracker.value(x), tracker.objective
    with pytest.raises(tvopt.SignalError):
        tracker.step(1, {demand: np.nan})
    assert tracker.status == "optimal" and tracker.objective == before[1]
    assert_array_equal(tracker.value(x), before[0])


def test_a_run_is_saved_whole(tmp_path):
    run = dispatch("SOCP")[0].track(TIMES, tvopt.Exact(accuracy=1e-8), reference=True)
    run.save(tmp_path / "run.npz")
    loaded = tvopt.load(tmp_path / "run.npz")
    pd.testing.assert_frame_equal(loaded.to_frame(), run.to_frame())
    assert loaded.settings["accuracy"] == 1e-8 and loaded.summary()["optimal_samples"] == 12
    assert run.summary()["worst_error"] < 1e-6


def test_compare_and_sweep(tmp_path):
    study = tvopt.compare(dispatch("LP")[0], TIMES, ["admm", "exact"])
    errors = study.summary()["worst_error"]
    assert errors["exact"] < 1e-7 and errors["admm"] > 1e-2
    study.report(tmp_path / "report.html")

    def build(kind):
        return dispatch(kind)[0], TIMES, "exact"

    tvopt.sweep(build, {"kind": list(COSTS)}, directory=tmp_path / "study")
    summary = tvopt.Study.load(tmp_path / "study").summary()
    assert len(summary) == 3 and (summary["worst_error"] < 1e-6).all()


@pytest.mark.parametrize(
    ("kind", "words"), [("LP", "simplex"), ("QP", "active set"), ("SOCP", "Newton")]
)
def test_explain_says_how_samples_are_solved(kind, words):
    problem = dispatch(kind)[0]
    tracker = problem.tracker("exact")
    tracker.step(0)
    for explanation in (problem.explain("exact"), tracker.explain()):
        first = " ".join(explanation.split("first")[1].split("slow path")[0].split())
        assert words in first


@pytest.mark.parametrize(
    "options",
    [{"accuracy": 0}, {"accuracy": None}, {"accuracy": 2}, {"deadline": -1}, {"deadline": "1"}],
)
def test_bad_options_are_refused_by_name(options):
    with pytest.raises(tvopt.MethodError, match=next(iter(options))):
        tvopt.Exact(**options)
