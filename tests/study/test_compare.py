import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import tvopt


def test_each_row_is_what_tracking_alone_gives(ramp):
    problem, times, _ = ramp()
    methods = ["auto", "admm", tvopt.ForwardBackward(step=0.5)]
    study = tvopt.compare(problem, times, methods, reference=3)
    assert list(study) == ["auto", "admm", "forward_backward(step=0.5)"]
    for label, method in zip(study, methods, strict=True):
        alone = problem.track(times, method, reference=3)
        pd.testing.assert_frame_equal(study[label].to_frame(), alone.to_frame(), check_exact=True)
        assert study.summary().loc[label, "steady_error"] == alone.summary()["steady_error"]


def test_the_summary_has_the_lag_of_a_gradient_step(ramp):
    problem, times, _ = ramp(count=100)
    steps = {"half": 0.5, "most": 0.8}
    methods = {label: tvopt.ForwardBackward(step=step) for label, step in steps.items()}
    summary = tvopt.compare(problem, times, methods).summary()
    assert summary["steady_error"].to_dict() == pytest.approx({"half": 1, "most": 0.25})
    assert summary["worst_error"].to_dict() == pytest.approx({"half": 2.5, "most": 1})
    assert summary["steady_gap"].to_dict() == pytest.approx({"half": 0.5, "most": 0.03125})
    assert summary["floor"].to_dict() == pytest.approx({"half": 2, "most": 1.25}, rel=1e-4)
    assert summary["error_floor"].to_dict() == pytest.approx({"half": 1, "most": 0.25}, rel=1e-4)
    assert (summary["worst_violation"] == 0).all()
    assert summary["failure"].isna().all()


def test_a_sparse_reference_has_floors_only_on_request(ramp):
    problem, times, method = ramp()
    studies = (
        tvopt.compare(problem, times, [method], reference=5, certify=c) for c in (None, True)
    )
    floors = [study.summary()["error_floor"].item() for study in studies]
    assert floors == pytest.approx([np.nan, 1], rel=1e-4, nan_ok=True)


def test_noise_is_drawn_once_and_the_reference_solved_once(solves):
    rng, drawn = np.random.default_rng(0), []
    x = cp.Variable(name="x")
    noisy = tvopt.Parameter(signal=lambda t: drawn.append(5 + rng.random()) or drawn[-1])
    problem = tvopt.Problem(cp.Minimize(0.5 * cp.square(x - noisy) + x))
    exact = tvopt.ForwardBackward(step=1)
    study = tvopt.compare(problem, range(30), [exact, exact, "admm"])
    assert len(drawn) == len(solves) == 30
    for label in ("forward_backward(step=1)", "forward_backward(step=1) #2"):
        assert study[label].value(x) == pytest.approx(np.array(drawn) - 1)
    assert study["admm"].reference.value(x) == pytest.approx(np.array(drawn) - 1)


def test_a_misfit_and_a_divergence_get_rows_with_the_reason():
    x = cp.Variable(name="x")
    weight = tvopt.Parameter(signal=lambda t: 1 if t < 2 else 1e100, nonneg=True)
    problem = tvopt.Problem(cp.Minimize(weight * cp.square(x - 1) + cp.abs(x)))
    methods = {"misfit": "projected_gradient", "wild": tvopt.ForwardBackward(step=0.1)}
    study = tvopt.compare(problem, range(20), methods | {"fine": "auto"}, reference=False)
    failures = study.summary()["failure"]
    assert "does not fit" in failures["misfit"]
    assert "At t = " in failures["wild"]
    assert failures["fine"] is None
    assert set(study.to_frame()["method"]) == {"fine"}
    assert "does not fit" in repr(study)
    with pytest.raises(tvopt.Error, match=r"has no run.*does not fit"):
        study["misfit"]


def test_frames_are_tidy(ramp):
    problem, times, method = ramp(count=3)
    study = tvopt.compare(problem, times, {"a": method, "b": tvopt.ForwardBackward(step=1)})
    assert list(study.to_frame())[:3] == ["method", "t", "residual"]
    assert study.to_frame("x").to_dict("list") == {
        "method": ["a"] * 3 + ["b"] * 3,
        "t": [0, 1, 2] * 2,
        "x": pytest.approx([2.5, 4.25, 5.625, 5, 6, 7]),
    }


def test_an_infeasible_sample_warns_once_for_all_methods():
    x = cp.Variable(2)
    total = tvopt.Parameter(signal=lambda t: 5 if t == 1 else 1)
    problem = tvopt.Problem(cp.Minimize(cp.sum_squares(x)), [x <= 1, cp.sum(x) == total])
    with pytest.warns(tvopt.TrackingWarning, match="reference has no solution") as caught:
        study = tvopt.compare(problem, range(3), ["dual_ascent", tvopt.DualAscent(iterations=2)])
    assert len(caught) == 1
    assert study.to_frame()["status"].tolist() == ["optimal", "infeasible", "optimal"] * 2


@pytest.mark.parametrize(
    ("methods", "options", "message"),
    [
        ("admm", {}, "a list or a dict"),
        ([], {}, "is empty"),
        (["admm", "adam"], {}, "Unknown method 'adam'"),
        (["admm"], {"reference": 0.5}, "`reference` must be"),
        (["admm"], {"reference": False, "certify": True}, "needs a reference"),
        (["admm"], {"keep": ["y"]}, "'y' is not in this run"),
        (["admm"], {"start": "warm"}, "`start` must be"),
    ],
)
def test_bad_arguments_are_refused_before_any_solve(ramp, solves, methods, options, message):
    problem, times, _ = ramp()
    with pytest.raises(tvopt.Error, match=message):
        tvopt.compare(problem, times, methods, **options)
    assert not solves


def test_an_unknown_label_lists_the_known_ones(ramp):
    problem, times, _ = ramp(count=2)
    with pytest.raises(KeyError, match="one of 'admm'"):
        tvopt.compare(problem, times, ["admm"])["auto"]
