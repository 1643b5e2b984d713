import copy
import pickle

import cloudpickle
import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import tvopt
from tests.support import assert_matches_cvxpy, solve, wave

VARIED = [
    "auto",
    "douglas_rachford",
    "dual_ascent",
    tvopt.ADMM(step=0.7),
    tvopt.ADMM(iterations=4, tol=1e-3),
    tvopt.ADMM(predict=2),
]


def stepped(tracker, times, variable):
    path = []
    for t in times:
        tracker.step(t)
        path.append(tracker.value(variable))
    return np.array(path)


@pytest.mark.parametrize("method", VARIED, ids=str)
def test_steps_one_run_and_several_runs_give_the_same_numbers(model, method):
    times, x = model.times, model.x
    whole = model.problem().track(times, method).value(x)
    table = tvopt.Table([wave(8)(t) for t in times], times)
    tracker = model.problem(table).tracker(method)
    pieces = [tracker.run(part).value(x) for part in np.split(times, [1, 40])]
    np.testing.assert_array_equal(np.vstack(pieces), whole)
    np.testing.assert_array_equal(stepped(model.problem().tracker(method), times, x), whole)


@pytest.mark.parametrize("method", VARIED, ids=str)
@pytest.mark.parametrize("taken", [0, 50])
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda t: pickle.loads(cloudpickle.dumps(t))])
def test_a_copy_continues_bit_for_bit(model, method, taken, duplicate):
    tracker = model.problem().tracker(method)
    stepped(tracker, model.times[:taken], "x")
    twin = duplicate(tracker)
    ahead = stepped(tracker, model.times[taken:], "x")
    np.testing.assert_array_equal(stepped(twin, model.times[taken:], "x"), ahead)


def test_given_values_override_a_signal_once_and_a_plain_parameter_for_good(model):
    calls = []
    tracker = model.problem(lambda t: calls.append(t) or np.ones(8)).tracker(
        tvopt.ADMM(iterations=3000, tol=1e-12)
    )
    tracker.step(0.0)
    tracker.step(1.0, {model.b: np.arange(8), model.weight: 2})
    tracker.step(2.0)
    assert calls == [0.0, 2.0]
    model.b.value, model.weight.value = np.ones(8), 2
    assert_matches_cvxpy(tracker, model.plain.objective, model.constraints)


def test_a_parameter_keeps_the_value_it_had_when_the_tracker_was_made(model):
    tracker = model.problem().tracker(tvopt.ADMM(iterations=3000, tol=1e-12))
    model.weight.value = 50.0
    with pytest.warns(tvopt.TrackingWarning, match="keeps the former one"):
        tracker.step(1.0)
    model.b.value, model.weight.value = wave(8)(1.0), 0.3
    assert_matches_cvxpy(tracker, model.plain.objective, model.constraints)


def test_only_unpack_writes_to_the_users_objects(model):
    tracker = model.problem().tracker()
    tracker.run(model.times[:5], reference=True)
    str(tracker.explain())
    assert [model.x.value, model.b.value, model.constraints[0].dual_value] == [None] * 3
    tracker.unpack()
    np.testing.assert_array_equal(model.x.value, tracker.value(model.x))
    for constraint in model.constraints:
        np.testing.assert_array_equal(constraint.dual_value, tracker.dual(constraint))


def test_values_are_copies(model):
    tracker = model.problem().tracker()
    tracker.step(0.0)
    held = tracker.value(model.x)
    tracker.value(model.x)[:] = tracker.dual(model.constraints[0])[:] = 7.0
    np.testing.assert_array_equal(tracker.value(model.x), held)
    assert (tracker.dual(model.constraints[0]) != 7.0).all()


@pytest.mark.parametrize("method", ["forward_backward", "dual_ascent", "douglas_rachford", "admm"])
def test_a_solved_start_is_a_fixed_point(model, method):
    tracker = model.problem().tracker(method, start="solve")
    tracker.step(1.0)
    model.b.value = wave(8)(1.0)
    assert_matches_cvxpy(tracker, model.plain.objective, model.constraints, tol=1e-5)


def test_a_given_start_is_where_the_first_step_starts():
    x = cp.Variable(2)
    problem = tvopt.Problem(cp.Minimize(cp.sum_squares(x)))
    tracker = problem.tracker(tvopt.ProjectedGradient(step=0.1), start={x: [1, 2]})
    np.testing.assert_array_equal(tracker.value(x), [1, 2])
    tracker.step(0)
    np.testing.assert_allclose(tracker.value(x), [0.8, 1.6])
    assert tracker.residual == pytest.approx(np.hypot(0.2, 0.4))


def test_columns_are_what_cvxpy_says_they_are(model):
    run = model.problem().track(model.times[:6], reference=True)
    frame, held, former = run.to_frame(), np.zeros(4), None
    for t, decision, (_, row) in zip(model.times, run.value("x"), frame.iterrows(), strict=False):
        model.b.value = wave(8)(t)
        best = solve(model.plain.objective, model.constraints).value
        exact, model.x.value = model.x.value, decision
        expected = {
            "objective": model.plain.objective.value,
            "violation": max(np.max(each.violation()) for each in model.constraints),
            "gap": model.plain.objective.value - best,
            "error": np.linalg.norm(decision - exact),
            "error_before": np.linalg.norm(held - exact),
            "drift": np.nan if former is None else np.linalg.norm(exact - former),
        }
        assert dict(row[list(expected)]) == pytest.approx(expected, abs=1e-6, nan_ok=True)
        held, former = decision, exact


def test_the_method_and_the_reference_see_the_same_noise(model):
    rng = np.random.default_rng(0)
    problem = model.problem(lambda t: rng.standard_normal(8))
    run = problem.track(range(5), tvopt.ADMM(iterations=3000, tol=1e-12), reference=True)
    frame = run.to_frame()
    assert frame.error.max() < 1e-6 < 0.01 < frame.drift.min()


def test_every_nth_reference_and_kept_variables(model):
    run = model.problem().track(model.times[:7], reference=3, keep=[], metrics=False)
    frame = run.to_frame()
    assert list(frame.error.notna()) == [True, False, False] * 2 + [True]
    with pytest.raises(tvopt.Error, match="keep"):
        run.value(model.x)


def test_a_function_gets_the_kind_of_time_that_was_passed(model):
    seen, times = [], pd.date_range("2024-03-01", periods=3, freq="min", tz="Europe/Paris")
    tracker = model.problem(lambda t: seen.append(t) or np.ones(8)).tracker()
    run = tracker.run(times[:2])
    tracker.step(times[2])
    assert seen == list(times)
    assert list(run.to_frame().index) == list(times[:2])


def test_a_progress_bar_appears_when_asked_for(model, capsys):
    model.problem().track(model.times)
    assert "150/150" not in capsys.readouterr().err
    model.problem().track(model.times, progress=True)
    assert "150/150" in capsys.readouterr().err
