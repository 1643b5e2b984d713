"""Deep models work, and what is beyond the stated limits is refused at once."""

import itertools
import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import tvopt
from tvopt import limits

linux = pytest.mark.skipif(sys.platform != "linux", reason="the limits are read from /proc")

UNDER_ULIMIT = """
import resource, cvxpy as cp, tvopt
mapped = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (mapped + 10**9,) * 2)
x = cp.Variable((20_000, 1))
for cost, count in ((x[0], 10**8), (x, 10**4), (cp.Variable(10**7), 1), (x - x.T, 1)):
    try:
        tvopt.Problem(cp.Minimize(cp.sum_squares(cost))).track(range(count))
    except tvopt.Error as refusal:
        print(refusal)
"""


@contextmanager
def recursion_limit(frames):
    former = sys.getrecursionlimit()
    sys.setrecursionlimit(frames)
    yield
    sys.setrecursionlimit(former)


def test_a_state_rolled_out_over_a_thousand_stages():
    A, B = np.array([[0.9, 0.1], [0, 0.99]]), np.array([0, 0.1])
    u, x = cp.Variable(1000), cp.Parameter(2, value=np.zeros(2))
    with recursion_limit(20_000):  # CVXPY needs that to build it
        for k in range(1000):
            x = A @ x + B * u[k]
        objective = cp.Minimize(cp.sum_squares(x - 1) + cp.sum_squares(u))
    with recursion_limit(1000):
        tracker = tvopt.Problem(objective).tracker(tvopt.ProximalPoint(step=1e9))
        tracker.step(0.0)
        reached = tracker.value(x)
    G = np.array([np.linalg.matrix_power(A, k) @ B for k in range(999, -1, -1)]).T
    expected = G.T @ np.linalg.solve(G @ G.T + np.eye(2), np.ones(2))
    np.testing.assert_allclose(tracker.value(u), expected, atol=1e-7)
    np.testing.assert_allclose(reached, G @ expected, atol=1e-7)


def test_a_cost_that_is_discounted_in_a_loop():
    u, cost = cp.Variable(), 0
    with recursion_limit(20_000):
        for k in range(1000):
            cost = 0.99 * cost + cp.square(u - k)
        model = cp.Problem(cp.Minimize(cost))
    with recursion_limit(1000):
        model.solve(method="tvopt")
    assert u.value == pytest.approx(np.average(range(1000), weights=0.99 ** -np.arange(1000.0)))


def test_a_deeper_expression_is_refused(monkeypatch):
    monkeypatch.setattr("tvopt.compiler.trees.DEEPEST", 80)
    x = cp.Variable()
    for _ in range(60):
        x = 0.5 * x + 1
    with pytest.raises(tvopt.ModelError, match=r"nested 123 levels.*variable for each stage"):
        tvopt.Problem(cp.Minimize(cp.square(x)))


@pytest.mark.parametrize("times", [range(10**9), range(10**30, 0, -1), itertools.count()], ids=str)
def test_too_many_times_are_refused_before_they_are_stored(times, monkeypatch):
    monkeypatch.setattr(limits, "free_memory", lambda: 1e8)
    with pytest.raises(tvopt.Error, match=r"of the sample times.*0\.10 GB.*`step`"):
        tvopt.Problem(cp.Minimize(cp.square(cp.Variable()))).track(times)


@linux
@pytest.mark.parametrize(
    ("line", "limit", "none"),
    [
        ("0::/pod/box", ("pod/memory.max", "pod/box/memory.max"), "max"),
        ("0::/seen/from/outside", ("memory.max", "other/memory.max"), "1"),
        (
            "4:memory:/box",
            ("memory/box/memory.limit_in_bytes", "memory/memory.limit_in_bytes"),
            "9" * 18,
        ),
    ],
)
def test_a_container_limits_the_memory(line, limit, none, tmp_path, monkeypatch):
    files = {"proc/self/cgroup": f"3:cpu:/box\n{line}", "proc/self/statm": "90 10 0 0 0 50 0"}
    files |= {f"sys/fs/cgroup/{limit[0]}": "50000000", f"sys/fs/cgroup/{limit[1]}": none}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(limits, "_ROOT", tmp_path)
    assert limits.free_memory() == 50_000_000 - 10 * os.sysconf("SC_PAGE_SIZE")


@linux
def test_under_ulimit_each_refusal_names_its_cause():
    environment = os.environ | {"PYTHONPATH": str(Path(tvopt.__file__).parents[1])}
    done = subprocess.run(
        [sys.executable, "-c", UNDER_ULIMIT], env=environment, capture_output=True, text=True
    )
    causes = "of the sample times", "Recording 10,000", "10,000,000 unknowns", "large to compile"
    lines = done.stdout.splitlines()
    assert len(lines) == len(causes), done.stderr
    assert all(cause in line for cause, line in zip(causes, lines, strict=True)), lines
