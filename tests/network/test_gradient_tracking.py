"""Gradient tracking against NIDS as its paper writes it, and against centralized solutions."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tvopt
from tests.network.builders import copies, fit, path, ring
from tests.support import solve

TIMES = 0.1 * np.arange(12)
LASSO = 0.3


def shrink(v, threshold):
    return np.sign(v) * np.maximum(abs(v) - threshold, 0)


def gradients(case, x, t):
    rows = zip(case.A, case.signals, x, strict=True)
    return np.array([2 * A.T @ (A @ own - b(t)) for A, b, own in rows])


def incidence(edges, count):
    return np.array([np.eye(count)[i] - np.eye(count)[j] for i, j in edges])


def test_at_rest_the_iterates_are_those_of_nids():
    case, step, B = fit(5, path, lasso=LASSO), 0.02, incidence(path(5), 5)
    mixing = np.eye(5) - B.T @ (B / (abs(B) @ abs(B).sum(axis=0))[:, None])
    former = np.zeros((5, 3))
    z, expected = former - step * gradients(case, former, 0.0), []
    for _ in range(20):
        x = shrink(z, step * LASSO)
        change = gradients(case, x, 0.0) - gradients(case, former, 0.0)
        z, former = z - x + mixing @ (2 * x - former - step * change), x
        expected.append(x)

    run = case.network.track(np.zeros(20), tvopt.GradientTracking(step=step))
    assert_allclose(copies(run, case.x, 5), expected, atol=1e-12)


@pytest.mark.parametrize(("iterations", "spacing"), [(1, 0.0), (3, 0.0), (2, 0.01)])
def test_in_motion_both_gradients_are_of_the_present_sample(iterations, spacing):
    case, step, B = fit(lasso=LASSO), 0.02, incidence(ring(5), 5)
    x, p, expected = np.zeros((5, 3)), np.zeros((5, 3)), []
    for t in TIMES:
        for _ in range(iterations):
            new_x = shrink(x - step * (gradients(case, x, t) + B.T @ p), step * LASSO)
            u = 2 * new_x - x - step * (gradients(case, new_x, t) - gradients(case, x, t))
            u = spacing * np.round(u / spacing) if spacing else u
            x, p = new_x, p + B @ u / (4 * step)
        expected.append(x)

    method = tvopt.GradientTracking(step=step, iterations=iterations)
    run = case.network.track(TIMES, method, quantize=spacing)
    assert_allclose(copies(run, case.x, 5), expected, atol=1e-12)


def unlike_agents(scale):
    """Each has its own kind of g. One has no curvature, and one has a variable of its own."""
    rng = np.random.default_rng(1)
    x, y = cp.Variable(4, name="x"), cp.Variable(2, name="y")
    A, B, C = rng.standard_normal((3, 3, 4))
    weight = tvopt.Parameter(nonneg=True, signal=lambda t: 1 + t)
    parts = [
        (weight * cp.sum_squares(A @ x - 3), [x <= 0.4]),
        (5 * cp.sum(cp.logistic(B @ x)) + 0.1 * cp.norm1(x), []),
        (cp.sum(x), [cp.norm(x) <= 0.7]),
        (cp.sum(cp.huber(C @ x + 1)) + cp.sum_squares(y - x[:2]), [cp.sum(y) + x[3] == 1]),
    ]
    agents = [tvopt.Problem(cp.Minimize(scale * cost), limits) for cost, limits in parts]
    weight.value = 2.0
    limits = [each for _, own in parts for each in own]
    solve(cp.Minimize(sum(cost for cost, _ in parts)), limits)
    return tvopt.Network(dict(enumerate(agents)), graph=path(4)), x, y, limits


@pytest.mark.filterwarnings("ignore:The tracker is lagging")
@pytest.mark.parametrize(("scale", "step"), [(1.0, None), (1e-5, None), (1e5, None), (1.0, 0.02)])
def test_at_rest_it_reaches_the_centralized_solution(scale, step):
    network, x, y, limits = unlike_agents(scale)
    tracker = network.tracker(tvopt.GradientTracking(step=step))
    tracker.run(np.r_[0.0, 0.5, np.ones(20_000)], keep=[])
    for agent in range(4):
        assert_allclose(tracker.value(x, agent=agent), x.value, atol=1e-7)
    assert_allclose(tracker.value(y), y.value, atol=1e-7)
    for each in limits:
        assert_allclose(tracker.dual(each) / scale, each.dual_value, atol=1e-5)
    assert tracker.status == "tracking"


def test_a_solved_start_is_a_fixed_point():
    network, x, *_ = unlike_agents(1.0)
    run = network.track(np.ones(5), "gradient_tracking", start="solve")
    assert_allclose(copies(run, x, 4), np.broadcast_to(x.value, (5, 4, 4)), atol=1e-5)


def test_agents_without_neighbours_take_forward_backward_steps():
    case = fit(1, None, lasso=LASSO)
    alone = case.network.agents[0].track(TIMES, tvopt.ForwardBackward(step=0.02))
    run = case.network.track(TIMES, tvopt.GradientTracking(step=0.02), quantize=0.1)
    assert_allclose(run.value(case.x), alone.value(case.x), atol=1e-12)


def test_the_step_is_safe_up_to_the_limit_and_refused_from_there():
    case = fit(6)
    limit = 2 / max(np.linalg.eigvalsh(2 * A.T @ A)[-1] for A in case.A)
    run = case.network.track(np.zeros(1000), tvopt.GradientTracking(step=0.99 * limit))
    assert_allclose(run.value(case.x)[-1], case.solution(0.0), atol=1e-9)
    with pytest.raises(tvopt.MethodError, match=r"in agent \d, the step .* is unsafe"):
        case.network.track(TIMES, tvopt.GradientTracking(step=1.01 * limit))


def test_what_does_not_fit_is_refused_with_the_reason():
    x = cp.Variable(2, name="x")
    easy = tvopt.Problem(cp.Minimize(cp.sum_squares(x)))
    hard = tvopt.Problem(cp.Minimize(cp.norm1(np.ones((3, 2)) @ x - np.arange(3))))
    network = tvopt.Network({"easy": easy, "hard": hard})
    with pytest.raises(tvopt.MethodError, match=r"agent 'hard', the prox of `.*` has no closed"):
        network.tracker("gradient_tracking")
    assert "gradient_tracking does not fit: in agent 'hard'" in " ".join(network.explain().split())
    with pytest.raises(tvopt.MethodError, match=r"agents of a tvopt\.Network"):
        easy.tracker("gradient_tracking")
    assert "NIDS" in fit().network.explain("gradient_tracking")
