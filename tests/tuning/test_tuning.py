"""What is left to the library: the choice of method, the scales and the penalty."""

import copy

import cloudpickle
import cvxpy as cp
import numpy as np
import pytest

import tvopt
from benchmarks import tuning, workloads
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


def problem_of(workload):
    return tvopt.Problem.from_cvxpy(workload.problem, workload.signals)


@pytest.mark.parametrize("kind", [tvopt.ADMM, tvopt.DouglasRachford])
def test_slack_limits_cost_no_lag(kind):
    arm = tuning.arm()
    jacobian, wish = arm.signals.values()
    exact = [
        np.linalg.solve(J.T @ J + 1e-4 * np.eye(5), J.T @ wish(t))
        for t in arm.times
        for J in [jacobian(t)]
    ]
    found = problem_of(arm).track(arm.times, kind()).value(arm.x)
    np.testing.assert_allclose(found[300:], exact[300:], atol=1e-6)


@pytest.mark.parametrize("kind", [tvopt.ADMM, tvopt.DouglasRachford])
@pytest.mark.parametrize("matrix_moves", [False, True])
def test_limits_that_come_into_play_end_the_light_penalty_at_once(kind, matrix_moves):
    x, b = cp.Variable(10), tvopt.Parameter(30, signal=lambda t: t * wave(30)(t))
    gain = tvopt.Parameter(signal=lambda t: 1 + 0.1 * np.sin(t)) if matrix_moves else 1.0
    problem = tvopt.Problem(cp.Minimize(cp.sum_squares(gain * A @ x - b)), [cp.abs(x) <= 0.2])
    run = problem.track(TIMES, kind(), reference=10)
    errors = run.to_frame().error.dropna()
    assert errors.iloc[:5].max() < 1e-6
    assert abs(run.value(x)[-1]).max() == 0.2
    assert errors.max() < 0.02

    tracker = problem.tracker(kind())
    for t in TIMES:
        tracker.step(t)
    np.testing.assert_array_equal(tracker.value(x), run.value(x)[-1])


def test_a_certificate_spans_a_light_penalty_and_its_end():
    x, b = cp.Variable(10), tvopt.Parameter(30, signal=lambda t: t * wave(30)(t))
    gain = tvopt.Parameter(signal=lambda t: 1 + 0.1 * np.sin(t))
    problem = tvopt.Problem(cp.Minimize(cp.sum_squares(gain * A @ x - b)), [cp.abs(x) <= 0.2])
    run = problem.track(TIMES[::10], "admm", reference=True)
    assert run.certificate().holds
    frame = run.to_frame()
    assert not (frame.error > frame.error_bound + 1e-7).any()


def test_a_weight_that_drops_does_not_meet_a_light_penalty():
    x, b = cp.Variable(3), tvopt.Parameter(3, signal=lambda t: 5 + wave(3)(t))
    weight = tvopt.Parameter(nonneg=True, signal=lambda t: 1.0 if t < 2.5 else 0.5)
    gain = tvopt.Parameter(signal=lambda t: 1 + 0.1 * np.sin(t))
    problem = tvopt.Problem(cp.Minimize(cp.sum_squares(gain * x - b) + weight * cp.norm1(x)))
    assert problem.track(TIMES, "admm").value(x).max() < 10


def test_a_cone_with_small_data_converges_as_any_other():
    def at_rest(gain):
        workload = tuning.beamformer(gain)
        return problem_of(workload).track(np.zeros(2000)).value(workload.x)

    workload = tuning.beamformer(1.0)
    exact = problem_of(workload).reference([0.0]).value(workload.x)[0]
    usual = at_rest(1.0)
    for gain in (1e-3, 1e-5):
        found = at_rest(gain)
        np.testing.assert_allclose(found[-1], exact, atol=1e-3)
        assert np.linalg.norm(found[50] - exact) < 3 * np.linalg.norm(usual[50] - exact)


def trading_sizes():
    """At t = 0 the columns of a matrix swap sizes a hundredfold apart, and its norm stays."""
    sizes = np.tile([1.0, 0.01], 5)
    scale = tvopt.Parameter(10, signal=lambda t: sizes if t >= 0 else sizes[::-1])
    x, b = cp.Variable(10, name="x"), tvopt.Parameter(30, signal=wave(30))
    cost = cp.sum_squares(A @ cp.multiply(scale, x) - 3 * b)
    return tvopt.Problem(cp.Minimize(cost), [cp.abs(cp.multiply(sizes, x)) <= 0.3]), x


@pytest.mark.parametrize("method", ["admm", "douglas_rachford", "forward_backward"])
def test_entries_that_trade_sizes_are_scaled_again(method):
    problem, x = trading_sizes()
    assert error(problem, x, method, np.r_[-1.0, TIMES[1:]]) < 2 * error(problem, x, method)


@pytest.mark.parametrize("kind", [tvopt.ADMM, tvopt.DouglasRachford])
def test_moving_matrices_are_retuned_with_no_new_trace(kind):
    tracker = trading_sizes()[0].tracker(kind(predict=1))
    tracker.step(-1.0)
    compiled = tracker._driver.compiled
    first = compiled.tuning
    twins = copy.deepcopy(tracker), cloudpickle.loads(cloudpickle.dumps(tracker))
    decisions = tracker.run(TIMES).value("x")
    assert tracker._driver.compiled is compiled
    assert compiled.tuning is not first
    for twin in twins:
        np.testing.assert_array_equal(twin.run(TIMES).value("x"), decisions)
