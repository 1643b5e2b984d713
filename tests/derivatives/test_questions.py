"""The tracker's methods and CVXPY's attributes: shapes, errors, and which sample they are of."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tvopt
from tests.compiler.agreement import noise
from tests.derivatives.differences import stepped

pytestmark = pytest.mark.filterwarnings("error::tvopt.KinkWarning")

A = noise(4, 3)


def ridge(weight, data=A, b=None):
    x, b = cp.Variable(3, name="x"), b or cp.Parameter(4, name="b")
    return cp.Problem(cp.Minimize(cp.sum_squares(data @ x - b) + weight * cp.sum_squares(x))), x, b


def hat(weight, data=A):
    """∂x/∂b."""
    return np.linalg.solve(data.T @ data + weight * np.eye(3), data.T)


@pytest.fixture(autouse=True)
def no_earlier_models():
    tvopt.clear_cache()


def test_a_jacobian_has_both_shapes_whichever_is_larger():
    X, B, c = cp.Variable((2, 3)), cp.Parameter((2, 4)), cp.Parameter()
    tracker = stepped(cp.sum_squares(X - c * (B @ A)), [], {B: noise(2, 4), c: 2})
    assert_allclose(tracker.jacobian(X, B), 2 * np.einsum("ik,lj->ijkl", np.eye(2), A), atol=1e-12)
    assert_allclose(tracker.jacobian(X, c), noise(2, 4) @ A)


def test_a_symmetric_parameter_has_a_symmetric_gradient():
    x, P, b = cp.Variable(3), cp.Parameter((3, 3), PSD=True), noise(3)
    tracker = stepped(cp.quad_form(x, P) / 2 - b @ x, [], {P: A.T @ A})
    inverse = np.linalg.inv(A.T @ A)
    half = -np.einsum("ij,k->ijk", inverse, inverse @ b) / 2
    assert_allclose(tracker.jacobian(x, P), half + half.swapaxes(1, 2))
    assert_allclose(tracker.backward({x: [1, 0, 0]})[P], half[0] + half[0].T)


def test_they_follow_steps_runs_restarts_and_copies():
    weight = cp.Parameter(nonneg=True, value=1.0)
    model, x, b = ridge(weight)
    tracker = tvopt.Problem.from_cvxpy(model, {b: tvopt.Table(np.ones((4, 4)), range(4))}).tracker(
        "exact"
    )
    tracker.run([0, 1])
    assert_allclose(tracker.jacobian(x, b), hat(1))
    slope = -np.linalg.solve(A.T @ A + np.eye(3), tracker.value(x))
    assert_allclose(tracker.derivative({weight: 1})[x], slope)  # though it is compiled in
    tracker.step(2, {weight: 2})
    assert_allclose(tracker.jacobian(x, b), hat(2))
    with pytest.raises(tvopt.SignalError):
        tracker.step(3, {weight: -1})
    for each in tracker, copy.deepcopy(tracker), pickle.loads(pickle.dumps(tracker)):
        assert_allclose(each.jacobian(x, b), hat(2))
    tracker.restart()
    for t in range(3):
        tracker.step(t, {weight: 3})
    assert_allclose(tracker.jacobian(x, b), hat(3))


def test_a_model_without_parameters_or_costs():
    x = cp.Variable(2)
    assert stepped(cp.sum_squares(x - 1), [], {}).backward({x: [1, 1]}) == {}
    one_off = cp.Problem(cp.Minimize(cp.sum_squares(x - 1)))
    one_off.solve(method="tvopt")
    tvopt.derivative(one_off)
    assert one_off.solver_stats.extra_stats.way == "Clarabel" and not x.delta.any()
    assert not stepped(0 * cp.sum(x), [], {}).is_differentiable()


def test_without_an_exact_solution_the_error_says_what_to_do():
    x, low = cp.Variable(), cp.Parameter()
    problem = tvopt.Problem(cp.Minimize(x), [x >= low, x <= 1])
    tracker, running = problem.tracker("exact"), problem.tracker("admm")
    with pytest.raises(tvopt.ModelError, match="none yet"):
        tracker.backward({x: 1})
    for value, words in (2, r"infeasible.*conflict\(\)"), (-np.inf, "unbounded"):
        with pytest.warns(tvopt.TrackingWarning):
            tracker.step(0, {low: value})
        with pytest.raises(tvopt.ModelError, match=words):
            tracker.derivative({low: 1})
        tracker.step(1, {low: 0})
        assert tracker.jacobian(x, low) == pytest.approx(1)
    running.step(0, {low: 0})
    with pytest.raises(tvopt.MethodError, match='Use the method "exact"'):
        running.jacobian(x, low)


def test_bad_arguments_are_named():
    model, x, b = ridge(1.0)
    tracker = stepped(model.objective.expr, [], {b: np.ones(4)})
    for value in np.ones(3), np.full(4, np.nan), 1j * np.ones(4), "one", None:
        with pytest.raises(tvopt.ModelError, match=r"change of b .* shape \(4,\)"):
            tracker.derivative({b: value})
    for ask in (
        lambda: tracker.derivative(np.ones(4)),
        lambda: tracker.derivative({x: np.ones(3)}),
        lambda: tracker.derivative({cp.Parameter(): 1}),
        lambda: tracker.backward({b: np.ones(4)}),
        lambda: tracker.backward({x: np.ones((3, 1))}),
        lambda: tracker.backward({x: np.ones(3)}, b),
        lambda: tracker.jacobian(b, x),
        lambda: tracker.jacobian(2 * x, b),
    ):
        with pytest.raises(tvopt.ModelError):
            ask()
    assert_allclose(tracker.jacobian(x, b), hat(1))


@pytest.mark.parametrize("solves", [1, 3])
def test_deltas_and_gradients_are_of_the_last_solve(solves):
    weight = cp.Parameter(nonneg=True, value=2.0)
    model, x, b = ridge(weight)
    b.value = np.ones(4)
    for _ in range(solves):
        model.solve(method="tvopt", requires_grad=True)
    weight.value, b.delta, x.value = 50.0, noise(4), None
    tvopt.derivative(model)
    assert_allclose(x.delta, hat(2) @ b.delta)
    tvopt.backward(model)
    assert_allclose(b.gradient, hat(2).sum(axis=0))
    x.gradient = noise(3)
    tvopt.backward(model)
    assert_allclose(b.gradient, x.gradient @ hat(2))
    assert x.value is None and weight.gradient.shape == ()
    model.solve(method="tvopt")
    tvopt.backward(model)
    assert_allclose(b.gradient, x.gradient @ hat(50))


def test_rebuilt_models_keep_their_own_samples_for_a_later_pass():
    weight, b, built = cp.Parameter(nonneg=True), cp.Parameter(4, value=np.ones(4)), []
    for k in range(5):
        weight.value, data = 1.0 + k, noise(4, 3, seed=k)
        built.append((ridge(weight, data, b)[0], hat(weight.value, data)))
        built[-1][0].solve(method="tvopt")
    for model, expected in reversed(built):
        tvopt.backward(model)
        assert_allclose(b.gradient, expected.sum(axis=0))


def test_a_model_needs_an_optimal_solve_by_tvopt():
    x, low = cp.Variable(), cp.Parameter(value=2.0)
    model = cp.Problem(cp.Minimize(x), [x >= low, x <= 1])
    with pytest.raises(tvopt.ModelError, match="not by tvopt"):
        tvopt.backward(model)
    model.solve(method="tvopt")
    with pytest.raises(tvopt.ModelError, match="infeasible"):
        tvopt.backward(model)
    low.value = 0.0
    model.solve(cp.CLARABEL)
    with pytest.raises(tvopt.ModelError, match="not by tvopt"):
        tvopt.derivative(model)
