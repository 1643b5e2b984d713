"""Certificates of runs that are not the textbook's, and what a certificate offers."""

import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt

import tvopt
from tests.guarantees.classes import TIMES, Classes, assert_certified
from tests.support import METHODS, wave

RNG = np.random.default_rng(1)
A, C = RNG.standard_normal((8, 4)), RNG.standard_normal((2, 4))


def with_moving_matrices(growth=0.0):
    x, noise, tilt = cp.Variable(4), wave(8, 4, size=0.3), wave(2, 4, seed=1, size=0.2)
    data = tvopt.Parameter((8, 4), signal=lambda t: np.exp(growth * t) * (A + noise(t)))
    rows = tvopt.Parameter((2, 4), signal=lambda t: C + tilt(t))
    return tvopt.Problem(cp.Minimize(cp.sum_squares(data @ x - 1)), [rows @ x <= -0.2])


@pytest.fixture(scope="module")
def run():
    case = Classes().forward_backward_4b()
    return case.problem.track(TIMES, case.method, reference=True)


@pytest.mark.parametrize("method", METHODS)
def test_moving_matrices(method):
    certificate = assert_certified(with_moving_matrices().track(TIMES, method, reference=True))
    assert certificate.kind == ("averaged" if method == "douglas_rachford" else "contraction")


def test_textbook_admm_with_a_moving_coupling_and_a_start():
    x, z, tilt = cp.Variable(4), cp.Variable(2), wave(2, 2, size=0.5)
    B = tvopt.Parameter((2, 2), signal=lambda t: 2 * np.eye(2) + tilt(t))
    cost = cp.sum_squares(A @ x - 1) + cp.sum_squares(z - 3)
    problem = tvopt.Problem(cp.Minimize(cost), [C @ x + B @ z == 1])
    method = tvopt.ADMM(step=2.0, blocks=([x], [z]))
    assert_certified(problem.track(TIMES, method, start={z: [30, -30]}, reference=True))


@pytest.mark.parametrize("method", ["forward_backward", "dual_ascent", "admm"])
def test_a_retuning_restarts_the_bounds(method):
    run = with_moving_matrices(growth=2.0).track(np.linspace(0, 1.5, 45), method, reference=True)
    assert "start afresh" in str(assert_certified(run))


@pytest.mark.parametrize("method", METHODS)
def test_badly_scaled_variables_get_bounds_in_the_users_units(method):
    x, units = cp.Variable(4), np.array([1e-2, 1, 10, 1e2])
    cost = cp.sum_squares((A * units) @ x - tvopt.Parameter(8, signal=wave(8)))
    run = tvopt.Problem(cp.Minimize(cost), [x <= 0.1 / units]).track(TIMES, method, reference=True)
    certificate = run.certificate()
    assert certificate.holds and certificate.kind == "contraction"
    assert (run.to_frame().error <= run.to_frame().error_bound + 1e-6).all()


def test_a_curvature_that_vanishes_at_one_sample_is_no_contraction():
    x, weight = cp.Variable(), tvopt.Parameter(nonneg=True, signal=lambda t: abs(t - 1))
    problem = tvopt.Problem(cp.Minimize(weight * x**2 + cp.abs(x - 1)))
    run = problem.track(TIMES, tvopt.ProximalPoint(step=0.1), reference=True)
    assert assert_certified(run).kind == "averaged"
    assert run.to_frame().error_bound.isna().tolist() == [t == 1 for t in TIMES]


def test_a_maximum_has_the_gaps_of_the_minimum():
    classes = Classes()
    low, high = (
        tvopt.Problem(objective, classes.box).track(TIMES, "forward_backward", reference=True)
        for objective in (cp.Minimize(classes.flat), cp.Maximize(-classes.flat))
    )
    gaps = [run.certificate().guarantees["objective"].measured for run in (low, high)]
    np.testing.assert_allclose(*gaps, atol=1e-8)


def test_the_objective_has_no_bound_where_its_proof_fails():
    classes = Classes()
    shrinking = [classes.x >= tvopt.Parameter(signal=lambda t: t)]
    for constraints, relaxation in [(shrinking, None), (classes.box, 0.5)]:
        problem = tvopt.Problem(cp.Minimize(classes.strong), constraints)
        run = problem.track(TIMES, tvopt.ForwardBackward(relaxation=relaxation), reference=True)
        assert "objective" not in assert_certified(run).guarantees


def test_a_continued_run_starts_from_where_the_tracker_stood(run):
    case = Classes().forward_backward_4b()
    tracker = case.problem.tracker(case.method)
    tracker.run(TIMES[:10])
    later = tracker.run(TIMES[10:], reference=7, keep=[], metrics=False)
    tracker.run(TIMES)
    assert later.certificate().holds
    pd.testing.assert_series_equal(later.certificate().measured, run.certificate().measured[0.5:])


def test_a_value_given_to_step_stays_in_the_certificate():
    x, level = cp.Variable(), cp.Parameter(value=0.0)
    tracker = tvopt.Problem(cp.Minimize((x - level) ** 2)).tracker(tvopt.ForwardBackward(step=0.25))
    tracker.step(0, {level: 8.0})
    measured = tracker.run([1, 2, 3], reference=True).certificate().measured
    np.testing.assert_allclose(measured, [4, 2, 1])


def test_a_coarse_reference_does_not_break_the_bound():
    case = Classes().forward_backward_4b()
    method = tvopt.ForwardBackward(iterations=300)
    coarse = {"solver": "OSQP", "eps_abs": 1e-2, "eps_rel": 1e-2, "polishing": False}
    run = case.problem.track(TIMES, method, reference=True, reference_options=coarse)
    assert 1e-5 < run.to_frame().error.max() <= run.certificate().error_floor
    assert run.certificate().holds


@pytest.mark.filterwarnings("ignore::tvopt.TrackingWarning")
def test_a_sample_without_a_solution_voids_it():
    x, top = cp.Variable(2), tvopt.Parameter(signal=lambda t: 1.0 - t)
    problem = tvopt.Problem(cp.Minimize(cp.sum_squares(x)), [x >= 0, x @ [1, 2] <= top])
    certificate = problem.track([0, 0.5, 2], "admm", reference=True).certificate()
    assert (certificate.kind, certificate.holds, certificate.floor) == (None, None, None)
    assert "t = 2" in certificate.reason and "infeasible" in str(certificate)
    with pytest.raises(tvopt.MethodError, match="no bound to plot"):
        certificate.plot()


def test_a_run_that_an_error_ended_is_certified_as_far_as_it_went():
    x, b = cp.Variable(), tvopt.Parameter(signal=lambda t: t if t < 3 else np.nan)
    with pytest.raises(tvopt.SignalError) as caught:
        tvopt.Problem(cp.Minimize((x - b) ** 2)).track(range(9), reference=True)
    assert len(assert_certified(caught.value.partial).bound) == 3


def test_one_sample_has_no_drift():
    run = Classes().admm_8().problem.track([0.0], reference=True)
    assert "two samples" in run.certificate().reason


def test_it_prints_its_constants_and_plots_its_series(run):
    certificate = run.certificate()
    for figure in (f"{certificate.rate:.4g}", f"{certificate.floor:.3g}", "holds"):
        assert figure in str(certificate)
    for name, guarantee in [(None, certificate), *certificate.guarantees.items()]:
        bound, measured, floor = certificate.plot(name).axes[0].lines
        np.testing.assert_array_equal(bound.get_ydata(), guarantee.bound.dropna())
        np.testing.assert_array_equal(measured.get_ydata(), guarantee.measured.dropna())
        assert floor.get_ydata()[0] == guarantee.floor
    plt.close("all")
    with pytest.raises(tvopt.MethodError, match="'tracking'"):
        certificate.plot("trucking")


def test_a_saved_run_keeps_a_certificate_that_was_made(tmp_path):
    days = pd.date_range("2024-01-01", periods=30, freq="D")
    x, b = cp.Variable(), tvopt.Parameter(signal=pd.Series(np.arange(30.0), days))
    problem, path = tvopt.Problem(cp.Minimize((x - b) ** 2)), tmp_path / "run.npz"
    run = problem.track(days, tvopt.ForwardBackward(step=0.25), reference=True)
    run.save(path)
    with pytest.raises(tvopt.Error, match=r"before save\(\)"):
        tvopt.load(path).certificate()

    pickled, made = pickle.loads(pickle.dumps(run)), run.certificate()
    run.save(path)
    for certificate in (tvopt.load(path).certificate(), pickled.certificate()):
        assert str(certificate) == str(made)
        pd.testing.assert_series_equal(certificate.bound, made.bound, check_freq=False)
        assert certificate.period_for(0.25).round("s") == pd.Timedelta(hours=6)


def test_the_design_questions_need_a_floor_that_does_not_depend_on_the_answer(run):
    with pytest.raises(tvopt.MethodError, match="positive"):
        run.certificate().iterations_for(0)
    averaged = Classes().proximal_point_3a().problem.track(TIMES, reference=True)
    with pytest.raises(tvopt.MethodError, match="no floor"):
        averaged.certificate().period_for(0.1)
    case = Classes().forward_backward_4b()
    predicting = case.problem.track(TIMES, tvopt.ForwardBackward(predict=1), reference=True)
    with pytest.raises(tvopt.MethodError, match="predict=0"):
        predicting.certificate().iterations_for(0.1)


@pytest.mark.parametrize("row", ["projected_gradient_2b", "dual_ascent_6", "admm_8"])
def test_explain_gives_the_constants_of_a_contraction(row):
    case = getattr(Classes(), row)()
    text = " ".join(case.problem.explain(case.method).split())
    assert f"α = {case.alpha:.4g}; a contraction with L = {case.rate:.4g}" in text
    assert "Theorem 3.1b" in text
    assert ("any λ > 0" if row == "admm_8" else f"= {2 * case.method.step:.4g}") in text


def test_explain_says_what_is_missing():
    classes = Classes()
    problem = tvopt.Problem(cp.Minimize(classes.flat + classes.rough))
    for method, remedy in [("forward_backward", "compact"), ("admm", "`bound=` that holds y*")]:
        text = " ".join(problem.explain(method).split())
        assert "Theorem 3.1a" in text and "Theorem 3.1b" not in text
        assert remedy in text and "strongly convex" in text


def test_explain_leaves_open_what_a_signal_decides():
    text = " ".join(with_moving_matrices().explain("forward_backward").split())
    assert "a contraction if" in text and "checked at each sample" in text


def test_explain_promises_nothing_for_an_unsafe_step():
    x, weight = cp.Variable(), tvopt.Parameter(nonneg=True, signal=tvopt.Table([5, 1], [0, 1]))
    text = tvopt.Problem(cp.Minimize(weight * x**2)).explain(tvopt.ForwardBackward(step=0.5))
    assert "unsafe" in text and "Theorem" not in text
