import copy
import pickle
import warnings

import cvxpy as cp
import numpy as np
import pytest

import tvopt

pytestmark = pytest.mark.filterwarnings("ignore:The tracker is lagging")
CAREFUL = tvopt.ADMM(iterations=200, tol=1e-8)


class Room:
    """From a reading of 17 degrees, no heating reaches 20 in one step."""

    def __init__(self):
        self.power, T = cp.Variable(24, name="power"), cp.Variable(25, name="T")
        self.reading = cp.Parameter(name="reading")
        self.comfort = T[1:] >= 20
        rules = [T[0] == self.reading, T[1:] == T[:-1] + 4e-4 * self.power - 0.025 * (T[:-1] - 3)]
        rules += [self.comfort, T[1:] <= 24, self.power >= 0, self.power <= 2500]
        self.parts = cp.Minimize(1e-4 * cp.sum(self.power)), rules

    def run(self, readings, method):
        table = tvopt.Table(np.array(readings), np.arange(len(readings)))
        problem = tvopt.Problem(*self.parts, signals={self.reading: table})
        return caught_from(problem.track, np.arange(len(readings)), method)

    @staticmethod
    def first_power(reading):
        return (20 - reading + 0.025 * (reading - 3)) / 4e-4


def caught_from(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "Sample number")
        result = function(*arguments, **options)
    return result, [str(each.message) for each in caught]


@pytest.mark.parametrize("kind", [tvopt.ADMM, tvopt.DouglasRachford])
def test_many_steps_report_a_spell_at_once_and_are_right_after_it(kind):
    room = Room()
    run, messages = room.run([20.2] * 70 + [17] * 12 + [20.1] * 5, kind(iterations=200, tol=1e-8))
    frame = run.to_frame()
    assert list(frame.step_status.iloc[69:83]) == ["tracking", *["infeasible"] * 12, "tracking"]
    assert np.isinf(frame.optimality.iloc[70:82]).all()
    assert len(messages) == 1 and "number 71 is infeasible" in messages[0]
    np.testing.assert_allclose(run.value(room.power)[82:, 0], room.first_power(20.1), rtol=1e-5)


@pytest.mark.filterwarnings("ignore:The bounding set")
def test_a_bounding_set_that_holds_the_state_still_hides_no_spell():
    x, total = cp.Variable(3), tvopt.Parameter(signal=lambda t: -40.0 if 200 <= t < 240 else 1.0)
    rules = [cp.sum(x) <= total, x[0] + 2 * x[1] <= 2, cp.abs(x) <= 1]
    problem = tvopt.Problem(cp.Minimize(cp.sum_squares(x - 0.5)), rules)
    run, _ = caught_from(problem.track, np.arange(240), tvopt.ADMM(bound=tvopt.Ball(20)))
    statuses = run.to_frame().step_status
    assert statuses.iloc[199] == "tracking" and (statuses.iloc[210:] == "infeasible").all()


@pytest.mark.parametrize("before", [0, 70, 1100])
@pytest.mark.parametrize("cold", [17.0, 19.3])
@pytest.mark.parametrize(
    "method", ["admm", tvopt.ADMM(predict=1), tvopt.ADMM(shift={"power": 0, "T": 0})], ids=str
)
def test_one_step_reports_a_spell_soon_and_does_not_wind_up(method, cold, before):
    room = Room()
    run, messages = room.run([20.2] * before + [cold] * 200 + [20.2] * 3, method)
    status, prices = run.to_frame().step_status, np.abs(run.dual(room.comfort)).max(axis=1)
    assert (status[before + 30 : before + 200] == "infeasible").all() and len(messages) == 1
    assert prices[before + 199] < 1.5 * prices[before + 40]
    assert run.value(room.power)[before + 200, 0] == pytest.approx(room.first_power(20.2), rel=1e-5)


def test_each_spell_warns_and_has_no_error_bound():
    u, gap = cp.Variable(2), tvopt.Parameter(signal=lambda t: -5 if t // 10 % 2 else 1)
    rules = [cp.sum(u) + gap >= 0, cp.abs(u) <= 1]
    tracker = tvopt.Problem(cp.Minimize(cp.sum_squares(u - 1)), rules).tracker()
    run, messages = caught_from(tracker.run, np.arange(60.0))
    frame, is_bad = run.to_frame(), np.arange(60) // 10 % 2 == 1
    assert len(set(messages)) == 3
    assert np.array_equal(frame.step_status == "infeasible", is_bad)
    assert np.array_equal(frame.error_bound.isna(), is_bad)
    assert tracker.error_bound is None and tracker.status == "infeasible"


@pytest.mark.parametrize("method", ["admm", "douglas_rachford", "dual_ascent"])
def test_a_demand_that_creeps_past_the_lines_limits(method):
    p, demand = cp.Variable(4), tvopt.Parameter(signal=lambda t: 5.5 + np.sin(t))
    rules = [cp.sum(p) == demand, p[0] + p[1] <= 3, p[2] + p[3] <= 3, p[1] + p[2] <= 5]
    problem = tvopt.Problem(cp.Minimize(np.arange(1, 5) @ cp.square(p)), rules)
    times = np.arange(0, 9.5, 0.005)
    run, messages = caught_from(problem.track, times, method)
    is_bad, said = np.sin(times) > 0.5, run.to_frame().step_status.to_numpy() == "infeasible"
    assert len(messages) == 2 and not said[~is_bad].any()
    assert said[is_bad & np.roll(is_bad, 30)].all()


@pytest.mark.parametrize("method", ["admm", "douglas_rachford"])
@pytest.mark.parametrize("seed", range(4))
def test_a_spell_in_noise_as_large_as_its_shortfall(method, seed):
    rng, x, u = np.random.default_rng(seed), cp.Variable((2, 11)), cp.Variable(10)
    states = 0.3 * np.sin(np.arange(500)[:, None] / [70, 110]) + rng.normal(0, 0.05, (500, 2))
    states[400:, 0] = 1.3
    state = tvopt.Parameter(2, signal=tvopt.Table(states, np.arange(500)))
    step = np.array([[0.95, 0.1], [-0.1, 0.95]]) @ x[:, :-1] + cp.vstack([0.1 * u, 0.05 * u])
    rules = [x[:, 0] == state, x[:, 1:] == step, cp.abs(u) <= 1, cp.abs(x[:, 1:]) <= 1]
    problem = tvopt.Problem(cp.Minimize(cp.sum_squares(x - 0.5) + cp.sum_squares(u) / 10), rules)
    run, _ = caught_from(problem.track, np.arange(500), method)
    said = run.to_frame().step_status.to_numpy() == "infeasible"
    assert said[430:].all() and not said[:400].any()


@pytest.mark.parametrize("method", ["admm", "forward_backward"])
def test_an_unbounded_spell(method):
    x, price = cp.Variable(2), tvopt.Parameter(signal=lambda t: -1.0 if 50 <= t < 150 else 1.0)
    problem = tvopt.Problem(cp.Minimize(cp.square(x[0] - 1) + price * x[1]), [x >= 0.5])
    run, messages = caught_from(problem.track, np.arange(155.0), method)
    assert (run.to_frame().step_status.iloc[80:150] == "unbounded").all() and len(messages) == 1
    assert run.value(x)[149, 1] == run.value(x)[80, 1]
    np.testing.assert_allclose(run.value(x)[150], [1, 0.5], atol=1e-6)


def test_a_given_step_reports_a_spell_but_stays_the_textbook_recursion():
    x, low = cp.Variable(2), tvopt.Parameter(signal=lambda t: 3.0 if t >= 40 else 0.5)
    rules = [cp.sum(x) >= low, cp.sum(x) <= 1]
    problem = tvopt.Problem(cp.Minimize(cp.sum_squares(x)), rules)
    run, [message] = caught_from(problem.track, np.arange(100.0), tvopt.DualAscent(step=0.3))
    A, p = np.array([[-1.0, -1.0], [1.0, 1.0]]), np.zeros(2)
    for t in range(100):
        p = np.maximum(p + 0.3 * (A @ (-A.T @ p / 2) - [-low.signal(t), 1]), 0)
    np.testing.assert_allclose([run.dual(each)[-1] for each in rules], p, rtol=1e-12)
    assert "`restart`" in message and run.to_frame().step_status.iloc[-1] == "infeasible"


@pytest.mark.filterwarnings("ignore:Sample number")
def test_steps_and_copies_agree_with_a_run_through_a_spell():
    room, readings = Room(), [20.2] * 40 + [17.0] * 40 + [20.2] * 10
    run, _ = room.run(readings, "admm")
    tracker = tvopt.Problem(*room.parts).tracker("admm")
    for k, reading in enumerate(readings):
        tracker.step(k, {"reading": reading})
        assert np.array_equal(tracker.value("power"), run.value(room.power)[k])
        assert tracker.status == run.to_frame().step_status.iloc[k]
        if k in (60, 70):
            tracker = copy.deepcopy(tracker) if k == 60 else pickle.loads(pickle.dumps(tracker))


def test_the_warning_as_an_error_refuses_the_sample():
    room = Room()
    tracker = tvopt.Problem(*room.parts).tracker(CAREFUL)
    for k in range(30):
        tracker.step(k, {room.reading: 20.2})
    before = tracker.value(room.power)
    with warnings.catch_warnings(), pytest.raises(tvopt.TrackingWarning, match="infeasible"):
        warnings.simplefilter("error")
        tracker.step(30, {room.reading: 17.0})
    assert tracker.status == "tracking" and np.array_equal(tracker.value(room.power), before)
    tracker.step(31, {room.reading: 20.2})
    assert tracker.status == "tracking"


def test_agents_that_cannot_agree_for_a_while():
    x, floor = cp.Variable(), tvopt.Parameter(signal=lambda t: 1.0 if 100 <= t < 160 else 0.0)
    rules = x >= floor, cp.abs(x) <= 0.5
    agents = {k: tvopt.Problem(cp.Minimize(cp.square(x + 1)), [r]) for k, r in enumerate(rules)}
    run, messages = caught_from(tvopt.Network(agents).track, np.arange(170.0))
    status = run.to_frame().step_status
    assert (status.iloc[130:160] == "infeasible").all() and "infeasible" not in set(
        status.iloc[160:]
    )
    assert len(messages) == 1


@pytest.mark.filterwarnings("ignore:Sample number")
@pytest.mark.parametrize("method", ["admm", tvopt.ADMM(step=1.0, predict=1), "exact"], ids=str)
@pytest.mark.parametrize("start", [None, "solve", {"power": 500.0}], ids=str)
def test_a_restarted_tracker_is_as_a_new_one(method, start):
    room = Room()
    problem = tvopt.Problem(*room.parts)
    tracker, new = problem.tracker(method), problem.tracker(method, start=start)
    for k, reading in enumerate([21.0] * 5 + [17.0] * 40 + [20.2]):
        tracker.step(k, {room.reading: reading})
    tracker.restart(start)
    assert tracker.status is tracker.optimality is tracker.residual is None
    for k in range(40):
        tracker.step(k, {room.reading: 20.1} if k else None)  # the last reading still stands
        new.step(k, {room.reading: 20.1 if k else 20.2})
        np.testing.assert_allclose(tracker.value(room.power), new.value(room.power), atol=1e-6)


def test_a_refused_restart_changes_nothing():
    room = Room()
    tracker = tvopt.Problem(*room.parts).tracker()
    tracker.step(0, {room.reading: 20.2})
    before = tracker.value(room.power), tracker.status
    with pytest.raises(tvopt.ModelError, match="start of power"):
        tracker.restart({room.power: np.ones(3)})
    assert np.array_equal(tracker.value(room.power), before[0]) and tracker.status == before[1]
