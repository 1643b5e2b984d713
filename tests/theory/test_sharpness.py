"""The bounds can be reached, and so they can fail."""

import cvxpy as cp
import numpy as np
import pytest

import tvopt
from tests.theory.classes import Classes
from tvopt.methods import forward_backward

CURVATURES, VELOCITY = np.array([1.0, 4.0]), np.array([0.3, 0.0])
TIMES = 0.1 * np.arange(120)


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
    run = drifting().track(TIMES, method, reference=True)
    certificate, last = run.certificate(), run.to_frame().iloc[-1]
    assert certificate.holds
    assert certificate.floor == pytest.approx(0.03 / (1 - rate), rel=1e-6)
    assert last.error_before == pytest.approx(certificate.floor, rel=1e-3)
    assert last.error == pytest.approx(certificate.error_floor, rel=1e-3)
    assert last.error == pytest.approx(last.error_bound, rel=1e-3)


def test_an_understated_rate_fails(monkeypatch):
    honest = forward_backward.gradient_rate
    monkeypatch.setattr(forward_backward, "gradient_rate", lambda *each: 0.999 * honest(*each))
    run = drifting().track(TIMES, tvopt.ForwardBackward(step=0.2), reference=True)
    certificate = run.certificate()
    assert certificate.holds is False
    assert not certificate.guarantees["error"].holds
    assert "FAILS" in str(certificate)


def test_an_understated_alpha_fails(monkeypatch):
    monkeypatch.setattr(forward_backward.PrimalRecursion, "stride", tvopt.methods.rates.number(0))
    start = {"start": {(x := cp.Variable()): 1.0}, "reference": True}
    run = tvopt.Problem(cp.Minimize(x**2)).track(TIMES, tvopt.ForwardBackward(step=0.9), **start)
    assert not run.certificate().guarantees["mean_residual"].holds


def test_prediction_leaves_only_the_drift_that_it_misses():
    plain, predicting = (
        drifting(np.sin).track(TIMES / 10, tvopt.ProximalPoint(predict=order), reference=True)
        for order in (0, 1)
    )
    late = [run.certificate().measured.iloc[-20:].max() for run in (plain, predicting)]
    assert predicting.certificate().holds
    assert late[1] == pytest.approx(predicting.to_frame().error_before.iloc[-20:].max(), rel=1e-3)
    assert late[1] < late[0] / 20


@pytest.mark.parametrize("row", ["forward_backward_4a", "admm_84", "douglas_rachford_7b"])
def test_a_summable_drift_takes_the_residual_to_zero(row):
    case = getattr(Classes(), row)()
    settling = 2 - 2 / np.arange(1, 20_001)  # the k-th drift is about 1/k²
    frame = case.problem.track(settling, case.method).to_frame()
    assert frame.residual.iloc[:10].max() > 1e-2
    assert frame.residual.iloc[-100:].max() < 1e-7
    if case.rate:
        assert frame.error_bound.iloc[-1] < 1e-6


@pytest.mark.parametrize("error", [1.0, 0.05, 1e-4])
def test_the_iterations_for_an_error_are_the_fewest_that_reach_it(error):
    def run(iterations):
        method = tvopt.ForwardBackward(step=0.2, iterations=iterations)
        return drifting().track(TIMES, method, reference=True)

    needed = run(2).certificate().iterations_for(error)
    assert run(needed).to_frame().error.max() <= error
    assert needed == 1 or run(needed - 1).to_frame().error.max() > error


def test_the_period_for_an_error_reaches_it():
    method = tvopt.ForwardBackward(step=0.2)
    period = drifting().track(TIMES, method, reference=True).certificate().period_for(0.01)
    faster = drifting().track(period * np.arange(120), method, reference=True)
    assert faster.to_frame().error.max() == pytest.approx(0.01, rel=1e-3)
