import warnings

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import tvopt
from tests.support import wave

BAD_VALUES = [
    (np.ones(7), r"b.*\(8,\).*\(7,\)|b.*\(7,\).*\(8,\)"),
    (np.full(8, np.nan), "b.*NaN"),
    (np.full(8, np.inf), "b.*inf"),
    ("eight", "b"),
    (None, "b"),
]


@pytest.mark.parametrize(("value", "message"), BAD_VALUES)
@pytest.mark.parametrize("taken", [0, 3])
@pytest.mark.parametrize("method", ["auto", tvopt.ADMM(predict=1)], ids=["plain", "predicting"])
def test_a_failed_step_changes_nothing(model, value, message, taken, method):
    tracker, untouched = (model.problem().tracker(method) for _ in range(2))
    for each in (tracker, untouched):
        for t in model.times[:taken]:
            each.step(t, {model.weight: 0.5})
    with pytest.raises(tvopt.SignalError, match=message) as caught:
        tracker.step(0.025, {model.weight: 9.0, model.b: value})
    assert "0.025" in str(caught.value)
    runs = [each.run(model.times[taken:]) for each in (tracker, untouched)]
    np.testing.assert_array_equal(*(run.value("x") for run in runs))


@pytest.mark.parametrize("method", ["forward_backward", "dual_ascent", "admm"])
@pytest.mark.parametrize("by_run", [False, True])
def test_a_refused_value_of_a_signal_is_forgotten(model, method, by_run):
    weight = tvopt.Parameter(nonneg=True, signal=lambda t: 1 + t if t < 3 else np.nan)
    cap = tvopt.Parameter(signal=lambda t: t if t < 3 else -50.0)
    shift, x = cp.Parameter(value=1.0), model.x
    objective = cp.Minimize(weight * cp.sum_squares(model.A @ x - shift) + cp.norm1(x))
    problem = tvopt.Problem(objective, [x <= cap])
    tracker, untouched = problem.tracker(method), problem.tracker(method)
    untouched.run(range(3))
    with pytest.raises(tvopt.SignalError):
        tracker.run(range(4)) if by_run else [tracker.step(t) for t in range(4)]
    assert str(tracker.explain()) == str(untouched.explain())
    for each in (tracker, untouched):
        each.step(2.5, {shift: 2.0})
    np.testing.assert_array_equal(tracker.value(x), untouched.value(x))


def test_a_parameters_refused_first_value_costs_prediction_no_history(model):
    tracker = model.problem().tracker(tvopt.ADMM(predict=1))
    tracker.run(model.times)
    forecast = tracker.forecast(model.x)
    assert (forecast != tracker.value(model.x)).any()
    with pytest.raises(tvopt.DivergenceError):
        tracker.step(1.5, {model.weight: 1.0, model.b: np.full(8, 1e300)})
    np.testing.assert_array_equal(tracker.forecast(model.x), forecast)


@pytest.mark.parametrize("values", [np.ones(8), [1.0], pd.Series({"weight": 1.0})])
def test_values_and_signals_must_be_mappings(model, values):
    tracker = model.problem().tracker()
    tracker.step(0.0)
    with pytest.raises(tvopt.SignalError, match="must map parameters"):
        tracker.step(1.0, values)
    with pytest.raises(tvopt.ModelError, match="must be a dict"):
        tvopt.Problem.from_cvxpy(model.plain, values)


def test_a_broken_sign_is_refused_by_name(model):
    tracker = model.problem().tracker()
    tracker.step(0.0, {model.weight: 1.0})
    with pytest.raises(tvopt.SignalError, match=r"weight.*-1"):
        tracker.step(1.0, {model.weight: -1.0})


@pytest.mark.parametrize(
    ("fault", "raised"), [(OSError, tvopt.SignalError), (KeyboardInterrupt, KeyboardInterrupt)]
)
def test_an_interrupted_run_keeps_what_it_finished_and_can_go_on(model, fault, raised):
    faults = [fault("unplugged")]

    def signal(t):
        if t > 0.995 and faults:
            raise faults.pop()
        return wave(8)(t)

    whole, tracker = model.problem().track(model.times), model.problem(signal).tracker()
    with pytest.raises(raised, match="unplugged") as caught:
        tracker.run(model.times, reference=50)
    partial = caught.value.partial
    np.testing.assert_array_equal(partial.value("x"), whole.value("x")[:100])
    assert partial.to_frame().error.count() == 2
    np.testing.assert_array_equal(tracker.run(model.times[100:]).value("x"), whole.value("x")[100:])


def test_an_unsafe_step_is_refused_with_its_limit(model):
    limit = 1 / np.linalg.norm(model.A, 2) ** 2
    model.problem().tracker(tvopt.ForwardBackward(step=0.999 * limit))
    with pytest.raises(tvopt.MethodError, match=f"2/M = {limit:.6g}"):
        model.problem().tracker(tvopt.ForwardBackward(step=1.001 * limit))


def test_a_moving_matrix_can_make_a_step_unsafe_mid_run():
    x, A = cp.Variable(2), tvopt.Parameter((2, 2), signal=lambda t: t * np.array([[1, 1], [0, 0]]))
    problem = tvopt.Problem(cp.Minimize(cp.sum_squares(A @ x - 1)))
    with pytest.raises(tvopt.MethodError, match=r"t = 8.*2/M = 0.0078125") as caught:
        problem.track(range(1, 20), tvopt.ProjectedGradient(step=0.01))  # M = 4t²
    assert len(caught.value.partial.times) == 7


def test_a_misfit_names_the_term_and_the_methods_that_fit(model):
    with pytest.raises(tvopt.MethodError, match=r"norm1\(x\).*fit: .*forward_backward.*admm"):
        model.problem().tracker("projected_gradient")


@pytest.mark.parametrize(
    "options",
    [{"step": 0}, {"step": np.nan}, {"iterations": 1.5}, {"relaxation": 2}, {"predict": 3}],
    ids=str,
)
def test_bad_options_are_named(options):
    with pytest.raises(tvopt.MethodError, match=next(iter(options))):
        tvopt.ADMM(**options)


def test_unknown_things_are_refused_with_the_choices(model):
    with pytest.raises(tvopt.MethodError, match="'admm'"):
        model.problem().tracker("newton")
    with pytest.raises(tvopt.ModelError, match="b, weight"):
        model.problem().tracker().step(0.0, {cp.Parameter(): 1.0})
    with pytest.raises(tvopt.ModelError, match="b has no value"):
        model.problem(None).track(model.times)
    with pytest.raises(tvopt.ModelError, match=r"start of x.*\(4,\)"):
        model.problem().tracker(start={model.x: [1, 2]})


def test_overflow_is_an_error_and_never_a_nan():
    x, c = cp.Variable(2), tvopt.Parameter(2, signal=lambda t: np.full(2, 10.0**t))
    problem = tvopt.Problem(cp.Minimize(cp.sum_squares(x) + c @ x))
    with pytest.raises(tvopt.DivergenceError, match="t = 300") as caught:
        problem.track([0, 1, 300], tvopt.ForwardBackward(step=0.1))
    assert np.isfinite(caught.value.partial.value(x)).all()


@pytest.mark.parametrize("method", ["admm", "douglas_rachford", "dual_ascent"])
def test_an_infeasible_problem_warns_once(method):
    x = cp.Variable(3)
    constraints = [x[0] + x[1] >= 2, x[1] + x[2] >= 2, x[0] + 2 * x[1] + x[2] <= 1]
    problem = tvopt.Problem(cp.Minimize(cp.sum_squares(x)), constraints)
    with pytest.warns(tvopt.TrackingWarning, match="infeasible") as caught:
        problem.track(range(5000), method)
    assert len(caught) == 1


@pytest.mark.parametrize("method", ["projected_gradient", "douglas_rachford", "admm"])
@pytest.mark.parametrize(("demand", "shortfall"), [(3.5, 0.5), (-0.25, 0.25)])
def test_a_demand_beyond_the_bounds_warns_at_that_sample(method, demand, shortfall):
    x, level = cp.Variable(3), tvopt.Parameter(signal=lambda t: t)
    problem = tvopt.Problem(cp.Minimize(cp.sum_squares(x)), [x >= 0, x <= 1, cp.sum(x) == level])
    tracker = problem.tracker(method)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        tracker.run([0.0, 1.5, 3.0])
    with pytest.warns(tvopt.TrackingWarning, match="infeasible"):
        run = tracker.run([demand])
    assert run.to_frame().violation.item() == pytest.approx(shortfall)


def test_a_feasible_problem_that_drifts_away_does_not_warn():
    x, floor = cp.Variable(2), tvopt.Parameter(signal=lambda t: t)
    problem = tvopt.Problem(cp.Minimize(cp.sum_squares(x)), [x[0] + x[1] >= floor, x[0] >= x[1]])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        run = problem.track(range(2000), "admm")
    np.testing.assert_allclose(run.value(x)[-1], 1999 / 2, rtol=1e-2)


def test_a_record_too_large_for_memory_is_refused_before_any_sample():
    calls, x = [], cp.Variable(100_000)
    level = tvopt.Parameter(signal=lambda t: calls.append(t) or 0.0)
    problem = tvopt.Problem(cp.Minimize(cp.sum_squares(x - level)))
    with pytest.raises(tvopt.Error, match=r"keep=.*`step`"):
        problem.track(np.arange(5e6))
    assert not calls


def test_a_signal_that_reads_the_tracker_during_a_run_is_sent_to_step(model):
    tracker = model.problem(lambda t: model.A @ tracker.value(model.x)).tracker()
    tracker.step(0.0)
    with pytest.raises(tvopt.Error, match="call `step`"):
        tracker.run(model.times)
