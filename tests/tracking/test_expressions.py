"""`tracker.value` and `run.value` of an expression agree with CVXPY's own `.value`."""

import gc
import weakref

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import tvopt
from tests.compiler.agreement import noise
from tests.support import wave
from tvopt.compiler import expressions

u, S = cp.Variable((3, 40), name="u"), cp.Variable((3, 3), symmetric=True, name="S")
z, s = cp.Variable(2, complex=True, name="z"), cp.Variable(nonneg=True, name="s")
goal = tvopt.Parameter((3, 40), signal=wave(3, 40), name="goal")
limit = cp.Parameter(nonneg=True, value=0.3, name="limit")
cost = cp.sum_squares(u - goal) + cp.sum_squares(S - goal[:, :3])
cost += cp.sum_squares(z - 1j * goal[0, :2] - 1) + cp.square(s - 2 - limit)
PROBLEM = tvopt.Problem(cp.Minimize(cost))

OF_VARIABLES = {
    "column": u[:, 0],
    "entry": u[1, 2],
    "picked": u[[2, 0], [5, 7]],
    "flow": noise(5, 3) @ u - 2,
    "large": sp.eye_array(120) @ cp.vec(u, order="F") + 1,
    "cumsum": cp.cumsum(u, axis=1),
    "packed": S.T[0] + cp.trace(S),
    "complex": cp.conj(z) * 2j + 1,
    "modulus": cp.abs(z),
    "norms": cp.norm(u[:, :4], axis=0) + s,
    "not DCP": cp.multiply(u[0], u[1]) / s,
    "outside a domain": cp.log(u[0]),
    "spectral": cp.lambda_max(S),
    "perspective": cp.perspective(cp.sum_squares(u), s),
    "constant": cp.Constant(np.ones(2)) * 2,
}
WITH_PARAMETERS = {
    "parameter": goal,
    "error": limit * (u - goal)[:, 1],
    "objective": cost,
    "beside the arguments": cp.huber(u[0], limit),
}


def by_cvxpy(expression, tracker):
    tracker.unpack()
    with np.errstate(all="ignore"):
        value = np.array(expression.value)
    for each in (u, S, z, s, goal):
        each.value = None
    return value


@pytest.mark.parametrize("name", OF_VARIABLES | WITH_PARAMETERS)
def test_a_trackers_value(name):
    expression, tracker = (OF_VARIABLES | WITH_PARAMETERS)[name], PROBLEM.tracker()
    for t in range(3):
        tracker.step(t, {limit: 0.1 + t})
        found = tracker.value(expression)
        assert u.value is None
        assert found.shape == expression.shape
        assert_allclose(found, by_cvxpy(expression, tracker), atol=1e-12)


@pytest.mark.parametrize("name", OF_VARIABLES)
def test_a_runs_value(name, tmp_path):
    expression, tracker = OF_VARIABLES[name], PROBLEM.tracker()
    run = tracker.run(range(3))
    assert run.value(expression).shape == (3, *expression.shape)
    assert_allclose(run.value(expression)[-1], by_cvxpy(expression, tracker), atol=1e-12)
    run.save(tmp_path / "run.npz")
    assert_allclose(tvopt.load(tmp_path / "run.npz").value(expression), run.value(expression))


def test_a_run_with_gaps_and_omissions():
    run = PROBLEM.track(range(5), reference=4, keep=[S])
    assert_allclose(run.to_frame(S[0]), run.value(S)[:, 0])
    unsolved = np.isnan(run.reference.value(S)[:, 0, 0])
    assert unsolved.any()
    assert (np.isnan(run.reference.value(cp.lambda_max(S))) == unsolved).all()
    with pytest.raises(tvopt.ModelError, match="'u' was not recorded"):
        run.value(u[0] + S[0, 0])


def test_leaves_without_a_value_are_refused():
    tracker = PROBLEM.tracker()
    with pytest.raises(tvopt.ModelError, match="goal has no value before the first sample"):
        tracker.value(u - goal)
    run = tracker.run([0])
    with pytest.raises(tvopt.ModelError, match="parameter 'goal'"):
        run.value(u - goal)
    for stranger in (cp.Variable(name="other"), cp.Parameter(name="other", value=1)):
        with pytest.raises(tvopt.ModelError, match="other"):
            tracker.value(s + stranger)


def test_an_expression_is_compiled_once_and_not_kept_alive(monkeypatch):
    compiled, as_map = [], expressions._as_map
    monkeypatch.setattr(expressions, "_as_map", lambda *a: compiled.append(1) or as_map(*a))
    tracker, again, anew = PROBLEM.tracker(), u[:, 1], []
    for t in range(20):
        tracker.step(t)
        written = u[:, t]
        anew.append(weakref.ref(written))
        assert_allclose(tracker.value(written), tracker.value(u)[:, t])
        assert_allclose(tracker.value(again), tracker.value(u)[:, 1])
    assert len(compiled) == 1
    del written, again
    gc.collect()
    assert not any(each() for each in anew)
    assert tracker._expressions._seen == tracker._expressions._compiled == {}
