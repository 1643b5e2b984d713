"""No verdict is wrong and few are "inaccurate", in any units and after any history.

`python -m tests.solver.long_run` does the same at length.
"""

import clarabel
import cvxpy as cp
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from tests.solver.changes import CHANGES, Case
from tests.solver.judging import Tally, judge, replay_command
from tests.solver.plain_models import KINDS, solution

SAMPLES = 10
# Shrinking a seed makes no case simpler, and each try compiles a model.
unshrunk = settings(phases=[Phase.generate])


def assert_verdicts_hold(through, changes, examples, samples=SAMPLES):
    whole = Tally()

    @settings(unshrunk, max_examples=examples)
    @given(st.randoms(use_true_random=True))
    def none_is_wrong(random):
        nonlocal whole
        for change in changes:
            case = Case(random.choice(list(KINDS)), change, random.randrange(10**6), samples)
            tally = judge(case, through)
            assert not tally.wrong, (replay_command(case, through), tally.remarks)
            whole += tally

    none_is_wrong()
    assert whole.inaccurate < 0.01 * whole.total, whole.remarks


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_is_optimal_in_plain_units(kind):
    assert not judge(Case(kind, "none", 0, SAMPLES)).remarks


def test_a_tracker_keeps_its_word_under_every_change():
    assert_verdicts_hold("tracker", [each for each in CHANGES if each != "none"], examples=8)


@pytest.mark.parametrize(
    ("through", "examples", "samples"),
    [("solve_method", 2, 10), ("start", 1, 4), ("network", 1, 8)],
)
def test_the_other_doors_keep_their_word(through, examples, samples):
    assert_verdicts_hold(through, CHANGES, examples, samples)


@pytest.mark.parametrize("change", CHANGES)
def test_a_mild_change_has_the_effect_that_the_judge_expects(change, monkeypatch):
    """CVXPY solves the changed model here, so that a fault in a change is not blamed on tvopt."""
    monkeypatch.setattr("tests.solver.changes.MOST_DECADES", 1)
    monkeypatch.setattr("tests.solver.changes.MOST_OUTLIER_DECADES", 1)
    trial = Case("strictly_convex_qp", change, 0, 5).build()
    model = trial.model()
    for k, values in enumerate(trial.values):
        for parameter, value in values.items():
            parameter.value = value
        model.solve(cp.CLARABEL, ignore_dpp=True, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
        if k not in trial.exceptions:
            for read, truth in trial.blocks:
                np.testing.assert_allclose(read(k, lambda each: each.value), truth(k), atol=1e-4)
        elif trial.exceptions[k] in ("infeasible", "unbounded"):
            assert model.status == trial.exceptions[k]


def test_the_judge_sees_a_small_error(monkeypatch):
    monkeypatch.setattr("tests.solver.changes.solution", lambda *which: 1.001 * solution(*which))
    assert judge(Case("lasso", "none", 0, SAMPLES)).wrong == SAMPLES


def test_units_that_weigh_tied_costs_apart_prove_no_descent():
    """An earlier sample here leaves the scaling fitted to a point, at which the tie is idle."""
    assert not judge(Case("minimax_fit", "tied_large_block", 855245, SAMPLES), "start").wrong


def test_a_panic_in_clarabel_only_ends_its_turn(monkeypatch):
    panic, solver = type("PanicException", (BaseException,), {}), clarabel.DefaultSolver
    calls = []

    def panic_once(*given):
        calls.append(given)
        if len(calls) == 1:
            raise panic("Eigval error")
        return solver(*given)

    monkeypatch.setattr(clarabel, "DefaultSolver", panic_once)
    x, top = cp.Variable(2), cp.Parameter(value=-2.0)
    model = cp.Problem(cp.Minimize(x[0]), [cp.norm(x) <= 1, cp.sum(x) <= top])
    model.solve(method="tvopt")
    assert model.status == "infeasible" and len(calls) > 1
