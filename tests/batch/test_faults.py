"""What a batch refuses, and what it has left afterwards."""

import copy

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import tvopt
from tvopt.solver.way import Workspace

X = cp.Variable(2, name="x")
B, TOP = cp.Parameter(2, name="b"), cp.Parameter(name="top")
WEIGHT = cp.Parameter(nonneg=True, name="weight")
PROBLEM = tvopt.Problem(cp.Minimize(cp.sum_squares(X - B) / WEIGHT), [X >= 0, X <= TOP])
ROWS = np.array([[0.5, 3.0], [-1.0, 0.25], [0.75, 0.5]])


@pytest.fixture
def batch():
    batch = PROBLEM.batch(3, threads=2)
    batch.step(0, {B: ROWS, TOP: 1.0, WEIGHT: 1.0})
    return batch


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({B: [[0, 0], [0, 0], [0, np.nan]]}, r"member 2: Parameter 'b' at t = 1: .*NaN in entry"),
        ({B: [[0, 0], [0, "a"], [0, 0]]}, "member 1: Parameter 'b'"),
        ({B: [[0, 0], [0], [0, 0]]}, r"member 1: .* expected shape \(2,\)"),
        ({WEIGHT: np.array([1.0, -1.0, 1.0])}, "member 1: Parameter 'weight'"),
        ({WEIGHT: [1.0, 1.0, 0.0]}, "member 2: At t = 1, an expression of the parameters weight"),
        ({B: np.zeros((4, 2))}, r"shape \(4, 2\). Give it the shape \(2,\) .* or \(3, 2\)"),
        ({B: np.zeros(3)}, r"^Parameter 'b' at t = 1: expected shape \(2,\)"),
    ],
)
def test_a_bad_value_names_its_member_and_changes_nothing(batch, values, words):
    before = batch.value(X), batch.objective
    with pytest.raises(tvopt.SignalError, match=words):
        batch.step(1, {TOP: 0.1} | values)
    assert np.array_equal(batch.objective, before[1])
    batch.step(2)
    assert batch.value(X) == pytest.approx(before[0]) == ROWS.clip(0, 1)


def test_a_refused_first_step_leaves_the_start():
    batch = PROBLEM.batch(3, start={X: ROWS})
    with pytest.raises(tvopt.ModelError, match="top has no value"):
        batch.step(0, {B: ROWS, WEIGHT: 1.0})
    with pytest.raises(tvopt.SignalError, match=r"member 0: .* no finite value"):
        batch.step(0, {B: ROWS, TOP: 1.0, WEIGHT: [0, 1, 1]})
    batch.value(X)[:] = 9.0
    assert batch.status is None and np.array_equal(batch.value(X), ROWS)


@pytest.mark.parametrize("container", [pd.DataFrame, np.ndarray.tolist, list, sp.csr_array])
def test_rows_come_in_any_container(batch, container):
    batch.step(1, {B: container(ROWS[::-1]), TOP: pd.Series([1.0, 1.0, 2.0])})
    assert batch.value(X) == pytest.approx(ROWS[::-1].clip(0, 2))


def test_one_warning_names_the_members_with_no_solution(batch):
    words = "In member 0: Sample number 2 is infeasible.*The same goes for member 2.$"
    with pytest.warns(tvopt.TrackingWarning, match=words) as caught:
        batch.step(1, {TOP: [-1, 0.1, -1]})
    assert [each.filename for each in caught] == [__file__]
    assert list(batch.status) == ["infeasible", "optimal", "infeasible"]
    with pytest.raises(tvopt.ModelError, match='member 2 to be "optimal", but it is infeasible'):
        batch.backward({X: [[0, 0], [1, 1], [1, 1]]})
    assert batch.backward({X: [[0, 0], [1, 1], [0, 0]]})[TOP] == pytest.approx([0, 1, 0])


def test_a_kink_names_its_member(batch):
    batch.step(1, {TOP: [1, 0.25, 1]})
    with pytest.warns(tvopt.KinkWarning, match="sample of member 1 has no derivative"):
        batch.derivative({TOP: 1.0})


@pytest.mark.parametrize("sample", [0, 1])
def test_a_member_that_cannot_step_keeps_its_decision_while_the_others_go_on(sample):
    problem = tvopt.Problem(cp.Minimize(WEIGHT * cp.sum_squares(X - B)))
    batch = problem.batch(3, tvopt.ForwardBackward(step=0.25), start={X: 1.0})
    if sample:
        batch.step(0, {B: np.ones(2), WEIGHT: 1.0})
    with pytest.raises(tvopt.MethodError, match=r"In member 0: At t = 1, the step 0.25 is unsafe"):
        batch.step(1, {B: np.zeros(2), WEIGHT: [9, 1, 1]})
    assert batch.value(X)[:, 0] == pytest.approx([1, 0.5, 0.5])
    assert (batch.status[0] is None) == (sample == 0)
    batch.step(2, {WEIGHT: 1.0})
    assert batch.value(X)[:, 0] == pytest.approx([0.5, 0.25, 0.25])


def test_a_batch_goes_on_after_an_interrupt(monkeypatch):
    fit, calls = Workspace.fit_first_sample, []

    def fit_first_sample(workspace):
        calls.append(fit(workspace))
        if len(calls) == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(Workspace, "fit_first_sample", fit_first_sample)
    batch = PROBLEM.batch(3, threads=1)
    with pytest.raises(KeyboardInterrupt):
        batch.step(0, {B: ROWS, TOP: 1.0, WEIGHT: 1.0})
    assert list(batch.status) == ["optimal", None, None]
    with pytest.raises(tvopt.ModelError, match="interrupted"):
        batch.backward({X: 1.0})
    batch.step(0)
    assert batch.value(X) == pytest.approx(ROWS.clip(0, 1))


def test_a_value_that_is_assigned_later_is_not_missed_in_silence():
    b = cp.Parameter(2, name="b", value=[1, 2])
    batch = tvopt.Problem(cp.Minimize(cp.sum_squares(X - b))).batch(2)
    batch.step(0)
    b.value = [3, 4]
    with pytest.warns(tvopt.TrackingWarning, match="`.value` of parameter 'b' has changed"):
        batch.step(1)


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: PROBLEM.batch(0), "`size` must be"),
        (lambda: PROBLEM.batch(2, threads=0), "`threads` must be"),
        (lambda: PROBLEM.batch(2, tvopt.Custom(lambda split, x, memory: x)), "a tracker for each"),
        (lambda: PROBLEM.batch(2, start={X: [[0, 0], [0, np.inf]]}), "member 1: The start of x"),
        (lambda: PROBLEM.batch(2).backward({X: 1.0}), "Call `step` first"),
        (lambda: PROBLEM.batch(2, "admm").backward({X: 1.0}), 'Use the method "exact"'),
        (lambda: copy.deepcopy(PROBLEM.batch(2)), "cannot be copied"),
    ],
)
def test_a_refusal_names_its_cause(attempt, words):
    with pytest.raises(tvopt.Error, match=words):
        attempt()
