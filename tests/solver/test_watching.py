"""What the solver tells of its work, and how the ladder learns from it."""

import dataclasses
import re

import cvxpy as cp
import numpy as np
import pytest

import tvopt
from tests.solver.test_tracker import TIMES, dispatch
from tvopt.solver.newton import multipliers


@pytest.mark.parametrize(("kind", "way"), [("LP", "simplex"), ("QP", "active set")])
def test_a_run_has_each_steps_stats_as_columns(kind, way):
    problem = dispatch(kind)[0]
    tracker, rows = problem.tracker("exact"), []
    assert tracker.stats is None
    for t in TIMES:
        tracker.step(t)
        rows.append(dataclasses.asdict(tracker.stats))
    frame = problem.track(TIMES, "exact").to_frame()
    assert frame[["way", "iterations", "factorizations"]].to_dict("records") == rows
    assert set(frame["way"]) == {way} and frame["iterations"].sum() > 0
    assert frame["factorizations"].tolist() == [1] + [0] * (len(TIMES) - 1)
    with pytest.raises(dataclasses.FrozenInstanceError):
        tracker.stats.iterations = 0


def test_a_running_method_has_no_stats():
    tracker = dispatch("QP")[0].tracker()
    tracker.step(0)
    assert tracker.stats is None


@pytest.mark.parametrize("kind", ["LP", "QP", "SOCP"])
def test_verbose_prints_a_row_an_iteration_and_changes_nothing(kind, capsys):
    problem, x, _ = dispatch(kind)
    quiet = problem.track(TIMES, "exact")
    assert capsys.readouterr().out == ""
    run = problem.track(TIMES, tvopt.Exact(verbose=True))
    printed = capsys.readouterr().out
    assert len(re.findall(r"\d+ +primal", printed)) == run.to_frame()["iterations"].sum()
    assert printed.count("is optimal, by") == len(TIMES)
    assert np.array_equal(run.value(x), quiet.value(x)) and run.settings == quiet.settings


@pytest.mark.filterwarnings("ignore::tvopt.TrackingWarning")
def test_verbose_says_why_a_way_was_left(capsys):
    dispatch("SOCP", np.array([7.0]))[0].track([0], tvopt.Exact(verbose=True))
    printed = capsys.readouterr().out
    assert "Newton has found no point" in printed and "is infeasible, by Clarabel" in printed


def test_a_way_that_keeps_failing_is_tried_less_and_less(monkeypatch):
    tried, run = [], multipliers.Multipliers.run

    def noting(way):
        run(way)
        tried.append(way.rest.last_tried)

    monkeypatch.setattr(multipliers.Multipliers, "run", noting)
    monkeypatch.setattr("tvopt.solver.settings.MOST_STEPS", 0)
    rng, x, price = np.random.default_rng(0), cp.Variable(12), cp.Parameter(12)
    rules = [rng.standard_normal((40, 12)) @ x <= 1, cp.norm(x) <= 5]
    tracker = tvopt.Problem(cp.Minimize(price @ x), rules).tracker("exact")
    for t in range(20):
        tracker.step(t, {price: rng.standard_normal(12)})
        assert (tracker.status, tracker.stats.way) == ("optimal", "Clarabel")
    assert sorted(set(tried)) == [1, 2, 4, 8, 16]
