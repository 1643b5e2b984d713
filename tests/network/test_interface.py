"""Declaring a network, stepping it, and reading its results."""

import copy

import cloudpickle
import cvxpy as cp
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tvopt
from tests.network.builders import copies, fit

TIMES = 0.1 * np.arange(10)


def chain():
    """Only b holds both variables."""
    u, v = cp.Variable(name="u"), cp.Variable(2, name="v")
    costs = {"a": cp.square(u - 1), "b": cp.sum_squares(v - u), ("c", 0): cp.sum_squares(v - 3)}
    return {name: tvopt.Problem(cp.Minimize(cost)) for name, cost in costs.items()}, u, v


def test_shared_variables_make_the_graph():
    agents, *_ = chain()
    assert tvopt.Network(agents).edges == [("a", "b"), ("b", ("c", 0))]
    assert (
        tvopt.Network(agents, graph=nx.complete_graph(agents)).edges == tvopt.Network(agents).edges
    )
    assert len(fit(graph=None).network.edges) == 10
    assert fit(graph=nx.cycle_graph).network.edges == fit().network.edges


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        ([("a", "b"), ("a", ("c", 0))], "cuts the holders of the variable 'v' apart"),
        ([], "variable 'u'"),
        ([("a", "d")], "'d', which is no agent"),
        (["ab"], "must be a pair"),
        (nx.DiGraph([("a", "b")]), "directed"),
        (3, "pairs of agents' names"),
    ],
)
def test_bad_graphs_are_refused(graph, message):
    with pytest.raises(tvopt.ModelError, match=message):
        tvopt.Network(chain()[0], graph=graph)


def test_bad_agents_are_refused():
    good = chain()[0]["a"]
    for agents, message in [
        ({}, "at least one"),
        ([good], "enumerate"),
        ({None: good}, "None"),
        ({"a": cp.Problem(good.objective)}, "from_cvxpy"),
    ]:
        with pytest.raises(tvopt.ModelError, match=message):
            tvopt.Network(agents)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "forward_backward"}, "admm or dual_ascent"),
        ({"method": tvopt.ADMM(tol=1e-6)}, "`tol`"),
        ({"method": tvopt.ADMM(tol=0)}, "`tol`"),
        ({"method": tvopt.ADMM(predict=1)}, "`predict`"),
        ({"method": tvopt.ADMM(bound=tvopt.Box([0, 0], 1))}, "each link alike"),
        ({"method": "dual_ascent", "loss": 0.1}, "cannot have `loss`"),
        ({"method": "dual_ascent"}, "agent 0, .* strongly convex in every direction"),
        ({"loss": 1.0}, "below 1"),
        ({"loss": np.nan}, "below 1"),
        ({"loss": 0.1, "seed": "a"}, "`seed`"),
    ],
)
def test_what_a_network_cannot_honour_is_refused(options, message):
    with pytest.raises(tvopt.MethodError, match=message):
        fit(rows=2).network.tracker(**options)


def test_a_shared_parameter_is_sampled_once_and_has_one_signal():
    x, p, calls = cp.Variable(), cp.Parameter(name="p"), []

    def network(*signals):
        cost = cp.Minimize(cp.square(x - p))
        return tvopt.Network(
            {k: tvopt.Problem(cost, signals={p: s}) for k, s in enumerate(signals)}
        )

    def signal(t):
        calls.append(t)
        return t

    network(signal, signal, None).track([0.0, 1.0], reference=True)
    assert calls == [0.0, 1.0]
    series = pd.Series([1.0, 2.0], pd.date_range("2020", periods=2))
    assert_allclose(network(series, series).reference(series.index).value(x), [1, 2], atol=1e-7)
    with pytest.raises(tvopt.ModelError, match=r"agents 0 and 1 give different signals .* 'p'"):
        network(series, 2 * series)


def test_the_reference_is_the_centralized_solution():
    case = fit()
    run = case.network.track(TIMES, reference=True)
    exact = np.array([case.solution(t) for t in TIMES])
    assert_allclose(run.reference.value(case.x), exact, atol=1e-8)
    assert_allclose(case.network.reference(TIMES).value("x"), exact, atol=1e-8)
    error = np.linalg.norm(run.value(case.x) - exact, axis=1)
    assert_allclose(run.to_frame()["error"], error, atol=1e-8)
    assert "disagreement" in [line.get_label() for line in run.plot().axes[0].lines]


@pytest.mark.parametrize("method", ["auto", tvopt.ADMM(step=1.0, bound=tvopt.Ball(50))])
def test_the_certificate_of_admm_holds(method):
    certificate = fit().network.track(0.01 * np.arange(60), method, reference=True).certificate()
    assert certificate.kind == "averaged"
    assert certificate.holds
    assert certificate.drift > 0
    assert certificate.accuracy < 1e-7  # the fixed points are those of the agents' own operator


@pytest.mark.parametrize("options", [{"loss": 0.2}, {"method": "dual_ascent"}])
def test_other_runs_claim_nothing(options):
    assert fit().network.track(TIMES, reference=True, **options).certificate().kind is None


def test_steps_runs_and_copies_of_a_tracker_agree():
    case, options = fit(), {"method": tvopt.ADMM(iterations=2), "loss": 0.3, "seed": 4}
    whole = case.network.track(TIMES, **options)
    tracker = case.network.tracker(**options)
    for t in TIMES[:4]:
        tracker.step(t)
    assert_array_equal(tracker.value("x", agent=2), whole.value("x", agent=2)[3])
    assert tracker.disagreement == whole.to_frame()["disagreement"].iloc[3]
    assert tracker.error_bound is None
    for each in (copy.deepcopy(tracker), cloudpickle.loads(cloudpickle.dumps(tracker)), tracker):
        assert_array_equal(copies(each.run(TIMES[4:]), "x", 5), copies(whole, "x", 5)[4:])


def test_a_parameter_may_begin_to_move_later():
    x, p = cp.Variable(), cp.Parameter(value=1.0)
    agents = {k: tvopt.Problem(cp.Minimize(cp.square(x - c))) for k, c in enumerate([p, 0, 5])}
    late, early = (tvopt.Network(agents).tracker(loss=0.4, seed=0) for _ in range(2))
    for t in range(12):
        late.step(t, {p: 2.0} if t == 5 else None)
        early.step(t, {p: 2.0 if t >= 5 else 1.0})
        assert late.value(x, agent=1) == pytest.approx(early.value(x, agent=1), abs=1e-12)


def test_start_reaches_every_copy():
    agents, u, _ = chain()
    tracker = tvopt.Network(agents).tracker(tvopt.ADMM(step=2.0), start={u: 5.0})
    assert tracker.value(u, agent="b") == 5.0
    tracker.step(0)
    assert tracker.value(u, agent="a") == pytest.approx(3.0)  # of (u − 1)² + (u − 5)²


def test_a_failed_step_names_its_agent_and_changes_nothing():
    x, radius = cp.Variable(2), tvopt.Parameter(signal=lambda t: 1.0 - t, name="radius")
    agents = {
        "free": tvopt.Problem(cp.Minimize(cp.sum_squares(x - 2))),
        "caged": tvopt.Problem(cp.Minimize(0), [cp.norm(x) <= radius, x[0] + 2 * x[1] >= 0]),
    }
    tracker, twin = (tvopt.Network(agents).tracker(loss=0.5, seed=0) for _ in range(2))
    with pytest.raises(tvopt.DivergenceError, match=r"t = 2.0, in agent 'caged'.*infeas") as caught:
        tracker.run([0.0, 0.1, 2.0])
    assert_array_equal(
        caught.value.partial.value(x, agent="free"), twin.run([0, 0.1]).value(x, agent="free")
    )
    with pytest.raises(tvopt.SignalError, match="radius"):
        tracker.step(0.2, {radius: np.nan})
    assert_array_equal(tracker.run(np.zeros(9)).value(x), twin.run(np.zeros(9)).value(x))


@pytest.mark.parametrize("keep", [None, ["v"]])
def test_copies_survive_keep_save_and_load(keep, tmp_path):
    agents, _, v = chain()
    whole = tvopt.Network(agents).track(TIMES)
    tvopt.Network(agents).track(TIMES, keep=keep, reference=5).save(tmp_path / "run.npz")
    loaded = tvopt.load(tmp_path / "run.npz")
    for agent in ("b", ("c", np.int64(0))):
        assert_array_equal(loaded.value(v, agent=agent), whole.value(v, agent=agent))
        assert_array_equal(loaded.to_frame("v", agent=agent), whole.value(v, agent=agent))
    assert not np.array_equal(whole.value(v, agent="b"), whole.value(v))
    assert_array_equal(loaded.to_frame()["messages"], np.full(10, 4))
    for run, agent, message in [
        (loaded, "a", "does not hold the variable 'v'. Its holders are 'b', "),
        (loaded, "d", "no agent 'd'"),
        (loaded.reference, "a", "has no agents"),
    ]:
        with pytest.raises(tvopt.ModelError, match=message):
            run.value(v, agent=agent)


def test_explain_tells_links_and_subproblems():
    text = " ".join(tvopt.Network(chain()[0]).explain(loss=0.25).split())
    assert "links 2, with 1 to 2 for each agent" in text
    assert "4 a round, each lost with probability 0.25" in text
    assert "closed form for 'a', ('c', 0) a cached factorization for 'b'" in text
    assert "dual_ascent does not fit" in text


def test_each_of_many_parameters_keeps_its_own_limits():
    x = cp.Variable()
    p = [tvopt.Parameter(signal=lambda t: 1.0 - t, nonneg=k == 35, name=f"p{k}") for k in range(40)]
    agents = {k: tvopt.Problem(cp.Minimize(cp.square(x - each))) for k, each in enumerate(p)}
    with pytest.raises(tvopt.SignalError, match=r"'p35' at t = 2") as caught:
        tvopt.Network(agents, graph=nx.path_graph(40)).track([0, 1, 2])
    assert len(caught.value.partial) == 2


def test_an_agent_has_copies_of_variables_only():
    z = cp.Variable(name="z")
    network = tvopt.Network({k: tvopt.Problem(cp.Minimize(cp.square(z - k))) for k in range(2)})
    tracker = network.tracker()
    for holder in (tracker.run([0.0]), tracker):
        with pytest.raises(tvopt.ModelError, match="`agent` takes a variable, not the expression"):
            holder.value(2 * z, agent=1)
