"""`tracker.error_bound`, which is worked out only when it is asked for."""

import copy

import cloudpickle
import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import brentq

import tvopt
from tests.guarantees.classes import TIMES, Classes
from tests.support import wave


def weighted():
    """The minimizer is 1, and a step of 0.1 contracts by exactly 1 − 0.2·weight."""
    x, weight = cp.Variable(), cp.Parameter(nonneg=True, value=1.0)
    problem = tvopt.Problem(cp.Minimize(weight * (x - 1) ** 2))
    return problem.tracker(tvopt.ForwardBackward(step=0.1)), x, weight


@pytest.mark.parametrize("row", ["forward_backward_4b", "dual_ascent_6", "admm_8"])
def test_steps_runs_and_copies_agree(row):
    case = getattr(Classes(), row)()
    column = case.problem.track(TIMES, case.method).to_frame().error_bound
    tracker = case.problem.tracker(case.method)
    assert tracker.error_bound is None
    assert "error_bound" not in tracker.run(TIMES[:5], metrics=False).to_frame()
    for each in (copy.deepcopy(tracker), cloudpickle.loads(cloudpickle.dumps(tracker)), tracker):
        assert each.error_bound == column.iloc[4]
        each.step(TIMES[5])
        assert each.error_bound == each.error_bound == column.iloc[5]


def test_there_is_none_without_a_contraction():
    case = Classes().forward_backward_4a()
    tracker = case.problem.tracker(case.method)
    tracker.step(0)
    assert tracker.error_bound is None


def test_it_follows_a_moving_curvature():
    tracker, x, weight = weighted()
    for t, value in enumerate([1.0, 0.01, 3.0]):
        tracker.step(t, {weight: value})
        assert tracker.error_bound == pytest.approx(1 - tracker.value(x))


def test_a_refused_sample_never_lends_its_curvature_to_the_one_before():
    tracker, _, weight = weighted()
    for t, is_read in enumerate([True, False]):
        tracker.step(t, {weight: 0.1})
        expected = tracker.error_bound if is_read else None
        with pytest.raises(tvopt.MethodError, match="unsafe"):
            tracker.step(t, {weight: 100.0})
        assert tracker.error_bound == expected


def test_a_refused_sample_leaves_it_as_it_was():
    classes = Classes()
    case = classes.admm_8()
    tracker, twin = (case.problem.tracker(case.method) for _ in range(2))
    tracker.step(0), twin.step(0)
    with pytest.raises(tvopt.SignalError):
        tracker.step(1, {classes.d: np.full(3, np.nan)})
    assert tracker.error_bound == twin.error_bound > 0


def test_it_is_not_zero_where_rounding_stops_the_steps():
    tracker, x, _ = weighted()
    tracker.run(np.zeros(500))
    assert tracker.residual == 0
    assert abs(tracker.value(x) - 1) <= tracker.error_bound < 1e-12


@pytest.mark.filterwarnings("ignore::tvopt.TrackingWarning")
@pytest.mark.parametrize(
    "kind", [tvopt.ForwardBackward, tvopt.DualAscent, tvopt.DouglasRachford, tvopt.ADMM]
)
def test_it_sees_through_a_bound_that_holds_the_method_at_a_wrong_answer(kind):
    x = cp.Variable(2)
    problem = tvopt.Problem(cp.Minimize(cp.sum_squares(x - [3, 4])), [x[0] + x[1] <= 3])
    tracker = problem.tracker(kind(step=0.3, bound=tvopt.Ball(0.5)))
    tracker.run(np.zeros(300))
    assert tracker.residual < 1e-9
    assert 0.1 < np.linalg.norm(tracker.value(x) - [1, 2]) <= tracker.error_bound


@pytest.mark.parametrize("method", ["forward_backward", "douglas_rachford", "admm"])
def test_a_plain_run_takes_no_eigenvalues_for_it_but_asking_does(method):
    x, data = cp.Variable(3), tvopt.Parameter((5, 3), signal=wave(5, 3))
    cost = cp.sum_squares(data @ x - 1) + cp.sum_squares(x)
    problem = tvopt.Problem(cp.Minimize(cost), [x <= 0.1])
    exact = problem.track(TIMES, method, reference=True).to_frame()
    tracker = problem.tracker(method)
    quick = tracker.run(TIMES).to_frame().error_bound
    assert (exact.error_bound <= quick * (1 + 1e-9)).all()
    assert (exact.error_bound < quick).any()

    tracker = problem.tracker(method)
    for t, expected in exact.error_bound.items():
        tracker.step(t)
        assert tracker.error_bound == expected


def test_it_outlives_a_retuning():
    x, weight = cp.Variable(), cp.Parameter(nonneg=True, value=1.0)
    target = tvopt.Parameter(signal=np.sin)
    tracker = tvopt.Problem(cp.Minimize(weight * (x - target) ** 2)).tracker("proximal_point")
    for t in range(100):  # the weight falls far enough for every review to retune
        tracker.step(t, {weight: 0.9**t})
        assert tracker.error_bound == pytest.approx(abs(tracker.value(x) - np.sin(t)), abs=1e-9)


def test_it_allows_for_the_error_of_an_inner_solve_on_a_cone():
    x, weights, centre = cp.Variable(3), np.array([1, 3, 9]), wave(3, size=5)
    cost = weights @ cp.square(x - tvopt.Parameter(3, signal=centre))
    problem = tvopt.Problem(cp.Minimize(cost), [cp.norm(x) <= 0.3])
    run = problem.track(10 * TIMES, tvopt.ProximalPoint(step=1.0, iterations=8))

    def minimizer(t):
        def at(multiplier):
            return weights * centre(t) / (weights + multiplier)

        return at(brentq(lambda each: np.linalg.norm(at(each)) - 0.3, 0, 1e4, xtol=1e-14))

    errors = np.linalg.norm(run.value(x) - [minimizer(t) for t in run.times], axis=1)
    assert (errors <= run.to_frame().error_bound).all()
    assert run.to_frame().error_bound.max() < 1e-3


def test_a_large_sparse_model_gets_one_without_eigenvalues():
    size, differences = 600, sp.eye_array(599, 600, k=1) - sp.eye_array(599, 600)
    x, signal = cp.Variable(size), wave(size)
    cost = cp.sum_squares(x - tvopt.Parameter(size, signal=signal)) + cp.sum_squares(cp.diff(x))
    run = tvopt.Problem(cp.Minimize(cost)).track(TIMES, tvopt.ADMM(step=2.0))
    system = np.eye(size) + differences.T @ differences
    exact = np.linalg.solve(system, np.transpose([signal(t) for t in TIMES])).T
    ratios = run.to_frame().error_bound / np.linalg.norm(run.value(x) - exact, axis=1)
    assert 1 <= ratios.min() <= ratios.max() < 30


@pytest.mark.filterwarnings("ignore::tvopt.TrackingWarning")
@pytest.mark.parametrize("kind", [tvopt.ADMM, tvopt.DouglasRachford])
@pytest.mark.parametrize("options", [{}, {"iterations": 3}, {"relaxation": 1.5}, {"predict": 1}])
@pytest.mark.parametrize("price", [0.0, 0.5])
def test_it_stays_tight_under_a_light_penalty_and_holds_when_that_ends(kind, options, price):
    x, times, weights = cp.Variable(3), 0.01 * np.arange(500), np.array([1.0, 3.0, 9.0])
    gains = 1 + 0.1 * np.sin(times)[:, None]
    targets = 2 + 0.2 * np.array([wave(3)(t) for t in times]) + 3 * (times >= 4)[:, None]
    gain = tvopt.Parameter(signal=tvopt.Table(gains[:, 0], times))
    target = tvopt.Parameter(3, signal=tvopt.Table(targets, times))
    cost = weights @ cp.square(gain * x - target) + price * cp.norm1(x)
    run = tvopt.Problem(cp.Minimize(cost), [x <= 4]).track(times, kind(**options))
    exact = np.minimum(targets / gains - price / (2 * weights * gains**2), 4)
    errors = np.linalg.norm(run.value(x) - exact, axis=1)
    bounds = run.to_frame().error_bound.to_numpy()
    assert (errors <= bounds).all()
    assert (bounds[300:400] < 100 * errors[300:400] + 1e-5).all()
    assert "relaxation" in options or errors[300:400].max() < 1e-7
