"""What is left to the library: the choice of method, the scales and the penalty."""

import cvxpy as cp
import numpy as np
import pytest

import tvopt
from benchmarks import workloads
from tests.support import wave

TIMES = 0.005 * np.arange(600)
A = np.random.default_rng(0).standard_normal((30, 10))


def error(problem, x, method="auto", times=TIMES):
    run = problem.track(times, method, reference=len(times) // 6)
    found, exact = (each.value(x)[len(times) // 2 :] for each in (run, run.reference))
    return np.sqrt(np.nansum((found - exact) ** 2) / np.nansum(exact**2))


@pytest.mark.parametrize("build", [each for each in workloads.ALL if "large" not in each.__name__])
def test_auto_tracks_each_workload_without_an_inner_solve(build):
    workload = build(1000) if build is workloads.denoise else build()
    problem = tvopt.Problem.from_cvxpy(workload.problem, workload.signals)
    assert not problem.tracker()._driver.splitting.needs_inner_solve
    assert error(problem, workload.x, times=workload.times[:480]) < 0.02


@pytest.mark.parametrize(
    ("spread", "moves", "expected"),
    [
        (0.1, False, tvopt.ForwardBackward),
        (3.0, False, tvopt.ADMM),
        (0.5, True, tvopt.ForwardBackward),
        (30.0, True, tvopt.ADMM),
    ],
)
def test_auto_pays_for_a_linear_system_when_conditioning_calls_for_it(spread, moves, expected):
    matrix = np.eye(10) + spread * np.ones((10, 10)) / np.sqrt(10)
    if moves:
        matrix = tvopt.Parameter((10, 10), signal=tvopt.Table([matrix, 1.1 * matrix], [0, 1]))
    x = cp.Variable(10)
    problem = tvopt.Problem(cp.Minimize(cp.sum_squares(matrix @ x - 1) + cp.norm1(x)))
    assert type(problem.tracker().method) is expected


def quadratic(x, b, row):
    return cp.sum_squares(A @ x - 3 * b), [row * (A[:5] @ x) <= row * 0.5, x >= -0.3]


def polyhedral(x, b, row):
    return cp.sum(cp.pos(A @ x - b)) + cp.norm1(x), [row * cp.sum(x) == row]


def conic(x, b, row):
    return b[:10] @ x, [row * cp.norm(A @ x) <= row * (3 + x[0]), x >= -0.3]


@pytest.mark.parametrize("build", [quadratic, polyhedral, conic])
def test_units_do_not_matter(build):
    def measure(cost=1.0, variable=1.0, row=1.0):
        y = cp.Variable(10)
        objective, constraints = build(variable * y, tvopt.Parameter(30, signal=wave(30)), row)
        return error(tvopt.Problem(cp.Minimize(cost * objective), constraints), y)

    usual = measure()
    for unit in ("cost", "variable", "row"):
        for factor in (1e-4, 1e4):
            assert measure(**{unit: factor}) < 3 * usual, (unit, factor)


@pytest.mark.parametrize("kind", [tvopt.ADMM, tvopt.DouglasRachford])
def test_the_tuned_penalty_is_near_the_best_fixed_one(kind):
    x = cp.Variable(10)
    objective, _ = quadratic(x, tvopt.Parameter(30, signal=wave(30)), 1.0)
    problem = tvopt.Problem(cp.Minimize(objective), [cp.abs(x) <= 0.3])
    best = min(error(problem, x, kind(step=step)) for step in np.logspace(-3, 3, 7))
    assert error(problem, x, kind()) < 1.5 * best


@pytest.mark.parametrize("by_exponent", [False, True])
def test_a_tracker_retunes_when_a_weight_changes_a_thousandfold(by_exponent):
    x, b = cp.Variable(10), tvopt.Parameter(30, signal=wave(30))
    weight = tvopt.Parameter(nonneg=True, signal=lambda t: 1e3 if t >= 0 else 1.0)
    if by_exponent:
        weight = cp.exp(tvopt.Parameter(signal=lambda t: 3.5 if t >= 0 else -3.5))
    objective, constraints = quadratic(x, b, 1.0)
    problem = tvopt.Problem(cp.Minimize(weight * objective), constraints)
    assert error(problem, x, "admm", np.r_[-1.0, TIMES[1:]]) < 2 * error(problem, x, "admm")


def test_a_brief_lull_in_the_multipliers_does_not_spoil_the_penalty():
    workload = workloads.lasso(30, 400)
    problem = tvopt.Problem.from_cvxpy(workload.problem, workload.signals)
    few, many = (error(problem, workload.x, tvopt.ADMM(iterations=n)) for n in (4, 20))
    assert many < few / 30


@pytest.mark.parametrize("kind", [tvopt.ADMM, tvopt.DouglasRachford])
def test_a_penalty_tuned_on_an_idle_sample_is_corrected(kind):
    x, b = cp.Variable(10), tvopt.Parameter(30, signal=lambda t: (t >= 0) * 1e4 * wave(30)(t))
    problem = tvopt.Problem(cp.Minimize(cp.norm1(A @ x - b) + cp.norm(x)))
    assert error(problem, x, kind(), np.r_[-1.0, TIMES[1:]]) < 3 * error(problem, x, kind())
