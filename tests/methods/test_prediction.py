import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import tvopt
from tests.support import solve, wave

EVEN = 0.005 * np.arange(1500)
UNEVEN = np.cumsum(np.random.default_rng(0).uniform(0.002, 0.008, 1500))
A = np.random.default_rng(1).standard_normal((30, 10))
KINDS = [tvopt.ForwardBackward, tvopt.ADMM, tvopt.DouglasRachford]


def regression(signal, times, nonneg=False):
    """The problem, and the error of a method on it over the second half of the samples."""
    x, b = cp.Variable(10, nonneg=nonneg), cp.Parameter(30)
    truth = np.array([signal(t) for t in times])
    problem = tvopt.Problem(
        cp.Minimize(cp.sum_squares(A @ x - b)), signals={b: tvopt.Table(truth @ A.T, times)}
    )
    if nonneg:
        truth = problem.track(times, tvopt.ADMM(iterations=500, tol=1e-10)).value(x)

    def error(method):
        return np.linalg.norm((problem.track(times, method).value(x) - truth)[len(times) // 2 :])

    return error


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("times", [EVEN, UNEVEN], ids=["even", "uneven"])
def test_each_order_gains_on_a_smooth_path(kind, times):
    error = regression(wave(10), times)
    plain, first, second = (error(kind(predict=order)) for order in range(3))
    assert first < plain / 20
    assert second < first / 2


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("times", [EVEN, UNEVEN], ids=["even", "uneven"])
def test_prediction_gains_where_constraints_come_and_go(kind, times):
    error = regression(wave(10), times, nonneg=True)
    assert error(kind(predict=1)) < error(kind()) / 4


def noisy(size):
    rng = np.random.default_rng(2)
    return lambda t: wave(10)(t) + size * rng.standard_normal(10)


ROUGH = {
    "faint noise": lambda: noisy(1e-3),
    "noise": lambda: noisy(1e-2),
    "loud noise": lambda: noisy(1.0),
    "rare jumps": lambda: lambda t: wave(10)(t + 2 * (t // 1.3)),
    "frequent jumps": lambda: lambda t: wave(10)(t + 2 * (t // 0.07)),
    "held samples": lambda: lambda t: wave(10)(0.05 * (t // 0.05)),
}


@pytest.mark.parametrize("kind", KINDS[:2])
@pytest.mark.parametrize("signal", ROUGH)
@pytest.mark.parametrize("times", [EVEN, UNEVEN], ids=["even", "uneven"])
def test_noise_and_jumps_cost_little(kind, signal, times):
    error = regression(ROUGH[signal](), times, nonneg=True)
    assert max(error(kind(predict=1)), error(kind(predict=2))) < 2 * error(kind())


@pytest.mark.parametrize("order", [1, 2])
def test_ringing_on_a_polyhedral_problem_dies_out_at_rest(order):
    x = cp.Variable(10)
    objective = cp.Minimize(cp.norm1(A @ x - np.cos(np.arange(30))))
    run = tvopt.Problem(objective).track(np.arange(30_000), tvopt.ADMM(predict=order), keep=[])
    assert run.to_frame().objective.iloc[-1] == pytest.approx(solve(objective).value, rel=1e-6)


def test_the_forecast_is_what_error_before_measures():
    x, target = cp.Variable(2), tvopt.Parameter(2, signal=lambda t: np.array([t, -2 * t]))
    problem = tvopt.Problem(cp.Minimize(cp.sum_squares(x - target)), [x[0] <= 101.5])
    tracker = problem.tracker(tvopt.ForwardBackward(predict=1))
    tracker.run(np.linspace(0, 100, 1001))
    np.testing.assert_allclose(tracker.forecast(x), [100.1, -200.2], atol=1e-6)
    np.testing.assert_allclose(tracker.forecast(x, 102), [101.5, -204], atol=1e-6)
    expected = np.linalg.norm(tracker.forecast(x, 101) - [101, -202])
    row = tracker.run([101], reference=True).to_frame().iloc[0]
    assert row.error_before == pytest.approx(expected, abs=1e-6)


def test_datetimes_and_repeated_times_are_understood():
    times = pd.date_range("2024-01-01", periods=400, freq="250ms")
    x, target = cp.Variable(), tvopt.Parameter(signal=lambda t: (t - times[0]).total_seconds())
    problem = tvopt.Problem(cp.Minimize(cp.square(x - target)))
    tracker = problem.tracker(tvopt.ForwardBackward(predict=1))
    tracker.run(times)
    assert tracker.forecast(x) == pytest.approx(100.0, abs=1e-4)
    tracker.step(times[-1])
    assert tracker.forecast(x) == pytest.approx(99.75)


POLYHEDRAL = {
    "absolute": lambda x, b: cp.norm1(A @ x - b),
    "largest": lambda x, b: cp.norm_inf(A @ x - b),
    "barely curved": lambda x, b: cp.norm1(A @ x - b) + 0.1 * cp.sum_squares(x),
}


@pytest.mark.filterwarnings("ignore::tvopt.TrackingWarning")
@pytest.mark.parametrize("kind", KINDS[1:])
@pytest.mark.parametrize("cost", POLYHEDRAL)
@pytest.mark.parametrize("pace", [0.0, 0.1])
def test_piecewise_linear_costs_take_little_harm(kind, cost, pace):
    x, b = cp.Variable(10), tvopt.Parameter(30, signal=lambda t: wave(30)(pace * t))
    problem, times = tvopt.Problem(cp.Minimize(POLYHEDRAL[cost](x, b))), EVEN[:1000]
    exact = problem.track(times[::5], "exact").value(x)
    plain, predicting = (
        np.linalg.norm(problem.track(times, kind(predict=order)).value(x)[::5] - exact, axis=1)
        for order in (0, 1)
    )
    assert np.linalg.norm(predicting[10:]) < 1.5 * np.linalg.norm(plain[10:])
