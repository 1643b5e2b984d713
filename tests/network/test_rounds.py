"""The iterates against the recursions written out in NumPy, and what an agent can know."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tvopt
from tests.network.builders import copies, fit, path, ring
from tests.support import wave

TIMES = 0.1 * np.arange(12)


def local_solve(case, i, t, penalty, slope):
    A = case.A[i]
    return np.linalg.solve(2 * A.T @ A + penalty * np.eye(3), 2 * A.T @ case.signals[i](t) - slope)


@pytest.mark.parametrize("iterations", [1, 3])
def test_admm_is_the_textbook_recursion(iterations):
    case, step, edges = fit(), 0.7, ring(5)
    z = {edge: np.zeros(3) for edge in edges}
    p = {(i, edge): np.zeros(3) for edge in edges for i in edge}
    expected = []
    for t in TIMES:
        for _ in range(iterations):
            slopes = [sum(p[i, e] - step * z[e] for e in edges if i in e) for i in range(5)]
            x = [local_solve(case, i, t, 2 * step, slopes[i]) for i in range(5)]
            z = {e: sum(x[i] + p[i, e] / step for i in e) / 2 for e in edges}
            p = {(i, e): p[i, e] + step * (x[i] - z[e]) for i, e in p}
        expected.append(x)

    run = case.network.track(TIMES, tvopt.ADMM(step=step, iterations=iterations))
    assert_allclose(copies(run, case.x, 5), expected, atol=1e-12)
    assert_allclose(run.value(case.x), np.mean(expected, axis=1), atol=1e-12)
    frame, apart = run.to_frame(), expected - np.mean(expected, axis=1, keepdims=True)
    assert_allclose(frame["disagreement"], np.linalg.norm(apart, axis=(1, 2)), atol=1e-12)
    assert (frame["messages"] == 10 * iterations).all()
    assert (frame["messages_lost"] == 0).all()


@pytest.mark.parametrize(
    ("bound", "project"),
    [
        (tvopt.Ball(0.2), lambda y: y * min(1, 0.2 / np.linalg.norm(y))),
        (tvopt.Box(-0.1, 0.2), lambda y: np.clip(y, -0.1, 0.2)),
    ],
)
def test_bounded_admm_projects_each_end_of_each_link(bound, project):
    case, step, edges = fit(), 0.7, ring(5)
    y = {(i, edge): np.zeros(3) for edge in edges for i in edge}
    expected = []
    for t in TIMES:
        z = {e: sum(y[i, e] for i in e) / (2 * step) for e in edges}
        slopes = [sum(y[i, e] - 2 * step * z[e] for e in edges if i in e) for i in range(5)]
        x = [local_solve(case, i, t, 2 * step, slopes[i]) for i in range(5)]
        y = {(i, e): project(y[i, e] + step * (x[i] - z[e])) for i, e in y}
        expected.append(x)

    run = case.network.track(TIMES, tvopt.ADMM(step=step, bound=bound))
    assert_allclose(copies(run, case.x, 5), expected, atol=1e-12)
    assert (
        abs(
            run.value(case.x) - case.network.track(TIMES, tvopt.ADMM(step=step)).value(case.x)
        ).max()
        > 1e-3
    )


def test_a_bound_that_stays_active_warns():
    with pytest.warns(tvopt.TrackingWarning, match="bounding set"):
        fit().network.track(np.zeros(30), tvopt.ADMM(bound=tvopt.Ball(0.01)))


def test_dual_decomposition_is_dual_ascent_on_the_agreement():
    case, step, edges = fit(), 0.1, ring(5)
    incidence = np.array([np.eye(5)[i] - np.eye(5)[j] for i, j in edges])
    p, expected, residuals = np.zeros((5, 3)), [], []
    for t in TIMES:
        x = np.array([local_solve(case, i, t, 0.0, (incidence.T @ p)[i]) for i in range(5)])
        p = p + step * incidence @ x
        expected.append(x)
        residuals.append(step * np.linalg.norm(incidence @ x))

    run = case.network.track(TIMES, tvopt.DualAscent(step=step))
    assert_allclose(copies(run, case.x, 5), expected, atol=1e-12)
    assert_allclose(run.to_frame()["residual"], residuals, atol=1e-12)


def test_the_dual_step_is_refused_from_the_limit_of_corollary_6():
    case = fit(6)  # an even ring has σ²_max = 4
    limit = 2 * min(np.linalg.eigvalsh(2 * A.T @ A)[0] for A in case.A) / 4
    case.network.track(TIMES, tvopt.DualAscent(step=0.99 * limit))
    with pytest.raises(tvopt.MethodError, match=r"in agent \d, the step .* is unsafe"):
        case.network.track(TIMES, tvopt.DualAscent(step=1.01 * limit))


@pytest.mark.parametrize(
    ("method", "lasso"),
    [
        (tvopt.ADMM(), 0.0),
        (tvopt.ADMM(), 0.1),
        (tvopt.ADMM(step=1.0, iterations=2), 0.0),
        (tvopt.ADMM(bound=tvopt.Ball(0.5)), 0.0),
        (tvopt.DualAscent(), 0.0),
        (tvopt.GradientTracking(), 0.0),
        (tvopt.GradientTracking(step=0.02, iterations=2), 0.01),
    ],
)
def test_news_travels_one_hop_a_round(method, lasso):
    changed_at, usual = 3, wave(6, seed=0)
    signals = {0: lambda t: usual(t) + (t >= TIMES[changed_at])}
    first, second = (
        copies(case.network.track(TIMES, method), case.x, 7)
        for case in (fit(7, path, lasso=lasso), fit(7, path, signals=signals, lasso=lasso))
    )
    for hops in range(7):
        arrival = changed_at + hops // method.iterations
        assert_array_equal(first[:arrival, hops], second[:arrival, hops])
        assert (first[arrival, hops] != second[arrival, hops]).any()


def test_lost_messages_only_delay_news():
    signals = {0: lambda t: np.ones(6)}
    first, second = (
        copies(case.network.track(np.arange(40), loss=0.3, seed=1), case.x, 7)
        for case in (fit(7, path), fit(7, path, signals=signals))
    )
    differs = (first != second).any(axis=2)
    arrivals = differs.argmax(axis=0)
    assert differs[-1].all()
    assert (np.diff(arrivals) >= 1).all()
    assert arrivals[-1] > 6
