"""`write` saves runs and a study under one version of tvopt, and `check` opens them under another.

Both work in the current folder, and use only what the first release made public.
"""

import os
import pickle
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd

import tvopt

TIMES = np.arange(0, 1, 0.05)
A = np.random.default_rng(0).standard_normal((8, 3))
CERTIFIED = ["kind", "reason", "rate", "drift", "alpha", "accuracy", "floor", "error_floor"]


def wave(t):
    return np.sin(t + np.arange(8))


def fit(signal=wave):
    x = cp.Variable(3, name="x")
    b = tvopt.Parameter(8, signal=signal, name="b")
    return tvopt.Problem(cp.Minimize(cp.sum_squares(A @ x - b)), [cp.sum(x) <= 0.1])


def symmetric():
    x = cp.Variable((2, 2), symmetric=True, name="x")
    b = tvopt.Parameter((2, 2), signal=lambda t: wave(t)[:4].reshape(2, 2), name="b")
    return tvopt.Problem(cp.Minimize(cp.sum_squares(x - b)), [x >> 0])


def network():
    x = cp.Variable(8, name="x")
    agents = {}
    for k, name in enumerate(["north", "south", "west"]):
        b = tvopt.Parameter(8, signal=lambda t, k=k: wave(t + k), name=name)
        agents[name] = tvopt.Problem(cp.Minimize(cp.sum_squares(x - b)), [x <= 0.5])
    return tvopt.Network(agents)


def runs():
    certified = fit().track(TIMES, "forward_backward", reference=True)
    certified.certificate()
    hours = pd.date_range("2024-03-30 18:00", periods=len(TIMES), freq="h", tz="Europe/Rome")
    table = tvopt.Table([wave(t) for t in TIMES], hours)
    return {
        "plain": fit().track(TIMES),
        "symmetric": symmetric().track(TIMES, tvopt.ADMM(iterations=3, predict=1), reference=4),
        "certified": certified,
        "network": network().track(TIMES, loss=0.2, seed=0, reference=5),
        "datetimes": fit(table).track(hours, reference=True),
    }


def build(h, iterations):
    return fit(), np.arange(0, 1, h), tvopt.ForwardBackward(iterations=iterations)


def sweep(iterations):
    return tvopt.sweep(build, {"h": [0.2, 0.1], "iterations": iterations}, directory="study")


def contents(name, run):
    """All that a user can read from a run, as plain data."""
    found = {
        "times": pd.Series(run.times),
        "settings": dict(run.settings),
        "frame": run.to_frame(),
        "summary": run.summary(),
        "x": run.value("x"),
        "multiplier": run.dual(0),
    }
    if run.reference is not None:
        found["reference"] = contents("reference", run.reference)
    if name == "network":
        found["copy"] = run.value("x", agent="south")
    if name == "certified":
        certificate = run.certificate()
        found["certificate"] = {key: getattr(certificate, key) for key in CERTIFIED}
        found["iterations"] = certificate.iterations_for(1e-4)
        for key, guarantee in certificate.guarantees.items():
            found[key] = {"measured": guarantee.measured, "bound": guarantee.bound}
    return found


def study_contents(study):
    found = {row: contents("certified", study[row]) for row in range(len(study))}
    return found | {"summary": study.summary(), "frame": study.to_frame()}


def assert_holds(found, expected):
    """Everything that was expected is there, to the bit. There may be more."""
    if isinstance(expected, dict):
        for key in expected:
            assert_holds(found[key], expected[key])
    elif isinstance(expected, pd.DataFrame):
        pd.testing.assert_frame_equal(found[expected.columns], expected, check_exact=True)
    elif isinstance(expected, pd.Series):
        pd.testing.assert_series_equal(found.loc[expected.index], expected, check_exact=True)
    else:
        np.testing.assert_array_equal(found, expected)


def write():
    expected = {}
    for name, run in runs().items():
        run.save(f"{name}.npz")
        expected[name] = contents(name, tvopt.load(f"{name}.npz"))
    sweep([1, 2])
    study = study_contents(tvopt.Study.load("study"))
    Path("expected.pickle").write_bytes(pickle.dumps((expected, study)))


def check():
    expected, study = pickle.loads(Path("expected.pickle").read_bytes())
    for name in expected:
        run = tvopt.load(f"{name}.npz")
        assert_holds(contents(name, run), expected[name])
        run.plot()
        run.save("again.npz")
        assert_holds(contents(name, tvopt.load("again.npz")), expected[name])
    assert_holds(study_contents(tvopt.Study.load("study")), study)

    finished = {path: path.read_bytes() for path in Path("study/cases").iterdir()}
    resumed = sweep([1, 2, 3])
    assert len(resumed) == 6 and resumed.summary()["failure"].isna().all()
    assert all(path.read_bytes() == content for path, content in finished.items())
    resumed.report("report.html")


if __name__ == "__main__":
    assert Path(tvopt.__file__).parents[1] == Path(os.environ["PYTHONPATH"])
    {"write": write, "check": check}[sys.argv[1]]()
