"""What libraries do of their own accord: refuse huge bounds, catch Ctrl-C, and read 0 s as none."""

import signal

import cvxpy as cp
import numpy as np
import pytest
import scs
from numpy.testing import assert_allclose, assert_array_equal

import tvopt
from tests.solver.alone import Alone, only
from tests.solver.test_ways import Polytope
from tests.support import solve
from tvopt.solver.way import Workspace

COSTS = {
    "kinks": cp.norm1,
    "cone": cp.norm,
    "exponential": lambda x: cp.sum(cp.exp(x)),
    "exponential cones": lambda x: cp.max(cp.exp(x)),
    "semidefinite": lambda x: cp.lambda_max(cp.diag(x)),
}


@pytest.mark.parametrize("top", [np.inf, 1e20, 1e300])
@pytest.mark.parametrize("name", COSTS)
def test_a_bound_that_stands_for_none(name, top):
    x = cp.Variable(3)
    objective = cp.Minimize(cp.sum_squares(x - np.arange(3)) + COSTS[name](x))
    solve(objective, [x[0] <= 0.1, cp.sum(x) == 5])
    problem = tvopt.Problem(objective, [x <= np.array([0.1, top, top]), cp.sum(x) == 5])
    for run in (problem.track([0], "exact"), problem.track([0], start="solve")):
        assert_allclose(run.value(x)[0], x.value, atol=1e-4)


@pytest.mark.usefixtures("ctrl_c")
def test_ctrl_c_inside_scs_undoes_the_step(monkeypatch):
    X, C = cp.Variable((60, 60), symmetric=True), cp.Parameter((60, 60))
    problem = tvopt.Problem(cp.Minimize(cp.sum_squares(X - C)), [X >> 0, cp.diag(X) == 1])
    tracker = problem.tracker("exact")
    with only("SCS"):
        tracker.step(0, {C: np.eye(60)})
    before = tracker.value(X)

    def interrupted(*_, **__):
        return {"info": {"status": "interrupted", "status_val": scs.SIGINT}}

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(scs.SCS, "solve", interrupted)
        tracker.step(1, {C: np.full((60, 60), 2.0)})
    assert_array_equal(tracker.value(X), before)
    tracker.step(1, {C: np.full((60, 60), 2.0)})
    assert_allclose(tracker.value(X), 1, atol=1e-5)


def large_cone():
    X, C = cp.Variable((60, 60), symmetric=True), cp.Parameter((60, 60))
    return cp.Problem(cp.Minimize(cp.sum_squares(X - C)), [X >> 0, cp.diag(X) == 1]), C


def library_case(way):
    """A model that suits that library, and the values of two samples."""
    if way == "SCS":
        model, C = large_cone()
        return model, {C: np.eye(60)}, {C: np.full((60, 60), 2.0)}
    case = Polytope("LP")
    return case.model, case.jump(), case.jump()


@pytest.mark.parametrize("is_ignored", [False, True])
def test_a_signal_that_scs_takes_goes_to_the_programs_own_handler(is_ignored, monkeypatch):
    model, first, second = library_case("SCS")
    alone, heard, solve = Alone("SCS", model), [], scs.SCS.solve
    alone.step(first)

    def interrupted_once(solver, **start):
        monkeypatch.setattr(scs.SCS, "solve", solve)
        return {"info": {"status": "interrupted", "status_val": scs.SIGINT}}

    monkeypatch.setattr(scs.SCS, "solve", interrupted_once)
    handler = signal.SIG_IGN if is_ignored else lambda *_: heard.append(True)
    former = signal.signal(signal.SIGINT, handler)
    try:
        alone.step(second)
    finally:
        signal.signal(signal.SIGINT, former)
    assert alone.tracker.status == "optimal" and heard == [True] * (not is_ignored)


@pytest.mark.parametrize("way", ["HiGHS", "PIQP", "Clarabel", "SCS"])
def test_a_library_leaves_the_handler_in_place(way):
    model, first, _ = library_case(way)
    heard = []
    former = signal.signal(signal.SIGINT, lambda *_: heard.append(True))
    try:
        Alone(way, model).step(first)
        signal.raise_signal(signal.SIGINT)
    finally:
        signal.signal(signal.SIGINT, former)
    assert heard == [True]


@pytest.mark.parametrize("way", ["HiGHS", "Clarabel", "SCS"])
def test_a_deadline_that_passes_while_the_data_are_built_still_stops_a_library(way, monkeypatch):
    model, first, second = library_case(way)
    alone = Alone(way, model, deadline=100.0)
    cold = alone.step(first).iterations
    alone.ladder.polishing = []
    readings = iter([100.0])  # enough to start with, and nothing from then on
    monkeypatch.setattr(Workspace, "seconds_left", property(lambda _: next(readings, 0.0)))
    stats = alone.step(second)
    assert alone.tracker.status == "inaccurate"
    assert cold > 3 and stats.iterations <= 1
