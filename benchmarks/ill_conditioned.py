"""Controllers on which a running method's steps are short long before its error is."""

import cvxpy as cp
import numpy as np

from benchmarks import replay
from benchmarks.applications import Application, World, discretize


def _controller(A, B, C, weights, horizon, limit, targets, rules=None, noise=0.0) -> Application:
    """Steers Cx to each of the `targets` in turn. `rules(x, u)` adds a cost and constraints."""
    n, m = B.shape
    x, u = cp.Variable((n, horizon + 1), name="x"), cp.Variable((m, horizon), name="u")
    state, target = cp.Parameter(n, name="state"), cp.Parameter((len(C), 1), name="target")
    penalty, further = rules(x, u) if rules else (0, [])
    cost = weights[0] * cp.sum_squares(C @ x[:, 1:] - target) + weights[1] * cp.sum_squares(u)
    plant = [x[:, 0] == state, x[:, 1:] == A @ x[:, :-1] + B @ u, cp.abs(u) <= limit]

    def world() -> World:
        rng, now = np.random.default_rng(0), np.zeros(n)
        for goal in targets:
            moves = yield {state: now, target: np.reshape(goal, (-1, 1))}
            now = A @ now + B @ moves[:, 0] + noise * rng.standard_normal(n)
        yield {}

    problem = cp.Problem(cp.Minimize(cost + penalty), plant + further)
    return Application(problem, u, world, len(targets))


def _soft(output, limit, price):
    def rules(x, u):
        slack = cp.Variable(u.shape[1], nonneg=True, name="slack")
        return price * cp.sum(slack), [cp.abs(x[output, 1:]) <= limit + slack]

    return rules


def _set_points(levels, dwell, count=600):
    return np.array(levels, dtype=float)[np.arange(count) // dwell % len(levels)]


def twin_actuators() -> Application:
    """Two actuators do nearly the same, and only their difference moves the last state."""
    A = np.array([[1.01, 0.12, 0], [0.25, 0.9, 0], [0, 0.08, 1]])
    B = np.array([[0.02, 0.027], [0.45, 0.3], [0.02, 0.01]])
    targets = _set_points([[0, 6], [0, 0], [0, -3]], 70)
    return _controller(A, B, np.eye(3)[::2], (100, 0.01), 14, 25, targets, _soft(0, 0.5, 1e4))


def distillation() -> Application:
    """A high-purity column, whose two products are 140 times harder to move apart than together."""
    A, B = discretize(-np.eye(2) / 75, np.array([[0.878, -0.864], [1.082, -1.096]]) / 75, 4.0)
    targets = _set_points([[1, 0], [0, 0], [0.4, 0.6]], 80)
    return _controller(A, B, np.eye(2), (1e3, 1e-4), 20, 60, targets, _soft(1, 0.5, 1e4))


def crane() -> Application:
    """A trolley moves a load that may hardly swing."""
    flow = np.array([[0, 1, 0, 0], [0, -0.1, 2, 0], [0, 0, 0, 1], [0, 0, -6, -0.05]])
    A, B = discretize(flow, np.array([[0], [1], [0], [-0.5]]), 0.1)
    targets = _set_points([3, -1, 0.5], 110)
    return _controller(A, B, np.eye(4)[:1], (100, 1e-3), 25, 2, targets, _soft(2, 0.05, 1e4))


def integrators() -> Application:
    """Four integrators in a row follow a slow wave that their speed limit cuts off."""
    A, B = discretize(np.eye(4, k=1), np.eye(4)[:, 3:], 0.15)
    targets = 2 * np.sin(0.02 * np.arange(600))
    return _controller(A, B, np.eye(4)[:1], (1e3, 1e-3), 20, 5, targets, _soft(1, 0.22, 1e5))


def furnace() -> Application:
    """Five heaters warm a rod, so that neighbours can stand in for each other."""
    conduction = np.eye(10, k=1) + np.eye(10, k=-1) - 2.02 * np.eye(10)
    A, B = discretize(conduction, np.eye(10)[:, [2, 3, 4, 5, 6]], 0.5)
    targets = _set_points([[20, 30, 20], [30, 30, 15], [5, 5, 5]], 90)
    C = np.eye(10)[[0, 4, 9]]
    return _controller(A, B, C, (10, 1e-4), 12, 40, targets, _soft(3, 45, 1e3), noise=1e-3)


def unstable() -> Application:
    """A random plant with growing modes, nearly dependent inputs, and hard limits on their rate."""
    rng = np.random.default_rng(3)
    A = np.linalg.qr(rng.standard_normal((6, 6)))[0] * np.linspace(0.8, 1.1, 6)
    B = rng.standard_normal((6, 1)) + 0.03 * rng.standard_normal((6, 3))

    def rules(x, u):
        return 0, [cp.abs(cp.diff(u, axis=1)) <= 1]

    targets = _set_points(rng.standard_normal((4, 2)), 60)
    return _controller(A, B, np.eye(6)[:2], (1e3, 1e-3), 15, 10, targets, rules)


ALL = twin_actuators, distillation, crane, integrators, furnace, unstable


def record(application: Application) -> replay.Recording:
    """The closed loop under Clarabel. The usual oracle does not converge on all of these."""
    problem, costs = application.problem, []

    def decide(values: replay.Sample) -> np.ndarray:
        replay.assign(values)
        costs.append(problem.solve(cp.CLARABEL))
        return application.x.value.copy()

    samples, solutions = zip(*replay.closed_loop(application, decide), strict=True)
    tables = {p: np.array([each[p] for each in samples]) for p in samples[0]}
    solved = np.arange(len(samples)), np.array(solutions), np.array(costs)
    return replay.Recording(problem, application.x, tables, *solved)
