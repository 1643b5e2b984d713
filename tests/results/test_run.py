import pickle

import cloudpickle
import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tvopt.compiler.keys import key_of
from tvopt.errors import Error, ModelError
from tvopt.packing import Field, Packing
from tvopt.signals.times import Times

REFERENCE_COLUMNS = ["error", "error_before", "gap", "drift", "status"]


def test_values_and_duals_have_time_first(make_run, model):
    run = make_run()
    assert_array_equal(run.value(model.x), [[0, 1], [4, 5], [8, 9], [12, 13]])
    assert_array_equal(run.value("z"), [2 + 3j, 6 + 7j, 10 + 11j, 14 + 15j])
    assert_array_equal(run.dual(model.limit)[1], [5, 6])
    assert [part[1].tolist() for part in run.dual(1)] == [7, [8, 9]]


def test_results_cannot_change_the_run(make_run):
    run = make_run()
    run.value("x")[:] = -1
    frame = run.to_frame()
    frame.iloc[0, 0] = -1
    with pytest.raises(ValueError, match="read-only"):
        run.times[0] = -1
    assert (run.value("x")[0, 0], run.to_frame().iloc[0, 0]) == (0, 4)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda run, m: run.value("y"), "'y' is not in this run, which has 'x', 'z'"),
        (lambda run, m: run.value(cp.Variable(2, name="x")), "another object"),
        (lambda run, m: run.value(cp.Variable(2, name="y", var_id=m.x.id)), "not in this run"),
        (lambda run, m: run.value(m.limit), "Expected a CVXPY variable or its name"),
        (lambda run, m: run.value(m.unkept), "keep= left it out"),
        (lambda run, m: run.dual(m.x <= 1), "very object"),
        (lambda run, m: run.dual(2), "position from 0 to 1"),
        (lambda run, m: run.dual(m.x), "Expected a CVXPY constraint"),
    ],
)
def test_what_is_not_in_the_run_is_refused(make_run, model, ask, message):
    with pytest.raises(ModelError, match=message):
        ask(make_run(), model)


def test_a_shared_name_is_ambiguous_but_the_variables_are_not(make_run):
    twins = [cp.Variable(name="u"), cp.Variable(name="u")]
    fields = [Field(key_of(u), "u", k, (Packing.plain(()),)) for k, u in enumerate(twins)]
    run = make_run(variables=fields)
    assert_array_equal(run.value(twins[1]), [1, 5, 9, 13])
    with pytest.raises(ModelError, match="'u' is ambiguous"):
        run.value("u")


def test_the_frame_has_the_documented_order(make_run):
    frame = make_run().to_frame()
    assert list(frame) == ["residual", "objective", *REFERENCE_COLUMNS, "error_bound"]
    assert (frame.index.name, frame.loc[1.0, "gap"]) == ("t", -2)
    assert frame["status"].isna().tolist() == [False, True, False, True]


def test_without_a_reference_its_figures_are_missing(make_run):
    run = make_run(columns={"residual": np.ones(4)}, reference=None)
    assert run.to_frame()[REFERENCE_COLUMNS].isna().all(axis=None)
    assert run.summary()[["steady_error", "worst_gap", "speedup"]].isna().all()


def test_a_trajectory_has_a_column_for_each_entry(make_run):
    frame = make_run(variables=[Field(0, "M", 0, (Packing.plain((2, 2)),))]).to_frame("M")
    assert frame.loc[0.5].to_dict() == {"M[0, 0]": 4, "M[0, 1]": 5, "M[1, 0]": 6, "M[1, 1]": 7}
    assert list(make_run().to_frame("z")) == ["z"]


def test_the_summary(make_run):
    assert make_run().summary().dropna().to_dict() == {
        "samples": 4,
        "method": "admm",
        "seconds_per_sample": 0.5,
        "steady_error": 2,
        "worst_error": 8,
        "steady_gap": 2,
        "worst_gap": 2,
        "steady_residual": 1.5,
        "worst_residual": 4,
        "speedup": 10,
    }


def test_a_run_that_finished_no_sample_still_answers(make_run):
    run = make_run(
        Times.of([0])[:0], primal=np.empty((0, 4)), columns={"residual": np.empty(0)}, seconds=0.0
    )
    assert (len(run), run.summary()["samples"], len(run.to_frame())) == (0, 0, 0)
    assert run.to_frame("x").shape == (0, 2)
    assert run.value("z").shape == (0,)
    assert "0 samples" in run._repr_html_()


def test_the_certificate_is_made_once(make_run):
    run = make_run(certify=object)
    assert run.certificate() is run.certificate()
    with pytest.raises(Error, match="reference=True"):
        make_run().certificate()


def test_text_and_html(make_run):
    assert repr(make_run()) == "<Run of 4 samples from 0 to 1.5 by admm, with a reference>"
    page = make_run(settings={"method": "<i>"})._repr_html_()
    assert "&lt;b&gt;squares" in page
    assert "<i>" not in page


def test_a_pickled_run_knows_the_same_variables(make_run, model):
    run = pickle.loads(cloudpickle.dumps(make_run()))
    assert run.reference.value(model.x)[2].tolist() == [9, 10]
    assert "squares" in run._repr_html_()
