"""With an explicit step, each method is its textbook recursion, transcribed here in NumPy."""

import cvxpy as cp
import numpy as np
import pytest

import tvopt
from tests.support import wave

N, M = 6, 9
TIMES = 0.1 * np.arange(30)
RNG = np.random.default_rng(0)
A, C = RNG.standard_normal((M, N)), RNG.standard_normal((3, N))
H, EYE = A.T @ A, np.eye(N)
b_at, d_at = wave(M, seed=1, size=2), wave(3, seed=2)

repeats = pytest.mark.parametrize(("iterations", "relaxation"), [(1, None), (3, 0.7), (2, 1.2)])


def soft(v, threshold):
    return np.sign(v) * np.maximum(abs(v) - threshold, 0)


def fit():
    x, b = cp.Variable(N, name="x"), tvopt.Parameter(M, signal=b_at)
    return x, 0.5 * cp.sum_squares(A @ x - b)


def iterates(operator, state, iterations, relaxation):
    """The state before and after the last step of each sample."""
    for t in TIMES:
        for _ in range(iterations):
            before, state = state, state + (relaxation or 1) * (operator(state, t) - state)
        yield t, before, state


def close(found, expected):
    np.testing.assert_allclose(found, np.array(expected), rtol=0, atol=1e-9)


@repeats
def test_projected_gradient(iterations, relaxation):
    x, cost = fit()
    method = tvopt.ProjectedGradient(step=0.03, iterations=iterations, relaxation=relaxation)
    run = tvopt.Problem(cp.Minimize(cost), [cp.norm(x) <= 0.5]).track(TIMES, method)

    def operator(s, t):
        v = s - 0.03 * A.T @ (A @ s - b_at(t))
        return v * min(1, 0.5 / np.linalg.norm(v))

    steps = list(iterates(operator, np.zeros(N), iterations, relaxation))
    close(run.value(x), [after for *_, after in steps])
    close(run.to_frame().residual, [np.linalg.norm(operator(s, t) - s) for t, s, _ in steps])


@repeats
def test_proximal_point(iterations, relaxation):
    x, cost = fit()
    method = tvopt.ProximalPoint(step=0.4, iterations=iterations, relaxation=relaxation)
    run = tvopt.Problem(cp.Minimize(cost)).track(TIMES, method, start={x: np.ones(N)})

    def operator(s, t):
        return np.linalg.solve(EYE + 0.4 * H, s + 0.4 * A.T @ b_at(t))

    close(run.value(x), [s for *_, s in iterates(operator, np.ones(N), iterations, relaxation)])


def test_proximal_point_through_an_inner_solve():
    x, cost = fit()
    problem = tvopt.Problem(cp.Minimize(cost + 0.5 * cp.norm1(x)))
    run = problem.track(TIMES, tvopt.ProximalPoint(step=0.4))
    assert "inner solve" in problem.explain("proximal_point").split("Other methods")[0]

    def operator(s, t):
        u = s
        for _ in range(2000):
            u = soft(u - 0.03 * (A.T @ (A @ u - b_at(t)) + (u - s) / 0.4), 0.03 * 0.5)
        return u

    close(run.value(x), [s for *_, s in iterates(operator, np.zeros(N), 1, None)])


@repeats
def test_forward_backward(iterations, relaxation):
    x, cost = fit()
    method = tvopt.ForwardBackward(step=0.03, iterations=iterations, relaxation=relaxation)
    run = tvopt.Problem(cp.Minimize(cost + 2 * cp.norm1(x)), [x <= 0.2]).track(TIMES, method)

    def operator(s, t):
        return np.minimum(soft(s - 0.03 * A.T @ (A @ s - b_at(t)), 0.06), 0.2)

    states = [s for *_, s in iterates(operator, np.zeros(N), iterations, relaxation)]
    close(run.value(x), np.minimum(states, 0.2))


def test_forward_backward_with_a_moving_matrix_and_weight():
    x, data_at = cp.Variable(N), wave(M, N, seed=3)
    data = tvopt.Parameter((M, N), signal=data_at)
    weight = tvopt.Parameter(nonneg=True, signal=lambda t: abs(t - 1.0))
    cost = cp.sum(cp.logistic(data @ x)) + weight * cp.norm1(x)
    run = tvopt.Problem(cp.Minimize(cost)).track(TIMES, tvopt.ForwardBackward(step=0.1))

    def operator(s, t):
        gradient = data_at(t).T @ (1 / (1 + np.exp(-data_at(t) @ s)))
        return soft(s - 0.1 * gradient, 0.1 * abs(t - 1.0))

    close(run.value(x), [s for *_, s in iterates(operator, np.zeros(N), 1, None)])


@repeats
def test_dual_ascent(iterations, relaxation):
    (x, cost), d = fit(), tvopt.Parameter(3, signal=d_at)
    constraints = [C[:2] @ x <= d[:2], C[2] @ x == d[2]]
    method = tvopt.DualAscent(step=0.02, iterations=iterations, relaxation=relaxation)
    run = tvopt.Problem(cp.Minimize(cost), constraints).track(TIMES, method)

    def primal(p, t):
        return np.linalg.solve(H, A.T @ b_at(t) - C.T @ p)

    def operator(p, t):
        return np.maximum(p + 0.02 * (C @ primal(p, t) - d_at(t)), [0, 0, -np.inf])

    steps = list(iterates(operator, np.zeros(3), iterations, relaxation))
    close(run.value(x), [primal(p, t) for t, p, _ in steps])
    close(np.c_[run.dual(constraints[0]), run.dual(constraints[1])], [p for *_, p in steps])


@repeats
@pytest.mark.parametrize("moving_g", [False, True])
def test_douglas_rachford(iterations, relaxation, moving_g):
    x, cost = fit()
    shift_at = (lambda t: 0.3 + 0.1 * t) if moving_g else (lambda t: 0.3)
    shift = tvopt.Parameter(signal=shift_at) if moving_g else 0.3
    g = cp.norm1(x - shift)
    method = tvopt.DouglasRachford(step=0.2, g=[g], iterations=iterations, relaxation=relaxation)
    run = tvopt.Problem(cp.Minimize(cost + 2 * g)).track(TIMES, method)

    def prox_g(z, t):
        return shift_at(t) + soft(z - shift_at(t), 0.4)

    def operator(z, t):
        u = prox_g(z, t)
        return z + np.linalg.solve(EYE + 0.2 * H, 2 * u - z + 0.2 * A.T @ b_at(t)) - u

    steps = iterates(operator, np.zeros(N), iterations, relaxation)
    close(run.value(x), [prox_g(z, t) for t, _, z in steps])


@repeats
@pytest.mark.parametrize("moving_b", [False, True])
def test_admm(iterations, relaxation, moving_b):
    (x, cost), z = fit(), cp.Variable(3, name="z")
    d, e = tvopt.Parameter(3, signal=d_at), tvopt.Parameter(3, signal=wave(3, seed=5))
    first = np.array([[2.0, 1, 0], [0, -1, 1], [1, 0, 3]])

    def B_at(t):
        return first + moving_b * np.sin(t) * np.eye(3)

    B = tvopt.Parameter((3, 3), signal=B_at) if moving_b else first
    link = C @ x + B @ z == d
    method = tvopt.ADMM(step=0.7, blocks=([x], [z]), iterations=iterations, relaxation=relaxation)
    problem = tvopt.Problem(cp.Minimize(cost + 0.5 * cp.sum_squares(z - e)), [link])
    run = problem.track(TIMES, method, start={z: np.ones(3)})

    zk, p, expected = np.ones(3), np.zeros(3), []
    for t in TIMES:
        Bk, c, gamma = B_at(t), d_at(t), relaxation or 1
        for _ in range(iterations):
            xk = np.linalg.solve(H + 0.7 * C.T @ C, A.T @ b_at(t) - C.T @ (p + 0.7 * (Bk @ zk - c)))
            moved = gamma * (C @ xk - c) - (1 - gamma) * Bk @ zk
            zk = np.linalg.solve(
                np.eye(3) + 0.7 * Bk.T @ Bk, e.signal(t) - Bk.T @ (p + 0.7 * moved)
            )
            p = p + 0.7 * (moved + Bk @ zk)
        expected.append(np.r_[xk, zk, p])
    close(np.c_[run.value(x), run.value(z), run.dual(link)], expected)


def test_tol_ends_a_sample_at_the_first_small_residual():
    x, cost = fit()
    method = tvopt.ForwardBackward(step=0.03, iterations=10_000, tol=1e-3)
    run = tvopt.Problem(cp.Minimize(cost)).track(TIMES[:3], method)
    state, expected = np.zeros(N), []
    for t in TIMES[:3]:
        while True:
            before, state = state, state - 0.03 * A.T @ (A @ state - b_at(t))
            if np.linalg.norm(state - before) <= 1e-3 * np.linalg.norm(state):
                break
        expected.append(state)
    close(run.value(x), expected)


def test_methods_that_list_cvxpy_objects_can_be_compared():
    x, z = cp.Variable(), cp.Variable()
    assert tvopt.ADMM(blocks=([x], [z])) == tvopt.ADMM(blocks=(x, z)) != tvopt.ADMM(blocks=(z, x))
    assert len({tvopt.DouglasRachford(g=[term]) for term in (x, z, x)}) == 2
