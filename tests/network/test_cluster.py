"""Agents on local Dask clusters."""

import copy
import os
import sys
from contextlib import contextmanager

import cloudpickle
import cvxpy as cp
import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_array_equal

import tvopt
from tests.network.builders import copies, fit
from tests.support import wave
from tvopt.network.cluster import _WorkerGroup

TIMES = 0.1 * np.arange(6)


@contextmanager
def local_client(**options):
    # Even with no dashboard, the scheduler serves HTTP, by default on a fixed port.
    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            host="127.0.0.1",
            threads_per_worker=1,
            dashboard_address=None,
            scheduler_kwargs=quiet,
            **options,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def client():
    with local_client(n_workers=2, processes=True) as client:
        yield client


@pytest.mark.parametrize(
    ("lasso", "options"),
    [
        (0.0, {}),
        (0.0, {"method": "dual_ascent"}),
        (0.1, {"method": tvopt.ADMM(iterations=2), "loss": 0.3, "seed": 0}),
        (0.0, {"noise": 0.1, "quantize": 0.01, "outages": lambda t: [(0, 1)], "seed": 0}),
        (0.1, {"method": "gradient_tracking", "quantize": 0.01}),
    ],
)
def test_iterates_equal_those_in_one_process(client, lasso, options):
    case = fit(lasso=lasso)
    here, there = (case.network.track(TIMES, client=each, **options) for each in (None, client))
    assert_array_equal(copies(there, case.x, 5), copies(here, case.x, 5))
    assert there.to_frame().equals(here.to_frame())


def test_the_workers_share_out_the_agents_and_do_the_solving(client, monkeypatch):
    monkeypatch.setattr(_WorkerGroup, "answer", None)  # in this process only
    tracker = fit().network.tracker(client=client)
    tracker.step(0.0)

    def agents(dask_worker):
        return [each.local.names for each in dask_worker.data.values() if hasattr(each, "local")]

    first, second = client.run(agents).values()
    assert ([0, 1] in first and [2, 3, 4] in second) or ([0, 1] in second and [2, 3, 4] in first)


def test_copies_go_on_with_the_cluster_and_pickles_without(client):
    case = fit()
    tracker = case.network.tracker(client=client)
    tracker.run(TIMES[:3])
    expected = case.network.track(TIMES).value("x")[3:]
    for each in (copy.deepcopy(tracker), cloudpickle.loads(cloudpickle.dumps(tracker)), tracker):
        assert_array_equal(each.run(TIMES[3:]).value("x"), expected)


def test_an_agents_error_comes_back_as_it_would_in_one_process(client):
    x, top = cp.Variable(2), tvopt.Parameter(signal=lambda t: 1.0 - t)
    rules = [[], [x >= 0, x[0] + x[1] <= top, x[0] <= 2 * x[1]]]
    agents = {k: tvopt.Problem(cp.Minimize(cp.sum_squares(x)), own) for k, own in enumerate(rules)}
    with pytest.raises(tvopt.DivergenceError, match=r"in agent 1, .* infeasible") as caught:
        tvopt.Network(agents).track([0.0, 2.0], client=client)
    assert len(caught.value.partial) == 1


def test_a_dead_worker_is_a_clear_error_and_loses_nothing(client):
    usual, victims = wave(6, seed=0), sorted(client.nthreads())[:1]

    def signal(t):
        if t == TIMES[3] and victims:
            # The worker exits on its next task, which leaves one of the round's in flight.
            client.submit(os._exit, 1, workers=victims.pop(), pure=False).add_done_callback(id)
        return usual(t)

    case = fit(signals={0: signal})
    tracker = case.network.tracker(client=client)
    tracker.run(TIMES[:2])
    with pytest.raises(tvopt.Error, match=r"a Dask worker that held .* has died") as caught:
        tracker.run(np.r_[TIMES[2:], np.ones(500)])
    done = 2 + len(caught.value.partial)
    expected = fit().network.track(np.r_[TIMES, np.ones(501)]).value("x")
    assert_array_equal(caught.value.partial.value("x"), expected[2:done])
    tracker.step(np.r_[TIMES, np.ones(501)][done])
    assert_array_equal(tracker.value("x"), expected[done])


def test_agents_move_on_from_a_worker_that_retires():
    with local_client(n_workers=2, processes=False, protocol="tcp://") as client:
        tracker = fit().network.tracker(client=client)
        tracker.run(TIMES[:3])
        client.retire_workers(sorted(client.nthreads())[:1])
        found = tracker.run(TIMES[3:]).value("x")
    assert_array_equal(found, fit().network.track(TIMES).value("x")[3:])


def test_a_cluster_without_workers_is_reported():
    with local_client(n_workers=0) as client:
        tracker = fit().network.tracker(client=client)
        with pytest.raises(tvopt.Error, match="no workers"):
            tracker.step(0.0)
    with pytest.raises(tvopt.Error, match="closed"):
        tracker.step(0.0)


def test_a_client_must_be_one(monkeypatch):
    with pytest.raises(tvopt.MethodError, match=r"distributed\.Client"):
        fit().network.tracker(client=4)
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ImportError, match=r"tvopt-cvxpy\[dask\]"):
        fit().network.tracker(client=4)
