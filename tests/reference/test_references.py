"""References are exact enough to measure small errors, and a snapshot may have no solution."""

import cvxpy as cp
import numpy as np
import pytest

import tvopt
from tests.compiler.agreement import moving, near, noise, signalled


def planted(size, seed):
    """A QP built around its own solution, whose entries are of this size."""
    rng = np.random.default_rng(seed)
    root, x = rng.standard_normal((7, 7)) * np.logspace(-1, 1, 7), size * rng.standard_normal(7)
    P, G = (
        root.T @ root + 0.1 * np.eye(7),
        np.r_[rng.standard_normal((3, 7)), np.eye(7), -np.eye(7)],
    )
    active = np.arange(len(G)) < seed % 3
    duals = size * active * rng.uniform(1, 2, len(G))
    return P, -P @ x - G.T @ duals, G, G @ x + ~active * rng.uniform(0.01, 1, len(G)), x, duals


@pytest.mark.parametrize("size", [1e-8, 1e-5, 1e-2, 1e3])
def test_a_badly_scaled_qp_is_solved_to_six_digits(size):
    times = np.arange(6)
    *data, solutions, duals = map(np.array, zip(*(planted(size, k) for k in times), strict=True))
    P, q, G, h = (
        signalled(each.shape[1:], tvopt.Table(each, times), PSD=each is data[0]) for each in data
    )
    x = cp.Variable(7)
    limits = G @ x <= h
    run = tvopt.Problem(cp.Minimize(cp.quad_form(x, P) / 2 + q @ x), [limits]).reference(times)
    errors = np.linalg.norm(run.value(x) - solutions, axis=1)
    assert (errors < 1e-6 * np.linalg.norm(solutions, axis=1)).all()
    np.testing.assert_allclose(run.dual(limits), duals, atol=1e-4 * size)


def test_exponential_cones_are_solved_to_eight_digits():
    A, x, b = np.eye(5) + 0.15 * noise(5, 5), cp.Variable(5), moving(5)
    problem = tvopt.Problem(cp.Minimize(cp.sum_squares(A @ x - b) + cp.sum(cp.logistic(x))))
    times = np.arange(60) / 5
    for t, found in zip(times, problem.reference(times).value(x), strict=True):
        gradient = 2 * A.T @ (A @ found - b.signal(t)) + 1 / (1 + np.exp(-found))
        assert np.linalg.norm(gradient) < 1e-8


def test_snapshots_without_a_solution_give_a_status_and_one_warning():
    x, times = cp.Variable(), np.arange(5)
    upper = signalled((), tvopt.Table([1.0, -1, np.inf, -2, 3], times))
    limit = x <= upper
    with pytest.warns(tvopt.TrackingWarning, match="2 infeasible, 1 unbounded.*t = 1") as given:
        run = tvopt.Problem(cp.Maximize(x), [x >= 0, limit]).reference(times)
    assert len(given) == 1
    frame, missing = run.to_frame(), [np.nan] * 3
    assert list(frame["status"]) == ["optimal", "infeasible", "unbounded", "infeasible", "optimal"]
    for found in (frame["objective"], run.value(x)):
        np.testing.assert_allclose(found, [1, *missing, 3])
    np.testing.assert_allclose(run.dual(limit), [1, *missing, 1])


def test_tracking_goes_on_past_an_infeasible_snapshot():
    x, total = cp.Variable(2), signalled((), lambda t: 5.0 if t == 1 else 1.0)
    problem = tvopt.Problem(cp.Minimize(cp.sum_squares(x)), [cp.norm(x) <= 1, cp.sum(x) == total])
    with pytest.warns(tvopt.TrackingWarning, match="1 infeasible") as given:
        frame = problem.track(np.arange(4.0), reference=True).to_frame()
    assert len(given) == 1
    for column in ("error", "error_before", "gap"):
        assert frame[column].isna().tolist() == [False, True, False, False]


def test_a_failed_solve_gives_a_status_and_one_warning():
    x = cp.Variable(4)
    problem = tvopt.Problem(cp.Minimize(near(x) + cp.norm(noise(5, 4) @ x)))
    with pytest.warns(tvopt.TrackingWarning, match="2 solver_error") as given:
        run = problem.reference([0.0, 1.0], solver="CLARABEL", max_iter=1)
    assert len(given) == 1
    assert np.isnan(run.value(x)).all()


def test_the_warning_passes_on_what_cvxpy_said(monkeypatch):
    def fail(problem, solver, **options):
        raise ValueError("No such shape.")

    monkeypatch.setattr(cp.Problem, "solve", fail)
    with pytest.warns(tvopt.TrackingWarning, match="1 solver_error.*CVXPY said: No such shape"):
        tvopt.Problem(cp.Minimize(near(cp.Variable(2)))).reference([0.0])


def test_scs_takes_over_where_clarabel_fails(monkeypatch):
    solve = cp.Problem.solve

    def without_clarabel(problem, solver, **options):
        if solver == cp.CLARABEL:
            raise cp.SolverError("Solver 'CLARABEL' failed.")
        return solve(problem, solver, **options)

    monkeypatch.setattr(cp.Problem, "solve", without_clarabel)
    x, target = cp.Variable(4), moving(4)
    run = tvopt.Problem(cp.Minimize(cp.sum_squares(x - target)), [x >= 0]).reference([0.5])
    np.testing.assert_allclose(run.value(x)[0], np.maximum(target.signal(0.5), 0), atol=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": "NO_SUCH"}, "not installed. These are: .*CLARABEL"),
        ({"solver": "OSQP"}, "does not fit"),
        ({"no_such_option": 1}, "refuses its options.*no_such_option"),
    ],
)
def test_a_wrong_solver_or_option_is_refused(options, message):
    x = cp.Variable(4)
    with pytest.raises(tvopt.MethodError, match=message):
        tvopt.Problem(cp.Minimize(near(x) + cp.norm(x))).reference([0.0], **options)


def test_the_users_objects_are_left_alone():
    x, target, weight = cp.Variable(2), moving(2), cp.Parameter(nonneg=True, value=2.0)
    limit = cp.sum(cp.exp(x)) <= 1
    problem = tvopt.Problem(cp.Minimize(weight * cp.sum_squares(x - target)), [limit])
    problem.track([0.0, 1.0], reference=True)
    assert (x.value, target.value, limit.dual_value, weight.value) == (None, None, None, 2.0)
