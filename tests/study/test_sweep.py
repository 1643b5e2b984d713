import os
import sys

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_info

import tvopt

GRID = {"speed": [1.0, 2.0], "step": [0.5, 0.8, 5.0]}  # the last step is unsafe


@pytest.fixture(scope="module")
def client():
    local = {"host": "127.0.0.1", "dashboard_address": None}
    local["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}  # its health page's port
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster, Client(cluster) as c:
        yield c


def results(study):
    return study.summary().drop(columns=["seconds_per_sample", "speedup"]), study.to_frame()


def test_a_row_a_case_with_the_known_lag(ramp):
    study = tvopt.sweep(ramp, {**GRID, "count": [100]})
    summary = study.summary()
    assert list(summary)[:3] == ["speed", "step", "count"]
    assert summary["step"].tolist() == [0.5, 0.8, 5.0] * 2
    lags = [1, 0.25, np.nan, 2, 0.5, np.nan]
    assert summary["steady_error"].tolist() == pytest.approx(lags, nan_ok=True)
    assert summary["failure"].notna().tolist() == [False, False, True] * 2
    assert summary["error_floor"].tolist() == pytest.approx(lags, rel=1e-4, nan_ok=True)
    assert summary["failure"][2].startswith("MethodError")
    assert study[0].certificate().holds
    assert len(study.to_frame()) == 400
    assert study[{"speed": 2, "step": 0.8}] is study[4]
    with pytest.raises(KeyError, match="matches 3 cases"):
        study[{"speed": 2}]


def test_processes_and_a_cluster_give_the_serial_results(ramp, client):
    serial = results(tvopt.sweep(ramp, GRID))
    for where in ({"jobs": 2}, {"client": client}):
        parallel = results(tvopt.sweep(lambda **case: ramp(**case), GRID, **where))
        for found, expected in zip(parallel, serial, strict=True):
            pd.testing.assert_frame_equal(found, expected, check_exact=True)


def test_cases_with_the_same_samples_share_their_reference(ramp, solves):
    tvopt.sweep(ramp, GRID)
    assert len(solves) == 2 * 40


def test_workers_share_a_reference_too(ramp, client):
    """Only a reference that was solved once has the same clock reading in every case."""
    for where in ({"jobs": 2}, {"client": client}):
        study = tvopt.sweep(ramp, {"step": [0.3, 0.5, 0.8, 1]}, **where)
        seconds = [study[k].reference.summary()["seconds_per_sample"] for k in study]
        assert seconds == pytest.approx([seconds[0]] * 4, rel=1e-12)


def test_problems_that_differ_only_in_a_constant_do_not_share():
    def build(weight, limit, shift):
        x, fixed = cp.Variable(name="x"), cp.Parameter(value=shift)
        cost = cp.square(x - fixed - tvopt.Parameter(signal=float)) + weight * x
        return tvopt.Problem(cp.Minimize(cost), [x <= limit]), [4, 8], "auto"

    study = tvopt.sweep(build, {"weight": [0, 2], "limit": [5, 6], "shift": [0, 0.5]})
    for k, case in study.summary().iterrows():
        exact = [4 + case["shift"] - case["weight"] / 2, case["limit"]]
        assert study[k].reference.value("x") == pytest.approx(exact)


def test_each_process_has_one_blas_thread(ramp, monkeypatch):
    def build(k):
        raise RuntimeError(max(pool["num_threads"] for pool in threadpool_info()))

    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    failures = tvopt.sweep(build, {"k": [0, 1]}, jobs=2).summary()["failure"]
    assert failures.tolist() == ["RuntimeError: 1"] * 2


def test_a_process_that_dies_fails_only_its_own_case(ramp):
    study = tvopt.sweep(
        lambda step: ramp(step, count=3) if step else os._exit(1), {"step": [0, 0.5]}, jobs=2
    )
    assert study.summary()["failure"].notna().tolist() == [True, False]


def test_any_failure_is_recorded_and_the_rest_go_on(ramp):
    builds = {"raises": lambda: 1 / 0, "short": lambda: ramp()[:2], "fine": ramp}
    study = tvopt.sweep(lambda kind: builds[kind](), {"kind": list(builds)})
    raises, short, fine = study.summary()["failure"]
    assert raises.startswith("ZeroDivisionError")
    assert "(problem, times, method)" in short
    assert fine is None


def test_objects_in_a_grid_get_readable_labels(ramp):
    methods = ["admm", tvopt.ADMM(iterations=3), tvopt.ADMM]
    grid = {"method": methods, "shape": [np.sin, np.cos]}
    problem, times, _ = ramp(count=2)
    study = tvopt.sweep(lambda method, shape: (problem, times, method), grid, reference=False)
    summary = study.summary()
    assert summary["method"].unique().tolist() == ["admm", "admm(iterations=3)", "ADMM"]
    assert summary["shape"].unique().tolist() == ["sin", "cos"]


def test_an_interruption_carries_the_finished_cases(ramp):
    def build(step):
        if step == 1:
            raise KeyboardInterrupt
        return ramp(step, count=2)

    with pytest.raises(KeyboardInterrupt) as caught:
        tvopt.sweep(build, {"step": [0.5, 1, 1.5]})
    assert caught.value.partial.summary()["step"].tolist() == [0.5]


def test_the_bar_counts_cases(ramp, capsys):
    tvopt.sweep(ramp, {"count": [2, 3]}, progress=True)
    assert "2/2" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("grid", "options", "message"),
    [
        ({}, {}, "must be a dict"),
        ({"step": 0.5}, {}, "must be a list"),
        ({"step": "0.5"}, {}, "must be a list"),
        ({"step": []}, {}, "is empty"),
        ({"step": [0.5, 0.5]}, {}, "repeats a value"),
        ({"stpe": [0.5]}, {}, "unexpected keyword argument 'stpe'"),
        ({"step": [0.5]}, {"jobs": 0}, "`jobs` must be"),
        ({"step": [0.5]}, {"client": "local"}, "must be a dask.distributed.Client"),
    ],
)
def test_bad_arguments_are_refused(ramp, grid, options, message):
    with pytest.raises(tvopt.Error, match=message):
        tvopt.sweep(ramp, grid, **options)


def test_without_dask_the_extra_is_named(ramp, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[dask\]"'):
        tvopt.sweep(ramp, GRID, client=object())
