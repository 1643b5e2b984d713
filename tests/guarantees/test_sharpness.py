"""The bounds can be reached, and so they can fail."""

import cvxpy as cp
import numpy as np
import pytest

import tvopt
from tests.guarantees.classes import Classes
from tvopt.engine.vector import number
from tvopt.guarantees import forward_backward

CURVATURES, VELOCITY = np.array([1.0, 4.0]), np.array([0.3, 0.0])
TIMES = 0.1 * np.arange(100)


def drifting(path=lambda t: t):
    """The minimizer moves along the flattest direction, where the contraction is slowest."""
    x, centre = cp.Variable(2), tvopt.Parameter(2, signal=lambda t: path(t) * VELOCITY)
    return tvopt.Problem(cp.Minimize(0.5 * CURVATURES @ cp.square(x - centre)))


@pytest.mark.parametrize(
    ("method", "rate"),
    [
        (tvopt.ForwardBackward(step=0.2), 0.8),
        (tvopt.ForwardBackward(step=0.2, iterations=3), 0.8**3),
        (tvopt.ForwardBackward(step=0.2, relaxation=0.5), 0.9),
        (tvopt.ProximalPoint(step=0.25), 0.8),
    ],
)
def test_a_linear_drift_reaches_the_floor(method, rate):
    run = drifting().track(TIMES, method, reference=11)
    certificate, last = run.certificate(), run.to_frame().iloc[-1]
    assert certificate.holds
    assert certificate.floor == pytest.approx(0.03 / (1 - rate), rel=1e-6)
    assert last.error_before == pytest.approx(certificate.floor, rel=1e-3)
    assert last.error == pytest.approx(certificate.error_floor, rel=1e-3)
    assert last.error == pytest.approx(last.error_bound, rel=1e-3)


def test_an_understated_rate_fails(monkeypatch):
    honest = forward_backward.gradient_rate
    monkeypatch.setattr(forward_backward, "gradient_rate", lambda *each: 0.999 * honest(*each))
    run = drifting().track(TIMES, tvopt.ForwardBackward(step=0.2), reference=11)
    certificate = run.certificate()
    assert certificate.holds is False
    assert not certificate.guarantees["error"].holds
    assert "FAILS" in str(certificate)


def test_an_understated_alpha_fails(monkeypatch):
    monkeypatch.setattr(forward_backward.PrimalAnalysis, "relative_step", lambda *_: number(0.0))
    x, method = cp.Variable(), tvopt.ForwardBackward(step=0.9)
    run = tvopt.Problem(cp.Minimize(x**2)).track(range(9), method, start={x: 1}, reference=True)
    assert not run.certificate().guarantees["mean_residual"].holds


def test_prediction_leaves_only_the_drift_that_it_misses():
    def drift(order):
        tracker = drifting(np.sin).tracker(tvopt.ProximalPoint(predict=order))
        tracker.run(TIMES[:80] / 10)
        certificate = tracker.run(TIMES[80:] / 10, reference=40).certificate()
        assert certificate.holds
        return certificate.drift

    assert drift(0) == pytest.approx(0.003 * np.cos(0.805), rel=1e-3)
    assert drift(1) < drift(0) / 20


@pytest.mark.parametrize("row", ["forward_backward_4a", "admm_84", "douglas_rachford_7b"])
def test_a_summable_drift_takes_the_residual_to_zero(row):
    case = getattr(Classes(), row)()
    settling = 2 - 2 / np.arange(1, 20_001)  # the k-th drift is about 1/k²
    frame = case.problem.track(settling, case.method).to_frame()
    assert frame.residual.iloc[:10].max() > 1e-2
    assert frame.residual.iloc[-100:].max() < 1e-7
    if case.rate:
        assert frame.error_bound.iloc[-1] < 1e-6


def worst_error(times, iterations):
    run = drifting().track(times, tvopt.ForwardBackward(step=0.2, iterations=iterations))
    return np.linalg.norm(run.value() - np.outer(times, VELOCITY), axis=1).max()


@pytest.fixture(scope="module")
def certificate():
    method = tvopt.ForwardBackward(step=0.2, iterations=2)
    return drifting().track(TIMES[:10], method, reference=True).certificate()


@pytest.mark.parametrize("error", [1.0, 0.05, 1e-4])
def test_the_iterations_for_an_error_are_the_fewest_that_reach_it(certificate, error):
    needed = certificate.iterations_for(error)
    assert worst_error(TIMES, needed) <= error
    assert needed == 1 or worst_error(TIMES, needed - 1) > error


def test_the_period_for_an_error_reaches_it(certificate):
    times = certificate.period_for(0.01) * np.arange(100)
    assert worst_error(times, 2) == pytest.approx(0.01, rel=1e-3)


@pytest.mark.parametrize("start", [0.0, 1e8 / 3])
def test_rounding_does_not_fail_a_step_that_is_exact(start):
    x, target = cp.Variable(), tvopt.Parameter(signal=np.sin)
    problem = tvopt.Problem(cp.Minimize(0.7 * (x - target) ** 2), [x <= 0.5])
    run = problem.track(TIMES[:32], "forward_backward", start={x: start}, reference=True)
    assert run.certificate().rate < 1e-15
    assert run.certificate().holds
    assert (
        abs(run.value() - np.minimum(np.sin(run.times), 0.5)) <= run.to_frame().error_bound
    ).all()
