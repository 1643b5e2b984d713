"""A member of a batch does what a tracker of its own would."""

import itertools

import cvxpy as cp
import numpy as np
import pytest

import tvopt
from benchmarks import applications
from benchmarks.large import models
from tests.support import METHODS, assert_matches_cvxpy, wave
from tvopt.batch import batch as batches
from tvopt.batch.objects import Contents
from tvopt.engine.program import Memory

pytestmark = pytest.mark.filterwarnings("ignore::tvopt.TrackingWarning")


@pytest.fixture(autouse=True)
def threads_for_any_work(monkeypatch):
    monkeypatch.setattr(batches, "_WORTH_THREADS", 0.0)


def stacked(rows):
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}


def assert_equal_to_trackers(problem, method, samples, tol=0.0, starts=None):
    """`samples` yields a list with each member's values. Returns the batch on one thread."""
    first, *later = samples
    starts = starts or [None] * len(first)
    start = stacked(starts) if isinstance(starts[0], dict) else starts[0]
    trackers = [problem.tracker(method, start=each) for each in starts]
    one, three = (problem.batch(len(first), method, start=start, threads=n) for n in (1, 3))
    variables = cp.Problem(problem.objective, problem.constraints).variables()

    def assert_close(found, expected):
        expected = np.array(expected)
        for own, theirs in zip(found, expected, strict=True):
            np.testing.assert_allclose(own, theirs, rtol=0, atol=tol * np.abs(theirs).max())

    for k, rows in enumerate([first, *later]):
        for tracker, values in zip(trackers, rows, strict=True):
            tracker.step(0.1 * k, values)
        for batch in (one, three):
            batch.step(0.1 * k, stacked(rows))
        assert list(one.status) == list(three.status) == [each.status for each in trackers]
        for variable in variables:
            assert_close(one.value(variable), [each.value(variable) for each in trackers])
            assert np.array_equal(one.value(variable), three.value(variable))
    for name in ("objective", "violation"):
        expected = [getattr(each, name) for each in trackers]
        assert getattr(three, name) == pytest.approx(expected, rel=100 * tol, abs=100 * tol)
    if not tol:
        for constraint in problem.constraints:
            assert_close(three.dual(constraint), [each.dual(constraint) for each in trackers])
    return one


def recorded(application, size, count):
    """Each member replays another stretch of the application's closed loop."""
    tracker = tvopt.Problem.from_cvxpy(application.problem).tracker("exact")
    world, samples = application.world(), []
    values = next(world)
    for k in range(count + 2 * size):
        samples.append({key: np.array(value) for key, value in values.items()})
        tracker.step(k, values)
        values = world.send(tracker.value(application.x))
    return [samples[k : k + 2 * size : 2] for k in range(count)]


SMALL = {
    "factor_portfolio": lambda: models.factor_portfolio(60, 4),
    "day_ahead": lambda: models.day_ahead(16, 8),
    "charging_park": lambda: models.charging_park(20, 16),
    "precision": lambda: models.precision(5),
}


@pytest.mark.parametrize("name", [*(each.__name__ for each in applications.ALL), *SMALL])
def test_an_application_gives_the_bits_of_single_trackers(name):
    application = (SMALL.get(name) or getattr(applications, name))()
    problem = tvopt.Problem.from_cvxpy(application.problem)
    batch = assert_equal_to_trackers(problem, "exact", recorded(application, 3, 8))
    assert (batch.status == "optimal").all()


@pytest.mark.parametrize("name", ["drone", "battery", "lander", "backtest"])
@pytest.mark.parametrize("method", ["exact", "auto"])
def test_no_sample_writes_to_what_is_marked_as_fixed(name, method):
    application = getattr(applications, name)()
    first, *later = recorded(application, 1, 5)
    tracker = tvopt.Problem.from_cvxpy(application.problem).tracker(method)
    tracker.step(0, first[0])
    found = Contents(tracker._driver, tracker._driver.shared()).constants.values()
    arrays = [each.array if isinstance(each, Memory) else each for each in found]
    before = [array.tobytes() for array in arrays]
    for k, [values] in enumerate(later, 1):
        tracker.step(k, values)
    assert sum(map(len, before)) > 1000 and [array.tobytes() for array in arrays] == before


def fit(method, matrix=None):
    """A small model that the method takes, with its vector parameter."""
    x, b = cp.Variable(4, name="x"), cp.Parameter(6, name="b")
    matrix = np.random.default_rng(0).standard_normal((6, 4)) if matrix is None else matrix
    constraints = [] if method == "proximal_point" else [x <= 0.3]
    return tvopt.Problem(cp.Minimize(cp.sum_squares(matrix @ x - b)), constraints), x, b


def waves(b, size, count, sizes=(1.0, 1.0, 1.0)):
    signals = [wave(*b.shape, seed=k, size=sizes[k]) for k in range(size)]
    return [[{b: signal(0.1 * k)} for signal in signals] for k in range(count)]


@pytest.mark.parametrize("method", METHODS)
def test_a_running_method_is_tuned_and_reviewed_for_each_member(method):
    problem, _, b = fit(method)
    samples = waves(b, 3, 110, sizes=(1e-3, 1.0, 1e4))
    batch = assert_equal_to_trackers(problem, method, samples, tol=1e-7)
    assert not batch._workers[0]._own


@pytest.mark.parametrize(
    "method",
    [
        tvopt.ADMM(step=1.0, iterations=3, predict=1),
        tvopt.ForwardBackward(predict=2, tol=1e-3, iterations=5),
        tvopt.Exact(accuracy=1e-8),
    ],
    ids=lambda method: type(method).__name__,
)
@pytest.mark.parametrize("start", ["solve", "values"])
def test_options_and_starts_act_on_each_member(method, start):
    problem, x, b = fit(method)
    starts = [start if start == "solve" else {x: np.full(4, -k - 1.0)} for k in range(3)]
    assert_equal_to_trackers(problem, method, waves(b, 3, 12), starts=starts)


@pytest.mark.parametrize("method", ["forward_backward", "dual_ascent", "admm"])
def test_members_whose_matrices_need_other_scales_get_them(method):
    A = cp.Parameter((6, 4), name="A")
    problem, _, b = fit(method, A)
    matrix, samples = np.random.default_rng(0).standard_normal((6, 4)), waves(b, 3, 45)
    for k, rows in enumerate(samples):
        late = [1, 1, 30 if k > 5 else 1, 1]  # a review finds this
        for row, scales in zip(rows, (late, [100, 1, 1, 0.01], 1), strict=True):
            row[A] = matrix * scales
    batch = assert_equal_to_trackers(problem, method, samples)
    assert sorted(batch._workers[0]._own) == ([] if method == "admm" else [0, 1])


def test_members_in_very_different_units_are_each_solved_in_their_own():
    x, b, top = cp.Variable(4), cp.Parameter(4), cp.Parameter(nonneg=True)
    problem = tvopt.Problem(cp.Minimize(cp.norm(x - b)), [cp.norm1(x) <= top])
    units = np.array([1e-6, 1.0, 1e7])
    samples = [[{b: u * np.array([3, -2.5, 1, k]), top: u} for u in units] for k in (0, 0.5, 1)]
    batch = assert_equal_to_trackers(problem, "exact", samples)
    assert batch.value(x) / units[:, None] == pytest.approx(np.tile([0.75, -0.25, 0, 0], (3, 1)))


@pytest.mark.parametrize("method", ["exact", "admm"])
def test_a_member_with_no_solution_leaves_the_others_alone(method):
    x, b, floor = cp.Variable(2), cp.Parameter(2), cp.Parameter()
    problem = tvopt.Problem(cp.Minimize(cp.sum_squares(x - b)), [x <= 1, cp.sum(x) >= floor])
    floors = [[3.0, 1.5, 1.5]] * 3 + [[1.5, 1.5, 5.0]] * 60
    samples = [[{b: np.full(2, 0.01 * k), floor: f} for f in row] for k, row in enumerate(floors)]
    batch = assert_equal_to_trackers(problem, method, samples, tol=0 if method == "exact" else 1e-7)
    assert batch.status[2] == "infeasible" != batch.status[0]
    assert batch.value(x)[1] == pytest.approx([0.75, 0.75], abs=1e-2)


def test_signals_callbacks_and_standing_values_reach_every_member():
    x, gain, offset = cp.Variable(2, name="x"), cp.Parameter(name="gain"), cp.Parameter(value=1.0)
    target = tvopt.Parameter(2, signal=lambda t: [t, -t])
    doubled = cp.CallbackParam(lambda: 2 * gain.value)
    objective = cp.Minimize(cp.sum_squares(x - gain * target - doubled - offset))
    batch, gains = tvopt.Problem(objective).batch(3), np.array([[1.0], [2.0], [3.0]])
    batch.step(1, {"gain": gains[:, 0]})
    batch.step(2)
    assert batch.value("x") == pytest.approx(gains * [2, -2] + 2 * gains + 1)
    batch.step(3, {offset: [0, 10, 20], target: [5, 6]})  # one more parameter moves
    expected = gains * [5, 6] + 2 * gains + [[0], [10], [20]]
    assert batch.value(x) == pytest.approx(expected)
    assert batch.value(cp.sum(x) * gain) == pytest.approx(expected.sum(axis=1) * gains[:, 0])
    batch.restart({x: [7, 8]})
    assert batch.status is batch.objective is None and (batch.value(x) == [7, 8]).all()
    batch.step(0)
    assert batch.value(x) == pytest.approx(np.tile(2 * gains + [[0], [10], [20]], 2))


def test_structured_values_and_a_cones_multipliers_agree_with_cvxpy():
    X, r, v = cp.Variable((3, 3), PSD=True), cp.Variable(), cp.Variable(2)
    C = cp.Parameter((3, 3), symmetric=True)
    cone = cp.SOC(r, v - cp.diag(X)[:2] - 1)
    objective = cp.Minimize(cp.sum_squares(X - C) + r + cp.sum_squares(v))
    halves = np.random.default_rng(0).standard_normal((2, 3, 3))
    matrices, batch = halves + halves.swapaxes(1, 2), tvopt.Problem(objective, [cone]).batch(2)
    batch.step(0, {C: matrices})

    class Member:
        def value(self, variable):
            return batch.value(variable)[member]

        def dual(self, constraint):
            return [part[member] for part in batch.dual(constraint)]

    for member in range(2):
        C.value = matrices[member]
        least = assert_matches_cvxpy(Member(), objective, [cone], tol=1e-5)
        assert batch.objective[member] == pytest.approx(least)


@pytest.mark.parametrize("method", ["exact", "forward_backward", tvopt.ADMM(step=1.0)], ids=str)
@pytest.mark.parametrize("is_parameter", [False, True])
def test_a_member_holds_no_fixed_matrix(method, is_parameter):
    rng, sizes = np.random.default_rng(0), []
    for height in (200, 800):
        matrix = rng.standard_normal((height, 60))
        x, b = cp.Variable(60), cp.Parameter(60)
        A = cp.Parameter(matrix.shape, value=matrix) if is_parameter else matrix
        batch = tvopt.Problem(cp.Minimize(cp.sum_squares(A @ x) + b @ x), [x >= 0]).batch(1, method)
        for t in range(3):
            batch.step(t, {b: rng.standard_normal(60)})
        rows = batch._workers[0]._rows
        sizes.append(rows._rows.nbytes + len(rows._changed[0]))
    assert max(sizes) < 200 * 60 * 8 and sizes[1] - sizes[0] < 600 * 8 * 10


def test_derivatives_are_those_of_central_differences():
    x, b, A = cp.Variable(4), cp.Parameter(6), cp.Parameter((6, 4))
    problem = tvopt.Problem(cp.Minimize(cp.sum_squares(A @ x - b)), [cp.norm(x) <= 0.5, x >= -0.2])
    normal, batch = np.random.default_rng(1).standard_normal, problem.batch(3, threads=2)
    values, changes = ({A: normal((6, 4)), b: normal((3, 6))} for _ in range(2))
    ends = []
    for h in (-1e-5, 1e-5, 0.0):
        batch.step(0, {key: values[key] + h * changes[key] for key in values})
        ends.append(batch.value(x))
    slopes = batch.derivative(changes)[x]
    assert slopes == pytest.approx((ends[1] - ends[0]) / 2e-5, abs=1e-5)
    weights = normal((3, 4))
    pulled = batch.backward({x: weights})
    totals = sum((pulled[key] * changes[key]).reshape(3, -1).sum(axis=1) for key in (A, b))
    assert totals == pytest.approx((weights * slopes).sum(axis=1), abs=1e-9)
    assert list(batch.backward({x: 1.0}, [b])) == [b]


def test_each_member_is_on_one_thread_however_they_divide():
    problem, x, b = fit("exact")
    values, found = np.random.default_rng(0).standard_normal((7, 6)), []
    for threads in (1, 2, 4, 50):
        batch = problem.batch(7, threads=threads)
        batch.step(0, {b: values})
        found.append(batch.value(x))
    assert len(batch) == 7 and all(np.array_equal(*pair) for pair in itertools.pairwise(found))
