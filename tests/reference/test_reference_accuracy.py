"""A reference is within 1e-6 in any units, or its status says that it may not be."""

import cvxpy as cp
import numpy as np
import pytest
import scs

import tvopt
from tests.compiler.agreement import noise
from tvopt.reference import polishing


def solved(objective, constraints, x, **options):
    run = tvopt.Problem(cp.Minimize(objective), constraints).reference([0.0], **options)
    return run.to_frame()["status"].iloc[0], run.value(x)[0]


def heating(start, watts, money):
    """The cheapest way to keep a room warm, with power in units of `watts`."""
    wave = np.sin((start + np.arange(24)) / 48 * 2 * np.pi - np.array([[0], [0.65]]))
    power, room = cp.Variable(24), cp.Variable(25)
    rules = [cp.diff(room) == 4e-4 * watts * power - 0.025 * (room[:-1] - 3 - 4 * wave[0])]
    rules += [room[0] == 21, room[1:] >= 20, room[1:] <= 24, power >= 0, power <= 2500 / watts]
    return money * 5e-4 * watts * (0.25 + 0.1 * wave[1]) @ power, rules, power


def by_simplex(start):
    cost, rules, kilowatts = heating(start, 1e3, 1e3)
    cp.Problem(cp.Minimize(cost), rules).solve(cp.HIGHS)
    return 1e3 * kilowatts.value


@pytest.mark.parametrize(("watts", "money"), [(1, 1), (1e-3, 1e-4), (1e6, 1), (1, 1e6)])
def test_a_linear_program_is_solved_in_any_units(watts, money):
    for start in range(0, 48, 12):
        status, power = solved(*heating(start, watts, money))
        assert status == "optimal"
        np.testing.assert_allclose(watts * power, by_simplex(start), atol=1e-6)


@pytest.mark.parametrize("size", [12, 400])
def test_a_nearly_flat_quadratic_program_is_solved(size):
    J = noise(4, size) / np.sqrt(size)
    P, truth = J.T @ J + 1e-8 * np.eye(size), np.clip(0.02 * noise(size), -0.03, 0.03)
    pull = 1e-3 * np.sign(truth) * (abs(truth) == 0.03)
    x = cp.Variable(size)
    cost = cp.sum_squares(J @ x) / 2 + 1e-8 * cp.sum_squares(x) / 2 - (P @ truth + pull) @ x
    status, found = solved(cost, [x <= 0.03, x >= -0.03], x)
    assert status == "optimal"
    assert np.linalg.norm(found - truth) <= 1e-6 * np.linalg.norm(truth)


def test_one_of_many_solutions_is_optimal():
    x = cp.Variable(3)
    rules = [cp.sum(x) == 1, 0.3 * cp.sum(x) == 0.3, x >= 0]
    status, found = solved(0.1 * x[0] + 0.1 * x[1] + x[2], rules, x)
    assert status == "optimal"
    np.testing.assert_allclose([found[0] + found[1], found[2]], [1, 0], atol=1e-12)


def ball():
    x, c = cp.Variable(4), noise(4)
    return c @ x, [cp.norm(x) <= 1], x, -c / np.linalg.norm(c)


def semidefinite():
    X, C = cp.Variable((4, 4), PSD=True), noise(4, 4)
    least = np.linalg.eigh(C + C.T).eigenvectors[:, 0]
    return cp.trace(C @ X), [cp.trace(X) == 1], X, np.outer(least, least)


def entropy():
    x, c = cp.Variable(4), noise(4)
    return c @ x - cp.sum(cp.entr(x)), [cp.sum(x) == 1], x, np.exp(-c) / np.exp(-c).sum()


def power_cones():
    x, alpha = cp.Variable((3, 2)), np.array([0.2, 0.7])
    rules = [cp.PowCone3D(x[0], x[1], x[2], alpha), x[0] + x[1] == 1]
    return -cp.sum(x[2]), rules, x, [alpha, 1 - alpha, alpha**alpha * (1 - alpha) ** (1 - alpha)]


@pytest.mark.parametrize("options", [{}, {"solver": "SCS", "eps": 1e-4}], ids=["default", "scs"])
@pytest.mark.parametrize("model", [ball, semidefinite, entropy, power_cones])
def test_each_cone_is_solved_to_ten_digits(model, options):
    *problem, truth = model()
    status, found = solved(*problem, **options)
    assert status == "optimal"
    np.testing.assert_allclose(found, truth, atol=1e-10)


def test_an_answer_that_is_not_verified_says_so(monkeypatch):
    monkeypatch.setattr(polishing, "_LARGEST_JACOBIAN", 0)
    *problem, truth = ball()
    status, found = solved(*problem)
    assert status == "optimal_inaccurate"
    np.testing.assert_allclose(found, truth, atol=1e-4)


def test_the_answer_of_another_solver_is_judged():
    assert solved(*heating(0, 1e3, 1e3), solver="HIGHS")[0] == "optimal"
    loose = {"solver": "OSQP", "eps_abs": 1e-2, "eps_rel": 1e-2}
    status, kilowatts = solved(*heating(0, 1e3, 1), **loose)
    assert abs(1e3 * kilowatts - by_simplex(0)).max() > 1
    assert status == "optimal_inaccurate"


@pytest.mark.parametrize("options", [{}, {"solver": "SCS"}, {"max_iter": 1}])
@pytest.mark.parametrize("top", [np.inf, 1e20, 1e300])
def test_a_bound_that_stands_for_none(top, options):
    x = cp.Variable(2)
    status, found = solved(cp.sum_squares(x - 2), [x <= np.array([0.5, top])], x, **options)
    assert status == "optimal"
    np.testing.assert_allclose(found, [0.5, 2], atol=1e-9)


@pytest.mark.usefixtures("ctrl_c")
def test_ctrl_c_inside_scs_ends_the_run(monkeypatch):
    solve, calls = scs.solve, []

    def interrupted_the_second_time(*arguments, **options):
        calls.append(solve(*arguments, **options))
        if len(calls) == 2:
            calls[-1]["info"] |= {"status": "interrupted", "status_val": scs.SIGINT}
        return calls[-1]

    monkeypatch.setattr(scs, "solve", interrupted_the_second_time)
    cost, rules, *_ = ball()
    with pytest.raises(KeyboardInterrupt) as caught:
        tvopt.Problem(cp.Minimize(cost), rules).reference(range(5), solver="SCS")
    assert len(caught.value.partial) == 1
