"""Noise, rounding and outages."""

import copy

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tvopt
from tests.network.builders import copies, fit, path, ring

TIMES = 0.1 * np.arange(12)
EVERYTHING = {"loss": 0.2, "noise": 0.01, "quantize": 0.005, "seed": 3}


def one_link_at_a_time(t):
    """Never connected, but connected over any five samples."""
    return [edge for k, edge in enumerate(ring(5)) if k != round(10 * t) % 5]


def at_rest(**options):
    signals = {i: lambda t, i=i: np.sin(i + np.arange(6)) for i in range(5)}
    return fit(signals=signals, **options)


def test_rounding_and_outages_are_those_of_the_recursion():
    case, step, spacing = fit(), 0.7, 0.05
    links = [*ring(5), *((j, i) for i, j in ring(5))]
    y, expected = {link: np.zeros(3) for link in links}, []
    for t in TIMES:
        x = []
        for i, (A, b) in enumerate(zip(case.A, case.signals, strict=True)):
            pull = sum(y[link] for link in links if link[0] == i)
            x.append(np.linalg.solve(2 * A.T @ A + 2 * step * np.eye(3), 2 * A.T @ b(t) + pull))
        heard = {(i, j): spacing * np.round((2 * step * x[j] - y[j, i]) / spacing) for i, j in y}
        for i, j in links:
            if not {(i, j), (j, i)} & set(one_link_at_a_time(t)):
                y[i, j] = (y[i, j] + heard[i, j]) / 2
        expected.append(x)

    method = tvopt.ADMM(step=step)
    run = case.network.track(TIMES, method, quantize=spacing, outages=one_link_at_a_time)
    assert_allclose(copies(run, case.x, 5), expected, atol=1e-12)
    assert (run.to_frame().messages_lost == 8).all()


def test_each_number_gets_its_own_noise_and_is_then_rounded():
    x = cp.Variable(4000)
    network = tvopt.Network({k: tvopt.Problem(cp.Minimize(cp.sum_squares(x) / 2)) for k in (0, 1)})

    def first_messages(**links):
        """An agent's second x is a quarter of the first message that it heard, which was 0."""
        return 4 * copies(network.track([0, 1], tvopt.ADMM(step=1.0), seed=0, **links), x, 2)[1]

    noisy = first_messages(noise=0.3)
    assert_allclose(np.cov(noisy), 0.09 * np.eye(2), atol=0.006)
    assert abs(noisy.mean()) < 0.01
    assert_allclose(first_messages(noise=0.3, quantize=0.25), np.round(4 * noisy) / 4, atol=1e-12)


@pytest.mark.parametrize("option", ["noise", "quantize"])
def test_at_rest_the_floor_of_admm_is_in_proportion(option):
    case, floors = at_rest(), []
    levels = np.geomspace(1e-7, 1e-2, 11)
    for level in levels:
        run = case.network.track(np.zeros(600), seed=0, metrics=False, **{option: level})
        floors.append(np.sqrt(np.mean((copies(run, case.x, 5)[300:] - case.solution(0)) ** 2)))
    assert np.polyfit(np.log(levels), np.log(floors), 1)[0] == pytest.approx(1, abs=0.1)
    assert (floors < levels).all()


@pytest.mark.parametrize("method", ["dual_ascent", "gradient_tracking"])
def test_the_other_methods_bear_rounding(method):
    case = at_rest()
    for spacing in (1e-6, 1e-3):
        run = case.network.track(np.zeros(3000), method, quantize=spacing)
        assert 0 < abs(copies(run, case.x, 5)[1500:] - case.solution(0)).max() < 2 * spacing


@pytest.mark.filterwarnings("ignore:The tracker is lagging")
@pytest.mark.parametrize(("method", "lasso"), [("admm", 0.0), ("admm", 0.3), ("dual_ascent", 0.0)])
def test_it_converges_if_the_graph_is_connected_over_time(method, lasso):
    case = at_rest(lasso=lasso)
    run = case.network.track(0.1 * np.arange(4000), method, outages=one_link_at_a_time)
    exact = case.network.reference([0.0]).value(case.x)
    assert_allclose(copies(run, case.x, 5)[-1], np.repeat(exact, 5, axis=0), atol=1e-7)


def test_a_network_that_stays_cut_says_that_it_lags():
    with pytest.warns(tvopt.TrackingWarning, match="lagging") as given:
        run = at_rest(graph=path).network.track(np.zeros(300), outages=lambda t: [(2, 1)])
    advice = str(given[0].message)
    assert "`iterations`" in advice and "exact" not in advice and "shift" not in advice
    assert (run.to_frame().step_status[100:] == "lagging").all()


def test_the_seed_fixes_steps_runs_and_copies():
    case = fit()
    options = {"method": tvopt.ADMM(iterations=2), "outages": one_link_at_a_time, **EVERYTHING}
    whole = case.network.track(TIMES, **options)
    tracker = case.network.tracker(**options)
    for t in TIMES[:4]:
        tracker.step(t)
    for each in (copy.deepcopy(tracker), tracker):
        assert_array_equal(copies(each.run(TIMES[4:]), "x", 5), copies(whole, "x", 5)[4:])

    first, second = (case.network.track(TIMES, noise=0.1) for _ in range(2))
    again = case.network.track(TIMES, noise=0.1, seed=first.settings["seed"])
    assert_array_equal(again.value("x"), first.value("x"))
    assert not np.array_equal(second.value("x"), first.value("x"))


def test_the_settings_are_saved_and_explained(tmp_path):
    network = fit().network
    run = network.track(TIMES, outages=one_link_at_a_time, reference=True, **EVERYTHING)
    assert run.certificate().kind is None
    run.save(tmp_path / "run.npz")
    settings = tvopt.load(tmp_path / "run.npz").settings
    assert settings.items() >= {"outages": "one_link_at_a_time", **EVERYTHING}.items()
    text = " ".join(network.explain(noise=0.1, quantize=0.5).split())
    assert "noise of standard deviation 0.1, rounded to multiples of 0.5" in text


def test_outages_get_each_time_once_and_as_it_was_given():
    x, seen = cp.Variable(), []
    agents = {k: tvopt.Problem(cp.Minimize(cp.square(x - c))) for c, k in enumerate("abc")}
    times = pd.date_range("2020", periods=4)
    network = tvopt.Network(agents, graph=[("a", "b"), ("b", "c")])
    tracker = network.tracker(outages=lambda t: seen.append(t) or [("a", "c")])
    tracker.step(times[0])
    tracker.step("2020-01-02")
    assert (tracker.run(times[2:]).to_frame().messages_lost == 0).all()
    assert seen == list(times)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda: 1 / 0, "raised ZeroDivisionError at t = 9"),
        (lambda: None, "list of pairs"),
        (lambda: (0, 1), "list of pairs"),
        (lambda: [(0, 7)], "7, which is no agent"),
    ],
)
def test_faulty_outages_lose_nothing(fault, message):
    network = fit().network
    whole = network.track(TIMES, **EVERYTHING).value("x")
    tracker = network.tracker(outages=lambda t: fault() if t == 9 else [], **EVERYTHING)
    with pytest.raises(tvopt.SignalError, match=message):
        tracker.step(9.0)
    with pytest.raises(tvopt.SignalError, match=message) as caught:
        tracker.run([*TIMES[:3], 9.0, 10.0])
    assert_array_equal(caught.value.partial.value("x"), whole[:3])
    with pytest.raises(tvopt.SignalError, match=message):
        tracker.step(9.0)
    assert_array_equal(tracker.run(TIMES[3:]).value("x"), whole[3:])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": -1}, "`noise`"),
        ({"noise": np.inf}, "`noise`"),
        ({"quantize": "fine"}, "`quantize`"),
        ({"outages": [(0, 1)]}, "function of t"),
        ({"method": "dual_ascent", "noise": 0.1}, "cannot have `noise`: .* drift apart"),
        ({"method": "gradient_tracking", "noise": 0.1}, "cannot have `noise`"),
        ({"method": "gradient_tracking", "loss": 0.1}, "cannot have `loss`"),
        ({"method": "gradient_tracking", "outages": list}, "cannot have `outages`: .* diverge"),
    ],
)
def test_what_a_method_cannot_bear_is_refused(options, message):
    with pytest.raises(tvopt.MethodError, match=message):
        fit().network.tracker(**options)
